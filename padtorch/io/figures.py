"""Drawing figures without pyplot's global state."""

import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from padtorch.core.checks import check_choice
from padtorch.io.atomic import atomic_path

FORMATS = ("png", "pdf", "svg")
COLUMN_IN, PAGE_IN = 3.5, 7.16  # The widths of a column and of the text in IEEE's journals.
_DPI = 110


class Picture(Figure):
    """A figure that shows itself in a notebook without pyplot, and is saved as publishers ask."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Save it with TrueType fonts. IEEE refuses the Type 3 fonts that Matplotlib would embed.

        ``PdfPages`` embeds its fonts only when it is closed, so it keeps Matplotlib's setting.
        """
        is_page = hasattr(fname, "savefig")
        with matplotlib.rc_context({} if is_page else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=max(_DPI, self.dpi))
        return buffer.getvalue()


def plain(text: str) -> str:
    """Keep Matplotlib from reading a name as maths, or as a label to hide."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def save_figure(figure: Figure, path: Path, overwrite: bool = True) -> None:
    """Write a PNG, PDF or SVG, as the suffix says, whole or not at all."""
    kind = path.suffix[1:].lower()
    check_choice(kind, f"the suffix of {path}", FORMATS)
    with atomic_path(path, overwrite) as temporary:
        figure.savefig(temporary, format=kind, dpi=max(_DPI, figure.dpi))
