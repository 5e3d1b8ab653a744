"""Writes a simulated sample in the files, columns and codes of a DHS or a PHIA survey."""

from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyogrio.raw
import shapely

from bayessel.data.surveys.indicators import STEPS
from bayessel.selection.simulated_surveys.country import REGIONS
from bayessel.selection.simulated_surveys.fieldwork import TEAM_SIZE

YEAR = 2020
Labels = dict[float, str]
REGION_LABELS: Labels = dict(enumerate(REGIONS, 1))
SEX: Labels = {1: "male", 2: "female"}
RESIDENCE: Labels = {1: "urban", 2: "rural"}
BLOOD: Labels = {1: "blood taken", 2: "not present", 3: "refused", 4: "sample lost"}
RESULT: Labels = {
    0: "hiv negative",
    1: "hiv  positive",
    2: "hiv2 positive",
    3: "hiv1 & hiv2 positive",
    7: "indeterminant",
}


def _stata(path: Path, columns: dict[str, object], labels: dict[str, Labels]) -> None:
    path.parent.mkdir(exist_ok=True)
    # A fixed date, so that one seed gives the same bytes.
    pd.DataFrame(columns).to_stata(
        path,
        write_index=False,
        value_labels=labels,
        data_label="Simulated: nobody here is real",
        time_stamp=datetime(2020, 1, 1),
    )


def _normalised(weight: pd.Series) -> pd.Series:
    """Weights that average one, with six implied decimals."""
    return (1e6 * weight / weight.mean()).round().astype("int32")


def _household_members(people: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """The eligible, mixed with children, elders, members who slept away, and households not asked for blood."""
    shared = ["cluster", "household", "stratum", "region", "urban", "team", "weight", "male", "age"]

    def others(share: float) -> pd.DataFrame:
        return people[shared].sample(frac=share, random_state=rng)

    children, elders, away, unasked = others(0.6), others(0.08), others(0.03), others(0.3)
    children["age"] = rng.integers(15, size=len(children))
    elders["age"] = np.where(rng.random(len(elders)) < 0.02, 98, rng.integers(60, 90, len(elders)))
    unasked["household"] += people["household"].max()
    groups = [people, children, elders, away.assign(slept=0), unasked.assign(subsample=0)]
    members = pd.concat(groups).fillna({"slept": 1, "subsample": 1})
    members = members.sort_values(["cluster", "household"], kind="stable", ignore_index=True)
    members["line"] = 1 + members.groupby(["cluster", "household"]).cumcount()
    # Women are interviewed in every household, and men only where blood is asked for.
    women = (members["subsample"] == 0) & (members["male"] == 0)
    members["interviewed"] = members["interviewed"].eq(True) | women
    members.loc[women, "interview_weight"] = members["weight"]
    members.loc[women, "interviewer"] = 101 + TEAM_SIZE * members["team"] + members["household"] % 2
    return members


def write_dhs(
    folder: Path, clusters: pd.DataFrame, people: pd.DataFrame, rng: np.random.Generator, year: int = YEAR
) -> None:
    """The PR, IR, MR and AR recodes and the GE shapefile, each in its own folder."""
    members = _household_members(people, rng)
    blood = members["status"].map({"tested": 1, "absent": 2, "refused": 3, "other": 4})
    household: dict[str, object] = {
        "hv000": "XX7",
        "hv001": members["cluster"],
        "hv002": members["household"],
        "hvidx": members["line"],
        "hv005": _normalised(members["weight"]),
        "hv007": year,
        "hv018": 101 + TEAM_SIZE * members["team"] + members["household"] % TEAM_SIZE,
        "hv021": members["cluster"],
        "hv022": members["stratum"],
        "hv023": members["stratum"],
        "hv024": members["region"] + 1,
        "hv025": 2 - members["urban"],
        "hv027": members["subsample"].astype(int),
        "hv028": _normalised(members["weight"]) * members["subsample"].astype(int),
        "hv103": members["slept"].astype(int),
        "hv104": 2 - members["male"],
        "hv105": members["age"],
    }
    # Who took the blood is recorded for fewer refusers than others, so as an instrument it leaks the answer.
    recorded = rng.random(len(members)) < np.where(blood == 3, 0.6, 0.95)
    for male, prefix, recode, letter in ((0, "ha", "IR", "v"), (1, "hb", "MR", "mv")):
        asked = blood.notna() & (members["male"] == male)
        household[f"{prefix}63"] = blood.where(asked)
        household[f"{prefix}65"] = (2 - members["interviewed"]).where(asked)
        household[f"{prefix}70"] = (501 + members["team"]).where(asked & recorded & (blood != 2))
        rows = members[members["interviewed"] & (members["male"] == male)]
        answers = {
            "000": "XX7",
            "001": rows["cluster"],
            "002": rows["household"],
            "003": rows["line"],
            "005": _normalised(rows["interview_weight"]),
            "012": rows["age"],
            "021": rows["cluster"],
            "022": rows["stratum"],
            "023": rows["stratum"],
            "024": rows["region"] + 1,
            "025": 2 - rows["urban"],
            "028": rows["interviewer"].astype(int),
        }
        _stata(
            folder / f"XX{recode}71DT" / f"XX{recode}71FL.DTA",
            {letter + number: values for number, values in answers.items()},
            {f"{letter}024": REGION_LABELS, f"{letter}025": RESIDENCE},
        )
    labels = {"hv024": REGION_LABELS, "hv025": RESIDENCE, "hv104": SEX, "hv105": {98.0: "don't know"}}
    _stata(folder / "XXPR71DT" / "XXPR71FL.DTA", household, labels | {"ha63": BLOOD, "hb63": BLOOD})

    tested = members[blood == 1].sample(frac=1, random_state=rng)
    positive = rng.choice([1, 2, 3], len(tested), p=[0.97, 0.02, 0.01])
    negative = rng.choice([0, 7], len(tested), p=[0.999, 0.001])
    results: dict[str, object] = {
        "hivclust": tested["cluster"],
        "hivnumb": tested["household"],
        "hivline": tested["line"],
        "hiv03": np.where(tested["hiv"] == 1, positive, negative),
        "hiv05": _normalised(tested["test_weight"]),
    }
    _stata(folder / "XXAR71DT" / "XXAR71FL.DTA", results, {"hiv03": RESULT})
    _write_points(folder / "XXGE71FL" / "XXGE71FL.shp", clusters)


def _write_points(path: Path, clusters: pd.DataFrame) -> None:
    path.parent.mkdir(exist_ok=True)
    east, north = clusters["gps_longitude"].fillna(0), clusters["gps_latitude"].fillna(0)
    fields = {
        "DHSCLUST": clusters["cluster"].to_numpy(float),
        "DHSREGCO": clusters["region"].to_numpy(float) + 1,
        "DHSREGNA": np.array(REGIONS, object)[clusters["region"]],
        "SOURCE": np.where(clusters["gps_longitude"].isna(), "MIS", "GPS").astype(object),
        "URBAN_RURA": np.where(clusters["urban"], "U", "R").astype(object),
        "LATNUM": north.to_numpy(),
        "LONGNUM": east.to_numpy(),
    }
    points = shapely.to_wkb(shapely.points(east.to_numpy(), north.to_numpy()))
    # GDAL misreads paths that hold "!" or ";", so it writes elsewhere.
    with TemporaryDirectory() as scratch:
        made = str(Path(scratch) / path.name)
        pyogrio.raw.write(made, points, list(fields.values()), list(fields), geometry_type="Point", crs="EPSG:4326")
        for part in Path(scratch).iterdir():
            (path.parent / part.name).write_bytes(part.read_bytes())


def _cascade(people: pd.DataFrame) -> dict[str, pd.Series]:
    """1 is yes and 2 is no. 3 marks those who stopped at an earlier step, and 99 everyone else."""
    complete = people["aware"].notna()
    steps = {name: (2 - people[step]).fillna(3).where(complete, 99) for step, name in STEPS.items()}
    return {"tri90": (2 - complete).where(people["hiv"] == 1, 99), **steps}


def write_phia(
    folder: Path, clusters: pd.DataFrame, people: pd.DataFrame, rng: np.random.Generator, year: int = YEAR
) -> None:
    """The adult interview and biomarker files, and the clusters' centroids. They name no interviewer."""
    tested = people["status"] == "tested"
    shared = {
        "personid": [f"XX{number:08d}" for number in 1 + np.arange(len(people))],
        "householdid": [f"XX{a:04d}{b:04d}" for a, b in zip(people["cluster"], people["household"], strict=True)],
        "centroidid": [f"XX{number:06d}" for number in people["cluster"]],
        "varstrat": people["stratum"],
        "varunit": people.groupby("stratum")["cluster"].rank(method="dense").astype(int),
        "province": people["region"] + 1,
        "urban": 2 - people["urban"],
        "gender": 2 - people["male"],
        "age": people["age"],
    }
    labels = {"province": REGION_LABELS}
    interview = {"indstatus": 2 - people["interviewed"], "intwt0": people["interview_weight"]}
    _stata(folder / f"xxphia{year}adultind.dta", shared | interview, labels)
    results = {
        "bt_status": 2 - tested,
        "hivstatusfinal": (2 - people["hiv"]).fillna(99),
        "btwt0": people["test_weight"],
        **(_cascade(people) if "aware" in people else {}),
    }
    # The rows are in another order, so only a join on the id is right.
    rows = pd.DataFrame(shared | results)[people["interviewed"]].sample(frac=1, random_state=rng)
    _stata(folder / f"xxphia{year}adultbio.dta", {str(name): values for name, values in rows.items()}, labels)
    centroids = {
        "centroidid": [f"XX{number:06d}" for number in clusters["cluster"]],
        "latitude": clusters["gps_latitude"].round(6),
        "longitude": clusters["gps_longitude"].round(6),
    }
    _stata(folder / f"xxphia{year}centroids.dta", dict(centroids), {})
