"""The ``padtorch`` command: dispatch, and errors as one plain message."""

import argparse
import codecs
import importlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from types import MappingProxyType

from padtorch import __version__
from padtorch.core.checks import error_line
from padtorch.core.chunks import chunk_memory
from padtorch.core.precision import precision

COMMANDS = MappingProxyType(
    {
        "evaluate": "Compare predictors on generated channels or on a file.",
        "report": "Join, typeset and draw saved results.",
        "train": "Train a predictor with Lightning.",
        "predict": "Predict the future of the channels in a file.",
        "generate": "Write CDL channels, or with --split the prepared users of a task.",
        "inspect": "Diagnose the channels in a file, and suggest a predictor and repairs.",
        "selftest": "Check a GPU against the CPU and print its speeds; without one, test the CPU.",
    }
)


def _choose_command(arguments: Sequence[str]) -> str:
    parser = argparse.ArgumentParser(
        prog="padtorch",
        description="Channel prediction for massive MIMO.",
        epilog="Each command takes flags and --config FILE.yaml; see padtorch COMMAND --help.",
    )
    parser.add_argument("--version", action="version", version=f"padtorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser.parse_args(arguments[:1] or ["--help"]).command


def _say(kind: str, message: object) -> None:
    print(f"padtorch: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _with_advice(text: str, error: BaseException) -> str:
    """Add what a job has noted about going on."""
    return ". ".join([text, *getattr(error, "__notes__", ())])


@contextmanager
def _command_setting() -> Iterator[None]:
    """Shorten warnings, find the user's own modules, and let a termination clean up."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):  # An ASCII locale must not refuse a name or a ±.
        if isinstance(stream, io.TextIOWrapper):
            ascii_only = codecs.lookup(stream.encoding).name == "ascii"
            stream.reconfigure(
                encoding="utf-8" if ascii_only else None,
                errors="surrogateescape" if ascii_only else "replace",
            )
    folder = os.getcwd()
    sys.path.append(folder)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            yield
    finally:
        sys.path.remove(folder)
        signal.signal(signal.SIGTERM, previous)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    name = _choose_command(arguments)
    try:
        with _command_setting():
            from padtorch.commands.options import parse

            command = importlib.import_module(f"padtorch.commands.{name}")
            read = partial(parse, name, COMMANDS[name], command.add_arguments)
            read = partial(read, example=command.EXAMPLE, common=command.COMMON)
            options = getattr(command, "read_options", lambda read, flags: read(flags))(
                read, arguments[1:]
            )
            options.arguments = arguments
            with (
                chunk_memory(options.get("chunk_mb")),
                precision(options.get("precision", "mixed")),
            ):
                command.run(options)
    except KeyboardInterrupt as stop:
        _say("stopped", _with_advice("interrupted", stop))
        return 130
    except SystemExit as stop:
        if hasattr(stop, "__notes__"):
            _say("stopped", _with_advice("terminated", stop))
        raise
    except Exception as error:
        if "--traceback" in arguments:
            raise
        _say("error", _with_advice(error_line(error), error))
        return 1
    return 0
