"""The words in which checks and plots speak of a model's first response, which is consent or a treatment."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Words:
    #: The first equation's name, its response, and what the model corrects for.
    equation: str
    choice: str
    bias: str
    #: The values of `among=` for a first response of 0 and of 1, and the first of those groups as a noun.
    groups: tuple[str, str]
    others: str
    #: The column of the instrument's table that holds the mean outcome.
    outcome: str
    #: What a dependence below zero, and one above zero, says.
    signs: tuple[str, str]
    #: Places, by their first response, and what they have if the effects are related one way, the other, or neither.
    places: str
    links: tuple[str, str, str]
    #: The call that shows the range of answers.
    curve: str = "sensitivity()"


BINARY = Words(
    "selection",
    "consent",
    "refusal",
    ("untested", "tested"),
    "those who refused",
    "positivity",
    ("refusers are more often positive", "refusers are less often positive"),
    "more people refuse",
    ("more cases", "fewer cases", "no clear difference in cases"),
    "sensitivity(risk_ratios=[1, 2, 3])",
)
CONTINUOUS = replace(
    BINARY,
    outcome="mean",
    signs=("refusers have higher values", "refusers have lower values"),
    links=("higher values", "lower values", "no clear difference in values"),
    curve="sensitivity()",
)
TREATMENT = Words(
    "treatment",
    "treatment",
    "confounding",
    ("untreated", "treated"),
    "hidden confounders",
    "positivity",
    ("the treated were at lower risk to begin with", "the treated were at higher risk to begin with"),
    "fewer people are treated",
    BINARY.links,
)
