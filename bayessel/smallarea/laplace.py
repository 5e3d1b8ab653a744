"""The result of `fit_laplace()`: the Gaussian posteriors at given variances, mixed over those variances.

With known sampling variances the only error is that of the integration. With `df=` the errors are Student t.
Expectation propagation then gives the density of the variances, and importance sampling corrects it.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayessel.data import columns
from bayessel.engines.base import Approximated, own_seed
from bayessel.engines.checks import MIN_ESS, Check
from bayessel.errors import InputError
from bayessel.smallarea.conditional import Conditional, GaussianModel, Hyperparameters
from bayessel.smallarea.integration import Nodes, effective_size, integrate, resample
from bayessel.smallarea.propagation import Propagation
from bayessel.smallarea.refactoring import for_refactoring
from bayessel.smallarea.reweighting import reweighted_draws
from bayessel.smallarea.rivals import rival_probability
from bayessel.smallarea.specification import AreaData
from bayessel.smallarea.student import StudentErrors

#: The integration is doubtful if its nodes are worth fewer independent points than this.
_FEWEST_NODES = 200
#: A peak that is left out with more than this probability could hold the end of a 95% interval, or move it far.
_MOST_RIVAL = 0.01
#: Sites may fail to settle at nodes with this much of the weight, which is no more than a 95% interval leaves out.
_MOST_UNSETTLED = 0.05
_DISPUTED = (
    "Look for precise estimates that disagree with each other, and drop any term that rests on a few areas. "
    "Or use sample() with many chains."
)


@dataclass(frozen=True, eq=False)
class _Draws:
    """Draws of the hyperparameters, the coefficients and theta, a row each and in order of sigma."""

    values: np.ndarray
    coefficients: np.ndarray
    theta: np.ndarray
    log_evidence: float
    checks: tuple[Check, ...]


def approximate(specification: AreaData, draws: int, seed: int) -> Approximated:
    """The posterior under the graph's own priors, as draws with the graph's names."""
    rng, problem, df = np.random.default_rng(seed), specification.problem, specification.observed.modelled_df
    hyperparameters = Hyperparameters(specification)
    model = GaussianModel(problem, hyperparameters)
    if not np.isfinite(model.log_density(hyperparameters.start[None])[0]):
        raise InputError("The priors give no weight to values of the data's own size. Print the model, and widen them.")
    found = _with_normal_errors(model, draws, rng) if df is None else _with_student_errors(model, df, draws, rng)
    order = np.random.default_rng(own_seed(seed, problem.y)).permutation(draws)
    theta = found.theta[order] + specification.offset
    tree = _tree(specification, hyperparameters, found.values[order], found.coefficients[order], theta)
    return Approximated(tree, found.log_evidence, found.checks)


def _with_normal_errors(model: GaussianModel, draws: int, rng: np.random.Generator) -> _Draws:
    nodes = integrate(model.log_density, model.hyperparameters.start, rng)
    order = np.argsort(nodes.points[:, 0])
    chosen, counts = np.unique(resample(nodes.weights[order], draws, rng), return_counts=True)
    points = nodes.points[order[chosen]]
    parts = [Conditional(model, point).draw(rng, n) for point, n in zip(points, counts, strict=True)]
    coefficients, theta = map(np.vstack, zip(*parts, strict=True))
    values = np.repeat(model.hyperparameters.values(points), counts, axis=0)
    return _Draws(values, coefficients, theta, nodes.log_integral, (_integration_check(nodes),))


def _with_student_errors(model: GaussianModel, df: np.ndarray, draws: int, rng: np.random.Generator) -> _Draws:
    problem, hyperparameters, sampled = model.problem, model.hyperparameters, model.problem.sampled
    propagation = Propagation(
        GaussianModel(replace(problem, effects=for_refactoring(problem.effects)), hyperparameters),
        StudentErrors(problem.y[sampled], problem.weights[sampled], df[sampled]),
    )
    # The gradient grows with the areas, and a first step of that size would land where the sites cannot settle.
    nodes = integrate(propagation.log_density, hyperparameters.start, rng, steepness=float(sampled.sum()))
    found = reweighted_draws(propagation, nodes, draws, rng)
    checks = (
        _integration_check(nodes),
        _reweighting_check(found.effective_size),
        _settling_check(propagation.unsettled_share(nodes)),
        _rival_check(rival_probability(propagation, nodes, rng)),
    )
    evidence = nodes.log_integral + found.log_correction
    return _Draws(hyperparameters.values(found.points), found.coefficients, found.theta, evidence, checks)


def _integration_check(nodes: Nodes) -> Check:
    worth = effective_size(nodes.weights)
    advice = (
        f"The approximation is doubtful: the integration over the variances rests on about {worth:.0f} points. "
        "Use sample(), or fewer smooths and heavy-tailed priors."
    )
    return Check("effective integration points", worth, worth >= _FEWEST_NODES, advice)


def _reweighting_check(worth: float) -> Check:
    advice = (
        "The approximation is doubtful: with df= the errors are Student t, and here whether one estimate is an outlier "
        "depends too much on whether others are for fit_laplace() to correct its draws. Use sample()."
    )
    return Check("effective draws after reweighting", worth, worth >= MIN_ESS, advice)


def _settling_check(share: float) -> Check:
    advice = f"The approximation is doubtful: with df=, fit_laplace() cannot settle on the outliers. {_DISPUTED}"
    return Check("share of unsettled points", share, share <= _MOST_UNSETTLED, advice)


def _rival_check(probability: float) -> Check:
    advice = f"The approximation is doubtful: with df=, other estimates may be the outliers. {_DISPUTED}"
    return Check("probability of other outliers", probability, probability <= _MOST_RIVAL, advice)


def _tree(
    specification: AreaData,
    hyperparameters: Hyperparameters,
    values: np.ndarray,
    coefficients: np.ndarray,
    theta: np.ndarray,
) -> xr.DataTree:
    free, sigma = specification.problem.penalty < 0, values[:, 0]
    draws = {"theta": (theta, ["area"]), "prevalence": (specification.scale.back(theta), ["area"])}
    draws |= {"sigma": (sigma, []), "sigma2": (sigma**2, [])}
    coords = {"area": columns.labels(specification.labels)}
    if hyperparameters.has_rho:
        draws["rho"] = (values[:, 1], [])
    if free.any():
        coords["coefficient"] = specification.coefficient_names
        draws["beta"] = (coefficients[:, free], ["coefficient"])
    if not free.all():
        coords |= {"basis": specification.basis_names, "smooth": specification.smooth_names}
        draws["wiggle"] = (coefficients[:, ~free], ["basis"])
        draws["smooth_sd"] = (values[:, hyperparameters.smooths], ["smooth"])
    posterior = xr.Dataset({name: (("chain", "draw", *dims), v[None]) for name, (v, dims) in draws.items()}, coords)
    return xr.DataTree.from_dict({"posterior": posterior.assign_coords(chain=[0], draw=np.arange(len(theta)))})
