"""Predicting slot by slot."""

from collections import deque
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from padtorch.core.checks import MAX_HORIZON, ShortHistoryError, check_channel, check_int
from padtorch.core.constants import readable
from padtorch.core.history import Forecast, checked_observed
from padtorch.predictors.base import sounding_arguments

Users = int | slice | Sequence[int] | Tensor


class Stream:
    """Keeps the newest soundings of a batch of users, and predicts from them on request.

    The result is that of one call of the predictor on the same window. Samples are copied and
    detached, so memory stays constant. A user with too few samples comes back NaN; if no
    user has enough, that is an error.

    Args:
        predictor: Any module that maps a history to its future.
        history: How many soundings to keep.

    >>> import torch
    >>> from padtorch import HoldLast
    >>> stream = Stream(HoldLast(horizon=2), history=4)
    >>> stream.push(torch.ones(3, 2, 32, 51, dtype=torch.complex64))  # [user, rx, tx, freq]
    >>> stream.predict().shape
    torch.Size([3, 2, 2, 32, 51])
    """

    def __init__(self, predictor: nn.Module, history: int = 32) -> None:
        check_int(history, "history", high=MAX_HORIZON)
        self.predictor, self.history = predictor, history
        self.reset()

    def reset(self, users: Users | None = None) -> None:
        """Forget the soundings of these users, an index into the leading axes, or of all."""
        if users is None:
            self._samples: deque[Tensor] = deque(maxlen=self.history)
            self._times: deque[Tensor] = deque(maxlen=self.history)
            self._observed: deque[Tensor | None] = deque(maxlen=self.history)
            self._counts = torch.zeros((), dtype=torch.long, device="cpu")
        elif self._samples:
            self._counts[users.cpu() if isinstance(users, Tensor) else users] = 0

    def push(
        self, sample: Tensor, time: float | Tensor | None = None, observed: Tensor | None = None
    ) -> None:
        """Add a sounding ``[..., rx, tx, freq]``. If it is refused, the stream stays as it was.

        Args:
            sample: Of the same shape each time.
            time: In periods, for all users or for each; by default one after the last.
            observed: Boolean, broadcasting to the sample.
        """
        check_channel(sample, "sample", "rx, tx, freq")
        last = self._samples[-1] if self._samples else sample
        if (sample.shape, sample.dtype, sample.device) != (last.shape, last.dtype, last.device):
            raise ValueError(
                f"sample must be {last.dtype} {list(last.shape)} on {last.device} like those "
                f"before, found {sample.dtype} {list(sample.shape)} on {sample.device}; call "
                "reset() to start afresh"
            )
        when = self._checked_time(time, sample.shape[:-3])
        if observed is not None:
            observed = checked_observed(observed, sample[None])[0]
            observed = None if readable(observed) and observed.all() else observed.clone()
            sounding_arguments(self.predictor, observed=observed)
        self._counts = (self._counts + 1).clamp(max=self.history).expand_as(when).clone()
        self._samples.append(sample.detach().clone())
        self._times.append(when)
        self._observed.append(observed)

    def _checked_time(self, time: float | Tensor | None, lead: torch.Size) -> Tensor:
        if time is None:
            time = self._times[-1] + 1 if self._times else 0.0
        when = torch.as_tensor(time, dtype=torch.float64).detach().cpu()
        if when.shape not in ((), lead) or not when.isfinite().all():
            raise ValueError(
                f"time must be one finite number, or one for each user {list(lead)}; "
                f"found {when.tolist()!r:.60}"
            )
        if self._times:
            gaps = (when - self._times[-1])[self._counts > 0]
            if (gaps <= 0).any():
                raise ValueError(
                    f"time must be increasing, found a step of {gaps.min():g} from the last "
                    "sounding; reset a user whose clock starts again"
                )
            sounding_arguments(self.predictor, times=_unless_even(gaps, when))
        return when.expand(lead).clone()

    def predict(self) -> Tensor:
        """Return the future ``[..., steps, rx, tx, freq]`` after each user's newest sounding."""
        return self._run(lambda *args, **kwargs: [self.predictor(*args, **kwargs)])[0]

    def forecast(self) -> Forecast:
        """Return the prediction with its expected error, from a predictor that states one."""
        method = getattr(self.predictor, "forecast", None)
        if method is None:
            name = type(self.predictor).__name__
            raise TypeError(f"{name} states no error; SpectralPAD and OffGridPAD do")
        return Forecast(*self._run(method))

    def _window(self, count: int, users: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the history ``[user, count, ...]`` of these users, and its sounding."""

        def stacked(parts: Sequence[Tensor]) -> Tensor:
            rows = (x.reshape(-1, *x.shape[self._counts.ndim :]) for x in parts[-count:])
            return torch.stack([x[users.to(x.device)] for x in rows], 1)

        history, times, observed = stacked(list(self._samples)), stacked(list(self._times)), None
        masks = list(self._observed)[-count:]
        if any(mask is not None for mask in masks):
            whole = history.new_ones((*self._counts.shape, 1, 1, 1), dtype=torch.bool)
            observed = stacked(torch.broadcast_tensors(*(whole if m is None else m for m in masks)))
        uneven = _unless_even(times.diff(), times)
        return history, sounding_arguments(self.predictor, times=uneven, observed=observed)

    def _run(self, call: Callable[..., Sequence[Tensor]]) -> list[Tensor]:
        """Call the predictor once for each length of window, the longest first."""
        counts = self._counts.flatten()
        outputs: list[Tensor] = []
        for count in counts[counts > 0].unique().flip(0).tolist():
            users = (counts == count).nonzero()[:, 0]
            history, sounding = self._window(count, users)
            try:
                results = call(history, **sounding)
            except ShortHistoryError:
                if outputs:
                    break
                raise
            outputs = outputs or [
                x.new_full((len(counts), *x.shape[1:]), torch.nan) for x in results
            ]
            for output, result in zip(outputs, results, strict=True):
                output[users.to(result.device)] = result
        if not outputs:
            raise ShortHistoryError("the stream holds no sounding yet; push one first")
        return [output.reshape(self._counts.shape + output.shape[1:]) for output in outputs]


def _unless_even(gaps: Tensor, times: Tensor) -> Tensor | None:
    return times if ((gaps - 1).abs() > 1e-6).any() else None
