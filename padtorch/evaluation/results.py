"""The figures of a comparison, and their JSON file."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from padtorch.core.checks import check_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULTS_VERSION = 2
ESTIMATES = ("nmse_db", "mean_nmse", "sgcs", "sum_rate", "rate_share", "aligned_nmse_db")
_CURVES = ("nmse_db_by_step", "sum_rate_by_snr", "rate_share_by_step", "nmse_db_by_tone")
_SINCE_VERSION_2 = ("p99_nmse_db", "aligned_nmse_db", "adapter", *_CURVES[2:])


@dataclass(frozen=True)
class Estimate:
    """A figure and its 95% interval, which is NaN with fewer than three independent samples."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Row:
    """One method in one case.

    Attributes:
        kind: ``"predictor"``, ``"reference"`` or ``"bound"``.
        nmse_db: At the last step, or over all with ``all_slots``; as are all figures but the next.
        mean_nmse: Linear, and averaged over all steps.
        sum_rate: In bit/s/Hz for one drop.
        rate_share: The sum rate over that with perfect CSI of the same channels.
        ms_per_user: The time to predict all steps.
        p99_nmse_db: That of the 99th-percentile user. Files of version 1 lack it, and all below.
        aligned_nmse_db: Without each sample's common phase, timing and gain.
        adapter: How the method was fitted to the sounding or the target band, if it had to be.
        rate_share_by_step: With ``all_slots``.
        nmse_db_by_tone: With a target band.
    """

    case: str
    method: str
    kind: str
    nmse_db: Estimate
    mean_nmse: Estimate
    sgcs: Estimate
    sum_rate: Estimate
    rate_share: Estimate
    ms_per_user: float | None
    parameters: int | None
    nmse_db_by_step: list[float]
    sum_rate_by_snr: list[float]
    p99_nmse_db: float | None = None
    aligned_nmse_db: Estimate | None = None
    adapter: str | None = None
    rate_share_by_step: list[float] | None = None
    nmse_db_by_tone: list[float] | None = None

    def record(self) -> dict[str, Any]:
        """Return the names and figures as a flat dict; an interval's ends get _low and _high."""
        found: dict[str, Any] = {"case": self.case, "method": self.method, "kind": self.kind}
        for key in ESTIMATES:
            values = astuple(getattr(self, key) or Estimate(math.nan, math.nan, math.nan))
            found |= dict(zip((key, f"{key}_low", f"{key}_high"), values, strict=True))
        rest = ("p99_nmse_db", "ms_per_user", "parameters", "adapter")
        return found | {key: getattr(self, key) for key in rest}


def _strict(value: Any) -> Any:
    """Write NaN and infinities as text, since JSON has no such numbers."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True)
class Results:
    """All rows, each case's settings by name, the rate's SNRs, and the run's seed and versions."""

    rows: list[Row]
    cases: dict[str, dict[str, Any]]
    snr_db: float
    curve_snrs_db: list[float]
    run: dict[str, Any]

    def of_case(self, case: str) -> list[Row]:
        """Return the rows of one case."""
        return [row for row in self.rows if row.case == case]

    def records(self) -> list[dict[str, Any]]:
        """Return one flat dict for each row, as ``pandas.DataFrame`` takes them."""
        return [row.record() for row in self.rows]

    def to_markdown(self, columns: Sequence[str] | None = None) -> str:
        """Return one table of methods against cases."""
        from padtorch.evaluation import tables

        return tables.markdown_table(self, columns or tables.DEFAULT_COLUMNS)

    def to_latex(self, columns: Sequence[str] | None = None) -> str:
        """Return the same table as a LaTeX ``tabular``, which needs no package."""
        from padtorch.evaluation import tables

        return tables.latex_table(self, columns or tables.DEFAULT_COLUMNS)

    def _repr_html_(self) -> str:
        from padtorch.evaluation import tables

        return tables.html_table(self)

    def figures(self) -> dict[str, "Figure"]:
        """Return every plot that these results allow, by name, as Matplotlib figures."""
        from padtorch.evaluation import plots

        return plots.figures(self)

    def plot(self, name: str = "error_vs_horizon") -> "Figure":
        """Return one of :meth:`figures`."""
        figures = self.figures()
        check_choice(name, "the plot's name", figures)
        return figures[name]

    def to_json(self) -> str:
        """Return the text of results.json."""
        content = {"format_version": RESULTS_VERSION, **asdict(self)}
        if all(row.p99_nmse_db is None for row in self.rows):  # Version 1 stays as it was read.
            rows = [
                {k: v for k, v in asdict(r).items() if k not in _SINCE_VERSION_2} for r in self.rows
            ]
            content |= {"format_version": 1, "rows": rows}
        text = json.dumps(_strict(content), indent=1, ensure_ascii=False, allow_nan=False)
        # A name that an ASCII locale could not read is UTF-8.
        return text.encode(errors="surrogateescape").decode(errors="replace")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Results":
        """Read a results.json."""
        content = json.loads(Path(path).read_text(encoding="utf-8"))
        version = content.pop("format_version", None)
        if version not in range(1, RESULTS_VERSION + 1):
            raise ValueError(
                f"{path} has results format {version}, and this padtorch reads formats up to "
                f"{RESULTS_VERSION}; upgrade padtorch"
            )
        for row in content["rows"]:
            for key in filter(row.get, ESTIMATES):
                row[key] = Estimate(**{name: float(value) for name, value in row[key].items()})
            for key in filter(row.get, _CURVES):
                row[key] = [float(value) for value in row[key]]
            if isinstance(row.get("p99_nmse_db"), str):
                row["p99_nmse_db"] = float(row["p99_nmse_db"])
        return cls(**content | {"rows": [Row(**row) for row in content["rows"]]})
