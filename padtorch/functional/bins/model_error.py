"""The model-error variance: how far a bin departs from a sum of steady rays.

A fault that all series share, such as gain jitter or a path that vanishes, leaves the smallest
eigenvalues of the time Gram matrix alone, so it is not counted as noise. A long filter has few
windows and fits it. A filter half as long has too many windows for that, and leaves it over.
"""

from typing import NamedTuple

from torch import Tensor

from padtorch.core.elementary import abs2, nonzero
from padtorch.functional.bins.pooling import BinStatistics, Pool
from padtorch.functional.linalg.gram import mean_diagonal
from padtorch.functional.linalg.unitary import unitary_recurrence

_MAX_ORDER = 12
_NOISE_MARGIN = 1.15  # The noise estimate is about this uncertain.
# A sound channel leaves a residual too. It falls by about 6 dB with each order, and a channel at
# a fifth of a cycle per sample stays below the floor.
_SOUND_RESIDUAL_PER_ORDER = 0.25
_SOUND_RESIDUAL_FLOOR = 1.5e-4
# Extrapolating a smooth series takes large coefficients, and averaging a rough one small ones.
_ROUGH_GAIN_PER_ORDER = 1.3
_ROUGH_GAIN = 6.0


class ModelError(NamedTuple):
    """What a short filter says about each bin, all ``[user, filter]``.

    Attributes:
        variance: The power to treat as further noise.
        excess: The residual that noise does not explain, whether or not it points to a fault.
        gain: The short filter's noise gain.
        residual: All that it leaves over.
    """

    variance: Tensor
    excess: Tensor
    gain: Tensor
    residual: Tensor


def estimate_model_error(stats: BinStatistics, pool: Pool) -> ModelError:
    """Fit a short recurrence ``c`` to each bin, after ``pool``, and judge its residual ``e``.

    The excess is ``e - (1 + |c|^2) noise``. It counts as model error where it is large beside what
    a sound channel leaves, or where ``|c|`` is as small as on a rough series.
    """
    order = min(_MAX_ORDER, stats.strong.shape[-2] // 2)
    form = pool(stats.covariance(order + 1))
    fitted, residual = unitary_recurrence(form)
    gain = 1 + abs2(fitted).sum(-1)
    beyond_noise = residual[..., 0].addcmul(gain, stats.noise[:, None], value=-_NOISE_MARGIN)
    excess = beyond_noise.relu()
    sound = max(_SOUND_RESIDUAL_FLOOR, _SOUND_RESIDUAL_PER_ORDER**order) * mean_diagonal(form)
    large = (excess / nonzero(excess + sound)).square()
    rough = 1 / (1 + (gain / min(_ROUGH_GAIN, _ROUGH_GAIN_PER_ORDER * order)) ** 6)
    return ModelError(excess * (large + rough - large * rough), excess, gain, residual[..., 0])
