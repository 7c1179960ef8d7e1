# Sounding patterns on CDL-A with 20 dB samples. A slot is 0.5 ms, and the speed 30 km/h unless named.
methods: [hold-last, pooled-pad, hybrid, spectral-pad]
columns: [nmse_db, rate_share]
users: 128
sample_snr_db: 20
scenario: {speed_kmh: 30}
cases:
  - {name: "5 ms, 60 km/h", scenario.speed_kmh: 60, sounding.period_slots: 10, all_slots: true}
  - {name: "5 ms, staggered, 60 km/h", scenario.speed_kmh: 60, sounding: {period_slots: 10, stagger_slots: 4}, all_slots: true}
  - {name: 10 ms, sounding.period_slots: 20, all_slots: true}
  - {name: "10 ms, staggered", sounding: {period_slots: 20, stagger_slots: 8}, all_slots: true}
  - {name: "20 ms, staggered, 10 km/h", scenario.speed_kmh: 10, sounding: {period_slots: 40, stagger_slots: 16}, all_slots: true}
  - {name: DDDUU, sounding.tdd_pattern: DDDUU}
  - {name: "4 hops, 32 soundings", sounding.hops: 4, history: 32}
  - {name: Alternating comb, sounding: {comb: 2, comb_offset_hopping: true}}
  - {name: Antenna switching, sounding.antenna_switching: 2}
