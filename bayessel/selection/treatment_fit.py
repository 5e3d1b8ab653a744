"""A fitted treatment model: the effect, beside the estimate that ignores confounding."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import BayesselWarning, InputError, warn
from bayessel.report import area_plots, prevalence_maps
from bayessel.results.draws import Draws
from bayessel.results.kept_answers import KeptAnswers, KeptPredictions
from bayessel.results.predictive import Measure, group_means
from bayessel.results.questions import By, Question, Weights, follows, keys_of
from bayessel.results.saved.schema import register
from bayessel.selection.imputation import ImputationFit, imputation_of
from bayessel.selection.joint_fit import JointFit, KeptSelectionAnswers
from bayessel.selection.strength import term_columns
from bayessel.threads import quietly

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure

    from bayessel.report.maps import Labels, Layer
    from bayessel.report.plots import Target

_NAIVE = {"estimate": "naive", "lower": "naive_lower", "upper": "naive_upper"}


@dataclass(frozen=True, eq=False, kw_only=True)
class KeptTreatmentAnswers(KeptSelectionAnswers):
    naive: KeptPredictions


register(
    "kept treatment answers",
    KeptTreatmentAnswers,
    "names smooths predictions derived terms rows bounds name correction cautions naive",
)


class TreatmentFit(JointFit):
    """A fitted `TreatmentModel`. Its `draws`, `contrast` and `sensitivity` are of the effect.

    Given the treatment as `by`, with `adjusted=True`, `draws` and `contrast` are of the risks with and without it.

    Examples
    --------
    >>> fit = model.fit_laplace()
    >>> fit.effect(by="sex")
    >>> fit.effect(among="treated")
    >>> fit.contrast("insured", adjusted=True, measure="ratio")
    >>> fit.instrument_check()
    """

    kept: KeptTreatmentAnswers | None

    @property
    def _treatment(self) -> str:
        return self.model.specification.estimand.sets[0]

    @cached_property
    def _naive(self) -> ImputationFit:
        """The outcome equation alone, by the mode or else by nested Laplace, answering for the same effect."""
        with quietly(BayesselWarning):
            model = imputation_of(self.model)
            fit = model.fit_map(self.seed) if self.method == "map" else model.fit_laplace(self.seed)
        if not fit.converged:
            warn("The outcome equation, fitted alone, did not converge. Do not use the columns headed naive.")
        return fit.asking(self.model.specification.estimand)

    def effect(
        self,
        by: By = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        *,
        prob: float = 0.95,
        interval: str | None = None,
        among: str | None = None,
    ) -> pd.DataFrame:
        """The average treatment effect: the outcome's risk if everyone were treated, less that if nobody were.

        For the two risks themselves, use `prevalence(by=treatment, adjusted=True)`.

        Parameters
        ----------
        by, data, weights, prob, interval
            As in `prevalence`. Groups have effects of their own only through an interaction with the treatment.
        among : {"treated", "untreated"}, optional
            Only those people, allowing for what their choice says of their risk. At the mode the interval is simulated.

        Returns
        -------
        DataFrame
            A row a group, with `estimate`, `sd`, `lower` and `upper`. `naive`, `naive_lower` and `naive_upper` are from
            the outcome equation alone, which ignores whatever confounding the covariates leave.
        """
        table = self.answers(by, data, weights, prob=prob, interval=interval, among=among)
        if self.kept:
            naive = self.kept.naive.table(by, prob)
        else:
            if among is not None:
                request = self.from_records.request(None, data, weights, among)
                own = self.model.specification.data if data is None else columns.table(data)
                data = own.iloc[request.rows]
            with quietly(BayesselWarning):
                naive = self._naive.answers(by, data, weights, prob=prob, interval=interval)
        return table.join(naive[list(_NAIVE)].rename(columns=_NAIVE))

    def prevalence(  # type: ignore[override]
        self,
        by: By = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        *,
        prob: float = 0.95,
        adjusted: bool = False,
    ) -> pd.DataFrame:
        """The outcome's risk if everyone were treated, and if nobody were.

        Parameters
        ----------
        by : str or list of str
            The treatment's column, and any other covariates to set with it.
        adjusted : bool
            It must be True, which sets everyone to each value of `by` in turn.
        data, weights, prob
            As in the `prevalence` of any other fit.
        """
        if not self._sets_treatment(by, adjusted):
            raise InputError(
                f"For the risks with and without treatment, use prevalence({self._treatment!r}, adjusted=True). For "
                "their difference, use effect()."
            )
        return self.asking(self.estimand.unchanged).answers(by, data, weights, prob=prob, adjusted=True)

    mean = prevalence  # type: ignore[assignment]

    def _sets_treatment(self, by: By, adjusted: bool) -> bool:
        return adjusted and any(columns.is_named(key, self._treatment) for key in keys_of(by))

    def _estimands(self, question: Question) -> Draws:
        """With everyone set to each treatment in turn, draws and contrasts are of the two risks."""
        if self.asked is None and self._sets_treatment(question.by, question.adjusted):
            return self.asking(self.estimand.unchanged).joint(question)
        return super()._estimands(question)

    def _check_contrast(self, question: Question) -> None:
        if self.kept or question.data is not None or self._sets_treatment(question.by, question.adjusted):
            return
        own = self.model.specification
        read = [term_columns(term) for term in own.outcome.predictor.terms]
        modifiers = {name for names in read if self._treatment in names for name in names}
        for codes, labels in map(own.groups, keys_of(question.by)):
            if not any(follows(codes, own.data[name]) for name in modifiers):
                warn(
                    f"contrast: {labels.name!r} has no interaction with {self._treatment!r}, so the model takes the "
                    f"effect on the predictor to be the same in its groups, and this interval is too narrow. Add "
                    f"{self._treatment}:{labels.name} to the outcome's formula."
                )

    def _measures(self, codes: np.ndarray, labels: pd.Index) -> dict[str, Measure[np.ndarray]]:
        """A simulation keeps each person's treatment."""
        survey = self.model.specification

        def positivity(rows: np.ndarray) -> Measure[np.ndarray]:
            sizes, mean = group_means(codes, labels, 1.0 * rows)
            return sizes, lambda events: mean(events % 2 * rows)

        return {
            f"positivity, {name}": positivity(survey.seen.selected == i) for i, name in enumerate(survey.words.groups)
        }

    def _count_rows(self) -> dict[str, int]:
        treated = self.model.specification.seen.selected
        counts = {"used, treated": int(treated.sum()), "used, untreated": int((~treated).sum())}
        return {"read": len(treated), "used": len(treated)} | counts

    def _aggregates(self) -> KeptTreatmentAnswers:
        shared: KeptAnswers = super()._aggregates()
        return KeptTreatmentAnswers(**vars(shared), naive=self._naive.from_records.keep())

    def _remarks(self) -> list[str]:
        naive = self.effect().iloc[0]
        ends = "{naive:.3g} ({naive_lower:.3g} to {naive_upper:.3g})".format_map(naive)
        return [f"Ignoring confounding, the effect would be {ends}.", *super()._remarks()]

    def plot_map(
        self,
        *,
        by: str | None = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        ax: "Target" = None,
        cmap: "str | Colormap | None" = None,
        vmin: float | None = None,
        vmax: float | None = None,
        title: str | None = None,
        labels: "Labels" = None,
    ) -> "Figure":
        """Maps of the effect, of the estimate that ignores confounding, and of the interval's width.

        Parameters
        ----------
        by : str, optional
            A column, such as sex. The figure is then a map of the effect for each of its values, on one scale.
        data, weights
            As in `effect`.
        ax, title, labels
            As in `plot_areas`.
        cmap, vmin, vmax
            The colour map and the limits of the effect. By default they are even about zero.
        """
        from bayessel.report.maps import Layer, draw_maps, restyled

        def beside_naive(_: pd.DataFrame) -> tuple[list["Layer"], list["Layer"]]:
            table = self.effect(self.model.area, data, weights)
            effects = [Layer("Effect of treatment", table["estimate"]), Layer("Confounding ignored", table["naive"])]
            return effects, [
                Layer("Width of the 95% interval", table["upper"] - table["lower"], "Purples", change=True)
            ]

        areas, hatched = area_plots.map_of(self)
        effects, others = prevalence_maps.prevalence_layers(self, by, data, weights, beside_naive)
        reach = max(float(layer.values.abs().max()) for layer in effects)
        effects = [replace(layer, percent=True, change=True) for layer in effects]
        limits = -reach if vmin is None else vmin, reach if vmax is None else vmax
        layers = [*restyled(effects, cmap or "RdBu_r", *limits), *others]
        return draw_maps(areas, layers, () if by else hatched, ax=ax, title=title, labels=labels)
