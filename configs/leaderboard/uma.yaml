# Sionna's urban macro model, on which no weights were trained. It needs Sionna.
methods: [hold-last, kalman, pooled-pad, spectral-pad, rnn, hybrid, neural-pad, off-grid-pad]
columns: [nmse_db]
channel: uma
users: 64
sample_snr_db: 20
sweep:
  scenario.speed_kmh: [10, 30, 60]
