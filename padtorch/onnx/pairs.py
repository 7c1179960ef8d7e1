"""Complex arithmetic on pairs of real tensors. A real operand costs no operations on zeros."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor


@dataclass(eq=False)
class Pair:
    """A complex tensor, as two real ones of its shape."""

    re: Tensor
    im: Tensor

    @classmethod
    def unstacked(cls, x: Tensor) -> "Pair":
        """Split a last axis of size 2. A transposition is faster than a stride of 2."""
        return cls(*x.movedim(-1, 0).unbind())

    @cached_property
    def stacked(self) -> Tensor:
        """Both parts, on a last axis of size 2."""
        return torch.stack([self.re, self.im]).movedim(0, -1)

    def map(self, linear: Callable[[Tensor], Tensor]) -> "Pair":
        """Apply a real, linear function."""
        return type(self)(linear(self.re), linear(self.im))


class Planes(Pair):
    """A real tensor with a last axis of size 2, which is not put together until that is needed."""


def narrowed(dtype: torch.dtype) -> torch.dtype:
    """Return the type that stands for another in the file."""
    return torch.float32 if dtype.is_floating_point or dtype.is_complex else dtype


def parts(x: Any) -> tuple[Any, Any]:
    """Return the real and the imaginary part of a value. That of a real one is None."""
    if isinstance(x, Pair):
        return x.re, x.im
    return (x.real, x.imag) if isinstance(x, complex) else (x, None)


def both_parts(x: Any) -> tuple[Any, Any]:
    """Do as :func:`parts`, with zeros for a real value."""
    re, im = parts(x)
    if im is not None:
        return re, im
    return (re.float(), torch.zeros_like(re.float())) if isinstance(re, Tensor) else (re, 0.0)


def each(linear: Callable[[Tensor], Tensor], x: Any) -> Any:
    """Apply a real, linear function to a pair or a real tensor."""
    return x.map(linear) if isinstance(x, Pair) else linear(x)


def product(a: Any, b: Any, times: Callable[[Any, Any], Any] = operator.mul) -> Any:
    """Multiply, entry by entry or by another bilinear function."""
    (p, q), (r, s) = parts(a), parts(b)
    if q is None:
        return times(p, r) if s is None else Pair(times(p, r), times(p, s))
    if s is None:
        return Pair(times(p, r), times(q, r))
    return Pair(times(p, r) - times(q, s), times(p, s) + times(q, r))


def scaled(x: Any, factor: complex) -> Any:
    """Multiply by a number."""
    if factor == 1:
        return x
    return product(x, factor) if isinstance(x, Pair | Tensor) else x * factor


def add(a: Any, b: Any, alpha: complex = 1) -> Any:
    """Return ``a + alpha b``."""
    plus = operator.sub if alpha == -1 else operator.add
    (p, q), (r, s) = parts(a), parts(b if alpha == -1 else scaled(b, alpha))
    re = plus(p, r)
    if s is None:
        return re if q is None else Pair(re, q.expand_as(re))
    return Pair(re, plus(torch.zeros_like(re) if q is None else q, s))


def conjugate(x: Any) -> Any:
    """Return the conjugate."""
    return Pair(x.re, -x.im) if isinstance(x, Pair) else x


def _unit(x: Pair) -> tuple[Pair, Tensor]:
    """Return ``x`` over its larger part, whose squares stay in range, and that part."""
    larger = torch.maximum(x.re.abs(), x.im.abs())
    larger = torch.where(larger == 0, 1.0, larger)
    return x.map(lambda part: part / larger), larger


def magnitude(x: Pair) -> Tensor:
    """Return ``|x|``."""
    unit, larger = _unit(x)
    return (unit.re * unit.re + unit.im * unit.im).sqrt() * larger


def angle(x: Pair) -> Tensor:
    """Return the phase, which is 0 for zero and pi on the negative axis."""
    is_steep = x.im.abs() > x.re.abs()
    smaller, larger = torch.where(is_steep, x.re, x.im), torch.where(is_steep, x.im, x.re)
    within = (smaller / torch.where(larger == 0, 1.0, larger)).atan()
    half_turn = torch.where(x.im < 0, -torch.pi, torch.pi)
    return torch.where(is_steep, half_turn / 2 - within, within + half_turn * (x.re < 0))


def reciprocal(x: Any) -> Any:
    """Return ``1 / x``."""
    if not isinstance(x, Pair):
        return 1 / x
    unit, larger = _unit(x)
    size = (unit.re * unit.re + unit.im * unit.im) * larger
    return Pair(unit.re / size, -unit.im / size)


def divide(a: Any, b: Any) -> Any:
    """Return ``a / b``."""
    if isinstance(b, Pair | complex):
        return product(a, reciprocal(b))
    return a.map(lambda part: part / b)


def polar(size: Tensor, phase: Tensor) -> Pair:
    """Return ``size exp(j phase)``."""
    return Pair(size * phase.cos(), size * phase.sin())


def exponential(x: Pair) -> Pair:
    """Return ``exp(x)``."""
    return polar(x.re.exp(), x.im)


def logarithm(x: Pair) -> Pair:
    """Return the principal logarithm."""
    return Pair(magnitude(x).log(), angle(x))


def power(x: Any, exponent: Any) -> Pair:
    """Return the principal value of ``x ** exponent``."""
    if not isinstance(x, Pair):
        x = Pair(*map(torch.as_tensor, both_parts(x if isinstance(x, Tensor) else complex(x))))
    if isinstance(exponent, int | float) and exponent == 2:
        return product(x, x)
    if isinstance(exponent, Pair | complex):
        return exponential(product(logarithm(x), exponent))
    return polar(magnitude(x) ** exponent, angle(x) * exponent)
