"""Prevalence given what was seen of consent. Under dependence, the untested are not like tested people."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from bayessel.algebra.design import Design, distinct_rows, row_keys
from bayessel.data import columns
from bayessel.errors import warn
from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.model.equations import Equations
from bayessel.results.averages import check_totals
from bayessel.results.coefficients import Coefficients
from bayessel.results.draws import Draws
from bayessel.results.populations import Request
from bayessel.selection.survey import Survey
from bayessel.terms.formula import response_column

_CELLS = 200_000
#: A column with more values than this is no status, even if each value has only tested or only untested people.
_MOST_STATUSES = 20
#: A row's status. Someone who is ignorable is untested, but that says nothing about their outcome.
_REFUSED, _TESTED, _IGNORABLE = 0, 1, 2


@dataclass(frozen=True, eq=False)
class GivenConsent:
    """Answers the requests whose groups are told apart by who was tested."""

    survey: Survey
    #: These say which copula of an average each draw has.
    coefficients: Coefficients
    ignorable: str | None

    def _status(self, table: pd.DataFrame | None, needed: bool) -> np.ndarray | None:
        survey = self.survey
        if table is None:
            return np.where(survey.tested, _TESTED, np.where(survey.ignorable, _IGNORABLE, _REFUSED))
        name = response_column(survey.formulas["selection" if survey.copula else "outcome"], "among")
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
        return (status == _TESTED) == (among == "tested")

    def applies(self, request: Request) -> bool:
        """Whether `among`, or a column of `by` such as consent or a status, says who was tested."""
        status = self._status(request.table, needed=False)
        if status is None or request.among is not None:
            return status is not None and self.survey.copula is not None
        tested = status == _TESTED
        if tested.any() and not tested.all() and not request.weights[~tested].any():
            warn(
                "weights: everyone who was not tested has a weight of zero, so this is the prevalence of the tested "
                "alone. Use a weight from before testing, which everyone has."
            )
        if self.survey.copula is None:
            return False
        if tested.all() or not tested.any():
            if len(status) > _MOST_STATUSES and (status != _IGNORABLE).any():
                who = "tested" if tested.any() else "untested"
                warn(
                    f"data: every row is {who}, but this is the prevalence of anyone with their covariates. "
                    f'For people known to be {who}, add among="{who}".'
                )
            return False
        labels = request.labels
        keys = (
            [level[request.codes] for level in labels.codes] if isinstance(labels, pd.MultiIndex) else [request.codes]
        )
        shares = [pd.Series(tested).groupby(key).mean() for key in keys]
        return any(len(share) <= _MOST_STATUSES and share.isin([0, 1]).all() for share in shares)

    def _designs(self, table: pd.DataFrame | None, status: np.ndarray) -> list[Design]:
        if table is None:
            return [equation.design for equation in self.survey.equations]
        # Ignorable people may lack an interviewer, and only their outcome equation is read.
        stand_ins = table.iloc[np.where(status == _IGNORABLE, np.argmin(status), np.arange(len(table)))]
        return [eq.predictor.design(table if eq.name == "outcome" else stand_ins) for eq in self.survey.equations]

    def draws(self, request: Request, beta: Draws) -> Draws:
        status = self._status(request.table, needed=True)
        assert status is not None
        designs, totals = self._designs(request.table, status), request.totals
        check_totals(totals, request.labels)
        designs, status = [design.take(request.rows) for design in designs], status[request.rows]
        first, kind = distinct_rows([status, *(key for design in designs for key in row_keys(design))])
        shares = sparse.csr_array((request.weights / totals[request.codes], (request.codes, kind)))
        designs, stacked = [design.take(first) for design in designs], beta.stacked()
        found, size = np.empty((len(stacked), len(totals))), max(_CELLS // len(first), 1)
        for own, rows in cast("list[tuple[Survey, np.ndarray]]", self.coefficients.components()):
            rows = rows if beta.point is None else np.append(rows, len(stacked) - 1)
            for part in np.array_split(rows, -(-len(rows) // size)):
                found[part] = (shares @ _risks(own, _eta(own.equations, designs, stacked[part]), status[first])).T
        return beta.like(found, request.labels)


def _eta(equations: Equations, designs: list[Design], draws: np.ndarray) -> np.ndarray:
    eta = np.full((3, designs[0].rows, len(draws)), np.nan_to_num(equations.constants[2]))
    for equation, design in zip(equations, designs, strict=True):
        eta[equation.role.slot] = design.predict(draws[:, equation.span].T)
    return eta


def _risks(survey: Survey, eta: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Each row's chance of being positive given its status, shape (rows, draws)."""
    copula, links, risks = survey.joining, survey.link_names, survey.links[1].probability(eta[1])
    if copula.family.code != "F":
        # On a boundary, the mode's draws of the dependence are far wider than any that changes the answer.
        eta[2] = np.clip(eta[2], -40 if copula.family.one_sided else -6, 6)
    for seen in (_REFUSED, _TESTED):
        if (rows := status == seen).any():
            flat = eta[:, rows].reshape(3, -1)
            margin = log_cell(copula, links, flat, (seen, None), 1)[0]
            risks[rows] = np.exp(log_cell(copula, links, flat, (seen, 1), 1)[0] - margin).reshape(rows.sum(), -1)
    return np.minimum(risks, 1.0)
