"""What a survey can be read for. Another biomarker of the DHS household file is one more row of `INDICATORS`."""

from collections.abc import Mapping
from dataclasses import dataclass

from bayessel.data.surveys.people import Results
from bayessel.data.vocabulary import Band
from bayessel.errors import InputError, choose

#: The steps of the treatment cascade, each among those at the step before, and PHIA's column for each.
STEPS = {"aware": "tri90aware", "treated": "tri90art", "suppressed": "tri90vls"}
#: The months of age at which DHS takes a child's blood.
CHILD_MONTHS = (6, 59)


@dataclass(frozen=True)
class Biomarker:
    """Columns of the DHS household file. A women's column, such as ha55, stands for the men's too."""

    #: 0 for measured, 3 for absent, 4 for refused, and 6 or 9 for other.
    status: str
    #: The columns that may hold the result, with the meanings of their codes. The first that was collected is used.
    results: Mapping[str, Results]
    #: Who asked for the blood.
    fieldworker: str


@dataclass(frozen=True)
class Indicator:
    #: The reader's column of results, and the condition's name in sentences.
    outcome: str
    condition: str
    layouts: tuple[str, ...]
    #: None for HIV, whose results come in a file of their own.
    biomarker: Biomarker | None = None
    of_children: bool = False
    has_steps: bool = False
    #: The indicator to read in its place, if the survey did not measure these people.
    otherwise: str | None = None

    @property
    def ages(self) -> Band:
        """The ages of the headline, as surveys and UNAIDS publish it."""
        return (0, 4) if self.of_children else (15, 49)


_ANAEMIC: Results = {1: 1, 2: 1, 3: 1, 4: 0, 9: None}
_RAPID_TEST: Results = {0: 0, 1: 1, 3: None, 4: None, 6: None, 9: None}
# DHS's tables count an undetermined smear among those tested.
_SMEAR: Results = {0: 0, 1: 1, 6: 0, 7: None, 9: None}

INDICATORS = {
    "hiv": Indicator("hiv", "HIV", ("dhs", "phia")),
    "cascade": Indicator("hiv", "HIV", ("phia",), has_steps=True),
    "anaemia": Indicator(
        "anaemia",
        "anaemia",
        ("dhs",),
        Biomarker("ha55", {"ha57": _ANAEMIC, "ha57a": _ANAEMIC}, "ha21b"),
        otherwise="child_anaemia",
    ),
    "child_anaemia": Indicator(
        "anaemia",
        "anaemia",
        ("dhs",),
        Biomarker("hc55", {"hc57": _ANAEMIC, "hc57a": _ANAEMIC}, "hc21b"),
        of_children=True,
    ),
    "malaria": Indicator(
        "malaria",
        "malaria",
        ("dhs",),
        Biomarker("hml33", {"hml35": _RAPID_TEST, "hml32": _SMEAR}, "hml36"),
        of_children=True,
    ),
}


def indicator_named(name: str, layout: str) -> str:
    """The key of an indicator that surveys of this layout have."""
    key = choose(name, INDICATORS, "indicator")
    if layout not in (layouts := INDICATORS[key].layouts):
        offered = " or ".join(other for other, indicator in INDICATORS.items() if layout in indicator.layouts)
        raise InputError(
            f"The indicator {key!r} is read from {layouts[0].upper()} files, and these are {layout.upper()}. "
            f"Give another survey, or choose {offered}."
        )
    return key
