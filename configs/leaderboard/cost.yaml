# Accuracy against time, at 30 km/h with 20 dB samples.
columns: [nmse_db, ms_per_user]
users: 64
horizon: [8]
sample_snr_db: 20
scenario: {speed_kmh: 30}
methods: [vector-prony, kalman, pad, pooled-pad, spectral-pad, rnn, hybrid, neural-pad, off-grid-pad]
methods+:
  - {name: "OffGridPAD, 48 paths in 4 rounds", class_path: off-grid-pad, init_args: {max_paths: 48, rounds: 4}}
