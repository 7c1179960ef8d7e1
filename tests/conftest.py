import os

import pytest
import torch
from hypothesis import settings

from padtorch.cli import main

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.fixture
def padtorch(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder. With ``fails``, expect that in one plain message."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=None):
        code = main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        if fails is None:
            assert code == 0, output.err
        else:
            errors = [line for line in output.err.splitlines() if "padtorch: error" in line]
            assert code == 1
            assert len(errors) == 1
            assert "Traceback" not in output.err
            assert "--traceback" not in output.err
            for part in [fails] if isinstance(fails, str) else fails:
                assert part in errors[0]
        return output

    return run


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tracing the larger predictors takes minutes in all, so it runs with ``-m inductor``."""
    for item in items:
        traces = item.name.startswith(("test_export_with_a_dynamic_batch", "test_compile["))
        if traces and "[PooledPAD" not in item.name and "[PAD" not in item.name:
            item.add_marker(pytest.mark.inductor)
