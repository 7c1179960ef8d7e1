import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch

import padtorch as pt
from padtorch.core import threads
from padtorch.core.chunks import chunk_size, map_chunks
from padtorch.core.threads import run_on_workers
from tests.helpers import ARRAY, assert_near, channel


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def pieces(function, count=8, **options):
    with pt.chunk_memory(1e-3):
        return map_chunks(function, torch.ones(count, 512, **options), item_dims=1)


def test_pieces_run_side_by_side_with_one_thread_each():
    both, seen = threading.Barrier(2, timeout=20), set()

    def spy(x):
        both.wait()
        seen.add(
            (threading.get_ident(), torch.get_num_threads(), torch.is_inference_mode_enabled())
        )
        return 2 * x

    with torch.inference_mode():
        assert pieces(spy).eq(2).all()
    assert len(seen) == 2
    assert {state[1:] for state in seen} == {(1, True)}


def test_the_libraries_are_found_before_any_thread_starts(monkeypatch):
    threads._libraries.cache_clear()
    seen, find = [], threads.ThreadpoolController

    def spy():
        seen.append(threading.active_count())
        return find()

    monkeypatch.setattr(threads, "ThreadpoolController", spy)
    pieces(torch.neg)
    assert seen == [threading.active_count()]


def test_the_callers_settings_stay_also_for_later_threads():
    torch.set_num_threads(3)
    before = torch.__config__.parallel_info(), threading.active_count()
    pieces(torch.neg)
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert (torch.get_num_threads(), later, torch.is_grad_enabled()) == (3, [3], True)
    assert (torch.__config__.parallel_info(), threading.active_count()) == before


def test_each_thread_has_the_callers_context_no_gradients_and_one_thread_of_mkl():
    both, seen = threading.Barrier(2, timeout=20), set()

    def spy():
        both.wait()
        counts = re.findall(r"_get_max_threads\(\) : (\d+)", torch.__config__.parallel_info())
        seen.add((chunk_size(2**20, torch.device("cpu")), torch.is_grad_enabled(), *set(counts)))

    with pt.chunk_memory(3):
        run_on_workers([spy, spy])
    assert seen == {(3, False, "1")}


def test_a_call_does_not_wait_for_another_threads_call():
    entered, release = threading.Barrier(3, timeout=20), threading.Event()

    def stuck():
        entered.wait()
        release.wait(20)

    other = threading.Thread(target=run_on_workers, args=([stuck, stuck],))
    other.start()
    entered.wait()
    pt.PooledPAD(ARRAY, 1)(channel(1))
    assert other.is_alive()
    release.set()
    other.join()


def test_the_caller_works_alone_if_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert pieces(torch.neg).eq(-1).all()


@pytest.mark.parametrize("name", ["pooled-pad", "hybrid", "spectral-pad", "off-grid-pad", "rnn"])
@torch.no_grad()
def test_results_do_not_depend_on_the_number_of_threads(name):
    predictor, found = pt.Aligned(pt.build_predictor(name, ARRAY, [2])), []
    history = channel(3, 8, dtype=torch.complex128)  # Not the precision of the weights.
    for count in (1, 2, 3):
        torch.set_num_threads(count)
        with pt.chunk_memory(0.01):
            found.append(predictor(history))
    assert torch.equal(found[1], found[2])
    assert_near(found[0], found[1], 1e-12)


def test_gradients_and_modes_keep_the_work_in_the_calling_thread():
    threads = set()

    def spy(x):
        threads.add(threading.current_thread())
        return 2 * x

    assert pieces(spy, requires_grad=True).requires_grad
    for mode in (torch.autocast("cpu"), torch.device("cpu"), torch.profiler.profile()):
        with mode:
            pieces(spy)
    assert threads == {threading.current_thread()}
    assert pt.load_predictor("hybrid", ARRAY)(channel()).requires_grad


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_or_ctrl_c_drops_the_remaining_pieces(error, request):
    calls, threads = [], threading.active_count()
    before = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # A background job ignores it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def fail(x):
        calls.append(None)
        if len(calls) == 1 and error is ValueError:
            raise ValueError("the first piece")
        if len(calls) == 3 and error is KeyboardInterrupt:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.02)
        return x

    with pytest.raises(error):
        pieces(fail, 200)
    assert threading.active_count() == threads  # Nothing is still running.
    assert pieces(torch.neg).eq(-1).all()
    assert len(calls) < 100


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_starts_threads_of_its_own():
    pieces(torch.neg)

    def collate(_):
        torch.set_num_threads(2)
        return pieces(torch.neg)

    loader = torch.utils.data.DataLoader([0], num_workers=1, collate_fn=collate, timeout=60)
    assert next(iter(loader)).eq(-1).all()


@pytest.mark.parametrize(("start", "policy"), [("-m padtorch", "PASSIVE"), ("-m other", "None")])
def test_only_the_command_asks_threads_to_sleep(start, policy, tmp_path):
    (tmp_path / "padtorch").mkdir()
    launch = tmp_path / "padtorch" / "__init__.py"
    launch.write_bytes(Path(pt._launch.__file__).read_bytes())
    report = "import os, padtorch; print(os.environ.get('OMP_WAIT_POLICY'))"
    for name in ("padtorch/__main__.py", "other.py"):
        (tmp_path / name).write_text(report)
    plain = {key: x for key, x in os.environ.items() if key != "OMP_WAIT_POLICY"}
    command = [sys.executable, *start.split(), "train", "--seed", "1"]
    assert subprocess.check_output(command, cwd=tmp_path, env=plain, text=True).strip() == policy
