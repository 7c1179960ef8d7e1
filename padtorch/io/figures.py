"""Drawing figures without pyplot's global state."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from padtorch.core.checks import check_choice
from padtorch.io.atomic import atomic_path

FORMATS = ("png", "pdf", "svg")
_DPI = 110


class Picture(Figure):
    """A figure that shows itself in a notebook, whether or not pyplot was ever imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_DPI)
        return buffer.getvalue()


def plain(text: str) -> str:
    """Keep Matplotlib from reading a name as maths, or as a label to hide."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def save_figure(figure: Figure, path: Path, overwrite: bool = True) -> None:
    """Write a PNG, PDF or SVG, as the suffix says, whole or not at all."""
    kind = path.suffix[1:].lower()
    check_choice(kind, f"the suffix of {path}", FORMATS)
    with atomic_path(path, overwrite) as temporary:
        figure.savefig(temporary, format=kind, dpi=_DPI)
