"""Cross-validation of a Fay-Herriot model, whose direct estimates have normal or Student t errors on its own scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessel.results.cross_validation import DRAWS, HeldOut, Validation
from bayessel.results.fit import Fit
from bayessel.smallarea.eblup import AreaMode
from bayessel.smallarea.specification import AreaModel
from bayessel.terms.formula import response_column


@dataclass(frozen=True, eq=False)
class _Refitter:
    model: AreaModel[Any]
    mode: AreaMode | None

    def _refit(self, table: pd.DataFrame, seed: int) -> Fit[Any]:
        model = self.model.replace(data=table)
        if self.mode is None:
            return model.fit_laplace(seed, draws=DRAWS)
        smooths = zip(self.model.specification.predictor.smooths, self.mode.fixed, strict=True)
        smoothing = {term.name: 1 / (sd**2 * term.strength) for term, sd in smooths if not np.isnan(sd)}
        return model.fit_map(seed, method=self.mode.estimator, smoothing=smoothing or None)

    def __call__(self, areas: np.ndarray, prob: float, rng: np.random.Generator) -> HeldOut:
        from scipy import stats

        own = self.model.specification
        rows, table = np.flatnonzero(own.problem.sampled)[areas], own.table.copy()
        name = response_column(own.formula, "formula")
        table[name] = np.where(np.isin(np.arange(len(table)), rows), np.nan, own.observed.direct)
        fit = self._refit(table, int(rng.integers(2**31)))
        theta = fit.variable("theta")[:, rows]
        df, y, sd = own.observed.modelled_df, own.observed.y[rows], own.observed.weights[rows] ** -0.5
        errors = stats.norm(theta, sd) if df is None else stats.t(df[rows], theta, sd)
        repeats = own.scale.back(errors.rvs(theta.shape, random_state=rng))
        return HeldOut(fit.headline(prob).iloc[rows], repeats, errors.cdf(y), errors.logpdf(y), fit.converged)


def area_validation(model: AreaModel[Any], mode: AreaMode | None) -> Validation:
    own, sampled = model.specification, model.specification.problem.sampled
    direct = pd.DataFrame({"direct": own.observed.direct, "direct_sd": own.observed.se}, own.labels)[sampled]
    return Validation(direct, own.table, np.where(sampled, np.cumsum(sampled) - 1, -1), _Refitter(model, mode))
