"""What the values of a log show of how it was saved."""

import math

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, as_real, nonzero

POLAR = "one axis seems to hold amplitudes and phases"
AS_POLAR = "name it 'amp_phase'{}"
NEEDS_PHASE = "amplitudes alone cannot be predicted, since paths are told apart by their phases"
_FEWEST_VALUES = 64  # Fewer share a sign by chance.
_COVERED = 0.9  # Phases cover this much of a turn,
_ROUNDED = 1.001  # and after rounding at most this much.
_ALIKE = 1.5  # The sizes of real and imaginary parts differ by less than this factor.
_SKEWED = -0.5  # A Rayleigh amplitude has a skewness of 0.63, and in dB of -1.14.
_HIGHEST_DB, _LEAST_SPREAD_DB = 150.0, 2.0
_FADED = 0.05  # Of levels in dB that are all positive, fewer lie below half of the median.
_FEWEST_TONES = 8
_EACH_SIGN = 0.2  # Of signed values read as unsigned, this share lies in each outer quarter,
_BOTH_SIGNS = 0.7  # and this share in the two together. Uniform values have half there.
_OFF_DIAGONAL = 0.25  # In radians: an offset of both parts lies this near 45 degrees.
_PEAKY = 3.0  # The kurtosis above which values are no noise, whose kurtosis is 2.


def misread_integers(samples: Tensor) -> str | None:
    """Name the types, if ``[time, rx, tx, freq]`` looks like signed I/Q saved as unsigned."""
    values = as_real(samples).flatten()
    if len(values) < _FEWEST_VALUES or not ((values >= 0) & (values % 1 == 0)).all():
        return None
    for bits in (8, 16, 32):
        turn = 2**bits
        low, high = (values < turn / 4).double().mean(), (values > 3 * turn / 4).double().mean()
        if (
            values.max() <= turn
            and low > _EACH_SIGN
            and high > _EACH_SIGN
            and low + high > _BOTH_SIGNS
        ):
            return f"int{bits} saved as uint{bits}"
    return None


def _turn(values: Tensor) -> float | None:
    """Return a full turn in the unit of some values, if they cover one as phases do."""
    span = float(values.max() - values.min())
    return next((x for x in (math.tau, 360) if _COVERED * x < span < _ROUNDED * x), None)


def _coherence(amplitude: Tensor, phase: Tensor) -> Tensor:
    """Return how alike neighbouring tones are, or else neighbouring samples, from 0 to 1."""
    entries = amplitude * torch.polar(torch.ones_like(phase), phase)
    lines = entries if entries.shape[-1] >= _FEWEST_TONES else entries.movedim(0, -1)
    return torch.linalg.vecdot(lines[..., :-1], lines[..., 1:]).abs().sum() / abs2(lines).sum()


def _in_decibels(first: Tensor, phase: Tensor) -> bool:
    """Tell amplitudes in dB: they are negative, or trail off downwards and fade too gently."""
    if (first < 0).any():
        return True
    centred = first - first.mean()
    skew = centred.pow(3).mean() / nonzero(centred.square().mean()) ** 1.5
    is_level = first.std() > _LEAST_SPREAD_DB and first.max() < _HIGHEST_DB
    if skew > _SKEWED or not is_level or (first < first.median() / 2).double().mean() > _FADED:
        return False
    incoherence = [1 - _coherence(x, phase) for x in (first, 10 ** (first / 20))]
    return bool(incoherence[1] < incoherence[0])


def _finite(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Return both in double precision. Zero, which is minus infinity in dB, is the least value."""
    first = first.double().nan_to_num(0, 0, -math.inf)
    least = first.nan_to_num(0, 0, 0).min() if first.numel() else 0
    return first.clamp(min=least), second.double().nan_to_num(0, 0, 0)


def _are_alike(first: Tensor, second: Tensor) -> bool:
    """Tell whether both are centred on zero and of one size, as real and imaginary parts are."""
    sizes = [x.square().mean().sqrt() for x in (first, second)]
    return bool((first < 0).any() and max(sizes) < _ALIKE * min(sizes))


def polar_parts(first: Tensor, second: Tensor) -> str | bool:
    """Tell whether some entries' two parts are an amplitude and a phase, or what to convert."""
    first, second = _finite(first, second)
    if first.numel() < _FEWEST_VALUES or _are_alike(first, second) or not (turn := _turn(second)):
        return False
    changes = ["the amplitudes from dB to linear ones"] * bool((first < 0).any())
    changes += ["the phases from degrees to radians"] * (turn == 360)
    return f", and convert {' and '.join(changes)}" if changes else True


def misread_polar(first: Tensor, second: Tensor) -> str | None:
    """Say what ``[time, rx, tx, freq]`` of amplitudes and of phases hold, if something else."""
    first, second = _finite(first, second)
    if first.numel() < _FEWEST_VALUES:
        return None
    turn = _turn(second)
    if _turn(first) and (first < 0).any() and (second >= 0).all() and not turn:
        return "the phases seem to come first"
    if _are_alike(first, second) and (second < 0).any() and not turn:
        return "the two seem to be real and imaginary parts"
    phase = second.deg2rad() if turn == 360 else second
    found = ["the amplitudes seem to be in dB"] * _in_decibels(first, phase)
    return " and ".join(found + ["the phases seem to be in degrees"] * (turn == 360)) or None


def is_peaky(samples: Tensor) -> bool:
    """Tell ``[..., tx, freq]`` from noise by its kurtosis, as it is or over beams and delays."""
    powers = (abs2(x) for x in (samples, torch.fft.ifft2(samples)))
    return any(x.square().mean() > _PEAKY * x.mean().square() for x in powers)


def shared_offset(samples: Tensor) -> str | None:
    """Name the constant by which both parts of ``[..., tx, freq]`` were shifted to be positive.

    A static line of sight from broadside is a constant too. But its phase is any, and what it
    leaves over is noise, or paths that reach below zero.
    """
    values, mean = as_real(samples), samples.mean()
    if values.numel() < _FEWEST_VALUES or not (values >= 0).all():
        return None
    varies = (samples != samples.flatten()[0]).any() and is_peaky(samples - mean)
    if not varies or abs(mean.angle() - math.pi / 4) > _OFF_DIAGONAL:
        return None
    return f" of about {mean.item():.2g}"


def have_one_size(samples: Tensor) -> bool:
    """Tell whether all values have the same magnitude, as those of a single wave do."""
    least, largest = samples.abs().aminmax()
    return bool(largest - least <= 1e-5 * largest)


def lacks_phase(samples: Tensor) -> bool:
    """Tell whether values differ in size, but all lie on one line through zero."""
    values = samples[samples != 0]
    if len(values) < _FEWEST_VALUES or have_one_size(values):
        return False
    scaled = values.to(torch.complex128) / values.abs().max()
    return bool(scaled.square().sum().abs() > (1 - 1e-6) * abs2(scaled).sum())
