"""The first page, the tables by group, the workbook, and the marks on failed fits."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from bayessel.cli import app
from bayessel.engines.checks import Check, sampler_checks
from bayessel.report.sections import Table
from bayessel.report.tables import lay_out
from bayessel.results.fit import Fit

FILE = """
family = "imputation"
title = "=1+1"
data = "s.csv"
formula = "hiv ~ age + sex"
{more}
[report]
by = ["sex"]
ages = [15, 49]
official_weight = "published"
status = "status"
"""


def run(folder, more=""):
    rng, n = np.random.default_rng(0), 600
    data = pd.DataFrame({"age": rng.integers(15, 65, n), "sex": rng.choice(["=A1", "m"], n)})
    data["status"] = np.where(tested := rng.random(n) < 0.8, "tested", "refused")
    data["hiv"] = np.where(tested, rng.random(n) < data["age"] / 150, np.nan)
    data["published"] = np.where(tested, rng.uniform(1, 3, n), np.nan)
    data.assign(half=data.index % 2).to_csv(folder / "s.csv", index=False)
    (folder / "a.toml").write_text(FILE.format(more=more))
    arguments = ["run", str(folder / "a.toml"), "--method", "map", "--out", str(folder / "out")]
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    return data, page[page.index('<section class="first">') : page.index("<nav")]


@pytest.mark.parametrize("more", ["", 'separate_by = "half"'])
def test_the_first_page_is_for_the_chosen_ages_and_text_stays_text(tmp_path, more):
    data, first = run(tmp_path, more)
    young = data[data["age"] <= 49].dropna()
    official = np.average(young["hiv"], weights=young["published"])
    nation = pd.read_csv(tmp_path / "out/estimates.csv", index_col=0).loc["all"]
    assert_allclose(nation["direct"], official)
    assert abs(nation["estimate"] - young["hiv"].mean()) < abs(nation["estimate"] - data["hiv"].mean())
    assert f"{official:.1%}" in first
    assert f"{nation['estimate']:.1%}" in first
    cells = [cell for sheet in openpyxl.load_workbook(tmp_path / "out/tables.xlsx") for row in sheet for cell in row]
    assert {"=1+1", "=A1"} <= {cell.value for cell in cells}
    assert not any(cell.data_type == "f" for cell in cells)


def test_a_failed_fit_is_never_a_headline(tmp_path, monkeypatch):
    monkeypatch.setattr(Fit, "checks", [Check("gradient", 9.0, False, "Simplify it.")])
    assert "%" not in run(tmp_path)[1]
    assert (pd.read_csv(tmp_path / "out/by-sex.csv")["warning"] == "NOT CONVERGED").all()


@pytest.mark.parametrize(("r_hat", "mild"), [([1.0, 1.02], True), ([1.0, 1.2], False), ([1.02, 1.03], False)])
def test_only_a_mild_r_hat_on_a_nuisance_effect_is_a_caution(r_hat, mild):
    statistics = xr.Dataset({"diverging": 0.0, "maxdepth_reached": 0.0})
    check = next(sampler_checks(["prevalence", "sd(outcome:s(cluster))"], np.array(r_hat), np.full(2, 900), statistics))
    assert (check.ok, check.caution) == (False, mild)


def test_an_r_hat_keeps_its_digits_beside_a_large_number():
    assert lay_out(Table(pd.DataFrame({"value": [1.02, 5444.2]}), mixed=("value",))).rows == [["1.02"], ["5,444"]]
