"""A binary model apart from its records: the chain, the totals, the priors and the quantities that follow."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayessel.model.distributions import Prior
from bayessel.rtm.chain import Chain, given_x, steady
from bayessel.rtm.change import Values, split
from bayessel.rtm.histories import Histories
from bayessel.rtm.mode import Likelihood
from bayessel.rtm.records import CohortTotals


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

    @property
    def outcomes(self) -> dict[str, str]:
        """Each outcome's label, by the suffix of its quantities."""
        return {f"_{o}": label for o, label in zip(self.chain.outcomes, self.totals.labels, strict=True)}

    @property
    def summary_names(self) -> list[str]:
        """The rows of `summary()`."""
        return [*self.priors, *(name for o in self.chain.outcomes for name in (f"p{o}_off", f"p{o}_on", f"delta_{o}"))]

    def likelihood(self, histories: Histories) -> Likelihood:
        """The likelihood of these histories and of the screening."""
        weights = np.append(histories.counts, self.totals.screening)
        return Likelihood(self.chain, histories, weights[None], np.log([self.ratio]))

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters by name, from rows on the optimiser's scale."""
        pairs = zip(self.priors, theta.T, strict=False)
        return {name: np.exp(value) if name == "psi_ratio" else value for name, value in pairs}

    def theta(self, values: Values) -> np.ndarray:
        """The chain's parameters, shape (k + 1, draws)."""
        ratio = values.get("psi_ratio", np.full(len(values["alpha0"]), self.ratio))
        return np.array([*(values[name] for name in self.chain.names), np.log(ratio)])

    def quantities(self, values: Values, baseline: np.ndarray) -> dict[str, np.ndarray]:
        """Prevalences and changes, given tables (draws, 3, 3) of the enrolled by baseline x and y."""
        found = self.chain.prevalences(self.chain.steps(self.theta(values)))
        for o, counts in zip(self.chain.outcomes, (baseline.sum(axis=2), baseline.sum(axis=1)), strict=False):
            with np.errstate(invalid="ignore"):
                found[f"p{o}_baseline"] = counts[:, 1] / counts[:, :2].sum(axis=1)
                if o == "y" and self.chain.nested:
                    # y is always known where x is 0, so a plain proportion would give those people too much weight.
                    found["py_baseline"] = found["px_baseline"] * baseline[:, 1, 1] / baseline[:, 1, :2].sum(axis=1)
            found |= split(found[f"p{o}_baseline"], found[f"p{o}_off"], found[f"p{o}_on"], f"_{o}")
        return found

    def derived(self, values: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """`quantities` for draws of the parameters, each with its own draw of the enrolled at baseline."""
        # Baseline prevalence is as uncertain here as in the bootstrap, and as closely tied to the parameters: the mix
        # of x among the enrolled has a Bayesian bootstrap, and y given x follows each draw.
        positive = given_x(steady(self.chain.steps(self.theta(values))[:16]))[1::2].T
        table = rng.gamma(self.totals.baseline, size=(len(positive), 3, 3))
        mix = table[:, :2].sum(axis=2)
        positive = np.column_stack([positive, (positive * mix).sum(axis=1) / mix.sum(axis=1)])
        table[..., :2] = table[..., :2].sum(axis=2, keepdims=True) * np.stack([1 - positive, positive], axis=2)
        return self.quantities(values, table)
