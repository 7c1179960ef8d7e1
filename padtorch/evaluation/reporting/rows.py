"""The figures of a comparison, from which tables and plots are made."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import astuple, dataclass, fields, replace
from types import MappingProxyType
from typing import Annotated, Any, Literal, NamedTuple, get_args

from padtorch.core.notes import Note
from padtorch.evaluation.reporting.settings import Settings, default_settings, settings_of, varying
from padtorch.task.wording import stored_adaptation

CSV_VERSION = 3  # The columns up to this version are in every record, even if they are empty.
SETTINGS_VERSION = 8  # That of a CSV in which settings have columns.


class Column(NamedTuple):
    """How a field of a row is stored and shown.

    Attributes:
        kind: An ``"estimate"``, a ``"curve"``, a single ``"value"``, or a ``"mapping"`` by figure.
        since: The version of the results that brought it.
        heading: Its heading, if tables can show it.
        digits: How many decimals they show.
        factor: By what they multiply it.
        best: What finds the best of several figures, if either end is better.
    """

    kind: Literal["estimate", "curve", "value", "mapping"]
    since: int = 1
    heading: str | None = None
    digits: int = 1
    factor: float = 1.0
    best: Callable[..., Any] | None = None


@dataclass(frozen=True)
class Estimate:
    """A figure and its 95% interval, which is NaN with fewer than three independent samples."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Row:
    """One method in one case. Each field declares its :class:`Column`, which older files may lack.

    Attributes:
        kind: ``"predictor"``, ``"reference"`` or ``"bound"``.
        nmse_db: At the last step, or over all served slots with ``all_slots``; as are all figures
            but the next. In an aligned case, it and every other NMSE are the aligned one.
        mean_nmse: Linear, and averaged over all served slots.
        sum_rate: In bit/s/Hz for one drop.
        rate_share: The sum rate over that with perfect CSI of the same channels.
        ms_per_user: The method's own time to predict all steps.
        nmse_db_by_step: For each step of the horizon; NaN for a slot that is not served.
        p99_nmse_db: That of the 99th-percentile user.
        aligned_nmse_db: Without each sample's common phase, timing and gain.
        adapter: How the method was fitted to the sounding or the target band, if it had to be.
        rate_share_by_step: With ``all_slots``.
        nmse_db_by_tone: With a target band.
        throughput: Delivered bits per resource element, summed over a drop.
        bler: The share of blocks that failed.
        nmse_db_by_instant: After each count of soundings in the case's ``instants``.
        flops_per_user: Real operations to predict all steps, if they were counted.
        differences: Each figure less that of the baseline, by name, with a paired interval.
        preparation_ms_per_user: The time to repair and resample its history, if that was done.
            Files before version 5 count resampling as the method's own.
        preparation_flops_per_user: Likewise.
        runs: Of how many runs it is the mean.
        spread: The standard deviation of each figure over those runs.
        metrics: The user's own figures, by name.
    """

    case: Annotated[str, Column("value")]
    method: Annotated[str, Column("value")]
    kind: Annotated[str, Column("value")]
    nmse_db: Annotated[Estimate, Column("estimate", 1, "NMSE (dB)", best=min)]
    mean_nmse: Annotated[Estimate, Column("estimate", 1, "Linear NMSE, all steps", 4, best=min)]
    sgcs: Annotated[Estimate, Column("estimate", 1, "SGCS", 3, best=max)]
    sum_rate: Annotated[Estimate, Column("estimate", 1, "Sum rate", best=max)]
    rate_share: Annotated[Estimate, Column("estimate", 1, "Rate share (%)", 1, 100, max)]
    ms_per_user: Annotated[float | None, Column("value", 1, "ms per user", 2)]
    parameters: Annotated[int | None, Column("value", 1, "Parameters", 0)]
    nmse_db_by_step: Annotated[list[float], Column("curve")]
    sum_rate_by_snr: Annotated[list[float], Column("curve")]
    p99_nmse_db: Annotated[float | None, Column("value", 2, "99th percentile (dB)", best=min)] = (
        None
    )
    aligned_nmse_db: Annotated[
        Estimate | None, Column("estimate", 2, "Aligned NMSE (dB)", best=min)
    ] = None
    adapter: Annotated[Note | None, Column("value", 2)] = None
    rate_share_by_step: Annotated[list[float] | None, Column("curve", 2)] = None
    nmse_db_by_tone: Annotated[list[float] | None, Column("curve", 2)] = None
    throughput: Annotated[
        Estimate | None, Column("estimate", 3, "Throughput (bit/RE)", best=max)
    ] = None
    bler: Annotated[Estimate | None, Column("estimate", 3, "BLER (%)", 1, 100)] = None
    nmse_db_by_instant: Annotated[list[float] | None, Column("curve", 3)] = None
    flops_per_user: Annotated[float | None, Column("value", 3, "MFLOPs per user", 1, 1e-6)] = None
    differences: Annotated[dict[str, Estimate] | None, Column("mapping", 4)] = None
    preparation_ms_per_user: Annotated[float | None, Column("value", 5, "Preparation (ms)", 2)] = (
        None
    )
    preparation_flops_per_user: Annotated[
        float | None, Column("value", 5, "Preparation (MFLOPs)", 1, 1e-6)
    ] = None
    runs: Annotated[int | None, Column("value", 6)] = None
    spread: Annotated[dict[str, float] | None, Column("mapping", 6)] = None
    metrics: Annotated[dict[str, Estimate] | None, Column("mapping", 7)] = None

    def __post_init__(self) -> None:
        label: str | None = self.adapter
        if label is not None and not isinstance(label, Note):
            object.__setattr__(self, "adapter", stored_adaptation(label))

    def figure(self, key: str) -> Any:
        """Return a field, or one of the user's own metrics; None if the row lacks that."""
        return getattr(self, key) if key in FIELDS else (self.metrics or {}).get(key)

    @property
    def version(self) -> int:
        """The oldest version of the results that holds this row."""
        return max(x.since for key, x in FIELDS.items() if getattr(self, key) is not None)

    def entries(self) -> Iterator[tuple[str, Any, int]]:
        """Yield each key and value of :meth:`record`, and the version that brought it."""

        def parts(key: str, figure: Estimate | None, since: int) -> Iterator[tuple[str, Any, int]]:
            values = astuple(figure or Estimate(math.nan, math.nan, math.nan))
            return (
                (key + end, x, since) for end, x in zip(("", "_low", "_high"), values, strict=True)
            )

        single = {key: x.since for key, x in FIELDS.items() if x.kind == "value"}
        yield from (
            (key, getattr(self, key), single.pop(key)) for key in ("case", "method", "kind")
        )
        for key in ESTIMATES:
            yield from parts(key, getattr(self, key), FIELDS[key].since)
        for key in ESTIMATES if self.differences is not None else ():
            figure = (self.differences or {}).get(key)
            yield from parts(f"{key}_difference", figure, FIELDS["differences"].since)
        for key, figure in (self.metrics or {}).items():
            yield from parts(key, figure, FIELDS["metrics"].since)
            if self.differences is not None:
                change = self.differences.get(key)
                yield from parts(f"{key}_difference", change, FIELDS["metrics"].since)
        for key, value in (self.spread or {}).items():
            yield f"{key}_spread", value, FIELDS["spread" if key in FIELDS else "metrics"].since
        for key, since in single.items():
            if (value := getattr(self, key)) is not None or since <= CSV_VERSION:
                yield key, value, since

    def record(self) -> dict[str, Any]:
        """Return the names and figures as a flat dict; an interval's ends get _low and _high."""
        return {key: value for key, value, _ in self.entries()}


FIELDS: Mapping[str, Column] = MappingProxyType({x.name: get_args(x.type)[1] for x in fields(Row)})
ESTIMATES = tuple(key for key, column in FIELDS.items() if column.kind == "estimate")
RESULTS_VERSION = max(column.since for column in FIELDS.values())


def check_metric_name(name: Any) -> None:
    """Require a name that no column of a record has, or could get."""
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"a metric's name must be text, found {name!r}")
    endings = ("_low", "_high", "_difference", "_spread")
    if name in (*FIELDS, *default_settings(), "format_version") or name.endswith(endings):
        raise ValueError(f"the results have a column like {name!r} already; rename that metric")


def _only_aligned(row: Row) -> Row:
    """Leave no plain NMSE in a row of an aligned case. Files before version 5 hold such ones."""
    if row.aligned_nmse_db is None or row.aligned_nmse_db.value == row.nmse_db.value:
        return row
    unknown, changes = Estimate(math.nan, math.nan, math.nan), row.differences
    changes = changes and changes | {"nmse_db": changes["aligned_nmse_db"], "mean_nmse": unknown}
    return replace(
        row,
        nmse_db=row.aligned_nmse_db,
        mean_nmse=unknown,
        p99_nmse_db=None,
        nmse_db_by_step=[math.nan] * len(row.nmse_db_by_step),
        nmse_db_by_tone=None,
        differences=changes,
    )


@dataclass(frozen=True)
class Comparison:
    """All rows, each case's settings by name, the rate's SNRs, and the run's seed and versions."""

    rows: list[Row]
    cases: dict[str, dict[str, Any]]
    snr_db: float
    curve_snrs_db: list[float]
    run: dict[str, Any]

    @property
    def metric_names(self) -> list[str]:
        """Those of the user's own metrics."""
        return [*dict.fromkeys(name for row in self.rows for name in row.metrics or ())]

    def of_case(self, case: str) -> list[Row]:
        """Return the rows of one case."""
        return [row for row in self.rows if row.case == case]

    def shown(self) -> "Comparison":
        """Return the results as tables and plots show them; only old files differ from that."""
        rows = [_only_aligned(x) if self.cases[x.case].get("aligned") else x for x in self.rows]
        return replace(self, rows=rows)

    def settings(self) -> dict[str, Settings]:
        """Return each case's settings by their keys in a config, such as ``scenario.speed_kmh``."""
        seed = self.run.get("seed", 0)
        return {name: settings_of(record, seed) for name, record in self.cases.items()}

    def records(self) -> list[dict[str, Any]]:
        """Return one flat dict for each row, as ``pandas.DataFrame`` takes them.

        Beside the names and the figures, it holds each of the :meth:`settings` that varies.
        """
        settings = self.settings()
        keys = varying(settings.values())
        return [
            row.record() | {key: settings[row.case].get(key) for key in keys}
            for row in self.shown().rows
        ]
