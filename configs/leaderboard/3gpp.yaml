# In the style of 3GPP's CSI prediction studies: a 5 ms period, scored by SGCS one period ahead.
methods: [all]
columns: [sgcs, parameters, ms_per_user]
horizon: 1
sample_snr_db: 20
scenario: {model: C, carrier_hz: 2e9, sample_period_ms: 5}
sweep:
  history: [5, 10]
  scenario.speed_kmh: [10, 30, 60]
