# What aligning and filling gaps recover, at 30 km/h with 20 dB samples.
columns: [sgcs, rate_share]
sample_snr_db: 20
scenario: {speed_kmh: 30}
methods:
  - pooled-pad
  - {name: Aligned, class_path: pooled-pad, align: true}
  - {name: Gaps filled, class_path: pooled-pad, fill_gaps: true}
  - {name: Both, class_path: pooled-pad, align: true, fill_gaps: true}
cases:
  - {name: No fault}
  - {name: Random phase, impairments: {phase_deg: 180}}
  - {name: Timing within 1 tap, impairments: {timing_taps: 1}}
  - {name: 10% of samples lost, impairments: {loss: 0.1}}
  - {name: All three, impairments: {phase_deg: 180, timing_taps: 1, loss: 0.1}}
