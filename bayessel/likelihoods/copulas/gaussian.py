"""The bivariate normal probability P(Z1 < h, Z2 < k) at correlation tanh(eta), on the log scale.

Plackett's (1954) identity gives its derivative in the correlation. With x = exp(eta), that derivative is

    exp(-(h^2 + k^2) / 4 - a x^2 - b / x^2) / (pi (1 + x^2)),   a = (h - k)^2 / 8,   b = (h + k)^2 / 8,

which needs no division by h or k. Most rows integrate it from independence. Where that would cancel or need many
panels, a slower path integrates from a correlation of -1, so that every term is positive.
"""

import math

import numpy as np

from bayessel.likelihoods.copulas.margins import DENSITY_AT_ZERO
from bayessel.likelihoods.copulas.simd import dual_numbers, vectors
from bayessel.likelihoods.copulas.simd.dual_numbers import Dual
from bayessel.likelihoods.copulas.simd.vectors import Mask, State, Vector

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_MOST_PANELS = 16
#: The slower path finds its peak by so many bisections, then takes panels on each side until the log of the integrand
#: has fallen by `_NEGLIGIBLE`, which is past the precision of their sum.
_BISECTIONS, _MOST_PANELS_A_SIDE, _NEGLIGIBLE = 40, 200, 34.0


def log_probability(h: Vector, k: Vector, eta: Vector, independent: Vector, log_margins: State) -> Vector:
    """`independent` is u v, and `log_margins` the logs of u, 1 - u, v and 1 - v."""
    found = _from_independence(h, k, eta, independent)
    return found.is_nan().patch(_from_countermonotone, (h, k, eta, *log_margins), found)


def _from_independence(h: Vector, k: Vector, eta: Vector, independent: Vector) -> Vector:
    """The log-probability, or NaN where `_from_countermonotone` must be used."""
    sign = vectors.where(eta < 0, -1.0, 1.0)
    a, b, radius = (h - sign * k) * (h - sign * k) * 0.125, (h + sign * k) * (h + sign * k) * 0.125, h * h + k * k
    needed = abs(eta) * (0.9 + radius * (1 / 14))
    easy = (needed < _MOST_PANELS) & (radius < 400)
    panels = vectors.where(easy, needed + 1e-9, 1.0).call("ceil")
    step = abs(eta) / panels
    growth = vectors.exponentials(step)[1]

    def panel(index: Vector) -> Vector:
        start = vectors.exp(index * step)
        width, area = start * growth, 0.0
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            square = (start + width * node) * (start + width * node)
            shared = 1.0 / (square + square * square)
            area += vectors.exp(-0.25 * radius - a * square - b * (shared + shared * square)) * (
                weight * square * shared
            )
        return width * area

    cell = independent + sign * vectors.total(panels, panel) * (1 / math.pi)
    return vectors.where(easy & (cell > 1e-3 * independent), vectors.log(cell), math.nan)


def _integrand(t: Vector, a: Vector, b: Vector, log_unit: Vector) -> Vector:
    """In t = log x, and in units of exp(log_unit)."""
    square = vectors.exp(2 * t)
    return vectors.exp(t - a * square - b / square - log_unit) / (1 + square)


def _log_integrand(t: Vector, a: Vector, b: Vector) -> tuple[Vector, Vector, Vector]:
    """Its log is concave: the value, slope and curvature of that."""
    square = vectors.exp(2 * t)
    rising, falling, share = a * square, b / square, square / (1 + square)
    value = t - rising - falling - vectors.log1p(square)
    return value, 1 - 2 * (rising - falling + share), 4 * (rising + falling + share * (1 - share))


def _peak(a: Vector, b: Vector, eta: Vector) -> Vector:
    """Where the integrand is highest, up to eta."""

    def bisect(left: Vector, low: Vector, high: Vector) -> State:
        middle = 0.5 * (low + high)
        rising = _log_integrand(middle, a, b)[1] > 0
        return left - 1, vectors.where(rising, middle, low), vectors.where(rising, high, middle)

    passed = _log_integrand(eta, a, b)[1] < 0
    start = vectors.where(passed, _BISECTIONS, 0), eta.filled(-160.0), eta
    return vectors.where(passed, eta.loop(lambda left, *_: left > 0, bisect, start)[2], eta)


def _one_side(side: float, a: Vector, b: Vector, eta: Vector, peak: Vector, top: Vector, wanted: Mask) -> Vector:
    """The integral below the peak (side -1) or from there to eta (side 1), in units of exp(top), the peak's height."""

    def next_panel(taken: Vector, at: Vector) -> tuple[Mask, Vector]:
        """Whether there is one, and its width."""
        value, slope, curvature = _log_integrand(at, a, b)
        width = vectors.minimum(2.5 / curvature.call("sqrt"), 10 / abs(slope))
        width = vectors.minimum(width, vectors.minimum(eta - at, 1.0) if side > 0 else 1.0)
        return wanted & (taken < _MOST_PANELS_A_SIDE) & (width > 0) & (value - top > -_NEGLIGIBLE), width

    def add_panel(taken: Vector, at: Vector, area: Vector) -> State:
        (needed, width), height = next_panel(taken, at), 0.0
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            # Where the top is vast, its rounding could put a node far above it.
            height += weight * vectors.minimum(_integrand(at + width * (side * node), a, b, top), math.e)
        return taken + 1, vectors.where(needed, at + side * width, at), area + vectors.where(needed, width * height, 0)

    zero = peak.filled(0.0)
    return peak.loop(lambda taken, at, _: next_panel(taken, at)[0], add_panel, (zero, peak, zero))[2]


def _from_countermonotone(
    h: Vector, k: Vector, eta: Vector, log_u: Vector, log_not_u: Vector, log_v: Vector, log_not_v: Vector
) -> Vector:
    """The log-probability as max(0, u + v - 1) plus an integral, taken in panels outwards from its peak."""
    in_range = (abs(eta) < 150) & (abs(h) + abs(k) < 1e50)
    a, b = (h - k) * (h - k) * 0.125, (h + k) * (h + k) * 0.125
    peak = _peak(a, b, eta)
    top = _log_integrand(peak, a, b)[0]
    below, above = (_one_side(side, a, b, eta, peak, top, in_range) for side in (-1.0, 1.0))
    log_area = vectors.where(below + above > 0, vectors.log((below + above) / math.pi), -math.inf)
    integral = top + log_area - 0.25 * (h * h + k * k)
    whole, less = vectors.where(h < k, log_u, log_v), vectors.where(h < k, log_not_v, log_not_u)
    overlap = whole + dual_numbers.log1mexp(Dual.of(less - whole))
    both = dual_numbers.logaddexp(Dual.of(integral), overlap).value
    return vectors.where(in_range, vectors.where(less < whole, both, integral), math.nan)


def with_derivatives(log_cell: Vector, first: Dual, second: Dual, dependence: Dual) -> Dual:
    """The log-probability's derivatives, which have closed forms."""
    h, k, up = first.value, second.value, vectors.exp(dependence.value)
    down = 1.0 / up
    cosh = 0.5 * (up + down)
    sech = 1.0 / cosh
    rho = 0.5 * (up - down) * sech
    k_given_h, h_given_k = 0.5 * ((k + h) * down + (k - h) * up), 0.5 * ((k + h) * down - (k - h) * up)
    density = DENSITY_AT_ZERO * vectors.exp(-0.5 * (h * h + k_given_h * k_given_h) - log_cell)

    def edge(x: Vector, other: Vector) -> Vector:
        tail = density * vectors.normal_tail(abs(other))
        return vectors.where(other < 0, tail, DENSITY_AT_ZERO * vectors.exp(-0.5 * x * x - log_cell) - tail)

    corner = DENSITY_AT_ZERO * density
    slopes = [edge(h, k_given_h), edge(k, h_given_k), corner * sech]
    bends = {
        (0, 0): -h * slopes[0] - rho * corner * cosh,
        (0, 1): corner * cosh,
        (0, 2): -corner * h_given_k,
        (1, 1): -k * slopes[1] - rho * corner * cosh,
        (1, 2): -corner * k_given_h,
        (2, 2): slopes[2] * (k_given_h * h_given_k - rho),
    }
    curvatures: dict = {(i, j): bend - slopes[i] * slopes[j] for (i, j), bend in bends.items()}
    return dual_numbers.compose(log_cell, [first, second, dependence], slopes, curvatures)
