# The NR link after 64 soundings of each user, on rays that drift. It needs Sionna.
methods: [spectral-pad, neural-pad, off-grid-pad, tracker]
columns: [rate_share, throughput]
users: 8
followed: 64
sample_snr_db: 20
all_slots: true
align: true
scenario: {speed_kmh: 30}
impairments: {phase_deg: 180, timing_taps: 0.5}
sounding: {tdd_pattern: DDDSU, period_slots: 40, offsets_slots: [3, 14, 28, 34], delay_slots: 4}
cases:
  - {name: CDL-A, scenario.dynamics: {drift: true}}
  - {name: CDL-C, scenario: {model: C, dynamics: {drift: true}}}
