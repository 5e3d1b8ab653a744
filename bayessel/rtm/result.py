"""A fitted binary model: prevalence at each visit, and how far the answer rests on psi_ratio."""

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.engines.checks import Check
from bayessel.errors import BayesselWarning, InputError
from bayessel.fitting.model import NO_RECORDS
from bayessel.results.draws import Draws
from bayessel.rtm.chain import LASTING, WITH_STATES, X, Y, enrolled
from bayessel.rtm.change_result import ChangeFit
from bayessel.rtm.graph_view import CohortView
from bayessel.rtm.histories import Histories, conditions_of
from bayessel.rtm.quadrature import LARGEST_SD
from bayessel.rtm.structure import CohortStructure
from bayessel.threads import quietly

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

PSI_RATIOS = (0.25, 0.5, 1.0, 2.0, 4.0)
_IMPUTATIONS = 1000
_BASELINE_BIAS = 0.01
#: The levels of the tests of the Markov assumption and of normal lasting effects.
_MEMORY, _SHAPE = 0.05, 0.01
#: A lasting sd whose posterior is so many of its own sds from zero is plainly there.
_PLAINLY = 3.0
_UNTESTED_MEMORY = (
    "This split takes people not to differ for good, and can be far out if they do. That was not tested, since it "
    "needs enough people's own values at three visits."
)
_UNTESTED_SHAPE = (
    "This split takes people's lasting effects to be normal, which data can hardly test. With distinct kinds of people "
    "it can be far out. A run-in or a control arm guards against that."
)


def _written(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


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
        start, end = self._draws([f"p{suffix[1]}_{when}{suffix[2:]}" for when in ("baseline", "on")]).estimate
        label = self.reported[suffix]
        opening = f"{label} goes from {start:.1%} at baseline towards a steady {end:.1%} on study"
        return opening, lambda value: f"{100 * value:+.1f}"

    def _cautions(self) -> list[Check]:
        return [*super()._cautions(), *self._memory_checks(), *self._lasting_sd_checks(), *self._baseline_checks()]

    @property
    def doubts(self) -> list[str]:
        return [check.advice for check in self._memory_checks() if not check.ok]

    @property
    def caveats(self) -> list[str]:
        if not self.model.structure.chain.lasting:
            return [_UNTESTED_MEMORY] * (self.model.structure.totals.markov_p_value is None)
        return [_UNTESTED_SHAPE] * (not self.model.structure.start and not self.doubts)

    def _memory_checks(self) -> Iterator[Check]:
        """Of what the model assumes of the differences between people."""
        structure = self.model.structure
        if (p := self.model.shape_p_value) is not None:
            advice = (
                f"People's lasting effects do not look normal ({_written(p)}), as when there are distinct kinds of "
                "people. The split between the study and regression to the mean rests on that shape, and may be far "
                "out. A run-in (start=) lessens that, and a randomised control arm shows how far out it is."
            )
            yield Check("p-value of normal lasting effects", p, p >= _SHAPE, advice, caution=True)
        if (p := structure.totals.markov_p_value) is not None and not structure.chain.lasting:
            advice = (
                f"The visit before last still predicts the next ({_written(p)}), as "
                "it does when people differ for good. This model assumes that they do not, so its split between the "
                "study and regression to the mean may be far out. Refit with lasting=True."
            )
            yield Check("p-value of the Markov assumption", p, p >= _MEMORY, advice, caution=True)

    def _lasting_sd_checks(self) -> Iterator[Check]:
        if not (names := [name for name in LASTING[:2] if name in self.model.priors]):
            return
        sds = self._draws(names)
        sd = float(sds.estimate.max())
        advice = (
            f"The lasting effects have an sd of {sd:.1f} logits, so that most people never change. The quadrature "
            f"is rough beyond {LARGEST_SD:g}, and so are the intervals."
        )
        yield Check("largest sd of the lasting effects", sd, sd <= LARGEST_SD, advice, caution=True)
        if self.method == "nuts":
            distance = float(np.max(sds.estimate / sds.values.std(axis=0)))
            advice = (
                "The data hardly show lasting differences, but the posterior takes it that there are some. If there "
                "are none, the study's effect is biased and its interval too narrow. Compare it with lasting=False, "
                "or use fit_map(), whose intervals allow for that."
            )
            yield Check("lasting sd in standard deviations", distance, distance >= _PLAINLY, advice, caution=True)

    def _baseline_checks(self) -> Iterator[Check]:
        if not self.model.structure.chain.has_psi:
            return
        table = self.model.structure.totals.baseline
        answered = table[:, :2].sum(axis=1)
        within, people = table[answered > 0, 1] / answered[answered > 0], table[answered > 0].sum(axis=1)
        gap = float(table[:, 1].sum() / answered.sum() - within @ people / people.sum())
        x, y = self.model.structure.outcomes.values()
        advice = (
            f"Who answered {y} at baseline depends on {x}, which moves its observed prevalence by {100 * gap:+.1f} "
            "points. change_y, regression_y and delta_y start from that figure; study_effect_y does not, so quote it."
        )
        yield Check("bias of baseline y from missing answers", gap, abs(gap) < _BASELINE_BIAS, advice, caution=True)

    @property
    def _index(self) -> pd.MultiIndex:
        """Each outcome and visit, within each arm of a trial."""
        totals, arms = self.model.structure.totals, self.model.structure.arms
        levels, names = [arms.labels, totals.labels, totals.visits], [arms.column, "outcome", "visit"]
        return pd.MultiIndex.from_product(levels, names=names).droplevel([] if arms.column else [0])

    def _grouped(self, draws: Draws, by_arm: bool) -> Draws:
        """From draws under `_index`."""
        arms = self.model.structure.arms
        if by_arm or arms.column is None:
            return draws
        each = draws.stacked().reshape(len(draws.stacked()), len(arms), -1)
        return draws.like(arms.shares @ each, self._index.droplevel(0)[: each.shape[2]])

    def _theta(self, draws: Draws) -> np.ndarray:
        return self.model.structure.theta(dict(zip(draws.labels, draws.stacked().T, strict=True)))

    def _evaluated(self, draws: Draws) -> Iterator[tuple[np.ndarray, ...]]:
        likelihood, theta = self.model.structure.likelihood(self.model.specification), self._theta(draws).T
        for i in range(0, len(theta), likelihood.histories.batch):
            yield likelihood.evaluate(theta[i : i + likelihood.histories.batch], likelihood.weights, WITH_STATES)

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
        histories, parts = self.model.specification, []
        counts, in_arm = histories.counts, 1.0 * histories.in_arm.T
        for _, _, states in self._evaluated(draws):
            chance = self._positive(states.transpose(2, 0, 1, 3))
            parts.append(rng.binomial(counts, chance) @ in_arm)
        totals = np.concatenate(parts, axis=2)
        if draws.point is not None:
            totals[:, :, -1] = chance[:, :, -1] * counts @ in_arm
        shares = (totals / (counts @ in_arm)).transpose(2, 3, 0, 1)
        return draws.like(shares.reshape(len(shares), -1), self._index)

    def _paths(self, interval: str | None, by_arm: bool) -> dict[str, Draws]:
        """The prevalence that the model expects of people enrolled like these, with and without the study."""
        structure, arms = self.model.structure, self.model.structure.arms
        draws = self._draws([*self.model.priors, *(f"px_baseline{tag}" for tag in arms.tags)], interval)
        theta, shares, chain = self._theta(draws), draws.stacked()[:, -len(arms) :], structure.chain
        planned = conditions_of(np.arange(len(arms)), len(structure.totals.visits), structure.start)
        found = np.empty((2, len(shares), len(arms), len(structure.outcomes), planned.shape[1]))
        for batch in chain.batches(theta):
            steps = chain.steps(theta[:, batch])
            screened, moves = chain.screened(steps), steps.reshape(len(steps), 4, 4, *steps.shape[2:])
            for without, arm in np.ndindex(2, len(arms)):
                path = [enrolled(screened, shares[batch, arm])]
                for condition in planned[arm, 1:] * (not without):
                    path.append(np.einsum("rqb,rsqb->sqb", path[-1], moves[condition]))
                found[without, batch, arm] = self._positive(np.sum(path, axis=2).swapaxes(1, 2)).transpose(2, 0, 1)
        paths = (draws.like(own.reshape(len(shares), -1), self._index) for own in found)
        return {name: self._grouped(own, by_arm) for name, own in zip(("fitted", "no_study"), paths, strict=True)}

    def _observed(self, by_arm: bool) -> pd.DataFrame:
        totals = self.model.structure.totals
        answers = (totals.arm_answers if by_arm else totals.answers).reshape(-1, 2)
        answered = answers.sum(axis=1)
        share = answers[:, 1] / np.where(answered > 0, answered, np.nan)
        index = self._index if by_arm or totals.arms.column is None else self._index.droplevel(0)[: len(answers)]
        return pd.DataFrame({"observed": share, "answered": answered}, index)

    def prevalence(self, by: str | None = None, *, prob: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A row for each outcome and visit.

        `estimate` is the prevalence in the whole cohort with missing values imputed by the model, and its interval
        is for those values alone. `observed` is that among the `answered`. `fitted` and `no_study` are what the model
        expects with and without the study.

        Parameters
        ----------
        by : str, optional
            The model's `arm`, for each arm's rows. The default is the whole cohort.
        prob : float
            The probability that each interval holds.
        interval : {"bootstrap", "simulation"}, optional
            At the mode: bootstrap percentiles, the default if the fit has replicates, or the Gaussian approximation.
        """
        by_arm = self._is_by_arm(by)
        if self.model.structure.counted:
            raise InputError("Transition counts do not say who was missing at each visit. See plot_visits().")
        self.warn_if_extended("prevalence(), to impute missing values,")
        self._warn_of_doubts()
        paths = {name: draws.estimate for name, draws in self._paths(interval, by_arm).items()}
        imputed = self._grouped(self._imputation(interval), by_arm)
        return imputed.table(prob).join(self._observed(by_arm)).assign(**paths)

    def plot_visits(self, prob: float = 0.95, *, ax: "Target" = None) -> "Figure":
        """A figure of observed and fitted prevalence over the visits, beside the path without the study.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        ax : Axes or list of Axes, optional
            Where to draw, with one for each outcome in each arm.
        """
        from bayessel.rtm.report.plots import visits

        if not self.model.structure.counted:
            self.warn_if_extended("plot_visits(), to impute missing values,")
        self._warn_of_doubts()
        paths = {name: draws.table(prob) for name, draws in self._paths(None, True).items()}
        imputed = None if self.model.structure.counted else self._imputation(None).table(prob)
        return visits(self._observed(True), imputed, paths, prob, self.model.structure.start, ax)

    def sensitivity(self, psi_ratios: Iterable[float] = PSI_RATIOS, prob: float = 0.95) -> pd.DataFrame:
        """The study's effect on y with psi_ratio fixed at each value, refitted by maximum likelihood.

        Beside each are `delta_y`, where the change is clear of zero, and `loglik`.

        Parameters
        ----------
        psi_ratios : list of float
            The values of psi off study over psi on study, a row each, or in a trial one for each arm.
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
        self._warn_of_doubts()
        priors = {name: prior for name, prior in model.priors.items() if name != "psi_ratio"}
        rows, arms = [], model.structure.arms
        for ratio in ratios:
            with quietly(BayesselWarning):
                fit = model.replace(psi_ratio=ratio, priors=priors).fit_map(self.seed)
                table = fit.headline(prob)
            for tag in arms.tags:
                extra = {"delta_y": table["estimate"].get(f"delta_y{tag}", np.nan), "loglik": fit.loglik}
                rows.append({**table.loc[f"study_effect_y{tag}"], **extra, "converged": fit.converged})
        index = pd.MultiIndex.from_product([ratios, arms.labels], names=["psi_ratio", arms.column])
        return pd.DataFrame(rows, index if arms.column else pd.Index(ratios, name="psi_ratio"))

    def _graph_view(self) -> CohortView:
        return CohortView(self.model.structure, self.model.specification, self.variable)
