"""Every public module, to be saved whole by a release and compared with one built today.

With a release's padtorch first on the path, this writes its file:

python -m tests.stored.modules tests/stored/modules_vN.pt
"""

import sys
import tempfile
from pathlib import Path

import torch

import padtorch as pt
from padtorch.io import WeightsInfo, write_weights

ARRAY = pt.PanelArray(1, 4, 2)
SCENARIO = pt.Scenario(speed_kmh=30.0, bs_array=ARRAY, subcarriers=6)


class Own(torch.nn.Module):
    def __init__(self, horizon):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.linspace(1, 0.5, horizon).view(-1, 1, 1, 1))

    def forward(self, history):
        return history[..., -1:, :, :, :] * self.gain


def history():
    return pt.CDL(SCENARIO).sample(2, 12, generator=torch.Generator().manual_seed(0))


def trained_module():
    info = WeightsInfo("tests.stored.modules.Own", {}, [1, 2, 3], [4, 8], {})
    with tempfile.TemporaryDirectory() as folder:
        write_weights(Path(folder, "own.safetensors"), Own(3).state_dict(), info)
        return pt.load_predictor(Path(folder, "own.safetensors"), ARRAY, [3, 1])


def first_release(**hybrid):
    statistics = pt.LongTermCovariance()
    statistics.update(history())
    return {
        "HoldLast": pt.HoldLast(2),
        "FIRWiener": pt.FIRWiener(2, model="jakes", speed_kmh=30.0),
        "KalmanAR": pt.KalmanAR(2, 3),
        "ScalarProny": pt.ScalarProny(2, solver="pinv"),
        "VectorProny": pt.VectorProny(2, denoise=True),
        "PAD": pt.PAD(ARRAY, 2),
        "PooledPAD": pt.PooledPAD(ARRAY, [2], learnable=True),
        "RNN": pt.RNN(ARRAY, 2, hidden=4, layers=2),
        "GRU": pt.GRU(ARRAY, 2, hidden=4),
        "LSTM": pt.LSTM(ARRAY, 2, hidden=4),
        "Transformer": pt.Transformer(ARRAY, 2, hidden=4),
        "Hybrid": pt.Hybrid(ARRAY, 2, hidden=4, layers=2, lines=8, **hybrid),
        "Aligned": pt.Aligned(pt.FillGaps(pt.PAD(ARRAY, 2))),
        "FillGaps": pt.FillGaps(pt.HoldLast(2)),
        "LMMSEDenoiser": pt.LMMSEDenoiser(),
        "LongTermCovariance": statistics,
        "CDL": pt.CDL(SCENARIO),
        "Rays": pt.CDL(SCENARIO).rays(1, generator=torch.Generator().manual_seed(0)),
        "Impairments": pt.Impairments(30.0, 0.5),
        "trained": trained_module(),
    }


def second_release():
    stream = pt.Stream(pt.SpectralPAD(ARRAY, [0.5]), history=6)
    for at, sample in enumerate(history()[:, :8].unbind(1)):
        stream.push(sample, at + 0.2 * (at % 2), torch.arange(6) != at)
        if at == 3:
            stream.reset(1)
    return first_release() | {
        "SpectralPAD": pt.SpectralPAD(ARRAY, [0.5]),
        "OffGridPAD": pt.OffGridPAD(ARRAY, 2, frequencies=[7], max_paths=8, rounds=2),
        "Resampled": pt.Resampled(pt.PAD(ARRAY, 2)),
        "NearestTone": pt.NearestTone(pt.HoldLast(1), [9]),
        "AlongFrequency": pt.AlongFrequency(ARRAY, 1, [7]),
        "Sounding": pt.Sounding("DDDSU", 10, 1, hops=2),
        "Stream": stream,
        "interpolated": pt.build_predictor("tests.stored.modules.Own", ARRAY, [1.5]),
    }


if __name__ == "__main__":
    torch.save(second_release() if hasattr(pt, "Stream") else first_release(), sys.argv[1])
