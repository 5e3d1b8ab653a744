"""Analysis files are checked before anything is fitted, and results are swapped in whole."""

import os
from pathlib import Path

import pytest

import bayessel
from bayessel import BayesselWarning, FayHerriot, ImputationModel, InputError, SelectionModel
from bayessel.analysis.families import FAMILIES, Lazy
from bayessel.analysis.file import read_analysis
from bayessel.analysis.folder import safe_stems, staged, writable_folder
from bayessel.analysis.inputs import direct_table, read_inputs

SELECTION = """family = "selection"
title = "Zambézia"
data = "survey.csv"
selection = "consent ~ age + interviewer"
outcome = "hiv ~ age"
"""
AREAS = 'family = "smallarea"\ndata = "survey.csv"\nformula = "estimate ~ 1"\narea = "region"\nse = "sd"\n'
COUNTS = 'family = "rtm"\nscreened = 90\nscreened_positive = 30\n[counts]\nbaseline = [0, 30]\n'
SURVEY = "Region,AGE,hiv,rural,zone\na,20,1,1,n\na,70,0,2,n\nb,30,0,1,s\nb,31,1,1,s\nb,32,0,2,s\n"


@pytest.fixture
def read(tmp_path):
    (tmp_path / "survey.csv").write_text(SURVEY)

    def read(text, encoding="utf-8", **options):
        (tmp_path / "analysis.toml").write_bytes(text.encode(encoding))
        return read_analysis(tmp_path / "analysis.toml", **options)

    return read


@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_a_file_reads_alike_from_any_editor(read, tmp_path, encoding, end):
    analysis = read((SELECTION + "tau = 0\n[nuts]\ndraws = 50\n").replace("\n", end), encoding)
    assert (analysis.family, analysis.title, analysis.data) == (SelectionModel, "Zambézia", tmp_path / "survey.csv")
    assert analysis.arguments == {"selection": "consent ~ age + interviewer", "outcome": "hiv ~ age", "tau": 0}
    assert analysis.tables["nuts"] == {"draws": 50, "seed": 1}


def test_paths_are_relative_to_the_file_and_flags_replace_them(read, tmp_path):
    text = SELECTION + "areas = 'maps\\a.shp'\n[report]\ncensus = 'people.csv'\n"
    analysis = read(text, data=Path("other.csv"))
    assert analysis.inputs[1:] == [Path("other.csv"), tmp_path / "maps" / "a.shp", tmp_path / "people.csv"]


def test_random_seed_is_another_name_for_seed(read):
    assert read(SELECTION + "[nuts]\nrandom_seed = 7").tables["nuts"] == {"seed": 7}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=list(FAMILIES))
def test_everything_that_a_family_names_exists(family):
    assert family.model.load() is getattr(bayessel, family.class_name)
    assert all(callable(part.load()) for part in vars(family).values() if isinstance(part, Lazy))


def test_class_names_serve_as_families(read):
    assert read(AREAS.replace("smallarea", "FayHerriot")).family is FayHerriot
    assert read('family = "Imputation"\nformula = "y ~ 1"\ndata = "a.csv"').family is ImputationModel


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a line such as family"),
        (SELECTION.replace("family", "famly"), "'famly'"),
        (SELECTION.replace('"selection"', '"selecton"'), "Did you mean 'selection'"),
        (SELECTION + 'copla = "J90"', "Unknown key 'copla'.*Did you mean 'copula'"),
        (SELECTION + "[nust]\ndraws = 5", "Did you mean 'nuts'"),
        (SELECTION + "[nuts]\ndraw = 5", r"in \[nuts\].*Did you mean 'draws'"),
        (SELECTION + "[map]\nsed = 5", "Did you mean 'seed'"),
        (SELECTION + "[read]\nshet = 1", "Did you mean 'sheet'"),
        (SELECTION + "[report]\ntreshold = 0.1", "Did you mean 'threshold'"),
        (SELECTION + "[save]\ndata = 'no'", "must be true or false"),
        (SELECTION + "[save]\ndata = [1]", "a list of columns"),
        (SELECTION + "[nuts]\ngraph = 'mine'", "Unknown key 'graph'"),
        (SELECTION + "[nuts]\nseed = 1\nrandom_seed = 2", "Keep seed"),
        (SELECTION + "[nuts]\nseed = 1\ncopula = 'J90'", "Move it above the first"),
        (SELECTION + "[nuts]\ndraws = '500'", "draws must be a whole number, not '500'"),
        (SELECTION + "[nuts]\nchains = true", "not true"),
        (SELECTION + "weighted_fit = 'false'", "weighted_fit must be true or false"),
        (SELECTION + "links = 'logit'", "must be a list"),
        (SELECTION + "copula = 90", "text in quotes"),
        (SELECTION + "nuts = 5", "must be a table"),
        (SELECTION.replace('outcome = "hiv ~ age"', ""), "needs 'outcome'"),
        (SELECTION.replace('data = "survey.csv"', ""), "--data"),
        (SELECTION + "copula = \u201cN\u201d", "line 6.*curly quotes"),
        (SELECTION + 'areas = "C:\\maps\\a.shp"', "forward slashes"),
        (SELECTION + 'areas = "maps\\new.shp"', "forward slashes"),
        (SELECTION + 'title = "again"', "given twice"),
        (SELECTION + "tau = 0,2", "decimal points"),
        (SELECTION + "[direct]\noutcome = 'hiv'", "takes no 'direct'"),
        (AREAS + "separate_by = 'sex'", "takes no 'separate_by'"),
        (AREAS + "[direct]\nby = 'region'", "needs 'outcome'"),
        (AREAS + "[direct]\n", "needs 'outcome'"),
        (COUNTS, "needs 'transitions'"),
        (COUNTS + "transition = []", "Did you mean 'transitions'"),
        (COUNTS + "screened = 9", "both in"),
        ("data = 'a.csv'\n" + COUNTS, "reads no table"),
        ("areas = 'a.shp'\n" + COUNTS, "takes no 'areas'"),
    ],
)
def test_mistakes_are_named_with_the_way_out(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_headers_take_the_analysis_files_spelling_and_say_so(read):
    inputs = read_inputs(read(SELECTION + "area = 'region'\n[filter]\nage = { max = 49 }"))
    assert inputs.data.columns.tolist() == ["region", "age", "hiv", "rural", "zone"]
    assert (inputs.read, len(inputs.data), inputs.left_out) == (5, 4, {"age is above 49": 1})
    assert "Column 'AGE' was taken for 'age'." in inputs.changes


def test_an_ambiguous_table_points_to_the_option_that_settles_it(read, tmp_path):
    (tmp_path / "survey.csv").write_text("region;people\na;1.250\n")
    with pytest.raises(InputError, match=r"decimal=.*under \[read\]"):
        read_inputs(read(AREAS))
    assert read_inputs(read(AREAS + "[read]\ndecimal = ','")).data["people"].item() == 1250


def test_an_edge_list_serves_as_areas(read, tmp_path):
    (tmp_path / "edges.csv").write_text("From;To\na;b\n")
    areas = read_inputs(read(AREAS + "areas = 'edges.csv'\nareas_islands = ['c']")).areas
    assert areas.neighbours == {"a": ["b"], "b": ["a"], "c": []}
    with pytest.raises(InputError, match="add areas_id"):
        read_inputs(read(AREAS + "areas = 'a.geojson'"))
    with pytest.raises(InputError, match="no column 'from'"):
        read_inputs(read(AREAS + "areas = 'survey.csv'"))


@pytest.mark.parametrize(
    ("rule", "message"),
    [("[recode]\nrural = { 1 = 0, 2 = 1 }", "but it holds '2'"), ("[filter]\nage = { max = 49 }", "is not filtered")],
)
def test_a_census_table_that_the_rules_do_not_reach_is_pointed_out(read, rule, message):
    with pytest.warns(BayesselWarning, match=message):
        read_inputs(read(f"{SELECTION}[report]\ncensus = 'survey.csv'\n{rule}"))


def test_direct_estimates_carry_only_what_describes_a_whole_area(read):
    def table(formula):
        analysis = read(AREAS.replace("~ 1", formula) + "[direct]\noutcome = 'hiv'\nby = 'region'")
        return direct_table(analysis, read_inputs(analysis).data)

    assert table("~ zone")[["estimate", "zone"]].to_dict("split")["data"] == [[1 / 2, "n"], [1 / 3, "s"]]
    with pytest.raises(InputError, match="'age' varies within 'a', 'b'"):
        table("~ age")


def deliver(folder, text, *names, inputs=()):
    with staged(folder, inputs) as stage:
        for name in names:
            stage.path(name).write_text(text)
    return stage


def contents(folder):
    found = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))
    return {path.relative_to(folder).as_posix(): path.read_text() for path in found}


def test_stale_results_step_aside_and_nothing_of_the_users_is_lost(tmp_path):
    for name in ("notes.txt", "burden.csv", "census.csv"):
        (tmp_path / name).write_text("mine")
    deliver(tmp_path, "first", "report.html", "posterior.nc")
    stage = deliver(tmp_path, "second", "report.html", "burden.csv", "census.csv", inputs=[tmp_path / "census.csv"])
    assert stage.moved == ["posterior.nc", "burden.csv"]
    deliver(tmp_path, "third", "report.html")
    assert contents(tmp_path) == {
        "report.html": "third",
        "notes.txt": "mine",
        "census.csv": "mine",
        "earlier/posterior.nc": "first",
        "earlier/burden.csv": "mine",
        "earlier/burden-2.csv": "second",
        "earlier/census-result.csv": "second",
    }


@pytest.mark.parametrize("step", range(7))
@pytest.mark.parametrize("error", [KeyboardInterrupt, PermissionError])
def test_a_swap_that_stops_at_any_step_is_undone(tmp_path, monkeypatch, step, error):
    deliver(tmp_path, "first", "estimates.csv", "report.html", "posterior.nc")
    before, steps, replace = contents(tmp_path), iter(range(99)), Path.replace

    def failing(source, target):
        if next(steps) == step:
            raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(KeyboardInterrupt if error is KeyboardInterrupt else InputError):
        deliver(tmp_path, "second", "estimates.csv", "report.html")
    assert contents(tmp_path) == before
    assert not list(tmp_path.glob(".bayessel-partial-*"))


def test_an_unwritable_folder_is_named(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "locked").mkdir(mode=0o500)
    for name in ["file", "file/below", *(["locked"] if not os.access(tmp_path / "locked", os.W_OK) else [])]:
        with pytest.raises(InputError, match="Cannot write to the folder"):
            writable_folder(tmp_path / name)


def test_levels_make_safe_and_distinct_file_names():
    assert safe_stems(["../Men", "men", "15-24", "Bié", "?", "<>"]) == [
        "Men",
        "men-2",
        "15-24",
        "Bie",
        "group",
        "group-2",
    ]
