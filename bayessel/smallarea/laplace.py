"""The result of `fit_laplace()`: the Gaussian posteriors at given variances, mixed over those variances.

With known sampling variances the only error is that of the integration. With `df=` the errors are Student t. Normal
errors then stand in for them, chosen by expectation propagation (Minka 2001), and the draws are reweighted.
"""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import special, stats

from bayessel.data import columns
from bayessel.engines.base import Approximated, own_seed
from bayessel.engines.checks import MIN_ESS, Check
from bayessel.errors import InputError
from bayessel.smallarea.conditional import Conditional, GaussianModel, Hyperparameters
from bayessel.smallarea.integration import Nodes, effective_size, find_peak, integrate, resample
from bayessel.smallarea.mode import Problem
from bayessel.smallarea.specification import Specification

#: Reweighting chooses among this many draws, or fewer if they would hold more than `_MOST_VALUES` numbers.
_POOL, _MOST_VALUES = 40_000, 20_000_000
#: The integration is doubtful if its nodes are worth fewer independent points than this.
_FEWEST_NODES = 200


def approximate(specification: Specification, draws: int, seed: int) -> Approximated:
    """The posterior under the graph's own priors, as draws with the graph's names."""
    rng, problem, df = np.random.default_rng(seed), specification.problem, specification.observed.modelled_df
    hyperparameters = Hyperparameters(specification)
    model, correction = GaussianModel(problem, hyperparameters), 0.0
    if not np.isfinite(model.log_density(hyperparameters.start[None])[0]):
        raise InputError("The priors give no weight to values of the data's own size. Print the model, and widen them.")
    if df is not None:
        model, correction = _normal_stand_in(model, df[problem.sampled])
    nodes = integrate(model.log_density, hyperparameters.start, rng)
    worth = effective_size(nodes.weights)
    advice = (
        f"The approximation is doubtful: the integration over the variances rests on about {worth:.0f} points. "
        "Use sample(), or fewer smooths and heavy-tailed priors."
    )
    checks = [Check("effective integration points", worth, worth >= _FEWEST_NODES, advice)]
    pool = draws if df is None else max(draws, min(_POOL, _MOST_VALUES // len(problem.y)))
    values, coefficients, theta = _mixture_draws(model, nodes, pool, rng)
    weights = np.ones(pool)
    if df is not None:
        logs = _log_ratios(problem, model.problem, df, theta)
        worth = effective_size(special.softmax(logs))
        advice = (
            "The approximation is doubtful: with df= the errors are Student t, and here they are too many or too far "
            "from normal for fit_laplace() to correct its normal stand-ins. Use sample()."
        )
        checks.append(Check("effective draws after reweighting", worth, worth >= MIN_ESS, advice))
        # Weights that fail the check would leave a handful of distinct draws, which is worse than no correction.
        if checks[-1].ok:
            weights, correction = special.softmax(logs), float(special.logsumexp(logs) - np.log(pool))
    kept = np.random.default_rng(own_seed(seed, problem.y)).permutation(resample(weights, draws, rng))
    tree = _tree(specification, hyperparameters, values[kept], coefficients[kept], theta[kept] + specification.offset)
    return Approximated(tree, nodes.log_integral + correction, tuple(checks))


def _mixture_draws(model: GaussianModel, nodes: Nodes, count: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Draws of the hyperparameters, the coefficients and theta, in order of sigma."""
    order = np.argsort(nodes.points[:, 0])
    chosen, counts = np.unique(resample(nodes.weights[order], count, rng), return_counts=True)
    points = nodes.points[order[chosen]]
    parts = [Conditional(model, point).draw(rng, n) for point, n in zip(points, counts, strict=True)]
    return [np.repeat(model.hyperparameters.values(points), counts, axis=0), *map(np.vstack, zip(*parts, strict=True))]


def _log_ratios(problem: Problem, stand_in: Problem, df: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Each draw's Student t log-likelihood, less that of the normal stand-ins."""
    sampled, found = problem.sampled, []
    true = stats.t(df[sampled], problem.y[sampled], problem.weights[sampled] ** -0.5)
    used = stats.norm(stand_in.y[sampled], stand_in.weights[sampled] ** -0.5)
    for part in np.array_split(theta, 20):
        found.append((true.logpdf(part[:, sampled]) - used.logpdf(part[:, sampled])).sum(axis=1))
    return np.concatenate(found)


def _normal_stand_in(model: GaussianModel, df: np.ndarray) -> tuple[GaussianModel, float]:
    """Normal errors that give each area the mean and variance that its Student t error would, at the peak.

    Also gives roughly what the Student t errors add to the log evidence of that model.
    """
    problem, sampled, point = model.problem, model.problem.sampled, model.hyperparameters.start
    y, weights = problem.y[sampled], problem.weights[sampled]
    # A t error is normal with a gamma precision, whose quantiles are spaced here so as to reach far outliers.
    logits = np.linspace(-40, 12, 53)[:, None]
    shares = special.log_expit(logits) + special.log_expit(-logits)
    precisions = np.maximum(weights * special.gammaincinv(df / 2, special.expit(logits)) / (df / 2), 1e-100)
    site, pull = weights, weights * y
    for sweep in range(12):
        if sweep % 4 == 0:
            point = find_peak(model.log_density, point)[0]
        mean, variance = (part[sampled] for part in Conditional(model, point).moments())
        # What the rest of the data say of each area. An area with a coefficient of its own learns next to nothing.
        rest = np.maximum(1 / variance - site, 1e-8 * site)
        centre = mean + (site * mean - pull) / rest
        logs = shares + stats.norm.logpdf(y, centre, np.sqrt(1 / rest + 1 / precisions))
        mixing, means = special.softmax(logs, axis=0), y + (centre - y) * rest / (rest + precisions)
        mean = (mixing * means).sum(axis=0)
        variance = (mixing * (1 / (rest + precisions) + (means - mean) ** 2)).sum(axis=0)
        # An outlier asks for a negative precision, which the sparse algebra cannot take.
        wanted = np.maximum(1 / variance - rest, 0.02 * np.minimum(weights, rest))
        site, pull = (site + wanted) / 2, (pull + wanted * mean + rest * (mean - centre)) / 2
        new_y, new_weights = problem.y.copy(), problem.weights.copy()
        new_y[sampled], new_weights[sampled] = pull / site, site
        model = GaussianModel(replace(problem, y=new_y, weights=new_weights), model.hyperparameters)
    gains = special.logsumexp(logs, axis=0) - stats.norm.logpdf(pull / site, centre, np.sqrt(1 / rest + 1 / site))
    return model, float(gains.sum())


def _tree(
    specification: Specification,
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
