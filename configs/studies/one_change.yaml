# One change at a time from 30 km/h and 20 dB samples. The shipped weights never saw CDL-C.
methods: [hold-last, vector-prony, pad, pooled-pad, rnn, hybrid]
columns: [nmse_db]
users: 128
sample_snr_db: 20
scenario: {speed_kmh: 30}
cases:
  - {name: CDL-A}
  - {name: CDL-B, scenario.model: B}
  - {name: CDL-C, scenario.model: C}
  - {name: CDL-D, scenario.model: D}
  - {name: CDL-E, scenario.model: E}
  - {name: 3 km/h, scenario.speed_kmh: 3}
  - {name: 120 km/h, scenario.speed_kmh: 120}
  - {name: 0 dB, sample_snr_db: 0}
  - {name: 40 dB, sample_snr_db: 40}
  - {name: 4 samples, history: 4}
  - {name: 8 samples, history: 8}
  - {name: 64 samples, history: 64}
  - {name: 2 ms period, scenario.sample_period_ms: 2}
  - {name: 5 ms period, scenario.sample_period_ms: 5}
  - {name: One receive antenna, scenario.ue_array: {polarizations: 1}}
  - {name: One polarisation, scenario.bs_array.polarizations: 1}
  - {name: Linear array, scenario.bs_array.rows: 1}
  - {name: One subcarrier, scenario.subcarriers: 1}
