"""What a run leaves behind after each validation: the best weights and the learning curve."""

import csv
import math
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from matplotlib.figure import Figure

from padtorch.io.atomic import atomic_path
from padtorch.io.figures import save_figure
from padtorch.io.weights import write_weights
from padtorch.training.data import ChannelDataModule
from padtorch.training.module import PredictorModule

WEIGHTS_NAME = "weights.safetensors"
_PANELS = {
    "Loss": {"val_loss": "validation"},
    "NMSE at the last step (dB)": {"val_nmse_db": "trained", "val_pooled_pad_nmse_db": "PooledPAD"},
    "Sum rate (bit/s/Hz)": {"val_sum_rate": "trained", "val_pooled_pad_sum_rate": "PooledPAD"},
}


class Report(Callback):
    """Exports the weights whenever the validation loss improves, and redraws the curve."""

    def __init__(self, folder: Path, data: ChannelDataModule) -> None:
        self.folder, self.data = folder, data
        self.rows: list[dict[str, float]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = state_dict["rows"]

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        logged = {k: float(v) for k, v in trainer.callback_metrics.items() if k.startswith("val_")}
        if not math.isfinite(logged["val_loss"]):
            raise ValueError(
                f"the validation loss is {logged['val_loss']} at step {trainer.global_step}; "
                "lower the learning_rate"
            )
        improved = all(logged["val_loss"] <= row["val_loss"] for row in self.rows)
        self.rows.append({"step": trainer.global_step, **logged})
        if trainer.is_global_zero:
            assert isinstance(pl_module, PredictorModule)
            if improved:
                weights = pl_module.export(self.data)
                write_weights(self.folder / WEIGHTS_NAME, *weights, overwrite=True)
            self._write_curve()

    def _write_curve(self) -> None:
        with (
            atomic_path(self.folder / "learning_curve.csv", overwrite=True) as temporary,
            temporary.open("w", newline="") as file,
        ):
            writer = csv.DictWriter(file, list(self.rows[-1]))
            writer.writeheader()
            writer.writerows(self.rows)
        figure = Figure(figsize=(12, 3.6), layout="constrained")
        for axes, (title, curves) in zip(figure.subplots(1, 3), _PANELS.items(), strict=True):
            for key in (key for key in curves if key in self.rows[-1]):
                points = [(row["step"], row[key]) for row in self.rows]
                axes.plot(*zip(*points, strict=True), ".-", label=curves[key])
            axes.set(xlabel="Step", title=title)
            axes.grid(alpha=0.3)
            axes.legend()
        save_figure(figure, self.folder / "learning_curve.png")
