"""Merging flags and config files."""

import argparse
import copy
import itertools
import json
import os
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from types import MappingProxyType
from typing import Any

import yaml
from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace

from padtorch.io.config import RUN, check_option_text, read_config, read_value, tone_runs
from padtorch.io.settings import explained
from padtorch.task.config import exported_settings, task_config

_LISTS_OF_NAMES = ("--methods", "--columns", "--plot_formats")
_LISTS_OF_NUMBERS = (
    "--horizon",
    "--target_band",
    "--tones",
    "--data.horizon",
    "--data.tones",
    "--sounding.offsets_slots",
    "--data.sounding.offsets_slots",
)
BESIDE_OPTIONS = ("parser", "configs", "arguments", "with_data")  # A command's namespace has these.
_FLAG_WIDTH = 26
_POSITIONAL = MappingProxyType({"predict": " FILE", "inspect": " FILE", "report": " RESULTS..."})
_ARRAYS = ("array", "data.array")


class _Formatter(DefaultHelpFormatter):
    """Leaves out the usage line's list of every flag, which would fill a screen, and types."""

    def _expand_help(self, action: argparse.Action) -> str:
        text = re.sub(r"\(type: .*?, default: ", "(default: ", super()._expand_help(action))
        return re.sub(r" \(default: (null|False|\[\]|\(\)|\{\})\)", "", text)

    def add_usage(self, usage: Any, actions: Any, groups: Any, prefix: Any = None) -> None:
        super().add_usage(
            usage, [action for action in actions if not action.option_strings], (), prefix
        )


def underscores(argument: str) -> str:
    """Let ``--sample-snr-db`` stand for ``--sample_snr_db``."""
    flag, equals, value = argument.partition("=")
    return f"--{flag[2:].replace('-', '_')}{equals}{value}" if flag.startswith("--") else argument


def _numbers(flag: str, words: list[str]) -> list[str]:
    """Join ``0.5 1`` or ``0.5,1`` to one list, and write out runs such as ``6:31``."""
    count = len(list(itertools.takewhile(re.compile(r"[-+\d.,:]+").fullmatch, words)))
    parts = [part for word in words[:count] for part in word.split(",") if part]
    if not flag.endswith("tones"):
        return (
            words
            if len(parts) < (1 if flag.endswith("slots") else 2)
            else [f"[{', '.join(parts)}]", *words[count:]]
        )
    return [json.dumps(tones), *words[count:]] if (tones := tone_runs(parts)) else words


def _without_runs(flags: list[str]) -> Iterator[str]:
    """Read values that hold ``2:58`` ourselves: the parser would take it for a base-60 number."""
    key = ""
    for word in flags:
        flag, equals, value = word.partition("=") if word.startswith("--") else ("", "", word)
        key = flag[2:] or key
        if RUN.search(value) and (value.startswith(("[", "{")) or RUN.fullmatch(value)):
            with suppress(yaml.YAMLError):
                if equals or not (key.endswith("tones") and RUN.fullmatch(value)):
                    value = (
                        json.dumps(found) if (found := read_value(value, key)) != value else value
                    )
        yield flag + equals + value


def _check_values(flags: list[str]) -> None:
    """The parser reads values, and files named for a section, as YAML: hold them to our limits."""
    for flag, word in itertools.pairwise(x for argument in flags for x in argument.split("=", 1)):
        if word.lower().endswith((".yaml", ".yml", ".json")) and os.path.isfile(word):
            read_config(Path(word))
        try:
            check_option_text(word)
        except ValueError as error:
            raise ValueError(f"{flag}: {error}") from error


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
        elif flag == "--data" and len(words) > 1:
            words = [json.dumps(words)]
        elif flag in _LISTS_OF_NUMBERS:
            words = _numbers(flag, words)
        yield from words


def _parts_of_a_model(flags: list[str]) -> tuple[list[str], list[tuple[str, str, Any]]]:
    """Take out flags such as ``--model.predictor.init_args.dim 64``, with their values."""
    rest, parts, words = [], [], iter(flags)
    for word in words:
        found = re.fullmatch(r"--(method|model\.predictor)\.([\w.]+)(?:=(.*))?", word, re.DOTALL)
        if found is None:
            rest.append(word)
        elif (text := found[3] or next(words, "--")).startswith("--"):
            raise ValueError(f"{word} needs a value")
        else:
            parts.append((found[1], found[2], read_value(text)))
    return rest, parts


def _with_part(spec: Any, part: str, value: Any) -> dict[str, Any]:
    """Set the class path of a model, or its ``init_args``, or one of those."""
    entry = copy.deepcopy(spec) if isinstance(spec, dict) else {"class_path": spec}
    known = part.partition(".")[0] in ("class_path", "init_args", "name")
    *path, last = (part if known else f"init_args.{part}").split(".")
    place = entry
    for key in path:
        place[key] = place = place.get(key) or {}
    place[last] = value
    return entry


def _short_help(parser: ArgumentParser, example: str, common: str) -> str:
    """Describe the ``common`` options. ``data=data.file`` shows one under its short name."""
    wrapper = textwrap.TextWrapper(100, subsequent_indent=" " * _FLAG_WIDTH, break_on_hyphens=False)
    actions = {action.dest: action for action in parser._actions}
    lines = [f"usage: {parser.usage}\n", f"{parser.description} For example:\n\n  {example}\n"]
    for name in [*common.split(), "config", "overwrite"]:
        shown, action = name.partition("=")[0], actions[name.rpartition("=")[2]]
        usual = action.default if isinstance(action.default, str | int | float) else None
        known = usual not in (None, argparse.SUPPRESS, "auto") and usual is not False
        text = f"{action.help} The default is {usual}." if known else action.help or ""
        lines.append(wrapper.fill(f"  --{shown} ".ljust(_FLAG_WIDTH) + text))
    return "\n".join([*lines, "\n--help_all lists every option, and --print_config their values."])


def _merged(
    parser: ArgumentParser,
    contents: list[tuple[str, dict[str, Any]]],
    flags: list[str],
    parts: list[tuple[str, str, Any]],
) -> Namespace:
    """Merge the defaults, the contents of files, the flags and the parts of a model, in turn."""
    options = parser.get_defaults()
    for path, content in copy.deepcopy(contents):
        with explained(parser, f"{path}: "):
            additions = {key: content.pop(key) for key in list(content) if str(key).endswith("+")}
            options = parser.parse_object(content, options)
            if additions:  # `methods+` adds to the same file's `methods` too.
                options = parser.parse_object(additions, options)
    for key in (flag[2:].partition("=")[0] for flag in flags if flag.startswith("--")):
        if key in ("method", "model.predictor") and isinstance(options.get(key), dict):
            options[key] = ""  # The flag replaces the file's entry, which the parser would merge.
    for key in _ARRAYS:  # The parser cannot change one field of an array that a file gave.
        if options.get(key) is not None and any(flag.startswith(f"--{key}.") for flag in flags):
            flags = [f"--{key}={json.dumps(options[key].as_dict())}", *flags]
            options[key] = None
    with explained(parser):
        options = parser.parse_args(list(_plain_lists(list(_without_runs(flags)))), options)
    for key, part, value in parts:
        if key not in options:
            raise ValueError(f"this command has no option {key}; see --help")
        options[key] = _with_part(options[key], part, value)
    return options


def parse(
    name: str,
    summary: str,
    add_arguments: Callable[[ArgumentParser], None],
    argv: Sequence[str],
    arrange: Callable[[dict[str, Any]], dict[str, Any]] = dict,
    example: str = "",
    common: str = "",
) -> Namespace:
    """Merge the defaults, then each config file as ``arrange`` returns it, then the flags.

    An exported file that they name replaces the defaults with its own settings.
    ``--help`` shows the ``example`` and the ``common`` options, and ``--help_all`` all of them.
    """
    parser = ArgumentParser(
        prog=f"padtorch {name}",
        usage=f"padtorch {name}{_POSITIONAL.get(name, '')} [options]",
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

    if {"-h", "--help"} & set(argv):
        print(_short_help(parser, example, common))
        raise SystemExit(0)
    words = ["--help" if x == "--help_all" else x for x in map(underscores, argv)]
    with explained(parser):
        shared, flags = general.parse_known_args(words)
    _check_values(flags)
    flags, parts = _parts_of_a_model(flags)
    switches = {f"--{a.dest}" for a in parser._actions if getattr(a, "_typehint", None) is bool}
    pairs = itertools.zip_longest(flags, flags[1:], fillvalue="--")
    flags = [f"{a}=true" if a in switches and b.startswith("--") else a for a, b in pairs]
    configs = getattr(shared, "config", [])
    contents = [(path, arrange(task_config(Path(path)))) for path in configs]
    options = _merged(parser, contents, flags, parts)
    data = options.get("data")
    file = data.get("file") if isinstance(data, Namespace) else data
    if brought := exported_settings(file):
        options = _merged(parser, [(file, arrange(brought)), *contents], flags, parts)
    if hasattr(shared, "print_config"):
        print(parser.dump(options), end="")
        raise SystemExit(0)
    options.parser, options.configs = parser, configs
    return options


def built(options: Namespace) -> Namespace:
    """Return the options with their dataclasses built."""
    values, parser = options.clone(), options.parser
    for key in BESIDE_OPTIONS:
        values.pop(key, None)
    with explained(parser):
        return parser.instantiate(values)


def require(options: Namespace, *names: str) -> None:
    """Insist on options that may come from a flag or from a config file."""
    for name in names:
        if options[name] is None:
            raise ValueError(f"{name} is required; see --help")
