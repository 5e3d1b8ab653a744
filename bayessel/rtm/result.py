"""A fitted binary model: prevalence at each visit, and how far the answer rests on psi_ratio."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from bayessel.errors import BayesselWarning, InputError
from bayessel.engines.checks import Check
from bayessel.results.draws import Draws
from bayessel.results.storage import storable
from bayessel.rtm.chain import X, Y, given_x, steady
from bayessel.rtm.change import ChangeFit
from bayessel.rtm.withheld import NO_RECORDS

PSI_RATIOS = (0.25, 0.5, 1.0, 2.0, 4.0)
_IMPUTATIONS = 1000
_BASELINE_BIAS = 0.01


@storable
class RegressionToMeanFit(ChangeFit):
    """A fit of `RegressionToMean`."""

    _unit = " points"

    def __init__(self, *, imputed: Draws | None = None, **fields: Any) -> None:
        super().__init__(**fields)
        self._imputed = imputed

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"imputed": self._imputed}

    def _without_records(self) -> Self:
        if self.model._counted or self._imputed is not None:
            return self
        changes = {"model": self.model._without_records(), "posterior": self._posterior_without_records()}
        return self._from_state(self._state() | changes | {"imputed": self._imputation(None)})

    def _rows(self) -> dict[str, int]:
        return dict(self.model._totals.rows)

    @property
    def _outcomes(self) -> dict[str, str]:
        return {f"_{o}": label for o, label in zip(self.model._chain.outcomes, self.model._totals.labels, strict=True)}

    def _opening(self, suffix: str, estimate: pd.Series) -> tuple[str, Callable[[float], str]]:
        start, end = (estimate[f"p{suffix[1]}_{when}"] for when in ("baseline", "on"))
        opening = f"{self._outcomes[suffix]} goes from {start:.1%} at baseline towards a steady {end:.1%} on study"
        return opening, lambda value: f"{100 * value:+.1f}"

    def _cautions(self) -> list[Check]:
        if not self.model._chain.has_psi:
            return super()._cautions()
        table = self.model._totals.baseline
        answered = table[:, :2].sum(axis=1)
        within, people = table[answered > 0, 1] / answered[answered > 0], table[answered > 0].sum(axis=1)
        gap = float(table[:, 1].sum() / answered.sum() - within @ people / people.sum())
        x, y = self._outcomes.values()
        advice = (
            f"Who answered {y} at baseline depends on {x}, which moves its observed prevalence by {100 * gap:+.1f} "
            "points. change_y, regression_y and delta_y start from that figure; study_effect_y does not, so quote it."
        )
        check = Check("bias of baseline y from missing answers", gap, abs(gap) < _BASELINE_BIAS, advice, caution=True)
        return [*super()._cautions(), check]

    @property
    def _index(self) -> pd.MultiIndex:
        totals = self.model._totals
        return pd.MultiIndex.from_product([totals.labels, totals.visits], names=["outcome", "visit"])

    def _theta(self, draws: Draws) -> np.ndarray:
        return self.model._theta(dict(zip(draws.labels, draws.stacked().T, strict=True)))

    def _evaluated(self, draws: Draws) -> Iterator[tuple[np.ndarray, ...]]:
        likelihood, theta = self.model._likelihood(), self._theta(draws).T
        for i in range(0, len(theta), likelihood.histories.batch):
            yield likelihood.evaluate(theta[i : i + likelihood.histories.batch], likelihood.weights, keep=True)

    def _positive(self, states: np.ndarray) -> np.ndarray:
        """P(x = 1) and P(y = 1), along a new first axis, from states' probabilities along the last."""
        return np.stack([states @ ones for ones in (X, Y)[: len(self._outcomes)]]).clip(0, 1)

    def _imputation(self, interval: str | None) -> Draws:
        """Prevalence in the whole cohort, with its missing values drawn given each draw of the parameters."""
        if self._imputed is not None:
            if self._method(interval) != self._method(None):
                raise InputError(NO_RECORDS)
            return self._imputed
        every, rng = self._draws(list(self.model._priors), interval), np.random.default_rng(self.seed)
        draws = Draws(every.labels, every.values[:: -(-len(every.values) // _IMPUTATIONS)], every.point)
        counts, parts = self.model._records.counts, []
        for _, _, states in self._evaluated(draws):
            chance = self._positive(states.transpose(2, 0, 1, 3))
            parts.append(rng.binomial(counts, chance).sum(axis=-1))
        totals = np.concatenate(parts, axis=-1).astype(float)
        if draws.point is not None:
            totals[..., -1] = chance[:, :, -1] @ counts
        return draws.like(totals.reshape(len(self._index), -1).T / counts.sum(), self._index)

    def _paths(self, interval: str | None) -> dict[str, Draws]:
        """The prevalence that the model expects of people enrolled like these, with and without the study."""
        draws = self._draws([*self.model._priors, "px_baseline"], interval)
        steps, share, paths = self.model._chain.steps(self._theta(draws)), draws.stacked()[:, -1:], {}
        for name, step in (("fitted", steps[16:]), ("no_study", steps[:16])):
            path = [given_x(steady(steps[:16])).T * np.where(X, share, 1 - share)]
            for _ in self.model._totals.visits[1:]:
                path.append(np.einsum("br,rsb->bs", path[-1], step.reshape(4, 4, -1)))
            paths[name] = draws.like(self._positive(np.array(path)).reshape(len(self._index), -1).T, self._index)
        return paths

    def _observed(self) -> pd.DataFrame:
        answers = self.model._totals.answers.reshape(-1, 2)
        answered = answers.sum(axis=1)
        share = answers[:, 1] / np.where(answered > 0, answered, np.nan)
        return pd.DataFrame({"observed": share, "answered": answered}, self._index)

    def prevalence(self, by: None = None, *, prob: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A row for each outcome and visit.

        `estimate` is the prevalence in the whole cohort with missing values imputed by the model, and its interval
        is for those values alone. `observed` is that among the `answered`. `fitted` and `no_study` are what the model
        expects with and without the study.
        """
        if by is not None:
            raise InputError(f"This prevalence is by outcome and visit, and cannot be by {by!r}. Fit each group apart.")
        if self.model._counted:
            raise InputError("Transition counts do not say who was missing at each visit. See plot_visits().")
        paths = {name: draws.estimate for name, draws in self._paths(interval).items()}
        return self._imputation(interval).table(prob).join(self._observed()).assign(**paths)

    def plot_visits(self, prob: float = 0.95) -> Any:
        """A figure of observed and fitted prevalence over the visits, beside the path without the study."""
        from bayessel.rtm.report.plots import visits

        paths = {name: draws.table(prob) for name, draws in self._paths(None).items()}
        imputed = None if self.model._counted else self._imputation(None).table(prob)
        return visits(self._observed(), imputed, paths, prob)

    def sensitivity(self, psi_ratios: Iterable[float] = PSI_RATIOS, prob: float = 0.95) -> pd.DataFrame:
        """The study's effect on y with psi_ratio fixed at each value, refitted by maximum likelihood.

        Beside each are `delta_y`, where the change is clear of zero, and `loglik`.
        """
        model = self.model
        if not model._chain.has_psi:
            raise InputError(f"The {model._chain.variant} model has no psi, so there is no psi_ratio to vary.")
        ratios = list(psi_ratios) if isinstance(psi_ratios, Iterable) and not isinstance(psi_ratios, str | dict) else []
        if not ratios:
            raise InputError(f"psi_ratios must be a list of numbers, such as [0.5, 1, 2], not {psi_ratios!r}.")
        priors = {name: prior for name, prior in model.priors.items() if name != "psi_ratio"}
        rows = []
        for ratio in ratios:
            with warnings.catch_warnings(action="ignore", category=BayesselWarning):
                fit = model.replace(psi_ratio=ratio, priors=priors).fit_map(self.seed)
            table = fit._headline(prob)
            extra = {"delta_y": table["estimate"].get("delta_y", np.nan), "loglik": fit.loglik}
            rows.append({**table.loc["study_effect_y"], **extra, "converged": fit.converged})
        return pd.DataFrame(rows, pd.Index(ratios, name="psi_ratio"))

    def _log_likelihood(self) -> Any:
        import xarray as xr

        found = np.concatenate([part[0][:, :-2] for part in self._evaluated(self._draws(list(self.model._priors)))])
        each = np.repeat(found, self.model._records.counts, axis=1)
        chains = self.idata["posterior"].sizes["chain"]
        return xr.DataArray(each.reshape(chains, -1, each.shape[1]), dims=("chain", "draw", "record"))
