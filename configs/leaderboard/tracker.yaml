# Users who are followed for 128 soundings, on rays that drift.
methods: [spectral-pad, off-grid-pad, tracker]
columns: [nmse_db, ms_per_user]
users: 8
followed: 128
sample_snr_db: 20
scenario: {dynamics: {drift: true}}
cases:
  - {name: "CDL-A, 45 km/h", scenario.speed_kmh: 45}
  - {name: "CDL-B, 25 km/h", scenario: {model: B, speed_kmh: 25}}
  - {name: "CDL-C, 60 km/h", scenario: {model: C, speed_kmh: 60}}
  - {name: "CDL-A, 25 km/h, 5 ms", scenario.speed_kmh: 25, sounding: {tdd_pattern: DDDSU, period_slots: 10}, all_slots: true}
  - {name: "CDL-C, 25 km/h, 5 ms", scenario: {model: C, speed_kmh: 25}, sounding: {tdd_pattern: DDDSU, period_slots: 10}, all_slots: true}
