# The first stage of the shipped "hybrid"; see train/shipped_weights.py.
output: runs/hybrid
model:
  predictor: {class_path: padtorch.Hybrid, init_args: {version: 1}}
  export_args: {grids: 2}  # One grid is enough to learn from.
  learning_rate: 1e-3
trainer:
  max_epochs: 12
