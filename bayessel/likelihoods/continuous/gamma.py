"""The gamma distribution's log density and tail, with derivatives in its log mean and log coefficient of variation.

No library differentiates the incomplete gamma function twice in its shape. So its series and its continued fraction
(DLMF 8.7.1 and 8.9.2) carry their derivatives term by term. Throughout, a is the shape, r is the log of the value over
the mean, and x = a exp(r). A derivative in a holds r fixed, which keeps it small where a is large.
"""

import math

import numpy as np

from bayessel.compiling import disk_cached

#: The shape stays between 1e-4 and 1e7, where the sums take at most some ten thousand terms.
LOG_SCALE_RANGE = (-8.0, 4.6)
#: No value is further from its mean than this, on the log scale, so that nothing overflows.
FURTHEST = 200.0

_compiled = disk_cached(nogil=True, error_model="numpy")


@_compiled
def _digammas(a: float) -> tuple[float, float]:
    """log(a) - digamma(a) and its slope, by the recurrence and then Stirling's series."""
    value, slope, z = 0.0, 0.0, a
    while z < 12:
        value, slope, z = value + 1 / z, slope - 1 / z**2, z + 1
    t = 1 / z**2
    value += math.log(a / z) + 0.5 / z + t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t / 132))))
    slope += 1 / a - 1 / z - 0.5 * t - t / z * (1 / 6 - t * (1 / 30 - t * (1 / 42 - t * (1 / 30 - t * 5 / 66))))
    return value, slope


@_compiled
def _series(a: float, x: float) -> tuple[float, float, float]:
    """The log of the lower tail over x^a exp(-x) / gamma(a), and its two derivatives in a."""
    term, slope, bend, k = 1.0, -1 / a, 1 / a**2, 0
    total, first, second = term, slope, slope**2 + bend
    while term > 1e-17 * total:
        k += 1
        inverse = 1 / (a + k)
        term, slope, bend = term * x * inverse, slope + 1 / a - inverse, bend + inverse**2 - 1 / a**2
        total, first, second = total + term, first + term * slope, second + term * (slope**2 + bend)
    return math.log(total / a), first / total, second / total - (first / total) ** 2


@_compiled
def _fraction(a: float, x: float) -> tuple[float, float, float]:
    """The same for the upper tail, from the fraction's far end. It converges slowest for a small x, or one near a."""
    depth, rise = int(12 + 90 / x + 10 * (a * a / x) ** (1 / 3)), x / a - 1
    value, first, second = x + 2 * depth + 1 - a, rise, 0.0
    for n in range(depth, 0, -1):
        inverse = 1 / value
        part = n * (a - n) * inverse
        slope = (n - part * first) * inverse
        value, first, second = x + 2 * n - 1 - a + part, rise + slope, -(2 * slope * first + part * second) * inverse
    return -math.log(value), -first / value, (first / value) ** 2 - second / value


@_compiled
def _store(out: np.ndarray, a: float, value: float, r: float, s: float, rr: float, rs: float, ss: float) -> None:
    """From derivatives in r and the shape s, to those in the two predictors."""
    out[0], out[1], out[2] = value, -r, -2 * a * s
    out[3], out[4], out[5] = rr, 2 * a * rs, 4 * a * (s + a * ss)


@_compiled
def gamma_terms(log_values: np.ndarray, location: np.ndarray, log_scale: np.ndarray, tail: bool) -> np.ndarray:
    """Shape (rows, 2, 6): the log density and, with `tail`, the log odds of a higher value, each with derivatives."""
    found = np.zeros((len(log_values), 2, 6))
    for i in range(len(log_values)):
        if not math.isfinite(location[i] + log_scale[i]):
            found[i] = np.nan
            continue
        log_a = -2 * min(max(log_scale[i], LOG_SCALE_RANGE[0]), LOG_SCALE_RANGE[1])
        a, r = math.exp(log_a), min(max(log_values[i] - location[i], -FURTHEST), FURTHEST)
        ratio, excess, (gap, gap_slope) = math.exp(r), math.expm1(r), _digammas(a)
        core, by_r, by_a = a * (r - excess) + (a * log_a - a - math.lgamma(a)), -a * excess, r - excess + gap
        _store(found[i, 0], a, core - log_values[i], by_r, by_a, -a * ratio, -excess, gap_slope)
        if not tail:
            continue
        is_upper = a * ratio > a + 1
        log_ratio, slope, bend = _fraction(a, a * ratio) if is_upper else _series(a, a * ratio)
        # The log of that tail, then the chain rule for its log odds.
        sign = 1.0 if is_upper else -1.0
        log_tail, dr, da = core + log_ratio, -sign * math.exp(-log_ratio), by_a + slope
        rest = -math.expm1(log_tail)
        first, second = sign / rest, sign * math.exp(log_tail) / rest**2
        rr, ra = first * dr * (by_r - dr) + second * dr**2, -first * dr * slope + second * dr * da
        aa = first * (gap_slope + bend) + second * da**2
        _store(found[i, 1], a, sign * (log_tail - math.log(rest)), first * dr, first * da, rr, ra, aa)
    return found
