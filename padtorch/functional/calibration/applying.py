"""Taking a known response out of a history, and putting it back into the prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from padtorch.core.constants import readable
from padtorch.core.elementary import abs2, constant, nonzero
from padtorch.core.precision import widen


def checked_response(response: Any) -> Tensor:
    """Return a response as complex ``[tx, freq or 1]``, if a channel can be divided by it."""
    if isinstance(response, np.ndarray):
        response = torch.from_numpy(response.copy())
    if not isinstance(response, Tensor) or response.ndim not in (1, 2) or not response.numel():
        found = list(response.shape) if isinstance(response, Tensor) else type(response).__name__
        raise ValueError(
            f"response must be a complex tensor [tx, freq], as estimate_response returns, or [tx]; "
            f"found {found}"
        )
    response = response.to(torch.promote_types(response.dtype, torch.complex64)).resolve_conj()
    if readable(response) and not (response.isfinite() & (response != 0)).all():
        raise ValueError(
            "response must be finite and not zero; give a dead antenna or an empty tone the value 1"
        )
    return response.reshape(len(response), -1)


def divided(channel: Tensor, response: Tensor) -> Tensor:
    """Divide ``[..., tx, freq]`` by a response, which may go on beyond its band."""
    antennas, tones = channel.shape[-2:]
    if response.shape[0] != antennas or 1 < response.shape[1] < tones:
        raise ValueError(
            f"the response is {list(response.shape)} ([tx, freq]), but the channel has {antennas} "
            f"antennas and {tones} tones; estimate it on the same array and band"
        )
    return channel / response[:, :tones].to(channel)


def at_tones(response: Tensor, tones: Sequence[float]) -> Tensor:
    """Return a response on any tones: as it is on its own, and else as a gain, phase and delay."""
    count, wanted = response.shape[1], constant(tones, response.device)
    place = widen(torch.arange(count, device=response.device)) - (count - 1) / 2
    turns = widen((response[:, 1:] * response[:, :-1].conj()).angle())
    phase = torch.nn.functional.pad(turns, (1, 0)).cumsum(1)
    slope = (phase * place).sum(1, True) / nonzero(place.square().sum())
    flat = response * torch.exp(-1j * slope * place)
    nearest = flat[:, wanted.round().long().clamp(0, count - 1)]
    known = (wanted >= 0) & (wanted <= count - 1)
    level = torch.where(known, nearest, flat.mean(1, True))
    return level * torch.exp(1j * slope * (wanted - (count - 1) / 2))


def multiplied(
    found: Sequence[Tensor], response: Tensor, tones: Sequence[float] | None = None
) -> list[Tensor]:
    """Multiply a prediction of some ``tones`` by a response, and any stated error after it."""
    mean, *error = found
    if tones is None and response.shape[1] not in (1, mean.shape[-1]):
        raise ValueError(
            f"the response has {response.shape[1]} tones, and the channel {mean.shape[-1]}; "
            "estimate it on the same band"
        )
    factor = (response if tones is None else at_tones(response, tones)).to(mean)
    return [mean * factor, *(x * abs2(factor).mean() for x in error)]
