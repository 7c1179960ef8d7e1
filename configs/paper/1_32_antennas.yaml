# Rate against SNR: 32 antennas, 60 km/h, clean samples.
scenario:
  speed_kmh: 60
  angle_spreads_deg: [87.1, 100.7, 33.6, 24.7]  # AoD, AoA, ZoD, ZoA, as near as scaling gets
methods: [hold-last@0, hold-last@3, hold-last, wiener-ar1, wiener-jakes, vector-prony, pad, pooled-pad]
methods+:
  - {name: PAD to the letter, class_path: pad, init_args: {solver: pinv, energy: 0.99}}
