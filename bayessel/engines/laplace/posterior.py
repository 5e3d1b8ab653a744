"""The posterior of a model, or of an average over several, by nested Laplace approximation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayessel.engines.base import Approximated, own_seed, posterior_tree
from bayessel.engines.laplace.draws import LaplaceDraws, draw, laplace_checks
from bayessel.engines.laplace.grid import Grid, fit_grid
from bayessel.model.likelihood import Likelihood
from bayessel.model.specification import Member, Specification
from bayessel.threads import one_blas_thread

if TYPE_CHECKING:
    import xarray as xr


def _grids(members: Sequence[Member]) -> list[Grid]:
    """Later models start from the first one's fit at independence, and stop where they are far below the best."""
    first, *others = (member.specification for member in members)
    # A likelihood keeps large arrays, so this one is not left on the model.
    likelihood = Likelihood(first.equations, first.response)
    grids = [fit_grid(likelihood, first.priors)]
    start = grids[0].nearest(0.0).start
    start = replace(start, mean=np.where(first.equations.weakly_identified, 0.0, start.mean))
    for own in others:
        best = max(grid.log_evidence for grid in grids)
        grids[-1] = grids[-1].without_rows()
        grids.append(fit_grid(likelihood.sharing_design(own.equations, own.response), own.priors, start, best))
    return grids


def _dataset(specification: Specification, draws: LaplaceDraws) -> "xr.Dataset":
    import xarray as xr

    sd, scale = np.split(draws.scales, [len(specification.priors.smooths)], axis=1)
    named = {"beta": ("coefficient", draws.coefficients), "sd": ("smooth", sd), "scale": ("shared_scale", scale)}
    named["loading"] = "linked_place", draws.loadings
    return xr.Dataset(
        {name: (("chain", "draw", dim), values[None]) for name, (dim, values) in named.items() if values.size},
        {"chain": [0], "draw": np.arange(len(sd)), **specification.coordinates},
    )


def approximate(members: Sequence[Member], seed: int, count: int) -> Approximated:
    """`count` independent draws, which the models share by their posterior probabilities."""
    specification, rng = members[0].specification, np.random.default_rng([seed, 3])
    with one_blas_thread():
        grids = _grids(members)
        evidence = np.log([member.probability for member in members]) + [grid.log_evidence for grid in grids]
        probabilities = np.exp(evidence - np.logaddexp.reduce(evidence))
        member = np.searchsorted(np.cumsum(probabilities[:-1]), (np.arange(count) + rng.random()) / count)
        order = np.random.default_rng(own_seed(seed, evidence)).permutation(count)
        draws, places = LaplaceDraws.empty(count, specification.priors), np.argsort(order)
        for i in np.unique(member):
            draw(grids[i], draws, places[member == i], rng)
    posterior = _dataset(specification, draws)
    if len(grids) > 1:
        posterior["component"] = ("chain", "draw"), member[None, order]
    checks = tuple(laplace_checks(grids, probabilities, draws))
    tree = posterior_tree(specification, {"posterior": posterior})
    return Approximated(tree, float(np.logaddexp.reduce(evidence)), checks, probabilities)
