"""A file of predictions for an exported file's users, and the slips that it may hold."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from padtorch.core.elementary import abs2, unit_power
from padtorch.data.exported import SOUNDED, ExportedSource, task_checksum
from padtorch.data.sources import CaseSource
from padtorch.io.axes import STANDARD_AXES
from padtorch.io.channel_file import ChannelFile
from padtorch.io.checks.values import is_peaky
from padtorch.io.contents import Contents
from padtorch.io.parts import TASK_KEY, blame
from padtorch.io.variables import KNOWN_SUFFIXES, open_contents
from padtorch.io.weights import holds_weights
from padtorch.metrics.accuracy import turn_onto

_BLOCK = 64  # Users that are read at once.
_ENTRIES = 512  # So many entries of a sample tell users apart,
_FEWEST_ENTRIES = 32  # and fewer match by chance.
_MOST_COMPARED = 1024  # Predictions, spread over the file, that are compared with all users.
_CLOSER = 4.0  # A prediction belongs to another user if it lies this many times closer to that one.
_EXPORTED = ("history", "future", "times", "steps", "observed")
_FEWEST_TO_TURN = 4  # With fewer entries, a conjugate is as alike as the vector itself.
_CLEARLY = 2.0  # The conjugate fits this many times better.
_BY_CHANCE = 3.0  # Predictions that fit their users less than this times as well as others.
_RELATED = 0.3  # This fit is never one by chance.
_OFF_SCALE = 1.25  # In amplitude. A forgotten sqrt(2) lies beyond it.


def is_predictions(source: Any) -> bool:
    """Tell arrays, and files that hold one, from names, class paths and weights."""
    if isinstance(source, Tensor | np.ndarray | ChannelFile):
        return True
    suffix = Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else ""
    if suffix not in (".pt", ".pth", ".safetensors"):
        return suffix in KNOWN_SUFFIXES
    with suppress(ValueError, OSError), blame(Path(source)):
        if not holds_weights(source):
            return any(len(x.shape) >= 5 for x in open_contents(Path(source)).variables.values())
    return False


def _added_variable(contents: Contents) -> str | None:
    """Name the one array that was added to a copy of an exported file, if this is such a copy."""
    if TASK_KEY not in json.loads(contents.description or "{}"):
        return None
    large = (name for name, x in contents.variables.items() if len(x.shape) > 2)
    added = [name for name in large if name.removeprefix(SOUNDED) not in _EXPORTED]
    if len(added) != 1:
        raise ValueError(
            f"it is an exported file with {len(added)} further arrays; name that of the "
            "predictions, as in {class_path: FILE, init_args: {variable: NAME}}"
        )
    return added[0]


def _opened(stored: Any, options: Mapping[str, Any]) -> ChannelFile:
    """Open them. Unless the axes are given or recorded, they are those of ``future``."""
    if isinstance(stored, ChannelFile):
        return stored
    usual: dict[str, Any] = {"allow_nan": True, "check": False}
    shapes = [getattr(stored, "shape", ())]
    if isinstance(stored, str | os.PathLike) and os.path.isfile(stored):
        with blame(Path(stored)):
            contents = open_contents(Path(stored))
            usual["variable"] = options.get("variable") or _added_variable(contents)
        usual["axes"] = None if contents.description else STANDARD_AXES
        named = contents.variables.items()
        shapes = [x.shape for name, x in named if usual["variable"] in (None, name)]
    if any(tuple(shape[5:]) == (2,) for shape in shapes):
        usual["axes"] = f"{STANDARD_AXES} complex"
    return ChannelFile(stored, **usual | dict(options))


def _check_task(file: ChannelFile, source: ExportedSource) -> None:
    """Refuse predictions that record other steps or tones than the exported file asks for."""
    about, wanted = file.description, list(source.steps)
    steps, band = about.get("steps", wanted), about.get("target_band")
    own_band = source.case.target_band
    if len(steps) != len(wanted) or not np.allclose(steps, wanted):
        found = f"the steps {list(steps)}, and the task asks for {wanted}"
    elif "method" in about and tuple(band or ()) != tuple(own_band or ()):
        found = f"the target band {band}, and the task has {own_band and list(own_band)}"
    else:
        return
    raise ValueError(
        f"{file.path}: it records {found}; predict the exported file again, without horizon and "
        "target_band"
    )


def open_predictions(stored: Any, options: Mapping[str, Any], source: CaseSource) -> ChannelFile:
    """Open predictions, and require the shape of the source's ``future``."""
    future, exported = source.stored("future", slice(1)), source.origin
    assert isinstance(source, ExportedSource) and isinstance(exported, ChannelFile)
    wanted = [exported.shape[0], *future.shape[1:]]
    advice = (
        f"predictions must have the shape {wanted} of future in {exported.path.name} ([user, step, "
        "rx, tx, freq], complex or with a last axis of 2); give other axes in init_args"
    )
    try:
        file = _opened(stored, options)
    except ValueError as error:
        raise ValueError(f"{error}. The {advice}") from error
    _check_task(file, source)
    if list(file.shape) != wanted:
        raise ValueError(f"{file.path}: found the shape {list(file.shape)}, but {advice}")
    return file


def _directions(samples: Tensor) -> Tensor:
    """Return some entries of each user's first sample, as a unit vector."""
    entries = samples[:, 0].flatten(1).nan_to_num(0, 0, 0).to(torch.complex128)
    same_for_all = torch.Generator().manual_seed(0)
    picked = torch.randperm(entries.shape[1], generator=same_for_all, device="cpu")
    return normalize(entries[:, picked[:_ENTRIES]], eps=1e-300).to(torch.complex64)


def _misplaced(predicted: Tensor, references: list[Tensor]) -> list[tuple[int, int]]:
    """Return the places of predictions that continue another user, each with that user."""
    places = torch.arange(0, len(predicted), -(-len(predicted) // _MOST_COMPARED), device="cpu")
    matches = [abs2(predicted[places] @ x.mH) for x in references if x.shape == predicted.shape]
    distance = 1 - torch.stack(matches).amax(0)  # [prediction, user]
    nearest, owner = distance.min(1)
    own = distance.gather(1, places[:, None])[:, 0]
    mutual = distance.amin(0)[owner] == nearest
    wrong = mutual & (own > _CLOSER * nearest.clamp(min=1e-4))
    return list(zip(places[wrong].tolist(), owner[wrong].tolist(), strict=True))


def _scale(predicted: Tensor, future: Tensor, newest: Tensor) -> float | None:
    """Return the amplitude over the right one, if it is off.

    A prediction may be as strong as a noisy sample, and it may shrink what it is unsure of.
    """
    wide = [x.to(torch.complex128) for x in (predicted, future, newest)]
    own, truth, sample, best = (abs2(x).flatten(1).mean(1) for x in (*wide, turn_onto(*wide[:2])))
    own = torch.where(own > 0, own, torch.nan)
    ratios = (own / x for x in (truth.maximum(sample), best))
    too_strong, too_weak = (x.nanmedian().sqrt().item() for x in ratios)
    if too_strong > _OFF_SCALE:
        return too_strong
    return too_weak if too_weak < 1 / _OFF_SCALE else None


def _fit(predicted: Tensor, references: list[Tensor]) -> float:
    """Return the mean squared cosine with the reference that the directions are more like."""
    alike = [x for x in references if x.shape == predicted.shape]
    return max(abs2(torch.linalg.vecdot(predicted, x)).mean().item() for x in alike)


def _of_directions(predicted: Tensor, references: list[Tensor], is_channel: bool) -> dict[str, str]:
    """Say, by code, that predictions are conjugated, or continue other users.

    Noise, which is no channel, fits nobody either. That is a poor prediction, and no slip.
    """
    (users, entries), fit = predicted.shape, _fit(predicted, references)
    of_conjugate = _fit(predicted.conj(), references)
    if entries >= _FEWEST_TO_TURN and of_conjugate > max(_CLEARLY * fit, _RELATED):
        return {
            "conjugated": "seems to be conjugated, or to have its real and imaginary parts "
            "swapped. Check the order of the parts, and in MATLAB transpose with .' and not with '."
        }
    if entries < _FEWEST_ENTRIES:
        return {}
    misplaced = _misplaced(predicted, references)
    by_chance = _fit(predicted.roll(1, 0), references) if users > 1 else 0
    is_unrelated = fit < min(_BY_CHANCE * max(by_chance, 1 / entries), _RELATED)
    # Among the users of another file, some resemble one of these.
    if len(misplaced) > max(1, min(users, _MOST_COMPARED) / 3 * is_unrelated):
        return {
            "user_order": "seems to have the users in another order: its entry {} continues user "
            "{}. Keep the order of the file, and do not shuffle.".format(*misplaced[0])
        }
    if is_channel and is_unrelated:
        return {
            "unrelated": "seems to be for another file, since it fits its users no better than it "
            "fits others. Check the file, its seed, and the order of the users and of the axes."
        }
    return {}


def _of_users(marks: list[bool], text: str) -> str:
    return text.format(f"{sum(marks)} of {len(marks)} users, first for user {marks.index(True)}")


def slips(file: ChannelFile, source: CaseSource) -> dict[str, str]:
    """Say, by code, what seems to be wrong with some predictions."""
    directions, failed, empty, scale = [], [], [], None
    for users in (slice(at, at + _BLOCK) for at in range(0, file.shape[0], _BLOCK)):
        newest = source.stored("history", users, slice(-1, None))
        block = file.read(users), source.stored("future", users), newest
        failed += (~block[0].isfinite()).flatten(1).any(1).tolist()
        empty += (~block[0].flatten(2).any(2)).any(1).tolist()
        directions.append([_directions(x) for x in block])
        scale = scale if users.start else _scale(*block)
    predicted, *references = map(torch.cat, zip(*directions, strict=True))
    found = {}
    if any(failed):
        text = "holds NaN or infinity for {}. Those count as failures, so its figures are NaN."
        found["not_finite"] = _of_users(failed, text)
    if any(empty):
        text = "is all zero at some step for {}. Those score 0 dB; check that none was left out."
        found["all_zero"] = _of_users(empty, text)
    assert isinstance(source.origin, ChannelFile)
    recorded = file.description.get("task_checksum")
    if recorded not in (None, task_checksum(source.origin)):
        text = "was predicted from a file of another task, split or seed; predict this one."
        return found | {"other_file": text}
    first = unit_power(file.read(slice(_BLOCK), slice(1)).nan_to_num(0, 0, 0))
    if not first.any():
        return found
    if wrong := _of_directions(predicted, references, is_peaky(first)):
        return found | wrong
    if scale and recorded is None:  # What predict writes has the scale of the file.
        found["scale"] = (
            f"seems to have another scale, about {scale:.2g} times that of the channels. Undo any "
            "normalisation before you save it."
        )
    return found
