"""Do the intervals for a study's effect cover, with lasting differences, run-in visits and arms? Simulated cohorts.

People are simulated here, and never by the package: each is run off study until they are steady, and then screened. A
true effect is found by running a million of the enrolled to their steady states. An interrupted run resumes.
"""

import warnings
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from rtm_common import finished
from scipy.special import expit
from selection_common import markdown
from study_options import parser

import bayessel as bs

BURN_IN, MANY = 40, 1_000_000


@dataclass(frozen=True)
class Cohort:
    visits: int = 4
    screened: int = 3000
    #: Of the lasting effects on x and, if there is one, on y. They are correlated at 0.5.
    sds: tuple[float, ...] = (1.5,)
    #: "normal", "skewed" or "two kinds".
    shape: str = "normal"
    level: float = -0.6
    #: The study's log odds ratio in each arm, for x and for y alike.
    effects: tuple[float, ...] = (-0.4,)
    start: int = 0
    enrol_negative: float = 0.0

    def people(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each screened person's lasting effects and state, both (outcomes, people)."""
        draw = {
            "normal": rng.standard_normal,
            "skewed": lambda size: (rng.gamma(2, size=size) - 2) / np.sqrt(2),
            "two kinds": lambda size: ((rng.random(size) < 0.3) - 0.3) / np.sqrt(0.21),
        }[self.shape]
        first, other = draw((2, count))
        own = np.array(self.sds)[:, None] * np.array([first, first / 2 + np.sqrt(0.75) * other])[: len(self.sds)]
        state = np.zeros(own.shape, dtype=bool)
        for _ in range(BURN_IN):
            state = self.step(own, state, 0.0, rng)
        return own, state

    def step(self, own: np.ndarray, state: np.ndarray, effect, rng: np.random.Generator) -> np.ndarray:
        """x, then y given x, with an odds ratio of 3 between them."""
        chances = expit(self.level + own + state + effect)
        x = rng.random(own.shape[1]) < chances[0]
        if len(own) == 1:
            return x[None]
        u, v = chances
        both = (1 + 2 * (u + v) - np.sqrt((1 + 2 * (u + v)) ** 2 - 24 * u * v)) / 4
        return np.array([x, rng.random(len(x)) < np.where(x, both / u, (v - both) / (1 - u))])

    def enrolled(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, int]:
        own, state = self.people(count, rng)
        chosen = rng.random(count) < np.where(state[0], 0.8, self.enrol_negative)
        return own[:, chosen], state[:, chosen], int(state[0].sum())

    def simulate(self, rng: np.random.Generator) -> dict:
        """Those with x = 0 are twice as likely to leave before the next visit, and often skip y."""
        own, state, positive = self.enrolled(self.screened, rng)
        arm, present, rows = rng.integers(len(self.effects), size=own.shape[1]), np.ones(own.shape[1], dtype=bool), []
        for visit in range(self.visits):
            if visit:
                present &= rng.random(len(arm)) > np.where(state[0], 0.05, 0.1)
                state = self.step(own, state, np.array(self.effects)[arm] * (visit > self.start), rng)
            table = pd.DataFrame({"id": np.arange(len(arm)), "visit": visit, "arm": arm, "x": 1.0 * state[0]})
            if len(own) > 1:
                table["y"] = np.where(
                    rng.random(len(arm)) < np.where(state[0], 0.02, 0.3 * bool(visit)), np.nan, state[1]
                )
            rows.append(table[present])
        named = {name: name for name in ("id", "visit", "x", "y")[: 2 + len(own)]}
        named |= {"arm": "arm"} if len(self.effects) > 1 else {}
        return named | {
            "data": pd.concat(rows),
            "start": self.start,
            "screened": self.screened,
            "screened_positive": positive,
        }


@cache
def truth(cohort: Cohort) -> np.ndarray:
    """Shape (arms, outcomes). Each outcome alone is a chain of two states, whose steady state has a closed form."""
    own = cohort.enrolled(MANY, np.random.default_rng(0))[0]

    def steady(effect: float) -> np.ndarray:
        rise, fall = expit(cohort.level + own + effect), expit(-(cohort.level + own + 1 + effect))
        return (rise / (rise + fall)).mean(axis=1)

    return np.array([steady(effect) - steady(0.0) for effect in cohort.effects])


SETTINGS = {
    "Markov, x and y": Cohort(sds=(0.0, 0.0)),
    "Markov, x, six visits": Cohort(6, sds=(0.0,)),
    "lasting, x and y": Cohort(sds=(1.5, 1.2)),
    "lasting, no effect": Cohort(effects=(0.0,)),
    "lasting, three visits": Cohort(3),
    "lasting, slight": Cohort(sds=(0.6,), enrol_negative=0.2),
    "lasting, rare and small": Cohort(5, level=-3.5),
    "Markov, run-in and arms": Cohort(5, sds=(0.0,), effects=(0.0, -0.4), start=1),
    "lasting, run-in and arms": Cohort(5, effects=(0.0, -0.4), start=1),
    "skewed effects": Cohort(shape="skewed"),
    "two kinds of people": Cohort(shape="two kinds"),
    "two kinds, with a run-in": Cohort(6, shape="two kinds", start=2),
    "Markov, three visits": Cohort(3, sds=(0.0,)),
}
#: The settings with least to go on, where the prior of the lasting sd counts for most.
SAMPLED = ("Markov, three visits", "lasting, three visits")


def scored(table: pd.DataFrame, true: np.ndarray, analysis: str, converged: bool, warned: bool | None) -> list[dict]:
    return [
        {"analysis": analysis, "quantity": " ".join(map(str, np.atleast_1d(label))), "truth": value}
        | {"error": row["estimate"] - value, "width": row["upper"] - row["lower"], "converged": converged}
        | {"covered": bool(row["lower"] <= value <= row["upper"]), "warned": warned}
        for (label, row), value in zip(table.iterrows(), true.ravel(), strict=True)
    ]


def one_cohort(cohort: Cohort, true: np.ndarray, _: int, rng: np.random.Generator) -> list[dict]:
    warnings.simplefilter("ignore", bs.BayesselWarning)
    study, rows = cohort.simulate(rng), []
    for lasting in (True, False):
        fit = bs.RegressionToMean(**study, lasting=lasting).fit_map(int(rng.integers(2**31)))
        checks = fit.diagnostics()["ok"].filter(regex="Markov assumption|normal lasting")
        about = "lasting" if lasting else "Markov", fit.converged, not checks.all() if len(checks) else None
        rows += scored(
            100 * fit.decomposition(by=study.get("arm")).filter(like="study_effect", axis=0), 100 * true, *about
        )
        if "arm" in study:
            rows += scored(100 * fit.contrast("arm").set_axis(["contrast"]), 100 * (true[1] - true[0]), *about)
    return rows


def one_posterior(cohort: Cohort, true: np.ndarray, _: int, rng: np.random.Generator) -> list[dict]:
    warnings.simplefilter("ignore", bs.BayesselWarning)
    model = bs.RegressionToMean(**cohort.simulate(rng), lasting=True)
    fit = model.sample(seed=int(rng.integers(2**31)), cores=1, progress=False)
    table = fit.decomposition().filter(like="study_effect", axis=0)
    warned = not fit.diagnostics().loc["lasting sd in standard deviations", "ok"]
    return scored(100 * table, 100 * true, "lasting, NUTS", fit.converged, warned)


def one_normal_trial(_: int, rng: np.random.Generator) -> list[dict]:
    """Blood pressure, with a placebo and a drug that lowers it by 5."""
    warnings.simplefilter("ignore", bs.BayesselWarning)
    before, after = 130 + 16 * rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 1500).T
    arm = np.where(before > 140, rng.integers(2, size=len(before)), np.nan)
    data = pd.DataFrame({"before": before, "after": after - 5 * arm, "arm": arm})
    model = bs.NormalRegressionToMean(
        data=data, before="before", after="after", threshold=140, design="selected", effect="shift", arm="arm"
    )
    fit = model.fit_map(int(rng.integers(2**31)))
    table = pd.concat([fit.decomposition(by="arm").filter(like="study_effect", axis=0), fit.contrast("arm")])
    table = table.set_axis(["0 study_effect", "1 study_effect", "contrast"])
    return scored(table, np.array([0.0, -5.0, -5.0]), "shift", fit.converged, None)


def summarised(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(
        covered=100 * rows["covered"], warned=100 * rows["warned"].astype(float), failed=~rows["converged"]
    )
    return rows.groupby(["setting", "analysis", "quantity"], sort=False).agg(
        cohorts=("error", "size"),
        failed=("failed", "sum"),
        truth=("truth", "first"),
        bias=("error", "mean"),
        width=("width", "mean"),
        cover=("covered", "mean"),
        rejected=("warned", "mean"),
    )


def main() -> None:
    options = parser(__doc__, 500)
    options.add_argument("--nuts", action="store_true", help="sample the posterior of lasting effects, in two settings")
    given, found = options.parse_args(), []
    given.out.mkdir(parents=True, exist_ok=True)
    if given.nuts:
        stem, tasks = "rtm_lasting_nuts", {n: partial(one_posterior, SETTINGS[n], truth(SETTINGS[n])) for n in SAMPLED}
    else:
        stem, tasks = "rtm_lasting", {n: partial(one_cohort, cohort, truth(cohort)) for n, cohort in SETTINGS.items()}
        tasks["normal trial"] = one_normal_trial
    for seed, (name, task) in enumerate(tasks.items()):
        checkpoint = given.out / f"{stem}_{seed}_{given.replicates}.jsonl"
        run = bs.run_replicates(task, range(given.replicates), seed=seed, workers=given.workers, checkpoint=checkpoint)
        found += [row | {"setting": name} for rows in finished(run, name) for row in rows]
    text = (
        "Simulated cohorts. Cover is in percent, as are rejections by the analysis's own test: of the Markov "
        "assumption, or of normal lasting effects. The rest are in points.\n\n"
    )
    text += markdown(summarised(pd.DataFrame(found)).round(2))
    (given.out / f"{stem}.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
