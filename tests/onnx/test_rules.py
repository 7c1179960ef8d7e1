"""Each rule against torch, on random tensors and through ONNX Runtime."""

from types import SimpleNamespace

import pytest
import torch
from torch import fft, linalg
from torch.nn.functional import conv1d, pad

import padtorch as pt
from padtorch.onnx import lowering, rules
from tests.helpers import seeded, white
from tests.onnx.helpers import assert_portable, loaded, stored

real = torch.view_as_real


def definite(x):
    return x @ x.mH + torch.eye(x.shape[-2])


def assigned(x, index, value):
    x = x.clone()
    x[index] = value
    return x


def whitened(x, rhs):
    return linalg.solve_triangular(linalg.cholesky_ex(definite(x))[0], rhs, upper=False)


# `a` and `b` are complex [3, 4, 4], `r` is real, `m` a mask and `i` an index; `z` holds a zero and
# points on the axes, and `t` has ties.
CASES = {
    "views": lambda x: x.a.permute(2, 0, 1).reshape(4, 12)[1:, ::2].unsqueeze(0).squeeze(0)[1],
    "empty": lambda x: x.a.new_empty(3, 4).copy_(x.b[0, 0]),
    "copies": lambda x: x.a[:1].expand(2, 4, 4).repeat(1, 2, 1).flip(1).detach(),
    "splits": lambda x: x.a.split([1, 3], 1)[1][:, 1] + x.a.unbind(2)[3],
    "unfold": lambda x: x.a.unfold(1, 2, 1),
    "indexing": lambda x: x.a.gather(2, x.i) + x.a[:, x.i[0, 0]] + x.a.index_select(2, x.i[0, 1]),
    "sums": lambda x: x.a.sum((0, 1)) - x.a.mean(0, keepdim=True).cumsum(1).neg(),
    "sum as another type": lambda x: x.r.sum(0, dtype=torch.complex64),
    "cat": lambda x: torch.cat([x.a, x.r, x.b], 1),
    "assigning": lambda x: assigned(assigned(x.a, (0, slice(1, 3)), x.r[0, :2]), 2, 1 + 2j),
    "index put": lambda x: assigned(x.a, torch.tensor([2, 0]), x.b[:2]),
    "scatter": lambda x: x.a.scatter(2, x.i[..., :1], x.b).scatter(1, x.i[:, :1], 2.0),
    "scatter add": lambda x: x.a.scatter_add(2, x.i, x.b),
    "pad": lambda x: pad(pad(x.a, (1, -1)), (0, 0, 2, 0), value=3),
    "where": lambda x: torch.where(x.m, x.a, 1) + torch.where(x.m, x.r, x.b).masked_fill(~x.m, 2j),
    "where on masks": lambda x: torch.where(x.m, x.t > 1, x.i[0] > 1),
    "filled": lambda x: torch.full((4,), 1 - 3j) + torch.full_like(x.a, 2) + x.a.new_zeros(4),
    "identity": lambda x: torch.eye(4, dtype=torch.complex128) + x.a.triu(1),
    "parts": lambda x: torch.complex(x.a.imag, x.r[0]) + x.a.conj().imag * x.b.real,
    "polar": lambda x: torch.polar(x.r.abs(), x.r[0]),
    "types": lambda x: x.r.to(torch.complex128) + x.a.to(torch.complex128) + x.m.to(x.a.dtype),
    "as a mask": lambda x: x.z.bool() & ~x.z.logical_not() & ~x.z.isnan(),
    "conjugates": lambda x: x.a.conj() - x.b.conj_physical() * x.a.mH,
    "add": lambda x: torch.add(x.a, x.b, alpha=2j) + (x.r[0] + x.a) + (1j + x.r) + (x.a[0] + x.r),
    "sub": lambda x: torch.sub(x.a, x.b, alpha=0.5) - x.r + (x.r - x.a[0]) + (2 - x.a) - 3j,
    "mul": lambda x: x.a * x.b * x.r * (2 - 1j) + x.r * 1j + x.m * x.a,
    "div": lambda x: x.a / x.b + x.r / x.b + x.a / x.r + x.a / 2j + x.r / (1 + 1j),
    "reciprocal at any scale": lambda x: (x.a * 1e-25).reciprocal(),
    "products": lambda x: x.a @ x.b[0] + x.a.bmm(x.b) + x.a[0].mm(x.b[1]) + x.a[0] @ x.b[0, 0],
    "einsum": lambda x: torch.einsum("uij,ujk->ik", x.a, x.b),
    "addmm": lambda x: torch.addmm(x.a[0], x.a[1], x.b[0], beta=2, alpha=-1j),
    "convolution": lambda x: conv1d(x.a, x.b[..., :3], x.b[:, 0, 0], padding=1),
    "abs at any scale": lambda x: (x.z * 1e-25).abs(),
    "angle": lambda x: torch.cat([x.z.angle(), x.a.angle().flatten()]),
    "sgn": lambda x: x.z.sgn(),
    "exp and log": lambda x: x.a.exp() + x.b.log(),
    "powers": lambda x: x.a**2 + x.a**3 + x.a**-0.3 + x.a**x.r + x.a**x.b + x.a.sqrt() + 2**x.a,
    "statistics": lambda x: linalg.vector_norm(x.a, dim=1) + x.a.var(2) + x.a.std(),
    "comparisons": lambda x: (x.z == 1j).int() + 2 * (x.z != 0) + 4 * (x.z == x.z.conj()),
    "fft": lambda x: (
        fft.fftn(x.a, (5, 6), (0, 2), "ortho")
        + fft.ifft(x.a, 6)[:1]
        + fft.fft(x.a, 6, norm="forward")[:1]
    ),
    "fft of reals": lambda x: (
        fft.fft2(x.r)[..., :3] + fft.rfft2(x.r) + fft.ihfft(x.r) + fft.rfft(x.r, 5)
    ),
    "fft to reals": lambda x: fft.irfft2(x.a, (4, 6)) + fft.irfft(x.a, 7)[..., :6] + fft.hfft(x.b),
    "shifted frequencies": lambda x: (
        fft.fftshift(x.a, 0) + fft.fftfreq(4, 0.5) + fft.fftfreq(5)[1:]
    ),
    "cholesky": lambda x: (
        linalg.cholesky(definite(x.a)) + linalg.cholesky(definite(x.b), upper=True)
    ),
    "real cholesky": lambda x: (
        linalg.cholesky(definite(x.r)) + linalg.cholesky(definite(x.r[:, :1]))
    ),
    "whitening": lambda x: whitened(x.a, x.b[0, :, :3]) + whitened(x.r[0], x.r[..., :3]),
    "lower": lambda x: linalg.solve_triangular(x.a, x.b[0], upper=False),
    "upper": lambda x: linalg.solve_triangular(
        x.a, x.b, upper=True, left=False, unitriangular=True
    ),
    "real triangular": lambda x: linalg.solve_triangular(x.r[0], x.r[..., :2], upper=True),
    "solve": lambda x: linalg.solve(x.a, x.b) + linalg.solve(x.a, x.b, left=False),
    "solve a vector": lambda x: linalg.solve(x.a, x.b[:, 0]) + linalg.solve(x.r, x.r[0, 0]),
    "solve with a zero pivot": lambda x: linalg.solve(x.r - x.r * torch.eye(4), x.r),
    "inverse": lambda x: linalg.inv(x.a) + linalg.inv(x.r),
    "diagonals": lambda x: (
        x.a.diagonal(1, 1, 2) + x.r.diagonal(-1, 2, 1) + x.r.diagonal(0, 0, 2).T[:, :3]
    ),
    "new diagonals": lambda x: (
        x.a.diagonal_scatter(x.b[:, 0, 1:], 1, 1, 2) + x.r.diagonal_scatter(x.r[0, :, :2], -1, 0, 2)
    ),
    "kthvalue": lambda x: sum(x.r.kthvalue(3, 1, True)) + sum(x.r.kthvalue(2))[:, None],
    "running extremes": lambda x: sum(x.t.cummax(1)) + 3 * sum(x.t.cummin(-1)),
    "sort": lambda x: sum(x.t.sort(dim=1, descending=True, stable=True)) + sum(x.r.sort()),
    "planes": lambda x: (
        torch.view_as_complex(x.r[..., None] * real(x.a).clone()) + real(x.a).unbind(-1)[1]
    ),
    "extremes of planes": lambda x: (
        real(x.a).amax((1, -1)) + real(x.a).amin((2, 3)) + real(x.a).amax(1)[..., 0]
    ),
    "planes together": lambda x: torch.view_as_complex(
        (real(x.a) * x.r[0, 0, :2])[1] + real(x.b)[2] * 2
    ),
}


def inputs(seed):
    z = torch.tensor([0, 1, -1, 1j, -1j, 3 - 4j]) * (1 + seed)
    r, i = (
        white(3, 4, 4, seed=seed).real.float(),
        torch.randint(4, (3, 4, 4), generator=seeded(seed)),
    )
    a, b = (white(3, 4, 4, seed=seed + at, dtype=torch.complex64) for at in (10, 20))
    return {"a": a, "b": b, "r": r, "m": r > 0, "i": i, "z": z, "t": r.round()}


class Cases(torch.nn.Module):
    def forward(self, a, b, r, m, i, z, t):
        x = SimpleNamespace(a=a, b=b, r=r, m=m, i=i, z=z, t=t)
        return {name: case(x) for name, case in CASES.items()}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    path, met, lowered = tmp_path_factory.mktemp("rules") / "rules.onnx", set(), lowering._lowered

    def spy(target, args, kwargs, gives_complex):
        on_complex = gives_complex or lowering._is_complex(lowering._joined(args))
        met.add((target.overloadpacket.__name__, on_complex))
        return lowered(target, args, kwargs, gives_complex)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lowering, "_lowered", spy)
        pt.export_onnx(Cases(), inputs(0), path)
    return path, met


def test_each_rule_agrees_with_torch_on_other_tensors(exported):
    run, wrong = loaded(exported[0]), []
    for seed in (1, 2, 3):
        found = run(**inputs(seed))
        for name, expected in Cases()(**inputs(seed)).items():
            expected = torch.from_numpy(stored(expected.resolve_conj())).double()
            assert found[name].shape == expected.shape, name
            if not (found[name].double() - expected).abs().max() <= 2e-5 * expected.abs().max():
                wrong.append(name)
    assert wrong == []
    assert_portable(exported[0])
    names = {name for name, _ in exported[1]}
    on_complex = {name for name, is_complex in exported[1] if is_complex}
    assert {*rules.LINEAR, *rules.COMPLEX} - on_complex == {"sym_size"}  # A free axis has that.
    assert {*rules.REAL, *rules.SOLVES, *rules.PLANES} - names == set()
