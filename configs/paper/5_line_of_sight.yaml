# Rate against SNR: CDL-D, 32 antennas, 90 km/h, clean samples.
scenario:
  model: D
  speed_kmh: 90
  angle_spreads_deg: [21.7, 22.8, 7.1, 5.4]  # AoD, AoA, ZoD, ZoA, as near as scaling gets
methods: [hold-last@0, hold-last@3, hold-last, wiener-ar1, wiener-jakes, vector-prony, pad, pooled-pad]
