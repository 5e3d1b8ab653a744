"""Simulated surveys with a known truth. Nobody in them is real, and neither are their prevalences."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayessel.data.areas import Areas
from bayessel.data.boundaries import read_areas
from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.copulas.families import copula_named
from bayessel.terms.icar import icar_precision

#: Natural Earth's provinces of Zambia (public domain), simplified.
PROVINCES = Path(__file__).parent.parent / "data" / "zambia.geojson"


@cache
def provinces() -> Areas:
    return read_areas(PROVINCES, id="province")


@dataclass(frozen=True, eq=False)
class Simulated:
    data: pd.DataFrame
    #: Each person's true probability of being positive.
    risk: np.ndarray


def smooth_field(areas: Areas, rng: np.random.Generator) -> np.ndarray:
    """A draw of an ICAR field over connected areas, scaled to a standard deviation of one."""
    values, vectors = np.linalg.eigh(icar_precision(areas.adjacency()))
    field = (vectors[:, 1:] / np.sqrt(values[1:])) @ vectors[:, 1:].T @ rng.standard_normal(len(areas))
    return field / field.std()


def with_rate(eta: np.ndarray, rate: float) -> np.ndarray:
    """The probit predictor, shifted so that its probabilities average `rate`."""
    return eta + optimize.brentq(lambda shift: special.ndtr(eta + shift).mean() - rate, -15, 15)


def age_effect(age: np.ndarray) -> np.ndarray:
    """Risk that rises to a peak near 38."""
    return 1.1 * np.exp(-(((age - 38) / 15) ** 2))


def responses(
    consent: np.ndarray, risk: np.ndarray, copula: str, tau: float, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Columns `consent` and `hiv`, given the two probit predictors."""
    joint = copula_named(copula)
    eta = np.array([consent, risk, np.full(len(risk), joint.eta(tau))])
    draw = rng.random(len(risk))
    tested = draw < special.ndtr(consent)
    positive = draw < np.exp(log_cell(joint, ("probit", "probit"), eta, (1, 1))[0])
    return {"consent": tested.astype(int), "hiv": np.where(tested, positive, np.nan)}


def simulate_survey(
    seed: int | np.random.Generator,
    *,
    people: int = 6000,
    interviewers: int = 60,
    prevalence: float = 0.2,
    copula: str = "J90",
    tau: float = -0.5,
    persuasion: float = 0.3,
    age_step: int = 1,
) -> Simulated:
    """A survey of Zambia's provinces in which a fifth refuse.

    Each interviewer works in one province and shifts consent by a normal effect with sd `persuasion`, in probits.
    """
    rng, areas = np.random.default_rng(seed), provinces()
    interviewer = rng.permutation(people) % interviewers
    province = interviewer % len(areas)
    age = 15 + age_step * (np.floor(45 * rng.beta(1.0, 1.8, people)).astype(int) // age_step) + age_step // 2
    rural = rng.random(people) < np.linspace(0.3, 0.8, len(areas))[province]
    willing = 0.004 * age + 0.15 * rural + 0.12 * smooth_field(areas, rng)[province]
    willing = with_rate(willing + persuasion * rng.standard_normal(interviewers)[interviewer], 0.8)
    risk = with_rate(age_effect(age) - 0.35 * rural + 0.2 * smooth_field(areas, rng)[province], prevalence)
    columns = {
        "province": np.array(areas.ids)[province],
        "interviewer": [f"I{number + 1:02d}" for number in interviewer],
        "age": age,
        "rural": rural.astype(int),
        "weight": np.round(np.where(rural, 1.15, 0.8) * rng.lognormal(0, 0.25, people), 3),
    }
    return Simulated(pd.DataFrame(columns | responses(willing, risk, copula, tau, rng)), special.ndtr(risk))
