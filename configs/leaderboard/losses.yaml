# Cases in which a recommended predictor does badly, or loses to a simple one.
methods: [hold-last, kalman, pooled-pad, spectral-pad, hybrid, neural-pad, off-grid-pad]
columns: [nmse_db]
users: 64
sample_snr_db: 20
scenario: {speed_kmh: 30}
cases:
  - {name: "4 samples, gain jitter", history: 4, impairments.gain_jitter_db: 0.5}
  - name: "8 entries, 4 samples, 3 km/h"
    history: 4
    scenario: {speed_kmh: 3, subcarriers: 1, bs_array: {rows: 1, polarizations: 1}, ue_array: {polarizations: 1}}
  - {name: "Clean, 3 km/h", sample_snr_db: null, scenario.speed_kmh: 3}
  - {name: "CDL-C, 40 ms ahead", scenario: {model: C, sample_period_ms: 5}}
  - {name: Gain steps per antenna, impairments.antenna_gain_step_db: 2}
  - name: "One tone, antennas far apart"
    scenario:
      subcarriers: 1
      bs_array: {rows: 4, polarizations: 1, spacing: [40, 40]}
      ue_array: {polarizations: 1}
