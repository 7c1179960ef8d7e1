"""Reading a YAML file as people save it."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

MAX_CONFIG_BYTES = 1 << 20
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


class _Loader(yaml.SafeLoader):
    """Reads ``3.5e9`` as a number, and refuses a key that is given twice."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str):
                if key.value in seen:
                    problem = f"the key {key.value!r} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)


def _decode(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return data.decode(encoding)
    if b"\0" in data[:2]:  # UTF-16 without a mark, as the YAML standard detects it.
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    return data.decode("utf-8-sig")


def read_config(path: Path) -> dict[str, Any]:
    """Return the mapping in a UTF-8, UTF-16 or UTF-32 file with any line ends."""
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"{path}: no such config file")
    with path.open("rb") as file:
        data = file.read(MAX_CONFIG_BYTES + 1)
    if len(data) > MAX_CONFIG_BYTES:
        raise ValueError(f"{path}: a config file may have up to 1 MiB; this is larger")
    try:
        content = yaml.load(_decode(data), _Loader)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise ValueError(f"{path}: line {line} is not valid YAML: {error.problem}") from error
    except yaml.YAMLError as error:
        raise ValueError(f"{path}: it is not YAML text: {error}") from error
    if not isinstance(content, dict):
        found = "nothing" if content is None else f"{content!r:.60}"
        raise ValueError(f"{path}: it must hold lines of 'key: value', found {found}")
    return content
