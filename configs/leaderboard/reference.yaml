# The reference scenario over speed and sample SNR, with every method.
methods: [all]
columns: [nmse_db, rate_share, parameters, ms_per_user]
sweep:
  scenario.speed_kmh: [30, 60, 120]
  sample_snr_db: [10, 20, null]
