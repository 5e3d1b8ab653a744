"""Every family's report takes `time`, `ages` and `benchmark`. The data are simulated, and the models saturated in what
is reported, so that the expected values are raw rates.
"""

import itertools
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import bayessel as bs
from bayessel.analysis.outputs import write_report
from bayessel.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::bayessel.errors.BayesselWarning")
DISTRICTS, YEARS, AGES = ["=A1", "<b>", "c"], [2010, 2020], [20, 40]
SATURATED = "district * factor(year) * factor(age)"
#: The modes of saturated models are found to about this.
CLOSE = {"atol": 1e-4}


def simulated():
    rng, cells = np.random.default_rng(0), list(itertools.product(DISTRICTS, YEARS, AGES))
    people = pd.DataFrame(cells * 150, columns=["district", "year", "age"])
    people["sex"], people["interviewer"] = rng.choice(["f", "m"], len(people)), rng.integers(0, 8, len(people))
    people["consent"] = (rng.random(len(people)) < 0.65 + 0.04 * people["interviewer"]).astype(int)
    risk = 0.1 + people["age"] / 200 + 0.1 * (people["year"] == 2010) + 0.1 * (people["district"] == "c")
    people["hiv"] = np.where(people["consent"], rng.random(len(people)) < risk, np.nan)
    census = pd.DataFrame(itertools.product(DISTRICTS, AGES), columns=["district", "age"])
    return people, census.assign(population=[5000, 2000, 30000, 9000, 12000, 7000])


PEOPLE, CENSUS = simulated()
COUNTS = PEOPLE.groupby(["district", "year", "age"])["hiv"].agg(cases="sum", n="count").reset_index()
YOUNG = CENSUS.query("age == 20").set_index("district")["population"]
RATES = PEOPLE.query("age == 20").groupby(["district", "year"])["hiv"].mean().unstack().loc[YOUNG.index]
AREAS = pd.DataFrame({"district": list("abcdef"), "rate": [0.1, 0.2, 0.15, 0.3, 0.05, 0.22], "se": 0.02})
AREAS = AREAS.assign(population=[5000, 2000, 30000, 9000, 12000, 7000], region=list("NNNSSS"))
MODELS = {
    "imputation": f'family = "imputation"\ndata = "people.csv"\nformula = "hiv ~ {SATURATED}"\n',
    # With no dependence, the outcome equation is that of imputation.
    "selection": f'family = "selection"\ndata = "people.csv"\noutcome = "hiv ~ {SATURATED}"\ncopula = "N"\ntau = 0.0\n'
    'selection = "consent ~ interviewer"\n',
    "binomial": f'family = "binomial"\ndata = "counts.csv"\nformula = "cases ~ {SATURATED}"\ntrials = "n"\n',
    "a fit a year": 'family = "imputation"\ndata = "people.csv"\nformula = "hiv ~ district * factor(age)"\n'
    'separate_by = "year"\n',
    "smallarea": 'family = "smallarea"\ndata = "areas.csv"\nformula = "rate ~ 1"\nse = "se"\ntransform = "logit"\n',
}


def run(folder, model, report):
    for name, table in {"people": PEOPLE, "counts": COUNTS, "census": CENSUS, "areas": AREAS}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "a.toml").write_text(f'{model}area = "district"\n[report]\n{report}')
    command = ["run", str(folder / "a.toml"), "--method", "map", "--out", str(folder / "out")]
    return CliRunner().invoke(app, command, catch_exceptions=False)


def read(folder, stem, levels=0):
    return pd.read_csv(folder / "out" / f"{stem}.csv", index_col=levels).rename({"'=A1": "=A1"})


@pytest.mark.parametrize(
    "family", ["imputation", pytest.param("selection", marks=pytest.mark.slow), "binomial", "a fit a year"]
)
def test_time_ages_and_benchmark_together(tmp_path, family):
    report = 'census = "census.csv"\ntime = "year"\nages = [15, 24]\nbenchmark = [0.3, 0.01]\n'
    done = run(tmp_path, MODELS[family], report + "copulas = []\ntaus = [0.0, 0.1]\n" * (family == "selection"))
    assert done.exit_code == 0, done.output
    areas = read(tmp_path, "estimates").loc[YOUNG.index]
    assert_allclose(areas["population"], YOUNG)
    assert_allclose(areas[["estimate", "direct"]], RATES[[2020, 2020]], **CLOSE)
    assert_allclose(areas["rank"], RATES[2020].rank(ascending=False))
    for column in ("estimate", "direct"):
        assert_allclose(read(tmp_path, "trends", [0, 1])[column].unstack().loc[YOUNG.index], RATES, **CLOSE)
    assert_allclose(read(tmp_path, "change_areas")["estimate"][YOUNG.index], RATES[2020] - RATES[2010], **CLOSE)
    total = read(tmp_path, "total")
    assert_allclose(total["estimate"], YOUNG @ RATES / YOUNG.sum(), **CLOSE)
    assert_allclose(areas["benchmarked_burden"].sum(), 0.3 * YOUNG.sum())
    assert_allclose(total["benchmarked"], [np.nan, 0.3])
    # The figure's own interval, from 4,000 draws whose 2.5% points have a standard error of 0.0004.
    assert_allclose(total.loc[2020, ["benchmarked_lower", "benchmarked_upper"]], [0.2804, 0.3196], atol=0.002)
    assert "<b>" not in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    book = openpyxl.load_workbook(tmp_path / "out/tables.xlsx")
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)


def test_shares_hold_at_every_time_and_each_time_can_have_a_benchmark(tmp_path):
    model = 'family = "imputation"\ndata = "people.csv"\nformula = "hiv ~ factor(year)"\nseparate_by = "sex"\n'
    done = run(tmp_path, model, 'time = "year"\nshares = { f = 9, m = 1 }\nbenchmark = { 2010 = 0.4, 2020 = 0.2 }')
    assert done.exit_code == 0, done.output
    total, raw = read(tmp_path, "total"), PEOPLE.groupby(["year", "sex"])["hiv"].mean().unstack()
    assert_allclose(total["estimate"], raw @ [0.9, 0.1], **CLOSE)
    assert_allclose(total["benchmarked"], [0.4, 0.2])


def test_fay_herriot_areas_add_up_to_their_regions_and_the_benchmark(tmp_path):
    fit = bs.FayHerriot("rate ~ 1", data=AREAS, area="district", se="se", transform="logit").fit_map()
    tables = write_report(fit, tmp_path, population="population", by="region", benchmark=0.2)
    burden = tables["estimates"]["benchmarked_burden"]
    assert_allclose(burden.sum(), 0.2 * AREAS["population"].sum())
    assert_allclose(tables["groups"]["benchmarked_burden"], burden.groupby(AREAS["region"].to_numpy()).sum())


def test_python_takes_the_options_with_age_bands_and_agrees_with_the_fits_own_questions(tmp_path):
    bands = {20: "15-24", 40: "25-49"}
    counts, census = (table.assign(age_group=table["age"].map(bands)).drop(columns="age") for table in (COUNTS, CENSUS))
    model = bs.BinomialModel("cases ~ district * factor(year) * age_group", data=counts, trials="n", area="district")
    fit = model.fit_map()
    tables = write_report(fit, tmp_path, census=census, time="year", ages=(15, 24), benchmark=(0.3, 0.01), by=None)
    assert_allclose(tables["estimates"]["estimate"][YOUNG.index], RATES[2020], **CLOSE)
    own = fit.benchmark((0.3, 0.01), "population", data=census.query("age_group == '15-24'").assign(year=2020))
    assert_allclose(tables["estimates"][["benchmarked", "benchmarked_upper"]], own[["estimate", "upper"]])
    assert {"report.html", "tables.xlsx", "trends.csv"} <= {path.name for path in tmp_path.iterdir()}
    with pytest.raises(bs.InputError, match="splits the band 25-49"):
        write_report(fit, tmp_path, ages=(15, 30))
    with pytest.raises(bs.InputError, match="Did you mean 'benchmark'"):
        write_report(fit, tmp_path, benchmrak=0.1)


@pytest.mark.parametrize(
    ("family", "line", "message"),
    [
        ("smallarea", 'time = "year"', 'time has no meaning.*family = "binomial"'),
        ("smallarea", "ages = [15, 49]", r"ages has no meaning.*\[filter\]"),
        ("smallarea", "benchmark = 0.1", "benchmark needs the areas' sizes"),
        ("imputation", "benchmark = 12", "benchmark.*write 0.12"),
        ("imputation", "benchmark = { north = 0.1 }", r"benchmark.*fit.benchmark\(\)"),
        ("imputation", 'time = "year"\nbenchmark = { 2015 = 0.1 }', "benchmark.*'2010', '2020'"),
        ("selection", 'time = "sex"', "time: 'sex' is not in the formula"),
        ("binomial", "ages = [60, 70]", "ages: nobody is aged 60 to 70"),
        ("a fit a year", 'time = "year"\nshares = { 2010 = 1, 2020 = 1 }', "shares.*its own time"),
    ],
)
def test_an_option_with_no_meaning_is_refused_before_fitting(tmp_path, family, line, message):
    done = run(tmp_path, MODELS[family], line)
    assert done.exit_code == 2
    assert re.search(message, done.output), done.output
    assert "Fitting" not in done.output
