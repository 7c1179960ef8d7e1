# What the shipped weights are trained on. Give it before the config of a model.
data:
  scenario:
    speed_kmh: [0, 120]
  mix:
    models: [A, A, B, D, E]  # CDL-C is held out.
    bs_arrays: [[2, 8, 2], [2, 8, 2], [4, 4, 2], [4, 4, 2], [2, 4, 2], [1, 8, 2], [2, 8, 1], [1, 4, 1], [4, 8, 2]]
    ue_polarizations: [2, 2, 1]
    subcarriers: [12, 24, 32, 48, 51]
    sample_periods_ms: [0.25, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 1.0, 2.0, 5.0]
    delay_spread_ns: [30, 1000]
    scaled_angles: 0.5
  history: [4, 5, 6, 8, 10, 12, 16, 16, 16, 16, 16, 16, 16, 16, 20, 24, 32]
  horizon: 8
  sample_snr_db: [0, 38]
  high_snr_share: 0.12
  drops: 3
  validation_drops: 32
  epoch_batches: 500
