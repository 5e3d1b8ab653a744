"""Random vectors that keep their stated density, but which the sampler sees as standard scores."""

from collections.abc import Callable, Mapping, Sequence

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable as Tensor

type Formula = Callable[..., Tensor]
#: The centre, spread and stretch of `_Scored`.
type Scores = tuple[Tensor, Tensor, Tensor | float]


class _Scored(Transform):
    """value = centre + spread score, after the mean of the scores has been multiplied by `stretch`.

    The spread is a vector of standard deviations or an upper-triangular root.
    """

    name = "score"
    ndim_supp = 1

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, spread, stretch = inputs[1:4]
        if spread.ndim == 2:
            return pt.linalg.solve_triangular(spread, value - centre, lower=False, b_ndim=1)
        score = (value - centre) / spread
        return score + (1 / stretch - 1) * score.mean()

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        centre, spread, stretch = inputs[1:4]
        if spread.ndim == 2:
            return centre + (spread * value).sum(axis=1)
        return centre + spread * (value + (stretch - 1) * value.mean())

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        spread, stretch = inputs[2:4]
        return pt.log(spread if spread.ndim == 1 else pt.diagonal(spread)).sum() + pt.log(stretch)


def scored(
    name: str, scores: Scores, parameters: Sequence[Tensor | float], logp: Formula, draw: Formula, dims: str | None
) -> Tensor:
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


def scored_independent(
    name: str, centre: Tensor, spread: Tensor, dist: str, parameters: Mapping[str, Tensor | float], dims: str | None
) -> Tensor:
    """A scored vector of independent entries from one of PyMC's distributions."""

    def draw(shape: Tensor | None, *values: Tensor) -> Tensor:
        return getattr(pm, dist).dist(**dict(zip(parameters, values, strict=True)), shape=shape)

    def logp(value: Tensor, *values: Tensor) -> Tensor:
        return pm.logp(draw(None, *values), value).sum()

    return scored(name, (centre, spread, 1.0), list(parameters.values()), logp, draw, dims)


def scored_normal(name: str, mu: Tensor | float, sigma: Tensor, seen: Tensor, weights: Tensor, dims: str) -> Tensor:
    """A normal variable that is observed as `seen`, with precision `weights`."""
    pull = sigma**2 * weights
    centre, spread = mu + pull / (1 + pull) * (seen - mu), sigma / pt.sqrt(1 + pull)
    return scored_independent(name, centre, spread, "Normal", {"mu": mu, "sigma": sigma}, dims)


class _Affine(_Scored):
    """The same with a centre and a triangular root that are fixed, so that any distribution can have it."""

    def __init__(self, centre: Tensor, root: Tensor) -> None:
        self._fixed = (centre, centre, root, pt.constant(1.0))

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().forward(value, *self._fixed)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().backward(value, *self._fixed)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return super().log_jac_det(value, *self._fixed)


def score_about(variable: Tensor, centre: Tensor, root: Tensor) -> None:
    """Have the sampler see a vector of the current graph as the scores in `centre + root @ scores`."""
    graph = pm.modelcontext(None)
    del graph.values_to_rvs[graph.rvs_to_values[variable]]
    graph.create_value_var(variable, default_transform=None, transform=_Affine(centre, root))
