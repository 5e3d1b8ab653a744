"""The model that `bayessel survey` chooses for the surveys that it has read, as lines of an analysis file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from bayessel.analysis.toml_text import comment, setting
from bayessel.data.surveys.indicators import STEPS, Indicator
from bayessel.data.surveys.people import FEW_PEOPLE

_CLUSTERS = "The cluster effect allows for neighbours being alike."


@dataclass(frozen=True, eq=False)
class DefaultModel:
    #: The people of every survey.
    data: pd.DataFrame
    indicator: Indicator
    area: str
    #: The keys that describe the map, if there is one; the names of the areas' covariates; and whether any survey names
    #: its interviewers.
    the_map: Mapping[str, object]
    covariates: Sequence[str]
    names_interviewers: bool

    def varies(self, name: str, people: pd.DataFrame | None = None) -> bool:
        people = self.data if people is None else people
        return name in people and people[name].nunique() > 1

    @property
    def is_corrected(self) -> bool:
        """A handful of refusals can neither move the estimate nor teach the model anything."""
        asked = self.data[self.data["ignorable"] == 0]
        return (
            self.names_interviewers
            and asked["consent"].value_counts().reindex([0, 1], fill_value=0).min() >= FEW_PEOPLE
        )

    @property
    def _places(self) -> dict[str, str]:
        areas = {self.area: "bym2" if self.the_map else "re"} if self.varies(self.area) else {}
        return areas | {"cluster": "re"}

    def _formula(self, response: str, age: str, people: pd.DataFrame, *last: str) -> str:
        persons = [name for name in ("sex", "residence") if self.varies(name, people)]
        if self.varies("survey"):
            persons = [f"survey * ({' + '.join(persons)})" if persons else "survey"]
        places = [f"s({column}, bs='{basis}')" for column, basis in self._places.items()]
        return f"{response} ~ " + " + ".join([*persons, age, *self.covariates, *places, *last])

    def _outcome(self, response: str, age: str, people: pd.DataFrame) -> str:
        """With several surveys, each area and each age band departs from the common change by an amount of its own."""
        changing = [name for name in (self.area, "age_group") if self.varies("survey") and self.varies(name)]
        return self._formula(response, age, people, *(f"s(factor({name}), survey, bs='re')" for name in changing))

    def blocks(self) -> list[str]:
        """The keys above the first table."""
        condition, young = self.indicator.condition, self.indicator.of_children
        age = "s(age, k=4)" if young else "s(age, k=5)"
        outcome = self._outcome(
            self.indicator.outcome, "s(age, k=5, by=sex)" if self.varies("sex") and not young else age, self.data
        )
        if self.is_corrected:
            why = "Corrects for refusal, from how interviewers differ in getting consent."
            why += " One link between refusal and the result serves every survey." * self.varies("survey")
            blocks = [
                setting("family", "selection", why),
                setting(
                    "selection",
                    self._formula("consent", age, self.data, "s(interviewer, bs='re')"),
                    "Who agrees to the test. A column that is here and not in `outcome` is an instrument: it is "
                    f"assumed to have no bearing on {condition}. Only the interviewer should be. Places stand in both, "
                    "so that differences between the places where teams worked are not credited to interviewers.",
                ),
                setting("outcome", outcome, f"Who has {condition}. {_CLUSTERS}"),
                setting(
                    "linked",
                    list(self._places),
                    f"Places where many refuse may have more {condition}, or less. The model learns how much, so that "
                    "it does not take that for an effect of refusal.",
                ),
                setting(
                    "copula",
                    "average",
                    f"Averages over the shapes and signs of the link between refusal and {condition}.",
                ),
                setting(
                    "ignorable", "ignorable", "Those not interviewed, or whose blood was lost, are predicted only."
                ),
            ]
        else:
            lack = (
                "Hardly anyone refused, so the survey"
                if self.names_interviewers
                else "The survey has no instrument, so it"
            )
            why = (
                f"{lack} cannot show whether those who refused differ. They are taken to be like the tested of their "
                "kind, and `risk_ratios` below gives the range if they are not."
            )
            blocks = [
                setting("family", "imputation", why),
                setting("formula", outcome, f"Who has {condition}. {_CLUSTERS}"),
            ]
        design = {"weights": "weight", "cluster": "cluster", "strata": "stratum", "area": self.area, **self.the_map}
        lines = [setting(key, value) for key, value in design.items() if value is not None]
        why = "The design. `weight` is from before testing: the published test weight already adjusts for refusal."
        if self.the_map:
            lines.append(comment('Also: areas_label = "NAME", areas_where = { level = 2 }, areas_encoding = "cp1252".'))
        return [*blocks, "\n".join([comment(why), *lines])]

    def cascade(self) -> str:
        """The table [cascade]."""
        why = "Each step is fitted to the people at the step before, and the draws are chained."
        formulas = [
            setting(step, self._outcome(step, "s(age, k=4)", self.data[self.data[step].notna()])) for step in STEPS
        ]
        return "\n".join(["[cascade]", comment(why), *formulas])
