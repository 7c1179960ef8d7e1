# In the style of 3GPP's CSI prediction studies: a 5 ms period, scored by SGCS one period ahead.
methods: [hold-last, kalman, pooled-pad, spectral-pad, hybrid, neural-pad]
columns: [sgcs, flops_per_user]
users: 32
history: 10
horizon: 1
sample_snr_db: 20
scenario: {model: C, carrier_hz: 2e9, sample_period_ms: 5}
cases:
  - {name: Raw}
  - {name: Eigenvectors, eigenvectors: true, align: true}
sweep:
  scenario.speed_kmh: [10, 30, 60]
