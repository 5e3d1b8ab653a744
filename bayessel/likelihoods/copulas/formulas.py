"""Each copula's cells, as logs of probabilities, from the margins u and v and the dependence predictor eta.

`both` is C(u, v), `first` is u - C and `neither` is 1 - u - v + C. Subtraction would lose a small cell, so each is
rearranged. All families are exchangeable, which gives the fourth cell. Where flipping a margin only changes the sign
of eta, `both` gives all four. Definitions: Nelsen (2006), An Introduction to Copulas.
"""

import math

from scipy.special import bernoulli

from bayessel.likelihoods.copulas.margins import Margin, either
from bayessel.likelihoods.copulas.plackett import plackett
from bayessel.likelihoods.copulas.simd import dual_numbers
from bayessel.likelihoods.copulas.simd.dual_numbers import (
    Dual,
    exp,
    expm1,
    log,
    log1mexp,
    log1p,
    log_cloglog,
    log_softplus,
    logaddexp,
    softplus,
    where,
)


def _log_union(a: Dual, b: Dual) -> Dual:
    """log(A + B - AB) from log A and log B."""
    log_not_a = log1mexp(a)
    log_none = log_not_a + log1mexp(b)
    return where(log_none < -0.7, log1mexp(log_none), logaddexp(a, b + log_not_a))


def _above_independence(u: Margin, v: Margin, log_ratio: Dual) -> Dual:
    """`neither`, from log(C / uv) >= 0. Both terms are positive."""
    return log(u.q * v.q + u.p * v.p * expm1(log_ratio))


def clayton_gap(u: Margin, v: Margin, theta: Dual) -> Dual:
    """The t with C = u (1 + exp(t))^(-1 / theta)."""
    return theta * (u.log_p - v.log_p) + log1mexp(theta * v.log_p)


def clayton_both(u: Margin, v: Margin, eta: Dual) -> Dual:
    return u.log_p - softplus(clayton_gap(u, v, exp(eta))) / exp(eta)


def clayton_first(u: Margin, v: Margin, eta: Dual) -> Dual:
    return u.log_p + log_cloglog(log_softplus(clayton_gap(u, v, exp(eta))) - eta)


def clayton_neither(u: Margin, v: Margin, eta: Dual) -> Dual:
    theta = exp(eta)
    return _above_independence(u, v, -_log_union(theta * u.log_p, theta * v.log_p) / theta)


def log_growth(t: Dual, eta: Dual) -> Dual:
    """log((1 + exp(t))^(1 / theta) - 1), where theta = 1 + exp(eta)."""
    log_power = log_softplus(t) - softplus(eta)
    return exp(log_power) + log_cloglog(log_power)


def joe_both(u: Margin, v: Margin, eta: Dual) -> Dual:
    theta = 1 + exp(eta)
    return log1mexp(_log_union(theta * u.log_q, theta * v.log_q) / theta)


def joe_first(u: Margin, v: Margin, eta: Dual) -> Dual:
    theta = 1 + exp(eta)
    return u.log_q + log_growth(theta * (v.log_q - u.log_q) + log1mexp(theta * u.log_q), eta)


def joe_neither(u: Margin, v: Margin, eta: Dual) -> Dual:
    theta = 1 + exp(eta)
    large, small = either(u.log_q > v.log_q, u, v), either(u.log_q > v.log_q, v, u)
    x = -expm1(theta * large.log_q) * exp(theta * (small.log_q - large.log_q))
    cell, independent = small.q - large.q * expm1(log1p(x) / theta), u.q * v.q
    # The cell is never below independence, though at theta = 1 + 1e-17 rounding could put it there.
    return log(where(cell > 0.5 * independent, cell, independent))


def gumbel_both(u: Margin, v: Margin, eta: Dual) -> Dual:
    theta = 1 + exp(eta)
    return -exp(logaddexp(theta * log(-u.log_p), theta * log(-v.log_p)) / theta)


def gumbel_first(u: Margin, v: Margin, eta: Dual) -> Dual:
    log_x, log_y = log(-u.log_p), log(-v.log_p)
    return u.log_p + log_cloglog(log_x + log_growth((1 + exp(eta)) * (log_y - log_x), eta))


def gumbel_neither(u: Margin, v: Margin, eta: Dual) -> Dual:
    excess, total = exp(eta), u.log_p + v.log_p
    a, b = u.log_p / total, v.log_p / total
    # The slopes of a share near one are lost to rounding, so it takes those of its complement.
    log_a, log_b = log(where(a > 0.5, 1 - b, a), -b.value), log(where(a > 0.5, b, 1 - a), -a.value)
    change = a * expm1(excess * log_a) + b * expm1(excess * log_b)
    log_sum = where(change > -0.5, log1p(change), logaddexp((1 + excess) * log_a, (1 + excess) * log_b))
    return _above_independence(u, v, total * expm1(log_sum / (1 + excess)))


_LOG_SINH_RATIO = [0.0, *(float(bernoulli(22)[k]) / (k * math.factorial(k)) for k in range(2, 24, 2))]


def log_exprel(x: Dual) -> Dual:
    """log((exp(x) - 1) / x), smooth through zero."""
    size = where(x > 0, x, -x)
    far = where(x > 0, x, 0.0) + log(-expm1(-size) / size)
    return where(size < 1, 0.5 * x + dual_numbers.polynomial(x * x, _LOG_SINH_RATIO), far)


def frank_both(u: Margin, v: Margin, theta: Dual) -> Dual:
    """C = -log(1 + w) / theta, where w = -theta exp(log_ratio)."""
    whole, part = log_exprel(-theta), v.log_p + log_exprel(-theta * v.p)
    log_ratio = u.log_p + log_exprel(-theta * u.p) + part - whole
    w = -theta * exp(log_ratio)
    # For small w, log(1 + w) / w by its series. Otherwise 1 + w as a sum of two positive terms.
    s = w / (2 + w)
    series = dual_numbers.polynomial(s * s, [2 / (2 * k + 1) for k in range(11)]) / (2 + w)
    log_one_plus_w = logaddexp(part - theta * u.p, v.log_q + log_exprel(-theta * v.q) - theta * v.p) - whole
    near = abs(w.value) < 0.25
    return where(near, log_ratio, 0.0) + log(where(near, series, -log_one_plus_w / theta))


def plackett_both(u: Margin, v: Margin, eta: Dual) -> Dual:
    return log(plackett(u.p, u.q, v.p, v.q, exp(eta), dual_numbers))


def blend(eta: Dual, one_plus_x: Dual, one_minus_x: Dual) -> Dual:
    """1 + x tanh(eta), as a sum of positive terms."""
    small = exp(where(eta > 0, -2 * eta, 2 * eta))
    return where(eta > 0, one_plus_x + small * one_minus_x, one_minus_x + small * one_plus_x) / (1 + small)


def fgm_both(u: Margin, v: Margin, eta: Dual) -> Dual:
    return u.log_p + v.log_p + log(blend(eta, 1 + u.q * v.q, u.p + u.q * v.p))


def _amh_denominator(u: Margin, v: Margin, eta: Dual) -> Dual:
    return blend(eta, u.p + u.q * v.p, 1 + u.q * v.q)


def amh_both(u: Margin, v: Margin, eta: Dual) -> Dual:
    return u.log_p + v.log_p - log(_amh_denominator(u, v, eta))


def amh_first(u: Margin, v: Margin, eta: Dual) -> Dual:
    return u.log_p + v.log_q + log(blend(eta, u.p, 1 + u.q) / _amh_denominator(u, v, eta))


def amh_neither(u: Margin, v: Margin, eta: Dual) -> Dual:
    return u.log_q + v.log_q + log(blend(eta, u.p + v.p, u.q + v.q) / _amh_denominator(u, v, eta))
