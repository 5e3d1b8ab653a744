"""The Fay-Herriot model as a PyMC graph.

The graph states the model as it is written, so it can be simulated from and extended. Transforms then show the
sampler each effect as a standard score about its conditional posterior. That is the non-centred form where the area
variance is small, the centred form where the data are precise, and for independent effects it is exact.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable as Tensor
from scipy import linalg

from bayessel.algebra.tensors import AsTensor, constant, run_time
from bayessel.data import columns
from bayessel.errors import InputError
from bayessel.model.distributions import Prior, by_distribution
from bayessel.model.prior_variables import prior_vector
from bayessel.smallarea.effects import Icar, Sar
from bayessel.smallarea.mode import Problem
from bayessel.smallarea.observations import Observations
from bayessel.smallarea.scales import Scale
from bayessel.smallarea.scores import Formula, Scores, score_about, scored, scored_independent, scored_normal
from bayessel.smallarea.specification import AreaData
from bayessel.terms.icar import MAX_AREAS

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


def _scalar(store: AsTensor, name: str, prior: Prior) -> Tensor:
    return getattr(pm, prior.dist)(name, **{key: store(value) for key, value in prior.parameters.items()})


def _field(scores: Scores, parameters: list[Tensor], logp: Formula, from_noise: Formula) -> Tensor:
    """The unit spatial field."""

    def draw(shape: Tensor, *values: Tensor) -> Tensor:
        return from_noise(pm.Normal.dist(shape=shape), *values)

    return scored("field", scores, parameters, logp, draw, "area")


def _sums(values: Tensor, index: Tensor, like: Tensor) -> Tensor:
    return pt.zeros_like(like)[index].inc(values)


def _sar_stiffness(store: AsTensor, effects: Sar, rho: Tensor) -> Tensor:
    """The prior precision of the field's mean, relative to rho = 0. Near rho = 1 that mean rivals the intercept."""
    sums = effects.neighbours.sum(axis=1)
    return (1 - rho * store(sums.mean())) ** 2 + rho**2 * store(sums.var())


def _sar_field(
    store: AsTensor, effects: Sar, rho: Tensor, sigma: Tensor, stiffness: Tensor, seen: Tensor, weights: Tensor
) -> Tensor:
    """The field, of which sigma times the value is observed as `seen`."""
    if effects.neighbours.shape[0] > MAX_AREAS:
        raise InputError(f"sample() takes SAR effects over {MAX_AREAS} areas at most. Use effects='bym2' or fit_map().")
    links = effects.neighbours.tocoo()
    given = [links.row, links.col, 1.0 * links.data, effects.eigenvalues.real, effects.eigenvalues.imag]

    def logp(
        value: Tensor, rho: Tensor, start: Tensor, end: Tensor, weight: Tensor, real: Tensor, imaginary: Tensor
    ) -> Tensor:
        shock = value - rho * _sums(weight * value[end], start, value)
        return pt.sum(pt.log((1 - rho * real) ** 2 + (rho * imaginary) ** 2) / 2 - shock**2 / 2 - _LOG_ROOT_2PI)

    def draw(
        noise: Tensor, rho: Tensor, start: Tensor, end: Tensor, weight: Tensor, real: Tensor, imaginary: Tensor
    ) -> Tensor:
        return pt.linalg.solve(pt.eye(real.shape[0])[start, end].inc(-rho * weight), noise, b_ndim=1)

    parameters = [rho, *map(store, given)]
    precision = 1 + sigma**2 * weights
    # The conditional posterior if the field were independent but for its mean (Sherman and Morrison's formula).
    centre = sigma * weights * seen / precision
    left = stiffness + (1 - stiffness) * (1 - 1 / precision).mean()
    scores = (centre + (1 - stiffness) * centre.mean() / left / precision, precision**-0.5, left**-0.5)
    return _field(scores, parameters, logp, draw)


def _icar_field(store: AsTensor, effects: Icar, sd: Tensor, seen: Tensor, weights: Tensor) -> Tensor:
    """The scaled field. Each connected group's mean has a normal prior of its own, and is then taken out."""
    icar = effects.structure
    normaliser = (effects.logdet + np.log(icar.sizes).sum()) / 2 - icar.size * _LOG_ROOT_2PI
    group, share = store(icar.group), store(1 / icar.sizes[icar.group])
    parameters = [*map(store, [*icar.pairs, icar.scale[icar.pairs[0]]]), group, share, store(normaliser)]

    def level(value: Tensor, group: Tensor, share: Tensor) -> Tensor:
        return _sums(value, group, value)[group] * share

    def logp(
        value: Tensor, start: Tensor, end: Tensor, weight: Tensor, group: Tensor, share: Tensor, normaliser: Tensor
    ) -> Tensor:
        steps = pt.sum(weight * (value[start] - value[end]) ** 2)
        return normaliser - (steps + pt.sum(level(value, group, share) ** 2)) / 2

    def draw(
        noise: Tensor, start: Tensor, end: Tensor, weight: Tensor, group: Tensor, share: Tensor, normaliser: Tensor
    ) -> Tensor:
        precision = pt.eq(group[:, None], group) * share
        for row, column, sign in ((start, start, 1), (end, end, 1), (start, end, -1), (end, start, -1)):
            precision = precision[row, column].inc(sign * weight)
        return pt.linalg.solve_triangular(pt.linalg.cholesky(precision).T, noise, lower=False, b_ndim=1)

    precision = store(icar.constrained_precision.diagonal()[: icar.size]) + sd**2 * weights
    field = _field((sd * weights * seen / precision, precision**-0.5, 1.0), parameters, logp, draw)
    return field - store(1.0 - icar.island) * level(field, group, share)


def _rough_weights(problem: Problem) -> tuple[np.ndarray, float]:
    """Roughly each direct estimate's precision about the regression, and the area effects' standard deviation."""
    design, y = problem.design[problem.sampled][:, problem.penalty < 0], problem.y[problem.sampled]
    residuals, noise = y - design @ linalg.lstsq(design, y)[0], float(np.median(1 / problem.weights[problem.sampled]))
    sigma2 = max(float(np.mean(residuals**2)) - noise, noise / 4)
    return problem.weights / (1 + sigma2 * problem.weights), sigma2**0.5


def _regression(store: AsTensor, specification: AreaData, level_variance: Tensor | None) -> Tensor:
    """The formula's part of theta. `level_variance` is that of the area effects' mean, times their number."""
    problem, graph = specification.problem, pm.modelcontext(None)
    weights, free = _rough_weights(problem)[0], problem.penalty < 0
    design, priors = problem.design[:, free], [specification.priors[name] for name in specification.coefficient_names]
    known = store(specification.offset) if specification.formula.offsets else constant(0.0)
    mean, residuals = known, problem.y
    if free.any():
        graph.add_coord("coefficient", specification.coefficient_names)
        centres = np.array([p.parameters.get("mu", p.parameters.get("alpha")) for p in priors])
        widths = np.array([next(p.parameters[k] for k in ("sigma", "beta", "b") if k in p.parameters) for p in priors])
        # Least squares with the priors as further rows, by QR, as raw covariates can be all but collinear.
        q, r = np.linalg.qr(np.vstack([np.sqrt(weights)[:, None] * design, np.diag(1 / widths)]))
        root = linalg.solve_triangular(r, np.eye(len(r)))
        centre = root @ (q.T @ np.append(np.sqrt(weights) * problem.y, centres / widths))
        widen = None
        if level_variance is not None and specification.formula.intercept:
            noise = store(1 / problem.weights.mean())
            precision = len(weights) / (level_variance + noise) + store(widths[0] ** -2)
            widen = store(abs(r[0, 0])) / pt.sqrt(precision)
        beta = _coefficients(store, priors, centre, root, widen)
        mean, residuals = known + (store(design) * beta).sum(axis=1), problem.y - design @ centre
    if free.all():
        return mean
    graph.add_coords({"smooth": specification.smooth_names, "basis": specification.basis_names})
    spreads = [specification.priors[name] for name in specification.smooth_names]
    sd = prior_vector("smooth_sd", spreads, store, "smooth")[store(problem.penalty[~free])]
    basis = problem.design[:, ~free]
    precision = weights @ basis**2
    seen = store((weights * residuals) @ basis / np.maximum(precision, 1e-300))
    wiggle = scored_normal("wiggle", 0.0, sd, seen, store(precision), "basis")
    return mean + store(basis) @ wiggle


def _coefficients(
    store: AsTensor, priors: list[Prior], centre: np.ndarray, root: np.ndarray, widen: Tensor | None
) -> Tensor:
    """`beta`, which the sampler sees as scores about `centre`. `widen` scales the intercept's score."""
    groups, roots = by_distribution("beta", priors), {}
    for name, members in groups.items():
        upper = linalg.rq(root[members], mode="economic")[0]
        roots[name] = store(upper * np.sign(np.diag(upper)))
    if widen is None and store is constant:
        beta = prior_vector("beta", priors, store, "coefficient")
        for name, members in groups.items():
            score_about(pm.modelcontext(None)[name], store(centre[members]), roots[name])
        return beta
    # A transform may depend only on constants and its variable's inputs, and PyMC's own distributions have no room for
    # `widen` or for run-time data.
    parts, dims = [], "coefficient" if len(groups) == 1 else None
    for name, members in groups.items():
        first, spread = priors[members[0]], roots[name]
        parameters = {key: store([priors[j].parameters[key] for j in members]) for key in first.parameters}
        spread = spread if members[0] or widen is None else spread[0, 0].set(spread[0, 0] * widen)
        parts.append(scored_independent(name, store(centre[members]), spread, first.dist, parameters, dims))
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(list(groups.values())))
    return pm.Deterministic("beta", pt.concatenate(parts)[order], dims="coefficient")


def prior_graph(specification: AreaData, interventions: Callable[[], Tensor] | None) -> pm.Model:
    """The graph up to `theta`.

    A user's graph has `interventions`, which names the coefficients' effects and gives what they add to theta's mean.
    The sampler's reads its data at run time, and its intercept's score widens as a SAR field's mean rivals it.
    """
    store = run_time if interventions is None else constant

    def regression(level_variance: Tensor | None = None) -> Tensor:
        if interventions is None:
            return _regression(store, specification, level_variance)
        return _regression(store, specification, None) + interventions()

    problem, effects = specification.problem, specification.problem.effects
    labels = np.array(columns.labels(specification.labels), dtype=object)
    with pm.Model(coords={"area": list(labels), "sampled_area": list(labels[problem.sampled])}, model=None) as graph:
        y, weights = store(specification.observed.y), store(problem.weights)
        sigma = _scalar(store, "sigma", specification.priors["sigma"])
        sigma2 = pm.Deterministic("sigma2", sigma**2)
        sigma = sigma if interventions is None else pt.sqrt(sigma2)
        if isinstance(effects, Sar):
            rho = _scalar(store, "rho", specification.priors["rho"])
            stiffness = _sar_stiffness(store, effects, rho)
            mean = regression(sigma**2 / stiffness)
            field = _sar_field(store, effects, rho, sigma, stiffness, y - mean, weights)
            pm.Deterministic("theta", mean + sigma * field, dims="area")
        elif isinstance(effects, Icar) and effects.rho_range is None:
            mean = regression()
            field = _icar_field(store, effects, sigma, y - mean, weights)
            pm.Deterministic("theta", mean + sigma * field, dims="area")
        elif isinstance(effects, Icar):
            rho = _scalar(store, "rho", specification.priors["rho"])
            mean, smooth, rough = regression(), sigma * pt.sqrt(rho), sigma * pt.sqrt(1 - rho)
            field = _icar_field(store, effects, smooth, y - mean, weights / (1 + rough**2 * weights))
            scored_normal("theta", mean + smooth * field, rough, y, weights, "area")
        else:
            scored_normal("theta", regression(), sigma, y, weights, "area")
    return graph


def add_estimates(
    theta: Tensor, observed: Observations | None, scale: Scale, store: AsTensor, dims: tuple[str, str]
) -> None:
    """Add `prevalence` and, if they are `observed`, the `direct` estimates. `dims` are those of the two."""
    pm.Deterministic("prevalence", scale.symbolic(pt, theta), dims=dims[0])
    if observed is None:
        return
    sampled, df = store(np.flatnonzero(observed.weights > 0), any_length=True), observed.modelled_df
    seen = {"mu": theta[sampled], "sigma": store(observed.weights)[sampled] ** -0.5, "dims": dims[1]}
    seen["observed"] = pm.Data("direct_estimate", observed.y[observed.weights > 0])
    if df is None:
        pm.Normal("direct", **seen)
    else:
        # You and Chapman's chi-square model of the estimated variance, with the true variance integrated out.
        pm.StudentT("direct", nu=store(df)[sampled], **seen)


def samplers_graph(specification: AreaData) -> pm.Model:
    """The same density as `users_graph`, with run-time data, so that new data of the same shape compile nothing."""
    with prior_graph(specification, None) as graph:
        add_estimates(graph["theta"], specification.observed, specification.scale, run_time, ("area", "sampled_area"))
    return graph


def starting_values(specification: AreaData) -> dict[str, ArrayLike]:
    """Log standard deviations of the data's own size, and zero for the coefficients, which are standard scores."""
    priors, log_sd = specification.priors, float(np.log(_rough_weights(specification.problem)[1]))
    fixed = [priors[name] for name in specification.coefficient_names]
    start: dict[str, ArrayLike] = dict.fromkeys(by_distribution("beta", fixed), 0.0)
    spreads = [priors[name] for name in specification.smooth_names]
    scales = {name: spreads[members[0]] for name, members in by_distribution("smooth_sd", spreads).items()}
    scales["sigma"] = priors["sigma"]
    return start | {name: log_sd for name, prior in scales.items() if prior.support == "positive"}
