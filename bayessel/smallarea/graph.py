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
from bayessel.inference.priors import Prior
from bayessel.smallarea.effects import Icar, Sar
from bayessel.terms.fields import MAX_AREAS

if TYPE_CHECKING:
    from bayessel.smallarea.model import FayHerriot

#: The degrees of freedom of a repaired variance, which is taken as known.
_KNOWN = 1e4
_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


class _Scored(Transform):
    """value = mean + sd * score, where `moments` finds the mean and sd from the variable's own inputs."""

    name = "score"
    ndim_supp = 0

    def __init__(self, moments: Callable[..., tuple[Any, Any]]) -> None:
        self.moments = moments

    def forward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self.moments(*inputs)
        return (value - mean) / sd

    def backward(self, value: Any, *inputs: Any) -> Any:
        mean, sd = self.moments(*inputs)
        return mean + sd * value

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self.moments(*inputs)[1]) + pt.zeros_like(value)


class _Whitened(Transform):
    """value = mean + root score, for a triangular root."""

    name = "score"
    ndim_supp = 0

    def __init__(self, mean: Any, root: Any) -> None:
        self.mean, self.root = mean, root

    def forward(self, value: Any, *inputs: Any) -> Any:
        return pt.linalg.solve_triangular(self.root, value - self.mean, lower=True)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.mean + (self.root * value).sum(axis=1)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(pt.diagonal(self.root))


def _normal(name: str, mu: Any, sigma: Any, seen: Any, weights: Any, dims: str) -> Any:
    """A normal variable that is observed as `seen`, with precision `weights`."""

    def moments(*inputs: Any) -> tuple[Any, Any]:
        mean, sd = inputs[-2:]
        pull = sd**2 * weights
        return mean + pull / (1 + pull) * (seen - mean), sd / pt.sqrt(1 + pull)

    return pm.Normal(name, mu, sigma, dims=dims, default_transform=_Scored(moments))


def _field(logp: Callable, draw: Callable, parameters: list[Any], own: Any, sd: Any, seen: Any, weights: Any) -> Any:
    """A unit field with conditional precisions near `own`, of which sd times the value is observed as `seen`."""
    precision = own + sd**2 * weights
    inputs = [sd * weights * seen / precision, precision**-0.5, *parameters]
    shapes = ["(m)", "(m)", *(f"(n{i})" if value.ndim else "()" for i, value in enumerate(parameters))]
    return pm.CustomDist(
        "field",
        *inputs,
        dist=lambda mean, sd, *rest: draw(pm.Normal.dist(shape=mean.shape), *rest[:-1]),
        logp=lambda value, mean, sd, *rest: logp(value, *rest),
        support_point=lambda rv, size, mean, *rest: mean,
        signature=",".join(shapes) + "->(m)",
        dims="area",
        default_transform=_Scored(lambda size, mean, sd, *rest: (mean, sd)),
    )


def _sums(values: Any, index: Any, like: Any) -> Any:
    return pt.zeros_like(like)[index].inc(values)


def _sar_field(effects: Sar, rho: Any, sigma: Any, seen: Any, weights: Any) -> Any:
    if effects.neighbours.shape[0] > MAX_AREAS:
        raise InputError(f"sample() takes SAR effects over {MAX_AREAS} areas at most. Use effects='bym2' or fit_map().")
    links = effects.neighbours.tocoo()
    given = {"link_from": links.row, "link_to": links.col, "link_weight": links.data}
    given |= {"eigenvalue_real": effects.eigenvalues.real, "eigenvalue_imaginary": effects.eigenvalues.imag}

    def logp(value: Any, rho: Any, start: Any, end: Any, weight: Any, real: Any, imaginary: Any) -> Any:
        shock = value - rho * _sums(weight * value[end], start, value)
        return pt.sum(pt.log((1 - rho * real) ** 2 + (rho * imaginary) ** 2) / 2 - shock**2 / 2 - _LOG_ROOT_2PI)

    def draw(noise: Any, rho: Any, start: Any, end: Any, weight: Any, real: Any, imaginary: Any) -> Any:
        return pt.linalg.solve(pt.eye(real.shape[0])[start, end].inc(-rho * weight), noise, b_ndim=1)

    parameters = [rho, *(pm.Data(name, np.ascontiguousarray(value)) for name, value in given.items())]
    return _field(logp, draw, parameters, 1.0, sigma, seen, weights)


def _icar_field(effects: Icar, sd: Any, seen: Any, weights: Any) -> Any:
    """The scaled field. Each connected group's mean has a normal prior of its own, and is then taken out."""
    sizes = np.bincount(effects.group)
    given = {"link_from": effects.pairs[0], "link_to": effects.pairs[1], "link_weight": effects.scale[effects.pairs[0]]}
    given |= {"group": effects.group, "group_share": 1 / sizes[effects.group]}
    given |= {"field_constant": (effects.logdet + np.log(sizes).sum()) / 2 - len(effects.group) * _LOG_ROOT_2PI}
    data = {name: pm.Data(name, value) for name, value in given.items()}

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
    field = _field(logp, draw, list(data.values()), pm.Data("field_precision", own), sd, seen, weights)
    return field - pm.Data("connected", 1.0 - effects.island) * level(field, data["group"], data["group_share"])


def _rough_weights(model: "FayHerriot") -> tuple[np.ndarray, float]:
    """Roughly each direct estimate's precision about the regression, and the area effects' standard deviation."""
    problem = model._problem
    design, y = problem.design[problem.sampled][:, problem.penalty < 0], problem.y[problem.sampled]
    residuals, noise = y - design @ linalg.lstsq(design, y)[0], float(np.median(1 / problem.weights[problem.sampled]))
    sigma2 = max(float(np.mean(residuals**2)) - noise, noise / 4)
    return problem.weights / (1 + sigma2 * problem.weights), sigma2**0.5


def _regression(model: "FayHerriot", graph: pm.Model) -> Any:
    """The formula's part of theta."""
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
        beta = _coefficients(priors, centre, root)
        mean, residuals = (pm.Data("design", design) * beta).sum(axis=1), problem.y - design @ centre
    if free.all():
        return mean
    graph.add_coords({"smooth": [term.name for term in model._predictor.smooths], "basis": list(names[~free])})
    sds = [model._priors[term.name].variable(f"smooth_sd_{j}") for j, term in enumerate(model._predictor.smooths)]
    sd = pm.Deterministic("smooth_sd", pt.stack(sds), dims="smooth")[pm.Data("smooth_of", problem.penalty[~free])]
    basis = problem.design[:, ~free]
    precision = weights @ basis**2
    seen = pm.Data("wiggle_seen", (weights * residuals) @ basis / np.maximum(precision, 1e-300))
    wiggle = _normal("wiggle", 0.0, sd, seen, pm.Data("wiggle_precision", precision), "basis")
    return mean + pm.Data("smooth_design", basis) @ wiggle


def _coefficients(priors: list[Prior], centre: np.ndarray, root: np.ndarray) -> Any:
    """`beta`: one vector variable for each distribution among the priors."""
    groups = {prior.dist: [j for j, p in enumerate(priors) if p.dist == prior.dist] for prior in priors}
    parts = []
    for dist, members in groups.items():
        name = "beta" if len(groups) == 1 else f"beta_{dist}"
        values = {key: [priors[j].parameters[key] for j in members] for key in priors[members[0]].parameters}
        parameters = {key: pm.Data(f"{name}_prior_{key}", np.array(value)) for key, value in values.items()}
        lower = np.linalg.qr(root[members].T, "r").T
        lower = pm.Data(f"{name}_root", np.ascontiguousarray(lower * np.sign(np.diag(lower))))
        transform = _Whitened(pm.Data(f"{name}_centre", centre[members]), lower)
        shape = {"dims": "coefficient"} if len(groups) == 1 else {"shape": len(members)}
        parts.append(getattr(pm, dist)(name, **parameters, default_transform=transform, **shape))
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


def build_graph(model: "FayHerriot") -> pm.Model:
    """Every number is `pm.Data`, so new data of the same shape compile nothing."""
    problem, effects, df = model._problem, model._problem.effects, model._observed.df
    labels, sampled = np.array(columns.labels(model._labels), dtype=object), np.flatnonzero(problem.sampled)
    with pm.Model(coords={"area": list(labels), "sampled_area": list(labels[sampled])}) as graph:
        y, weights = pm.Data("y", problem.y, dims="area"), pm.Data("weights", problem.weights, dims="area")
        mean = _regression(model, graph)
        sigma = model._priors["sigma"].variable("sigma")
        pm.Deterministic("sigma2", sigma**2)
        rho = None if effects.rho_range is None else model._priors["rho"].variable("rho")
        if isinstance(effects, Sar):
            theta = mean + sigma * _sar_field(effects, rho, sigma, y - mean, weights)
            theta = pm.Deterministic("theta", theta, dims="area")
        elif isinstance(effects, Icar) and rho is None:
            theta = pm.Deterministic(
                "theta", mean + sigma * _icar_field(effects, sigma, y - mean, weights), dims="area"
            )
        elif isinstance(effects, Icar):
            smooth, rough = sigma * pt.sqrt(rho), sigma * pt.sqrt(1 - rho)
            mean = mean + smooth * _icar_field(effects, smooth, y - mean, weights / (1 + rough**2 * weights))
            theta = _normal("theta", mean, rough, y, weights, "area")
        else:
            theta = _normal("theta", mean, sigma, y, weights, "area")
        pm.Deterministic("prevalence", _BACK[model._scale.name](theta), dims="area")
        seen = {"mu": theta[pm.Data("sampled", sampled)], "sigma": pm.Data("se", problem.weights[sampled] ** -0.5)}
        seen |= {"observed": pm.Data("direct_estimate", problem.y[sampled]), "dims": "sampled_area"}
        if df is None:
            pm.Normal("direct", **seen)
        else:
            # You and Chapman's chi-square model of the estimated variance, with the true variance integrated out.
            pm.StudentT("direct", nu=pm.Data("df", np.where(model._observed.flags == "", df, _KNOWN)[sampled]), **seen)
    return graph


def starting_values(model: "FayHerriot") -> dict[str, float]:
    """Log standard deviations of the data's own size. Every other variable is already a standard score."""
    start = float(np.log(_rough_weights(model)[1]))
    scales = {"sigma": "sigma"} | {f"smooth_sd_{j}": term.name for j, term in enumerate(model._predictor.smooths)}
    return {name: start for name, prior in scales.items() if model._priors[prior].support == "positive"}
