"""Joint draws from a grid of Gaussian approximations, and the checks of those approximations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayessel.engines.checks import Check
from bayessel.engines.laplace.grid import Grid

#: Draws come in batches that share their prior sds, so that one factorisation serves a batch.
_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 60, 20, 48
#: Each batch is moved by a Newton step on the gradient, averaged over this many pairs of opposite draws.
_PAIRS = 3
#: While the steps' mean square is below this, as in a large survey, the noise of a single pair is too small to matter.
_SMOOTH = 5e-4
#: Beyond this, the curvature changes too much within the posterior for a Gaussian to stand for it.
_ROUGH = 0.25


@dataclass(frozen=True, eq=False)
class LaplaceDraws:
    """Each array has a row a draw."""

    coefficients: np.ndarray
    #: A column for each smooth's standard deviation, then for each shared scale.
    scales: np.ndarray
    #: The mean square of the batch's Newton step, in posterior sds. It would be zero if the likelihood were Gaussian.
    roughness: np.ndarray


def _batch(
    grid: Grid,
    middle: float,
    held: float,
    shares: np.ndarray,
    own_shares: np.ndarray,
    count: int,
    pairs: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Draws about the grid's path at the reading `middle`, where the leading coefficient is `held`.

    The scales are at these quantiles of their posteriors. It also gives the prior sds used, and the roughness.
    """
    conditional = grid.conditional
    likelihood, priors = conditional.likelihood, conditional.priors
    on_path, typical = grid.path(np.array(middle))
    sds = typical.copy()
    for group, scale, share in zip(conditional.groups, grid.nearest(middle).scales, shares, strict=True):
        sds[group.members] = scale.sds(share, own_shares[group.members])
    precisions = conditional.precisions(sds)
    factor = conditional.factor(grid.information(middle), precisions)
    shift = factor.solve(conditional.pull(on_path, precisions - conditional.precisions(typical)))
    noise = factor.spread(rng.standard_normal((len(sds), max(count, _PAIRS)))).T
    noise[:, conditional.held] = 0.0
    # A larger sd of cluster effects, say, needs a lower intercept to give the same prevalence. One Gaussian cannot
    # know that, and this step supplies it.
    mean = on_path + shift
    mean[conditional.held] = held
    slopes = likelihood.mean_slopes(priors.uncentred(mean), priors.uncentred(noise[:pairs]))
    slopes = slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, posinf=0, neginf=0)
    gradient = conditional.gradient(slopes) + conditional.pull(mean, precisions)
    step = factor.solve(gradient)
    length = float(step @ gradient)
    # A rare wild draw must not throw the whole batch.
    step *= min(1.0, np.sqrt((9 + _ROUGH * len(step)) / max(length, 1e-12)))
    return shift + step + noise[:count], sds, length / (len(step) + 10)


def draw(grid: Grid, count: int, rng: np.random.Generator, of: int | None = None) -> LaplaceDraws:
    """Independent draws in rising order of the reading. They are `count` among `of`, where models are averaged.

    The reading and every scale are stratified across batches, as in a Latin hypercube.
    """
    priors, groups, width = grid.conditional.priors, grid.conditional.groups, grid.conditional.equations.width
    batches = np.clip((of or count) // _BATCH, _FEWEST_BATCHES, _MOST_BATCHES) * count / (of or count)
    batches = int(np.clip(np.ceil(batches), min(3, count), count))
    readings = grid.quantile((np.arange(count) + rng.random(count)) / count)
    strata = rng.permuted(np.tile(np.arange(batches), (len(groups) + width, 1)), axis=1).T
    coefficients = grid.means(readings)
    held = readings if priors.leading is None else priors.leading.reading.inverse(readings)
    scales, roughness = np.empty((count, len(priors.smooths) + len(priors.scales))), np.empty(count)
    for rows, stratum in zip(np.array_split(np.arange(count), batches), strata, strict=True):
        at, shares = rows[len(rows) // 2], (stratum + rng.random(len(stratum))) / batches
        pairs = 1 if rows[0] and roughness[: rows[0]].mean() < _SMOOTH else _PAIRS
        found, sds, roughness[rows] = _batch(
            grid, readings[at], held[at], shares[: len(groups)], shares[len(groups) :], len(rows), pairs, rng
        )
        coefficients[rows] += found
        for j, scale in enumerate(grid.nearest(readings[at]).scales[: scales.shape[1]]):
            scales[rows, j] = scale.scale((stratum[j] + rng.random(len(rows))) / batches)
        for j in (j for term in priors.mixed for j in (term.spatial, term.iid)):
            scales[rows, j] = sds[np.argmax(grid.conditional.equations.penalty_index == j)]
    coefficients[:, grid.conditional.held] = held[:, None]
    return LaplaceDraws(priors.uncentred(coefficients), scales, roughness)


def laplace_checks(grids: Sequence[Grid], probabilities: np.ndarray, roughness: np.ndarray) -> Iterator[Check]:
    unsettled = float(probabilities @ [grid.unsettled() for grid in grids])
    yield Check(
        "share of the grid unsettled",
        unsettled,
        unsettled < 0.1,
        f"The Laplace approximation did not settle over {unsettled:.0%} of the posterior, so it may be wrong. "
        "Use sample(), or simplify the model.",
    )
    rough = float(np.mean(np.minimum(roughness, 4 * _ROUGH)))
    yield Check(
        "departure from a Gaussian",
        rough,
        rough < _ROUGH,
        "The posterior is far from Gaussian, as happens with few cases, so the Laplace approximation is doubtful. "
        "Check it against sample().",
        caution=True,
    )
    if any(equation.role.late for equation in grids[0].conditional.equations) and not grids[0].conditional.held:
        late = next(equation.name for equation in grids[0].conditional.equations if equation.role.late)
        advice = (
            f"The {late} formula has no intercept for the Laplace engine to integrate over, so its approximation is "
            "doubtful. Add one, or use sample()."
        )
        yield Check(f"intercept in the {late} formula", 0.0, False, advice, caution=True)
