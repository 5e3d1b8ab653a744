"""The simulated tables and the outlines that the manual's examples use."""

from pathlib import Path
from typing import Literal, overload

import pandas as pd

from bayessel.data.areas import Areas
from bayessel.data.boundaries import read_areas
from bayessel.data.tables import read_table
from bayessel.errors import BayesselWarning, InputError, closest
from bayessel.threads import quietly

type TableName = Literal[
    "survey",
    "biomarkers",
    "insurance",
    "trial",
    "small_areas",
    "small_area_records",
    "district_survey",
    "district_census",
    "district_truth",
    "cohort",
    "blood_pressure",
]
type OutlineName = Literal["provinces", "small_area_outlines", "district_outlines"]

#: Each example's file, and for outlines the field that names the areas. pyproject.toml puts the files in the wheel.
EXAMPLES: dict[str, tuple[str, str | None]] = {
    "survey": ("selection_survey.csv", None),
    "biomarkers": ("biomarkers_simulated.csv", None),
    "trial": ("rtm_trial_simulated.csv", None),
    "insurance": ("insurance_simulated.csv", None),
    "provinces": ("zambia.geojson", "province"),
    "small_areas": ("smallarea_districts.csv", None),
    "small_area_records": ("smallarea_records.csv", None),
    "small_area_outlines": ("smallarea_outlines.geojson", "district"),
    "district_survey": ("district_survey.dta", None),
    "district_census": ("district_census.csv", None),
    "district_truth": ("district_truth.csv", None),
    "district_outlines": ("district_outlines.zip", "district"),
    "cohort": ("rtm_hptn064_simulated.csv", None),
    "blood_pressure": ("rtm_blood_pressure_simulated.csv", None),
}
_HERE = Path(__file__).resolve().parent
#: The package's own files, those that a wheel adds, and where a clone keeps the latter.
_FOLDERS = (_HERE, _HERE / "example_files", _HERE.parents[1] / "models" / "data")


@overload
def load_example(name: TableName) -> pd.DataFrame: ...
@overload
def load_example(name: OutlineName) -> Areas: ...
@overload
def load_example(name: str) -> pd.DataFrame | Areas: ...
def load_example(name: str) -> pd.DataFrame | Areas:
    """A simulated table, or the outlines that go with one. They come with the package, so nothing is downloaded.

    Parameters
    ----------
    name : str
        - "survey", an HIV survey with refusals, and "provinces", its outlines of Zambia.
        - "biomarkers", haemoglobin and ferritin with refusals, and "insurance", a treatment that people chose. Both
          are in those provinces.
        - "small_areas", a direct estimate for each district of Malawi; "small_area_records", a row a person; and
          "small_area_outlines", in which Likoma is an island.
        - "district_survey", a survey of invented districts, with "district_census", "district_outlines" and
          "district_truth", the true prevalences.
        - "cohort", binary outcomes at repeated visits; "trial", the same with a run-in, two arms and people who
          differ for good, of whom 3,000 were screened and 1,202 positive; and "blood_pressure", before and after.

    Returns
    -------
    DataFrame or Areas
        A new copy each time: Areas for "provinces" and the outlines, and otherwise a table. Nobody in a table is real.
        The outlines of Zambia and Malawi are Natural Earth's (public domain).

    Examples
    --------
    >>> import bayessel as bs
    >>> survey, provinces = bs.load_example("survey"), bs.load_example("provinces")
    """
    if not isinstance(name, str) or name not in EXAMPLES:
        near = closest(name, list(EXAMPLES)) if isinstance(name, str) else None
        hint = "" if near is None else f" Did you mean {near!r}?"
        raise InputError(f"There is no example {name!r}.{hint} The examples are {', '.join(map(repr, EXAMPLES))}.")
    file, id_field = EXAMPLES[name]
    for folder in _FOLDERS:
        if (path := folder / file).is_file():
            if id_field is None:
                return read_table(path)
            # The reader asks whether an island is a gap in the outlines. Likoma really is an island.
            with quietly(BayesselWarning):
                return read_areas(path, id=id_field)
    raise InputError(f"The example {name!r} needs {file}, which this installation lacks. Install bayessel again.")
