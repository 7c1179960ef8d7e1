# Rate against SNR: 64 antennas, 60 km/h, clean samples.
scenario:
  speed_kmh: 60
  bs_array: {rows: 4, cols: 8}
  angle_spreads_deg: [87.1, 100.7, 33.6, 24.7]  # AoD, AoA, ZoD, ZoA, as near as scaling gets
methods: [hold-last@0, hold-last@3, hold-last, wiener-ar1, wiener-jakes, vector-prony, pad, pooled-pad]
