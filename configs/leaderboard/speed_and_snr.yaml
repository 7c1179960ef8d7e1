# The reference scenario over speed and sample SNR.
methods: [hold-last, kalman, pad, pooled-pad, spectral-pad, rnn, hybrid, neural-pad, off-grid-pad, bound]
columns: [nmse_db]
users: 64
cases:
  - {name: "30 km/h, 0 dB", scenario.speed_kmh: 30, sample_snr_db: 0}
  - {name: "30 km/h, 20 dB", scenario.speed_kmh: 30, sample_snr_db: 20}
  - {name: "30 km/h, 40 dB", scenario.speed_kmh: 30, sample_snr_db: 40}
  - {name: "3 km/h, 20 dB", scenario.speed_kmh: 3, sample_snr_db: 20}
  - {name: "60 km/h, 20 dB", scenario.speed_kmh: 60, sample_snr_db: 20}
  - {name: "120 km/h, 20 dB", scenario.speed_kmh: 120, sample_snr_db: 20}
