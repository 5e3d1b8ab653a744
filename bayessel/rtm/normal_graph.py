"""The PyMC graph of the normal model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayessel.rtm.change import split
from bayessel.rtm.normal_likelihood import Pairs, log_likelihood
from bayessel.rtm.normal_structure import NormalStructure


def _log_cdf(z: TensorVariable) -> TensorVariable:
    return pm.logcdf(pm.Normal.dist(), z)


def _parameters(free: dict[str, TensorVariable]) -> tuple[TensorVariable, ...]:
    """mu, sigma, rho, gamma and shift. An effect that the model lacks has the value at which it does nothing."""
    absent = {"gamma": pt.constant(np.float64(1)), "shift": pt.constant(np.float64(0))}
    return tuple((absent | free)[name] for name in ("mu", "sigma", "rho", "gamma", "shift"))


def from_sums(structure: NormalStructure) -> pm.Model:
    """The density of `by_person`, up to a constant, at a cost that does not grow with the sample."""
    priors, totals, threshold, side = structure.priors, structure.totals, structure.threshold, structure.side
    with pm.Model(model=None) as graph:
        mu, sigma, rho, gamma, shift = _parameters({name: prior.variable(name) for name, prior in priors.items()})
        centre, scale, cut, sign = pm.Data("frame", np.array([totals.centre, totals.scale, threshold, side]), shape=4)
        standard = ((mu - centre) / scale, sigma / scale, rho, rho * gamma, (cut - centre) / scale, sign)
        pm.Potential("likelihood", log_likelihood(pm.Data("sums", totals.sums), *standard, pt, _log_cdf, shift / scale))
    return graph


def by_person(structure: NormalStructure, pairs: Pairs, likelihood: bool = True) -> pm.Model:
    """The graph with every derived quantity and, with `likelihood`, each measurement observed."""
    priors, threshold, side = structure.priors, structure.threshold, structure.side
    followed = np.flatnonzero(~np.isnan(pairs.after))
    with pm.Model(coords={"record": np.arange(len(pairs.before)), "followed": followed}, model=None) as graph:
        free = {name: getattr(pm, prior.dist)(name, **prior.parameters) for name, prior in priors.items()}
        mu, sigma, rho, gamma, shift = _parameters(free)
        z = side * (mu - threshold) / sigma
        # How far the mean of the eligible lies from mu.
        excess = side * sigma * pt.exp(pm.logp(pm.Normal.dist(), z) - _log_cdf(z))
        slope = pm.Deterministic("slope", rho * gamma)
        distances = {"mean_baseline": excess, "mean_off": rho * excess, "mean_on": slope * excess + shift}
        baseline, off, on = (pm.Deterministic(name, mu + distance) for name, distance in distances.items())
        for name, value in split(baseline, off, on).items():
            pm.Deterministic(name, value)
        if not likelihood:
            return graph
        if structure.eligible_only:
            bound = {"lower" if side > 0 else "upper": threshold}
            pm.TruncatedNormal("before", mu, sigma, **bound, observed=pairs.before, dims="record")
        else:
            pm.Normal("before", mu, sigma, observed=pairs.before, dims="record")
        if structure.design == "censored":
            n = len(pairs.before)
            pm.Binomial("eligible", n + pairs.excluded, logit_p=_log_cdf(z) - _log_cdf(-z), observed=n)
        mean = mu + rho * pt.where(pairs.treated[followed], gamma, 1.0) * (pairs.before[followed] - mu)
        mean += pt.where(pairs.treated[followed], shift, 0.0)
        pm.Normal("after", mean, sigma * pt.sqrt(1 - rho**2), observed=pairs.after[followed], dims="followed")
    return graph
