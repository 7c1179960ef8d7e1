"""The colour and the marker of each method, which are the same in every figure."""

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
_REFERENCES = (("Perfect", "0", "--"), ("Bound", "0.45", "-."), ("", "0.55", ":"))


def _hashed(method: str, taken: set[tuple[int, str]]) -> tuple[int, str]:
    """Choose by the name, and move on to the next look that this figure has not used."""
    looks = [(at, marker) for marker in _OWN_MARKERS for at in range(len(_COLOURS))]
    first = zlib.crc32(method.encode(errors="replace")) % len(looks)
    return next((look for look in looks[first:] + looks if look not in taken), looks[first])


def styles(results: Comparison) -> dict[str, dict[str, Any]]:
    """Return each method's arguments for ``Axes.plot``."""
    found: dict[str, dict[str, Any]] = {}
    taken: set[tuple[int, str]] = set()
    for method, row in {row.method: row for row in results.rows}.items():
        if row.kind != "predictor":
            grey, dashes = next(x[1:] for x in _REFERENCES if method.startswith(x[0]))
            look: dict[str, Any] = {"color": grey, "linestyle": dashes}
        else:
            at, marker = _KNOWN.get(method) or _hashed(method, taken)
            look = {"color": _COLOURS[at], "marker": marker, "ms": 7 if marker == "*" else 4.5}
            if method not in _KNOWN:
                taken.add((at, marker))
                look |= {"markerfacecolor": "white", "ms": 5.5}
        nearest = "nearest sounded tone" in (row.adapter or "")
        found[method] = look | {"label": plain(f"Nearest tone of {method}" if nearest else method)}
    return found
