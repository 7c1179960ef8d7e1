# The next band, as wide as the sounded one, steps 1 to 4, at 30 km/h with 20 dB samples.
methods: [pooled-pad, along-frequency, off-grid-pad]
columns: [nmse_db]
users: 64
horizon: 4
all_slots: true
sample_snr_db: 20
target_band: [51, 101]
scenario: {speed_kmh: 30}
cases:
  - {name: CDL-A}
  - {name: CDL-C, scenario.model: C}
  - {name: "CDL-C, phases redrawn", scenario.model: C, redraw_phases: true}
  - name: "LLM4CP's FDD setting, UMa"
    channel: uma
    target_band: [48, 95]
    scenario:
      speed_kmh: [10, 100]
      carrier_hz: 2.4e9
      subcarriers: 48
      subcarrier_spacing_hz: 180e3
      bs_array: {rows: 4, cols: 4, spacing: [0.5, 0.5]}
      ue_array: {polarizations: 1}
