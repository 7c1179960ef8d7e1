"""The other tests run on one thread and small channels, which hides what threads can break."""

import os
import subprocess
import sys

import pytest

from tests.core import user_scripts


def run(*scripts):
    plain = {key: x for key, x in os.environ.items() if not key.endswith("_NUM_THREADS")}
    plain["OMP_WAIT_POLICY"] = "PASSIVE"  # Other tests keep the cores busy.
    command = [sys.executable, user_scripts.__file__, *scripts]
    done = subprocess.run(command, env=plain, capture_output=True, text=True, timeout=400)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "script",
    [
        "each_predictor_leaves_the_process_as_it_was",
        "a_tracker_goes_through_its_refits",
        "our_solves_survive_the_users_own_setting",
    ],
)
def test_a_users_script(script):
    run(script)


def test_the_users_own_threads_and_seed():
    scripts = "threads_that_start_during_a_call_get_the_default", "dropout_follows_the_seed"
    assert "[16, 1, 2, 32, 51]" in run(*scripts, "a_thread_outlives_the_main_one")
