"""A fitted normal model, with checks of the two assumptions that its answer leans on."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc, kolmogorov, log_ndtr, ndtr, stdtr

from bayessel.engines.checks import Check
from bayessel.rtm.change_result import ChangeFit
from bayessel.rtm.normal_likelihood import Pairs
from bayessel.rtm.normal_structure import NormalStructure, lines_of
from bayessel.rtm.normal_view import PairsView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

_MISFIT = 0.001


class NormalRegressionToMeanFit(ChangeFit[Pairs, NormalStructure]):
    """A fit of `NormalRegressionToMean`, from its `fit_map` or `sample`. `Fit` lists the attributes.

    Examples
    --------
    >>> fit = model.fit_map()
    >>> fit.decomposition()
    >>> fit.plot_pairs()
    """

    def _aggregates(self) -> list[Check]:
        return self._assumptions()

    def _opening(self, suffix: str) -> tuple[str, Callable[[float], str]]:
        digits = max(2 - int(np.floor(np.log10(self.model.structure.totals.scale))), 0)
        start, end = (f"{mean:.{digits}f}" for mean in self._draws(["mean_baseline", f"mean_on{suffix}"]).estimate)
        return (
            f"Among the treated {self.reported[suffix]} goes from {start} to {end}",
            lambda value: f"{value:+.{digits}f}",
        )

    def _cautions(self) -> list[Check]:
        return [*super()._cautions(), *(self.kept if isinstance(self.kept, list) else self._assumptions())]

    def _assumptions(self) -> list[Check]:
        structure, pairs = self.model.structure, self.model.specification
        mu, sigma = self._draws(["mu", "sigma"]).estimate
        z = structure.side * (mu - pairs.before) / sigma
        if structure.eligible_only:
            uniform = np.exp(log_ndtr(z) - log_ndtr(structure.side * (mu - structure.threshold) / sigma))
        else:
            uniform = ndtr(z)
        # Tied values are placed at the middle of their step, so that rounding alone does not fail the test.
        distinct, counts = np.unique(uniform, return_counts=True)
        gap = np.abs((counts.cumsum() - counts / 2) / len(z) - distinct).max()
        normality = float(kolmogorov(np.sqrt(len(z)) * gap))
        advice = (
            f"{structure.before} does not look normal, and the split of the change assumes that it is. "
            "Transform both columns and the threshold, by a logarithm say."
        )
        checks = [Check("p-value of normal baseline values", normality, not normality < _MISFIT, advice, caution=True)]
        if structure.effect == "scale":
            checks.append(self._no_shift(mu))
        if structure.effect == "shift":
            checks.append(self._no_scaling())
        return checks

    def _no_scaling(self) -> Check:
        structure = self.model.structure
        gain = replace(structure, effect="both").peak().loglik - structure.peak().loglik
        p = float(chdtrc(len(structure.arms), max(2 * gain, 0.0)))
        advice = (
            "The study's effect seems to depend on the baseline value, while this model adds the same shift to "
            'everyone. The split of the change may be wrong: see plot_pairs(), and try effect="both".'
        )
        return Check("p-value of no scaling besides shift", p, not p < _MISFIT, advice, caution=True)

    def _shift_p_value(self, mu: float, arm: int) -> float:
        pairs = self.model.specification
        # The model's line for the treated passes through (mu, mu). A line fitted freely need not.
        used = pairs.treated & ~np.isnan(pairs.after) & (pairs.arm == arm)
        a, b, n = pairs.before[used] - mu, pairs.after[used] - mu, used.sum()
        slope = np.cov(a, b)[0, 1] / a.var(ddof=1)
        residual = ((b - b.mean() - slope * (a - a.mean())) ** 2).sum() / (n - 2)
        variance = residual / n * (1 + a.mean() ** 2 / a.var()) + (1 - slope) ** 2 * self._draws(["mu"]).values.var()
        return float(2 * stdtr(n - 2, -abs(b.mean() - slope * a.mean()) / np.sqrt(variance)))

    def _no_shift(self, mu: float) -> Check:
        arms = len(self.model.structure.arms)
        shift = min(arms * min(self._shift_p_value(mu, arm) for arm in range(arms)), 1.0)
        advice = (
            "The study seems to shift everyone's value, while this model only lets it scale the distance from mu. "
            'The split of the change may be wrong: see plot_pairs(), and try effect="shift" or effect="both".'
        )
        return Check("p-value of no shift besides gamma", shift, not shift < _MISFIT, advice, caution=True)

    def plot_pairs(self, *, ax: "Target" = None) -> "Figure":
        """A figure of the mean after against before, in tenths of the sample, with and without the study.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default a figure is made.
        """
        from bayessel.rtm.report.plots import pairs

        structure = self.model.structure
        values, arms = self._parameters().table()["estimate"].to_dict(), structure.arms
        titles = [f"{arms.column} {label}" for label in arms.labels] if arms.column else ["With the study"]
        lines = dict(zip(titles, lines_of(values, arms), strict=True))
        names = (structure.before, structure.after)
        return pairs(self.model.specification, names, structure.threshold, values["mu"], values["rho"], lines, ax=ax)

    @property
    def is_proportion(self) -> bool:
        """The outcome is a measurement. It is internal."""
        return False

    def _graph_view(self) -> PairsView:
        return PairsView(self.model.structure, self.model.specification, self.variable)
