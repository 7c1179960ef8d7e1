"""Delivered throughput: link adaptation over a running link, with Sionna's BLER tables.

In each downlink slot the base station precodes on the prediction, and works out the SINR that the
prediction promises. An outer loop lowers or raises that until a tenth of the blocks fail, and MCS
table 2 of TS 38.214 turns it into a block size. Whether a block arrives depends on the real SINR.
"""

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.channel.sionna import isolated_sionna
from padtorch.data.sources import CaseSource
from padtorch.evaluation.reporting.rows import Row
from padtorch.evaluation.running.intervals import Samples
from padtorch.evaluation.running.methods import Contender
from padtorch.evaluation.running.summary import mean_differences
from padtorch.metrics.rate import ezf_precoder, irc_sinr

SOUNDINGS = 12  # For which each link runs.
_BLER_TARGET = 0.1
# The most that the outer loop may take off a promise. A stale prediction promises perfect nulls, so
# it errs by more than the 20 dB that Sionna allows by default.
_LARGEST_OFFSET_DB = 60.0
_WARM_UP_SLOTS = 80  # The outer loop settles on this many, by going through the same run before.
_RESOURCE_ELEMENTS = 144  # Of one tone in a slot: a resource block with 12 symbols of data.
_TABLE = {"mcs_table_index": 2, "mcs_category": 1}  # Up to 256-QAM, on the PDSCH.
_LOWEST_CODE_RATES = 120 / 1024, 193 / 1024, 308 / 1024  # MCS 0 to 2 in Table 5.1.3.1-2.
_SNR_GRID_DB = -10, 30.01, 0.1  # Sionna's own starts at -5, where MCS 0 still works.


def link_sinrs(
    source: CaseSource,
    rows: list[Contender],
    drops: Sequence[int],
    snr_db: float,
    device: torch.device,
    streams: int = 1,
) -> dict[tuple[str, int], np.ndarray]:
    """Return ``[kind, slot, user, streams * freq]`` for each row's name and drop.

    The kinds are the real SINR, the promised one, and if the method states its error, the one that
    is promised with that error added to the noise.
    """
    noise = 10 ** (-snr_db / 10)
    found: dict[tuple[str, int], np.ndarray] = {}
    parts: dict[tuple[str, int], list[list[Tensor]]] = defaultdict(list)
    for whole in source.pieces(drops, device):
        for count, piece in source.instants(whole):
            scored = source.task.scored(count)
            for row in rows:
                with row.blamed():
                    mean, *error = row.forecast(piece) if row.forecast else [row.predict(piece)]
                parts[row.name, count].append(
                    [x[:, scored] for x in (piece.window.target, mean, *error)]
                )
    for row in rows:
        slots = []
        for count in source.cutter.counts:
            columns = zip(*parts.pop((row.name, count)), strict=True)
            actual, mean, *error = (
                torch.cat(x).unflatten(0, (len(drops), -1)).transpose(1, 2) for x in columns
            )
            precoder = ezf_precoder(mean, streams)
            promised = irc_sinr(mean, precoder, [noise, *(noise + x[:, :, None] for x in error)])
            slots.append(torch.cat([irc_sinr(actual, precoder, [noise]), promised]))
        by_user = torch.cat(slots, 2).mT.unflatten(-2, (-1, streams)).flatten(-2)
        sinrs = by_user.float().numpy(force=True)
        found |= {(row.name, drop): sinrs[:, at] for at, drop in enumerate(drops)}
    return found


def _lowest_curves(lowest: dict[str, Any]) -> dict[int, Any]:
    """Return BLER curves for MCS 0 and 1, from those of MCS 2.

    All three are QPSK, and are taken to lie equally far from capacity. So the curves move by the
    ratio of ``2^e - 1``, the SNR at which the capacity is the spectral efficiency ``e``.
    """
    needed_db = [10 * math.log10(2 ** (2 * rate) - 1) for rate in _LOWEST_CODE_RATES]
    shifts_db = (x - needed_db[-1] for x in needed_db[:-1])
    return {
        mcs: lowest | {"SNR_db": [snr_db + shift_db for snr_db in lowest["SNR_db"]]}
        for mcs, shift_db in enumerate(shifts_db)
    }


def _abstraction() -> Any:
    """Return Sionna's model of the physical layer on our table, which it has only from MCS 2 on."""
    from sionna import sys

    source = Path(sys.__file__).with_name("bler_tables") / "PDSCH_table2.json"
    table = json.loads(source.read_text("utf-8"))
    curves = table["category"]["1"]["index"]["2"]["MCS"]
    curves |= {str(k): x for k, x in _lowest_curves(curves["2"]).items() if str(k) not in curves}
    with TemporaryDirectory() as folder:
        (path := Path(folder, source.name)).write_text(json.dumps(table), "utf-8")
        return sys.PHYAbstraction(
            load_bler_tables_from=str(path), snr_db_interp_min_max_delta=_SNR_GRID_DB
        )


def adapt_links(real: Tensor, promised: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """Return each link's bits per resource element and its BLER, for ``[slot, link, freq]``."""
    with isolated_sionna(seed), torch.device("cpu"):
        from sionna.sys import EESM, OuterLoopLinkAdaptation

        slots, links, tones = real.shape
        phy, eesm = _abstraction(), EESM()
        loop = OuterLoopLinkAdaptation(phy, links, _BLER_TARGET, offset_max=_LARGEST_OFFSET_DB)
        elements = torch.full((links,), _RESOURCE_ELEMENTS * tones, dtype=torch.int32)
        mcs, feedback, blocks = torch.full_like(elements, 14), None, []

        def effective(sinr: Tensor) -> Tensor:
            return eesm(sinr.nan_to_num(0).clamp(min=1e-6).T[None, :, :, None], mcs, **_TABLE)

        for at in range(-_WARM_UP_SLOTS, slots):
            mcs = loop(elements, feedback, effective(promised[at % slots]), **_TABLE)
            bits, feedback, *_ = phy(
                mcs, sinr_eff=effective(real[at % slots]), num_allocated_re=elements, **_TABLE
            )
            blocks.append(torch.stack([bits / elements, (feedback == 0).float()]))
    bits, failures = torch.stack(blocks[_WARM_UP_SLOTS:]).mean(0)
    return bits, failures


def with_throughput(
    rows: list[Row],
    sinrs: list[np.ndarray],
    source: CaseSource,
    baselines: Sequence[str] = (),
    streams: int = 1,
) -> list[tuple[Row, str]]:
    """Add the throughput to rows, from each one's ``[drop, kind, slot, user, freq]``.

    A method that states its error gets a second row, whose MCS uses that. Each row comes with what
    is to follow its name. A user's ``streams`` carry one block together.
    """
    variants = [
        (row, x, kind) for row, x in zip(rows, sinrs, strict=True) for kind in range(1, x.shape[1])
    ]
    real, promised = (
        torch.from_numpy(np.stack([x[:, kind * use] for _, x, kind in variants])).movedim(2, 0)
        for use in (0, 1)
    )
    figures = adapt_links(real.flatten(1, 3), promised.flatten(1, 3), source.seed)
    shape = len(variants), -1, source.repeats, source.per_drop
    bits, failures = (x.view(shape).double().numpy() for x in figures)
    samples = [
        {
            "throughput": Samples(streams * sent.sum(-1), limits=(0, math.inf), of_drops=True),
            "bler": Samples(failed.mean(-1), limits=(0, 1), of_drops=True),
        }
        for sent, failed in zip(bits, failures, strict=True)
    ]
    pairs = list(zip(variants, samples, strict=True))
    bases = [own for (row, _, kind), own in pairs if kind == 1 and row.method in baselines]
    found = []
    for (row, _, kind), own in pairs:
        changes: dict[str, Any] = {key: x.estimated(source) for key, x in own.items()}
        if row.differences is not None and (paired := mean_differences(own, bases, source)):
            changes["differences"] = row.differences | paired
        found.append((replace(row, **changes), "" if kind == 1 else ", MCS from its error"))
    return found
