"""The log-likelihood and the log prior at each draw, for LOO and for prior sensitivity."""

from collections.abc import Callable

import numpy as np

from bayessel.model.specification import Specification
from bayessel.results.coefficients import Coefficients


def log_likelihoods(specification: Specification, coefficients: Coefficients) -> np.ndarray:
    """Shape (draws, rows with a response)."""
    draws, used = coefficients.draws.values, specification.response.used
    values = np.empty((len(draws), len(used)))
    for own, rows in coefficients.components():
        for row, eta in zip(rows, own.etas(draws[rows]), strict=True):
            values[row] = own.response.pointwise(eta[:, used])
    return values


def log_priors(
    specification: Specification, coefficients: Coefficients, variable: Callable[[str], np.ndarray]
) -> dict[str, np.ndarray]:
    """By name, each prior that has no unknown scale. `variable` gives the draws of "sd", "loading" or "scale"."""
    equations, priors = specification.equations, specification.priors
    centred, found = priors.centring.centred(coefficients.draws.values), {}
    sds, dependence = variable("sd").copy() if priors.smooths else centred[:, :0], np.empty(len(centred))
    for own, rows in coefficients.components():
        if own.priors.dependence is not None:
            dependence[rows] = own.priors.dependence.log_density(centred[rows, own.priors.dependence.index])
        sds[rows] /= own.priors.attenuation(centred[rows], own.priors.attenuated_smooths)
        centred[rows] /= own.priors.attenuation(centred[rows], own.priors.attenuated)
    for latent in equations.terms:
        fixed = [(i, p) for i in range(equations.width)[latent.span] if (p := priors.coefficients[i]) and not p.times]
        if priors.dependence is not None and priors.dependence.index == latent.span.start:
            found[priors.dependence.on or latent.name] = dependence
        elif fixed:
            name = latent.name if latent.term.free == latent.term.width else f"{latent.name}:linear"
            found[name] = np.sum([prior.log_density(centred[:, i]) for i, prior in fixed], axis=0)
    if priors.smooths:
        found["sd"] = priors.smooth_log_density(sds)
    for i, (loading, prior) in enumerate(zip(equations.loadings, priors.loadings, strict=True)):
        found[loading.name] = prior.log_density(variable("loading")[:, i])
    if priors.scales:
        pairs = zip(priors.scales.values(), variable("scale").T, strict=True)
        found["scale"] = np.sum([prior.log_density(values) for prior, values in pairs], axis=0)
    return found
