# All combinations of the extremes, to find where PooledPAD loses.
methods: [hold-last, vector-prony, pooled-pad]
columns: [nmse_db]
users: 32
sweep:
  scenario.model: [A, B, C, D, E]
  scenario.speed_kmh: [3, 30, 120]
  sample_snr_db: [0, 20, 40]
  history: [4, 16, 64]
  scenario.sample_period_ms: [0.5, 5]
