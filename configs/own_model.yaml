# Trains the module in train/own_model.py. Class paths are looked up from the current folder too.
output: runs/own_model
model:
  predictor:
    class_path: train.own_model.LinearFilter
    init_args: {taps: 12}
  learning_rate: 3e-2
data:
  scenario: {speed_kmh: 30}
  sample_snr_db: 20
trainer:
  max_epochs: 3
