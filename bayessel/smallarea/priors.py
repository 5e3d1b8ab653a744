"""Default priors, scaled to the direct estimates so that no choice of units matters."""

import numpy as np

from bayessel.errors import InputError, listing
from bayessel.model.distributions import Prior
from bayessel.smallarea.mode import Problem
from bayessel.terms.predictor import Predictor


def default_priors(problem: Problem, predictor: Predictor) -> dict[str, Prior]:
    """A prior for each unpenalised coefficient, each smooth's standard deviation, `sigma` and `rho`."""
    free, sampled = np.flatnonzero(problem.penalty < 0), problem.sampled
    y, design = problem.y[sampled], problem.design[sampled][:, free]
    whitening = problem.whitening[np.ix_(free, free)]
    # The coefficients that give every area the same value: the mean for an intercept, and zero for a slope.
    level = whitening @ (whitening.T @ design.sum(axis=0)) * y.mean()
    size = float(np.sqrt(np.mean((y - design @ level) ** 2) + np.median(1 / problem.weights[sampled])))
    # These are the margins of Zellner's g-prior, so collinear columns may have the large coefficients they need.
    widths = 5 * size * np.sqrt(len(y) * (whitening**2).sum(axis=1))
    priors = {
        predictor.column_names[j]: Prior.of("Normal", mu=mu if abs(mu) > 1e-9 * width else 0.0, sigma=width)
        for j, mu, width in zip(free, level, widths, strict=True)
    }
    spread = Prior.of("HalfStudentT", nu=4, sigma=size)
    others = {term.name: spread for term in predictor.smooths} | {"sigma": spread}
    if problem.effects.rho_range is not None:
        others["rho"] = Prior.of("Uniform", lower=problem.effects.rho_range[0], upper=problem.effects.rho_range[1])
    if clash := [name for name in priors if name in (*others, "sigma2")]:
        raise InputError(f"formula: {listing(clash)} is also the name of a parameter. Rename the column.")
    return priors | others
