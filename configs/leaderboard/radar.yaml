# One FMCW radar frame with moving targets, 8 chirps ahead. Name it with --data.
name: Radar frame
methods: [hold-last, kalman, pooled-pad, spectral-pad, rnn, hybrid, neural-pad, off-grid-pad]
columns: [nmse_db]
axes: batch time rx tx freq
array: {rows: 1, cols: 8, polarizations: 1}
horizon: 8
stride: 2
