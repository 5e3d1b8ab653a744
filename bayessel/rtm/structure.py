"""A binary model apart from its records: the chain, the totals, the priors and the quantities that follow."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from bayessel.model.distributions import Prior
from bayessel.rtm.arms import Arms
from bayessel.rtm.chain import Chain, given_x
from bayessel.rtm.change import Values, split
from bayessel.rtm.histories import Histories
from bayessel.rtm.mode import Likelihood
from bayessel.rtm.records import CohortTotals


def quantities(chain: Chain, theta: np.ndarray, baseline: np.ndarray, expected: bool) -> dict[str, np.ndarray]:
    """Levels and changes, from parameters (k + 1, B) and tables (B, arms, 3, 3) of the enrolled by baseline x and y.

    If y is to be as `expected`, its answers are shared out as the parameters say, given x.
    """
    parts = []
    for batch in chain.batches(theta):
        steps, tables = chain.steps(theta[:, batch]), baseline[batch].swapaxes(0, 1)
        if expected:
            positive = given_x(chain.screened(steps)).sum(axis=1)[1::2].T
            tables = np.array([_with_expected_y(table, positive) for table in tables])
        found: dict[str, np.ndarray] = {}
        for tag, table in zip(chain.arms.tags, tables, strict=True):
            found |= {
                f"p{o}_baseline{tag}": share
                for o, share in zip(chain.outcomes, _shares(table, chain.nested), strict=False)
            }
        found |= {f"p{o}_baseline": chain.arms.pooled(found, f"p{o}_baseline") for o in chain.outcomes}
        found = chain.prevalences(steps, [found[f"px_baseline{tag}"] for tag in chain.arms.tags]) | found
        parts.append(found | _parts(found, chain))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _parts(levels: Values, chain: Chain) -> dict[str, np.ndarray]:
    """The change and its parts, pooled and in each arm."""
    found: dict[str, np.ndarray] = {}
    for tag, o in product(dict.fromkeys(("", *chain.arms.tags)), chain.outcomes):
        baseline, off, on = (np.asarray(levels[f"p{o}_{when}{tag}"]) for when in ("baseline", "off", "on"))
        found |= split(baseline, off, on, f"_{o}{tag}")
    return found


def _shares(table: np.ndarray, nested: bool) -> list[np.ndarray]:
    """Of those with a value, the shares with x = 1 and with y = 1, from tables (B, 3, 3)."""
    with np.errstate(invalid="ignore"):
        x, y = (counts[:, 1] / counts[:, :2].sum(axis=1) for counts in (table.sum(axis=2), table.sum(axis=1)))
        # If nested, y is always known where x is 0, so a plain proportion would give those people too much weight.
        return [x, x * table[:, 1, 1] / table[:, 1, :2].sum(axis=1) if nested else y]


def _with_expected_y(table: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """`positive` (B, 2) is the chance of y = 1 given each x."""
    mix, table = table[:, :2].sum(axis=2), table.copy()
    positive = np.column_stack([positive, (positive * mix).sum(axis=1) / mix.sum(axis=1)])
    table[..., :2] = table[..., :2].sum(axis=2, keepdims=True) * np.stack([1 - positive, positive], axis=2)
    return table


@dataclass(frozen=True, eq=False)
class CohortStructure:
    """All that a fit of `RegressionToMean` needs besides the histories."""

    chain: Chain
    totals: CohortTotals
    #: In the order of `chain.names`, and then psi_ratio if it has a prior.
    priors: Mapping[str, Prior]
    #: psi_ratio, or the median of its prior.
    ratio: float
    #: Whether the data are transition counts, which are no one's records.
    counted: bool
    #: The position of the last visit before the study acts.
    start: int = 0

    @property
    def arms(self) -> Arms:
        return self.totals.arms

    @property
    def outcomes(self) -> dict[str, str]:
        """Each outcome's label, by the suffix of its quantities."""
        return {f"_{o}": label for o, label in zip(self.chain.outcomes, self.totals.labels, strict=True)}

    @property
    def summary_names(self) -> list[str]:
        """The rows of `summary()`. Without lasting effects, every arm has the population's level off study."""
        names, tags = list(self.priors), self.arms.tags
        for o in self.chain.outcomes:
            names += [f"p{o}_population", *(f"p{o}_off{tag}" for tag in tags)] if self.chain.lasting else [f"p{o}_off"]
            names += [name + tag for name in (f"p{o}_on", f"delta_{o}") for tag in tags]
        return names

    def likelihood(self, histories: Histories) -> Likelihood:
        """The likelihood of these histories and of the screening."""
        weights = np.append(histories.counts, self.totals.screening)
        return Likelihood(self.chain, histories, weights[None], np.log([self.ratio]))

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters by name, from rows on the optimiser's scale."""
        found = self.chain.natural(theta.T)
        return found | ({"psi_ratio": np.exp(theta[:, len(found)])} if "psi_ratio" in self.priors else {})

    def theta(self, values: Values) -> np.ndarray:
        """The chain's parameters, shape (k + 1, draws)."""
        ratio = values.get("psi_ratio", np.full(len(values["alpha0"]), self.ratio))
        return np.array([*self.chain.linear([values[name] for name in self.chain.names]), np.log(ratio)])

    def derived(self, values: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """`quantities` for draws of the parameters, each with its own draw of the enrolled at baseline."""
        # Baseline prevalence is as uncertain here as in the bootstrap, and as closely tied to the parameters: the mix
        # of x among the enrolled has a Bayesian bootstrap, and y given x follows each draw.
        theta, tables = self.theta(values), self.totals.arm_baselines
        return quantities(self.chain, theta, rng.gamma(tables, size=(theta.shape[1], *tables.shape)), expected=True)
