import warnings
from dataclasses import replace

import pytest
import torch

import padtorch as pt
from tests.helpers import SMALL, channel, seeded


def test_user_dim_names_the_users():
    h = channel(4, 6, None)
    expected = torch.stack([pt.ezf_rate(h[:, at], h[:, at + 3]) for at in range(3)], 1)
    for user_dim in (0, -5):
        torch.testing.assert_close(pt.ezf_rate(h[:, :3], h[:, 3:], user_dim=user_dim), expected)
    with pytest.raises(ValueError, match="one of the axes before rx"):
        pt.ezf_rate(h, h, user_dim=2)


@pytest.mark.parametrize("model", "ABCDE")
@pytest.mark.parametrize("speed_kmh", [3.0, 60.0])
def test_time_in_the_place_of_users_draws_a_warning(model, speed_kmh):
    h = channel(8, 8, None, pt.Scenario(model, speed_kmh=speed_kmh))
    for wrong in (h, h[:, :2], h[None], h[0]):
        with pytest.warns(UserWarning, match="consecutive samples.*user_dim=0"):
            pt.ezf_rate(wrong, wrong)
    with pytest.warns(UserWarning, match="only one user"):
        pt.ezf_rate(h[:, -1:], h[:, -1:])


@pytest.mark.parametrize("model", "ABCDE")
def test_real_drops_draw_none(model):
    generator = pt.CDL(replace(SMALL, model=model))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(10):
            h = generator.sample(8, 3, generator=seeded(seed))
            drops = h[:, 0].unflatten(0, (4, 2)), h[:, 0].unflatten(0, (2, 4))
            for right in (h[:, 0], h[:4, 0], h[:1, 0], h.transpose(0, 1), *drops):
                pt.ezf_rate(right, right)
        pt.ezf_rate(h[:, :1], h[:, :1], user_dim=-4)
