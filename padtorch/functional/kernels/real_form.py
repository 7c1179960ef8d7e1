"""Forward-backward statistics as real matrices.

A series and its reversed conjugate have the same Doppler, so their Gram matrices may be averaged.
With the exchange matrix ``J``, the unitary ``U = (I - jJ) / sqrt(2)`` turns such an average ``G``
into the real, symmetric ``U^H G U``: its real form. That halves the memory of sums and quarters
the work of solves.
"""

import torch
from torch import Tensor

from padtorch.core.constants import identity
from padtorch.core.elementary import as_real
from padtorch.functional.kernels.gram import forward_backward
from padtorch.functional.kernels.solvers import regularize, solve
from padtorch.functional.kernels.spectra import lag_sums

# Up to this size, one product with a matrix of size^3 zeros and ones is the fastest lag sum.
_LONGEST_SELECTION = 32


def _turn(x: Tensor, sign: int) -> Tensor:
    """Multiply ``[..., n, k]`` by ``sqrt(2) U`` (sign -1) or its adjoint (sign +1)."""
    return torch.sub(x, x.flip(-2), alpha=-sign * 1j)  # Inductor fails on some complex sums.


def real_form(gram: Tensor) -> Tensor:
    """Return the real form of the forward-backward average of ``[..., n, n]``."""
    real, imag = as_real(forward_backward(gram)).unbind(-1)
    return real + imag.flip(-1)


def window_real_form(series: Tensor, window: int) -> Tensor:
    """Return the real form for all sliding windows of ``[..., time, series]``, from the data."""
    samples, count = series.shape[-2:]
    columns = (samples - window + 1) * count
    planes = as_real(_turn(series.flatten(-2).unfold(-1, columns, count), -1)).flatten(-2)
    return (planes @ planes.mT).mul_(0.5 / columns)


def toeplitz_real_form(correlation: Tensor) -> Tensor:
    """Return the real form of ``G[t, s] = r[s - t]`` for a correlation ``[..., n]``."""
    size = correlation.shape[-1]
    both_sides = torch.cat([correlation.flip(-1), correlation[..., 1:].conj()], -1)
    even, odd = (part.unfold(-1, size, 1) for part in (both_sides.real, both_sides.imag))
    return even.flip(-1) + odd


def solve_real_form(form: Tensor, rhs: Tensor, load: Tensor | float = 0.0) -> Tensor:
    """Solve ``(G + load I) x = rhs`` for complex ``[..., n, k]``, given the real form of ``G``."""
    planes = as_real(_turn(rhs, 1) * 0.5).flatten(-2).expand(*form.shape[:-1], -1)
    solution = solve(regularize(form, load), planes)
    return _turn(torch.complex(solution[..., ::2], solution[..., 1::2]), -1)


def fit_real_form(form: Tensor, load: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """Return what ``fit_recurrence`` does, and the power ``[..., 1]`` that it leaves over."""
    # The newest sample turns into the last and the first unit vector, whose solutions suffice.
    size = form.shape[-1]
    ends = identity(size, form.dtype, form.device)[:, :: size - 1]
    first, last = solve(regularize(form, load), ends.expand(*form.shape[:-1], 2)).unbind(-1)
    older, newest = torch.complex(last + first.flip(-1), first - last.flip(-1)).split(
        [size - 1, 1], -1
    )
    residual = newest.reciprocal()  # Rounding turns the whole solution, so its phase must go too.
    return older * -residual, 2 * residual.abs()


def _lag_sums(form: Tensor) -> Tensor:
    flipped = form.flip(-2)
    return torch.complex(lag_sums(form + form.mT), lag_sums(flipped.mT - flipped)) * 0.5


def real_form_lag_sums(form: Tensor) -> Tensor:
    """Return the ``lag_sums`` of the matrix ``[..., n, n]`` whose real form this is.

    The real parts are sums along the form's diagonals, and the imaginary parts sums across them.
    """
    size = form.shape[-1]
    if size > _LONGEST_SELECTION:
        return _lag_sums(form)
    lag = torch.arange(size, device=form.device)
    along, across = (lag - lag[:, None]).view(-1, 1), (size - 1 - lag - lag[:, None]).view(-1, 1)
    selection = form.new_zeros(size * size, size, 2)
    selection[..., 0].scatter_(1, along.abs(), 0.5 + 0.5 * (along == 0).to(form.dtype))
    selection[..., 1].scatter_(1, across.abs(), 0.5 * across.sign().to(form.dtype))
    return torch.view_as_complex((form.flatten(-2) @ selection.flatten(1)).unflatten(-1, (size, 2)))
