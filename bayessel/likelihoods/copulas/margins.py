"""The links, as log-probabilities of an event and its complement."""

import math
from dataclasses import dataclass

from bayessel.likelihoods.copulas.simd import dual_numbers, vectors
from bayessel.likelihoods.copulas.simd.dual_numbers import Dual
from bayessel.likelihoods.copulas.simd.vectors import Vector

DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Margin:
    """An event's probability p and its complement q, each exact however near one the other is."""

    log_p: Dual
    log_q: Dual
    p: Dual
    q: Dual

    @classmethod
    def of(cls, log_p: Dual, log_q: Dual, p: Vector, q: Vector) -> "Margin":
        return cls(log_p, log_q, log_p.chain(p, p, p), log_q.chain(q, q, q))

    def flipped(self) -> "Margin":
        return Margin(self.log_q, self.log_p, self.q, self.p)


def either(mask: vectors.Mask, yes: Margin, no: Margin) -> Margin:
    return Margin(*(dual_numbers.where(mask, a, b) for a, b in zip(vars(yes).values(), vars(no).values(), strict=True)))


def probit(eta: Dual) -> Margin:
    size = dual_numbers.where(eta > 0, eta, -eta)
    x = size.value
    tail, bell = vectors.normal_tail(x), vectors.exp(-0.5 * x * x)
    small = tail * bell
    hazard, rise = DENSITY_AT_ZERO / tail, DENSITY_AT_ZERO * bell / (1.0 - small)
    log_small = size.chain(vectors.log(tail) - 0.5 * x * x, -hazard, hazard * (x - hazard))
    log_large = size.chain(vectors.log1p(-small), rise, -rise * (x + rise))
    upper = Margin.of(log_large, log_small, 1.0 - small, small)
    return either(eta > 0, upper, upper.flipped())


def logit(eta: Dual) -> Margin:
    log_p, log_q = -dual_numbers.softplus(-eta), -dual_numbers.softplus(eta)
    return Margin(log_p, log_q, dual_numbers.exp(log_p), dual_numbers.exp(log_q))


def cloglog(eta: Dual) -> Margin:
    log_q = -dual_numbers.exp(eta)
    return Margin(dual_numbers.log_cloglog(eta), log_q, -dual_numbers.expm1(log_q), dual_numbers.exp(log_q))


def normal_score(margin: Margin) -> Dual:
    """The z with P(Z < z) = p: Hastings's approximation, then Newton's method on the log of the smaller tail."""
    lower = margin.log_p < margin.log_q
    target = dual_numbers.where(lower, margin.log_p, margin.log_q)
    t = (-2.0 * target.value).call("sqrt")
    x = abs(
        t
        - vectors.polynomial(t, [2.515517, 0.802853, 0.010328])
        / vectors.polynomial(t, [1.0, 1.432788, 0.189269, 0.001308])
    )
    for _ in range(3):
        tail = vectors.normal_tail(x)
        x = abs(x + (vectors.log(tail) - 0.5 * x * x - target.value) * tail * (1 / DENSITY_AT_ZERO))
    ratio = vectors.normal_tail(x) * (1 / DENSITY_AT_ZERO)
    z = target.chain(-x, ratio, ratio * (1.0 - x * ratio))
    return dual_numbers.where(lower, z, -z)
