"""Flags and config files, and the options that several commands share."""

import argparse
import difflib
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace
from rich.console import Console
from rich.progress import Progress

from padtorch.channel import PanelArray
from padtorch.commands.config import read_config
from padtorch.io import PRESETS, ChannelFile

_LISTS_OF_NAMES = ("--methods", "--columns")


class _Formatter(DefaultHelpFormatter):
    """Leaves out the usage line's list of every flag, which would fill a screen, and types."""

    def _expand_help(self, action: argparse.Action) -> str:
        text = re.sub(r"\(type: .*?, default: ", "(default: ", super()._expand_help(action))
        return re.sub(r" \(default: (null|False|\[\]|\(\)|\{\})\)", "", text)

    def add_usage(self, usage: Any, actions: Any, groups: Any, prefix: Any = None) -> None:
        super().add_usage(
            usage, [action for action in actions if not action.option_strings], (), prefix
        )


@contextmanager
def explained(parser: ArgumentParser, where: str = "") -> Iterator[None]:
    """Turn a parser's error into a plain one that says where, and suggests a key."""
    try:
        yield
    except argparse.ArgumentError as error:
        message = str(error)
        unknown = re.search(
            r"(?:not accepted|does not accept option|arguments:)\s*['-]*([\w.]+)", message
        )
        unknown = unknown or re.search(r"Option '([\w.]+)'", message)
        if unknown:
            keys = {action.dest.rpartition(".")[2]: action.dest for action in parser._actions}
            close = difflib.get_close_matches(unknown[1].rpartition(".")[2], keys, n=1)
            message += f"; did you mean {keys[close[0]]}?" if close else "; see --help"
        raise ValueError(f"{where}{message}") from error


def _underscores(argument: str) -> str:
    """Let ``--sample-snr-db`` stand for ``--sample_snr_db``."""
    flag, equals, value = argument.partition("=")
    return f"--{flag[2:].replace('-', '_')}{equals}{value}" if flag.startswith("--") else argument


def _plain_lists(arguments: list[str]) -> Iterator[str]:
    """Let ``--methods pad rnn`` and ``--methods pad,rnn`` stand for ``--methods "[pad, rnn]"``."""
    flag = ""
    for is_flag, group in groupby(arguments, lambda argument: argument.startswith("--")):
        words = list(group)
        if is_flag:
            flag = words[-1]
        elif flag.removesuffix("+") in _LISTS_OF_NAMES and not words[0].startswith(("[", "{")):
            names = [name for word in words for name in word.split(",") if name]
            words = [json.dumps(names)]
        yield from words


def parse(
    name: str, summary: str, add_arguments: Callable[[ArgumentParser], None], argv: Sequence[str]
) -> Namespace:
    """Merge the defaults, then each config file, then the flags."""
    parser = ArgumentParser(
        prog=f"padtorch {name}",
        usage=f"padtorch {name}{' FILE' if name == 'predict' else ''} [options]",
        description=summary,
        exit_on_error=False,
        formatter_class=_Formatter,
        allow_abbrev=False,
    )
    general = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    for target in (parser, general):
        target.add_argument(
            "--config",
            action="append",
            default=argparse.SUPPRESS,
            metavar="FILE.yaml",
            help="Options as YAML. It may repeat; flags win over files.",
        )
        for flag, text in (
            ("--print_config", "Print the options as YAML, and stop."),
            ("--traceback", "Show where an error arose."),
        ):
            target.add_argument(flag, action="store_true", default=argparse.SUPPRESS, help=text)
    parser.add_argument("--overwrite", action="store_true", help="Allow replacing the output.")
    add_arguments(parser)

    with explained(parser):
        common, flags = general.parse_known_args([_underscores(argument) for argument in argv])
    options = parser.get_defaults()
    for path in getattr(common, "config", []):
        content = read_config(Path(path))
        with explained(parser, f"{path}: "):
            additions = {key: content.pop(key) for key in list(content) if str(key).endswith("+")}
            for part in (content, additions):  # `methods+` adds to the same file's `methods` too.
                options = parser.parse_object(part, options)
    for key in (flag[2:].partition("=")[0] for flag in flags if flag.startswith("--")):
        if key in ("method", "model.predictor") and isinstance(options.get(key), dict):
            options[key] = ""  # The flag replaces the file's entry, which the parser would merge.
    with explained(parser):
        options = parser.parse_args(list(_plain_lists(flags)), options)
    if hasattr(common, "print_config"):
        print(parser.dump(options), end="")
        raise SystemExit(0)
    options.parser = parser
    return options


def built(options: Namespace) -> Namespace:
    """Return the options with their dataclasses built."""
    values = options.clone()
    parser = values.pop("parser")
    with explained(parser):
        return parser.instantiate(values)


def require(options: Namespace, *names: str) -> None:
    """Insist on options that may come from a flag or from a config file."""
    for name in names:
        if options[name] is None:
            raise ValueError(f"{name} is required; see --help")


def add_file_arguments(parser: ArgumentParser) -> None:
    """Add the options that say how to read a user's file."""
    group = parser.add_argument_group("Reading a file")
    group.add_argument(
        "--axes",
        type=str | None,
        help="The file's axes in order, from batch, time, rx, tx (or pol, col, row), freq and "
        f"complex; or a preset: {', '.join(PRESETS)}.",
    )
    group.add_argument("--variable", type=str | None, help="Which array, if there are several.")
    group.add_argument(
        "--array",
        type=PanelArray | None,
        help="The base station's array, if the file has only a tx axis: "
        "--array.rows 2 --array.cols 8 --array.polarizations 2.",
    )
    group.add_argument(
        "--align", action="store_true", help="Remove each sample's phase and timing offset first."
    )
    group.add_argument(
        "--fill_gaps",
        action="store_true",
        help="Interpolate samples that are all zero or hold NaN.",
    )


def open_file(path: str, options: Namespace, **more: Any) -> ChannelFile:
    """Open a file with the options of :func:`add_file_arguments`."""
    return ChannelFile(
        path, options.axes, variable=options.variable, allow_nan=options.fill_gaps, **more
    )


def add_device_argument(parser: ArgumentParser) -> None:
    """Add ``--device``."""
    parser.add_argument("--device", type=str, default="cpu", help="cpu, cuda or cuda:N.")


def checked_device(name: str) -> torch.device:
    """Return the device if this machine has it."""
    try:
        device = torch.device("cuda" if name == "gpu" else name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be cpu, cuda or cuda:N, found {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device {name} needs a GPU, but torch {torch.__version__} finds "
            f"{torch.cuda.device_count()} CUDA devices; use cpu, or install a CUDA build of torch"
        )
    return device


@contextmanager
def progress_bar(text: str, show: bool = True) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the work in all. The bar starts at its first call."""
    progress = Progress(console=Console(stderr=True), disable=not show, refresh_per_second=2)
    task = progress.add_task(text)

    def update(done: int, total: int) -> None:
        progress.update(task, completed=done, total=total)
        progress.start()

    try:
        yield update
    finally:
        if progress.live.is_started:
            progress.stop()
