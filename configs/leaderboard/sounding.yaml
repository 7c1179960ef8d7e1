# Sounding patterns of a coherent radio, on CDL-A with 20 dB samples. A slot is 0.5 ms, and the TDD
# pattern DDDSU. Without a period, every S and U slot is sounded.
methods: [hold-last, pooled-pad, hybrid, spectral-pad, neural-pad]
columns: [nmse_db, rate_share]
users: 64
sample_snr_db: 20
all_slots: true
scenario: {speed_kmh: 30}
sounding: {tdd_pattern: DDDSU}
cases:
  - {name: "5 ms, 60 km/h", scenario.speed_kmh: 60, sounding.period_slots: 10}
  - {name: "5 ms, S or U slot at random, 60 km/h", scenario.speed_kmh: 60, sounding: {period_slots: 10, stagger_slots: 1}}
  - {name: "Slots 3 and 14 of 20, 60 km/h", scenario.speed_kmh: 60, sounding: {period_slots: 20, offsets_slots: [3, 14]}}
  - {name: 10 ms, sounding.period_slots: 20}
  - {name: "10 ms, staggered", sounding: {period_slots: 20, stagger_slots: 6}}
  - {name: Every S and U slot}
  - {name: "4 hops, 32 soundings", sounding.hops: 4, history: 32}
  - {name: "Hopping comb, 612 subcarriers", scenario: {subcarriers: 612, subcarrier_spacing_hz: 30000}, sounding: {comb: 2, comb_offset_hopping: true}}
  - {name: Antenna switching, sounding.antenna_switching: 2}
