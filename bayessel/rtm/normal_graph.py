"""The PyMC graph of the normal model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayessel.rtm.normal_likelihood import Pairs, log_likelihood
from bayessel.rtm.normal_structure import NormalStructure, lines_of, means_and_parts


def _log_cdf(z: TensorVariable) -> TensorVariable:
    return pm.logcdf(pm.Normal.dist(), z)


def from_sums(structure: NormalStructure) -> pm.Model:
    """The density of `by_person`, up to a constant, at a cost that does not grow with the sample."""
    priors, totals, threshold, side = structure.priors, structure.totals, structure.threshold, structure.side
    with pm.Model(model=None) as graph:
        free = {name: prior.variable(name) for name, prior in priors.items()}
        centre, scale, cut, sign = pm.Data("frame", np.array([totals.centre, totals.scale, threshold, side]), shape=4)
        lines = [(slope, shift / scale) for slope, shift in lines_of(free, structure.arms)]
        standard = (
            (free["mu"] - centre) / scale,
            free["sigma"] / scale,
            free["rho"],
            lines,
            (cut - centre) / scale,
            sign,
        )
        pm.Potential("likelihood", log_likelihood(pm.Data("sums", totals.every_sum), *standard, pt, _log_cdf))
    return graph


def by_person(structure: NormalStructure, pairs: Pairs, likelihood: bool = True) -> pm.Model:
    """The graph with every derived quantity and, with `likelihood`, each measurement observed."""
    priors, threshold, side = structure.priors, structure.threshold, structure.side
    followed = np.flatnonzero(~np.isnan(pairs.after))
    with pm.Model(coords={"record": np.arange(len(pairs.before)), "followed": followed}, model=None) as graph:
        free = {name: getattr(pm, prior.dist)(name, **prior.parameters) for name, prior in priors.items()}
        mu, sigma, rho = free["mu"], free["sigma"], free["rho"]
        z = side * (mu - threshold) / sigma
        # How far the mean of the eligible lies from mu.
        excess = side * sigma * pt.exp(pm.logp(pm.Normal.dist(), z) - _log_cdf(z))
        for name, value in means_and_parts(free, excess, structure.arms).items():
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
        distance, line = pairs.before[followed] - mu, (pairs.treated * (1 + pairs.arm))[followed]
        lines = [(rho, 0.0), *lines_of(free, structure.arms)]
        # By masks, since PyTensor would unroll an index into a stack, person by person, and take minutes to compile.
        mean = mu + sum((slope * distance + shift) * (line == i) for i, (slope, shift) in enumerate(lines))
        pm.Normal("after", mean, sigma * pt.sqrt(1 - rho**2), observed=pairs.after[followed], dims="followed")
    return graph
