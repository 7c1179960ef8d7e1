# LLM4CP's protocol and geometry, on CDL-C: 16 samples in and 4 out, with noise on both.
methods: [all]
columns: [mean_nmse, parameters, ms_per_user]
horizon: 4
sample_snr_db: 18
noisy_target: true
scenario:
  model: C
  carrier_hz: 2.4e9
  subcarriers: 48
  subcarrier_spacing_hz: 180e3
  bs_array: {rows: 4, cols: 4, spacing: [0.5, 0.5]}
  ue_array: {polarizations: 1}
sweep:
  scenario.speed_kmh: [10, 50, 100]
