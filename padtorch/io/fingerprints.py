"""Recognising samples by their content: users that overlap, and the data that weights have seen.

Each sample is reduced to its products with fixed chirps. Those of two consecutive samples are
normalised, rounded and hashed to 64 bits, which survive another name, format, order of users and
scale. Added noise destroys them. The last axis of an array of fingerprints holds four kinds:

- ``_SHARED`` tells users that overlap. It is rounded finely, so that only equal samples match.
- ``_EXACT`` is the same for exactly two samples. Weights of earlier releases hold it.
- ``_TOLERANT`` is rounded coarsely, and each sample is normalised on its own. Nine in ten survive
  half precision.
- ``_DRAWN`` names the random numbers of a generated user, whatever noise it got.
"""

import base64
import hashlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from padtorch.io.channel_file import BLOCK_BYTES, ChannelFile

_SHARED, _EXACT, _TOLERANT, _DRAWN = _KINDS = range(4)
NONE = np.zeros((0, 0, len(_KINDS)), np.uint64)  # The fingerprints of no users.
_CHIRP_RATES = np.sqrt([2, 3, 5, 7])  # The finely rounded kinds use the first two.
_FINE_LEVELS = 1 << 13  # Of a unit vector's entries; single precision is a thousand times finer.
_COARSE_LEVELS = 90  # Half precision is a hundred times finer.
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # An odd number, whose powers spread the entries' bits.
_MOST_KEPT = 1 << 14  # Fingerprints in a weights file, beside each user's first and last.
_FEWEST_ENTRIES = 4  # Two samples with fewer agree by chance,
_SMALL_RUN = 16  # so up to this many samples are compared.


def _projections(file: ChannelFile, users: range) -> np.ndarray:
    """Return ``[user, time, chirp]``."""
    entry = np.arange(1.0, math.prod(file.shape[2:]) + 1)[:, None]
    probes = np.exp(2j * np.pi * (entry**2 * _CHIRP_RATES % 1))
    size, parts = max(1, BLOCK_BYTES // (16 * len(entry))), []
    for at in range(0, file.shape[1], size):
        block = file.read(slice(users.start, users.stop), slice(at, at + size))
        parts.append(np.nan_to_num(block.flatten(2).numpy(), posinf=0, neginf=0) @ probes)
    return np.concatenate(parts, 1)


def _hashed(digits: np.ndarray) -> np.ndarray:
    """Reduce the last axis of integers to 64 bits."""
    weights = np.full(digits.shape[-1], _MIXER).cumprod()
    return (digits.astype(np.uint64) * weights).sum(-1)


def _rounded(vectors: np.ndarray, levels: int) -> np.ndarray:
    """Hash the direction of each complex vector; 0 if it has an entry of zero."""
    exist = (vectors != 0).all(-1)
    length = np.where(exist, np.linalg.norm(vectors, axis=-1), 1)[..., None]
    digits = np.rint(levels * (vectors / length).view(np.float64)).astype(np.int64)
    return _hashed(digits) * exist


def _chained(keys: np.ndarray, count: int) -> np.ndarray:
    """Hash each run of ``count`` of ``[user, n]``; 0 if it holds a 0."""
    runs = np.lib.stride_tricks.sliding_window_view(keys, min(count, keys.shape[1]), 1)
    return _hashed(runs ^ (runs >> np.uint64(32))) * runs.all(-1)


def _telling(keys: np.ndarray) -> np.ndarray:
    """Chain keys until equal ones have equal successors. Before that, some are equal by chance."""
    longest = min(_SMALL_RUN - 1, keys.shape[1] // 2 + 1)
    for count in range(1, longest):
        heads, longer = _chained(keys, count)[:, :-1], _chained(keys, count + 1)
        if len(np.unique(heads[longer != 0])) == len(np.unique(longer[longer != 0])):
            return _chained(keys, count + (count > 1))
    return _chained(keys, longest)


def drawn_key(*settings: object) -> np.ndarray:
    """Return the fingerprints of all users that follow from these settings of a generator."""
    digest = hashlib.blake2b(repr(settings).encode(), digest_size=8).digest()
    return np.frombuffer(digest, "<u8") * (np.array([[_KINDS]]) == _DRAWN)


def _drawn(file: ChannelFile) -> np.ndarray:
    """Return ``[user, time - 1]``; 0 unless ``generate`` wrote the user.

    Its seed and its model decide a user's rays, however many users or samples a file has.
    """
    found = []
    for count, about in file.origins:
        scenario = about.get("scenario")
        model = scenario.get("model") if isinstance(scenario, Mapping) else None
        is_generated = "seed" in about and model is not None
        key = drawn_key(about.get("seed"), model).max()
        places = np.indices((count, file.shape[1] - 1)).transpose(1, 2, 0)
        found.append((_hashed(places) + key) * is_generated)
    return np.concatenate(found)


def fingerprints(file: ChannelFile, users: Sequence[int]) -> np.ndarray:
    """Return ``[user, time - 1, kind]``; those of the content are 0 where a sample is all zero."""
    file = file.permissive()
    file.order = None
    everyone, size = range(max(users) + 1), max(1, BLOCK_BYTES // (16 * math.prod(file.shape[1:])))
    blocks = [_projections(file, everyone[first : first + size]) for first in everyone[::size]]
    values = np.concatenate(blocks)[users]
    if values.shape[1] < 2:
        return np.zeros((len(values), 0, len(_KINDS)), np.uint64)
    exact = _rounded(np.concatenate([values[:, :-1, :2], values[:, 1:, :2]], -1), _FINE_LEVELS)
    if math.prod(file.shape[2:]) >= _FEWEST_ENTRIES:
        common, tolerant = exact, _chained(_rounded(values, _COARSE_LEVELS), 2)
    else:
        changing = exact * (values[:, :-1] != values[:, 1:]).any(-1)
        common, tolerant = _telling(changing), _chained(changing, _SMALL_RUN - 1)
    kinds = common, exact, tolerant, _drawn(file)[users]
    whole = [np.pad(x, ((0, 0), (0, exact.shape[1] - x.shape[1])), "edge") for x in kinds]
    return np.stack(whole, -1)


def shared(keys: np.ndarray) -> np.ndarray:
    """Return ``[user, n]`` by which overlap shows: of :func:`fingerprints`, or of any numbers."""
    return np.atleast_3d(keys)[..., _SHARED]


def _links(keys: np.ndarray) -> Any:
    """Return the graph that joins users, its first nodes, to their nonzero :func:`shared` keys."""
    from scipy.sparse import csr_array

    keys = shared(keys)
    users, places = keys.nonzero()
    distinct, index = np.unique(keys[users, places], return_inverse=True)
    size = len(keys) + len(distinct)
    return csr_array((np.ones(len(users)), (users, len(keys) + index)), (size, size))


def tracks(keys: np.ndarray) -> np.ndarray:
    """Number ``[user]`` so that those who share a key, or are chained by such, are alike."""
    from scipy.sparse import csgraph

    return csgraph.connected_components(_links(keys), directed=False)[1][: len(keys)]


def along_track(keys: np.ndarray) -> np.ndarray:
    """Order the users of one track from one of its ends to the other."""
    from scipy.sparse import csgraph

    graph, order = _links(keys), np.zeros(1, int)
    for _ in range(2):  # The first search finds an end.
        nodes = csgraph.breadth_first_order(graph, order[-1], False, False)
        order = nodes[nodes < len(keys)]
    return order


def overlap_note(labels: np.ndarray) -> str | None:
    """Say that users overlap, if their :func:`tracks` show it."""
    count = len(set(labels.tolist()))
    formed = f"{count} track{'s' * (count > 1)}"
    note = f"its {len(labels)} users overlap: they share samples, and form only {formed}"
    return note if count < len(labels) else None


def encoded(keys: np.ndarray, earlier: Iterable[str] = ()) -> str:
    """Return an even choice of :func:`fingerprints` as text, with those of ``earlier`` texts."""
    keys = keys[..., [_TOLERANT, _DRAWN]]
    stride = max(1, -(-np.count_nonzero(keys) // _MOST_KEPT))
    kept = np.concatenate([keys[:, ::stride].ravel(), keys[:, -1:].ravel(), decoded(earlier)])
    return base64.b64encode(np.unique(kept[kept != 0]).astype("<u8").tobytes()).decode()


def decoded(texts: Iterable[str]) -> np.ndarray:
    """Return the fingerprints of some :func:`encoded` texts."""
    return np.frombuffer(b"".join(map(base64.b64decode, texts)), "<u8")


def recognised(keys: np.ndarray, texts: Iterable[str], by_content: bool = False) -> np.ndarray:
    """Mark ``[user, time - 1]`` the :func:`fingerprints` that some :func:`encoded` texts hold."""
    kinds = [_EXACT, _TOLERANT] if by_content else [_EXACT, _TOLERANT, _DRAWN]
    return np.isin(keys[..., kinds], decoded(texts)).max(-1)
