"""However a simulated table is spelt, shaped or damaged, it gives the same burden or a message that names the cause."""

import re
import tempfile
import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayessel as bs

DISTRICTS = ["Chongwe", "São Tomé", "Kafue", "Mongu"]
STARTS = range(0, 65, 5)
KEYS = ["district", "sex", "residence", "age"]
CELLS = pd.MultiIndex.from_product([DISTRICTS, ["female", "male"], ["urban", "rural"], STARTS], names=KEYS)
TRUTH = pd.Series(np.random.default_rng(1).integers(200, 60_000, len(CELLS)), CELLS, name="people").reset_index()
MAP = bs.Areas.from_edges(pairwise(DISTRICTS))
FEW_THEN_MANY = pytest.mark.parametrize("examples", [10, pytest.param(100, marks=pytest.mark.slow)])

#: The headers, and the words for female, male, urban, rural and a total.
LANGUAGES = [
    (["District", "Sex", "Residence", "Age group", "Population"], ["Female", "Male", "Urban", "Rural", "Total"]),
    (["ADM2_EN", "GENDER", "URBAN_RURAL", "AGE", "VALUE"], ["F", "M", "URBAN", "RURAL", "ALL"]),
    (
        ["Département", "Sexe", "Milieu", "Groupe d'âge", "Effectif"],
        ["Femmes", "Hommes", "Urbaine", "Rurale", "Ensemble"],
    ),
    (["Distrito", "Sexo", "Situação", "Faixa etária", "Pessoas"], ["Mulheres", "Homens", "Urbana", "Rural", "Total"]),
]
#: A closed band and the open one.
BANDS = [
    ("{0}-{1}", "{0}+"),
    ("{0} \u2013 {1}", "{0} and over"),
    ("{0:02}_{1:02}", "{0}plus"),
    ("Y{0:03}_{1:03}", "Y{0:03}_999"),
    ("De {0} a {1} anos", "De {0} anos ou mais"),
    ("{0} à {1} ans", "{0} ans et plus"),
]
styles = st.fixed_dictionaries(
    {
        "language": st.sampled_from(LANGUAGES),
        "bands": st.sampled_from(BANDS),
        "case": st.sampled_from([str, str.upper, " {} ".format]),
        "across": st.lists(st.sampled_from(KEYS[1:]), unique=True),
        "totals": st.lists(st.sampled_from(KEYS), unique=True, max_size=2),
        "thousands": st.sampled_from(["", ",", ".", " "]),
        "separator": st.sampled_from([",", ";", "\t"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
        "extras": st.sets(st.sampled_from(["title", "tags", "notes", "numbers", "year", "shuffled"])),
        "areas": st.sampled_from([None, MAP]),
    }
)


def written(cells, style):
    """The text of a file. Totals are those of the true counts, whatever has become of `cells`."""
    (headers, (*levels, total)), (closed, opened), extras = style["language"], style["bands"], style["extras"]
    whole = TRUTH
    for key in style["totals"]:
        sums = whole.groupby([other for other in KEYS if other != key], as_index=False)["people"].sum()
        whole = pd.concat([whole, sums.assign(**{key: total})])
    table = pd.concat([cells, whole[len(TRUTH) :]], ignore_index=True).astype(object)
    table["people"] = [n if isinstance(n, str) else f"{n:,}".replace(",", style["thousands"]) for n in table["people"]]
    words = dict(zip(["female", "male", "urban", "rural"], levels, strict=True))
    words |= {start: (closed if start < STARTS[-1] else opened).format(start, start + 4) for start in STARTS}
    table[KEYS] = table[KEYS].map(lambda label: style["case"](words.get(label, label)))
    if across := style["across"]:
        table["again"] = table.groupby(KEYS).cumcount()
        table = table.pivot(
            index=[key for key in [*KEYS, "again"] if key not in across], columns=across, values="people"
        )
        table = (
            table.set_axis([" ".join(np.atleast_1d(name)) for name in table], axis=1)
            .reset_index()
            .drop(columns="again")
        )
    table = table.rename(columns=dict(zip([*KEYS, "people"], headers, strict=True)))
    table = table.sample(frac=1, random_state=0) if "shuffled" in extras else table
    if "numbers" in extras:
        table.insert(0, "No", range(1, len(table) + 1))
    table = table.assign(year=2020) if "year" in extras else table
    head, *rows = table.to_csv(index=False, sep=style["separator"]).splitlines()
    tags = [style["separator"].join(["#population+f"] * table.shape[1])] * ("tags" in extras)
    title, notes = ["Table 7: Population by age and sex", ""], ["", "Source: simulated", "* Provisional"]
    return "\n".join([*title * ("title" in extras), head, *tags, *rows, *notes * ("notes" in extras), ""])


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(2)
    people = TRUTH.query("15 <= age < 50").sample(2000, replace=True, random_state=rng)[KEYS].reset_index(drop=True)
    people["age"] += rng.integers(5, size=len(people))
    risk = 0.004 * people["age"] + 0.1 * (people["residence"] == "urban") + 0.05 * (people["sex"] == "female")
    formula = "hiv ~ age + sex + residence + district"
    return bs.ImputationModel(
        formula, data=people.assign(hiv=rng.random(len(people)) < risk), area="district"
    ).fit_map()


@pytest.fixture(scope="module")
def right(fit):
    """The burden in each district, from a census table that is built by hand."""
    years = TRUTH.query("15 <= age < 50").merge(pd.DataFrame({"year": range(5)}), how="cross")
    years = years.assign(age=years["age"] + years.pop("year"), people=years["people"] / 5)
    return fit.burden("people", data=years)["estimate"]


def burden_and_messages(fit, cells, style):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True, action="always") as caught:
        (path := Path(folder) / "p.csv").write_text(written(cells, style), style["encoding"])
        try:
            burden = fit.burden("people", data=bs.read_population(path, style["areas"], ages=(15, 49), quiet=True))
        except bs.InputError as error:
            return None, str(error)
    return burden["estimate"], " ".join(str(warning.message) for warning in caught)


@FEW_THEN_MANY
def test_every_spelling_and_shape_gives_the_same_burden(fit, right, examples):
    @settings(max_examples=examples)
    @given(styles)
    def check(style):
        burden, said = burden_and_messages(fit, TRUTH, style)
        assert said == ""
        pd.testing.assert_series_equal(burden, right, check_index_type=False)

    check()


def at(row, **changes):
    return pd.concat([TRUTH[:row], TRUTH[row : row + 1].assign(**changes), TRUTH[row + 1 :]])


#: What is done at one row, and what a message must then name.
DAMAGE = {
    "a lost row": (lambda row, cell: TRUTH.drop(row), "no count for '{district}, {sex}, {residence}, {age}-"),
    "a blank": (lambda row, cell: at(row, people=""), "no count for '{district}, {sex}, {residence}, {age}-"),
    "a word": (lambda row, cell: at(row, people="many"), "'many'"),
    "a negative count": (lambda row, cell: at(row, people="-40"), "'-40'"),
    "a row twice": (lambda row, cell: pd.concat([TRUTH, TRUTH[row : row + 1]]), "more than one count for {district}"),
    "a misspelt district": (lambda row, cell: at(row, district="Xanadu"), "Xanadu|no count for '{district}"),
    "a misspelt sex": (lambda row, cell: at(row, sex="Zemale"), "Zemale"),
    "a date for a band": (lambda row, cell: at(row, age="Oct-14"), "Oct-14"),
    "a lost band": (lambda row, cell: TRUTH[TRUTH["age"] != cell["age"]], "no band for ages {age}-"),
    "a lost sex": (lambda row, cell: TRUTH[TRUTH["sex"] != cell["sex"]], "counts only|no count for .*, {sex}"),
    "a district's lost residence": (
        lambda row, cell: TRUTH.query("district != @cell.district or residence != @cell.residence"),
        "{district}, {residence}|no count for '{district}",
    ),
}


@FEW_THEN_MANY
def test_damage_gives_the_same_burden_or_a_message_that_names_it(fit, right, examples):
    @settings(max_examples=examples)
    @given(styles, st.sampled_from(list(DAMAGE)), st.sampled_from(TRUTH.query("15 <= age < 50").index.tolist()))
    def check(style, kind, row):
        (damage, cause), cell = DAMAGE[kind], TRUTH.loc[row]
        burden, said = burden_and_messages(fit, damage(row, cell), style)
        same = burden is not None and len(burden) == len(right) and np.allclose(burden, right)
        assert same or re.search(cause.format(**cell), said, re.IGNORECASE), said

    check()
