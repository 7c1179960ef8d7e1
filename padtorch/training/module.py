"""The LightningModule around a predictor."""

from typing import Any, Literal

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import MeanMetric

from padtorch.channel import PanelArray
from padtorch.core.checks import check_choice, check_range
from padtorch.functional import pooled_pad
from padtorch.io.weights import WeightsInfo
from padtorch.metrics import ezf_rate, nmse, sgcs
from padtorch.predictors.learned import LearnedPredictor
from padtorch.predictors.loading import TrainedModule, build_predictor, run_predictor, split_spec
from padtorch.training.data import ChannelDataModule, Drop

CHECKPOINT_VERSION = 1
_NMSE_FLOOR = 3e-5  # Errors below -45 dB are not worth pursuing at the cost of other users.
_WARM_UP = 0.02
_DECAY = 0.7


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
        horizon: The number of steps to predict.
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
        horizon: int = 8,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)  # Plain values, so `weights_only=True` loads them.
        check_choice(loss, "loss", ("nmse", "sgcs", "rate"))
        check_range(learning_rate, "learning_rate", 0, 10)
        self.array = None if array is None else PanelArray(**array)
        self.predictor = build_predictor(predictor, self.array, horizon).train()
        if not any(parameter.requires_grad for parameter in self.predictor.parameters()):
            raise ValueError(f"{type(self.predictor).__name__} has no parameters to train")
        names = ("loss", "nmse", "sum_rate", "pooled_pad_nmse", "pooled_pad_sum_rate")
        self.means = {name: MeanMetric(nan_strategy="disable") for name in names}
        self._registered = nn.ModuleDict(self.means)  # So that they follow the module's device.

    def forward(self, history: Tensor) -> Tensor:
        return self.predictor(history)

    def _predict(self, drop: Drop) -> Tensor:
        extras = {}
        if isinstance(self.predictor, LearnedPredictor):
            extras["array"] = drop.array
        return run_predictor(self.predictor, drop.history, drop.future.shape[1], **extras)

    def _rate(self, predicted: Tensor, drop: Drop) -> Tensor:
        served = slice(drop.future.shape[-2])  # No more users than antennas.
        return ezf_rate(predicted[served, -1], drop.future[served, -1], self.hparams["snr_db"])

    def _loss(self, predicted: Tensor, drop: Drop) -> Tensor:
        if self.hparams["loss"] == "rate":
            return -self._rate(predicted, drop).mean()
        if self.hparams["loss"] == "sgcs":
            return 1 - sgcs(predicted, drop.future)
        ratio = nmse(predicted, drop.future, per_user=True, db=False)
        return 10 * (ratio + _NMSE_FLOOR).log10().mean()

    def training_step(self, batch: list[Drop]) -> Tensor:
        loss = torch.stack([self._loss(self._predict(drop), drop) for drop in batch]).mean()
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, batch: list[Drop]) -> None:
        for drop in batch:
            predictions = {"": self._predict(drop)}
            self.means["loss"].update(self._loss(predictions[""], drop))
            if drop.array is not None and drop.history.shape[1] > 1:
                steps = drop.future.shape[1]
                predictions["pooled_pad_"] = pooled_pad(drop.history, drop.array.grid, steps)
            for prefix, predicted in predictions.items():
                ratio = nmse(predicted[:, -1:], drop.future[:, -1:], per_user=True, db=False)
                self.means[f"{prefix}nmse"].update(ratio)
                self.means[f"{prefix}sum_rate"].update(self._rate(predicted, drop).sum())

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

    def export(self, data: ChannelDataModule) -> tuple[dict[str, Tensor], WeightsInfo]:
        """Return the weights, and the description that lets ``load_predictor`` rebuild them."""
        source, options, _ = split_spec(self.hparams["predictor"])
        module, history = self.predictor, [min(data.histories), max(data.histories)]
        if isinstance(earlier := getattr(module, "trained_for", None), WeightsInfo):
            source, options = earlier.class_path, earlier.init_args | options
        steps: list[float] = list(range(1, data.horizon + 1))
        if isinstance(module, TrainedModule):
            assert isinstance(earlier, WeightsInfo)
            module, steps = module.module, earlier.horizon
        if isinstance(module, LearnedPredictor):
            options |= {"max_horizon": module.max_horizon}
            options |= {"min_history": history[0], "max_history": history[1]}
        options |= self.hparams["export_args"] or {}
        return module.state_dict(), WeightsInfo(source, options, steps, history, data.describe())
