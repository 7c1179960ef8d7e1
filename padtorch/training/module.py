"""The LightningModule around a predictor."""

from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import MeanMetric

from padtorch.channel import PanelArray
from padtorch.core.checks import Horizon, check_choice, check_int, check_range, horizon_steps
from padtorch.io.weights import WeightsInfo
from padtorch.predictors.base import Layer, set_horizon
from padtorch.predictors.loading import build_predictor
from padtorch.predictors.options_state import weights_only
from padtorch.predictors.pooled_pad import PooledPAD
from padtorch.predictors.upgrades import keep_first_grid
from padtorch.predictors.wrappers.adapter import unwrapped
from padtorch.task import Entrant, Task
from padtorch.task.building import build_model
from padtorch.task.measures import Measure, build_measure
from padtorch.task.prepared import Prepared
from padtorch.task.task import mean_gap
from padtorch.training.data import ChannelDataModule, Drop
from padtorch.training.export import describe_weights
from padtorch.training.losses import LOSSES, Outcome, outcome
from padtorch.training.settings import plain

CHECKPOINT_VERSION = 2
_WARM_UP = 0.02
_DECAY = 0.7


class PredictorModule(LightningModule):
    """Trains any module that maps a history to its future, with AdamW.

    The learning rate warms up, holds, then falls linearly to zero at the trainer's last step.

    Args:
        predictor: A class path, a weights file or shipped weights to start from; or a mapping
            with class_path and init_args.
        loss: What to minimise: nmse (the mean of each user's NMSE in dB), sgcs (one minus that
            similarity) or rate (the negative EZF rate). Or your own: the path of a
            function(predicted, actual), or of a module's class, or a mapping with class_path and
            init_args. In Python also the function or the module itself.
        learning_rate: The highest learning rate of the schedule.
        weight_decay: The weight decay of AdamW.
        snr_db: The receiver SNR of the rate.
        export_args: Options that differ in the exported weights, such as a larger bin budget
            than training needs.
        array: The base station's array, as PanelArray's arguments.
        horizon: The steps to predict.
        instance: Train this module, in place of building one.
        task: The record of the data's task, which gives the steps in the model's own unit.
        streams: Those of each user, in the rate.
    """

    def __init__(
        self,
        predictor: str | dict = "padtorch.GRU",
        loss: Any = "nmse",
        learning_rate: float = 2e-3,
        weight_decay: float = 0.01,
        snr_db: float = 20.0,
        export_args: dict | None = None,
        array: dict | None = None,
        horizon: int | list[float] = 8,
        instance: nn.Module | None = None,
        task: dict | None = None,
        streams: int = 1,
    ) -> None:
        super().__init__()
        given, loss = loss, plain(loss) if callable(loss) else loss
        # Plain values only, so that `weights_only=True` loads them.
        self.save_hyperparameters(logger=False, ignore="instance")
        check_int(streams, "streams")
        self.loss: str | Measure = loss  # A module's own parameters are trained too.
        if isinstance(given, str) and "." not in given:
            check_choice(loss, "loss, unless it is the path of your own,", LOSSES)
        else:
            self.loss = build_measure(given, "loss")
        check_range(learning_rate, "learning_rate", 0, 10)
        self.array = None if array is None else PanelArray(**array)
        self.is_instance = instance is not None
        self.entrant: Entrant | None = None  # As the predictor was called last.
        self.built_for: Horizon | None = None
        if instance is not None:
            self.predictor = instance
        elif task is None:
            self.predictor = build_predictor(predictor, self.array, horizon)
        else:
            self.predictor = self._built(Task.from_record(task))
        self.predictor.train()
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(f"{type(self.predictor).__name__} has no parameters to train")
        names = ("loss", "nmse", "sum_rate", "pooled_pad_nmse", "pooled_pad_sum_rate")
        self.means = {name: MeanMetric(nan_strategy="disable") for name in names}
        self._registered = nn.ModuleDict(self.means)  # So that they follow the module's device.

    def _built(self, task: Task) -> nn.Module:
        spec = self.hparams["predictor"]
        module, self.built_for = build_model(spec, task, self.array, to_train=True)
        if self.built_for is None and isinstance(module, Layer):  # Weights have their own steps.
            set_horizon(module, Entrant(module, task).outputs)
        return module

    def forward(self, history: Tensor) -> Tensor:
        return self.predictor(history)

    def _prepared(self, drop: Drop) -> Prepared:
        """Repair a drop. One that was made by hand gets the task that its tensors imply."""
        if drop.prepared is not None:
            return drop.prepared
        if drop.task is not None:
            return Prepared.of(drop.window, drop.task, drop.array)
        window, count = drop.window, drop.history.shape[1]
        gap = None if window.times is None else mean_gap(window.times, count)
        task = Task(count, horizon_steps(self.hparams["horizon"]), gap, window.observed is not None)
        return Prepared.of(window, replace(task, repairs=drop.repairs), drop.array)

    def entrant_for(self, task: Task, array: PanelArray | None) -> Entrant:
        """Return the predictor on a task."""
        return Entrant(self.predictor, task, array)

    def _outcome(self, drop: Prepared) -> Outcome:
        self.entrant = self.entrant_for(drop.task, drop.array)
        return outcome(drop, self.entrant)

    def _loss(self, found: Outcome) -> Tensor:
        return found.loss(self.loss, self.hparams["snr_db"], self.hparams["streams"])

    def batch_loss(self, batch: list[Drop]) -> Tensor:
        """Return the mean loss of some drops."""
        losses = [self._loss(self._outcome(self._prepared(drop))) for drop in batch]
        return torch.stack(losses).mean()

    def training_step(self, batch: list[Drop]) -> Tensor:
        loss = self.batch_loss(batch)
        self._last_loss = loss.detach()
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.log_dict({"train_loss_step": loss, "learning_rate": rate}, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        """Stop before a gradient that is not finite spoils the weights."""
        if getattr(self.trainer.precision_plugin, "scaler", None) is not None:
            return  # It skips such steps, which are part of finding its scale.
        named = {
            name: x.grad for name, x in self.predictor.named_parameters() if x.grad is not None
        }
        finite = [x.isfinite().all() for x in (self._last_loss, *named.values())]
        loss_is_finite, *gradients_are = torch.stack(finite).tolist()
        if all(gradients_are):
            return
        step = self.global_step + 1
        if not loss_is_finite:
            raise ValueError(
                f"the training loss is not finite at step {step}; lower the learning_rate"
            )
        raise ValueError(
            f"at step {step} the loss is finite, but the gradient of "
            f"{list(named)[gradients_are.index(False)]} is not. The likely cause is sqrt, atan2, "
            "log or a power at an exact zero, as on empty tones, lost samples or what was not "
            "observed; add a small constant there, as in (x + 1e-12).sqrt()"
        )

    def setup(self, stage: str) -> None:
        if self.trainer.precision == "64-true":  # Lightning widens only the real weights.
            self._apply(lambda x: x.cdouble() if x.is_complex() else x)

    def validation_step(self, batch: list[Drop]) -> None:
        for drop in map(self._prepared, batch):
            outcomes = {"": self._outcome(drop)}
            self.means["loss"].update(self._loss(outcomes[""]))
            if drop.array is not None and drop.window.history.shape[1] > 1:
                reference = Entrant(PooledPAD(drop.array, 1), drop.task)
                outcomes["pooled_pad_"] = outcome(drop, reference)
            for prefix, found in outcomes.items():
                rates = found.rates(self.hparams["snr_db"], self.hparams["streams"])
                self.means[f"{prefix}nmse"].update(found.errors())
                self.means[f"{prefix}sum_rate"].update(rates.sum())

    def on_validation_epoch_end(self) -> None:
        for name, mean in self.means.items():
            if self.array is not None or not name.startswith("pooled_pad"):
                value = mean.compute()
                if name.endswith("nmse"):
                    name, value = f"{name}_db", 10 * value.log10()
                self.log(f"val_{name}", value, prog_bar="sum_rate" not in name, sync_dist=True)
            mean.reset()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(
            self.parameters(),
            lr=self.hparams["learning_rate"],
            betas=(0.9, 0.99),
            weight_decay=self.hparams["weight_decay"],
        )
        total = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            if not 0 < total < float("inf"):
                return 1.0
            return max(0.0, min(1.0, (step + 1) / (_WARM_UP * total), (1 - step / total) / _DECAY))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Only version 1 holds a model that was built without a task, and has a grid of its own.
        first = self.hparams["task"] is None and "_grid_limit" in vars(self.predictor)
        checkpoint["padtorch_format_version"] = 1 if first else CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get("padtorch_format_version")
        if version not in range(1, CHECKPOINT_VERSION + 1):
            raise ValueError(
                f"the checkpoint has format {version}, and this padtorch reads formats up to "
                f"{CHECKPOINT_VERSION}; use one from `padtorch train`, or upgrade padtorch"
            )
        keep_first_grid(self.predictor, always=version == 1)

    def trained(self) -> nn.Module:
        """Return the module whose weights are exported, without our wrappers."""
        as_built = getattr(vars(self.predictor).get("trained_for"), "as_built", False)
        return self.predictor if as_built else unwrapped(self.predictor)

    def export(self, data: ChannelDataModule) -> tuple[dict[str, Tensor], WeightsInfo]:
        """Return the weights, and the description that lets ``load_predictor`` rebuild them."""
        entrant = self.entrant
        if entrant is None or entrant.task != data.task:
            entrant = self.entrant_for(data.task, data.array)
        spec = None if self.is_instance else self.hparams["predictor"]
        info = describe_weights(entrant, data, spec, self.built_for, self.hparams["export_args"])
        return weights_only(self.trained().state_dict()), info
