"""Batched, differentiable channel prediction for massive MIMO."""

from padtorch import functional
from padtorch.channel import (
    CDL,
    Dynamics,
    Impairments,
    PanelArray,
    Rays,
    Scenario,
    add_noise,
    ray_bound,
)
from padtorch.functional import Solver
from padtorch.io import ChannelFile, read_channels, sliding_windows, write_channels
from padtorch.metrics import aligned_nmse, ezf_rate, nmse, sgcs
from padtorch.predictors import (
    GRU,
    LSTM,
    PAD,
    RNN,
    Aligned,
    FillGaps,
    FIRWiener,
    HoldLast,
    Hybrid,
    KalmanAR,
    LMMSEDenoiser,
    LongTermCovariance,
    PooledPAD,
    Predictor,
    ScalarProny,
    Transformer,
    VectorProny,
    build_predictor,
    load_predictor,
)

__version__ = "0.1.0"

__all__ = [
    "CDL",
    "GRU",
    "LSTM",
    "PAD",
    "RNN",
    "Aligned",
    "ChannelFile",
    "Dynamics",
    "FIRWiener",
    "FillGaps",
    "HoldLast",
    "Hybrid",
    "Impairments",
    "KalmanAR",
    "LMMSEDenoiser",
    "LongTermCovariance",
    "PanelArray",
    "PooledPAD",
    "Predictor",
    "Rays",
    "ScalarProny",
    "Scenario",
    "Solver",
    "Transformer",
    "VectorProny",
    "add_noise",
    "aligned_nmse",
    "build_predictor",
    "ezf_rate",
    "functional",
    "load_predictor",
    "nmse",
    "ray_bound",
    "read_channels",
    "sgcs",
    "sliding_windows",
    "write_channels",
]
