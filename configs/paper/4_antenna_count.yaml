# Prediction error against the number of antennas; see across_cases.png.
users: 64
columns: [nmse_db]
scenario:
  speed_kmh: 60
  angle_spreads_deg: [87.1, 100.7, 33.6, 24.7]  # AoD, AoA, ZoD, ZoA, as near as scaling gets
methods:
  - vector-prony
  - {name: "PAD, energy 1", class_path: pad, init_args: {energy: 1.0}}
  - {name: "PAD, energy 0.99", class_path: pad, init_args: {energy: 0.99}}
  - pad
  - pooled-pad
cases:
  - {name: 4 antennas, scenario.bs_array: {rows: 1, cols: 2}}
  - {name: 8 antennas, scenario.bs_array: {rows: 1, cols: 4}}
  - {name: 32 antennas, scenario.bs_array: {rows: 2, cols: 8}}
  - {name: 128 antennas, scenario.bs_array: {rows: 4, cols: 16}}
  - {name: 512 antennas, scenario.bs_array: {rows: 8, cols: 32}}
  - {name: 2048 antennas, scenario.bs_array: {rows: 16, cols: 64}}
