import pytest

import padtorch as pt
from padtorch.core.history import History
from padtorch.task import Entrant, Task
from tests.helpers import ARRAY, assert_near, channel


@pytest.mark.parametrize("scale", [1e-4, 300.0])
def test_the_stated_error_on_a_file_is_in_the_files_units(scale):
    task, history = Task(16, (1, 2), measured=True), scale * channel(2)
    predictor = pt.SpectralPAD(ARRAY, 2)
    given = task.repaired(History(history), ARRAY)
    mean, error = Entrant(predictor, task, ARRAY).predict(given, forecast=True)
    expected = predictor.forecast(history)
    assert_near(mean, expected.mean, 1e-2)
    assert_near(error, expected.error, 1e-2)
