"""The peer for NUTS: the same model and priors in stock PyMC operations, with dense matrices and nutpie's defaults.

It is written as a careful user would: non-centred smooths, centred covariates, the outcome and dependence equations
on the tested rows only, and prevalence computed after sampling.
"""

import dataclasses

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from bayessel.additive.priors import column_moments
from bayessel.terms.parametric import INTERCEPT, Parametric


def with_normal_priors(model):
    """The model that both samplers get: a fixed normal prior on each unpenalised coefficient, as `graph` assumes."""
    sizes = {}
    for placed in model.specification.equations.terms:
        role = placed.equation.role
        if isinstance(placed.term, Parametric):
            size = 0.75 if role.late and placed.term.name != INTERCEPT else 1.5
            sizes[placed.name] = size * role.unit / column_moments(placed)[1][0]
        elif placed.term.free:
            sizes[f"{placed.name}:linear"] = 0.75 * role.unit
    return model.replace(priors={name: {"dist": "Normal", "sigma": float(size)} for name, size in sizes.items()})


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


def graph(model):
    survey = model.specification
    equations, priors = survey.equations, survey.priors
    tested, term = survey.tested, equations.penalty_index
    scale = np.array([1.0 if prior is None else prior.parameters["sigma"] for prior in priors.coefficients])
    with pm.Model() as built:
        sd = pm.HalfNormal("sd", [prior.parameters["sigma"] for prior in priors.smooths])
        centred = pm.Normal("z", shape=equations.width) * scale * pt.concatenate([sd, [1.0]])[term]
        beta = pm.Deterministic("beta", centred[priors.intercepts].inc(-priors.means @ centred))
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
    compiled, outcome = nutpie.compile_pymc_model(graph(model)), model.specification.outcome
    if model.copula == "N":
        # From nutpie's own start, the sum of Owen's T terms is lost to rounding and a chain can crawl for half an hour.
        compiled = dataclasses.replace(
            compiled, initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-0.05, 0.05, compiled.n_dim)
        )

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
