"""Training data: drawn on the training device, or read from a user's file."""

import warnings
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import torch
from lightning import LightningDataModule
from torch import Tensor

from padtorch.channel import CDL, AliasingWarning, Mix, PanelArray, Scenario
from padtorch.channel.impairments import Impairments
from padtorch.channel.mix import pick
from padtorch.channel.profile import AngleSpreadWarning
from padtorch.channel.seeds import stream_generator
from padtorch.core.checks import check_int, check_range
from padtorch.core.elementary import unit_power
from padtorch.io import ChannelFile

_HIGHEST_SNR_DB = 150.0  # Beyond what complex64 can hold.


@dataclass(frozen=True)
class Drop:
    """Users served together: ``[user, time, rx, tx, freq]`` before and after the present."""

    history: Tensor
    future: Tensor
    array: PanelArray | None


class ChannelDataModule(LightningDataModule):
    """Makes each batch from its position in the run, so ranks differ and resuming is exact.

    Args:
        scenario: What to simulate.
        mix: How the scenario varies from drop to drop.
        history: Samples of history, or a list to draw from for each drop.
        horizon: Samples to predict; by default 8, or as many as a file leaves.
        sample_snr_db: The SNR of the history, a range to draw it from for each user, or null to
            add no noise.
        high_snr_share: The share of users whose SNR lies between that range and noise-free.
        users: Users in a drop.
        drops: Drops in a batch, on each device.
        epoch_batches: Batches between validations and checkpoints.
        validation_drops: Drops to validate on.
        seed: Of the training and validation streams, and of a file's split.
        file: Train on this channel file instead of the generator.
        axes: The file's axes, or a preset.
        variable: The file's variable, if several could be the channel.
        target: A second file with the samples that follow.
        target_variable: That file's variable.
        array: The base station's array, if the file has only a tx axis.
        validation_share: The share of a file's users kept for validation.
        impairments: Faults of measurement in every history.
    """

    def __init__(
        self,
        scenario: Scenario = Scenario(),  # noqa: B008 (frozen)
        mix: Mix = Mix(),  # noqa: B008
        history: int | list[int] = 16,
        horizon: int | None = None,
        sample_snr_db: float | tuple[float, float] | None = 20.0,
        high_snr_share: float = 0.0,
        users: int = 8,
        drops: int = 2,
        epoch_batches: int = 200,
        validation_drops: int = 8,
        seed: int = 0,
        file: str | None = None,
        axes: str | None = None,
        variable: str | None = None,
        target: str | None = None,
        target_variable: str | None = None,
        array: PanelArray | None = None,
        validation_share: float = 0.2,
        impairments: Impairments = Impairments(),  # noqa: B008
    ) -> None:
        super().__init__()
        self.histories = [history] if isinstance(history, int) else list(history)
        for length in self.histories or [0]:
            check_int(length, "history")
        counts = {"users": users, "drops": drops, "epoch_batches": epoch_batches}
        for name, count in (counts | {"validation_drops": validation_drops}).items():
            check_int(count, name, high=10**7)
        snr = (sample_snr_db,) * 2 if isinstance(sample_snr_db, int | float) else sample_snr_db
        for level in snr or ():
            check_range(level, "sample_snr_db", -100, _HIGHEST_SNR_DB)
        check_range(high_snr_share, "high_snr_share", 0, 1)
        check_range(validation_share, "validation_share", 0, 1)
        self.scenario, self.mix, self.seed = scenario, mix, seed
        self.snr_db, self.high_snr_share = snr, high_snr_share
        self.users, self.drops, self.impairments = users, drops, impairments
        self.epoch_batches, self.validation_drops = epoch_batches, validation_drops
        self.horizon = 8 if horizon is None else horizon
        check_int(self.horizon, "horizon")

        self.file: ChannelFile | None = None
        self.array: PanelArray | None = scenario.bs_array
        if file is None:
            if array is not None or axes is not None:
                raise ValueError("array and axes describe a file; give file, or set the scenario")
            CDL(scenario)  # Warns once if the Doppler aliases.
            return
        self.file = ChannelFile(
            file, axes, variable=variable, target=target, target_variable=target_variable
        )
        self.array = self.file.panel_array(array)
        self.horizon = self.file.fit_horizon(max(self.histories), horizon)
        total = self.file.shape[0]
        if total < 2:
            raise ValueError(
                f"{file}: training and validation are split by user, which needs 2 users, found 1; "
                "save separate stretches of the recording along a batch axis"
            )
        order = torch.randperm(total, generator=stream_generator(seed, "dataset")).tolist()
        held_out = min(total - 1, max(1, round(validation_share * total)))
        self.split = {"validation": order[:held_out], "train": order[held_out:]}

    def describe(self) -> dict[str, Any]:
        """Return what a weights file records about this data."""
        noise: dict[str, Any] = {
            "sample_snr_db": self.snr_db,
            "high_snr_share": self.high_snr_share,
        }
        noise |= {"impairments": asdict(self.impairments)}
        if self.file is not None:
            return {"file": self.file.path.name, "shape": self.file.shape, **noise}
        return {"scenario": asdict(self.scenario), "mix": asdict(self.mix), **noise}

    def drop(
        self, stream: Literal["train", "validation"], index: int, device: torch.device | str = "cpu"
    ) -> Drop:
        """Return the drop at this position of a stream."""
        choices = stream_generator(self.seed, stream, index, 0)
        draws = stream_generator(self.seed, stream, index, 1, device=device)
        length = pick(self.histories, choices)
        samples, array = length + self.horizon, self.array
        if self.file is None:
            scenario = self.mix.draw(self.scenario, choices)
            array = scenario.bs_array
            with warnings.catch_warnings():
                for kind in (AliasingWarning, AngleSpreadWarning):
                    warnings.simplefilter("ignore", kind)
                channel = CDL(scenario).sample(self.users, samples, generator=draws)
        else:
            pool, places = self.split[stream], range(self.file.window_count(samples, 1))
            users = [pool[at] for at in torch.randperm(len(pool), generator=choices)[: self.users]]
            starts = [pick(places, choices) for _ in users]
            windows = self.file.read_windows(users, starts, length, self.horizon)
            channel = unit_power(windows.to(device)).to(torch.complex64)

        snr_db, faults = None, self.mix.draw_faults(self.impairments, choices)
        if self.snr_db is not None:
            low, high = self.snr_db
            level, chance = torch.rand(2, len(channel), generator=draws, device=device)
            usual, high_snr = low + level * (high - low), high + level * (_HIGHEST_SNR_DB - high)
            snr_db = torch.where(chance < self.high_snr_share, high_snr, usual)
        elif faults != self.impairments:  # The mix must not ask for unequal noise without any.
            faults = replace(faults, antenna_noise_spread_db=0.0, tone_noise_spread_db=0.0)
        history = faults.measure(channel[:, :length], snr_db, generator=draws)
        return Drop(history, channel[:, length:], array)

    def train_dataloader(self) -> range:
        return range(self.epoch_batches)

    def val_dataloader(self) -> range:
        assert self.trainer is not None
        return range(-(-self.validation_drops // self.trainer.world_size))

    def transfer_batch_to_device(
        self, batch: int, device: torch.device, dataloader_idx: int
    ) -> list[Drop]:
        """Turn a batch's number into its drops, made on the device itself."""
        trainer = self.trainer
        assert trainer is not None
        if not trainer.training:
            index = batch * trainer.world_size + trainer.global_rank
            return [self.drop("validation", index, device)] if index < self.validation_drops else []
        # The loop's own count, unlike the loader's, goes on from a checkpoint within an epoch.
        done = trainer.fit_loop.epoch_loop.batch_progress.current.ready
        step = trainer.current_epoch * self.epoch_batches + done
        first = (step * trainer.world_size + trainer.global_rank) * self.drops
        return [self.drop("train", first + at, device) for at in range(self.drops)]
