# The delivered throughput on the NR link, with link adaptation over 12 soundings. It needs Sionna.
methods: [perfect, hold-last, pooled-pad, hybrid, spectral-pad, neural-pad, off-grid-pad]
columns: [rate_share, throughput, bler]
users: 24
sample_snr_db: 20
all_slots: true
align: true
scenario: {speed_kmh: 30}
impairments: {phase_deg: 180, timing_taps: 0.5}
sounding: {tdd_pattern: DDDSU, period_slots: 40, offsets_slots: [3, 14, 28, 34], delay_slots: 4}
cases:
  - {name: CDL-A}
  - {name: CDL-C, scenario.model: C}
