"""Training any predictor with Lightning."""

from padtorch.training.data import ChannelDataModule, Drop
from padtorch.training.fit import fit
from padtorch.training.module import PredictorModule

__all__ = ["ChannelDataModule", "Drop", "PredictorModule", "fit"]
