"""The peer for NUTS: the same model and priors in stock PyMC operations, with dense matrices and nutpie's defaults.

It is written as a careful user would: non-centred smooths and effects, centred covariates, the outcome and dependence
equations on the tested rows only, and prevalence computed after sampling.
"""

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayessel.algebra.tensors import constant, tabulated
from bayessel.model.dependence import LATENT_REACH
from bayessel.model.prior_variables import prior_vector


def normal_cdf(x):
    return 0.5 * pt.erfc(-x / np.sqrt(2))


def joe90(eta1, eta2, eta3, positive):
    theta, u, not_v = 1 + pt.exp(eta3), normal_cdf(eta1), normal_cdf(-eta2)
    a, b = u**theta, not_v**theta
    both = (a + b - a * b) ** (1 / theta) - not_v
    return pt.where(positive, both, u - both)


def gaussian(h, eta2, eta3, positive):
    """By Owen's T function."""
    sign = 2.0 * positive - 1
    k, rho, root = sign * eta2, sign * pt.tanh(eta3), 1 / pt.cosh(eta3)
    wedges = pt.owens_t(h, (k - rho * h) / (h * root)) + pt.owens_t(k, (h - rho * k) / (k * root))
    return 0.5 * (normal_cdf(h) + normal_cdf(k)) - wedges - 0.5 * (h * k < 0)


def coefficients(equations, priors):
    """Under the default priors: normal or Student-t effects, some among the tested, and a uniform Kendall's tau."""
    sd, scale = prior_vector("sd", priors.smooths, constant), prior_vector("scale", [*priors.scales.values()], constant)
    shrunk, normal = np.flatnonzero(priors.scale_index >= 0), np.flatnonzero(priors.scale_index < 0)
    tails = [priors.coefficients[i].parameters["nu"] for i in shrunk]
    effects = pm.StudentT("t", tails, sigma=1) * scale[priors.scale_index[shrunk]]
    others = pm.Normal("z", shape=len(normal)) * pt.concatenate([sd, [1.0]])[equations.penalty_index[normal]]
    centred = priors.centres + priors.widths * pt.concatenate([effects, others])[np.argsort(np.r_[shrunk, normal])]
    latent = centred[priors.dependence.index]
    attenuation = tabulated(priors.dependence.attenuation_at_latent, latent, LATENT_REACH, constant)
    centred = latent.set(tabulated(priors.dependence.from_latent, latent, LATENT_REACH, constant))
    centred = centred * pt.switch(priors.attenuated, attenuation, 1.0)
    return pm.Deterministic("beta", centred[priors.centring.rows].inc(-priors.centring.means @ centred))


def graph(model):
    survey = model.specification
    equations, tested = survey.equations, survey.tested
    with pm.Model() as built:
        beta = coefficients(equations, survey.priors)
        selection, outcome, dependence = equations
        dense = selection.design.dense()
        refused = dense[~tested] @ beta[selection.span]
        etas = [
            dense[tested] @ beta[selection.span],
            *(e.design.dense()[tested] @ beta[e.span] for e in (outcome, dependence)),
        ]
        cells = {"J90": joe90, "N": gaussian}[model.copula](*etas, survey.positive[tested])
        pm.Potential("response", pt.log(normal_cdf(-refused)).sum() + pt.log(pt.maximum(cells, 1e-300)).sum())
    return built


def sampler(model):
    built, outcome, start = graph(model), model.specification.outcome, {}
    if model.copula == "N":
        # From nutpie's own start, the sum of Owen's T terms is lost to rounding and a chain can crawl for half an hour.
        start = {"jitter_rvs": {rv for rv in built.free_RVs if rv.name.startswith(("sd", "scale"))}}
    compiled = nutpie.compile_pymc_model(built, **start)

    def sample(seed):
        idata = nutpie.sample(
            compiled, draws=500, chains=2, cores=1, seed=seed + 1, progress_bar=False, save_warmup=False
        )
        posterior = idata["posterior"].to_dataset()
        risk = special.ndtr(posterior["beta"].to_numpy()[..., outcome.span] @ outcome.design.dense().T)
        idata["posterior"] = posterior.assign(
            prevalence=(("chain", "draw"), np.average(risk, axis=-1, weights=model.specification.weights))
        )
        return idata

    return sample
