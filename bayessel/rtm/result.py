"""A fitted binary model: prevalence at each visit, and how far the answer rests on psi_ratio."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.engines.checks import Check
from bayessel.errors import BayesselWarning, InputError
from bayessel.fitting.model import NO_RECORDS
from bayessel.results.draws import Draws
from bayessel.rtm.chain import X, Y, given_x, steady
from bayessel.rtm.change_result import ChangeFit
from bayessel.rtm.graph_view import CohortView
from bayessel.rtm.histories import Histories
from bayessel.rtm.structure import CohortStructure
from bayessel.threads import quietly

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

PSI_RATIOS = (0.25, 0.5, 1.0, 2.0, 4.0)
_IMPUTATIONS = 1000
_BASELINE_BIAS = 0.01


class RegressionToMeanFit(ChangeFit[Histories, CohortStructure]):
    """A fit of `RegressionToMean`, from its `fit_map` or `sample`. `Fit` lists the attributes.

    Examples
    --------
    >>> fit = model.fit_map()
    >>> fit.decomposition()
    >>> fit.sensitivity([0.5, 1, 2])
    """

    _unit = " points"

    def _aggregates(self) -> Draws:
        return self._imputation(None)

    def _opening(self, suffix: str) -> tuple[str, Callable[[float], str]]:
        start, end = self._draws([f"p{suffix[1]}_{when}" for when in ("baseline", "on")]).estimate
        label = self.model.structure.outcomes[suffix]
        opening = f"{label} goes from {start:.1%} at baseline towards a steady {end:.1%} on study"
        return opening, lambda value: f"{100 * value:+.1f}"

    def _cautions(self) -> list[Check]:
        if not self.model.structure.chain.has_psi:
            return super()._cautions()
        table = self.model.structure.totals.baseline
        answered = table[:, :2].sum(axis=1)
        within, people = table[answered > 0, 1] / answered[answered > 0], table[answered > 0].sum(axis=1)
        gap = float(table[:, 1].sum() / answered.sum() - within @ people / people.sum())
        x, y = self.model.structure.outcomes.values()
        advice = (
            f"Who answered {y} at baseline depends on {x}, which moves its observed prevalence by {100 * gap:+.1f} "
            "points. change_y, regression_y and delta_y start from that figure; study_effect_y does not, so quote it."
        )
        check = Check("bias of baseline y from missing answers", gap, abs(gap) < _BASELINE_BIAS, advice, caution=True)
        return [*super()._cautions(), check]

    @property
    def _index(self) -> pd.MultiIndex:
        totals = self.model.structure.totals
        return pd.MultiIndex.from_product([totals.labels, totals.visits], names=["outcome", "visit"])

    def _theta(self, draws: Draws) -> np.ndarray:
        return self.model.structure.theta(dict(zip(draws.labels, draws.stacked().T, strict=True)))

    def _evaluated(self, draws: Draws) -> Iterator[tuple[np.ndarray, ...]]:
        likelihood, theta = self.model.structure.likelihood(self.model.specification), self._theta(draws).T
        for i in range(0, len(theta), likelihood.histories.batch):
            yield likelihood.evaluate(theta[i : i + likelihood.histories.batch], likelihood.weights, keep=True)

    def _positive(self, states: np.ndarray) -> np.ndarray:
        """P(x = 1) and P(y = 1), along a new first axis, from states' probabilities along the last."""
        return np.stack([states @ ones for ones in (X, Y)[: len(self.model.structure.outcomes)]]).clip(0, 1)

    def _imputation(self, interval: str | None) -> Draws:
        """Prevalence in the whole cohort, with its missing values drawn given each draw of the parameters."""
        if isinstance(self.kept, Draws):
            if self._method(interval) != self._method(None):
                raise InputError(NO_RECORDS)
            return self.kept
        every, rng = self._draws(list(self.model.priors), interval), np.random.default_rng(self.seed)
        draws = Draws(every.labels, every.values[:: -(-len(every.values) // _IMPUTATIONS)], every.point)
        counts, parts = self.model.specification.counts, []
        for _, _, states in self._evaluated(draws):
            chance = self._positive(states.transpose(2, 0, 1, 3))
            parts.append(rng.binomial(counts, chance).sum(axis=-1))
        totals = np.concatenate(parts, axis=-1).astype(float)
        if draws.point is not None:
            totals[..., -1] = chance[:, :, -1] @ counts
        return draws.like(totals.reshape(len(self._index), -1).T / counts.sum(), self._index)

    def _paths(self, interval: str | None) -> dict[str, Draws]:
        """The prevalence that the model expects of people enrolled like these, with and without the study."""
        draws = self._draws([*self.model.priors, "px_baseline"], interval)
        steps, share, paths = self.model.structure.chain.steps(self._theta(draws)), draws.stacked()[:, -1:], {}
        for name, step in (("fitted", steps[16:]), ("no_study", steps[:16])):
            path = [given_x(steady(steps[:16])).T * np.where(X, share, 1 - share)]
            for _ in self.model.structure.totals.visits[1:]:
                path.append(np.einsum("br,rsb->bs", path[-1], step.reshape(4, 4, -1)))
            paths[name] = draws.like(self._positive(np.array(path)).reshape(len(self._index), -1).T, self._index)
        return paths

    def _observed(self) -> pd.DataFrame:
        answers = self.model.structure.totals.answers.reshape(-1, 2)
        answered = answers.sum(axis=1)
        share = answers[:, 1] / np.where(answered > 0, answered, np.nan)
        return pd.DataFrame({"observed": share, "answered": answered}, self._index)

    def prevalence(self, by: str | None = None, *, prob: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A row for each outcome and visit.

        `estimate` is the prevalence in the whole cohort with missing values imputed by the model, and its interval
        is for those values alone. `observed` is that among the `answered`. `fitted` and `no_study` are what the model
        expects with and without the study.

        Parameters
        ----------
        by : None or "all"
            Both mean the whole cohort. For groups, fit each one apart.
        prob : float
            The probability that each interval holds.
        interval : {"bootstrap", "simulation"}, optional
            At the mode: bootstrap percentiles, the default if the fit has replicates, or the Gaussian approximation.
        """
        if by is not None and not (isinstance(by, str) and by == "all"):
            raise InputError(f"This prevalence is by outcome and visit, and cannot be by {by!r}. Fit each group apart.")
        if self.model.structure.counted:
            raise InputError("Transition counts do not say who was missing at each visit. See plot_visits().")
        self.warn_if_extended("prevalence(), to impute missing values,")
        paths = {name: draws.estimate for name, draws in self._paths(interval).items()}
        return self._imputation(interval).table(prob).join(self._observed()).assign(**paths)

    def plot_visits(self, prob: float = 0.95, *, ax: "Target" = None) -> "Figure":
        """A figure of observed and fitted prevalence over the visits, beside the path without the study.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        ax : Axes or list of Axes, optional
            Where to draw, with one for each outcome.
        """
        from bayessel.rtm.report.plots import visits

        if not self.model.structure.counted:
            self.warn_if_extended("plot_visits(), to impute missing values,")
        paths = {name: draws.table(prob) for name, draws in self._paths(None).items()}
        imputed = None if self.model.structure.counted else self._imputation(None).table(prob)
        return visits(self._observed(), imputed, paths, prob, ax)

    def sensitivity(self, psi_ratios: Iterable[float] = PSI_RATIOS, prob: float = 0.95) -> pd.DataFrame:
        """The study's effect on y with psi_ratio fixed at each value, refitted by maximum likelihood.

        Beside each are `delta_y`, where the change is clear of zero, and `loglik`.

        Parameters
        ----------
        psi_ratios : list of float
            The values of psi off study over psi on study, a row each.
        prob : float
            The probability that each interval holds.
        """
        model = self.model
        if not model.structure.chain.has_psi:
            raise InputError(f"The {model.structure.chain.variant} model has no psi, so there is no psi_ratio to vary.")
        ratios = list(psi_ratios) if isinstance(psi_ratios, Iterable) and not isinstance(psi_ratios, str | dict) else []
        if not ratios:
            raise InputError(f"psi_ratios must be a list of numbers, such as [0.5, 1, 2], not {psi_ratios!r}.")
        self.warn_if_extended("sensitivity()")
        priors = {name: prior for name, prior in model.priors.items() if name != "psi_ratio"}
        rows = []
        for ratio in ratios:
            with quietly(BayesselWarning):
                fit = model.replace(psi_ratio=ratio, priors=priors).fit_map(self.seed)
            table = fit.headline(prob)
            extra = {"delta_y": table["estimate"].get("delta_y", np.nan), "loglik": fit.loglik}
            rows.append({**table.loc["study_effect_y"], **extra, "converged": fit.converged})
        return pd.DataFrame(rows, pd.Index(ratios, name="psi_ratio"))

    def _graph_view(self) -> CohortView:
        return CohortView(self.model.structure, self.model.specification, self.variable)
