# The NR link, for both `padtorch train` and `padtorch evaluate`: four soundings in 20 ms, from
# handsets that lose their phase and timing.
name: NR link, 30 km/h, 20 dB samples
scenario: {speed_kmh: 30}
sample_snr_db: 20
sounding: {tdd_pattern: DDDSU, period_slots: 40, offsets_slots: [3, 14, 28, 34], delay_slots: 4}
impairments: {phase_deg: 180, timing_taps: 0.5}
align: true
all_slots: true
users: 64  # To evaluate on.
