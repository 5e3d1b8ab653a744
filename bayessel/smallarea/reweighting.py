"""Draws under Student t errors, by importance sampling of the errors' precisions.

Given the hyperparameters and the precisions the model is Gaussian, so the coefficients and area effects integrate out
of the weights. Each precision is proposed from its own tilted distribution, so the weights correct only for how the
precisions depend on each other. Weights on the areas' values would also correct for the shape of every marginal, and
collapse beyond a hundred areas.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayessel.engines.checks import MIN_ESS
from bayessel.smallarea.conditional import Conditional
from bayessel.smallarea.integration import Nodes, effective_size, resample
from bayessel.smallarea.propagation import Propagation
from bayessel.smallarea.student import Tilted

#: Proposals are added until they are worth this share of the draws. The Gibbs step makes up much of the rest.
_WANTED_SHARE = 0.25
#: A batch of proposals is no smaller than this, which is enough to pass the check if the weights are nearly even.
_FEWEST = 1000
#: Proposals cost a factorisation each, so they stop at this many, or when they hold `_MOST_VALUES` numbers.
_MOST, _MOST_VALUES = 20_000, 10_000_000


@dataclass(frozen=True, eq=False)
class Reweighted:
    """Equally weighted draws, a row each, and what the importance weights showed."""

    points: np.ndarray
    coefficients: np.ndarray
    theta: np.ndarray
    #: How many independent draws the weighted proposals were worth.
    effective_size: float
    #: What the weights add to the log evidence of expectation propagation.
    log_correction: float


def reweighted_draws(propagation: Propagation, nodes: Nodes, draws: int, rng: np.random.Generator) -> Reweighted:
    """Propose, resample, and move each draw by a Gibbs step so that none repeats (Gilks and Berzuini 2001)."""
    chosen, logs, theta = _enough_proposals(propagation, nodes, draws, rng)
    weights = special.softmax(logs)
    worth = effective_size(weights)
    # Weights that fail the check would leave a handful of distinct draws, which is worse than no correction.
    weights = weights if worth >= MIN_ESS else np.ones(len(logs))
    order = np.lexsort((chosen, nodes.points[chosen, 0]))
    kept = order[resample(weights[order], draws, rng)]
    points = nodes.points[chosen[kept]]
    moved = [_gibbs_step(propagation, point, theta[i], rng) for point, i in zip(points, kept, strict=True)]
    coefficients, theta = map(np.vstack, zip(*moved, strict=True))
    return Reweighted(points, coefficients, theta, worth, float(special.logsumexp(logs) - np.log(len(logs))))


def _enough_proposals(
    propagation: Propagation, nodes: Nodes, draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each proposal's node, its log weight and its draw of theta."""
    wanted, count = max(_WANTED_SHARE * draws, 2 * MIN_ESS), max(draws, _FEWEST)
    most = min(_MOST, _MOST_VALUES // len(propagation.model.problem.y))
    order = np.argsort(nodes.points[:, 0])
    chosen: list[int] = []
    proposals: list[tuple[float, np.ndarray]] = []
    while count > 0:
        batch = order[resample(nodes.weights[order], count, rng)]
        for node, repeats in zip(*np.unique(batch, return_counts=True), strict=True):
            chosen += [node] * repeats
            proposals += _propose(propagation, nodes.points[node], repeats, rng)
        logs = np.array([log for log, _ in proposals])
        lacking = len(logs) * (wanted / effective_size(special.softmax(logs)) - 1)
        count = min(max(int(lacking), _FEWEST), most - len(logs)) if lacking > 0 else 0
    return np.array(chosen), logs, np.vstack([theta for _, theta in proposals])


def _propose(
    propagation: Propagation, point: np.ndarray, count: int, rng: np.random.Generator
) -> list[tuple[float, np.ndarray]]:
    """For each of some draws of the precisions at one node, its log weight and a draw of theta given it.

    Notes
    -----
    The target is the precisions' prior times the estimates' joint density given them. The proposal is the same prior
    times each estimate's density under its cavity, divided by the tilted distributions' normalising constants. Those
    constants are also in the node's weight, which leaves the dependence among the estimates over that among the sites.
    """
    model, errors, approximation = propagation.model, propagation.errors, propagation.at(point)
    found = []
    for precisions in Tilted(errors, approximation.cavity).draw_precisions(rng, count):
        conditional = Conditional(model.with_precisions(precisions), point)
        dependence = conditional.log_marginal - approximation.cavity.log_predictive(errors.y, precisions).sum()
        found.append((float(dependence - approximation.log_dependence), conditional.draw(rng, 1)[1]))
    return found


def _gibbs_step(
    propagation: Propagation, point: np.ndarray, theta: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """New precisions given theta, and then the coefficients and theta given those."""
    model = propagation.model
    precisions = propagation.errors.draw_precisions(theta[model.problem.sampled], rng)
    return Conditional(model.with_precisions(precisions), point).draw(rng, 1)
