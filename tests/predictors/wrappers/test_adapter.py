import inspect
from dataclasses import fields

import pytest
import torch

import padtorch as pt
from padtorch.core.history import History
from padtorch.io.options import FileOptions, Repairs
from padtorch.task import Entrant, Repaired, Task
from padtorch.training.data import ChannelDataModule
from tests.helpers import assert_near, channel


class Rotating(pt.Predictor):
    """A user's predictor, which reads its own steps and knows no argument for them."""

    def forward(self, history):
        turns = torch.exp(1j * torch.tensor(self.steps)).view(-1, 1, 1, 1)
        return history[:, -1:] * turns


@pytest.mark.parametrize("wrap", [lambda x: x, torch.nn.Sequential, pt.Resampled, pt.FillGaps])
def test_each_user_gets_its_own_steps_and_the_module_keeps_its_own(wrap):
    own, history, steps = Rotating(1), channel(), torch.tensor([[0.5], [2.0], [0.5]]).double()
    seen = []
    own.register_forward_pre_hook(lambda *_: seen.append(own.steps))
    found = Entrant(wrap(own), Task(16, (2,))).predict(Repaired(History(history)), steps)[0]
    assert_near(found, history[:, -1:] * torch.exp(1j * steps).view(3, 1, 1, 1, 1), 1e-6)
    assert seen == [(1,), (1,)]


def test_a_module_without_steps_says_what_it_needs():
    entrant = Entrant(lambda history: history[:, :1], Task(16, (1,)))
    with pytest.raises(ValueError, match="give its forward an argument steps"):
        entrant.predict(Repaired(History(channel())), torch.ones(3, 1))


def test_training_takes_every_file_and_repair_option():
    names = {option.name for kind in (FileOptions, Repairs) for option in fields(kind)}
    assert names <= set(inspect.signature(ChannelDataModule).parameters)
