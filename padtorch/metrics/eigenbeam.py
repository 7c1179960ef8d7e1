"""The strongest transmit direction of a channel matrix, without an SVD.

An SVD has no finite gradient at repeated singular values, and raises on NaN.
"""

import torch
from torch import Tensor

from padtorch.core.elementary import abs2, as_real, nonzero, rescale
from padtorch.core.precision import always_mixed, guarded, widen
from padtorch.functional.linalg.gram import mean_diagonal

_SQUARINGS = 24


def _combiner(rows: Tensor) -> Tensor:
    """Return the conjugate of the dominant left singular vector of ``[..., rx, tx]``, unscaled."""
    gram = widen(rows @ rows.mH)
    gram = gram / nonzero(mean_diagonal(gram))[..., None, None]
    if rows.shape[-2] == 2:
        cross, half_gap = gram[..., 0, 1], (gram[..., 0, 0].real - gram[..., 1, 1].real) / 2
        lead = (half_gap.abs() + (half_gap.square() + abs2(cross) + 1e-24).sqrt()).to(gram.dtype)
        first, second = torch.stack([lead, cross], -1), torch.stack([cross.conj(), lead], -1)
        return torch.where(half_gap[..., None] >= 0, first, second)
    for _ in range(_SQUARINGS):  # High powers of the Gram matrix project on that vector.
        gram = gram @ gram.mH
        gram = gram / nonzero(mean_diagonal(gram))[..., None, None]
    best = gram.diagonal(dim1=-2, dim2=-1).real.argmax(-1)
    return gram.gather(-2, best[..., None, None].expand(*best.shape, 1, gram.shape[-1]))[..., 0, :]


@always_mixed
def eigenbeam(matrix: Tensor) -> Tensor:
    """Return ``v^H`` of the largest singular value of ``[..., rx, tx]``, up to a phase.

    The result ``[..., tx]`` has unit norm, or is zero for a zero matrix.
    """
    peak = as_real(matrix.detach()).flatten(-3).abs().amax(-1)
    scale = 1 / peak.clamp(min=torch.finfo(peak.dtype).tiny)
    rows = rescale(guarded(matrix), scale[..., None, None])
    if rows.shape[-2] == 1:
        beam = rows[..., 0, :]
    else:
        weights = _combiner(rows)
        weights = weights / nonzero(weights.detach().abs().amax(-1, keepdim=True))
        beam = (weights.to(rows.dtype)[..., None, :] @ rows)[..., 0, :]
    beam = beam * nonzero(as_real(beam).flatten(-2).square().sum(-1, keepdim=True)).rsqrt()
    return beam.to(matrix.dtype)


def eigenbeams(matrix: Tensor, count: int) -> list[Tensor]:
    """Return the :func:`eigenbeam` of the ``count`` largest singular values, by deflation."""
    beams = [eigenbeam(matrix)]
    for _ in range(count - 1):
        beam = beams[-1][..., None, :]
        matrix = matrix - (matrix * beam.conj()).sum(-1, keepdim=True) * beam
        beams.append(eigenbeam(matrix))
    return beams
