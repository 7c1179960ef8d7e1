"""Predicting the users of an exported file as its task says."""

import warnings

from jsonargparse import Namespace

from padtorch.commands.shared import chosen_repairs
from padtorch.core.checks import typed_steps
from padtorch.core.notes import PadtorchWarning
from padtorch.data.exported import ExportedSource, is_exported
from padtorch.io import ChannelFile
from padtorch.task import Case

_OF_THE_FILE = ("variable", "times", "observed", "period", "fft_order", "antenna_order", "no_grid")


def followed_task(options: Namespace, file: ChannelFile) -> ExportedSource | None:
    """Return the source of an exported file; None, with a warning, if options leave its task."""
    if not is_exported(file) or len(file.paths) > 1:
        return None
    source = ExportedSource(Case(), file)
    agrees = {
        "horizon": options.horizon is None or typed_steps(options.horizon) == source.steps,
        "history": options.history in (None, file.shape[1]),
        "stride": options.stride is None,
        "target_band": options.target_band is None
        or tuple(options.target_band) == source.case.target_band,
        "the repairs": source.repairs | chosen_repairs(options) == source.repairs,
        "the options of the file": not any(options[key] for key in _OF_THE_FILE),
    }
    if all(agrees.values()):
        return source
    others = " and ".join(name for name, is_same in agrees.items() if not is_same)
    warnings.warn(
        f"{file.path}: its task asks for the steps {list(source.steps)}, but is not followed, "
        f"because of {others}; leave that out for predictions that evaluate can score",
        PadtorchWarning,
        stacklevel=2,
    )
    return None
