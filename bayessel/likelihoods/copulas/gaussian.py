"""The bivariate normal probability P(Z1 < h, Z2 < k) at correlation tanh(eta), on the log scale.

Plackett's (1954) identity gives its derivative in the correlation. With x = exp(eta), that derivative is

    exp(-(h^2 + k^2) / 4 - a x^2 - b / x^2) / (pi (1 + x^2)),   a = (h - k)^2 / 8,   b = (h + k)^2 / 8,

which needs no division by h or k. Most rows integrate it from independence. Where that would cancel or need many
panels, a slower path integrates from a correlation of -1, so that every term is positive.
"""

import math

import numba
import numpy as np

from bayessel.likelihoods.copulas.margins import DENSITY_AT_ZERO
from bayessel.likelihoods.copulas.simd import dual_numbers, vectors
from bayessel.likelihoods.copulas.simd.dual_numbers import Dual
from bayessel.likelihoods.copulas.simd.vectors import Vector

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_MOST_PANELS = 16


def from_independence(h: Vector, k: Vector, eta: Vector, independent: Vector) -> Vector:
    """The log-probability, or NaN where `from_countermonotone` must be used."""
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


@numba.njit(error_model="numpy")
def _log_integrand(t: float, a: float, b: float) -> tuple[float, float, float]:
    """In t = log x, where it is concave: its value, slope and curvature."""
    square = math.exp(2 * t)
    rising, falling, share = a * square, b / square, square / (1 + square)
    value = t - rising - falling - math.log1p(square)
    return value, 1 - 2 * (rising - falling + share), 4 * (rising + falling + share * (1 - share))


@numba.njit(error_model="numpy")
def from_countermonotone(
    h: float, k: float, eta: float, log_u: float, log_not_u: float, log_v: float, log_not_v: float
) -> float:
    """The log-probability as max(0, u + v - 1) plus an integral, taken in panels outwards from its peak."""
    if not (abs(eta) < 150 and abs(h) + abs(k) < 1e50):
        return math.nan
    a, b = (h - k) ** 2 / 8, (h + k) ** 2 / 8
    low, peak = -160.0, eta
    if _log_integrand(eta, a, b)[1] < 0:
        for _ in range(40):
            middle = (low + peak) / 2
            low, peak = (middle, peak) if _log_integrand(middle, a, b)[1] > 0 else (low, middle)
    top, area = _log_integrand(peak, a, b)[0], 0.0
    for direction in (-1.0, 1.0):
        at = peak
        for _ in range(200):
            value, slope, curvature = _log_integrand(at, a, b)
            width = min(1.0, 2.5 / math.sqrt(curvature), 10 / abs(slope), eta - at if direction > 0 else 1.0)
            if value < top - 34 or width <= 0:
                break
            for i in range(len(_NODES)):
                rise = _log_integrand(at + direction * width * _NODES[i], a, b)[0] - top
                area += width * _WEIGHTS[i] * math.exp(min(rise, 1.0))
            at += direction * width
    integral = top + math.log(area / math.pi) - (h * h + k * k) / 4
    whole, less = (log_u, log_not_v) if h < k else (log_v, log_not_u)
    return np.logaddexp(integral, whole + math.log(-math.expm1(less - whole))) if less < whole else integral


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
