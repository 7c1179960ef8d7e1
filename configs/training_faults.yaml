# The second stage of the shipped weights. Give it after training_mix.yaml and a model's config.
data:
  mix:
    changing: 0.25
    faulty: 0.3
  seed: 1
trainer:
  max_epochs: 10
