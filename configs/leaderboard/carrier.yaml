# The NR link on a whole carrier: 64 antennas and 272 resource blocks of 360 kHz, on rays that drift.
methods: [hold-last, pooled-pad, hybrid, spectral-pad, neural-pad, off-grid-pad]
columns: [nmse_db, rate_share]
users: 16
sample_snr_db: 20
all_slots: true
align: true
scenario:
  speed_kmh: 30
  subcarriers: 272
  bs_array: {rows: 4, cols: 8, polarizations: 2}
  dynamics: {drift: true}
impairments: {phase_deg: 180, timing_taps: 0.5}
sounding: {tdd_pattern: DDDSU, period_slots: 40, offsets_slots: [3, 14, 28, 34], delay_slots: 4}
cases:
  - {name: CDL-A}
  - {name: CDL-C, scenario.model: C}
