# The NR link: four soundings in 20 ms, from handsets that lose their phase and timing. The last two cases
# have the two periodic resources that antenna switching allows. It needs Sionna.
methods: [hold-last, pooled-pad, hybrid, spectral-pad, neural-pad, off-grid-pad]
columns: [rate_share, nmse_db, ms_per_user]
users: 32
sample_snr_db: 20
all_slots: true
align: true
scenario: {speed_kmh: 30}
impairments: {phase_deg: 180, timing_taps: 0.5}
sounding: {tdd_pattern: DDDSU, period_slots: 40, offsets_slots: [3, 14, 28, 34]}
cases:
  - {name: CDL-A}
  - {name: CDL-B, scenario.model: B}
  - {name: CDL-C, scenario.model: C}
  - {name: UMa, channel: uma}
  - {name: "CDL-A, slots 3 and 14 of 20", sounding: {period_slots: 20, offsets_slots: [3, 14]}}
  - {name: "CDL-C, slots 3 and 14 of 20", scenario.model: C, sounding: {period_slots: 20, offsets_slots: [3, 14]}}
sweep:
  sounding.delay_slots: [4, 11]
