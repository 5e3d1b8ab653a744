"""Joint draws from a grid of Gaussian approximations, and the checks of those approximations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayessel.engines.checks import Check
from bayessel.engines.laplace.grid import Grid
from bayessel.model.equations import Equations

#: Draws come in batches that share their prior sds, so that one factorisation serves a batch.
_BATCH, _FEWEST_BATCHES, _MOST_BATCHES = 60, 20, 48
#: Each batch is moved by a Newton step on the gradient, averaged over this many pairs of opposite draws.
_PAIRS = 3
#: While the steps' mean square is below this, as in a large survey, the noise of a single pair is too small to matter.
_SMOOTH = 5e-4
#: Beyond this, the curvature changes too much within the posterior for a Gaussian to stand for it.
_ROUGH = 0.25
#: With areas' effects this uncertain, in probits, a field's sd is too small by about its own posterior sd. That is
#: judged on so many rows and draws.
_VAGUE, _JUDGED = 0.5, 300


@dataclass(frozen=True, eq=False)
class LaplaceDraws:
    """Each array has a row a draw."""

    coefficients: np.ndarray
    #: A column for each smooth's standard deviation, then for each shared scale.
    scales: np.ndarray
    loadings: np.ndarray
    #: The mean square of the batch's Newton step, in posterior sds. It would be zero if the likelihood were Gaussian.
    roughness: np.ndarray


def _loadings(grid: Grid, tau: float, shares: np.ndarray) -> np.ndarray:
    """Quantiles of each loading's posterior at a reading: the nearest node's, moved to the grid's path."""
    node = grid.nearest(tau)
    quantiles = [own.quantile(share) - own.mean for own, share in zip(node.loadings, shares, strict=True)]
    return np.transpose(quantiles) + grid.loadings(tau)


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

    The scales, and then the loadings, are at these quantiles of their posteriors. It also gives the prior sds used, and
    the roughness.
    """
    conditional, node, typical = grid.conditional, grid.nearest(middle), grid.path(middle, held)
    likelihood, centring, sds = conditional.likelihood, conditional.priors.centring, typical.sds.copy()
    for group, scale, share in zip(conditional.groups, node.scales, shares, strict=False):
        sds[group.members] = scale.sds(share, own_shares[group.members])
    loadings = _loadings(grid, middle, shares[len(node.scales) :])
    prior = conditional.prior(replace(typical, sds=sds, loadings=loadings))
    factor = prior.factor(grid.information(middle))
    shift = factor.solve(prior.gradient(typical.mean) - conditional.prior(typical).gradient(typical.mean))
    noise = factor.spread(rng.standard_normal((len(sds), max(count, _PAIRS)))).T
    noise[:, conditional.held] = 0.0
    # A larger sd of cluster effects, say, needs a lower intercept to give the same prevalence. One Gaussian cannot
    # know that, and this step supplies it.
    mean = typical.mean + shift
    slopes = likelihood.mean_slopes(centring.uncentred(mean), centring.uncentred(noise[:pairs]))
    slopes = slopes if np.isfinite(slopes.sum()) else np.nan_to_num(slopes, posinf=0, neginf=0)
    gradient = conditional.gradient(slopes) + prior.gradient(mean)
    step = factor.solve(gradient)
    length = float(step @ gradient)
    # A rare wild draw must not throw the whole batch.
    step *= min(1.0, np.sqrt((9 + _ROUGH * len(step)) / max(length, 1e-12)))
    return shift + step + noise[:count], sds, length / (len(step) + 10)


def draw(grid: Grid, count: int, rng: np.random.Generator, of: int | None = None) -> LaplaceDraws:
    """Independent draws in rising order of the reading. They are `count` among `of`, where models are averaged.

    The reading, every scale and every loading are stratified across batches, as in a Latin hypercube.
    """
    priors, groups, width = grid.conditional.priors, grid.conditional.groups, grid.conditional.equations.width
    batches = np.clip((of or count) // _BATCH, _FEWEST_BATCHES, _MOST_BATCHES) * count / (of or count)
    batches = int(np.clip(np.ceil(batches), min(3, count), count))
    taus = grid.quantile((np.arange(count) + rng.random(count)) / count)
    unknowns, loadings = len(groups) + len(priors.loadings), np.empty((count, len(priors.loadings)))
    strata = rng.permuted(np.tile(np.arange(batches), (unknowns + width, 1)), axis=1).T
    coefficients = grid.means(taus)
    held = taus if priors.dependence is None else priors.dependence.tau.inverse(taus)
    scales, roughness = np.empty((count, len(priors.smooths) + len(priors.scales))), np.empty(count)
    for rows, stratum in zip(np.array_split(np.arange(count), batches), strata, strict=True):
        at, shares = rows[len(rows) // 2], (stratum + rng.random(len(stratum))) / batches
        pairs = 1 if rows[0] and roughness[: rows[0]].mean() < _SMOOTH else _PAIRS
        found, sds, roughness[rows] = _batch(
            grid, taus[at], held[at], shares[:unknowns], shares[unknowns:], len(rows), pairs, rng
        )
        coefficients[rows] += found
        for j, scale in enumerate(grid.nearest(taus[at]).scales[: scales.shape[1]]):
            scales[rows, j] = scale.scale((stratum[j] + rng.random(len(rows))) / batches)
        if priors.loadings:
            within = (stratum[len(groups) : unknowns, None] + rng.random((len(priors.loadings), len(rows)))) / batches
            loadings[rows] = _loadings(grid, taus[at], within)
        for j in (j for term in priors.mixed for j in (term.spatial, term.iid)):
            scales[rows, j] = sds[np.argmax(grid.conditional.equations.penalty_index == j)]
    coefficients[:, grid.conditional.held] = held[:, None]
    scales[:, : len(priors.smooths)] *= priors.attenuation(coefficients, priors.attenuated_smooths)
    return LaplaceDraws(priors.centring.uncentred(coefficients), scales, loadings, roughness)


def _vague_fields(equations: Equations, coefficients: np.ndarray) -> Iterator[Check]:
    """A field's sd has no correction for skewness, which it needs once areas' effects are this uncertain."""
    for equation in (equation for equation in equations if not equation.role.weakly_identified):
        fields = [placed for placed in equations.smooths if placed.equation is equation and placed.is_field]
        if not fields:
            continue
        rows = np.flatnonzero(equation.role.informing)
        rows, draws = rows[:: len(rows) // _JUDGED + 1], coefficients[:: len(coefficients) // _JUDGED + 1].T
        effects = np.sum([placed.block.take(rows).dot(draws[placed.span]) for placed in fields], axis=0)
        if (sd := float(np.sqrt((effects - effects.mean(axis=0)).var(axis=1).mean())) / equation.role.unit) > _VAGUE:
            advice = (
                f"Many areas' effects in the {equation.name} equation are known only to about {sd:.1f} probits, as "
                "happens where areas differ greatly and have no cases. The Laplace approximation is doubtful there, "
                "and makes areas look too alike. Use sample()."
            )
            yield Check(f"uncertainty of the {equation.name} field", sd, False, advice, caution=True)


def laplace_checks(grids: Sequence[Grid], probabilities: np.ndarray, parts: Sequence[LaplaceDraws]) -> Iterator[Check]:
    roughness = np.concatenate([part.roughness for part in parts])
    yield from _vague_fields(grids[0].conditional.equations, np.vstack([part.coefficients for part in parts]))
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
    weak = [equation.name for equation in grids[0].conditional.equations if equation.role.weakly_identified]
    if weak and not grids[0].conditional.held:
        advice = (
            f"The {weak[0]} formula has no intercept for the Laplace engine to integrate over, so its approximation is "
            "doubtful. Add one, or use sample()."
        )
        yield Check(f"intercept in the {weak[0]} formula", 0.0, False, advice, caution=True)
