"""The colour and the marker of each method, which are the same in every figure."""

import itertools
import zlib
from types import MappingProxyType
from typing import Any

from padtorch.evaluation.reporting.rows import Comparison
from padtorch.io.figures import plain

# Okabe and Ito's palette for colour-blind readers, with Tol's wine in place of yellow.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#000000")
_KNOWN = MappingProxyType(
    {
        "SpectralPAD": (0, "o"),
        "OffGridPAD": (1, "D"),
        "PooledPAD": (2, "s"),
        "NeuralPAD": (3, "X"),
        "Hybrid": (3, "^"),
        "RNN": (4, "v"),
        "Kalman AR": (5, "P"),
        "Tracker": (6, "*"),
        "Hold last": (7, "x"),
        "PAD": (6, "<"),
        "Vector Prony": (5, ">"),
    }
)
_OWN_MARKERS = "ophdsX^v"  # They are drawn hollow.
# The grey and the dashes of each line that is no predictor, and its mark where there is no line.
_YARDSTICKS = MappingProxyType({"perfect": ("0", "--", "|"), "bound": ("0.45", "-.", "1")})
_REFERENCES: tuple[tuple[str, Any, str], ...] = (
    ("0.45", ":", "+"),
    ("0.45", (0, (4, 1, 1, 1, 1, 1)), "2"),
    ("0.45", (0, (7, 2)), "3"),
    ("0", (0, (1, 3)), "4"),
)


def _hashed(method: str, taken: set[tuple[int, str]]) -> tuple[int, str]:
    """Choose by the name. Move on to a marker that is still free, since grey hides the colour."""
    looks = [(at, marker) for marker in _OWN_MARKERS for at in range(len(_COLOURS))]
    first = zlib.crc32(method.encode(errors="replace")) % len(looks)
    free = [look for look in looks[first:] + looks if look not in taken]
    markers = {marker for _, marker in taken}
    return next((look for look in free if look[1] not in markers), (free or looks)[0])


def styles(results: Comparison, lines: bool = True) -> dict[str, dict[str, Any]]:
    """Return each method's arguments for ``Axes.plot``, with ``lines`` or with markers alone."""
    found: dict[str, dict[str, Any]] = {}
    taken: set[tuple[int, str]] = set()
    references = itertools.cycle(_REFERENCES)
    for method, row in {row.method: row for row in results.rows}.items():
        if row.kind != "predictor":
            kind = "perfect" if row.rate_share.value == 1 else row.kind
            grey, dashes, mark = _YARDSTICKS.get(kind) or next(references)
            look: dict[str, Any] = {"color": grey, "linestyle": dashes}
            look |= {} if lines else {"marker": mark}
        else:
            at, marker = _KNOWN.get(method) or _hashed(method, taken)
            look = {"color": _COLOURS[at], "marker": marker, "ms": 6 if marker == "*" else 4}
            if method not in _KNOWN:
                taken.add((at, marker))
                look |= {"markerfacecolor": "white", "ms": 4.5}
        nearest = "nearest sounded tone" in (row.adapter or "")
        look |= {"label": plain(f"Nearest tone of {method}" if nearest else method)}
        found[method] = look | ({"linewidth": 1.0} if lines else {"linestyle": "none"})
    return found
