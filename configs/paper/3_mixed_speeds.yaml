# Rate against SNR: 64 antennas, two users at each of four speeds, predictors of order 8.
user_speeds_kmh: [3, 30, 60, 90]
scenario:
  bs_array: {rows: 4, cols: 8}
  angle_spreads_deg: [87.1, 100.7, 33.6, 24.7]  # AoD, AoA, ZoD, ZoA, as near as scaling gets
methods: [hold-last@0, hold-last@3, hold-last, wiener-ar1, wiener-jakes, vector-prony, pad, pooled-pad]
