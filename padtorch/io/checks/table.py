"""The checks of a file, in the order in which they run. The manual's table is made from them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from padtorch.core.history import History
from padtorch.core.notes import Note
from padtorch.io.axes import is_like_sionna, parse_axes
from padtorch.io.checks import antennas, roles, values
from padtorch.io.checks.filling import filling
from padtorch.io.checks.holes import has_holes
from padtorch.io.checks.sample import MOST_ENTRIES, Sample
from padtorch.io.checks.tone_order import looks_fft_ordered
from padtorch.io.parts import history_and_target

Found = str | tuple[str, ...] | bool | None
"""What a test returns: whether it applies, or the details that fill each ``{}`` of its message."""


class Check(NamedTuple):
    """One way in which a file may mislead.

    Attributes:
        code: Names it for programs.
        test: Looks at a sample of the file.
        finding: What is the matter.
        advice: What to do about it.
        example: Stands for the details in the manual.
        decisive: If it applies, the values mean something else, so that no later check runs.
    """

    code: str
    test: Callable[[Sample], Found]
    finding: str
    advice: str
    example: str = ""
    decisive: bool = False

    def note(self, details: Found) -> Note:
        """Return the message for what the test has found."""
        texts = details if isinstance(details, tuple) else ["" if details is True else details, ""]
        return Note(self.code, f"{self.finding}; {self.advice}".format(*texts))


def _other_axes(sample: Sample) -> Found:
    for file in (file for part in sample.parts for file in part.files):
        recorded = file.description.get("axes")
        if recorded and parse_axes(recorded) != parse_axes(file.axes):
            return f"{recorded!r}, and is read as {file.axes!r}"
    return None


def _left_out(sample: Sample) -> Found:
    return ", ".join(path.name for part in sample.parts for path in part.left_out)[:200]


def _joined_targets(sample: Sample) -> Found:
    part = sample.parts[0]
    named = history_and_target([file.path for file in part.files])
    return named and (f", yet joined along {part.join}: {named[0]} comes first", f" {named[1]}")


def _uplink(sample: Sample) -> Found:
    rx, tx = sample.shape[2:4]
    return tx < rx and f"rx={rx} and tx={tx}"


def _wrap(sample: Sample) -> Found:
    modulus = sample.clock and sample.clock.assumed_modulus
    return str(modulus) if modulus else None


def _period(sample: Sample) -> Found:
    clock = sample.clock
    return f"{clock.name}, {clock.period:g}" if clock and clock.period_is_assumed else None


def _misread_complex(sample: Sample) -> Found:
    first = sample.glance[0]
    return sample.parts[0].layout.pair == "complex" and values.polar_parts(first.real, first.imag)


def _in_sionna(test: Callable[..., bool]) -> Callable[[Sample], Found]:
    return lambda sample: is_like_sionna(sample.parts[0].layout.names) and test(sample.runs)


def _holes(sample: Sample) -> Found:
    return not sample.masked and any(map(has_holes, sample.stretches.flatten(1, 2)))


def _filled(sample: Sample) -> Found:
    return next((found.how for found in map(filling, sample.runs) if found), None)


def _fft_order(sample: Sample) -> Found:
    return not (sample.fft_order or sample.masked) and looks_fft_ordered(sample.glance[0])


def _copies(sample: Sample) -> Found:
    is_one_wave = values.have_one_size(sample.glance)  # From broadside, all antennas are equal.
    copied = None if is_one_wave else antennas.listed(antennas.copies(sample.glance))
    return copied and f" ({copied})"


def _antenna_order(sample: Sample) -> Found:
    """So few users show misplaced polarisations, but not whether rows and columns are swapped."""
    array, glance = sample.array, sample.glance
    if array is None or array.polarizations == 1 or glance.shape[1] < 4:
        return False
    return not (antennas.likelier_order(History(glance), array) or "pol").startswith("pol")


def _alike_users(sample: Sample) -> Found:
    if sample.shape[0] < roles.FEWEST_USERS:
        return False
    distant = sample.neighbours[-1] if sample.parts[0].scattered else sample.runs[-1, 0]
    return roles.alike_neighbours(sample.neighbours, distant)


_OF_THE_OPENING = (
    Check(
        "other_axes",
        _other_axes,
        "it records the axes {}",
        "leave axes out unless that is meant",
        "with which padtorch wrote it, and is read with other ones",
    ),
    Check(
        "predictions_left_out",
        _left_out,
        "reading left out {}, which padtorch predict wrote",
        "name such a file alone to read it",
        "a file of the folder",
    ),
    Check(
        "joined_targets",
        _joined_targets,
        "its files are named like histories and targets{}",
        "read the histories alone, and name the other file with --target{}",
    ),
    Check(
        "uplink",
        _uplink,
        "it is probably an uplink channel, since it has {}",
        "the base station must be tx, so swap rx and tx in the axes, or give sionna-uplink",
        "fewer tx than rx",
    ),
    Check(
        "assumed_wrap",
        _wrap,
        "its times step back, and are taken for a counter that wraps at {}",
        "give modulus to confirm or to change that",
        "a usual value",
    ),
    Check(
        "stray_stamp",
        lambda sample: sample.clock.stray_end if sample.clock else None,
        "the time stamp of {} lies very far from all others",
        "if it is wrong, cut that sample out or give it its time",
        "the first or the last sample",
    ),
    Check(
        "assumed_period",
        _period,
        "one period is taken as the median spacing of {}",
        "give period to choose another",
        "the times",
    ),
)
_OF_THE_VALUES = (
    Check(
        "unsigned",
        lambda sample: values.misread_integers(sample.glance[0]),
        "its I/Q values are never negative, and lie at both ends of their range: it looks like {}",
        "save array.view() of the signed type instead",
        "int16 saved as uint16",
        decisive=True,
    ),
    Check(
        "polar",
        _misread_complex,
        values.POLAR,
        values.AS_POLAR,
        decisive=True,
    ),
    Check(
        "not_polar",
        lambda sample: sample.polar is not None and values.misread_polar(*sample.polar),
        "it should hold linear amplitudes and then phases in radians, but {}",
        "convert it and save it again: an amplitude is 10 ** (dB / 20), and real and imaginary "
        "parts go on an axis named 'complex'",
        "seems to hold dB, degrees, the two in the other order, or real and imaginary parts",
        decisive=True,
    ),
    Check(
        "no_phase",
        lambda sample: values.lacks_phase(sample.glance),
        "its values have no phase, as if only amplitudes were saved",
        f"{values.NEEDS_PHASE}, so the figures mean nothing",
        decisive=True,
    ),
    Check(
        "shared_offset",
        lambda sample: (
            values.shared_offset(sample.glance[0]) and values.shared_offset(sample.glance)
        ),
        "all its entries share a constant{}, as if both parts were scaled to be positive, which "
        "makes every NMSE too good",
        "subtract it, as in h - h.mean(), and save the file again",
        decisive=True,
    ),
    Check(
        "path_gains",
        _in_sionna(roles.paths_along_time),
        "it looks like Sionna's path gains [..., path, time], and not like an OFDM channel",
        "convert it with cir_to_ofdm_channel, or take paths.cfr() from the ray tracer",
        decisive=True,
    ),
    Check(
        "taps",
        _in_sionna(roles.taps_along_tones),
        "it looks like Sionna's taps [..., time, tap], and not like an OFDM channel",
        "convert it with time_to_ofdm_channel",
        decisive=True,
    ),
    Check(
        "holes",
        _holes,
        "parts of its samples are zero, as hops are that were not sounded, or absent antennas and "
        "streams",
        "have them count as not observed with fill_gaps (allow_nan in Python), or name a mask with "
        "observed",
    ),
    Check(
        "filled_samples",
        _filled,
        "some samples {}, so they were filled in and not measured. A history then holds part of "
        "its future, and every figure is too good",
        "keep only the measured samples and name their times, or mask the others with observed",
        "repeat their neighbours in time, or lie on straight lines or a spline between them",
    ),
    Check(
        "fft_order",
        _fft_order,
        "its tones seem to be in FFT order, with DC first and the edges of the band in the middle",
        "read it with fft_order, or apply fftshift to them",
    ),
    Check(
        "copied_antennas",
        _copies,
        "some antennas repeat earlier ones exactly{}",
        "their noise is copied too, so leave them out",
    ),
    Check(
        "antenna_order",
        _antenna_order,
        "its polarisations fit the array better in another order",
        "check the axes, or give the antenna_order that inspect suggests",
    ),
    Check(
        "alike_users",
        _alike_users,
        "consecutive users cannot be told apart, as on a ray tracer's grid, so the rate and the "
        "rate share of a drop of them mean nothing",
        "have evaluate draw the drops at random, with random_drops",
    ),
)
CHECKS = _OF_THE_OPENING + _OF_THE_VALUES


def findings(sample: Sample, of_values: bool) -> list[Note]:
    """Run the checks; those that read values only with ``of_values``."""
    fits = math.prod(sample.shape[2:]) <= MOST_ENTRIES
    found = []
    for check in CHECKS if of_values and fits else _OF_THE_OPENING:
        if details := check.test(sample):
            found.append(check.note(details))
            if check.decisive:
                break
    return found


def markdown_table() -> str:
    """Return the manual's table of the checks."""

    def sentence(text: str) -> str:
        return f"{text[0].upper()}{text[1:]}.".replace("*", r"\*")

    lines = [("Code", "What is found", "What to do"), ("---",) * 3]
    lines += [
        (f"`{x.code}`", sentence(x.finding.format(x.example)), sentence(x.advice.format("")))
        for x in CHECKS
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
