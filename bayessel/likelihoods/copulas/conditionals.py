"""Each copula's conditional distribution: the chance that U is below u when V is exactly v, which is dC/dv.

Each formula gives the logs of that chance and of its complement, both in forms that lose nothing in the tails.
Definitions: Joe (2014), Dependence Modeling with Copulas, chapter 4.
"""

from bayessel.likelihoods.copulas.formulas import blend, clayton_gap, log_exprel, log_growth
from bayessel.likelihoods.copulas.margins import Margin, probit
from bayessel.likelihoods.copulas.simd.dual_numbers import (
    Dual,
    exp,
    log,
    log1mexp,
    log_cloglog,
    log_softplus,
    logaddexp,
    softplus,
    sqrt,
    where,
)

type Logs = tuple[Dual, Dual]


def _from_log_hazard(log_hazard: Dual) -> Logs:
    """From the log of minus the log of the chance."""
    return -exp(log_hazard), log_cloglog(log_hazard)


def gaussian(first: Dual, second: Dual, eta: Dual) -> Logs:
    """From the margins' normal scores. With a correlation of tanh(eta), the conditional sd is 1 / cosh(eta)."""
    found = probit(0.5 * ((first - second) * exp(eta) + (first + second) * exp(-eta)))
    return found.log_p, found.log_q


def clayton(u: Margin, v: Margin, eta: Dual) -> Logs:
    return _from_log_hazard(log_softplus(clayton_gap(v, u, exp(eta))) + softplus(-eta))


def joe(u: Margin, v: Margin, eta: Dual) -> Logs:
    theta = 1 + exp(eta)
    gap, power = theta * (u.log_q - v.log_q) + log1mexp(theta * v.log_q), theta * u.log_q
    own = where(power < -40, power, log(-log1mexp(power)))
    return _from_log_hazard(logaddexp(log_softplus(gap) - softplus(-eta), own))


def gumbel(u: Margin, v: Margin, eta: Dual) -> Logs:
    log_x, log_y = log(-u.log_p), log(-v.log_p)
    gap = (1 + exp(eta)) * (log_x - log_y)
    return _from_log_hazard(logaddexp(log_y + log_growth(gap, eta), log_softplus(gap) - softplus(-eta)))


def frank(u: Margin, v: Margin, theta: Dual) -> Logs:
    log_odds = theta * (u.p - v.p) + u.log_p - u.log_q + log_exprel(-theta * u.p) - log_exprel(-theta * u.q)
    return -softplus(-log_odds), -softplus(log_odds)


def plackett(u: Margin, v: Margin, eta: Dual) -> Logs:
    """The chance is (root + middle) / (2 root), where root^2 = middle^2 + 4 psi u (1 - u)."""
    middle = exp(eta) * (u.p * v.q - u.q * v.p) + (u.p * v.p - u.q * v.q)
    spread = 4 * exp(eta) * u.p * u.q
    log_odds = 2 * log(sqrt(middle * middle + spread) + where(middle > 0, middle, -middle)) - log(spread)
    log_odds = where(middle > 0, log_odds, -log_odds)
    return -softplus(-log_odds), -softplus(log_odds)


def fgm(u: Margin, v: Margin, eta: Dual) -> Logs:
    below = blend(eta, u.p + 2 * u.q * v.q, u.p + 2 * u.q * v.p)
    above = blend(eta, u.q + 2 * u.p * v.p, u.q + 2 * u.p * v.q)
    return u.log_p + log(below), u.log_q + log(above)


def amh(u: Margin, v: Margin, eta: Dual) -> Logs:
    squared = 2 * log(blend(eta, u.p + u.q * v.p, 1 + u.q * v.q))
    edge = blend(eta, v.p, 1 + v.q)
    above = u.q * edge * edge + u.p * blend(eta, 2 * v.p, 2 * v.q)
    return u.log_p + log(blend(eta, u.p, 1 + u.q)) - squared, u.log_q + log(above) - squared
