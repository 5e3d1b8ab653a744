"""Design-based errors at the mode, by linearisation (Binder 1983), for any model with additive predictors.

Each estimate is written as a sum of one term a person, and its variance is that of the clusters' totals within strata.
A penalty adds its share of the model's own covariance, V S V, which no total can show: it stands for smoothing bias.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit, stdtrit

from bayessel.data.direct import Stage, check_first_stage
from bayessel.engines.base import PenalisedMode
from bayessel.errors import listing, tail, warn
from bayessel.model.specification import Specification
from bayessel.results.averages import GroupAverages
from bayessel.results.populations import Request


@dataclass(frozen=True, eq=False)
class Linearised:
    """A mode, with the way that each sampled cluster moves it."""

    specification: Specification
    mode: PenalisedMode
    stage: Stage
    #: Shape (clusters, coefficients).
    influence: np.ndarray
    #: The penalty's share of the coefficients' covariance.
    smoothing: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        """The coefficients' covariance."""
        deviations = self.stage.deviations(self.influence)
        return deviations.T @ deviations + self.smoothing

    @property
    def df(self) -> int:
        """Clusters less strata."""
        return len(self.stage.stratum) - len(self.stage.drawn)

    def coefficients(self, labels: pd.Index, prob: float) -> pd.DataFrame:
        """The coefficients with Student's intervals."""
        estimate, sd = self.mode.estimate, np.sqrt(np.diag(self.covariance))
        half = stdtrit(self.df, 1 - tail(prob)) * sd
        found = {"estimate": estimate, "sd": sd, "lower": estimate - half, "upper": estimate + half}
        return pd.DataFrame(found, labels)

    def prevalence(self, request: Request, groups: GroupAverages, sds: np.ndarray, prob: float) -> pd.DataFrame:
        """A proportion has a logit interval. The survey's covariates count as sampled, and another table's as fixed."""
        span, labels = groups.span, request.labels
        estimate, jacobian, unseen = groups.linearised(self.mode.estimate, sds)
        totals, df = self.influence[:, span] @ jacobian, np.full(len(labels), self.df)
        if request.table is None:
            fitted = self.specification.row_means(self.mode.estimate)[request.rows]
            unit, codes = self.stage.unit[request.rows], request.codes
            np.add.at(totals, (unit, codes), request.weights * (fitted - estimate[codes]) / request.totals[codes])
            present = np.zeros(totals.shape, dtype=bool)
            present[unit[request.weights > 0], codes[request.weights > 0]] = True
            df = np.array([own.sum() - len(np.unique(self.stage.stratum[own])) for own in present.T])
        bias = np.sum(jacobian * (self.smoothing[span, span] @ jacobian), axis=0)
        sd = np.sqrt(np.sum(self.stage.deviations(totals) ** 2, axis=0) + np.maximum(bias, 0) + unseen)
        if (df == 0).any():
            warn(
                f"No stratum has two clusters in {listing(labels[df == 0])}, so the design gives no interval there. "
                'Merge groups, or use interval="delta".'
            )
        halves = np.outer([-1, 1], np.where(df > 0, stdtrit(np.maximum(df, 1), 1 - tail(prob)), np.nan) * sd)
        if (bounds := self.specification.estimand.bounds) == (0, 1):
            inside = np.clip(estimate, 1e-12, 1 - 1e-12)
            lower, upper = expit(logit(inside) + halves / (inside * (1 - inside)))
        else:
            lower, upper = np.clip(estimate + halves, *bounds)
        return pd.DataFrame({"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}, labels)


def linearise(specification: Specification, mode: PenalisedMode) -> Linearised:
    """The sandwich's parts. Its bread is the mode's covariance, from whichever information the fit used."""
    if specification.cluster is None:
        warn('The model has no cluster=, so interval="design" takes each row to have been sampled on its own.')
    stage, equations = specification.first_stage, specification.equations
    equations.check_dense('interval="design"', 'Use interval="delta", or fit_laplace().')
    check_first_stage(stage, specification.data, specification.strata)
    response, rows = specification.response, len(stage.unit)
    slopes = np.zeros((len(equations.constants), rows))
    slopes[:, response.used] = response.scores(equations.eta(mode.estimate)[:, response.used])
    members = sparse.csr_array((np.ones(rows), (stage.unit, np.arange(rows))))
    scores = np.vstack(
        [
            block.collect((members @ block.indicator(slopes[equation.role.slot])).toarray().T)
            for equation in equations
            for block in equation.design.blocks
        ]
    )
    bread = mode.block(slice(None))
    return Linearised(specification, mode, stage, scores.T @ bread, bread * equations.penalty(mode.precisions) @ bread)
