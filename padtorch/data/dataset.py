"""The users of a task, one item each."""

import bisect
import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Sampler

from padtorch.channel.array import PanelArray
from padtorch.channel.drawn import Draw
from padtorch.channel.seeds import stream_generator
from padtorch.core.checks import check_choice, check_int
from padtorch.core.history import checked_times
from padtorch.data.mixed import PartedSource
from padtorch.data.request import Cases, Request, is_config
from padtorch.data.source import SPLITS as SPLITS
from padtorch.data.source import Source, Split
from padtorch.data.store import MEMORY_MB, Cache, Store
from padtorch.functional.repair.missed import without_missed
from padtorch.io.channel_file import ChannelFile
from padtorch.io.options import Repairs
from padtorch.io.parts import Stored
from padtorch.task import Case, Entrant
from padtorch.task.prepared import Prepared

_TEST_USERS = 256
_TRAINING_USERS = 4096


def _sounded(history: Tensor, times: Tensor) -> Tensor:
    """Stand in for a model that takes the soundings as they are."""
    return history


def _on_grid(history: Tensor) -> Tensor:
    """Stand in for a model that needs even, whole samples."""
    return history


def _mask_shape(drop: Prepared, case: Case) -> Sequence[int] | None:
    """Return the last three sizes of the mask in all items of a task, or None if they need none."""
    task, sample = drop.task, drop.given.history.data.shape[2:]
    lossy = task.measured or case.mix.links or case.impairments.loss or case.impairments.missed
    if not (task.partial or task.repairs.fill_gaps or (task.repairs.align and lossy)):
        return None
    if task.measured:
        return sample
    planned = task.sounding.schedule(1, sample, generator=torch.Generator())
    return (1, 1, 1) if planned.observed is None else planned.observed.shape[-3:]


class ChannelDataset(Dataset[dict[str, Tensor]]):
    """The users of a task, after its repairs, for any ``DataLoader``.

    An item follows from the seed, the split and its index alone. It holds ``history`` and the clean
    ``future``, each ``[time, rx, tx, freq]``, and their ``times`` and ``steps`` in periods, counted
    from the newest sounding. If soundings are partial or may be lost, it also holds the mask
    ``observed``; if only part of a file's future counts, the mask ``scored``; and if the array
    varies, its ``grid``. Users are prepared a drop at a time, and kept for later epochs. Where
    drops differ in shape, give the loader :meth:`batch_sampler`.

    Args:
        case: A :class:`~padtorch.evaluation.Case`, a config file of ``padtorch evaluate`` or
            ``padtorch train``, or a list of those, whose drops take turns. Or the ``file`` alone.
        size: How many users. By default all that a file has, 4096 to train, and otherwise those of
            the case. A larger set begins with the users of a smaller one.
        split: ``"train"``, ``"validation"`` or ``"test"``, which share no user. The last holds the
            users that ``evaluate`` meets. By default that of an exported file, or the first.
        seed: By default that of the config or the exported file, or 0.
        even: Give even, whole samples, as a model gets them that takes no ``times``. Times and
            steps then count those samples.
        repairs: What to mend, beside what the case or the config asks for.
        file: Use these channels instead of the generator's: a file from ``padtorch generate
            --split``, any other file, a tensor, or a function ``draw(users, steps, generator=)``.
            An item of your own file is one window of one user.
        array: The base station's array, if the file has only a tx axis.
        validation_share: The share of your own file that is its validation split, as in ``padtorch
            train``. With 0, all of it is the train or the test split.
        validation_seed: It chooses that share.
        memory_mb: How much to keep in memory. The rest goes to a temporary folder, which TMPDIR
            chooses. With None, nothing is kept.

    >>> from padtorch.evaluation import Case
    >>> data = ChannelDataset(Case(sample_snr_db=20.0, horizon=[8]), size=16)
    >>> {name: list(x.shape) for name, x in data[9].items()}
    {'history': [16, 2, 32, 51], 'future': [1, 2, 32, 51], 'times': [16], 'steps': [1]}
    """

    def __init__(
        self,
        case: Cases | ChannelFile | Stored | Draw,
        size: int | None = None,
        split: Split | None = None,
        seed: int | None = None,
        *,
        even: bool = False,
        repairs: Repairs | None = None,
        file: ChannelFile | Stored | Draw | None = None,
        array: PanelArray | None = None,
        validation_share: float | None = None,
        validation_seed: int | None = None,
        memory_mb: float | None = MEMORY_MB,
    ) -> None:
        if split is not None:
            check_choice(split, "split", SPLITS)
        if size is not None:
            check_int(size, "size", high=10**9)
        cases: Any = case
        is_path = isinstance(case, str | os.PathLike)
        is_data = isinstance(case, ChannelFile | Tensor | np.ndarray) or callable(case)
        if is_data or (is_path and not is_config(cases)):
            file, cases = cases, Case()
        request = Request.of(cases, file, array, seed, repairs)
        if any(case.followed for case in request.cases):
            raise ValueError("a dataset holds one history for each user; leave out followed")
        parting = request.parting(validation_share, validation_seed)
        self._sources = [request.drawn(case, parting) for case in request.cases]
        self.source, self.even = self._sources[0], even
        self.task, self.array = self.source.task, self.source.array
        self.split: Split = split or self.source.own_split or "train"
        self._request = replace(request, split=self.split)
        # Where the drop of each case begins in a round through the cases, and where the round ends.
        self._starts = [0, *itertools.accumulate(x.per_drop for x in self._sources)]
        self.size = self._provide(size)
        for source in self._sources:
            source.response()  # Once, and not in each of a loader's workers.
        self._store = None if memory_mb is None else Store(memory_mb)
        self._last = dict[int, dict[str, Tensor]]()

    def _provide(self, size: int | None) -> int:
        """Let the sources get ready for so many items, or as many as is usual, and return those."""
        if isinstance(file := self._request.origin, ChannelFile):
            if len(self._sources) > 1:
                raise ValueError(f"a dataset on a file has one case, found {len(self._sources)}")
            most = self.source.provide(self.split, size) or 0
            check_int(size or most, f"size, for the {self.split} split of {file.path},", high=most)
            return most
        if size is None:
            rounds = max(-(-(x.case.users or _TEST_USERS) // x.per_drop) for x in self._sources)
            size = _TRAINING_USERS if self.split == "train" else rounds * self._starts[-1]
        for source in self._sources:
            source.provide(self.split, self._locate(size - 1)[0] * source.per_drop + 1)
        return size

    def __len__(self) -> int:
        return self.size

    def _locate(self, index: int) -> tuple[int, int]:
        """Return the drop of an item, and its place in that."""
        turn, place = divmod(index, self._starts[-1])
        case = bisect.bisect(self._starts, place) - 1
        return turn * len(self._sources) + case, place - self._starts[case]

    @property
    def drops(self) -> int:
        """How many drops hold its users."""
        return self._locate(self.size - 1)[0] + 1

    def users_of(self, drop: int) -> range:
        """Return the indices of one drop's items."""
        turn, case = divmod(drop, len(self._sources))
        first, end = (turn * self._starts[-1] + self._starts[at] for at in (case, case + 1))
        return range(first, min(end, self.size))

    def batch_sampler(
        self, shuffle: bool = False, generator: torch.Generator | None = None
    ) -> "DropSampler":
        """Return a ``batch_sampler`` for a ``DataLoader``, whose batches are whole drops.

        With ``shuffle`` each epoch has a new order, from ``generator`` or else from the seed.
        """
        if shuffle and generator is None:
            generator = stream_generator(self.source.seed, "dataset", 0, 2)
        return DropSampler(self, generator)

    def evaluated(self) -> Request:
        """Return what ``evaluate`` scores for this dataset: its users, in whole drops."""
        request, count = self._request, len(self._sources)
        if any(case.is_mixed for case in request.cases):
            raise ValueError(
                "the drops of this dataset differ in their task, so one row cannot hold them; "
                "evaluate a dataset without a mix or a list of histories"
            )
        if isinstance(source := self.source, PartedSource):
            return replace(request, part=(source.split[self.split], source.split.spans[self.split]))
        cases = [
            replace(source.case, users=drops * source.per_drop, users_per_drop=source.per_drop)
            for at, source in enumerate(self._sources)
            if (drops := len(range(at, self.drops, count)))
        ]
        return replace(request, cases=tuple(cases))

    def training_record(self) -> tuple[dict[str, Any], dict[str, Any], np.ndarray]:
        """Return the task, the channels and the fingerprints that weights trained on it record."""
        source = self.source
        mixed = len(self._sources) > 1 or bool(source.case.mix.links)
        about = source.trained_on() | {"size": self.size}
        return self.task.record() | {"mixed": mixed}, about, source.fingerprints_of(self.split)

    def drop(self, index: int, device: torch.device | str = "cpu") -> Prepared:
        """Return the users of one drop, as training takes them."""
        turn, case = divmod(index, len(self._sources))
        source: Source | Cache = self._sources[case]
        if self._store is not None:
            source = Cache(self._sources[case], self._store, case)
        # Cases that differ little share their rays, which suits testing but not training.
        return source.drop(self.split, index if self.split == "train" else turn, device)

    def items(self, drop: Prepared, even: bool, case: Case | None = None) -> dict[str, Tensor]:
        """Return the items of one drop of a ``case``, by default the first; users come first."""
        task, history = drop.task, drop.given.history
        history = without_missed(history) if task.repairs.fill_gaps else history
        mask, steps, spacing = history.mask, task.steps, None
        if even or (task.repairs.fill_gaps and not task.partial):
            entrant = Entrant(_on_grid if even else _sounded, task)
            history = entrant.prepared(drop.given_to(entrant)).history
            steps, spacing = entrant.outputs, entrant.spacing
        future, times = drop.window.target, checked_times(history.times, history.data)
        items = {"history": history.data, "future": future, "times": times}
        items["steps"] = times.new_tensor(steps).expand(len(future), -1)
        if drop.window.steps is not None:  # A file with times.
            items["steps"] = drop.window.steps.to(times) / (spacing or 1)
        if not even and (shape := _mask_shape(drop, case or self.source.case)) is not None:
            items["observed"] = mask.expand(-1, -1, *shape)
        if task.measured and drop.mask is not None:
            items["scored"] = drop.mask.expand(future.shape)
        varies = any(x.case.mix.bs_arrays or x.array != self.array for x in self._sources)
        if varies and drop.array is not None:
            items["grid"] = torch.tensor([drop.array.grid] * len(future), device=future.device)
        return items

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        drop, user = self._locate(range(self.size)[index])
        if (items := self._last.get(drop)) is None:
            case = self._sources[drop % len(self._sources)].case
            self._last = {drop: (items := self.items(self.drop(drop), self.even, case))}
        return {name: x[user].clone() for name, x in items.items()}

    def __getitems__(self, indices: Sequence[int]) -> list[dict[str, Tensor]]:
        found = {index: self[index] for index in sorted(set(indices))}  # Drop by drop.
        return [found[index] for index in indices]


class DropSampler(Sampler[list[int]]):
    """Makes a batch of each drop of a dataset; with a ``generator``, in a new order each time."""

    def __init__(self, dataset: ChannelDataset, generator: torch.Generator | None = None) -> None:
        self.dataset, self.generator = dataset, generator

    def __len__(self) -> int:
        return self.dataset.drops

    def __iter__(self) -> Iterator[list[int]]:
        order: Sequence[int] = range(len(self))
        if (generator := self.generator) is not None:
            order = torch.randperm(len(self), generator=generator, device=generator.device).tolist()
        return (list(self.dataset.users_of(drop)) for drop in order)
