"""The results of a comparison as users hold them: with tables, plots and a JSON file."""

import itertools
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from padtorch.core.notes import Note
from padtorch.evaluation.reporting.joining import joined, renamed, selected
from padtorch.evaluation.reporting.plots import figures, plot
from padtorch.evaluation.reporting.rows import (
    FIELDS,
    RESULTS_VERSION,
    Comparison,
    Estimate,
    Row,
)
from padtorch.evaluation.reporting.tables import (
    DEFAULT_COLUMNS,
    html_table,
    latex_table,
    markdown_table,
)
from padtorch.io.parts import blame

_NOTE_CODES = {"notes": "note_codes", "leaks": "leak_codes"}  # A file has these beside the texts.


def _strict(value: Any) -> Any:
    """Write NaN and infinities as text, since JSON has no such numbers."""
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _figure(stored: Any) -> Estimate | float:
    if isinstance(stored, dict):
        return Estimate(**{name: float(value) for name, value in stored.items()})
    return float(stored)


def _read(key: str, stored: Any) -> Any:
    """Invert :func:`_strict` for one field of a row."""
    column = FIELDS[key]
    if stored is None:
        return None
    if column.kind == "curve":
        return [float(value) for value in stored]
    if column.kind == "mapping":
        return {name: _figure(value) for name, value in stored.items()}
    return _figure(stored) if column.heading and not isinstance(stored, int) else stored


def results_file(path: str | os.PathLike[str]) -> Path:
    """Return the file that a path stands for: itself, or a folder's results.json."""
    return Path(path, "results.json") if os.path.isdir(path) else Path(path)


@dataclass(frozen=True)
class Results(Comparison):
    """A :class:`Comparison` that shows and stores itself."""

    def to_markdown(self, columns: Sequence[str] | None = None) -> str:
        """Return one table of methods against cases."""
        return markdown_table(self, columns or DEFAULT_COLUMNS)

    def to_latex(self, columns: Sequence[str] | None = None, width_in: float | None = None) -> str:
        """Return a table for a paper, which needs ``booktabs``; see :func:`latex_table`."""
        return latex_table(self, columns or DEFAULT_COLUMNS, width_in)

    def _repr_html_(self) -> str:
        return html_table(self)

    def figures(self) -> dict[str, Figure]:
        """Return every plot that these results allow, by name, as Matplotlib figures."""
        return figures(self)

    def plot(
        self,
        name: str = "error_vs_horizon",
        x: str | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        width_in: float | None = None,
    ) -> Figure:
        """Draw a metric with its intervals, or one of :meth:`figures`.

        Args:
            name: A column such as ``"nmse_db"``, one of your own metrics, or a plot's name.
            x: The setting for a metric's x axis, such as ``"scenario.speed_kmh"``. If others vary
                too, each of their combinations gets a panel.
            where: Draw only these rows; see :meth:`select`.
            width_in: The width in inches, at which the text has 8 pt. By default one panel fills a
                column of 3.5 inches, and several fill a page of 7.16.
        """
        return plot(self if where is None else self.select(where), name, x, width_in)

    def select(self, where: Mapping[str, Any]) -> "Results":
        """Return the rows that have these settings, such as ``{"sample_snr_db": 20}``.

        A list stands for any of its entries. ``"case"`` and ``"method"`` select by name.
        """
        return selected(self, where)

    def renamed(self, names: Mapping[str, str]) -> "Results":
        """Return the results with new names for some cases or methods, given by their old ones."""
        return renamed(self, names)

    @classmethod
    def join(cls, results: Iterable["Results | str | os.PathLike[str]"]) -> "Results":
        """Merge some results, or their files, by the names of their cases and methods.

        Cases of one name must agree in their settings and their seed, and in the sum rate with
        perfect CSI, which shows that they met the same users. A method that ran twice there must
        have the same NMSE, and gets one row. Anything else is refused.

        >>> from padtorch.evaluation import Case, evaluate
        >>> cases = [Case(users=2, history=2, horizon=1, sample_snr_db=x) for x in (0, 20)]
        >>> both = Results.join([evaluate("hold-last", case) for case in cases])
        >>> [record["sample_snr_db"] for record in both.records()]
        [0, 20]
        """
        if not isinstance(results, Iterable) or isinstance(results, str):
            raise TypeError("join takes a list, as in Results.join([first, second])")
        return joined([x if isinstance(x, Results) else cls.load(x) for x in results])

    def to_json(self) -> str:
        """Return the text of results.json."""
        version = max((row.version for row in self.rows), default=1)  # The oldest that holds all.
        content = {"format_version": version, **asdict(self)}
        content["rows"] = [
            {key: x for key, x in row.items() if FIELDS[key].since <= version}
            for row in content["rows"]
        ]
        for case, (kind, codes) in itertools.product(
            content["cases"].values(), _NOTE_CODES.items()
        ):
            if any(found := [getattr(note, "code", "") for note in case.get(kind, ())]):
                case[codes] = found
        text = json.dumps(_strict(content), indent=1, ensure_ascii=False, allow_nan=False)
        # A name that an ASCII locale could not read is UTF-8.
        return text.encode(errors="surrogateescape").decode(errors="replace")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Results":
        """Read a results.json, or that of a folder."""
        with blame(path := results_file(path)):
            text = path.read_bytes()
        try:
            content = json.loads(text)
        except ValueError:
            content = None
        if not isinstance(content, dict) or not {"format_version", "rows"} <= set(content):
            raise ValueError(f"{path} holds no whole results; name a results.json of evaluate")
        version = content.pop("format_version")
        if version not in range(1, RESULTS_VERSION + 1):
            raise ValueError(
                f"{path} has results format {version}, and this padtorch reads formats up to "
                f"{RESULTS_VERSION}; upgrade padtorch"
            )
        for case, (kind, codes) in itertools.product(
            content["cases"].values(), _NOTE_CODES.items()
        ):
            if kind in case:
                case[kind] = list(map(Note, case.pop(codes, itertools.repeat("")), case[kind]))
        rows = [Row(**{key: _read(key, x) for key, x in row.items()}) for row in content["rows"]]
        return cls(**content | {"rows": rows})
