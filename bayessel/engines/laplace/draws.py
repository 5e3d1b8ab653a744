"""Joint draws from a grid of Gaussian approximations, and the checks of those approximations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayessel.algebra.layout import Layout
from bayessel.engines.checks import Check
from bayessel.engines.laplace.grid import Grid
from bayessel.model.equations import Equations
from bayessel.model.priors import AdditivePriors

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
    """Each array has a row a draw. They are made once and filled in place, since the first may be very large."""

    coefficients: np.ndarray
    #: A column for each smooth's standard deviation, then for each shared scale.
    scales: np.ndarray
    loadings: np.ndarray
    #: The mean square of the batch's Newton step, in posterior sds. It would be zero if the likelihood were Gaussian.
    roughness: np.ndarray

    @classmethod
    def empty(cls, count: int, priors: AdditivePriors) -> "LaplaceDraws":
        widths = len(priors.coefficients), len(priors.smooths) + len(priors.scales), len(priors.loadings)
        coefficients, scales, loadings = (np.empty((count, width)) for width in widths)
        return cls(coefficients, scales, loadings, np.empty(count))


def _loadings(grid: Grid, tau: float, shares: np.ndarray) -> np.ndarray:
    """Quantiles of each loading's posterior at a tau: the nearest point's, moved to the grid's path."""
    point = grid.nearest(tau)
    quantiles = [own.quantile(share) - own.mean for own, share in zip(point.loadings, shares, strict=True)]
    return np.transpose(quantiles) + grid.loadings(tau)


def _normals(rng: np.random.Generator, layout: Layout, count: int) -> np.ndarray:
    """For a large model these are most of a draw's cost.

    Box and Muller's method in single precision is then three times as fast as NumPy's own. It reaches 5.7 sds.
    """
    if not layout.terms:
        return rng.standard_normal((layout.dimension, count))
    size = layout.dimension * count
    radius, angle = rng.random((2, -(-size // 2)), dtype=np.float32)
    radius, angle, found = np.sqrt(-2 * np.log(1 - radius)), 2 * np.pi * angle, np.empty((2, len(radius)))
    np.multiply(radius, np.cos(angle), out=found[0])
    np.multiply(radius, np.sin(angle), out=found[1])
    return found.ravel()[:size].reshape(-1, count)


def _batch(
    grid: Grid,
    middle: float,
    held: float,
    shares: np.ndarray,
    own_shares: np.ndarray,
    count: int,
    pairs: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Draws about the grid's path at the tau `middle`, where the dependence's intercept is `held`.

    The scales, and then the loadings, are at these quantiles of their posteriors. It gives the draws about their own
    mean, that mean's distance from the path, the prior sds used, and the roughness.
    """
    conditional, point, typical = grid.conditional, grid.nearest(middle), grid.path(middle, held)
    likelihood, centring, sds = conditional.likelihood, conditional.priors.centring, typical.sds.copy()
    for group, scale in zip(conditional.groups, point.scales, strict=True):
        sds[group.members] = scale.sds(shares[group.position], own_shares[group.members])
    loadings = _loadings(grid, middle, shares[conditional.unknown_scales :])
    prior = conditional.prior(replace(typical, sds=sds, loadings=loadings))
    factor = prior.factor(grid.information(middle))
    shift = factor.solve(prior.gradient(typical.mean) - conditional.prior(typical).gradient(typical.mean))
    noise = factor.draws(_normals(rng, factor.layout, max(count, _PAIRS))).T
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
    return noise[:count], shift + step, sds, length / (len(step) + 10)


def draw(grid: Grid, into: LaplaceDraws, places: np.ndarray, rng: np.random.Generator) -> None:
    """Fill these rows with independent draws, in rising order of tau. Other models of an average fill the rest.

    Tau, every scale and every loading are stratified across batches, as in a Latin hypercube.
    """
    conditional, count, total = grid.conditional, len(places), len(into.roughness)
    priors, width, first_loading = conditional.priors, conditional.equations.width, conditional.unknown_scales
    batches = np.clip(total // _BATCH, _FEWEST_BATCHES, _MOST_BATCHES) * count / total
    batches = int(np.clip(np.ceil(batches), min(3, count), count))
    taus = grid.quantile((np.arange(count) + rng.random(count)) / count)
    held = taus if priors.dependence is None else priors.dependence.tau.inverse(taus)
    unknowns = first_loading + len(priors.loadings)
    strata = rng.permuted(np.tile(np.arange(batches), (unknowns + width, 1)), axis=1).T
    for rows, stratum in zip(np.array_split(np.arange(count), batches), strata, strict=True):
        own, at, shares = places[rows], rows[len(rows) // 2], (stratum + rng.random(len(stratum))) / batches
        pairs = 1 if rows[0] and into.roughness[places[: rows[0]]].mean() < _SMOOTH else _PAIRS
        noise, shift, sds, into.roughness[own] = _batch(
            grid, taus[at], held[at], shares[:unknowns], shares[unknowns:], len(rows), pairs, rng
        )
        coefficients = grid.add_means(noise, taus[rows], shift)
        coefficients[:, conditional.held] = held[rows, None]
        # Within a batch, each draw's hyperparameters range over the batch's own stratum.
        within = (stratum[:unknowns, None] + rng.random((unknowns, len(rows)))) / batches
        into.scales[own] = _scales(grid, taus[at], within, sds, coefficients)
        if priors.loadings:
            into.loadings[own] = _loadings(grid, taus[at], within[first_loading:])
        into.coefficients[own] = priors.centring.uncentre(coefficients)


def _scales(grid: Grid, tau: float, shares: np.ndarray, sds: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """`LaplaceDraws.scales` for a batch, at these quantiles. A BYM2 term's two parts keep the batch's own `sds`."""
    conditional, priors = grid.conditional, grid.conditional.priors
    found = np.empty((len(coefficients), conditional.unknown_scales))
    for group, scale in zip(conditional.groups, grid.nearest(tau).scales, strict=True):
        found[:, group.position] = group.measure * scale.scale(shares[group.position])
    for i in (i for term in priors.mixed for i in (term.spatial, term.iid)):
        found[:, i] = (sds * conditional.widths)[conditional.equations.smooths[i].span.start]
    found[:, : len(priors.smooths)] *= priors.attenuation(coefficients, priors.attenuated_smooths)
    return found[:, : len(priors.smooths) + len(priors.scales)]


def _vague_fields(equations: Equations, coefficients: np.ndarray) -> Iterator[Check]:
    """A field's sd has no correction for skewness, which it needs once areas' effects are this uncertain."""
    for equation in (equation for equation in equations if not equation.role.weakly_identified):
        fields = [latent for latent in equations.smooths if latent.equation is equation and latent.is_field]
        if not fields:
            continue
        rows = np.flatnonzero(equation.role.informing)
        rows, draws = rows[:: len(rows) // _JUDGED + 1], coefficients[:: len(coefficients) // _JUDGED + 1].T
        effects = np.sum([latent.block.take(rows).dot(draws[latent.span]) for latent in fields], axis=0)
        if (sd := float(np.sqrt((effects - effects.mean(axis=0)).var(axis=1).mean())) / equation.role.unit) > _VAGUE:
            advice = (
                f"Many areas' effects in the {equation.name} equation are known only to about {sd:.1f} probits, as "
                "happens where areas differ greatly and have no cases. The Laplace approximation is doubtful there, "
                "and makes areas look too alike. Use sample()."
            )
            yield Check(f"uncertainty of the {equation.name} field", sd, False, advice, caution=True)


def laplace_checks(grids: Sequence[Grid], probabilities: np.ndarray, draws: LaplaceDraws) -> Iterator[Check]:
    yield from _vague_fields(grids[0].conditional.equations, draws.coefficients)
    unsettled = float(probabilities @ [grid.unsettled() for grid in grids])
    yield Check(
        "share of the grid unsettled",
        unsettled,
        unsettled < 0.1,
        f"The Laplace approximation did not settle over {unsettled:.0%} of the posterior, so it may be wrong. "
        "Use sample(), or simplify the model.",
    )
    rough = float(np.mean(np.minimum(draws.roughness, 4 * _ROUGH)))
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
