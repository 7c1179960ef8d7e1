"""Drawing figures without pyplot's global state."""

from pathlib import Path

from matplotlib.figure import Figure

from padtorch.io.atomic import atomic_path


def plain(text: str) -> str:
    """Keep Matplotlib from reading a name as maths, or as a label to hide."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG whole or not at all."""
    with atomic_path(path, overwrite=True) as temporary:
        figure.savefig(temporary, format="png", dpi=110)
