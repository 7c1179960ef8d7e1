"""What users' scripts do. Each runs in a fresh process, with the default threads and full sizes."""

import os
import sys
import threading

import torch

import padtorch as pt
from padtorch.evaluation.running.run import ALL_METHODS

SCENARIO = pt.Scenario(speed_kmh=45.0)
ARRAY = SCENARIO.bs_array


def channel(users, steps):
    generator = torch.Generator().manual_seed(0)
    clean = pt.CDL(SCENARIO).sample(users, steps, generator=generator)
    return pt.add_noise(clean, 20.0, generator=generator), clean


def settings():
    return torch.__config__.parallel_info(), threading.active_count(), dict(os.environ)


def invert_large_matrices():
    matrices = torch.randn(4, 200, 200) + 30 * torch.eye(200)
    assert torch.allclose(torch.linalg.inv(matrices) @ matrices, torch.eye(200), atol=1e-4)


@torch.no_grad()
def each_predictor_leaves_the_process_as_it_was():
    (noisy, clean), before, random = channel(16, 17), settings(), torch.get_rng_state()
    for name in ALL_METHODS[2:]:
        users = 4 if name == "off-grid-pad" else 16
        future = pt.build_predictor(name, ARRAY, 1)(noisy[:users, :16])
        assert pt.nmse(future, clean[:users, 16:]) < -3, name
        assert settings() == before, name
    assert torch.equal(torch.get_rng_state(), random)
    invert_large_matrices()


def a_tracker_goes_through_its_refits():
    (noisy, clean), tracker = channel(8, 72), pt.Tracker(ARRAY)
    for at in range(64):
        tracker.push(noisy[:, at])
    assert pt.nmse(tracker.predict(), clean[:, -1:]) < -20
    invert_large_matrices()


def our_solves_survive_the_users_own_setting():
    torch.set_num_threads(2)
    history = channel(2, 16)[0].requires_grad_()
    with pt.chunk_memory(256):  # Both users in one batched solve.
        pt.OffGridPAD(ARRAY, 1, max_paths=256, rounds=8)(history).abs().sum().backward()
        pt.functional.fill_gaps(channel(2, 200)[0][..., :2, :4], torch.arange(200) == 7)
    assert history.grad.isfinite().all()


def a_thread_outlives_the_main_one():
    def late():
        threading.main_thread().join()
        print(pt.PooledPAD(ARRAY, 1)(history).shape)

    history = channel(16, 16)[0]
    pt.PooledPAD(ARRAY, 1)(history)
    threading.Thread(target=late).start()


def threads_that_start_during_a_call_get_the_default():
    history, counts = channel(16, 16)[0], set()
    caller = threading.Thread(target=pt.SpectralPAD(ARRAY, 1), args=(history,))
    caller.start()
    while caller.is_alive():
        probe = threading.Thread(target=lambda: counts.add(torch.get_num_threads()))
        probe.start()
        probe.join()
    assert counts == {torch.get_num_threads()}


@torch.no_grad()
def dropout_follows_the_seed():
    features = pt.NeuralPAD.FEATURES, pt.NeuralPAD.CORRECTIONS
    network = torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.Conv1d(*features, 1))
    predictor, history, futures = pt.NeuralPAD(ARRAY, 1, network), channel(8, 16)[0], []
    for seed in (0, 0, 0, 0, 1):
        torch.manual_seed(seed)
        futures.append(predictor(history))
    assert [torch.equal(x, futures[0]) for x in futures] == [True] * 4 + [False]


if __name__ == "__main__":
    for script in sys.argv[1:]:
        globals()[script]()
