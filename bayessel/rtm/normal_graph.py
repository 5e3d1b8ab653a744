"""The PyMC graph of the normal model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayessel.additive.distributions import Prior
from bayessel.rtm.normal_likelihood import NormalTotals, Pairs, log_likelihood


def _log_cdf(z: Any) -> Any:
    return pm.logcdf(pm.Normal.dist(), z)


def from_sums(priors: Mapping[str, Prior], totals: NormalTotals, threshold: float, side: float) -> pm.Model:
    """The density of `by_person`, up to a constant, at a cost that does not grow with the sample."""
    with pm.Model() as graph:
        mu, sigma, rho, gamma = (prior.variable(name) for name, prior in priors.items())
        centre, scale, cut, sign = pm.Data("frame", np.array([totals.centre, totals.scale, threshold, side]), shape=4)
        standard = ((mu - centre) / scale, sigma / scale, rho, rho * gamma, (cut - centre) / scale, sign)
        pm.Potential("likelihood", log_likelihood(pm.Data("sums", totals.sums), *standard, pt, _log_cdf))
    return graph


def by_person(priors: Mapping[str, Prior], pairs: Pairs, threshold: float, side: float, design: str) -> pm.Model:
    """The graph with each measurement observed."""
    followed = np.flatnonzero(~np.isnan(pairs.after))
    with pm.Model(coords={"record": np.arange(len(pairs.before)), "followed": followed}) as graph:
        mu, sigma, rho, gamma = (getattr(pm, prior.dist)(name, **prior.parameters) for name, prior in priors.items())
        if design in ("truncated", "censored"):
            bound = {"lower" if side > 0 else "upper": threshold}
            pm.TruncatedNormal("before", mu, sigma, **bound, observed=pairs.before, dims="record")
        else:
            pm.Normal("before", mu, sigma, observed=pairs.before, dims="record")
        if design == "censored":
            z, n = side * (mu - threshold) / sigma, len(pairs.before)
            pm.Binomial("eligible", n + pairs.excluded, logit_p=_log_cdf(z) - _log_cdf(-z), observed=n)
        mean = mu + rho * pt.where(pairs.treated[followed], gamma, 1.0) * (pairs.before[followed] - mu)
        pm.Normal("after", mean, sigma * pt.sqrt(1 - rho**2), observed=pairs.after[followed], dims="followed")
    return graph
