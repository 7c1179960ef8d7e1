"""The unitary transform, which makes forward-backward averaged Gram matrices real.

A series and its reversed conjugate have the same Doppler, so their Gram matrices may be averaged.
With the exchange matrix ``J``, the unitary ``U = (I - jJ) / sqrt(2)`` turns such an average ``G``
into the real, symmetric ``U^H G U``, as in Unitary ESPRIT (Haardt and Nossek, 1995). That halves
the memory of sums and quarters the work of solves.
"""

import torch
from torch import Tensor

from padtorch.core.constants import built_once, identity
from padtorch.core.elementary import as_real, rescale
from padtorch.core.precision import wide_real
from padtorch.functional.linalg.gram import forward_backward, lag_sums
from padtorch.functional.linalg.solvers import regularize, solve

_LONGEST_TABLE = 32  # Up to this size, one product with a table is the fastest Toeplitz matrix.


def _turn(x: Tensor, sign: int) -> Tensor:
    """Multiply ``[..., n, k]`` by ``sqrt(2) U`` (sign -1) or its adjoint (sign +1)."""
    return torch.sub(x, x.flip(-2), alpha=-sign * 1j)  # Inductor fails on some complex sums.


def unitary_transform(gram: Tensor) -> Tensor:
    """Return the transform of the forward-backward average of ``[..., n, n]``."""
    real, imag = as_real(forward_backward(gram)).unbind(-1)
    return real + imag.flip(-1)


def unitary_window_gram(series: Tensor, window: int) -> Tensor:
    """Return the transformed Gram matrix of all sliding windows of ``[..., time, series]``."""
    samples, count = series.shape[-2:]
    columns = (samples - window + 1) * count
    planes = as_real(_turn(series.flatten(-2).unfold(-1, columns, count), -1)).flatten(-2)
    return (planes @ planes.mT).mul_(0.5 / columns)


def _unitary_toeplitz(correlation: Tensor) -> Tensor:
    size = correlation.shape[-1]
    both_sides = torch.cat([correlation.flip(-1), correlation[..., 1:].conj()], -1)
    even, odd = (part.unfold(-1, size, 1) for part in (both_sides.real, both_sides.imag))
    return even.flip(-1) + odd


@built_once
def _toeplitz_table(size: int, device: torch.device) -> Tensor:
    eye = torch.eye(2 * size, dtype=wide_real(), device=device)
    eye[1] = 0  # Lag 0 is real.
    return _unitary_toeplitz(torch.view_as_complex(eye.view(-1, size, 2))).flatten(1)


def unitary_toeplitz(correlation: Tensor) -> Tensor:
    """Return the transform of ``G[t, s] = r[s - t]`` for a correlation ``[..., n]``."""
    size, parts = correlation.shape[-1], as_real(correlation).flatten(-2)
    if size > _LONGEST_TABLE:
        return _unitary_toeplitz(correlation)
    return (parts @ _toeplitz_table(size, parts.device).to(parts.dtype)).unflatten(-1, (size, size))


def unitary_lag_products(form: Tensor) -> Tensor:
    """Apply the adjoint of :func:`unitary_toeplitz`, giving real and imaginary parts in turn.

    These are the sums over both diagonals of each lag, of the matrix whose transform ``form`` is.
    """
    if (size := form.shape[-1]) <= _LONGEST_TABLE:
        return form.flatten(-2) @ _toeplitz_table(size, form.device).to(form.dtype).T
    flipped, eye = form.flip(-2), identity(size, form.dtype, form.device)
    sums = lag_sums(form + form.mT - form * eye), lag_sums(flipped.mT - flipped)
    return torch.stack(sums, -1).flatten(-2)


def unitary_lag_sums(form: Tensor) -> Tensor:
    """Return the ``lag_sums`` of the matrix ``[..., n, n]`` whose transform this is."""
    both = torch.view_as_complex(unitary_lag_products(form).unflatten(-1, (-1, 2)))
    return rescale(both, (1 + identity(form.shape[-1], form.dtype, form.device)[0]) / 2)


def unitary_solve(form: Tensor, rhs: Tensor, load: Tensor | float = 0.0) -> Tensor:
    """Solve ``(G + load I) x = rhs`` for complex ``[..., n, k]``, given the transform of ``G``."""
    planes = as_real(_turn(rhs, 1) * 0.5).flatten(-2).expand(*form.shape[:-1], -1)
    solution = solve(regularize(form, load), planes)
    return _turn(torch.complex(solution[..., ::2], solution[..., 1::2]), -1)


def unitary_recurrence(form: Tensor, load: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """Return what ``fit_recurrence`` does, and the power ``[..., 1]`` that it leaves over."""
    # The newest sample turns into the last and the first unit vector, whose solutions suffice.
    size = form.shape[-1]
    ends = identity(size, form.dtype, form.device)[:, :: size - 1]
    first, last = solve(regularize(form, load), ends.expand(*form.shape[:-1], 2)).unbind(-1)
    vector = torch.complex(last + first.flip(-1), first - last.flip(-1))
    older, newest = vector.split([size - 1, 1], -1)
    residual = newest.reciprocal()  # Rounding turns the whole solution, so its phase must go too.
    return older * -residual, 2 * residual.abs()
