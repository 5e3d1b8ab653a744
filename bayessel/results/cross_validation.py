"""Leaving areas out, predicting them from the rest, and setting each prediction beside its direct estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from bayessel.data import columns
from bayessel.engines.replicates import run_replicates
from bayessel.errors import BayesselWarning, InputError, listing, tail, warn, whole_number
from bayessel.threads import quietly

#: The draws of each refit by nested Laplace.
DRAWS = 2000
_COLUMNS = ["estimate", "sd", "lower", "upper", "direct", "direct_sd", "expected", "expected_lower", "expected_upper"]
_COLUMNS += ["z", "log_density", "fold", "converged"]


@dataclass(frozen=True, eq=False)
class HeldOut:
    """A refit's view of the areas that it left out. Arrays have a row a draw and a column an area."""

    estimates: pd.DataFrame
    #: Direct estimates of a repeat of the survey.
    repeats: np.ndarray
    #: The chance of a direct estimate below the real one, and the log density of the real one.
    below: np.ndarray
    log_density: np.ndarray
    converged: bool

    def table(self, prob: float) -> pd.DataFrame:
        lower, upper = np.quantile(self.repeats, [tail(prob), 1 - tail(prob)], axis=0)
        return self.estimates.assign(
            expected=self.repeats.mean(axis=0),
            expected_lower=lower,
            expected_upper=upper,
            z=special.ndtri(np.clip(self.below.mean(axis=0), 1e-15, 1 - 1e-15)),
            log_density=special.logsumexp(self.log_density, axis=0) - np.log(len(self.log_density)),
            converged=self.converged,
        )


@dataclass(frozen=True, eq=False)
class Validation:
    """What a family supplies."""

    #: A row for each area that has a direct estimate, with `direct` and `direct_sd`.
    direct: pd.DataFrame
    #: The model's table, and each of its rows' position in `direct`, or -1.
    data: pd.DataFrame
    positions: np.ndarray
    #: Takes some positions in `direct`, `prob` and a generator.
    leave_out: Callable[[np.ndarray, float, np.random.Generator], HeldOut]


def _folds(validation: Validation, folds: object, seed: int) -> np.ndarray:
    """Each area's fold."""
    count, labels = len(validation.direct), validation.direct.index
    if folds is None:
        return np.arange(count) + 1
    if not isinstance(folds, str):
        if (number := whole_number(folds, "folds", 2)) > count:
            raise InputError(f"folds={number} is more than the {count} areas with a sample. Leave it out for one each.")
        return np.random.default_rng([seed, 7]).permutation(count) % number + 1
    inside = validation.positions >= 0
    values = columns.complete(validation.data[inside], folds, "folds").astype(object)
    by_area = values.groupby(validation.positions[inside])
    if (split := by_area.nunique().to_numpy() > 1).any():
        raise InputError(f"folds: column {folds!r} varies within {listing(labels[split])}. Name one of whole areas.")
    return by_area.first().infer_objects().to_numpy()


def _fold_table(validation: Validation, prob: float, areas: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    with quietly(BayesselWarning):
        return validation.leave_out(areas, prob, rng).table(prob).set_axis(areas)


def cross_validate(
    validation: Validation, folds: object, seed: int, prob: float, workers: int | str | None, progress: bool
) -> pd.DataFrame:
    tail(prob)
    fold, labels = _folds(validation, folds, seed), validation.direct.index
    codes, names = pd.factorize(fold)
    if len(names) < 2:
        raise InputError("cross_validate needs two or more areas or folds with a sample. Name another column.")
    tasks, work = [np.flatnonzero(codes == code) for code in range(len(names))], partial(_fold_table, validation, prob)
    run = run_replicates(work, tasks, seed=seed, workers=workers, progress=progress and "Leaving areas out")
    if run.failures:
        failed, reason = np.concatenate([tasks[i] for i in run.failures]), next(iter(run.failures.values()))
        if len(failed) == len(labels):
            raise InputError(f"cross_validate: no area could be predicted from the others. {reason}")
        warn(f"cross_validate: {listing(labels[failed])} could not be predicted from the others. {reason}")
    found = pd.concat([table for table in run.results if table is not None])
    if not found["converged"].all():
        doubtful = listing(labels[found.index[~found["converged"]]])
        warn(f"cross_validate: the fits without {doubtful} did not converge, so set those rows aside.")
    found = found.reindex(range(len(labels))).set_axis(labels)
    return found.assign(**validation.direct, fold=fold, converged=found["converged"].eq(True))[_COLUMNS]
