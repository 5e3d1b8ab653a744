"""The Fay-Herriot model as a PyMC graph.

The graph states the model as it is written, so it can be simulated from and extended. Transforms then show the
sampler each effect as a standard score about its conditional posterior. That is the non-centred form where the area
variance is small, the centred form where the data are precise, and for independent effects it is exact.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy import linalg

from bayessel.data import columns
from bayessel.errors import InputError
from bayessel.engines.nuts import constant
from bayessel.additive.distributions import Prior
from bayessel.smallarea.effects import Icar, Sar
from bayessel.terms.fields import MAX_AREAS

if TYPE_CHECKING:
    from bayessel.smallarea.model import FayHerriot

type Store = Callable[..., Any]
#: The degrees of freedom of a repaired variance, which is taken as known.
_KNOWN = 1e4
_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


def _variable(store: Store, name: str, prior: Prior) -> Any:
    return getattr(pm, prior.dist)(name, **{key: store(value) for key, value in prior.parameters.items()})


class _Scored(Transform):
    """value = centre + spread score, after the mean of the scores has been multiplied by `stretch`.

    The spread is a vector of standard deviations or an upper-triangular root.
    """

    name = "score"
    ndim_supp = 1

    def forward(self, value: Any, *inputs: Any) -> Any:
        centre, spread, stretch = inputs[1:4]
        if spread.ndim == 2:
            return pt.linalg.solve_triangular(spread, value - centre, lower=False, b_ndim=1)
        score = (value - centre) / spread
        return score + (1 / stretch - 1) * score.mean()

    def backward(self, value: Any, *inputs: Any) -> Any:
        centre, spread, stretch = inputs[1:4]
        if spread.ndim == 2:
            return centre + (spread * value).sum(axis=1)
        return centre + spread * (value + (stretch - 1) * value.mean())

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        spread, stretch = inputs[2:4]
        return pt.log(spread if spread.ndim == 1 else pt.diagonal(spread)).sum() + pt.log(stretch)


def _scored(name: str, scores: tuple, parameters: list[Any], logp: Callable, draw: Callable, dims: str | None) -> Any:
    """A vector with density `logp(value, *parameters)`, drawn by `draw(shape, *parameters)`.

    A transform sees only its variable's inputs, so the `scores` (centre, spread and stretch) go in as inputs that
    the density ignores.
    """
    inputs = [pt.as_tensor(value, dtype=getattr(value, "dtype", "float64")) for value in (*scores, *parameters)]
    shapes = ["(m)", "(m)" if inputs[1].ndim == 1 else "(m,m)"]
    shapes += [f"(n{i})" if value.ndim else "()" for i, value in enumerate(inputs[2:])]
    return pm.CustomDist(
        name,
        *inputs,
        dist=lambda centre, spread, stretch, *rest: draw(centre.shape, *rest[:-1]),
        logp=lambda value, centre, spread, stretch, *rest: logp(value, *rest),
        support_point=lambda rv, size, centre, *rest: centre,
        signature=",".join(shapes) + "->(m)",
        dims=dims,
        default_transform=_Scored(),
    )


def _standard(name: str, centre: Any, spread: Any, dist: str, parameters: dict[str, Any], dims: str | None) -> Any:
    """A scored vector of independent entries from one of PyMC's distributions."""

    def draw(shape: Any, *values: Any) -> Any:
        return getattr(pm, dist).dist(**dict(zip(parameters, values, strict=True)), shape=shape)

    def logp(value: Any, *values: Any) -> Any:
        return pm.logp(draw(None, *values), value).sum()

    return _scored(name, (centre, spread, 1.0), list(parameters.values()), logp, draw, dims)


def _normal(name: str, mu: Any, sigma: Any, seen: Any, weights: Any, dims: str) -> Any:
    """A normal variable that is observed as `seen`, with precision `weights`."""
    pull = sigma**2 * weights
    centre, spread = mu + pull / (1 + pull) * (seen - mu), sigma / pt.sqrt(1 + pull)
    return _standard(name, centre, spread, "Normal", {"mu": mu, "sigma": sigma}, dims)


def _field(scores: tuple, parameters: list[Any], logp: Callable, from_noise: Callable) -> Any:
    """The unit spatial field."""

    def draw(shape: Any, *values: Any) -> Any:
        return from_noise(pm.Normal.dist(shape=shape), *values)

    return _scored("field", scores, parameters, logp, draw, "area")


def _sums(values: Any, index: Any, like: Any) -> Any:
    return pt.zeros_like(like)[index].inc(values)


def _sar_stiffness(store: Store, effects: Sar, rho: Any) -> Any:
    """The prior precision of the field's mean, relative to rho = 0. Near rho = 1 that mean rivals the intercept."""
    sums = effects.neighbours.sum(axis=1)
    return (1 - rho * store(sums.mean())) ** 2 + rho**2 * store(sums.var())


def _sar_field(store: Store, effects: Sar, rho: Any, sigma: Any, stiffness: Any, seen: Any, weights: Any) -> Any:
    """The field, of which sigma times the value is observed as `seen`."""
    if effects.neighbours.shape[0] > MAX_AREAS:
        raise InputError(f"sample() takes SAR effects over {MAX_AREAS} areas at most. Use effects='bym2' or fit_map().")
    links = effects.neighbours.tocoo()
    given = [links.row, links.col, 1.0 * links.data, effects.eigenvalues.real, effects.eigenvalues.imag]

    def logp(value: Any, rho: Any, start: Any, end: Any, weight: Any, real: Any, imaginary: Any) -> Any:
        shock = value - rho * _sums(weight * value[end], start, value)
        return pt.sum(pt.log((1 - rho * real) ** 2 + (rho * imaginary) ** 2) / 2 - shock**2 / 2 - _LOG_ROOT_2PI)

    def draw(noise: Any, rho: Any, start: Any, end: Any, weight: Any, real: Any, imaginary: Any) -> Any:
        return pt.linalg.solve(pt.eye(real.shape[0])[start, end].inc(-rho * weight), noise, b_ndim=1)

    parameters = [rho, *map(store, given)]
    precision = 1 + sigma**2 * weights
    # The conditional posterior if the field were independent but for its mean (Sherman and Morrison's formula).
    centre = sigma * weights * seen / precision
    left = stiffness + (1 - stiffness) * (1 - 1 / precision).mean()
    scores = (centre + (1 - stiffness) * centre.mean() / left / precision, precision**-0.5, left**-0.5)
    return _field(scores, parameters, logp, draw)


def _icar_field(store: Store, effects: Icar, sd: Any, seen: Any, weights: Any) -> Any:
    """The scaled field. Each connected group's mean has a normal prior of its own, and is then taken out."""
    sizes = np.bincount(effects.group)
    constant = (effects.logdet + np.log(sizes).sum()) / 2 - len(effects.group) * _LOG_ROOT_2PI
    group, share = store(effects.group), store(1 / sizes[effects.group])
    parameters = [*map(store, [*effects.pairs, effects.scale[effects.pairs[0]]]), group, share, store(constant)]

    def level(value: Any, group: Any, share: Any) -> Any:
        return _sums(value, group, value)[group] * share

    def logp(value: Any, start: Any, end: Any, weight: Any, group: Any, share: Any, constant: Any) -> Any:
        steps = pt.sum(weight * (value[start] - value[end]) ** 2)
        return constant - (steps + pt.sum(level(value, group, share) ** 2)) / 2

    def draw(noise: Any, start: Any, end: Any, weight: Any, group: Any, share: Any, constant: Any) -> Any:
        precision = pt.eq(group[:, None], group) * share
        for row, column, sign in ((start, start, 1), (end, end, 1), (start, end, -1), (end, start, -1)):
            precision = precision[row, column].inc(sign * weight)
        return pt.linalg.solve_triangular(pt.linalg.cholesky(precision).T, noise, lower=False, b_ndim=1)

    own = np.maximum(np.bincount(effects.pairs.ravel(), minlength=len(effects.group)) * effects.scale, effects.island)
    precision = store(own) + sd**2 * weights
    field = _field((sd * weights * seen / precision, precision**-0.5, 1.0), parameters, logp, draw)
    return field - store(1.0 - effects.island) * level(field, group, share)


def _rough_weights(model: "FayHerriot") -> tuple[np.ndarray, float]:
    """Roughly each direct estimate's precision about the regression, and the area effects' standard deviation."""
    problem = model._problem
    design, y = problem.design[problem.sampled][:, problem.penalty < 0], problem.y[problem.sampled]
    residuals, noise = y - design @ linalg.lstsq(design, y)[0], float(np.median(1 / problem.weights[problem.sampled]))
    sigma2 = max(float(np.mean(residuals**2)) - noise, noise / 4)
    return problem.weights / (1 + sigma2 * problem.weights), sigma2**0.5


def _regression(store: Store, model: "FayHerriot", graph: pm.Model, level_variance: Any) -> Any:
    """The formula's part of theta. `level_variance` is that of the area effects' mean, times their number."""
    problem, names = model._problem, np.array(model._predictor.column_names, dtype=object)
    weights, free = _rough_weights(model)[0], problem.penalty < 0
    design, priors = problem.design[:, free], [model._priors[name] for name in names[free]]
    mean, residuals = 0.0, problem.y
    if free.any():
        graph.add_coord("coefficient", list(names[free]))
        centres = np.array([p.parameters.get("mu", p.parameters.get("alpha")) for p in priors])
        widths = np.array([next(p.parameters[k] for k in ("sigma", "beta", "b") if k in p.parameters) for p in priors])
        # Least squares with the priors as further rows, by QR, as raw covariates can be all but collinear.
        q, r = np.linalg.qr(np.vstack([np.sqrt(weights)[:, None] * design, np.diag(1 / widths)]))
        root = linalg.solve_triangular(r, np.eye(len(r)))
        centre = root @ (q.T @ np.append(np.sqrt(weights) * problem.y, centres / widths))
        widen = None
        if level_variance is not None and model._formula.intercept:
            noise = store(1 / problem.weights.mean())
            precision = len(weights) / (level_variance + noise) + store(widths[0] ** -2)
            widen = store(abs(r[0, 0])) / pt.sqrt(precision)
        beta = _coefficients(store, priors, centre, root, widen)
        mean, residuals = (store(design) * beta).sum(axis=1), problem.y - design @ centre
    if free.all():
        return mean
    graph.add_coords({"smooth": [term.name for term in model._predictor.smooths], "basis": list(names[~free])})
    sds = [
        _variable(store, f"smooth_sd_{j}", model._priors[term.name]) for j, term in enumerate(model._predictor.smooths)
    ]
    sd = pm.Deterministic("smooth_sd", pt.stack(sds), dims="smooth")[store(problem.penalty[~free])]
    basis = problem.design[:, ~free]
    precision = weights @ basis**2
    seen = store((weights * residuals) @ basis / np.maximum(precision, 1e-300))
    wiggle = _normal("wiggle", 0.0, sd, seen, store(precision), "basis")
    return mean + store(basis) @ wiggle


def _coefficients(store: Store, priors: list[Prior], centre: np.ndarray, root: np.ndarray, widen: Any) -> Any:
    """`beta`: one vector variable for each distribution among the priors. `widen` scales the intercept's score."""
    groups = {prior.dist: [j for j, p in enumerate(priors) if p.dist == prior.dist] for prior in priors}
    parts = []
    for dist, members in groups.items():
        name = "beta" if len(groups) == 1 else f"beta_{dist}"
        values = {key: [priors[j].parameters[key] for j in members] for key in priors[members[0]].parameters}
        parameters = {key: store(np.array(value)) for key, value in values.items()}
        upper = linalg.rq(root[members], mode="economic")[0]
        upper = store(upper * np.sign(np.diag(upper)))
        upper = upper if widen is None or members[0] else upper[0, 0].set(upper[0, 0] * widen)
        dims = "coefficient" if len(groups) == 1 else None
        parts.append(_standard(name, store(centre[members]), upper, dist, parameters, dims))
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(list(groups.values())))
    return pm.Deterministic("beta", pt.concatenate(parts)[order], dims="coefficient")


_BACK: dict[str, Callable[[Any], Any]] = {
    "none": lambda theta: theta,
    "logit": pt.sigmoid,
    "log": pt.exp,
    "arcsine": lambda theta: pt.sin(pt.clip(theta, 0, np.pi / 2)) ** 2,
}


def build_graph(model: "FayHerriot", store: Store = constant) -> pm.Model:
    """`store` makes a tensor of each array. With `nuts.Packed`, new data of the same shape compile nothing."""
    problem, effects, df = model._problem, model._problem.effects, model._observed.df
    labels, sampled = np.array(columns.labels(model._labels), dtype=object), np.flatnonzero(problem.sampled)
    with pm.Model(coords={"area": list(labels), "sampled_area": list(labels[sampled])}) as graph:
        y, weights = store(problem.y), store(problem.weights)
        sigma = _variable(store, "sigma", model._priors["sigma"])
        pm.Deterministic("sigma2", sigma**2)
        rho: Any = None if effects.rho_range is None else _variable(store, "rho", model._priors["rho"])
        stiffness = _sar_stiffness(store, effects, rho) if isinstance(effects, Sar) else None
        mean = _regression(store, model, graph, None if stiffness is None else sigma**2 / stiffness)
        if isinstance(effects, Sar):
            theta = mean + sigma * _sar_field(store, effects, rho, sigma, stiffness, y - mean, weights)
            theta = pm.Deterministic("theta", theta, dims="area")
        elif isinstance(effects, Icar) and rho is None:
            theta = pm.Deterministic(
                "theta", mean + sigma * _icar_field(store, effects, sigma, y - mean, weights), dims="area"
            )
        elif isinstance(effects, Icar):
            smooth, rough = sigma * pt.sqrt(rho), sigma * pt.sqrt(1 - rho)
            mean = mean + smooth * _icar_field(store, effects, smooth, y - mean, weights / (1 + rough**2 * weights))
            theta = _normal("theta", mean, rough, y, weights, "area")
        else:
            theta = _normal("theta", mean, sigma, y, weights, "area")
        pm.Deterministic("prevalence", _BACK[model._scale.name](theta), dims="area")
        sampled = store(sampled, last=True)
        seen = {"mu": theta[sampled], "sigma": weights[sampled] ** -0.5, "dims": "sampled_area"}
        seen["observed"] = pm.Data("direct_estimate", problem.y[problem.sampled])
        if df is None:
            pm.Normal("direct", **seen)
        else:
            # You and Chapman's chi-square model of the estimated variance, with the true variance integrated out.
            pm.StudentT("direct", nu=store(np.where(model._observed.flags == "", df, _KNOWN))[sampled], **seen)
    return graph


def starting_values(model: "FayHerriot") -> dict[str, float]:
    """Log standard deviations of the data's own size. Every other variable is already a standard score."""
    start = float(np.log(_rough_weights(model)[1]))
    scales = {"sigma": "sigma"} | {f"smooth_sd_{j}": term.name for j, term in enumerate(model._predictor.smooths)}
    return {name: start for name, prior in scales.items() if model._priors[prior].support == "positive"}
