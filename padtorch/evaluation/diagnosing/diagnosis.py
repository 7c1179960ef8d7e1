"""What is the matter with some measured channels, and which predictor and repairs suit them."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.channel.windows import Window
from padtorch.core.checks import check_channel, check_int, check_samples
from padtorch.core.elementary import abs2, nonzero, unit_power
from padtorch.core.frame import as_series
from padtorch.core.history import History, checked_observed, checked_times
from padtorch.core.precision import guarded
from padtorch.evaluation.diagnosing.aliasing import FULL_BAND, fills_band
from padtorch.evaluation.diagnosing.gain_steps import gain_steps
from padtorch.functional.bins.noise import noise_power
from padtorch.functional.bins.selection import bin_power
from padtorch.functional.bins.transform import to_angle_delay
from padtorch.functional.calibration.applying import divided
from padtorch.functional.doppler.band import NEAR_ALIAS, resolved_band
from padtorch.functional.doppler.jitter import jitter_variance
from padtorch.functional.linalg.gram import mean_diagonal, time_gram
from padtorch.functional.off_grid_pad import DEFAULT_PATHS, DEFAULT_ROUNDS
from padtorch.functional.paths.observation import observe
from padtorch.functional.paths.search import search_paths
from padtorch.functional.repair.alignment import align
from padtorch.functional.repair.live_tones import live_tones
from padtorch.functional.repair.missed import without_missed
from padtorch.io.axes import antenna_order
from padtorch.io.checks.antennas import as_runs, copies, likelier_order, listed
from padtorch.io.options import Repairs
from padtorch.predictors.loading import build_predictor
from padtorch.predictors.off_grid_pad import OffGridPAD, Paths
from padtorch.task import Entrant, Task
from padtorch.task.calibrating import response_for
from padtorch.task.scoring import comparable, user_errors
from padtorch.task.task import mean_gap

_DEAD_DB = 25.0  # An antenna or a tone this far below the strong ones holds no channel.
_WORTHWHILE_DB = 0.7  # A repair or a slower predictor must gain this much.
_PREDICTABLE_DB = -1.0  # With no NMSE below this, nothing can be predicted.
_FEWEST_TONES = 8  # With fewer, a phase for each antenna fits any channel.
_FEWEST_ANTENNAS = 3  # Likewise, a phase for each tone.
_FEWEST_SITES = 4  # With fewer, there is no angle to gain from calibrating.
_CALIBRATION_DB = 0.3  # It is done once, so it need gain less than another repair.
_RANDOM_PHASE_DEG = 60.0
# By cost.
_CANDIDATES = ("hold-last", "kalman", "pooled-pad", "spectral-pad", "hybrid", "off-grid-pad")


@dataclass(frozen=True)
class Diagnosis:
    """Estimates from some windows of a recording.

    Attributes:
        snr_db: Of a sample, after the repairs.
        doppler_spread: The paths' rms spread, in cycles per period.
        gain_jitter_db: Of the gain common to all antennas, from sample to sample. NaN if the
            samples are independent, so that it is unknown.
        phase_jitter_deg: Likewise.
        lost_share: The share of samples that are all zero, NaN or only noise.
        empty_tones: Those that hold zero, NaN or only noise.
        junk_tones: Those that hold something other than the channel.
        dead_antennas: The indices under ``"rx"`` and ``"tx"``.
        repairs: Those that help.
        scores: Each candidate's NMSE in dB on the last sample of each window, which it did not
            see; aligned, if aligning helps.
        method: The cheapest candidate that is nearly the best.
        repaired: The first window's history after the repairs.
        paths: Its paths.
        horizon: How many samples ahead the scores lie.
        gain_step_db: The size of steps in the gain of all antennas, or 0 if there are none.
        antenna_gain_step_db: The same for single antennas.
        fills_band: Whether the Doppler spectrum reaches the edge of what the soundings resolve.
        copied_antennas: Under ``"rx"`` and ``"tx"``, those that repeat an earlier one exactly.
        antenna_order: How the tx axis seems to run, if not as the array says. All else is found
            with the antennas put right.
        calibration_gain_db: What SpectralPAD gains from a response that the windows' histories
            give.
    """

    snr_db: float
    doppler_spread: float
    gain_jitter_db: float
    phase_jitter_deg: float
    lost_share: float
    empty_tones: list[int]
    junk_tones: list[int]
    dead_antennas: dict[str, list[int]]
    repairs: Repairs
    scores: dict[str, float]
    method: str
    repaired: Tensor = field(repr=False)
    paths: Paths = field(repr=False)
    horizon: int = 1
    gain_step_db: float = 0.0
    antenna_gain_step_db: float = 0.0
    fills_band: bool = False
    copied_antennas: dict[str, list[int]] = field(default_factory=dict)
    antenna_order: str | None = None
    calibration_gain_db: float = 0.0

    def lines(self) -> list[str]:
        """Return the findings as text."""
        phase = (
            "random"
            if self.phase_jitter_deg > _RANDOM_PHASE_DEG
            else f"{self.phase_jitter_deg:.1f} degrees"
        )
        dead, copied = listed(self.dead_antennas), listed(self.copied_antennas)
        repeats = f"Copied antennas: {copied}. Their noise is copied too, so leave them out"
        flags = [f"--{name}" for name, wanted in vars(self.repairs).items() if wanted is True]
        flags += [f'--antenna_order "{self.antenna_order}"'] * (self.antenna_order is not None)
        order = f"Antenna order: they seem to run as '{self.antenna_order}', slowest first"
        calibration = (
            f"Calibration: it gains {self.calibration_gain_db:.1f} dB, as the array is not ideal"
        )
        snr = "unknown" if math.isnan(self.snr_db) else f"{self.snr_db:.1f} dB"
        kind = "Aligned NMSE" if self.repairs.align else "NMSE"
        ahead = "one sample" if self.horizon == 1 else f"{self.horizon} samples"
        jitter = f"gain {self.gain_jitter_db:.2f} dB, phase {phase}"
        advice = f"Suggested: --method {' '.join([self.method, *flags])}"
        if math.isnan(self.gain_jitter_db):
            jitter = "unknown, since the samples are independent"
            advice = "Nothing can be predicted; check the time axis, or sample more often"
        elif min(self.scores.values()) > _PREDICTABLE_DB:
            advice = f"Nothing can be predicted {ahead} ahead; shorten the horizon"
        sizes = {"all antennas": self.gain_step_db, "single antennas": self.antenna_gain_step_db}
        steps = ", ".join(f"{size:.1f} dB on {where}" for where, size in sizes.items() if size)
        eigenvectors = "Each tone has a phase of its own: these look like eigenvectors"
        return [
            f"SNR of a sample: {snr}",
            f"Doppler spread: {self.doppler_spread:.3f} cycles per period",
            *[f"Aliasing: {FULL_BAND}"] * self.fills_band,
            *[eigenvectors] * self.repairs.per_tone,
            f"Jitter: {jitter}",
            f"Gain steps: {steps or 'none'}",
            f"Lost samples: {self.lost_share:.1%}",
            f"Empty tones: {as_runs(self.empty_tones) or 'none'}",
            f"Junk tones: {as_runs(self.junk_tones) or 'none'}",
            f"Dead antennas: {dead or 'none'}",
            *[repeats] * bool(copied),
            *[order] * (self.antenna_order is not None),
            *[calibration] * self.repairs.calibrate,
            f"{kind} {ahead} ahead (dB): "
            + ", ".join(f"{k} {v:.1f}" for k, v in self.scores.items()),
            advice,
        ]


def _weak(power: Tensor, sounded: Tensor, axis: int) -> Tensor:
    """Mark the entries of an axis that were sounded, and are far below the strong ones."""
    total, count = (x.transpose(0, axis).flatten(1).sum(1) for x in (power, sounded))
    level = total / nonzero(count)
    return (count > 0) & (level <= level.quantile(0.75) * 10 ** (-_DEAD_DB / 10))


def _jitter(given: History, aligned: Tensor) -> tuple[float, float]:
    """Return the rough part of what aligning removes: the gain in dB, and the phase in degrees."""
    history = given.data
    ratio = (history.conj() * aligned).sum((2, 3, 4))
    size = abs2(aligned).sum((2, 3, 4)) / nonzero(abs2(history * (aligned != 0)).sum((2, 3, 4)))
    steps = ratio[:, 1:] * ratio[:, :-1].conj()
    steps = (steps * steps.sum(1, keepdim=True).conj()).angle()  # Without the mean Doppler.
    phase, times = torch.nn.functional.pad(steps, (1, 0)).cumsum(1), given.sample_times()
    gain_db, phase_rad = (
        jitter_variance(x, times, ratio != 0).nanmean().sqrt().item()
        for x in (10 * nonzero(size).log10(), phase)
    )
    # Unwrapped, a random phase would read as 1 radian.
    return gain_db, 180 / math.sqrt(3) if phase_rad > 0.7 else math.degrees(phase_rad)


def _small_jitter(window: Window, seen: Tensor, array: PanelArray) -> tuple[float, float]:
    """Return the same from the gains that the search for paths finds, at any times and speed."""
    history, seen = guarded(window.history[:4]), seen[:4]
    when = checked_times(window.times, window.history)[:4]
    given = History(history * seen, when, seen)
    observation = observe(given, array.grid, resolved_band(given, NEAR_ALIAS))
    offsets = search_paths(observation, DEFAULT_PATHS, DEFAULT_ROUNDS).offsets
    gain, _, phase = offsets[:, :3].square().nanmean((0, 2)).sqrt().tolist()
    return gain * 20 / math.log(10), math.degrees(phase)


def _score(
    method: str,
    window: Window,
    array: PanelArray,
    repairs: Repairs,
    forgiven: Repairs,
    response: Tensor | None = None,
) -> float:
    """Return the NMSE in dB with ``repairs``, less the target's offsets that are ``forgiven``."""
    assert window.steps is not None and window.scored is not None
    count, furthest = window.history.shape[1], window.steps.max().item()
    gap = None if window.times is None else mean_gap(window.times, count)
    task = Task(count, (furthest,), gap, window.observed is not None, repairs)
    module = build_predictor(method, array, [furthest]).to(window.history.device)
    predicted = Entrant(module, task).predict(
        task.repaired(window.past, array, response), window.steps
    )[0]
    pair = comparable(predicted, window.target, window.scored, forgiven)
    ratios = user_errors(*pair, forgiven.align)
    return 10 * ratios.nanmean().clamp(min=1e-15).log10().item()


def _choose_repairs(window: Window, array: PanelArray, lost: bool) -> tuple[Repairs, bool]:
    """Return the repairs that help, and whether the next sample can be predicted with them."""
    options = [Repairs(False, lost), Repairs(True, lost)]
    if window.history.shape[2] > 1:
        options.append(Repairs(True, lost, per_rx=True))
    if window.history.shape[3] > 1:
        options.append(Repairs(True, lost, per_antenna=True))
    forgiven = options[-1 if window.history.shape[-1] >= _FEWEST_TONES else 1]
    scores = [_score("spectral-pad", window, array, x, forgiven) for x in options]
    costs = [score + _WORTHWHILE_DB * min(at, 2) for at, score in enumerate(scores)]
    best = options[costs.index(min(costs))]
    if _needs_chaining(window, array, best):
        return Repairs(True, lost, per_tone=True), True
    return (options[0], False) if min(scores) > _PREDICTABLE_DB else (best, True)


def _needs_chaining(window: Window, array: PanelArray, best: Repairs) -> bool:
    """Tell whether aligning by tone beats the ``best`` other repairs, with its phases forgiven."""
    if window.history.shape[3] < _FEWEST_ANTENNAS or window.history.shape[4] == 1:
        return False
    by_tone = Repairs(True, best.fill_gaps, per_tone=True)
    chained, other = (_score("spectral-pad", window, array, x, by_tone) for x in (by_tone, best))
    return chained < min(other - 3 * _WORTHWHILE_DB, 3 * _PREDICTABLE_DB) and not best.per_antenna


def _aligned_for_steps(window: Window, array: PanelArray, repairs: Repairs) -> Repairs:
    """Add aligning if it helps at the horizon. A step harms the next sample far less."""
    aligned = replace(repairs, align=True)
    plain, mended = (_score("pooled-pad", window, array, x, aligned) for x in (repairs, aligned))
    return aligned if mended < plain - _WORTHWHILE_DB else repairs


def _calibration(
    window: Window, array: PanelArray, repairs: Repairs
) -> tuple[Tensor | None, float]:
    """Return the response of the windows' histories if that helps, and what it gains in dB."""
    if array.grid[1] * array.grid[2] < _FEWEST_SITES or repairs.per_antenna or repairs.per_tone:
        return None, 0.0
    response = response_for(replace(repairs, calibrate=True), array, lambda: window.past)
    plain, calibrated = (
        _score("spectral-pad", window, array, repairs, repairs, x) for x in (None, response)
    )
    return response if plain - calibrated > _CALIBRATION_DB else None, plain - calibrated


@torch.no_grad()
def diagnose(
    windows: Tensor,
    array: PanelArray,
    *,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    horizon: int = 1,
) -> Diagnosis:
    """Diagnose ``[window, time, rx, tx, freq]``; the last sample tests the predictors.

    It lies ``horizon`` samples after the history. A few windows with 16 samples of history are
    enough. ``times`` and ``observed`` are as for SpectralPAD.

    >>> h = (1j ** torch.arange(9)).view(1, 9, 1, 1, 1) * torch.tensor([0, 1, 1, 1])
    >>> diagnose(h, PanelArray(1, 1, 1)).empty_tones
    [0]
    """
    check_channel(windows, "windows", "window, time, rx, tx, freq")
    check_int(horizon, "horizon")
    check_samples(windows.shape[1], 4 + horizon, "a diagnosis")
    seen = checked_observed(observed, windows)
    broken = ~windows.isfinite() & seen
    windows = unit_power(torch.where(seen & ~broken, windows, 0))
    lost = without_missed(History(windows)).present == 0
    lost = lost | (broken & ~broken.all(1, keepdim=True)).flatten(2).any(2)
    windows = windows * ~lost[..., None, None, None]
    sounded, power = seen.expand(windows.shape).float(), abs2(windows)
    junk = ((power.sum((1, 2, 3)) > 0) & ~live_tones(windows)).float().mean(0) > 0.4
    empty = _weak(power * ~junk, sounded, 4) & ~junk
    dead = {name: _weak(power * ~junk, sounded, axis) for name, axis in (("rx", 2), ("tx", 3))}
    copied = copies(windows)

    count, when = windows.shape[1] - horizon, checked_times(times, windows)
    working = ~dead["tx"]
    if order := likelier_order(History(windows[:, :count] * ~junk, when[:, :count]), array):
        places = antenna_order(array, order).to(windows.device)
        windows, working = windows[:, :, :, places], working[places]
        seen = seen[:, :, :, places] if seen.shape[3] > 1 else seen

    def window_to(at: int) -> Window:
        return Window(
            windows[:, :count],
            windows[:, at, None],
            None if times is None else when[:, :count],
            None if observed is None else seen[:, :count],
            (when[:, at, None] - when[:, count - 1, None]).cpu(),
            seen[:, at, None] & ~junk & ~empty,
        )

    repairs, related = _choose_repairs(window_to(count), array, bool(lost.any() or broken.any()))
    window, steps_db = window_to(-1), gain_steps(windows * ~junk)
    if steps_db[0] and related and not repairs.align:
        repairs = _aligned_for_steps(window, array, repairs)
    near = (when[:, -1] - when[:, count - 1]).max() <= 8
    names = [name for name in _CANDIDATES if near or name != "hybrid"]
    response, gain_db = _calibration(window, array, repairs) if related else (None, 0.0)
    scores = {name: _score(name, window, array, repairs, repairs, response) for name in names}
    if response is not None:
        repairs = replace(repairs, calibrate=True)
        window = window._replace(history=divided(window.history, response))
    method = next(
        name for name in names if not scores[name] > min(scores.values()) + _WORTHWHILE_DB
    )

    history = (
        align(
            window.history,
            per_antenna=repairs.per_antenna,
            per_rx=repairs.per_rx,
            per_tone=repairs.per_tone,
            grid=array.grid,
            times=window.times,
            observed=window.observed,
        )
        if repairs.align
        else window.history * ~junk
    )
    usable = seen[:, :count] & ~lost[:, :count, None, None, None]
    # Paths must not be spent on explaining holes.
    sound = usable & ~junk & ~empty & working[:, None]
    paths = OffGridPAD(array, 1).paths(
        history[:4], None if times is None else when[:4, :count], sound[:4]
    )
    share = paths.power / paths.power.sum(-1, keepdim=True)
    spread = (share * (paths.doppler - (share * paths.doppler).sum(-1, keepdim=True)).square()).sum(
        -1
    )
    jitter = (math.nan, math.nan)
    if repairs.align:
        jitter = _jitter(window.past.checked(), history)
    elif related:
        jitter = _small_jitter(window._replace(history=history), sound, array)
    return Diagnosis(
        _snr_db(history, usable, ~junk & ~empty, array),
        spread.nanmean().sqrt().item(),
        *jitter,
        lost.float().mean().item(),
        empty.nonzero()[:, 0].tolist(),
        junk.nonzero()[:, 0].tolist(),
        {name: x.nonzero()[:, 0].tolist() for name, x in dead.items()},
        repairs,
        scores,
        method,
        history[0],
        Paths(*(x[0] for x in paths)),
        horizon,
        *steps_db,
        related and fills_band(History(history, window.times, sound), array),
        copied,
        order,
        gain_db,
    )


def _snr_db(history: Tensor, seen: Tensor, live: Tensor, array: PanelArray) -> float:
    """Return the median SNR of the windows, on the live tones."""
    boost = nonzero(seen.float().mean((2, 3, 4), keepdim=True)).rsqrt()
    data = (history * boost)[..., live]
    bins = to_angle_delay(history * boost, array.grid).reshape(
        *history.shape[:2], history.shape[2] * array.grid[0], -1
    )
    gram, present = time_gram(as_series(data)), seen.flatten(2).any(2).double()
    power = mean_diagonal(gram) / present.mean(1)
    floor = bin_power(bins) / live.float().mean()
    noise = noise_power(gram, math.prod(data.shape[2:]), bin_power=floor, present=present)
    return 10 * ((power - noise) / noise).clamp(min=1e-3).nanmedian().log10().item()
