"""Answers given what was seen of consent or a treatment. Under dependence, the untested are not like tested people."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from bayessel.algebra.design import Design, distinct_rows, row_keys
from bayessel.data import columns
from bayessel.errors import warn
from bayessel.model.continuous_estimands import Mean
from bayessel.model.differences import Difference
from bayessel.model.equations import Equations
from bayessel.model.estimand import Change, Estimand
from bayessel.results.averages import check_totals
from bayessel.results.coefficients import Coefficients
from bayessel.results.draws import Draws
from bayessel.results.populations import Request
from bayessel.selection.conditional_means import given_status
from bayessel.selection.survey import Survey
from bayessel.terms.formula import response_column

#: So many rows times draws are worked out at once, and more where each batch makes a table of its own.
_CELLS, _TABULATED_CELLS = 200_000, 1_000_000
#: A column with more values than this is no status, even if each value has only tested or only untested people.
_MOST_STATUSES = 20
#: A row's status. Someone who is ignorable is untested, but that says nothing about their outcome.
_REFUSED, _TESTED, _IGNORABLE = 0, 1, 2


@dataclass(frozen=True, eq=False)
class GivenConsent:
    """Answers the requests whose groups are told apart by who was tested."""

    survey: Survey
    estimand: Estimand
    #: These say which copula of an average each draw has.
    coefficients: Coefficients
    ignorable: str | None

    @property
    def groups(self) -> tuple[str, str]:
        return self.survey.words.groups[::-1]

    def _status(self, table: pd.DataFrame | None, needed: bool) -> np.ndarray | None:
        survey = self.survey
        if table is None:
            return np.where(survey.seen.selected, _TESTED, np.where(survey.ignorable, _IGNORABLE, _REFUSED))
        name = response_column(survey.formulas[survey.words.equation if survey.copula else "outcome"], "among")
        if survey.copula is None and survey.margin is not None and (needed or name in table):
            return np.where(columns.column(table, name, "among").isna(), _IGNORABLE, _TESTED)
        if not needed and (name not in table or not table[name].dropna().isin([0, 1]).all()):
            return None
        values = columns.binary(table, name, "among", allow_missing=True)
        if survey.copula is None:
            return np.where(np.isnan(values), _IGNORABLE, _TESTED)
        aside = np.isnan(values)
        if self.ignorable in table:
            aside |= columns.binary(table, str(self.ignorable), "ignorable") == 1
        return np.where(aside, _IGNORABLE, np.nan_to_num(values)).astype(int)

    def among(self, table: pd.DataFrame | None, among: str) -> np.ndarray:
        status = self._status(table, needed=True)
        assert status is not None
        return (status == _TESTED) == (among == self.groups[0])

    def applies(self, request: Request) -> bool:
        """Whether `among`, or a column of `by` such as consent or a status, says who was tested."""
        status = self._status(request.table, needed=False)
        if status is None or request.among is not None:
            return status is not None and self.survey.copula is not None
        tested = status == _TESTED
        if tested.any() and not tested.all() and not request.weights[~tested].any() and not self.survey.tested.all():
            warn(
                "weights: everyone who was not tested has a weight of zero, so this is the prevalence of the tested "
                "alone. Use a weight from before testing, which everyone has."
            )
        if self.survey.copula is None:
            return False
        if tested.all() or not tested.any():
            if len(status) > _MOST_STATUSES and (status != _IGNORABLE).any():
                who = self.survey.words.groups[int(tested.any())]
                warn(
                    f"data: every row is {who}, but this is the {self.estimand.name} of anyone with their covariates. "
                    f'For people known to be {who}, add among="{who}".'
                )
            return False
        labels = request.labels
        keys = (
            [level[request.codes] for level in labels.codes] if isinstance(labels, pd.MultiIndex) else [request.codes]
        )
        shares = [pd.Series(tested).groupby(key).mean() for key in keys]
        return any(len(share) <= _MOST_STATUSES and share.isin([0, 1]).all() for share in shares)

    def _designs(self, table: pd.DataFrame | None, status: np.ndarray, change: Change | None) -> list[Design]:
        """Each equation's. A change is made to the outcome's alone, since who was tested or treated stays as it was."""
        survey, found = self.survey, []
        for equation in survey.equations:
            own = table
            if equation.name in ("outcome", "scale"):
                own = change(survey.data if table is None else table) if change else table
            elif table is not None:
                # Ignorable people may lack an interviewer, and only their outcome's equations are read.
                own = table.iloc[np.where(status == _IGNORABLE, np.argmin(status), np.arange(len(table)))]
            found.append(equation.design if own is None else equation.predictor.design(own))
        return found

    def draws(self, request: Request, beta: Draws) -> Draws:
        estimand = self.estimand
        if not isinstance(estimand, Difference):
            return beta.like(self._stacked(request, beta, None), request.labels)
        first, second = (self._stacked(request, beta, change) for change in (estimand.first, estimand.second))
        return beta.like((first - second) / estimand.per, request.labels)

    def _stacked(self, request: Request, beta: Draws, change: Change | None) -> np.ndarray:
        status = self._status(request.table, needed=True)
        assert status is not None
        designs, totals = self._designs(request.table, status, change), request.totals
        check_totals(totals, request.labels)
        designs, status = [design.take(request.rows) for design in designs], status[request.rows]
        first, kind = distinct_rows([status, *(key for design in designs for key in row_keys(design))])
        shares = sparse.csr_array((request.weights / totals[request.codes], (request.codes, kind)))
        designs, stacked = [design.take(first) for design in designs], beta.stacked()
        cells = _TABULATED_CELLS if isinstance(self.estimand.unchanged, Mean) else _CELLS
        found, size = np.empty((len(stacked), len(totals))), max(cells // len(first), 1)
        for own, rows in cast("list[tuple[Survey, np.ndarray]]", self.coefficients.components()):
            rows = rows if beta.point is None else np.append(rows, len(stacked) - 1)
            for part in np.array_split(rows, -(-len(rows) // size)):
                eta = _eta(own.equations, designs, stacked[part])
                found[part] = (shares @ _means(own, self.estimand.unchanged, eta, status[first])).T
        return found


def _eta(equations: Equations, designs: list[Design], draws: np.ndarray) -> np.ndarray:
    eta = np.full((len(equations.constants), designs[0].rows, len(draws)), np.nan_to_num(equations.constants[2]))
    for equation, design in zip(equations, designs, strict=True):
        eta[equation.role.slot] = design.predict(draws[:, equation.span].T)
    return eta


def _means(survey: Survey, estimand: Estimand, eta: np.ndarray, status: np.ndarray) -> np.ndarray:
    """The estimand in each row given its status, shape (rows, draws)."""
    found, slots = np.empty(eta.shape[1:]), [survey.equations[name].role.slot for name in estimand.reads]
    found[status == _IGNORABLE] = estimand.mean(list(eta[slots][:, status == _IGNORABLE]), np)
    for seen in (_REFUSED, _TESTED):
        if (rows := status == seen).any():
            found[rows] = given_status(survey, estimand, eta[:, rows].reshape(len(eta), -1), seen).reshape(
                rows.sum(), -1
            )
    return found
