"""The invented country's treatment cascade: who knows their status, who is treated, and whose virus is suppressed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayessel.data.surveys.indicators import STEPS
from bayessel.selection.simulated_surveys.country import AGE_RISK, AGES, DISTRICTS, PYRAMID, Country, district_field

#: In probits, by sex and age. Men and the young are behind at every step, and most of all at the first.
_BY_PERSON = np.array([[0.0], [-0.3]]) + 0.6 * np.tanh((AGES - 30) / 15)
_PERSON_EFFECTS = (1.0, 0.5, 0.6)
_ADULTS = slice(15, 50)
#: The share of people with HIV whose answers are incomplete.
_INCOMPLETE = 0.02


@dataclass(frozen=True, eq=False)
class Treatment:
    #: In probits, shape (steps, enumeration areas).
    by_place: np.ndarray
    #: A row a district and a row "all", for ages 15-49: each step's share, and the number `unsuppressed`.
    truth: pd.DataFrame

    def answers(self, people: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        """The people, with 1 or 0 for each step that they reached the start of. They need their frame's `place`."""
        male, age, place = (people[name].to_numpy(int) for name in ("male", "age", "place"))
        found, before = {}, (people["hiv"] == 1).to_numpy() & (rng.random(len(people)) > _INCOMPLETE)
        for step, by_place, effect in zip(STEPS, self.by_place, _PERSON_EFFECTS, strict=True):
            reached = rng.standard_normal(len(people)) < by_place[place] + effect * _BY_PERSON[male, age]
            found[step], before = np.where(before, reached, np.nan), before & reached
        return people.assign(**found)


def _shift(predictor: np.ndarray, counts: np.ndarray, share: float) -> float:
    """What to add to a probit predictor for its probabilities to average `share`."""
    values, at = np.unique(predictor.round(3), return_inverse=True)
    weights = np.bincount(at.ravel(), counts.ravel()) / counts.sum()
    return float(optimize.brentq(lambda by: weights @ special.ndtr(values + by) - share, -9, 9))


def simulate_treatment(country: Country, shares: tuple[float, ...], rng: np.random.Generator) -> Treatment:
    """A cascade with these national shares at ages 15-49. Places with more HIV have better services."""
    frame = {name: values.to_numpy() for name, values in country.frame.items()}
    district, services = frame["district"], district_field(rng)
    # People with HIV by enumeration area, sex and year of age.
    counts = special.ndtr(frame["risk"][:, None, None] + AGE_RISK[:, _ADULTS]) * PYRAMID[:, _ADULTS]
    counts *= frame["residents"][:, None, None]
    totals, by_place = [counts.sum(axis=(1, 2))], []
    for share, effect in zip(shares, _PERSON_EFFECTS, strict=True):
        own = (0.12 * services + 0.12 * district_field(rng))[district] + 0.08 * frame["district_effect"]
        own += 0.1 * frame["urban"] + 0.12 * rng.standard_normal(len(district)) + 0.05 * frame["own_effect"]
        predictor = own[:, None, None] + effect * _BY_PERSON[:, _ADULTS]
        shift = _shift(predictor, counts, share)
        counts = counts * special.ndtr(predictor + shift)
        by_place.append(own + shift)
        totals.append(counts.sum(axis=(1, 2)))
    sums = pd.DataFrame(dict(zip(["positive", *STEPS], totals, strict=True))).groupby(district).sum()
    sums = sums.set_axis(pd.Index(DISTRICTS, name="district"))
    sums.loc["all"] = sums.sum()
    truth = (sums / sums.shift(axis=1))[list(STEPS)].assign(unsuppressed=sums["positive"] - sums["suppressed"])
    return Treatment(np.array(by_place), truth)
