# Changing channels and faulty radios, at 30 km/h with 20 dB samples.
methods: [kalman, pooled-pad, spectral-pad, hybrid, neural-pad, off-grid-pad]
columns: [nmse_db, p99_nmse_db]
users: 128
sample_snr_db: 20
scenario: {speed_kmh: 30}
cases:
  - {name: Gain jitter of 0.5 dB, impairments.gain_jitter_db: 0.5}
  - {name: Phase jitter of 3°, impairments.phase_jitter_deg: 3}
  - {name: One gain step of 1 dB, impairments.gain_step_db: 1}
  - {name: Both jitters per antenna, impairments: {antenna_gain_jitter_db: 0.5, antenna_phase_jitter_deg: 3}}
  - {name: A burst at 0 dB, impairments.burst_db: 0}
  - {name: "Drift, turning, braking", scenario.dynamics: {drift: true, distance_m: 20, turn_deg_s: 30, acceleration_m_s2: -6}}
  - {name: Sudden blockage, scenario.dynamics: {blocked_share: 0.3}}
