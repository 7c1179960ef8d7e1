# The shipped "hybrid": padtorch train --config configs/training_mix.yaml --config configs/hybrid.yaml
output: runs/hybrid
model:
  predictor:
    class_path: padtorch.Hybrid
    init_args: {budget: 0.1}
  export_args: {budget: null, grids: 3}  # One grid is enough to learn from.
  learning_rate: 1e-3
trainer:
  max_epochs: 14
