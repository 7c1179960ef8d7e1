"""The figures of a comparison, and their JSON file."""

import json
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

RESULTS_VERSION = 1
ESTIMATES = ("nmse_db", "mean_nmse", "sgcs", "sum_rate", "rate_share")


@dataclass(frozen=True)
class Estimate:
    """A figure and its 95% interval, which is NaN with fewer than two independent samples."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Row:
    """One method in one case.

    Attributes:
        kind: ``"predictor"``, ``"reference"`` or ``"bound"``.
        nmse_db: At the last step, as are ``sgcs``, ``sum_rate`` and ``rate_share``.
        mean_nmse: Linear, and averaged over all steps.
        sum_rate: In bit/s/Hz for one drop.
        rate_share: The sum rate over that with perfect CSI of the same channels.
        ms_per_user: The time to predict all steps.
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

    def to_json(self) -> str:
        """Return the text of results.json."""
        content = {"format_version": RESULTS_VERSION, **asdict(self)}
        return json.dumps(_strict(content), indent=1, ensure_ascii=False, allow_nan=False)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Results":
        """Read a results.json."""
        content = json.loads(Path(path).read_text(encoding="utf-8"))
        version = content.pop("format_version", None)
        if version != RESULTS_VERSION:
            raise ValueError(
                f"{path} has results format {version}, and this padtorch reads format "
                f"{RESULTS_VERSION}; upgrade padtorch"
            )
        for row in content["rows"]:
            for key in ESTIMATES:
                row[key] = Estimate(**{name: float(value) for name, value in row[key].items()})
            for key in ("nmse_db_by_step", "sum_rate_by_snr"):
                row[key] = [float(value) for value in row[key]]
        return cls(**content | {"rows": [Row(**row) for row in content["rows"]]})
