"""Ray-trace straight tracks through Sionna RT's Munich scene, in the reference arrays and band.

Each sample is traced anew, so paths appear and vanish. The file's axes are batch time rx tx freq.
It needs `pip install sionna-rt`, and on a CPU LLVM 19 (Debian: libllvm19, with
DRJIT_LIBLLVM_PATH naming it if other versions are installed). It does not need padtorch.
"""

import argparse
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np

CARRIER_HZ, SPACING_HZ, TONES = 3.5e9, 360e3, 51
BASE_STATION_M = (8.5, 21.0, 27.0)  # On a roof, looking north.
USER_HEIGHT_M = 1.5
REACH_M = (40.0, 160.0)
FEWEST_PATHS = 6
MOST_TRIES = 100  # For each track.


def build_scene() -> Any:
    from sionna import rt

    scene = rt.load_scene(rt.scene.munich, merge_shapes=True)
    scene.frequency = CARRIER_HZ
    spacing = {"vertical_spacing": 0.8, "horizontal_spacing": 0.5}
    scene.tx_array = rt.PlanarArray(
        num_rows=2, num_cols=8, pattern="tr38901", polarization="cross", **spacing
    )
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="VH")
    scene.add(rt.Transmitter("bs", position=BASE_STATION_M, orientation=(math.pi / 2, 0.0, 0.0)))
    # One receiver a call: with many, the solver drops paths by the receiver's index.
    scene.add(rt.Receiver("user", position=(0.0, 0.0, USER_HEIGHT_M)))
    return scene


def trace(scene: Any, solver: Any, place: complex, rays: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the gains ``[rx, tx, path]`` and the delays ``[path]`` at a place ``x + jy``."""
    scene.get("user").position = (place.real, place.imag, USER_HEIGHT_M)
    paths = solver(scene, max_depth=3, samples_per_src=rays, refraction=False, diffraction=True)
    gains, delays = paths.cir(normalize_delays=False, out_type="numpy")
    valid = delays.reshape(-1) >= 0
    return gains[0, :, 0, :, :, 0][..., valid], delays.reshape(-1)[valid].astype(float)


def track(
    scene: Any, solver: Any, draws: np.random.Generator, settings: argparse.Namespace
) -> np.ndarray:
    """Return ``[time, rx, tx, freq]`` from a random start that has paths all the way."""
    tones = (np.arange(TONES) - TONES // 2) * SPACING_HZ
    for _ in range(MOST_TRIES):
        bearing, heading = np.exp(1j * np.radians(draws.uniform((30, 0), (150, 360))))
        start = complex(*BASE_STATION_M[:2]) + draws.uniform(*REACH_M) * bearing
        step = heading * settings.speed_kmh / 3.6 * settings.period_ms * 1e-3
        samples = []
        for at in range(settings.samples):
            gains, delays = trace(scene, solver, complex(start + at * step), settings.rays)
            if len(delays) < (1 if at else FEWEST_PATHS):  # Inside a building, or in deep shadow.
                break
            if at == 0:
                first = delays.min()  # The receiver keeps the timing of the first sample.
            samples.append(gains @ np.exp(-2j * np.pi * (delays - first)[:, None] * tones))
        else:
            return np.stack(samples).astype(np.complex64)
    sys.exit(f"no start with {FEWEST_PATHS} paths in {MOST_TRIES} tries; raise --rays")


def main() -> None:
    from sionna import rt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("tracks.npy"))
    for name, default in (("tracks", 16), ("samples", 40), ("rays", 100_000), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--speed_kmh", type=float, default=30.0)
    parser.add_argument("--period_ms", type=float, default=2.5)
    settings = parser.parse_args()
    if settings.output.exists():
        sys.exit(f"{settings.output} exists; choose another --output")
    scene, solver, draws = build_scene(), rt.PathSolver(), np.random.default_rng(settings.seed)
    tracks = []
    for at in range(1, settings.tracks + 1):
        tracks.append(track(scene, solver, draws, settings))
        print(f"Track {at} of {settings.tracks}", flush=True)
    np.save(settings.output, np.stack(tracks))


if __name__ == "__main__":
    main()
