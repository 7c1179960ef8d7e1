"""Predictors as ``nn.Module``: history in, future out."""

from padtorch.predictors.base import Predictor
from padtorch.predictors.denoiser import LMMSEDenoiser, LongTermCovariance
from padtorch.predictors.fir_wiener import FIRWiener
from padtorch.predictors.hold_last import HoldLast
from padtorch.predictors.hybrid import Hybrid
from padtorch.predictors.kalman_ar import KalmanAR
from padtorch.predictors.learned import LearnedPredictor, initialize
from padtorch.predictors.loading import SHIPPED, build_predictor, load_predictor
from padtorch.predictors.off_grid_pad import OffGridPAD, Paths
from padtorch.predictors.other_band import AlongFrequency, NearestTone
from padtorch.predictors.pad import PAD
from padtorch.predictors.pooled_pad import PooledPAD
from padtorch.predictors.repair import Aligned, FillGaps
from padtorch.predictors.resampled import Resampled
from padtorch.predictors.scalar_prony import ScalarProny
from padtorch.predictors.sequence import GRU, LSTM, RNN, SequencePredictor, Transformer
from padtorch.predictors.spectral_pad import SpectralPAD
from padtorch.predictors.stream import Stream
from padtorch.predictors.vector_prony import VectorProny

__all__ = [
    "GRU",
    "LSTM",
    "PAD",
    "RNN",
    "SHIPPED",
    "Aligned",
    "AlongFrequency",
    "FIRWiener",
    "FillGaps",
    "HoldLast",
    "Hybrid",
    "KalmanAR",
    "LMMSEDenoiser",
    "LearnedPredictor",
    "LongTermCovariance",
    "NearestTone",
    "OffGridPAD",
    "Paths",
    "PooledPAD",
    "Predictor",
    "Resampled",
    "ScalarProny",
    "SequencePredictor",
    "SpectralPAD",
    "Stream",
    "Transformer",
    "VectorProny",
    "build_predictor",
    "initialize",
    "load_predictor",
]
