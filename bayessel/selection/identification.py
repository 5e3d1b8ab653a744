"""Ways in which a survey can fail to identify the correction for refusal, though the engine converges."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayessel.algebra.design import distinct_rows, row_keys
from bayessel.data import columns
from bayessel.engines.base import PenalisedMode
from bayessel.engines.checks import Check
from bayessel.errors import listing
from bayessel.selection.base import SurveyFit
from bayessel.selection.strength import selection_terms
from bayessel.selection.survey import TEST_WEIGHT, Survey
from bayessel.terms.smooths import Smooth

FLAT = "flat likelihood"
#: The standard error of tau, as a share of its range, above which the data say nothing. A uniform's is 0.29.
_WIDEST_TAU = 0.35
#: The same for the dependence's predictor, in its own units. It catches plateaus on which tau barely moves.
_WIDEST_PREDICTOR = 50
#: A pattern is put down to chance unless it is rarer than this.
_CHANCE = 1e-3
#: Below this share of the refusals, a level that tested nobody may be a real interviewer, whom a ridge term absorbs.
_MANY_REFUSALS = 0.1


def flat_likelihood(fit: SurveyFit) -> Iterator[Check]:
    """At the mode, a dependence that stopped on a plateau. A posterior averages over the plateau, and is sound."""
    survey, mode = fit.model.specification, fit.result
    if not isinstance(mode, PenalisedMode) or "dependence" not in survey.equations:
        return
    if any(check.name == "boundary" and check.value == 1 for check in mode.checks):
        return
    equation, copula = survey.equations["dependence"], survey.joining
    first, kind = distinct_rows([survey.tested.astype(np.intp), *row_keys(equation.design)])
    design, people = equation.design.take(first), np.bincount(kind, survey.tested)
    values, vectors = linalg.eigh(mode.block(equation.span))
    sd = np.linalg.norm(design.dot(vectors * np.sqrt(np.abs(values))), axis=1)
    eta, (low, high) = design.predict(mode.estimate[equation.span]), copula.tau_range
    slope = np.abs(copula.tau(eta + 1e-3) - copula.tau(eta - 1e-3)) / 2e-3
    flat = (slope * sd > _WIDEST_TAU * (high - low)) | (sd > _WIDEST_PREDICTOR * equation.role.unit)
    share = float(people[flat].sum() / people.sum())
    if share >= 0.05:
        yield Check(
            FLAT,
            share,
            False,
            f"The data do not identify the dependence{'' if share == 1 else f' for {share:.0%} of those tested'}: the "
            f"likelihood is flat, and its predictor has a standard error of {sd[flat].max():,.1f}. The estimate of "
            f"{survey.estimand.name} is one of many that fit as well, and its interval may be far too narrow. Use "
            "fit_laplace() or sample(), which average over the dependence, or report the range from sensitivity().",
            caution=True,
        )


def unweighted_untested(survey: Survey) -> Iterator[Check]:
    """Weights that are zero for the untested far more often than for the tested."""
    zero, tested = survey.weights == 0, survey.tested
    usual = float(zero[tested].mean())
    for group in (~tested, ~tested & ~survey.ignorable, survey.ignorable):
        count, size = int(zero[group].sum()), int(group.sum())
        if not count:
            continue
        beyond_chance = count / size > usual + 0.1 and special.bdtrc(count - 1, size, zero.mean()) < _CHANCE
        if beyond_chance or (count == size and usual == 0):
            yield Check(
                "untested with no weight",
                float(zero[~tested].mean()),
                False,
                f"weights: column {survey.weights_column!r} is zero for {zero[~tested].sum():,} of the "
                f"{(~tested).sum():,} people without an outcome, against {usual:.0%} of those with one. They are left "
                f"out of prevalence, which is therefore not corrected for them. {TEST_WEIGHT}",
                caution=True,
            )
            return


def stand_ins(survey: Survey, large: bool) -> list[Check]:
    """`tested_nobody` for each instrument. Large cases fail a fit's checks, and the rest warn as the model is built."""
    found = [check for column in survey.instruments for check in tested_nobody(survey, column)]
    return [check for check in found if (check.value >= _MANY_REFUSALS) == large]


def is_number(survey: Survey, column: str) -> bool:
    """Whether a column is a measurement with many values, and not a set of labels."""
    values, terms = survey.data[column], selection_terms(survey, column)
    labelled = any(
        any(margin.levels and column in margin.nodes[0].names() for margin in latent.term.margins)
        if isinstance(latent.term, Smooth) and latent.term.margins
        else latent.term.levels not in (None, (None,))
        for latent in terms
    )
    return pd.api.types.is_numeric_dtype(values) and not labelled and values.nunique() > 20


def tested_nobody(survey: Survey, column: str) -> Iterator[Check]:
    """Levels of an instrument at which no one was tested, beyond what chance and poor interviewers explain."""
    if is_number(survey, column) or survey.tested.all():
        return
    asked = ~survey.ignorable
    codes, labels = columns.levels(survey.data[column][asked])
    people, tested = np.bincount(codes), np.bincount(codes, survey.tested[asked])
    empty = tested == 0
    if not empty.any():
        return
    # Interviewers differ, so chance is judged for a poor one, who gets half the others' rate of consent.
    chance = (1 - tested.sum() / people[~empty].sum() / 2) ** people
    too_large = chance[empty].min() * len(people) < 10 * _CHANCE
    too_many = special.pdtrc(empty.sum() - 1, chance.sum()) < _CHANCE
    share = float(people[empty].sum() / (people.sum() - tested.sum()))
    if (too_large or too_many) and share >= 0.02:
        yield Check(
            f"{column} tested nobody",
            share,
            False,
            f"At {column} {listing(labels[empty], 5)}, nobody was tested: {people[empty].sum():,} people, who are "
            f"{share:.0%} of those who refused. If that is a stand-in for people who were never reached, the "
            "instrument is the result of refusal and not a cause, so it looks strong and the correction is wrong. Give "
            "those people the interviewer who was assigned to them, or mark them with ignorable=.",
            caution=True,
        )
