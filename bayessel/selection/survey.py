"""A checked survey: what was seen of each person, and the equations that model it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError
from bayessel.fitting.model import Arguments
from bayessel.likelihoods.continuous.margins import ContinuousMargin
from bayessel.likelihoods.copulas.families import Copula
from bayessel.model.equations import Known, build_equations
from bayessel.model.graph_rows import Responses
from bayessel.model.priors import additive_priors
from bayessel.model.specification import Specification, checked_map
from bayessel.selection.linking import link
from bayessel.selection.observations import ContinuousOutcomes, Observations, of_outcomes
from bayessel.selection.responses import consent_and_outcomes, outcomes_alone
from bayessel.selection.subgroups import warn_of_subgroup
from bayessel.selection.words import Words
from bayessel.terms.formula import Formula, parse, response_column
from bayessel.terms.links import Link, link_named

TEST_WEIGHT = (
    "A weight made for the tested alone, such as DHS's hiv05, does not serve. Use one that everyone eligible has, "
    "such as the household weight hv005, or hv028 where only a subsample was tested."
)


@dataclass(frozen=True, eq=False)
class Survey(Specification):
    """An imputation model has no first equation, and no copula. With tau fixed there is no equation of dependence."""

    seen: Observations
    copula: Copula | None
    fixed_tau: float | None
    weighted_fit: bool
    #: Whether the model averages over copulas, for which `copula` is then a stand-in.
    averaged: bool

    @property
    def joining(self) -> Copula:
        """The copula of a model that has one."""
        assert self.copula is not None
        return self.copula

    @property
    def margin(self) -> ContinuousMargin | None:
        """None for a binary outcome."""
        return self.seen.margin if isinstance(self.seen, ContinuousOutcomes) else None

    @property
    def words(self) -> Words:
        return self.seen.words

    @property
    def links(self) -> tuple[Link, Link]:
        return self.seen.links

    @property
    def link_names(self) -> tuple[str, str]:
        return self.links[0].name, self.links[1].name

    @property
    def tested(self) -> np.ndarray:
        """Marks those with an outcome."""
        return self.seen.known

    @cached_property
    def positive(self) -> np.ndarray:
        return self.seen.outcomes == 1

    @property
    def ignorable(self) -> np.ndarray:
        """Marks those who were untested for an unrelated reason. They are predicted, and not fitted."""
        return ~self.seen.asked

    @property
    def linked(self) -> list[str]:
        return [loading.column for loading in self.equations.loadings]

    @property
    def has_mode(self) -> bool:
        return not (self.averaged or self.linked)

    @cached_property
    def instruments(self) -> list[str]:
        """The columns that the first equation reads, outside its offsets, and the outcome equation does not."""
        terms = self.formulas[self.words.equation].terms if self.copula else ()
        first = dict.fromkeys(name for term in terms for node in term for name in node.names())
        return [name for name in first if name not in self.formulas["outcome"].names()]

    def describe_data(self) -> str:
        use = f"{self.estimand.name} and likelihood" if self.weighted_fit else self.estimand.name
        who = "treated" if self.words.choice == "treatment" else "with an outcome"
        return (
            f"  {len(self.data):,} people, {self.seen.selected.sum():,} {who}; {self.equations.width} coefficients"
            + ("" if self.weights_column is None else f"; {self.weights_column} weights the {use}")
        )

    def describe_outcome(self, text: str) -> list[str]:
        """The outcome's equation, whose formula is `text`, and any equation of its scale."""
        if self.margin is None:
            return [f"  outcome ({self.links[1].name}): {text}"]
        scale = " ".join(self.formulas["scale"].text.split())
        return [
            f"  outcome ({self.margin.name}, {self.margin.location}): {text}",
            f"  scale ({self.margin.scale}): {scale}",
        ]


def link_pair(links: object) -> tuple[Link, Link]:
    pair = (links, links) if isinstance(links, str) else links
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise InputError(
            f"links must name two links, for selection and outcome, as in ('probit', 'logit'), not {links!r}."
        )
    return link_named(pair[0]), link_named(pair[1])


def one_sided(text: str, name: str) -> Formula:
    """A formula that has no response."""
    formula = parse(text, name)
    if formula.response is not None:
        raise InputError(f"{name} has no response. Start it with '~', not {text!r}.")
    return formula


def scale_formula(text: str, margin: ContinuousMargin | None, link: Link | None) -> dict[str, Formula]:
    """By name, if the margin has a scale. `link` is any that the user gave the outcome alone."""
    formula = one_sided(text, "scale")
    if margin is None and (formula.terms or formula.offsets):
        raise InputError(f"scale={text!r} needs a continuous outcome. Give margin=, or leave out scale=.")
    if margin is not None and link is not None and link.name != "probit":
        raise InputError(
            f"A {margin.name} outcome has no {link.name} link: its formula is for the {margin.location}. Leave the "
            "outcome's link as it was."
        )
    return {} if margin is None else {"scale": formula}


def _stand_ins(
    data: pd.DataFrame, formulas: Mapping[str, Formula], ignorable: np.ndarray, linked: Sequence[str]
) -> dict[str, pd.DataFrame]:
    """Tables for the equations that ignorable people do not enter, in which they have another person's covariates.

    They keep their own linked places, which must have the same levels in both equations.
    """
    rows = np.where(ignorable, np.argmin(ignorable), np.arange(len(data)))
    names = {
        name: formulas[name].names() for name in ("selection", "dependence") if name in formulas and ignorable.any()
    }
    tables = {name: data.loc[:, data.columns.isin(own)].iloc[rows].set_axis(data.index) for name, own in names.items()}
    if "selection" in tables:
        tables["selection"] = tables["selection"].assign(**{column: data[column] for column in linked})
    return tables


def has_responses(survey: Survey, table: pd.DataFrame) -> bool:
    names = [response_column(formula, name) for name, formula in survey.formulas.items() if formula.response]
    return all(name in table for name in names) and bool(table[names[0]].notna().any())


def responses_of(survey: Survey, table: pd.DataFrame, seen: Observations, observed: bool) -> Responses:
    """The likelihood of another table's people, each of whom counts once."""
    likelihood = seen.likelihood(lambda: [np.arange(len(table))], survey.copula, np.ones(len(table)))
    return Responses(likelihood, observed, _stand_ins(table, survey.formulas, ~seen.asked, survey.linked))


def responses_in(survey: Survey, table: pd.DataFrame, ignorable: str | None) -> Responses:
    """`responses_of` a selection or an imputation model."""
    outcomes, asked = np.ones(len(table)), np.ones(len(table), dtype=bool)
    if (observed := has_responses(survey, table)) and survey.copula is None:
        asked = ~np.isnan(outcomes := outcomes_alone(table, survey.formulas["outcome"], survey.margin, to_fit=False))
    elif observed:
        aside = ignorable if ignorable in table else None
        outcomes, asked = consent_and_outcomes(table, survey.formulas, survey.margin, aside, to_fit=False)
    return responses_of(survey, table, of_outcomes(outcomes, asked, survey.links, survey.margin), observed)


def _weights(data: pd.DataFrame, name: str | None, tested: np.ndarray) -> np.ndarray:
    if name is not None:
        blank = columns.column(data, name, "weights").isna().to_numpy()
        if blank.any() and not blank[tested].any():
            raise InputError(
                f"weights: column {name!r} is missing in {columns.rows_where(data, blank)}, all of them people without "
                f"an outcome. Do not drop them or fill in zeros: they are whom the model corrects for. {TEST_WEIGHT}"
            )
    return columns.weights(data, name)


def _fit_weights(weights: np.ndarray, given: Arguments, seen: Observations, joined: bool) -> np.ndarray:
    """Each row's weight in the likelihood."""
    found = weights if given["weighted_fit"] else np.ones(len(weights))
    if not found[seen.selected].any():
        raise InputError(
            f"weights: everyone who was {seen.words.groups[1]} has a weight of zero. Choose another column."
        )
    if joined and not found[seen.asked & ~seen.selected].any():
        refusal = f"who refused, so weighted_fit=True leaves no refusal to model. {TEST_WEIGHT}"
        untreated = "who is untreated, so weighted_fit=True leaves nobody to compare with. Choose another column."
        raise InputError(
            f"weights: column {given['weights']!r} is zero for everyone {untreated if seen.known.all() else refusal}"
        )
    return found / found[seen.asked].mean()


def build_survey(
    data: pd.DataFrame,
    formulas: dict[str, Formula],
    given: Arguments,
    known: Known | None,
    seen: Observations,
    *,
    copula: Copula | None = None,
    tau: float | None = None,
    averaged: bool = False,
    linked: Sequence[str] = (),
) -> Survey:
    """`given` holds the arguments that the models share."""
    if not isinstance(given["weighted_fit"], bool | np.bool_):
        raise InputError(f"weighted_fit must be True or False, not {given['weighted_fit']!r}.")
    if given["weighted_fit"] and given["weights"] is None:
        raise InputError("weighted_fit=True needs weights=, the name of a column.")
    for role in ("cluster", "strata"):
        if given[role] is not None:
            columns.complete(data, given[role], role)
    constants = (np.nan, np.nan, np.nan if copula is None or tau is None else copula.eta(tau), np.nan)[: seen.slots]
    areas, area = checked_map(data, list(formulas.values()), given["areas"], given["area"])
    roles, weights = seen.roles(copula, "dependence" in formulas), _weights(data, given["weights"], seen.known)
    if known is None:
        warn_of_subgroup(data, response_column(formulas["outcome"], "outcome"), seen.known)
    tables = _stand_ins(data, formulas, ~seen.asked, linked)
    equations = link(build_equations(data, formulas, roles, constants, areas, known, tables), linked)
    return Survey(
        data=data,
        formulas=formulas,
        equations=equations,
        response=seen.likelihood(equations.row_keys, copula, _fit_weights(weights, given, seen, copula is not None)),
        priors=additive_priors(equations, given["priors"]),
        estimand=seen.estimand,
        weights=weights,
        weights_column=given["weights"],
        areas=areas,
        area=area,
        cluster=given["cluster"],
        strata=given["strata"],
        seen=seen,
        copula=copula,
        fixed_tau=tau,
        averaged=averaged,
        weighted_fit=bool(given["weighted_fit"]),
    )
