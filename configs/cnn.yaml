# The CNN on the shipped weights' channels. Give it after training_mix.yaml.
output: runs/cnn
model:
  predictor:
    class_path: padtorch.CNN
  learning_rate: 4e-3
data:
  drops: 1
  validation_drops: 8
trainer:
  max_epochs: 9
