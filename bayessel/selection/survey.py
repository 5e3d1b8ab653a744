"""A checked survey: who was tested, their results, and the equations that model them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError, warn
from bayessel.fitting.model import Arguments
from bayessel.likelihoods.copulas.families import Copula, Event
from bayessel.likelihoods.events import BINARY_EVENTS, EventLikelihood
from bayessel.model.equations import Known, Role, build_equations
from bayessel.model.estimand import Risk
from bayessel.model.graph_rows import Responses
from bayessel.model.priors import additive_priors
from bayessel.model.specification import Specification, checked_map
from bayessel.selection.linking import link
from bayessel.selection.refusers import TypicalPerson, kendalls_tau
from bayessel.selection.subgroups import warn_of_subgroup
from bayessel.terms.formula import Formula, response_column
from bayessel.terms.links import Link, link_named

#: Refused, negative and positive.
SELECTION_EVENTS: tuple[Event, ...] = ((0, None), (1, 0), (1, 1))
TEST_WEIGHT = (
    "A weight made for the tested alone, such as DHS's hiv05, does not serve. Use one that everyone eligible has, "
    "such as the household weight hv005, or hv028 where only a subsample was tested."
)


@dataclass(frozen=True, eq=False)
class Survey(Specification):
    """An imputation model has the outcome equation alone, and no copula. With tau fixed there is no third equation."""

    links: tuple[Link, Link]
    copula: Copula | None
    fixed_tau: float | None
    #: Each row's position in `events`, or -1 for a row that the likelihood does not use.
    codes: np.ndarray
    #: Each row's weight in the likelihood.
    fit_weights: np.ndarray
    weighted_fit: bool
    #: Whether the model averages over copulas, for which `copula` is then a stand-in.
    averaged: bool

    @property
    def events(self) -> tuple[Event, ...]:
        return SELECTION_EVENTS if self.copula else BINARY_EVENTS

    @property
    def joining(self) -> Copula:
        """The copula of a selection model."""
        assert self.copula is not None
        return self.copula

    @property
    def link_names(self) -> tuple[str, str]:
        return self.links[0].name, self.links[1].name

    @property
    def tested(self) -> np.ndarray:
        return self.outcome.role.informing

    @cached_property
    def positive(self) -> np.ndarray:
        return self.codes == len(self.events) - 1

    @property
    def ignorable(self) -> np.ndarray:
        """Marks those who were untested for an unrelated reason. They are predicted, and not fitted."""
        return self.codes < 0

    @property
    def linked(self) -> list[str]:
        return [loading.column for loading in self.equations.loadings]

    @property
    def has_mode(self) -> bool:
        return not (self.averaged or self.linked)

    @cached_property
    def instruments(self) -> list[str]:
        """The columns that the selection equation reads, outside its offsets, and the outcome equation does not."""
        terms = self.formulas["selection"].terms if self.copula else ()
        selection = dict.fromkeys(name for term in terms for node in term for name in node.names())
        return [name for name in selection if name not in self.formulas["outcome"].names()]

    def without(self, rows: np.ndarray) -> Self:
        return replace(super().without(rows), fit_weights=self.fit_weights * ~rows)

    def describe_data(self) -> str:
        use = "prevalence and likelihood" if self.weighted_fit else "prevalence"
        return (
            f"  {len(self.data):,} people, {self.tested.sum():,} with an outcome; {self.equations.width} coefficients"
            + ("" if self.weights_column is None else f"; {self.weights_column} weights the {use}")
        )


def link_pair(links: object) -> tuple[Link, Link]:
    pair = (links, links) if isinstance(links, str) else links
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise InputError(
            f"links must name two links, for selection and outcome, as in ('probit', 'logit'), not {links!r}."
        )
    return link_named(pair[0]), link_named(pair[1])


def _varying(values: np.ndarray, name: str, role: str, advice: str) -> None:
    if len(np.unique(values)) < 2:
        found = f"is {values[0]:g} wherever it is observed" if len(values) else "is never observed"
        raise InputError(f"{role}: column {name!r} {found}, so there is nothing to model. {advice}")


def imputation_codes(data: pd.DataFrame, outcome: Formula, to_fit: bool = True) -> np.ndarray:
    name = response_column(outcome, "outcome")
    values = columns.binary(data, name, "outcome", allow_missing=True)
    if to_fit:
        _varying(values[~np.isnan(values)], name, "outcome", "Check its coding.")
    return np.nan_to_num(values, nan=-1).astype(np.intp)


def selection_codes(
    data: pd.DataFrame, selection: Formula, outcome: Formula, ignorable: str | None, to_fit: bool = True
) -> np.ndarray:
    """0 for a refusal, 1 for a negative, 2 for a positive, and -1 for someone marked as ignorable.

    Rows that are `to_fit` must vary in both responses.
    """
    consent, name = response_column(selection, "selection"), response_column(outcome, "outcome")
    aside = np.zeros(len(data), dtype=bool) if ignorable is None else columns.binary(data, ignorable, "ignorable") == 1
    if aside.all():
        raise InputError(
            f"ignorable: column {ignorable!r} is 1 for everyone. It marks only those left untested by chance."
        )
    if aside.any():
        columns.binary(data[~aside], consent, "selection")
    tested = columns.binary(data, consent, "selection", allow_missing=bool(aside.any())) == 1
    if (both := aside & tested & columns.column(data, name, "outcome").notna().to_numpy()).any():
        raise InputError(
            f"ignorable: column {ignorable!r} is 1 in {columns.rows_where(data, both)}, where {name!r} has a result. "
            "It marks only people without one, so set it to 0 there."
        )
    tested &= ~aside
    if to_fit:
        advice = "Keep those who refused in the data; if none did, use ImputationModel."
        _varying(1.0 * tested[~aside], consent, "selection", advice)
    values = columns.binary(data, name, "outcome", allow_missing=True)
    if (lost := tested & np.isnan(values)).any():
        raise InputError(
            f"outcome: column {name!r} is missing in {columns.rows_where(data, lost)}, where {consent!r} is 1. "
            f"Supply the result, or set {consent!r} to 0 for anyone without one, or mark lost samples with ignorable=."
        )
    if to_fit:
        _varying(values[tested], name, "outcome", "Check its coding.")
    if (extra := ~tested & ~np.isnan(values)).any():
        warn(
            f"outcome: column {name!r} has a value in {columns.rows_where(data, extra)} where {consent!r} is 0, "
            f"{int(values[extra].sum())} of them positive. The model treats those as unknown. "
            "If they are real results, "
            f"set {consent!r} to 1; otherwise leave them blank."
        )
    return np.where(tested, 1 + np.nan_to_num(values), -1.0 * aside).astype(np.intp)


def _roles(codes: np.ndarray, links: tuple[Link, Link], copula: Copula | None, learnt: bool) -> dict[str, Role]:
    """The search starts at the observed rates and at independence or, for a one-sided copula, weak dependence."""
    tested, positive = codes >= (1 if copula else 0), codes == (2 if copula else 1)
    start = float(links[1].predictor(np.asarray(positive[tested].mean())))
    roles = {"outcome": Role(1, links[1].unit, tested, start, positive, "positive", attenuated=learnt)}
    if copula is None:
        return roles
    # An instrument that starts over-penalised sends the dependence to its boundary, and it does not come back.
    start = float(links[0].predictor(np.asarray(tested[codes >= 0].mean())))
    roles["selection"] = Role(0, links[0].unit, codes >= 0, start, tested, "consent", smoothed_first=True)
    start, tau = -1.0 if copula.family.one_sided else 0.0, kendalls_tau(copula, TypicalPerson.of(codes, links))
    return roles | {"dependence": Role(2, copula.family.unit, tested, start, weakly_identified=True, tau=tau)}


def _stand_ins(
    data: pd.DataFrame, formulas: dict[str, Formula], ignorable: np.ndarray, linked: Sequence[str]
) -> dict[str, pd.DataFrame]:
    """Tables for the equations that ignorable people do not enter, in which they have another person's covariates.

    They keep their own linked places, which must have the same levels in both equations.
    """
    rows = np.where(ignorable, np.argmin(ignorable), np.arange(len(data)))
    names = {name: formula.names() for name, formula in formulas.items() if name != "outcome" and ignorable.any()}
    tables = {name: data.loc[:, data.columns.isin(own)].iloc[rows].set_axis(data.index) for name, own in names.items()}
    if "selection" in tables:
        tables["selection"] = tables["selection"].assign(**{column: data[column] for column in linked})
    return tables


def responses_in(survey: Survey, table: pd.DataFrame, ignorable: str | None) -> Responses:
    """The likelihood of another table's people, each of whom counts once."""
    formulas, codes = survey.formulas, np.zeros(len(table), dtype=np.intp)
    names = [response_column(formula, name) for name, formula in formulas.items() if formula.response]
    if observed := all(name in table for name in names) and bool(table[names[0]].notna().any()):
        if survey.copula is None:
            codes = imputation_codes(table, formulas["outcome"], to_fit=False)
        else:
            aside = ignorable if ignorable in table else None
            codes = selection_codes(table, formulas["selection"], formulas["outcome"], aside, to_fit=False)
    settings = survey.copula, survey.link_names, survey.events, codes, np.ones(len(table))
    likelihood = EventLikelihood.of_individuals(lambda: [np.arange(len(table))], *settings)
    return Responses(likelihood, observed, _stand_ins(table, formulas, codes < 0, survey.linked))


def _weights(data: pd.DataFrame, name: str | None, tested: np.ndarray) -> np.ndarray:
    if name is not None:
        blank = columns.column(data, name, "weights").isna().to_numpy()
        if blank.any() and not blank[tested].any():
            raise InputError(
                f"weights: column {name!r} is missing in {columns.rows_where(data, blank)}, all of them people without "
                f"an outcome. Do not drop them or fill in zeros: they are whom the model corrects for. {TEST_WEIGHT}"
            )
    return columns.weights(data, name)


def build_survey(
    data: pd.DataFrame,
    formulas: dict[str, Formula],
    given: Arguments,
    known: Known | None,
    *,
    codes: np.ndarray,
    links: tuple[Link, Link],
    copula: Copula | None = None,
    tau: float | None = None,
    averaged: bool = False,
    linked: Sequence[str] = (),
) -> Survey:
    """`given` holds the arguments that the two models share."""
    if not isinstance(given["weighted_fit"], bool | np.bool_):
        raise InputError(f"weighted_fit must be True or False, not {given['weighted_fit']!r}.")
    if given["weighted_fit"] and given["weights"] is None:
        raise InputError("weighted_fit=True needs weights=, the name of a column.")
    constants = (np.nan, np.nan, np.nan if copula is None or tau is None else copula.eta(tau))
    areas, area = checked_map(data, list(formulas.values()), given["areas"], given["area"])
    roles = _roles(codes, links, copula, "dependence" in formulas)
    weights = _weights(data, given["weights"], roles["outcome"].informing)
    if known is None:
        warn_of_subgroup(data, response_column(formulas["outcome"], "outcome"), roles["outcome"].informing)
    tables = _stand_ins(data, formulas, codes < 0, linked)
    equations = link(build_equations(data, formulas, roles, constants, areas, known, tables), linked)
    fit_weights = weights if given["weighted_fit"] else np.ones(len(data))
    if not fit_weights[roles["outcome"].informing].any():
        raise InputError("weights: everyone with an outcome has a weight of zero. Choose another column.")
    if copula and not fit_weights[codes == 0].any():
        raise InputError(
            f"weights: column {given['weights']!r} is zero for everyone who refused, so weighted_fit=True leaves no "
            f"refusal to model. {TEST_WEIGHT}"
        )
    events, names = SELECTION_EVENTS if copula else BINARY_EVENTS, (links[0].name, links[1].name)
    fit_weights = fit_weights / fit_weights[codes >= 0].mean()
    return Survey(
        data=data,
        formulas=formulas,
        equations=equations,
        response=EventLikelihood.of_individuals(equations.row_keys, copula, names, events, codes, fit_weights),
        priors=additive_priors(equations, given["priors"]),
        estimand=Risk(links[1]),
        weights=weights,
        weights_column=given["weights"],
        areas=areas,
        area=area,
        cluster=given["cluster"],
        strata=given["strata"],
        links=links,
        copula=copula,
        fixed_tau=tau,
        codes=codes,
        fit_weights=fit_weights,
        averaged=averaged,
        weighted_fit=bool(given["weighted_fit"]),
    )
