"""Cross-validation of a model with additive predictors, whose direct estimates are weighted means of the response."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from bayessel.data.direct import direct_estimates
from bayessel.engines.base import PenalisedMode
from bayessel.errors import BayesselWarning
from bayessel.fitting.additive import AdditiveModel
from bayessel.model.specification import Specification
from bayessel.results.cross_validation import DRAWS, HeldOut, Validation
from bayessel.results.populations import Predictions
from bayessel.threads import quietly

#: The `repeats`, `below` and `log_density` of a `HeldOut`.
type _Predictive = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Refit(Protocol):
    from_records: Predictions
    converged: bool


def _means(specification: Specification, responses: np.ndarray, codes: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    """By code, the weighted mean of a value for each row that has a response."""
    used = specification.response.used
    own, weights = codes[used][sampled[used]], specification.weights[used][sampled[used]]
    return np.bincount(own, weights * responses[sampled[used]]) / np.bincount(own, weights)


def _simulated_means(
    specification: Specification, draws: np.ndarray, codes: np.ndarray, sampled: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`_means` of the responses that are simulated at each draw of the coefficients."""
    response = specification.response
    repeats = (response.simulate(eta, rng) for eta in specification.etas(draws, response.used))
    return np.array([_means(specification, repeat, codes, sampled) for repeat in repeats])


def _direct_means(
    specification: Specification, estimate: np.ndarray, codes: np.ndarray, sampled: np.ndarray
) -> pd.DataFrame:
    """`_direct` for a response that is not a count of cases. Its error is the one that the model leaves."""
    repeats = _simulated_means(specification, np.tile(estimate, (DRAWS, 1)), codes, sampled, np.random.default_rng(0))
    direct = _means(specification, specification.response.observed(), codes, sampled)
    return pd.DataFrame({"direct": direct, "direct_sd": repeats.std(axis=0), "size": np.nan})


def _direct(specification: Specification, estimate: np.ndarray, codes: np.ndarray, sampled: np.ndarray) -> pd.DataFrame:
    """By code: `direct`, `direct_sd`, and the `size` of a simple sample with the error that the model leaves."""
    response, successes = specification.response, specification.outcome.role.successes
    if successes is None:
        return _direct_means(specification, estimate, codes, sampled)
    trials = np.ones(len(codes))
    trials[response.used] = response.effective_trials(specification.equations.eta(estimate)[:, response.used])
    own, weights = codes[sampled], specification.weights[sampled]
    totals = np.bincount(own, weights)
    direct = np.bincount(own, weights * successes[sampled]) / totals
    sizes = totals**2 / np.bincount(own, weights**2 / trials[sampled])
    variance = direct * (1 - direct) / sizes
    if specification.cluster is not None:
        rows = {"(share)": np.where(sampled, successes, np.nan), "(area)": codes, "(weight)": specification.weights}
        design = specification.cluster, specification.strata
        with quietly(BayesselWarning):
            found = direct_estimates(specification.data.assign(**rows), "(share)", "(area)", "(weight)", *design)
        found = found.loc[range(len(direct))]
        sound, designed = (found["flag"] == "").to_numpy(), found["sd"].to_numpy() ** 2
        # One loss to clustering serves all areas, since each one's own is erratic.
        loss = max(designed[sound].sum() / variance[sound].sum(), 1.0) if sound.any() else 1.0
        variance = np.where(sound, designed, loss * variance)
        # With cluster effects, the prediction itself varies as the sampled clusters might have.
        sizes = sizes if specification.has_cluster_effects else sizes / loss
    return pd.DataFrame({"direct": direct, "direct_sd": np.sqrt(variance), "size": sizes})


@dataclass(frozen=True, eq=False)
class _Refitter:
    model: AdditiveModel[Any, Any]
    mode: PenalisedMode | None
    by: str
    #: Each row's area, or -1 for an area with no sample; the rows that give a direct estimate; and `_direct`.
    codes: np.ndarray
    sampled: np.ndarray
    direct: pd.DataFrame

    def _refit(self, rows: np.ndarray, seed: int) -> _Refit:
        model = self.model.leaving_out(rows)
        if self.mode is None:
            return model.fit_laplace(seed, draws=DRAWS)
        equations = model.specification.equations
        smoothing = zip(equations.smooths, self.mode.precisions / equations.strengths, strict=True)
        information = "expected" if self.mode.expected else "observed"
        return model.fit_map(seed, smoothing={latent.name: own for latent, own in smoothing}, information=information)

    def __call__(self, areas: np.ndarray, prob: float, rng: np.random.Generator) -> HeldOut:
        rows = np.isin(self.codes, areas)
        fit = self._refit(rows, int(rng.integers(2**31)))
        estimates = fit.from_records.of_rows(self.by, rows).table(prob)
        # What the direct estimate estimates: the risk of the very people who were tested, in their own clusters.
        risk = replace(fit.from_records, undrawn=False).of_rows(self.by, rows & self.sampled, tested=True).values
        if self.model.specification.outcome.role.successes is None:
            return HeldOut(estimates, *self._of_means(fit, areas, risk, rng), fit.converged)
        return HeldOut(estimates, *self._of_shares(areas, risk, rng), fit.converged)

    def _of_means(self, fit: _Refit, areas: np.ndarray, means: np.ndarray, rng: np.random.Generator) -> _Predictive:
        """Given a draw, a mean of several responses is taken to be normal."""
        draws = fit.from_records.coefficients.draws.values
        repeats = _simulated_means(self.model.specification, draws, self.codes, self.sampled, rng)[:, areas]
        sd = np.sqrt(np.mean((repeats - means) ** 2, axis=0))
        z = (self.direct.loc[areas, "direct"].to_numpy() - means) / sd
        return repeats, special.ndtr(z), -(z**2) / 2 - np.log(sd * np.sqrt(2 * np.pi))

    def _of_shares(self, areas: np.ndarray, risk: np.ndarray, rng: np.random.Generator) -> _Predictive:
        """Given a draw, a share is binomial in the area's effective sample."""
        risk, (direct, size) = np.clip(risk, 1e-12, 1 - 1e-12), self.direct.loc[areas, ["direct", "size"]].to_numpy().T
        cases, others, whole = direct * size, (1 - direct) * size, np.maximum(np.round(size), 1).astype(int)
        ways = special.gammaln(size + 1) - special.gammaln(cases + 1) - special.gammaln(others + 1)
        # Half of the chance of a tie counts as below.
        below = 1 - (special.betainc(cases + 1, others, risk) + special.betainc(cases, others + 1, risk)) / 2
        log_density = ways + cases * np.log(risk) + others * np.log1p(-risk)
        return rng.binomial(whole, risk) / whole, below, log_density


def additive_validation(
    model: AdditiveModel[Any, Any], mode: PenalisedMode | None, estimate: np.ndarray, by: str
) -> Validation:
    """`estimate` holds the coefficients of the fit to everyone."""
    specification = model.specification
    codes, labels = specification.groups(by)
    sampled = specification.outcome.role.informing & (specification.weights > 0)
    seen = np.unique(codes[sampled])
    codes = pd.Index(seen).get_indexer(codes)
    direct = _direct(specification, estimate, codes, sampled)
    refitter = _Refitter(model, mode, by, codes, sampled, direct)
    return Validation(direct.drop(columns="size").set_axis(labels[seen]), specification.data, codes, refitter)
