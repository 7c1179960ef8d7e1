# The shipped "neural-pad"; see train/shipped_weights.py. Give it after training_mix.yaml.
output: runs/neural-pad
model:
  predictor: {class_path: padtorch.NeuralPAD, init_args: {grids: 1}}
  export_args: {grids: 2}  # One grid is enough to learn from.
  learning_rate: 4e-3
data:
  mix:
    models: [A, A, B, B, B, D, E]  # CDL-C is held out, and so is UMa.
    bs_arrays: [[2, 8, 2], [2, 8, 2], [2, 8, 2], [2, 8, 2], [4, 4, 2], [2, 4, 2], [1, 8, 2], [1, 8, 1], [1, 4, 1], [1, 2, 1], [4, 8, 2]]
    subcarriers: [4, 12, 24, 32, 48, 51, 51, 51]
    sample_periods_ms: [0.25, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 1.0, 2.5]
    changing: 0.2
    faulty: 0.25
    links:
      # Every slot.
      - {weight: 24}
      - {weight: 14, speed_kmh: [0, 45]}
      - {weight: 4, speed_kmh: [0, 3]}
      - {weight: 2, impairments: {loss: 0.12}, fill_gaps: true}
      - {weight: 1, impairments: {phase_deg: 180, timing_taps: 0.5}}
      - {weight: 2, speed_kmh: [0, 20], impairments: {phase_deg: 180, timing_taps: 0.5}, align: true}
      # Even soundings. The faster users alias.
      - {weight: 7, sample_period_ms: 0.5, speed_kmh: [5, 33], sounding: {tdd_pattern: DDDSU, period_slots: 10}}
      - {weight: 3, sample_period_ms: 0.5, speed_kmh: [10, 80], sounding: {period_slots: 8}}
      # Uneven soundings.
      - {weight: 8, sample_period_ms: 0.5, speed_kmh: [10, 50], sounding: &nr {tdd_pattern: DDDSU, period_slots: 40, offsets_slots: [3, 14, 28, 34], delay_slots: 4}}
      - {weight: 5, sample_period_ms: 0.5, speed_kmh: [20, 45], history: 16, sounding: *nr}
      - {weight: 5, sample_period_ms: 0.5, speed_kmh: [10, 45], history: 16, sounding: *nr, impairments: {phase_deg: 180, timing_taps: 0.5}, align: true}
      - {weight: 4, sample_period_ms: 0.5, speed_kmh: [10, 70], sounding: {tdd_pattern: DDDSU, period_slots: 20, offsets_slots: [3, 14], delay_slots: 6}}
      - {weight: 4, sample_period_ms: 0.5, speed_kmh: [10, 70], sounding: {tdd_pattern: DDDSU, period_slots: 10, stagger_slots: 1}}
      - {weight: 5, sample_period_ms: 0.5, speed_kmh: [10, 70], sounding: {period_slots: 10, stagger_slots: 5}}
      - {weight: 3, sounding: {tdd_pattern: DDDUU}}
      # Partial soundings.
      - {weight: 2, sample_period_ms: 0.5, speed_kmh: [0, 60], history: 24, sounding: {hops: 4}}
      - {weight: 2, sample_period_ms: 0.5, speed_kmh: [0, 50], history: 16, sounding: {tdd_pattern: DDDSU, comb: 2, comb_offset_hopping: true}}
      - {weight: 2, sample_period_ms: 0.5, speed_kmh: [0, 80], history: 16, sounding: {antenna_switching: 2}}
  history: [4, 5, 6, 8, 10, 12, 13, 15, 16, 16, 16, 16, 16, 16, 16, 16, 16, 16, 18, 24, 32]
  sample_snr_db: [0, 42]
  high_snr_share: 0.08
  users: 4
  drops: 3
  validation_drops: 48
  epoch_batches: 500
trainer:
  max_epochs: 14
