"""The options for reading a user's file and for repairing it, which all commands share.

Each field's ``help`` is the text of its flag.
"""

import os
from dataclasses import asdict, astuple, dataclass, field, fields, replace
from typing import Any

from padtorch.channel.array import PanelArray
from padtorch.io.axes import PRESETS

ALIGNING = ("align", "per_antenna", "tones", "per_rx", "per_tone")  # It and its options.


def _option(text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": text})


@dataclass(frozen=True)
class FileOptions:
    """The arguments of :class:`padtorch.ChannelFile` that users give as options."""

    axes: str | None = _option(
        "The file's axes in order, from batch, time, rx, tx (or pol, col, row), freq, and complex "
        f"or amp_phase; or a preset: {', '.join(PRESETS)}."
    )
    variable: str | None = _option("Which array, if there are several.")
    target: str | None = _option("A second file with the samples that follow.")
    target_variable: str | None = _option("Which array of that file.")
    array: PanelArray | None = _option(  # noqa: RUF009 (a field)
        "The base station's array, if the file has only a tx axis: "
        "--array.rows 2 --array.cols 8 --array.polarizations 2."
    )
    times: str | None = _option("The variable with each sample's time.")
    observed: str | None = _option("The variable that is nonzero where the channel was measured.")
    period: float | None = _option(
        "One period, in which steps count, in the unit of --times. By default 1, or the median "
        "spacing if that is not between 0.1 and 10."
    )
    fft_order: bool = _option(
        "The tones start at DC, as ESP32 and nexmon tools save them; apply fftshift on reading, "
        "and undo it on writing.",
        False,
    )
    modulus: float | None = _option(
        "--times is a counter that wraps at this value. Usual ones, such as 1024, are found."
    )
    join: str | None = _option(
        "The files of a folder or pattern are more users (batch, the default), or follow each "
        "other in time (time)."
    )
    antenna_order: str | None = _option(
        "How the tx axis runs, slowest first, if not as 'pol col row'. With the polarisation "
        "fastest it is 'col row pol'."
    )
    no_grid: bool = _option(
        "The antennas lie on no rectangular grid, as on a ring or a ceiling, or are analog beams.",
        False,
    )
    random_drops: bool = _option(
        "In evaluate, draw the users of each drop at random from the whole file, and do not take "
        "consecutive ones.",
        False,
    )


@dataclass(frozen=True)
class Repairs:
    """What to mend in a measured history."""

    align: bool = _option("Remove each sample's phase, timing offset and gain first.", False)
    fill_gaps: bool = _option(
        "Interpolate samples that are all zero, hold NaN or hold only noise, and parts of a file's "
        "samples that are stored as zeros.",
        False,
    )
    per_antenna: bool = _option("Align each antenna's phase on its own.", False)
    tones: list[int] | None = _option(  # noqa: RUF009 (a field)
        "The live subcarriers for aligning, as in --tones 6:31 33:58, ends included. By default "
        "they are found."
    )
    per_rx: bool = _option("Align each user antenna's phase on its own, as switching needs.", False)
    per_tone: bool = _option("Align each tone's phase on its own, as eigenvectors need.", False)
    calibrate: bool = _option(
        "Estimate the base station's response from some histories, and predict through it.", False
    )
    response: str | None = _option(
        "A file with the base station's known response: one complex array [tx, freq]."
    )

    def __post_init__(self) -> None:
        if self.response is not None:
            if not isinstance(self.response, str | os.PathLike):
                raise TypeError("response must name a file; for a tensor, use padtorch.Calibrated")
            object.__setattr__(self, "response", os.fspath(self.response))
        refined = self.per_antenna or self.per_rx or self.per_tone or self.tones is not None
        if refined and not self.align:
            raise ValueError(
                "per_tone, per_antenna, per_rx and tones are options of aligning; add align"
            )

    def __hash__(self) -> int:
        return hash(astuple(replace(self, tones=None)))

    def __or__(self, other: "Repairs") -> "Repairs":
        """Return all that either asks for."""
        return replace(self, **{name: x for name, x in vars(other).items() if x})

    def record(self) -> dict[str, Any]:
        """Return them as files hold them. Release 0.5 can read those that do not calibrate."""
        return {
            key: x for key, x in asdict(self).items() if x or key not in ("calibrate", "response")
        }

    def without_aligning(self) -> "Repairs":
        """Leave out aligning, and its options with it."""
        return replace(self, **{name: getattr(Repairs, name) for name in ALIGNING})


def chosen(kind: type, given: Any) -> dict[str, Any]:
    """Pick the fields of :class:`FileOptions` or :class:`Repairs` from a mapping or namespace."""
    return {option.name: given[option.name] for option in fields(kind) if option.name in given}
