# A measured trace, one sample ahead. Name it with --data, and its antennas with --array.cols.
methods: [hold-last, kalman, pooled-pad, spectral-pad, hybrid, neural-pad]
columns: [aligned_nmse_db]
axes: batch time rx tx freq
array: {rows: 1, cols: 1, polarizations: 1}
align: true
horizon: 1
stride: 2
