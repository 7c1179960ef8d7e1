"""Fractional steps for methods that predict whole ones."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from padtorch.core.checks import (
    MAX_HORIZON,
    Horizon,
    check_channel,
    horizon_steps,
    is_whole,
    whole_steps,
)
from padtorch.core.elementary import nonzero
from padtorch.core.users import apply_taps, as_series, map_users
from padtorch.functional.kernels.gram import mean_diagonal, time_gram
from padtorch.functional.kernels.lines import EvenLines, fit_lines
from padtorch.functional.kernels.real_form import real_form, solve_real_form, toeplitz_real_form
from padtorch.functional.kernels.spectra import centred_band, line_correlation

_BEHIND, _AHEAD = 16, 8  # Samples on each side of a fractional step.
_LINES_PER_SAMPLE = 12
_ROUNDS = 12
_LOADING = 1e-9


def _spectrum(samples: Tensor) -> tuple[Tensor, Tensor]:
    """Return the lines ``[user, line]`` of ``[user, time, ...]``, and their frequencies."""
    gram, size = real_form(time_gram(as_series(samples))), samples.shape[1]
    gram = (gram / nonzero(mean_diagonal(gram))[:, None, None])[:, None]
    frequencies = centred_band(_LINES_PER_SAMPLE * size, gram.device) / 2
    times = torch.arange(size, dtype=torch.float64, device=gram.device)[None]
    lines = EvenLines(frequencies[None], times, torch.ones_like(times))
    flat = gram.new_full((len(gram), 1, len(frequencies)), 1 / len(frequencies))
    none = torch.zeros_like(flat[..., 0])
    return fit_lines(lines, gram, flat, none, none + _LOADING, _ROUNDS)[0][:, 0], frequencies


def at_steps(
    predict: Callable[[tuple[int, ...]], Tensor],
    history: Tensor,
    horizon: Horizon,
    furthest: int = MAX_HORIZON,
) -> Tensor:
    """Return ``predict`` at the horizon's steps, interpolating those that are fractional.

    The interpolation runs through the history and the predicted whole steps. It is limited to the
    band of half a cycle per sample, and weighted within it by the user's Doppler spectrum.

    Args:
        predict: Maps whole steps to ``[..., steps, rx, tx, freq]``.
        history: ``[..., time, rx, tx, freq]``.
        horizon: The wanted steps.
        furthest: The last step that ``predict`` can give.
    """
    if is_whole(horizon):
        return predict(whole_steps(horizon))
    steps = horizon_steps(horizon)
    check_channel(history, "history")
    recent = history[..., -_BEHIND:, :, :, :]
    known = recent.shape[-4]

    def around(step: float) -> range:
        whole = math.floor(step)
        return range(max(1 - known, whole + 1 - _BEHIND), min(furthest, whole + _AHEAD) + 1)

    nodes = sorted({node for step in (0, *steps) for node in around(step)})
    future = predict(tuple(node for node in nodes if node > 0))

    def interpolate(chunk: Tensor) -> Tensor:
        power, frequencies = _spectrum(chunk[:, : len(around(0))])
        found: dict[float, Tensor] = {}
        for whole in {math.floor(step) for step in steps if step % 1}:
            span, inside = around(whole), [s for s in steps if s % 1 and math.floor(s) == whole]
            size, first = len(span), nodes.index(span[0])
            # The correlation from each node to the step, oldest node first.
            lags = (line_correlation(power, frequencies, size, s - span[-1]) for s in inside)
            form = toeplitz_real_form(line_correlation(power, frequencies, size))
            taps = solve_real_form(form, torch.stack(list(lags), -1).flip(-2), _LOADING)
            between = apply_taps(chunk[:, first : first + size], taps).to(chunk.dtype)
            found.update(zip(inside, between.unbind(1), strict=True))
        return torch.stack([found[s] if s % 1 else chunk[:, nodes.index(int(s))] for s in steps], 1)

    return map_users(interpolate, torch.cat([recent, future], -4), method="interpolation", needed=1)
