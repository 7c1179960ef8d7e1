"""The LightningModule around a predictor."""

from typing import Any, Literal

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import MeanMetric

from padtorch.channel import PanelArray
from padtorch.core.checks import check_choice, check_range, horizon_steps
from padtorch.io.weights import WeightsInfo
from padtorch.metrics import ezf_rate, nmse, sgcs
from padtorch.metrics.accuracy import aligned_nmse
from padtorch.predictors.learned.base import LearnedPredictor
from padtorch.predictors.learned.hybrid import Hybrid
from padtorch.predictors.loading import build_predictor, split_spec
from padtorch.predictors.options_state import weights_only
from padtorch.predictors.pooled_pad import PooledPAD
from padtorch.predictors.wrappers.adapter import Adapter, adapt
from padtorch.predictors.wrappers.calling import run_window, scored_entries, with_antenna_phases
from padtorch.training.data import ChannelDataModule, Drop

CHECKPOINT_VERSION = 1
_NMSE_FLOOR = 3e-5  # Errors below -45 dB are not worth pursuing at the cost of other users.
_WARM_UP = 0.02
_DECAY = 0.7


def _predict(predictor: nn.Module, drop: Drop) -> tuple[Tensor, Tensor]:
    """Return the prediction and the future, both zero where the future is unknown or junk."""
    window = drop.window
    task: dict[str, Any] = {
        "uneven": window.times is not None,
        "partial": window.observed is not None,
    }
    task |= {"array": drop.array, "on_array": True}
    predicted = run_window(adapt(predictor, drop.repairs, **task)[0], window)
    mask = scored_entries(window, drop.repairs)
    predicted, future = (x if mask is None else x * mask for x in (predicted, drop.future))
    return with_antenna_phases(predicted, future, drop.repairs), future


def _ratios(predicted: Tensor, future: Tensor, drop: Drop) -> Tensor:
    return (aligned_nmse if drop.repairs.align else nmse)(
        predicted, future, per_user=True, db=False
    )


class PredictorModule(LightningModule):
    """Trains any module that maps a history to its future, with AdamW.

    The learning rate warms up, holds, then falls linearly to zero at the trainer's last step.

    Args:
        predictor: A class path, a weights file or shipped weights to start from; or a mapping
            with class_path and init_args.
        loss: The mean of each user's NMSE in dB, one minus SGCS, or the negative EZF rate at the
            last step.
        learning_rate: Its peak.
        weight_decay: AdamW's.
        snr_db: The receiver SNR of the rate.
        export_args: Options that differ in the exported weights, such as a larger bin budget
            than training needs.
        array: The base station's array, as PanelArray's arguments.
        horizon: The steps to predict.
        instance: Train this module, in place of building one.
    """

    def __init__(
        self,
        predictor: str | dict = "padtorch.GRU",
        loss: Literal["nmse", "sgcs", "rate"] = "nmse",
        learning_rate: float = 2e-3,
        weight_decay: float = 0.01,
        snr_db: float = 20.0,
        export_args: dict | None = None,
        array: dict | None = None,
        horizon: int | list[float] = 8,
        instance: nn.Module | None = None,
    ) -> None:
        super().__init__()
        # Plain values only, so that `weights_only=True` loads them.
        self.save_hyperparameters(logger=False, ignore="instance")
        check_choice(loss, "loss", ("nmse", "sgcs", "rate"))
        check_range(learning_rate, "learning_rate", 0, 10)
        self.array = None if array is None else PanelArray(**array)
        self.is_instance = instance is not None
        self.predictor = (
            build_predictor(predictor, self.array, horizon) if instance is None else instance
        )
        self.predictor.train()
        if not any(parameter.requires_grad for parameter in self.predictor.parameters()):
            raise ValueError(f"{type(self.predictor).__name__} has no parameters to train")
        names = ("loss", "nmse", "sum_rate", "pooled_pad_nmse", "pooled_pad_sum_rate")
        self.means = {name: MeanMetric(nan_strategy="disable") for name in names}
        self._registered = nn.ModuleDict(self.means)  # So that they follow the module's device.

    def forward(self, history: Tensor) -> Tensor:
        return self.predictor(history)

    def _rate(self, predicted: Tensor, future: Tensor) -> Tensor:
        served = slice(future.shape[-2])  # No more users than antennas.
        return ezf_rate(predicted[served, -1], future[served, -1], self.hparams["snr_db"])

    def _loss(self, predicted: Tensor, future: Tensor, drop: Drop) -> Tensor:
        if self.hparams["loss"] == "rate":
            return -self._rate(predicted, future).mean()
        if self.hparams["loss"] == "sgcs":
            return 1 - sgcs(predicted, future)
        return 10 * (_ratios(predicted, future, drop) + _NMSE_FLOOR).log10().mean()

    def batch_loss(self, batch: list[Drop]) -> Tensor:
        """Return the mean loss of some drops."""
        return torch.stack([self._loss(*_predict(self.predictor, x), x) for x in batch]).mean()

    def training_step(self, batch: list[Drop]) -> Tensor:
        loss = self.batch_loss(batch)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, batch: list[Drop]) -> None:
        for drop in batch:
            pairs = {"": _predict(self.predictor, drop)}
            self.means["loss"].update(self._loss(*pairs[""], drop))
            if drop.array is not None and drop.history.shape[1] > 1:
                pairs["pooled_pad_"] = _predict(
                    PooledPAD(drop.array, self.hparams["horizon"]), drop
                )
            for prefix, (predicted, future) in pairs.items():
                self.means[f"{prefix}nmse"].update(_ratios(predicted[:, -1:], future[:, -1:], drop))
                self.means[f"{prefix}sum_rate"].update(self._rate(predicted, future).sum())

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
        checkpoint["padtorch_format_version"] = CHECKPOINT_VERSION

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get("padtorch_format_version")
        if version != CHECKPOINT_VERSION:
            raise ValueError(
                f"the checkpoint has format {version}, and this padtorch reads format "
                f"{CHECKPOINT_VERSION}; use one from `padtorch train`, or upgrade padtorch"
            )

    def trained(self) -> nn.Module:
        """Return the module whose weights are exported, without our wrappers."""
        return self.predictor.get_submodule("module" if isinstance(self.predictor, Adapter) else "")

    def export(self, data: ChannelDataModule) -> tuple[dict[str, Tensor], WeightsInfo]:
        """Return the weights, and the description that lets ``load_predictor`` rebuild them.

        Fine-tuned weights go on accepting every history and step that they did before.
        """
        source, options, _ = split_spec(self.hparams["predictor"])
        module, about = self.trained(), data.describe()
        history = [min(data.histories), max(data.histories)]
        steps = list(horizon_steps(data.horizon))
        if isinstance(self.predictor, Adapter) and not self.predictor.history:  # It interpolates.
            steps = list(self.predictor.outputs or steps)
        if self.is_instance:
            source = f"{type(module).__module__}.{type(module).__qualname__}"
            if isinstance(module, LearnedPredictor) and source.startswith("padtorch."):
                options = module.options()
            else:
                about["instance"] = True
        if isinstance(earlier := getattr(self.predictor, "trained_for", None), WeightsInfo):
            source, options = earlier.class_path, earlier.init_args | options
            history = [min(history[0], earlier.history[0]), max(history[1], earlier.history[1])]
            if max(earlier.horizon) >= max(steps):
                steps = earlier.horizon
        if isinstance(module, LearnedPredictor):
            if not data.cutter.sounding.even or (data.file and data.file.times is not None):
                history[1] = max(history[1], module.max_history)  # Resampling lengthens it.
            options |= {"max_horizon": module.max_horizon}
            options |= {"min_history": history[0], "max_history": history[1]}
        options |= self.hparams["export_args"] or {}
        if isinstance(module, Hybrid):
            options.pop("version", None)  # The tensors tell it.
        return weights_only(module.state_dict()), WeightsInfo(
            source, options, steps, history, about
        )
