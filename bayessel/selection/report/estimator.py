"""A survey's answers to the report on areas, and what the survey says of the same people without a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names
from bayessel.data.direct import direct_estimates
from bayessel.errors import BayesselWarning
from bayessel.report.estimators import AdditiveEstimator
from bayessel.report.scope import Options, Scope, own_rows
from bayessel.results.area_fit import Units
from bayessel.results.cells import Cells
from bayessel.results.indicators import Plan
from bayessel.selection.assumptions import INTERVAL
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.risk_ratios import ratio_draws
from bayessel.threads import quietly

#: From this many coefficients, as with an effect for each cluster, one more fit of the model costs seconds.
_MANY_COEFFICIENTS = 300


def is_costly(model: SurveyModel) -> bool:
    """Whether the report leaves out the refits that nobody asked for."""
    return model.specification.averaged and model.specification.equations.width >= _MANY_COEFFICIENTS


def refusers(model: SurveyModel, options: Options) -> np.ndarray:
    """Those whose risk a ratio multiplies. An imputation model knows who refused only from [report] status."""
    survey = model.specification
    if survey.copula is not None:
        return ~survey.tested & ~survey.ignorable
    if "status" not in options:
        return ~survey.tested
    said = survey.data[options["status"]].astype(str) == "refused"
    # One survey of several may not say why people went untested.
    told = said.groupby(survey.groups(options.get("time"))[0]).transform("any")
    return ~survey.tested & (said | ~told).to_numpy()


def at_ratios(imputation: SurveyFit, refused: np.ndarray, ratios: list[float], scope: Scope) -> pd.DataFrame:
    """Prevalence among the survey's people whom the report is for, with a row a risk ratio."""
    data = imputation.model.specification.data
    inside = pd.Series(np.where(scope.covers(data), "inside", "outside"), data.index, name="ages")
    found = ratio_draws(imputation, refused, ratios, inside)
    return pd.DataFrame([draws.table().loc["inside"] for draws in found], pd.Index(ratios, name="risk_ratio"))


def direct(
    models: Sequence[SurveyModel],
    scope: Scope,
    by: str | None = None,
    period: int | None = None,
    *,
    published: str | None = None,
    refused: float = np.nan,
    shares: np.ndarray | None = None,
) -> pd.DataFrame:
    """Design-based estimates for the report's people, with `n` results behind each. Others stay in the design.

    Those who refused count as `refused`, and NaN leaves them out. `shares` rescales each model's own weights, and
    `published` names a column to use in their place.
    """
    parts, given = [], models[0].arguments
    for i, model in enumerate(models):
        survey, periods = model.specification, scope.periods(model.specification.data) + 1
        outcome = np.where(survey.tested, survey.positive, np.where(survey.ignorable, np.nan, refused))
        weights = survey.weights
        if published is not None:
            weights = np.ones(len(outcome))
            weights[survey.tested] = columns.weights(survey.data[survey.tested], published, "official_weight")
        elif shares is not None:
            weights = weights * shares[i] / np.bincount(periods, weights)[periods]
        outcome[~scope.covers(survey.data, period)] = np.nan
        parts.append(survey.data.assign(**{"(outcome)": outcome, "(weight)": weights}))
    with quietly(BayesselWarning):
        data = pd.concat(parts, ignore_index=True)
        table = direct_estimates(data, "(outcome)", by, "(weight)", given.get("cluster"), given.get("strata"))
    return table[[*INTERVAL, "n"]].astype(float)


@dataclass(frozen=True, eq=False, kw_only=True)
class SurveyEstimator(AdditiveEstimator[SurveyFit]):
    options: Options
    #: For each fit, its outcome equation alone.
    imputations: Sequence[SurveyFit]
    #: For a fit whose estimates were moved to meet official figures: its plan, and the cells as they were moved.
    calibrated: Mapping[SurveyFit, tuple[Plan, Cells]] = field(default_factory=dict)

    @property
    def models(self) -> list[SurveyModel]:
        return [fit.model for fit in self.fits]

    def groupings(self) -> dict[str, list[str]]:
        """Each column of `by` has a table of its own."""
        by = {f"by-{name}": [name] for name in self.scope.by if name != self.area}
        return {"total": []} | by | ({"areas": [self.area]} if self.area else {})

    def _is_subgroup(self, keys: list[str]) -> bool:
        return keys not in ([], [self.area])

    def for_groups(self, keys: list[str]) -> Self:
        """A column that the census lacks is answered from the survey's own people, and an empty group is left out."""
        censuses = [table for table in self.tables if table is not None]
        if self.scope.population is None or not self._is_subgroup(keys):
            return self
        if all(keys[0] in table for table in censuses):
            return replace(self, tables=[t[columns.weights(t, self.scope.population) > 0] for t in censuses])
        tables = [own_rows(model.specification, self.scope) for model in self.models]
        return replace(self, scope=replace(self.scope, census=None, population=None), tables=tables, calibrated={})

    def _units_as_calibrated(self, keys: list[str]) -> Units:
        if self.fits[0] not in self.calibrated:
            return super().units(keys)
        (plan, cells), own = self.calibrated[self.fits[0]], self.models[0].specification
        rows = self.scope.of_age(own.data if plan.table is None else plan.table)
        return plan.units(own, cells, self.scope.with_time(keys), rows)

    def units(self, keys: list[str]) -> Units:
        """Subgroups are in the survey's order, whatever the census's."""
        units = self._units_as_calibrated(keys)
        if not self._is_subgroup(keys):
            return units
        known = columns.labels(self.models[0].specification.groups(keys)[1])
        at = find_names(units.groups.get_level_values(0), known)
        order = np.argsort(np.where(at < 0, len(known), at), kind="stable")
        return replace(units, codes=np.argsort(order)[units.codes], groups=units.groups[order])

    def intervals(self, keys: list[str]) -> pd.DataFrame:
        """One mode's areas and nation have the delta method's intervals, as in R."""
        if self.parts or self.calibrated or self.fits[0].method != "map" or self._is_subgroup(keys):
            return super().intervals(keys)
        with quietly(BayesselWarning):
            return self.fits[0].prevalence(self.scope.with_time(keys) or None, self.tables[0], self.scope.population)

    def with_direct(self, table: pd.DataFrame, keys: list[str], period: int) -> pd.DataFrame:
        """The people in the sample and those tested, then the direct estimate and the results behind it."""
        labels, counts = columns.labels(table.index), np.zeros((2, len(table)), dtype=int)
        for survey in (model.specification for model in self.models):
            codes, groups = survey.groups(keys)
            at = find_names(groups, labels)[codes]
            inside = self.scope.covers(survey.data, period) & (at >= 0)
            counts += [np.bincount(at[rows], minlength=len(table)) for rows in (inside, inside & survey.tested)]
        table = table.assign(n=counts[0], tested=counts[1])
        if not counts[1].any():
            return table.assign(direct=np.nan, direct_lower=np.nan, direct_upper=np.nan, direct_n=0)
        by, published = next(iter(keys), None), self.options.get("official_weight")
        found = direct(self.models, self.scope, by, period, published=published, shares=self.shares)
        found = found.drop(columns="sd").add_prefix("direct_").rename(columns={"direct_estimate": "direct"})
        rows = found.reset_index(drop=True).reindex(find_names(table.index, columns.labels(found.index)))
        return table.join(rows.fillna({"direct_n": 0}).astype({"direct_n": int}).set_axis(table.index))

    def latest_parts(self) -> list[int]:
        """The positions of the fits that have the latest time. Only fits to each time apart can lack it."""
        return [i for i, model in enumerate(self.models) if self.scope.covers(model.specification.data).any()]

    def sizes(self) -> np.ndarray:
        """What each fit counts for in the latest national figure."""
        if self.shares is not None:
            return self.shares
        if self.scope.population is None:
            return np.array([m.specification.weights @ self.scope.covers(m.specification.data) for m in self.models])
        censuses = [table for table in self.tables if table is not None]
        return np.array([columns.weights(t, self.scope.population) @ self.scope.covers(t) for t in censuses])
