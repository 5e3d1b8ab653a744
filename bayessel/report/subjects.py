"""What a report is about, in words: the condition, and the people among whom it is counted."""

from dataclasses import dataclass

import pandas as pd

from bayessel.data.population.sample import Sample
from bayessel.data.vocabulary import Band
from bayessel.report.language import Language, marked

#: A condition's prevalence, and those who have it. Other languages need each as a whole phrase.
_CONDITIONS = {
    "HIV": (marked("HIV prevalence"), marked("{people} living with HIV")),
    "anaemia": (marked("Anaemia prevalence"), marked("{people} with anaemia")),
    "malaria": (marked("Malaria prevalence"), marked("{people} with malaria")),
    None: (marked("Prevalence"), marked("{people} affected")),
}
_ANY_CONDITION = (marked("{condition} prevalence"), marked("{people} living with {condition}"))
_GROUPS = {None: marked("people"), "female": marked("women"), "male": marked("men")}


@dataclass(frozen=True)
class Subject:
    condition: str | None = None
    ages: Band | None = None
    #: For a survey of one sex, that sex; and for one of young children, their first and last month of age.
    sex: str | None = None
    months: Band | None = None

    @classmethod
    def of_survey(cls, data: pd.DataFrame, condition: str | None, ages: Band | None) -> "Subject":
        coding = Sample(data, (), None, None, None, None).coding("sex")
        sexes, months = list(coding.values) if coding else [], None
        if ages is not None and ages[1] < 5 and pd.api.types.is_numeric_dtype(data.get("age_months")):
            months = max(int(data["age_months"].min()), 12 * ages[0]), 12 * ages[1] + 11
        return cls(condition, ages, sexes[0] if len(sexes) == 1 else None, months)

    @property
    def is_everyone(self) -> bool:
        return self.ages is None and self.sex is None

    def people(self, say: Language) -> str:
        """Such as "women aged 15 to 49"."""
        if self.months is not None and self.sex is None:
            return say("children aged {first} to {last} months", first=self.months[0], last=self.months[1])
        group = say(_GROUPS[self.sex])
        return (
            say("{people} aged {first} to {last}", people=group, first=self.ages[0], last=self.ages[1])
            if self.ages
            else group
        )

    def measure(self, say: Language) -> str:
        """Such as "HIV prevalence"."""
        return say(_CONDITIONS.get(self.condition, _ANY_CONDITION)[0], condition=self.condition)

    def affected(self, say: Language, people: str | None = None) -> str:
        """Such as "women aged 15 to 49 with anaemia"."""
        phrase = _CONDITIONS.get(self.condition, _ANY_CONDITION)[1]
        return say(phrase, people=people or self.people(say), condition=self.condition)
