"""The maths as plain, batched, differentiable functions on complex tensors."""

from padtorch.core.elementary import abs2
from padtorch.functional.bins.noise import noise_power
from padtorch.functional.bins.selection import energy_mask
from padtorch.functional.bins.transform import from_angle_delay, to_angle_delay
from padtorch.functional.doppler.model import estimate_correlation
from padtorch.functional.doppler.wiener import wiener_taps
from padtorch.functional.kalman import kalman_ar
from padtorch.functional.linalg.gram import time_gram
from padtorch.functional.linalg.recurrence import fit_recurrence, prediction_taps
from padtorch.functional.linalg.solvers import pseudo_inverse_solve
from padtorch.functional.linear_prediction import Solver, prony
from padtorch.functional.neural_pad import neural_pad
from padtorch.functional.off_grid_pad import find_paths, off_grid_pad
from padtorch.functional.pad import pad
from padtorch.functional.pooled_pad import pooled_pad
from padtorch.functional.repair.alignment import align
from padtorch.functional.repair.denoise import lmmse_denoise, lmmse_filter, spatial_covariance
from padtorch.functional.repair.live_tones import live_tones
from padtorch.functional.repair.resampling import fill_gaps, resample
from padtorch.functional.spectral_pad import spectral_pad
from padtorch.functional.vector_prony import scalar_prony, vector_prony
from padtorch.functional.wiener import fir_wiener, jakes_correlation

__all__ = [
    "Solver",
    "abs2",
    "align",
    "energy_mask",
    "estimate_correlation",
    "fill_gaps",
    "find_paths",
    "fir_wiener",
    "fit_recurrence",
    "from_angle_delay",
    "jakes_correlation",
    "kalman_ar",
    "live_tones",
    "lmmse_denoise",
    "lmmse_filter",
    "neural_pad",
    "noise_power",
    "off_grid_pad",
    "pad",
    "pooled_pad",
    "prediction_taps",
    "prony",
    "pseudo_inverse_solve",
    "resample",
    "scalar_prony",
    "spatial_covariance",
    "spectral_pad",
    "time_gram",
    "to_angle_delay",
    "vector_prony",
    "wiener_taps",
]
