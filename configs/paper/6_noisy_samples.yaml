# Rate against SNR: 30 km/h and 20 dB samples, with the LMMSE filter and Tufts-Kumaresan.
sample_snr_db: 20
scenario:
  speed_kmh: 30
  angle_spreads_deg: [87.1, 100.7, 33.6, 24.7]  # AoD, AoA, ZoD, ZoA, as near as scaling gets
methods:
  - hold-last@0
  - hold-last@3
  - hold-last
  - name: Vector Prony, both steps
    class_path: vector-prony
    init_args: {denoise: true, solver: tufts-kumaresan}
  - name: PAD, both steps
    class_path: pad
    init_args: {denoise: true, solver: tufts-kumaresan, energy: 0.99}
  - {name: "PAD, LMMSE filter and ridge", class_path: pad, init_args: {denoise: true}}
  - vector-prony
  - pad
  - pooled-pad
