"""How close a prediction is to the channel."""

import torch
from torch import Tensor

from padtorch.core.checks import check_channel, check_int
from padtorch.core.chunks import map_chunks
from padtorch.core.elementary import abs2, as_real, item_scale, nonzero, phasor, rescale, unit_power
from padtorch.core.precision import always_mixed, widen
from padtorch.functional.repair.timing import band_position, best_timing
from padtorch.metrics.eigenbeam import eigenbeams


def check_pair(predicted: Tensor, actual: Tensor, axes: str = "time, rx, tx, freq") -> None:
    """Require two channels of one shape."""
    check_channel(predicted, "predicted", axes)
    check_channel(actual, "actual", axes)
    if predicted.shape != actual.shape:
        raise ValueError(
            f"predicted and actual must have the same shape [..., {axes}], "
            f"found {list(predicted.shape)} and {list(actual.shape)}"
        )


def nmse(
    predicted: Tensor,
    actual: Tensor,
    *,
    per_step: bool = False,
    per_user: bool = False,
    db: bool = True,
) -> Tensor:
    """Return the mean over users of ``|predicted - actual|^2 / |actual|^2``, in dB.

    The mean comes before the logarithm, so one diverged user shows in it.

    Args:
        predicted: ``[..., time, rx, tx, freq]``; every leading index is a user.
        actual: The same shape.
        per_step: Keep the time axis.
        per_user: Keep the leading axes.
        db: Return decibels; otherwise the plain ratio.

    >>> import torch
    >>> actual = torch.ones(3, 2, 1, 4, 5, dtype=torch.complex64)
    >>> nmse(0.9 * actual, actual, per_step=True).round()
    tensor([-20., -20.])
    """
    check_pair(predicted, actual)

    def ratio(estimate: Tensor, truth: Tensor) -> Tensor:
        unit = 1 / item_scale(truth)

        def energy(x: Tensor) -> Tensor:
            return as_real(rescale(x, unit)).flatten(2 if per_step else 1).square().sum(-1)

        return energy(estimate - truth) / energy(truth)

    value = map_chunks(ratio, predicted, actual, item_dims=4)
    if not per_user:
        value = value.reshape(-1, actual.shape[-4]).mean(0) if per_step else value.mean()
    return 10 * value.log10() if db else value


@always_mixed
def turn_onto(estimate: Tensor, truth: Tensor) -> Tensor:
    """Give each sample of ``estimate`` the complex gain and the timing that fit ``truth`` best."""
    estimate, scale = unit_power(estimate), item_scale(truth)
    products = widen((estimate.conj() * rescale(truth, 1 / scale)).sum((2, 3)))
    position = band_position(truth.shape[-1], truth.device)
    ramp = phasor(best_timing(products)[..., None] * position, products.dtype)
    gain = (products * ramp.conj()).sum(-1) / nonzero(abs2(estimate).sum((2, 3, 4)))
    return rescale(estimate * (gain[..., None] * ramp).to(truth.dtype)[:, :, None, None], scale)


def aligned_nmse(
    predicted: Tensor,
    actual: Tensor,
    *,
    per_step: bool = False,
    per_user: bool = False,
    db: bool = True,
) -> Tensor:
    """Return :func:`nmse` once each predicted sample has the best common phase, timing and gain.

    A radio draws these anew for each measurement, so nobody can predict them. It is at most 0 dB.

    >>> actual = torch.ones(2, 1, 4, 8, dtype=torch.complex64)
    >>> bool(aligned_nmse(2j * actual, actual) < -60)  # Its phase and gain do not count.
    True
    """
    check_pair(predicted, actual)
    turned = map_chunks(turn_onto, predicted, actual, item_dims=4)
    return nmse(turned, actual, per_step=per_step, per_user=per_user, db=db)


def mean_over_live(values: Tensor, live: Tensor, dim: int) -> Tensor:
    """Average over the frequency axis ``dim``, leaving out the tones that are empty."""
    return (values * live).sum(dim) / live.sum(dim).clamp(min=1)


def _subband_beams(channel: Tensor, layer: int, subband: int) -> Tensor:
    """Return that layer's eigenvector of each subband, ``[user, time, subband, tx]``."""
    padded = torch.nn.functional.pad(channel, (0, -channel.shape[-1] % subband))
    rows = padded.movedim(-1, -3).unflatten(-3, (-1, subband)).flatten(-3, -2).contiguous()
    return eigenbeams(rows, layer)[-1]


def sgcs(
    predicted: Tensor,
    actual: Tensor,
    *,
    per_step: bool = False,
    per_user: bool = False,
    layer: int = 1,
    subband: int = 1,
) -> Tensor:
    """Return the squared generalised cosine similarity of two eigenvectors, from 0 to 1.

    It is ``|v^H w|^2`` for the eigenvectors of ``sum H^H H`` over a subband, averaged over the
    subbands. It ignores each sample's scale and phase, and subbands on which ``actual`` is zero.

    Args:
        predicted: As for :func:`nmse`; likewise ``actual``, ``per_step`` and ``per_user``.
        layer: Which eigenvector, counted from 1 for the strongest, as 3GPP's studies do.
        subband: How many neighbouring tones share one. The last subband may be shorter.

    >>> actual = torch.tensor([1 + 0j, 0]).view(1, 1, 2, 1)
    >>> round(float(sgcs(torch.ones_like(actual), actual)), 3)  # 45 degrees apart.
    0.5
    """
    check_pair(predicted, actual)

    check_int(subband, "subband")
    subband, (rx, tx) = min(subband, actual.shape[-1]), actual.shape[-3:-1]
    check_int(layer, "layer, where 1 is the strongest,", high=min(rx * subband, tx))

    def similarity(estimate: Tensor, truth: Tensor) -> Tensor:
        first, second = (_subband_beams(x, layer, subband) for x in (estimate, truth))
        return mean_over_live(abs2((first * second.conj()).sum(-1)), (second != 0).any(-1), -1)

    value = map_chunks(similarity, predicted, actual, item_dims=4)
    if not per_user:
        value = value.reshape(-1, actual.shape[-4]).mean(0)
    return value if per_step else value.mean(-1)
