"""Finding a base station's response, and predicting through it."""

from typing import Any

import torch
from torch import Tensor, nn

from padtorch.channel.array import PanelArray
from padtorch.core.checks import Horizon, check_channel
from padtorch.core.gradients import warn_of_gradient
from padtorch.core.history import Forecast, History
from padtorch.functional.calibration.applying import checked_response, divided, multiplied
from padtorch.functional.calibration.estimate import blind_response
from padtorch.predictors.base import Wrapper, abilities, checked_array
from padtorch.predictors.calling import call


def estimate_response(
    history: Tensor,
    array: PanelArray,
    times: Tensor | None = None,
    observed: Tensor | None = None,
    align: bool = False,
    *,
    per_rx: bool = False,
) -> Tensor:
    """Estimate a base station's response, complex ``[tx, freq]``, from its users' histories.

    The model is ``y[user, time, rx, tx, freq] = r[tx, freq] h``, where each user's ``h`` is a sum
    of plane waves. Any phases and delays follow from the sharpness of the users' spectra, and the
    rest from the likelihood of their paths. Only what the users agree on is kept, so little
    evidence gives a response near one, as an ideal array does. A phase that is linear along the
    array or the band, and each polarisation's common factor, cannot be found; no prediction depends
    on them.

    Args:
        history: ``[..., time, rx, tx, freq]``. Eight users are enough, and more do better. Lost
            samples are skipped. No gradients pass.
        array: The base station's.
        times: As for :class:`SpectralPAD`; likewise ``observed``.
        align: The users are handsets, which lose their phase, timing and gain between soundings.
        per_rx: With ``align``, each of a user's antennas has a phase of its own.

    >>> estimate_response(torch.ones(2, 4, 1, 4, 3, dtype=torch.cfloat), PanelArray(1, 4, 1)).shape
    torch.Size([4, 3])
    """
    if per_rx and not align:
        raise ValueError("per_rx is an option of aligning; add align=True")
    grid = checked_array(array).grid
    return blind_response(History(history, times, observed), grid, align, per_rx)


def predicted_tones(predictor: Any) -> tuple[float, ...] | None:
    """Return the ``frequencies`` that a predictor gives, if they are not the history's own."""
    parts: Any = predictor.modules() if isinstance(predictor, nn.Module) else ()
    return next((x.frequencies for x in parts if getattr(x, "frequencies", None) is not None), None)


class Calibrated(Wrapper):
    """Divides the history by a base station's response, predicts, and multiplies by it again.

    The predictor then sees an ideal array, and its prediction is that of the real one. For
    handsets, use ``Calibrated(Aligned(predictor), response)``. Gradients pass to the history, to
    the predictor's weights and to the response, and the response is part of the ``state_dict``.

    Args:
        predictor: Any module that maps a history to its future.
        response: Complex ``[tx, freq]``, from :func:`padtorch.estimate_response` or from a
            measurement; or ``[tx, 1]``, if it is the same on all tones. For a predictor of other
            ``frequencies`` it may go on beyond the history's band. Where it does not, each
            chain's gain, phase and delay are carried on.
        learnable: Make the response a parameter.

    >>> from padtorch import HoldLast
    >>> response = torch.tensor([[1j], [2 + 0j]])
    >>> Calibrated(HoldLast(horizon=1), response)(response.expand(3, 1, 2, 1)).flatten()
    tensor([0.+1.j, 2.+0.j])
    """

    response_parts: Tensor  # Real, so that `.to(dtype)` and `.double()` are safe.

    def __init__(self, predictor: nn.Module, response: Tensor, *, learnable: bool = False) -> None:
        super().__init__(predictor)
        parts, self.learnable = torch.view_as_real(checked_response(response)).clone(), learnable
        if learnable:
            warn_of_gradient("a learnable response is a copy, which passes no gradient", response)
            self.response_parts = nn.Parameter(parts.detach())
        else:
            self.register_buffer("response_parts", parts)

    @property
    def response(self) -> Tensor:
        """The response as a complex tensor."""
        parts = self.response_parts
        return torch.complex(*parts.to(torch.promote_types(parts.dtype, torch.float32)).unbind(-1))

    def _run(
        self, given: History, missing: Tensor | None, steps: Horizon | None, forecast: bool
    ) -> Any:
        check_channel(given.data, "history")
        able, response = abilities(self.predictor), self.response
        options: dict[str, Any] = {} if missing is None else {"missing": missing}
        ideal = given._replace(data=divided(given.data, response))
        found = call(able, ideal, steps, forecast, **options)
        tones = predicted_tones(self.predictor) if able.other_tones else None
        real = multiplied(found if forecast else [found], response, tones)
        return Forecast(*real) if forecast else real[0]

    def forward(
        self,
        history: Tensor,
        times: Tensor | None = None,
        observed: Tensor | None = None,
        *,
        missing: Tensor | None = None,
        steps: Horizon | None = None,
    ) -> Tensor:
        return self._run(History(history, times, observed), missing, steps, False)

    def forecast(
        self,
        history: Tensor,
        times: Tensor | None = None,
        observed: Tensor | None = None,
        *,
        missing: Tensor | None = None,
        steps: Horizon | None = None,
    ) -> Forecast:
        """Return the predictor's ``forecast``, with its error in the units of the history."""
        return self._run(History(history, times, observed), missing, steps, True)
