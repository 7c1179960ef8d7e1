"""What a user asks for: some cases on some channels. This chooses their sources."""

import glob
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from padtorch.channel.array import PanelArray
from padtorch.core.checks import check_int, check_range
from padtorch.core.notes import Note, PadtorchWarning
from padtorch.data.exported import ExportedSource, exported_files, is_exported
from padtorch.data.mixed import MixedSource, PartedSource
from padtorch.data.recorded import FileSource
from padtorch.data.source import Origin, Source, Split
from padtorch.data.sources import CaseSource, simulated_source
from padtorch.data.split import Parting
from padtorch.io.channel_file import ChannelFile
from padtorch.io.options import FileOptions, Repairs
from padtorch.io.settings import from_settings
from padtorch.io.variables import KNOWN_SUFFIXES
from padtorch.task import Case
from padtorch.task.config import PARTING_KEYS, case_settings, read_task, top_key

Cases = Case | str | os.PathLike[str] | Sequence[Case | str | os.PathLike[str]]
"""A case or the path of a config, or a list of those."""
_RUN_KEYS = (
    "seed",
    "stride",
    "noise_draws",
    "snr_db",
    "held_out",
    "streams",
    "metrics",
    *PARTING_KEYS,
)
_USUAL_DROP = 8


def opened(channels: Any, array: PanelArray | None, fill_gaps: bool, **options: Any) -> Origin:
    """Open a path, a tensor or an array with these :class:`FileOptions`; pass anything else on."""
    if channels is None or callable(channels):
        return channels
    if not isinstance(channels, ChannelFile):
        channels = ChannelFile(channels, allow_nan=fill_gaps, array=array, **options)
    return channels.with_array(array)


def _gathered(cases: Cases, file: Any) -> tuple[list[Case], dict[str, Any]]:
    """Return the cases, with those of any configs among them, and all settings of those configs."""
    found, settings = list[Case](), dict[str, Any]()
    is_list = isinstance(cases, Iterable) and not isinstance(cases, str)
    for case in cases if is_list else [cases]:  # type: ignore[union-attr]
        if isinstance(case, Case):
            found.append(case)
            continue
        if not isinstance(case, str | os.PathLike):
            raise TypeError(f"case must be a Case or the path of a config, found {case!r:.60}")
        said = read_task(case, file=file)
        if other := [
            k for k in (*_RUN_KEYS, "data") if settings and said.get(k) != settings.get(k)
        ]:
            raise ValueError(f"{case}: configs that go together must agree in {other[0]}")
        found += [from_settings(Case, x, f"{case}: ") for x in case_settings(said)]
        settings |= said
    if not found:
        raise ValueError("there is no case; give at least one")
    return found, settings


@dataclass(frozen=True)
class Request:
    """Some cases, and the channels on which to run them.

    Attributes:
        seed: None stands for that of an exported file, or 0.
        split: None stands for that of an exported file, or the test split.
        part: The users and the samples of a user's file, if not all.
        run: What a config says of the run, such as its ``snr_db``.
    """

    cases: tuple[Case, ...]
    origin: Origin = None
    array: PanelArray | None = None
    seed: int | None = None
    split: Split | None = None
    part: tuple[list[int], range] | None = None
    run: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        cases: Cases,
        file: Any = None,
        array: PanelArray | None = None,
        seed: int | None = None,
        repairs: Repairs | None = None,
    ) -> "Request":
        """Read the configs among ``cases``, and open the channels. Arguments win over a config."""
        found, settings = _gathered(cases, file)
        found = [case.with_repairs(repairs) for case in found]
        of_the_file = {k: x for k, x in settings.items() if top_key(k) in vars(FileOptions())}
        options = {**vars(from_settings(FileOptions, of_the_file) if settings else FileOptions())}
        file = settings.get("data") if file is None else file
        own_array = options.pop("array")
        array = own_array if array is None else array
        if file is None and array is not None:
            raise ValueError("array describes a file; for generated channels set scenario.bs_array")
        origin = opened(file, array, any(case.repairs.fill_gaps for case in found), **options)
        run = {key: settings[key] for key in _RUN_KEYS if settings.get(key) is not None}
        if (seed := run.get("seed") if seed is None else seed) is not None:
            check_int(seed, "seed", low=0)
        return cls(tuple(found), origin, array, seed, run=run)

    @classmethod
    def each(cls, cases: Cases, file: Any = None, *options: Any) -> list["Request"]:
        """Do :meth:`of` for each of several exported files, or else once."""
        named = _gathered(cases, file)[1].get("data") if file is None else file
        return [cls.of(cases, one, *options) for one in exported_files(named) or [file]]

    def parting(self, share: float | None, seed: int | None) -> Parting:
        """Return how a dataset parts a user's file: as given, as the config says, or as usual."""
        share = self.run.get("validation_share", Parting().share) if share is None else share
        seed = self.run.get("validation_seed", Parting().seed) if seed is None else seed
        check_range(share, "validation_share", 0, 1)
        return Parting(share or None, seed)

    @property
    def _tasks_differ(self) -> bool:
        """Whether the cases differ in their items. Then even a default is meant as it stands."""
        return len({replace(x, name=None, users=None, users_per_drop=None) for x in self.cases}) > 1

    def _warned(self, case: Case) -> list[Note]:
        """Warn of a simulated sounding that no base station has, and return that as notes."""
        if self.origin is not None or (note := case.sounding.comb_note(case.scenario)) is None:
            return []
        warnings.warn(note, PadtorchWarning, stacklevel=3)
        return [note]

    def scored(self, case: Case, stride: int | None = None, noise_draws: int = 1) -> CaseSource:
        """Return the source on which a case is evaluated."""
        origin, seed, plain = self.origin, self.seed or 0, case.unmixed()
        source: CaseSource
        if isinstance(origin, ChannelFile) and is_exported(origin):
            if case.followed or stride is not None or noise_draws > 1:
                raise ValueError(
                    f"{origin.path} holds one prepared history for each user, so throughput, "
                    "followed, stride and noise_draws do not apply; evaluate its config instead"
                )
            return ExportedSource(case, origin, self.seed, self._tasks_differ)
        if isinstance(origin, ChannelFile):
            source = FileSource(plain, seed, origin, stride, noise_draws, self.part)
        else:
            source = simulated_source(plain, seed, origin, self.array)
            source.notes += self._warned(case)
        source.split = self.split or "test"
        if case.repairs.calibrate:
            users = "other users" if source.file is None else "each user's first window"
            text = f"The base station's response was estimated from the histories of {users}."
            source.notes.append(Note("calibrated", text))
        if case.is_mixed:
            text = (
                "A mix, and a list of histories, vary the drops of training only. This is the "
                f"scenario itself, with a history of {plain.history}."
            )
            source.notes.append(Note("unmixed", text))
        return source

    def drawn(self, case: Case, parting: Parting, fresh: bool = False) -> Source:
        """Return the source from which training or a dataset draws a case.

        That is the one of evaluation, unless the case is mixed, the channels are a user's file, or
        ``fresh`` asks for training's own random stream. An exported file has only its own users.
        """
        origin, seed, per_drop = self.origin, self.seed or 0, case.users_per_drop or _USUAL_DROP
        if isinstance(origin, ChannelFile):
            if not is_exported(origin):
                return PartedSource(case, seed, per_drop, origin, parting)
            served = case.users_per_drop and min(per_drop, origin.shape[3])
            return self.scored(replace(case, users_per_drop=served))
        if fresh or case.is_mixed:
            self._warned(case)
            return MixedSource(case, seed, per_drop, origin, self.array)
        return self.scored(case)


def is_config(path: str | os.PathLike[str]) -> bool:
    """Tell a config from a file, a folder or a pattern of channels."""
    is_pattern = glob.has_magic(os.fspath(path)) and not os.path.exists(path)
    return not (Path(path).suffix.lower() in KNOWN_SUFFIXES or os.path.isdir(path) or is_pattern)
