"""Small areas, where nobody refuses. The outcomes are binary and the clusters' prevalences are beta.

So Fay-Herriot's normal errors and known variances are only approximations, as in real use, and so are the binomial
model's normal cluster effects.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr

import bayessel as bs
from bayessel.selection.simulate import smooth_field
from designs.cases import Case, against_first, mean_by

UNSAMPLED, CLUSTER = 3, 20


@dataclass(frozen=True)
class Districts:
    prevalence: float
    #: The sd of the districts' effects in logits, and the least and most clusters that a district has.
    sigma: float
    clusters: tuple[int, int]
    #: "binomial", "Fay-Herriot" or "Fay-Herriot with df=".
    model: str = "binomial"
    districts: int = 30
    #: The degrees of freedom of the districts' effects. None is normal.
    tails: int | None = None

    def __str__(self) -> str:
        sizes = f"{self.districts} districts of {self.clusters[0]} to {self.clusters[1]} clusters"
        return f"{self.model}; {sizes}, {self.prevalence:.0%}, sd {self.sigma:g}" + ", heavy tails" * bool(self.tails)

    def __call__(self, rng: np.random.Generator) -> Case:
        x, count = rng.standard_normal(self.districts), self.districts
        effects = rng.standard_t(self.tails, count) if self.tails else rng.standard_normal(count)
        truth = pd.Series(expit(logit(self.prevalence) + 0.4 * x + self.sigma * effects))
        home = np.repeat(np.arange(UNSAMPLED, count), rng.integers(*self.clusters, count - UNSAMPLED, endpoint=True))
        # An intraclass correlation of 0.02.
        cases = rng.binomial(CLUSTER, rng.beta(49 * truth[home], 49 * (1 - truth[home])))
        counts = pd.DataFrame({"district": home, "cluster": range(len(home)), "cases": cases, "n": CLUSTER})
        census = pd.DataFrame({"district": range(count), "x": x, "people": 1.0})

        def ask(fit):
            if self.model == "binomial":
                districts, nation = (fit.prevalence(by, census, "people") for by in ("district", "all"))
            else:
                districts, nation = fit.estimates(), fit.prevalence("all", "people")
            return {
                "nation": (nation, truth.mean()),
                "district": (districts, truth[UNSAMPLED:]),
                "unsampled district": (districts, truth[:UNSAMPLED]),
            }

        return Case([self._binomial(counts, census) if self.model == "binomial" else self._direct(counts, census)], ask)

    def _binomial(self, counts: pd.DataFrame, census: pd.DataFrame) -> bs.BinomialModel:
        """Each unsampled district has a row with no trials, which gives it an effect of its own."""
        unsampled = pd.DataFrame({"district": range(UNSAMPLED), "cluster": -1, "cases": 0, "n": 0})
        data = pd.concat([counts, unsampled]).merge(census[["district", "x"]])
        return bs.BinomialModel("cases ~ x + s(district, bs='re') + s(cluster, bs='re')", data=data, trials="n")

    def _direct(self, counts: pd.DataFrame, census: pd.DataFrame) -> bs.FayHerriot:
        records = counts.loc[counts.index.repeat(CLUSTER)].reset_index(drop=True)
        records["hiv"] = records.index % CLUSTER < records["cases"]
        direct = bs.direct_estimates(records, "hiv", "district", cluster="cluster")
        options = {"se": "sd", "n": "n_eff", "transform": "logit", "df": "df" if "df=" in self.model else None}
        return bs.FayHerriot("estimate ~ x", data=census.join(direct, on="district"), area="district", **options)


@dataclass(frozen=True)
class Trend:
    """Counts by district in surveys five years apart, with the year as the calendar has it."""

    prevalence: float
    side: int = 6
    tested: int = 150
    surveys: int = 3

    def __str__(self) -> str:
        return f"binomial; {self.surveys} surveys of {self.side**2} districts, {self.prevalence:.0%}"

    def __call__(self, rng: np.random.Generator) -> Case:
        count, names = self.side**2, [f"D{i:03d}" for i in range(self.side**2)]
        row, column = np.divmod(np.arange(count), self.side)
        areas = bs.Areas.from_matrix((abs(row[:, None] - row) + abs(column[:, None] - column) == 1).astype(int), names)
        district, wave = np.tile(np.arange(count), self.surveys), np.repeat(np.arange(self.surveys), count)
        level = 0.35 * smooth_field(areas, rng) + 0.2 * rng.standard_normal(count)
        eta = level[district] - 0.15 * wave + 0.15 * rng.standard_normal(len(wave))
        risk, trials = expit(logit(self.prevalence) + eta), rng.poisson(self.tested, len(wave))
        data = pd.DataFrame(
            {"district": np.array(names)[district], "year": 2005 + 5 * wave, "n": trials, "people": 1.0}
        )
        formula = "cases ~ year + s(district, bs='bym2') + s(district, factor(year), bs='re')"
        model = bs.BinomialModel(
            formula, data=data.assign(cases=rng.binomial(trials, risk)), trials="n", weights="people", areas=areas
        )
        first, last = risk[:count], risk[-count:]

        def ask(fit):
            year = data["year"].max()
            changes = fit.contrast("year", within="district").xs(year, level="year")
            return {
                "district": (fit.prevalence(["district", "year"]).xs(year, level="year"), pd.Series(last, names)),
                "change": (fit.contrast("year"), against_first(mean_by(risk, data["year"]))),
                "change by district": (changes, pd.Series(last - first, names)),
            }

        return Case([model], ask)


@dataclass(frozen=True)
class TwoSurveys:
    """Two surveys of 2,500 people, fitted apart. Women are older, so adjusting matters."""

    def __str__(self) -> str:
        return "imputation; two surveys of 2,500 people in 6 regions"

    def __call__(self, rng: np.random.Generator) -> Case:
        (data, risks), (earlier, _) = self._survey(-1.3, rng), self._survey(-1.1, rng)
        regions = mean_by(data["risk"], data["region"]) - mean_by(earlier["risk"], earlier["region"])

        def ask(fit, before):
            return {
                "contrast": (fit.contrast("female"), against_first(mean_by(data["risk"], data["female"]))),
                "treatment effect": (fit.contrast("female", adjusted=True), np.diff(risks.mean(axis=1))[0]),
                "change": (bs.contrast(fit, before), data["risk"].mean() - earlier["risk"].mean()),
                "change by district": (bs.contrast(fit, before, by="region"), regions),
            }

        formula = "hiv ~ age + female + s(region, bs='re')"
        return Case([bs.ImputationModel(formula, data=each) for each in (data, earlier)], ask)

    def _survey(self, level: float, rng: np.random.Generator, people: int = 2500) -> tuple[pd.DataFrame, np.ndarray]:
        """The survey, and each person's true risk as a man and as a woman."""
        female, region = rng.integers(2, size=people), rng.integers(6, size=people)
        age = 5 * np.round(rng.uniform(3, 9, people) + female)
        risks = ndtr(level + 0.02 * (age - 30) + rng.normal(0, 0.2, 6)[region] + np.array([[0.0], [0.3]]))
        risk = risks[female, np.arange(people)]
        hiv = np.where(rng.random(people) < 0.85, rng.random(people) < risk, np.nan)
        return pd.DataFrame({"female": female, "region": region, "age": age, "hiv": hiv, "risk": risk}), risks
