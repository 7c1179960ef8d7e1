"""Small arrays as plain values, to the last bit, for a job's journal and its messages."""

import base64
from typing import Any

import numpy as np


def to_plain(value: Any) -> Any:
    """Return an array as a mapping that JSON can hold, and anything else as it is."""
    if not isinstance(value, np.ndarray):
        return value
    text = base64.b64encode(value.tobytes()).decode()
    return {"dtype": value.dtype.str, "shape": value.shape, "bytes": text}


def from_plain(value: Any) -> Any:
    """Undo :func:`to_plain`."""
    if not isinstance(value, dict):
        return value
    flat = np.frombuffer(base64.b64decode(value["bytes"]), value["dtype"])
    return flat.reshape(value["shape"]).copy()
