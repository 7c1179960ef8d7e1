"""Figures with 95% intervals that stay honest for small runs."""

import math
from collections.abc import Callable

import numpy as np

from padtorch.evaluation.reporting.rows import Estimate

_RESAMPLES = 1000
FEWEST_SAMPLES = 3  # Two samples may agree by chance, and say almost nothing about their scatter.
_FEW_SAMPLES = 30


def estimate(
    samples: np.ndarray,
    figure: Callable[[np.ndarray], np.ndarray] = np.asarray,
    limits: tuple[float, float] = (-math.inf, math.inf),
) -> Estimate:
    """Return a figure of the mean of independent samples, with its bootstrap interval.

    A bootstrap is too narrow for few samples, so it is widened as Student's t would be. For very
    few, its skew is chance too, and both sides take the wider one.
    """
    from scipy.special import stdtrit

    value, count = float(figure(samples.mean(0))), len(samples)
    if count < FEWEST_SAMPLES:
        return Estimate(value, math.nan, math.nan)
    draws = np.random.default_rng(0)
    rounds = np.array_split(range(_RESAMPLES), min(_RESAMPLES, 1 + count // 1000))
    means = [samples[draws.integers(count, size=(len(part), count))].mean(1) for part in rounds]
    ends = np.quantile(figure(np.concatenate(means)), (0.025, 0.975), method="nearest")
    low, high = map(float, ends)
    if not all(map(math.isfinite, (value, low, high))):
        return Estimate(value, low, high)
    below, above = value - low, high - value
    if count < _FEW_SAMPLES:
        below = above = max(below, above)
    stretch = float(stdtrit(count - 1, 0.975)) / 1.96 * math.sqrt(count / (count - 1))
    low, high = max(limits[0], value - stretch * below), min(limits[1], value + stretch * above)
    return Estimate(value, float(low), float(high))
