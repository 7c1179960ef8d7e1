"""``padtorch generate``."""

import math
from dataclasses import asdict
from typing import Literal

import torch
from jsonargparse import ArgumentParser, Namespace

from padtorch.channel import CDL, Impairments, Scenario
from padtorch.channel.seeds import stream_generator
from padtorch.commands.options import (
    add_device_argument,
    built,
    checked_device,
    progress_bar,
    require,
)
from padtorch.core.checks import check_int
from padtorch.io import Layout, channel_writer
from padtorch.io.axes import STANDARD_AXES
from padtorch.io.channel_file import BLOCK_BYTES

_MAX_BLOCK_USERS = 1024  # Bounds the memory of the rays when channels are small.


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--output", type=str | None, help=f"A .npy, .mat or .h5 file, with axes '{STANDARD_AXES}'."
    )
    parser.add_argument("--users", type=int, default=256, help="Independent users.")
    parser.add_argument("--steps", type=int, default=24, help="Samples in time.")
    parser.add_argument("--seed", type=int, default=0, help="Of the channels and their faults.")
    parser.add_argument(
        "--sample_snr_db", type=float | None, help="Add estimation noise at this SNR."
    )
    parser.add_argument(
        "--dtype", type=Literal["complex64", "complex128"], default="complex64", help="Precision."
    )
    add_device_argument(parser)
    parser.add_class_arguments(Scenario, "scenario")
    parser.add_class_arguments(Impairments, "impairments")


def run(options: Namespace) -> None:
    require(options, "output")
    values, device = built(options), checked_device(options.device)
    users, steps, dtype = values.users, values.steps, getattr(torch, values.dtype)
    check_int(users, "users")
    check_int(steps, "steps")
    check_int(values.seed, "seed", low=0, high=2**32 - 1)
    model, sample_shape = CDL(values.scenario), values.scenario.sample_shape
    layout = Layout.fit(STANDARD_AXES, (users, steps, *sample_shape), matlab=False)
    description = {key: values[key] for key in ("seed", "sample_snr_db")}
    description |= {key: asdict(values[key]) for key in ("scenario", "impairments")}

    span = max(1, BLOCK_BYTES // (2 * math.prod(sample_shape) * dtype.itemsize))
    size = min(max(1, span // steps), _MAX_BLOCK_USERS)
    channels = torch.Generator().manual_seed(values.seed)
    faults = stream_generator(values.seed, "dataset", 0)
    with (
        channel_writer(
            values.output, layout, dtype, description, overwrite=values.overwrite
        ) as put,
        progress_bar("Generating") as progress,
    ):
        for user in range(0, users, size):
            rays = model.rays(min(size, users - user), generator=channels, device=device)
            for time in range(0, steps, span):
                block = model.synthesize(rays, min(span, steps - time), start=time, dtype=dtype)
                block = values.impairments.measure(block, values.sample_snr_db, generator=faults)
                put(block, user, time)
                progress(user * steps + len(rays) * (time + block.shape[1]), users * steps)
    print(f"Wrote {list(layout.sizes)} ({STANDARD_AXES}) to {values.output}")
