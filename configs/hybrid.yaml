# The shipped "hybrid": padtorch train --config configs/training_mix.yaml --config configs/hybrid.yaml
output: runs/hybrid
model:
  predictor: padtorch.Hybrid
  export_args: {grids: 2}  # One grid is enough to learn from.
  learning_rate: 1e-3
trainer:
  max_epochs: 12
