"""``padtorch train``."""

import itertools
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path

from jsonargparse import ArgumentParser, Namespace
from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_only

from padtorch.commands.options import built, underscores
from padtorch.commands.sections import TASK_KEYS, for_training, in_section
from padtorch.commands.shared import add_precision_argument
from padtorch.io.options import FileOptions, Repairs
from padtorch.task.case import Case
from padtorch.training import ChannelDataModule, PredictorModule, fit
from padtorch.training.fit import TRAINER_DEFAULTS, checkpoint_path
from padtorch.training.settings import settings_path

_SWITCHES = [
    x.name for kind in (FileOptions, Repairs, Case) for x in fields(kind) if x.type is bool
]
EXAMPLE = "padtorch train --config configs/nr_link.yaml --model.predictor padtorch.LSTM"
COMMON = """model.predictor output data=data.file axes=data.axes align=data.align
history=data.history horizon=data.horizon sample_snr_db=data.sample_snr_db
scenario.speed_kmh=data.scenario.speed_kmh data.size model.loss model.learning_rate
data.epoch_batches trainer.max_epochs ckpt_path"""


def _long_form(flags: Sequence[str]) -> Iterator[str]:
    """Turn ``--data FILE --axes ...`` into ``--data.file FILE --data.axes ...``."""
    for flag, following in itertools.zip_longest(map(underscores, flags), flags[1:], fillvalue=""):
        name, equals, value = flag[2:].partition("=")
        given = value or following
        is_section = given.lstrip().startswith("{") or given.endswith((".yaml", ".yml", ".json"))
        if not flag.startswith("--"):
            yield flag
        elif name == "data" and not is_section:
            yield f"--data.file{equals}{value}"
        elif name in _SWITCHES and not equals and following.lower() not in ("true", "false"):
            yield f"--data.{name}=true"
        else:
            of_the_task = name.partition(".")[0] in TASK_KEYS
            yield f"--data.{in_section(name)}{equals}{value}" if of_the_task else flag


def read_options(read: Callable[..., Namespace], flags: Sequence[str]) -> Namespace:
    """Parse the flags. A resumed run starts from the config that lies beside its checkpoint."""
    read = partial(read, arrange=for_training)
    flags = list(_long_form(flags))
    options = read(flags)
    if options.ckpt_path is None:
        return options
    saved = settings_path(checkpoint_path(Path(options.output), options.ckpt_path).parent)
    return read([f"--config={saved}", *flags]) if saved.is_file() else options


def _add_other_keys(parser: ArgumentParser, known: set[str]) -> None:
    """Add those keys of a case to the section ``data`` that the data module does not name."""
    of_a_case = ArgumentParser()
    of_a_case.add_class_arguments(Case, skip={"repairs"})
    helps = {action.dest: action.help for action in of_a_case._actions}
    for option in fields(Case):
        if option.name in TASK_KEYS and option.name not in known:
            text = helps[option.name]
            parser.add_argument(
                f"--data.{option.name}", type=option.type, default=option.default, help=text
            )


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--output",
        type=str,
        default="runs/latest",
        help="The folder for the best weights, the checkpoint, the config and the learning curve.",
    )
    parser.add_argument(
        "--ckpt_path", type=str | None, help="Resume from this checkpoint, or from 'last'."
    )
    add_precision_argument(parser)
    parser.add_class_arguments(
        PredictorModule, "model", skip={"array", "horizon", "instance", "task"}, instantiate=False
    )
    own = parser.add_class_arguments(ChannelDataModule, "data")
    _add_other_keys(parser, {key.split(".")[1] for key in own})
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})
    next(x for x in parser._actions if x.dest == "trainer.max_epochs").help = "How many epochs."


def run(options: Namespace) -> None:
    # Lightning's notes on its other products, and on a Mac's GPU.
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*GPU available but")
    values = built(options)
    weights = fit(
        dict(values.model.items()),
        values.data,
        values.output,
        trainer=dict(values.trainer.items()),
        ckpt_path=values.ckpt_path,
        overwrite=values.overwrite,
    )
    rank_zero_only(print)(f"The best weights are in {weights}")
