"""Numbers that carry their first and second derivatives, so that each copula is written once, as a formula.

They exist only while Numba compiles or JAX traces, and the compiler drops whatever is not used. `where` selects
derivatives along with values, so a branch that is not taken may overflow without harm.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.polynomial.polynomial import polyder

from bayessel.likelihoods.copulas.simd import vectors
from bayessel.likelihoods.copulas.simd.vectors import Mask, Vector

#: The variables that a derivative is taken in: (0,) for a first derivative, (0, 2) for a second.
type Key = tuple[int, ...]


def _sum(*terms: Vector | None) -> Any:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


def _times(a: Vector | None, b: Vector | None) -> Vector | None:
    return None if a is None or b is None else a * b


def _keys(*numbers: "Dual") -> Iterator[Key]:
    """Every derivative of a function of these, first ones first."""
    used = sorted({key[0] for number in numbers for key in number.slopes if len(key) == 1})
    yield from ((i,) for i in used)
    yield from ((i, j) for i in used for j in used if i <= j)


def _cross(a: dict[Key, Vector], b: dict[Key, Vector], key: Key) -> Vector | None:
    """The product rule's mixed terms."""
    if len(key) == 1:
        return None
    return _sum(_times(a.get(key[:1]), b.get(key[1:])), _times(a.get(key[1:]), b.get(key[:1])))


@dataclass(frozen=True)
class Dual:
    """A value and its derivatives. A derivative that is absent is zero."""

    value: Any
    slopes: dict[Key, Vector]

    @classmethod
    def of(cls, x: Any) -> "Dual":
        return x if isinstance(x, Dual) else cls(x, {})

    @classmethod
    def _made(cls, value: Any, slope: Callable[[Key], Vector | None], *inputs: "Dual") -> "Dual":
        return cls(value, {key: found for key in _keys(*inputs) if (found := slope(key)) is not None})

    def __add__(self, other: Any) -> "Dual":
        other = Dual.of(other)
        return Dual._made(
            self.value + other.value, lambda k: _sum(self.slopes.get(k), other.slopes.get(k)), self, other
        )

    def __mul__(self, other: Any) -> "Dual":
        other = Dual.of(other)
        a, b = self.slopes, other.slopes

        def slope(key: Key) -> Vector | None:
            return _sum(_times(a.get(key), other.value), _times(b.get(key), self.value), _cross(a, b, key))

        return Dual._made(self.value * other.value, slope, self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Dual":
        return Dual(-self.value, {key: -slope for key, slope in self.slopes.items()})

    def __sub__(self, other: Any) -> "Dual":
        return self + -other

    def __rsub__(self, other: Any) -> "Dual":
        return -self + other

    def __truediv__(self, other: Any) -> "Dual":
        # In terms of the quotient's own derivatives, as the square of a tiny denominator would underflow.
        other = Dual.of(other)
        inverse = 1.0 / other.value
        value, slopes = self.value * inverse, dict[Key, Vector]()
        for key in _keys(self, other):
            less = _sum(_times(other.slopes.get(key), value), _cross(slopes, other.slopes, key))
            if (found := _sum(self.slopes.get(key), None if less is None else -less)) is not None:
                slopes[key] = found * inverse
        return Dual(value, slopes)

    def __rtruediv__(self, other: Any) -> "Dual":
        return Dual.of(other) / self

    def __lt__(self, other: Any) -> Mask:
        return self.value < Dual.of(other).value

    def __gt__(self, other: Any) -> Mask:
        return self.value > Dual.of(other).value

    def chain(self, value: Vector, first: Any, second: Any) -> "Dual":
        """f(self), given f and its two derivatives at this value."""
        return compose(value, [self], [first], {(0, 0): second})


def compose(value: Vector, inputs: Sequence[Dual], first: Sequence[Any], second: dict[Key, Any]) -> Dual:
    """f(inputs), given f, its gradient and the upper triangle of its Hessian."""

    def slope(key: Key) -> Vector | None:
        terms = [_times(x.slopes.get(key), weight) for x, weight in zip(inputs, first, strict=True)]
        for (i, j), weight in second.items() if len(key) == 2 else ():
            a, b = inputs[i].slopes, inputs[j].slopes
            terms.append(
                _times(_times(weight, a.get(key[:1])), a.get(key[1:])) if i == j else _times(_cross(a, b, key), weight)
            )
        return _sum(*terms)

    return Dual._made(value, slope, *inputs)


def where(mask: Mask, yes: Any, no: Any) -> Dual:
    a, b = Dual.of(yes), Dual.of(no)
    slopes = {k: vectors.where(mask, a.slopes.get(k, 0.0), b.slopes.get(k, 0.0)) for k in a.slopes | b.slopes}
    return Dual(vectors.where(mask, a.value, b.value), slopes)


def polynomial(x: Dual, coefficients: Sequence[float]) -> Dual:
    return x.chain(*(vectors.polynomial(x.value, polyder(coefficients, order).tolist()) for order in range(3)))


def sqrt(x: Dual) -> Dual:
    root = x.value.call("sqrt")
    return x.chain(root, 0.5 / root, -0.25 / (root * x.value))


def exp(x: Dual) -> Dual:
    value = vectors.exp(x.value)
    return x.chain(value, value, value)


def expm1(x: Dual) -> Dual:
    slope, value = vectors.exponentials(x.value)
    return x.chain(value, slope, slope)


def log(x: Dual, less_one: Vector | None = None) -> Dual:
    # Scaled to one first, as the square of a tiny probability would underflow.
    return (x * (1.0 / x.value)).chain(vectors.log(x.value, less_one), 1.0, -1.0)


def log1p(x: Dual) -> Dual:
    return log(1.0 + x, x.value)


def log1mexp(x: Dual) -> Dual:
    """log(1 - exp(x)), for x < 0."""
    return log(-expm1(x), -vectors.exp(x.value))


def softplus(x: Dual) -> Dual:
    """log(1 + exp(x))."""
    small = vectors.exp(-abs(x.value))
    share = 1.0 / (1.0 + small)
    value = vectors.where(x > 0, x.value, 0.0) + vectors.log1p(small)
    return x.chain(value, vectors.where(x > 0, 1.0, small) * share, small * share * share)


def logaddexp(a: Dual, b: Dual) -> Dual:
    gap = a - b
    return where(gap > 0, a, b) + softplus(where(gap > 0, -gap, gap))


def log_softplus(x: Dual) -> Dual:
    """log(log(1 + exp(x))), even where exp(x) underflows."""
    return where(x < -40, x, log(softplus(x)))


def log_cloglog(x: Dual) -> Dual:
    """log(1 - exp(-exp(x))), even where exp(x) underflows."""
    return where(x < -40, x, log1mexp(-exp(x)))
