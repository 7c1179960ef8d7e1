import numpy as np
import pytest
import torch

import padtorch as pt
from tests.helpers import ARRAY, assert_near, channel, white

LAYOUTS = [
    ("sionna", (2, 3, 2, 1, 16, 5, 4)),
    ("sionna-uplink", (2, 1, 16, 3, 2, 5, 4)),
    ("quadriga", (2, 16, 4, 5)),
    ("freq row batch time pol col", (4, 2, 3, 5, 2, 4)),
    ("time complex tx batch", (5, 2, 16, 3)),
]


@pytest.mark.parametrize(("axes", "shape"), LAYOUTS)
def test_axes_there_and_back_with_the_gradient(axes, shape):
    values = white(*shape).real if "complex" in axes else white(*shape)
    expected = pt.read_channels(np.asarray(values), axes, array=ARRAY)
    values.requires_grad_()
    for found in (pt.from_axes(values, axes, ARRAY), pt.read_channels(values, axes, array=ARRAY)):
        assert torch.equal(found, expected)
        (gradient,) = torch.autograd.grad(found.abs().square().sum(), values)
        assert_near(gradient, 2 * values.detach(), 1e-12)
    assert torch.equal(pt.to_axes(expected, axes, values, ARRAY), values)
    newest = pt.to_axes(expected[:, -1:], axes, shape, ARRAY)
    assert torch.equal(pt.from_axes(newest, axes, ARRAY), expected[:, -1:])
    assert pt.to_axes(pt.from_axes(values.to("meta"), axes), axes, shape).shape == shape


def test_a_channel_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match=r"found \[3, 16, 2, 16, 20\]; like must"):
        pt.to_axes(channel(), "sionna", (1, 4, 2, 1, 16, 16, 20))


def test_each_user_is_scaled_to_unit_power():
    h = channel(4, dtype=torch.complex128).unflatten(0, (2, 2))
    losses = torch.tensor([[1e-7, 3e-25], [0, 40]], dtype=torch.float64)[
        ..., None, None, None, None
    ]
    found = pt.normalize_power((h * losses).cfloat())
    power = found.abs().square().mean((2, 3, 4, 5))
    assert_near(power, torch.tensor([[1.0, 1], [0, 1]]), 1e-5)
    assert_near(
        pt.normalize_power(h[:, :, :3] * 5, like=h * 5), pt.normalize_power(h)[:, :, :3], 1e-9
    )
    assert torch.autograd.gradcheck(pt.normalize_power, white(2, 2, 1, 2, 1).requires_grad_())
