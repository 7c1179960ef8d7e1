# The first stage of the shipped "rnn"; see train/shipped_weights.py.
output: runs/rnn
model:
  predictor:
    class_path: padtorch.GRU
    init_args: {hidden: 96, budget: 0.05}  # The strongest bins are enough to learn from.
  export_args: {budget: null}
  learning_rate: 5e-3
trainer:
  max_epochs: 16
