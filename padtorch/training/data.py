"""Training data: drawn on the training device, drawn by a function, or read from a file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import torch
from lightning import LightningDataModule
from torch import Tensor

from padtorch.channel.array import PanelArray
from padtorch.channel.impairments import Impairments
from padtorch.channel.mix import Mix
from padtorch.channel.scenario import Scenario
from padtorch.channel.seeds import stream_generator
from padtorch.channel.sounding import Sounding
from padtorch.channel.windows import Window
from padtorch.core.checks import check_int, check_range, horizon_argument
from padtorch.core.notes import LeakWarning, PadtorchWarning
from padtorch.data.mixed import PartedSource
from padtorch.data.request import Request, opened
from padtorch.data.split import FileSplit, Parting
from padtorch.data.store import MEMORY_MB, Cache, Store
from padtorch.io.channel_file import ChannelFile
from padtorch.io.options import FileOptions, Repairs, chosen
from padtorch.task import Case, Task
from padtorch.task.case import CASE_KEYS
from padtorch.task.config import USUAL_SNR_DB as USUAL_SNR_DB
from padtorch.task.config import exported_settings
from padtorch.task.prepared import Prepared

StreamName = Literal["train", "validation"]
# These say how a case is evaluated. A run keeps them for that, and they change no batch.
FOR_EVALUATION = ("name", "followed", "test_users", "random_drops")


def _of_the_task(key: str) -> bool:
    """Tell whether an argument says what the users of an exported file are."""
    return key in CASE_KEYS and key not in ("users", "users_per_drop", *FOR_EVALUATION)


@dataclass(frozen=True)
class Drop:
    """Users served together: ``[user, time, rx, tx, freq]`` before and after the present.

    ``sounding`` holds the further fields of :class:`Window`, if there are any. ``future`` has the
    whole horizon, and the ``task`` says what a model is given and which steps count. A drop that is
    kept for later epochs has been ``prepared``: it is repaired, and has only those steps.
    """

    history: Tensor
    future: Tensor
    array: PanelArray | None
    sounding: tuple[Tensor | None, ...] = ()
    repairs: Repairs = Repairs()  # noqa: RUF009 (frozen)
    task: Task | None = None
    prepared: Prepared | None = None

    @property
    def window(self) -> Window:
        """The history and the future with their sounding."""
        return Window(self.history, self.future, *self.sounding)


class ChannelDataModule(LightningDataModule):
    """Makes each batch from its position in the run, so ranks differ and resuming is exact.

    Args:
        scenario: What to simulate.
        mix: How the scenario varies from drop to drop.
        history: Samples of history, or a list to draw from for each drop.
        horizon: Samples to predict: a count, a fractional step or a list. By default 8, one period
            of the sounding, or as many as a file leaves.
        sample_snr_db: Noise to add to the history: its SNR, a range to draw it from for each
            user, or null for none. By default 20 dB on generated channels, and none on a file.
        high_snr_share: The share of users whose SNR lies between that range and noise-free.
        users: Users in a drop; by default users_per_drop, or 8.
        drops: Drops in a batch, on each device.
        epoch_batches: Batches between validations and checkpoints.
        validation_drops: Drops to validate on.
        seed: The seed of the training data, and of what a model draws from torch, as for dropout.
        file: Train on this channel file instead of the generator. In Python also a tensor, an
            array, a ChannelFile, or a function draw(users, steps, generator=).
        axes: The file's axes, or a preset.
        variable: The file's variable, if several could be the channel.
        target: A second file with the samples that follow.
        target_variable: That file's variable.
        array: The base station's array, if the file has only a tx axis.
        validation_share: The share of a file's users, or of its one recording, kept for validation.
        impairments: Faults of measurement in every history.
        sounding: When and where the history is measured.
        channel: The generator: our CDL, or Sionna's UMa.
        align: Remove each sample's phase, timing offset and gain first; the NMSE ignores them too.
        fill_gaps: Interpolate samples that are all zero, hold NaN or hold only noise.
        per_antenna: Align a phase that jumps for each antenna on its own.
        tones: The live subcarriers for aligning; by default they are found.
        times: The file's variable with each sample's time.
        observed: The file's variable that is nonzero where the channel was measured.
        period: One period in the unit of times.
        per_rx: Align a phase that jumps for each user antenna on its own.
        fft_order: The file's tones start at DC; apply fftshift to them.
        aligned: An earlier name of align.
        all_slots: Validate on all slots that a sounding serves, and not on the last alone. The
            NMSE and SGCS losses always cover them all.
        per_tone: Align each tone's phase on its own, as eigenvectors need.
        modulus: The value at which the file's times wrap.
        join: Whether a folder's files are more users (batch), or follow each other in time.
        validation_seed: The seed of the validation users, so that runs with different seeds can
            be compared. By default 0; a resumed run keeps its own.
        size: Train on this many users, or windows of a file, again and again. Each is prepared
            once. By default every batch is new, or an exported file is used whole.
        memory_mb: With size, how much to keep in memory. The rest goes to a temporary folder.
        test_users: How many users evaluate scores when it reads this run's config.
        calibrate: Estimate the base station's response, and divide all channels by it.
        response: A file with its known response.
        antenna_order: How the file's tx axis runs, slowest first, if not as 'pol col row'.
        no_grid: The file's antennas lie on no rectangular grid.
        random_drops: Let evaluate draw the drops of the file at random, as training always does.
        settings: The other keys of a case, such as target_band or hardware.
    """

    _seeds_torch = False

    def __init__(
        self,
        scenario: Scenario = Case.scenario,
        mix: Mix = Mix(),  # noqa: B008 (frozen)
        history: int | list[int] = 16,
        horizon: int | float | list[float] | None = None,
        sample_snr_db: float | tuple[float, float] | Literal["auto"] | None = "auto",
        high_snr_share: float = 0.0,
        users: int | None = None,
        drops: int = 2,
        epoch_batches: int = 200,
        validation_drops: int = 8,
        seed: int = 0,
        file: Any = None,
        axes: str | None = None,
        variable: str | None = None,
        target: str | None = None,
        target_variable: str | None = None,
        array: PanelArray | None = None,
        validation_share: float = 0.2,
        impairments: Impairments = Impairments(),  # noqa: B008
        sounding: Sounding = Sounding(),  # noqa: B008
        channel: Literal["cdl", "uma"] = "cdl",
        align: bool = False,
        fill_gaps: bool = False,
        per_antenna: bool = False,
        tones: list[int] | None = None,
        times: str | None = None,
        observed: str | None = None,
        period: float | None = None,
        per_rx: bool = False,
        fft_order: bool = False,
        aligned: bool = False,
        all_slots: bool = False,
        per_tone: bool = False,
        modulus: float | None = None,
        join: str | None = None,
        validation_seed: int | None = None,
        size: int | None = None,
        memory_mb: float = MEMORY_MB,
        test_users: int | None = None,
        calibrate: bool = False,
        response: str | None = None,
        antenna_order: str | None = None,
        no_grid: bool = False,
        random_drops: bool = False,
        **settings: Any,
    ) -> None:
        arguments = {
            k: x for k, x in locals().items() if k not in ("self", "__class__", "settings")
        }
        super().__init__()
        repairs = settings.pop("repairs", Repairs())
        if unknown := [key for key in settings if key not in CASE_KEYS]:
            raise TypeError(f"ChannelDataModule has no argument {unknown[0]}, and nor has a Case")
        users = settings.get("users_per_drop") or 8 if users is None else users
        arguments |= settings | {"users": users, "align": align or aligned, "aligned": False}
        arguments |= {name: x for name, x in vars(repairs).items() if x}
        for name in ("users", "drops", "epoch_batches", "validation_drops"):
            check_int(arguments[name], name, high=10**7)
        check_range(validation_share, "validation_share", 0, 1)
        if size is not None:
            check_int(size, "size", high=10**9)
        if file is None and (array is not None or axes is not None):
            raise ValueError("array and axes describe a file; give file, or set the scenario")
        self.seed, self.users, self.drops, self.memory_mb = seed, users, drops, memory_mb
        self.epoch_batches, self.validation_drops = epoch_batches, validation_drops
        self.origin = opened(
            file, fill_gaps=arguments["fill_gaps"], **chosen(FileOptions, arguments)
        )
        brought = exported_settings(self.origin)
        self.usual_noise = sample_snr_db == "auto" and not brought
        if sample_snr_db == "auto":
            usual = None if isinstance(self.origin, ChannelFile) else USUAL_SNR_DB
            arguments["sample_snr_db"] = brought.get("sample_snr_db", usual)
        own = chosen(Case, arguments) | {"users": None, "followed": None, "users_per_drop": users}
        self.case = Case(**own, repairs=Repairs(**chosen(Repairs, arguments)))
        # An exported file has its own task, and its own seed. Ours only orders its users.
        self._request = Request((self.case,), self.origin, array, None if brought else seed)
        self.arguments = {k: x for k, x in arguments.items() if not (brought and _of_the_task(k))}
        self.chose_validation_seed = validation_seed is not None
        self._parting = Parting(validation_share)
        self.set_validation_seed(validation_seed or 0)

    @classmethod
    def from_case(cls, case: Case, **options: Any) -> "ChannelDataModule":
        """Train on a case, with any further arguments of this class.

        >>> ChannelDataModule.from_case(Case(history=8), drops=1).task.history
        8
        """
        settings = {key: x for key, x in chosen(Case, vars(case)).items() if key != "users"}
        return cls(**settings | {"test_users": case.users} | options)

    def _open(self) -> None:
        """Choose the sources. With a size, one case of generated users is that of the dataset."""
        case, size = self.case, self.arguments["size"]
        is_dataset = (
            self.origin is None and size is not None and case.one_snr_db == case.sample_snr_db
        )
        is_dataset = (
            is_dataset and not case.high_snr_share and self.users <= case.scenario.bs_array.size
        )
        source = self.source = self._request.drawn(case, self._parting, fresh=not is_dataset)
        self._split = source.own_split or "train"
        if self._split != "train":
            message = f"the file holds the {self._split} split; train on the train split"
            warnings.warn(message, LeakWarning, stacklevel=4)
        self.size = size
        if source.own_split or (size is not None and not self.by_tracks):
            self.size = source.provide(self._split, size)
        if self.size != size and size is not None:
            message = f"size is {size}, but the file has only {self.size} to train on"
            warnings.warn(f"{message}; those are used", PadtorchWarning, stacklevel=4)
        source.response()  # Validation shares it.
        self._validation = source.for_validation(self.validation_seed, self.validation_drops)
        self.task, self.array, self.cutter = source.task, source.array, source.cutter
        self.histories, self.repairs = list(source.case.histories), source.task.repairs
        self.horizon = horizon_argument(self.task.horizon)
        vars(self).pop("_store", None)

    @cached_property
    def _store(self) -> Store:
        return Store(self.memory_mb)

    @property
    def paths(self) -> list[Path]:
        """The files that are read."""
        return sorted(self.origin.paths) if isinstance(self.origin, ChannelFile) else []

    @property
    def file(self) -> ChannelFile | None:
        """The user's file that is trained on, if any."""
        return self.source.origin if isinstance(self.source, PartedSource) else None

    @property
    def split(self) -> FileSplit | None:
        """How that file is parted."""
        return self.source.split if isinstance(self.source, PartedSource) else None

    def __getattr__(self, name: str) -> Any:
        """Give the fields of the case, such as ``scenario``, as attributes."""
        if name == "snr_db" or name in CASE_KEYS:
            return getattr(self.source.case, "snr_range_db" if name == "snr_db" else name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def set_validation_seed(self, seed: int) -> None:
        """Choose the validation set."""
        check_int(seed, "validation_seed", low=0)
        self.validation_seed = self.arguments["validation_seed"] = seed
        self._parting = self._parting._replace(seed=seed)
        self._open()

    def set_noise(self, snr_db: float | tuple[float, float] | None) -> None:
        """Choose the noise that is added to each history."""
        self.case, self.arguments["sample_snr_db"] = (
            replace(self.case, sample_snr_db=snr_db),
            snr_db,
        )
        self._open()

    @property
    def by_tracks(self) -> bool:
        """Whether a file is parted, and a size of it is picked, as in runs of release 0.5."""
        return self._parting.by_tracks

    def set_by_tracks(self, by_tracks: bool) -> None:
        """Do as the run that is resumed did, so that it keeps its validation users."""
        if self.file is not None and by_tracks != self.by_tracks:
            self._parting = self._parting._replace(by_tracks=by_tracks)
            self._open()

    def describe(self) -> dict[str, Any]:
        """Return what a weights file records about this data."""
        return self.source.trained_on() | ({} if self.size is None else {"size": self.size})

    def summary(self) -> str:
        """Say in a line what is trained on, and what is added to it."""
        return self.source.training_summary(self.size)

    def _in_order(self, index: int, size: int) -> int:
        """Return the drop at a position of training. Each pass through a size has its own order."""
        count = -(-size // self.source.per_drop)
        order = stream_generator(self.seed, "dataset", index // count, 0)
        return int(torch.randperm(count, generator=order, device="cpu")[index % count])

    def drop(self, stream: StreamName, index: int, device: torch.device | str = "cpu") -> Drop:
        """Return the drop at this position of a stream. Validation is the same on every device."""
        source, split = (
            (self.source, self._split) if stream == "train" else (self._validation, stream)
        )
        double = self.trainer is not None and self.trainer.precision == "64-true"
        source.dtype = torch.complex128 if double else torch.complex64
        if self.size is None:
            task, array = source.terms(split, index)
            history, future, *sounding = source.window(split, index, torch.device(device))
            return Drop(history, future, array, (*sounding,), task.repairs, task)
        index = self._in_order(index, self.size) if stream == "train" else index
        kept = Cache(source, self._store, stream).drop(split, index, device)
        kept = kept.widened() if double else kept
        history, future, *sounding = kept.window
        return Drop(history, future, kept.array, (*sounding,), kept.task.repairs, kept.task, kept)

    def train_dataloader(self) -> range:
        return range(self.epoch_batches)

    def val_dataloader(self) -> range:
        assert self.trainer is not None
        return range(-(-self.validation_drops // self.trainer.world_size))

    @contextmanager
    def seeding_torch(self, device: torch.device) -> Iterator[None]:
        """Let each batch seed torch's global generator, and put the caller's state back after.

        Dropout draws from it, and so may a user's function. Both then follow from the position in
        the run, as the data does.
        """
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            self._seeds_torch = True
            try:
                yield
            finally:
                self._seeds_torch = False

    def _seed_torch(self, seed: int, stream: StreamName, index: int, device: torch.device) -> None:
        if self._seeds_torch:
            value = stream_generator(seed, stream, index, 2).initial_seed()
            torch.default_generator.manual_seed(value)
            if device.type == "cuda":
                torch.cuda.default_generators[device.index].manual_seed(value)

    def transfer_batch_to_device(
        self, batch: int, device: torch.device, dataloader_idx: int
    ) -> list[Drop]:
        """Turn a batch's number into its drops, made on the device itself."""
        trainer = self.trainer
        assert trainer is not None
        if not trainer.training:
            index = batch * trainer.world_size + trainer.global_rank
            self._seed_torch(self.validation_seed, "validation", index, device)
            return [self.drop("validation", index, device)] if index < self.validation_drops else []
        # The loop's own count, unlike the loader's, goes on from a checkpoint within an epoch.
        done = trainer.fit_loop.epoch_loop.batch_progress.current.ready
        step = trainer.current_epoch * self.epoch_batches + done
        first = (step * trainer.world_size + trainer.global_rank) * self.drops
        self._seed_torch(self.seed, "train", first, device)
        return [self.drop("train", first + at, device) for at in range(self.drops)]
