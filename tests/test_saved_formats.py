"""Fits saved in every format still open, with the priors and the answers that they had when they were saved."""

import gzip
import json
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import bayessel as bs

SAVED = Path(__file__).parent / "saved"
answers = runpy.run_path(str(SAVED / "freeze.py"))["answers"]
FROZEN = {
    f"{folder.name}/{name}": frozen
    for folder in sorted(SAVED.glob("format-*"))
    for name, frozen in json.loads(gzip.decompress((folder / "answers.json.gz").read_bytes())).items()
}
pytestmark = pytest.mark.filterwarnings("ignore::bayessel.BayesselWarning")


def check(fit, name):
    family, _, records = name.partition("/")[2].split("-")
    found = answers(family, fit)
    for question, expected in FROZEN[name]["answers"].items():
        # Later releases may add rows and columns, but must keep these.
        table = found[question]
        rows = [table["index"].index(row) for row in expected["index"]]
        columns = [table["columns"].index(column) for column in expected["columns"]]
        values = [[table["data"][row][column] for column in columns] for row in rows]
        assert_allclose(values, expected["data"], rtol=1e-6, atol=1e-9, err_msg=question)
    # Without records, format 1 kept a survey model's priors only as they were printed, to three digits.
    printed = name.startswith("format-1") and records == "bare" and family in ("selection", "imputation")
    assert list(fit.model.priors) == list(FROZEN[name]["priors"])
    for parameter, prior in FROZEN[name]["priors"].items():
        found = fit.model.priors[parameter]
        assert found.keys() == prior.keys()
        for key, value in prior.items():
            assert found[key] == (
                value if isinstance(value, str) else pytest.approx(value, rel=5e-3 if printed else 1e-9)
            )


# A fit with records rebuilds its model, which takes most of the time.
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name.endswith("records") else []) for name in FROZEN]
)
def test_a_saved_fit_keeps_its_answers_and_priors(name, tmp_path):
    fit = bs.load(SAVED / f"{name}.nc")
    check(fit, name)
    fit.save(tmp_path / "again.nc")
    check(bs.load(tmp_path / "again.nc"), name)


@pytest.mark.parametrize("path", sorted((SAVED / "large-terms").glob("*.nc")), ids=lambda path: path.stem)
def test_a_mode_with_large_terms_keeps_its_answers(path, tmp_path):
    large_answers = runpy.run_path(str(SAVED / "freeze_large_terms.py"))["answers"]
    bs.load(path).save(tmp_path / "again.nc")
    for fit in map(bs.load, (path, tmp_path / "again.nc")):
        assert fit.result.factor is not None
        assert_allclose(large_answers(fit), json.loads(path.with_suffix(".json").read_text()), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("path", sorted((SAVED / "later-models").glob("*.nc")), ids=lambda path: path.stem)
def test_a_later_model_keeps_its_answers(path, tmp_path):
    later_answers = runpy.run_path(str(SAVED / "freeze_later_models.py"))["answers"]
    bs.load(path).save(tmp_path / "again.nc")
    for fit in map(bs.load, (path, tmp_path / "again.nc")):
        assert_allclose(later_answers(fit), json.loads(path.with_suffix(".json").read_text()), rtol=1e-6, atol=1e-9)
