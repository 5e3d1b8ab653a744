"""The links, as log-probabilities of an event and its complement."""

import math
from dataclasses import dataclass

from bayessel.copulas import jets, lanes
from bayessel.copulas.jets import Jet
from bayessel.copulas.lanes import Lanes

DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)


@dataclass(frozen=True)
class Margin:
    """An event's probability p and its complement q, each exact however near one the other is."""

    log_p: Jet
    log_q: Jet
    p: Jet
    q: Jet

    @classmethod
    def of(cls, log_p: Jet, log_q: Jet, p: Lanes, q: Lanes) -> "Margin":
        return cls(log_p, log_q, log_p.chain(p, p, p), log_q.chain(q, q, q))

    def flipped(self) -> "Margin":
        return Margin(self.log_q, self.log_p, self.q, self.p)


def either(mask: lanes.Mask, yes: Margin, no: Margin) -> Margin:
    return Margin(*(jets.where(mask, a, b) for a, b in zip(vars(yes).values(), vars(no).values(), strict=True)))


def probit(eta: Jet) -> Margin:
    size = jets.where(eta > 0, eta, -eta)
    x = size.value
    tail, bell = lanes.normal_tail(x), lanes.exp(-0.5 * x * x)
    small = tail * bell
    hazard, rise = DENSITY_AT_ZERO / tail, DENSITY_AT_ZERO * bell / (1.0 - small)
    log_small = size.chain(lanes.log(tail) - 0.5 * x * x, -hazard, hazard * (x - hazard))
    log_large = size.chain(lanes.log1p(-small), rise, -rise * (x + rise))
    upper = Margin.of(log_large, log_small, 1.0 - small, small)
    return either(eta > 0, upper, upper.flipped())


def logit(eta: Jet) -> Margin:
    log_p, log_q = -jets.softplus(-eta), -jets.softplus(eta)
    return Margin(log_p, log_q, jets.exp(log_p), jets.exp(log_q))


def cloglog(eta: Jet) -> Margin:
    log_q = -jets.exp(eta)
    return Margin(jets.log_cloglog(eta), log_q, -jets.expm1(log_q), jets.exp(log_q))


def normal_score(margin: Margin) -> Jet:
    """The z with P(Z < z) = p: Hastings's approximation, then Newton's method on the log of the smaller tail."""
    lower = margin.log_p < margin.log_q
    target = jets.where(lower, margin.log_p, margin.log_q)
    t = (-2.0 * target.value).call("sqrt")
    x = abs(
        t
        - lanes.polynomial(t, [2.515517, 0.802853, 0.010328]) / lanes.polynomial(t, [1.0, 1.432788, 0.189269, 0.001308])
    )
    for _ in range(3):
        tail = lanes.normal_tail(x)
        x = abs(x + (lanes.log(tail) - 0.5 * x * x - target.value) * tail * (1 / DENSITY_AT_ZERO))
    ratio = lanes.normal_tail(x) * (1 / DENSITY_AT_ZERO)
    z = target.chain(-x, ratio, ratio * (1.0 - x * ratio))
    return jets.where(lower, z, -z)
