"""What a design gives the study: models to fit, questions to put to the fits, and the true answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

#: By question: a table of estimates, and the truth by the same labels or as one number.
type Answers = dict[str, tuple[pd.DataFrame, pd.Series | float]]


@dataclass(frozen=True)
class Case:
    models: Sequence
    #: Takes a fit of each model.
    ask: Callable[..., Answers]


def mean_by(risk: np.ndarray, groups, weights=None) -> pd.Series:
    """The weighted mean in each group."""
    weights = pd.Series(np.ones(len(risk)) if weights is None else np.asarray(weights, float))
    groups = np.asarray(groups)
    return (weights * risk).groupby(groups).sum() / weights.groupby(groups).sum()


def against_first(means: pd.Series) -> pd.Series:
    return means.iloc[1:] - means.iloc[0]


def age_bands(age, width: int = 5) -> pd.Series:
    return pd.Series(width * (np.asarray(age, int) // width), getattr(age, "index", None), name="band")


def correlated(effect: np.ndarray, other: np.ndarray, correlation: float) -> np.ndarray:
    """From two independent standard effects, one that has this correlation with the first."""
    return correlation * effect + np.sqrt(1 - correlation**2) * other


def knowing_refusal(
    reluctance: np.ndarray, risk: np.ndarray, refusal: float, odds: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Answers that follow no copula: 70% of positives know their status, and have `odds` times the odds of refusing.

    `reluctance` is in logits, and is shifted so that the share `refusal` refuse. `risk` is a probability.
    """
    positive = rng.random(len(risk)) < risk
    reluctance = reluctance + np.log(odds) * (positive & (rng.random(len(risk)) < 0.7))
    shift = optimize.brentq(lambda by: special.expit(reluctance + by).mean() - refusal, -20, 20)
    tested = rng.random(len(risk)) > special.expit(reluctance + shift)
    return {"consent": tested.astype(int), "hiv": np.where(tested, positive, np.nan)}
