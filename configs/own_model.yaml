# Trains the module in train/own_model.py. Class paths are looked up from the current folder too.
# Give it after nr_link.yaml, or alone for even samples.
output: runs/own_model
model:
  predictor:
    class_path: train.own_model.DopplerFilter
    init_args: {lines: 64}
  learning_rate: 2e-2
data:
  scenario: {speed_kmh: 30}
  sample_snr_db: 20
  drops: 1
  epoch_batches: 100
trainer:
  max_epochs: 3
