"""t2(), ridge terms of several variables and BYM2. The data are simulated, and mgcv_binomial/make.R fitted them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bayessel as bs
from bayessel.model.effects import term_effects
from bayessel.model.people import people
from bayessel.terms.formula import parse
from bayessel.terms.predictor import build_predictor, field_columns

FOLDER = Path(__file__).parent / "mgcv_binomial"
COUNTS, EDGES, FITTED, SMOOTHING = (
    pd.read_csv(FOLDER / f"{n}.csv") for n in ("counts", "edges", "fitted", "smoothing")
)
AREAS = bs.Areas.from_edges(list(EDGES.itertuples(index=False, name=None)))


def model(terms, data=COUNTS):
    mapped = {"areas": AREAS} if field_columns(parse(f"~ {terms}")) else {}
    return bs.BinomialModel(f"cases ~ {terms}", data=data, trials="trials", **mapped)


def built(terms, data=COUNTS, areas=AREAS):
    return build_predictor(parse(f"~ {terms}"), data, role="outcome", areas=areas)


@pytest.mark.parametrize("terms", FITTED.columns)
def test_fitted_values_equal_mgcvs_at_the_same_smoothing(terms):
    own, given = model(terms), SMOOTHING[SMOOTHING["terms"] == terms]
    smooths = own.specification.equations.smooths
    assert [placed.term.stem + placed.term.parts for placed in smooths] == list(given["name"])
    fit = own.fit_map(smoothing={placed.name: sp for placed, sp in zip(smooths, given["sp"], strict=True)})
    design = own.specification.outcome.predictor.design(COUNTS)
    assert_allclose(expit(design.dot(fit.coefficient_draws.estimate)), FITTED[terms], rtol=1e-6)


def test_bym2_is_scaled_for_each_connected_group():
    areas = bs.Areas.from_edges([("a", "b"), ("b", "c"), ("d", "e")])
    spatial, iid = built("s(area, bs='bym2')", pd.DataFrame({"area": list("abcde")}), areas)[0].smooths
    expected = np.zeros((5, 5))
    for at, laplacian in ((slice(3), [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]), (slice(3, 5), [[1, -1], [-1, 1]])):
        covariance = np.linalg.pinv(laplacian)
        expected[at, at] = covariance / np.exp(np.log(np.diag(covariance)).mean())
    assert_allclose(spatial.table @ spatial.table.T, expected, atol=1e-10)
    assert (spatial.name, iid.name, iid.table, iid.width) == ("s(area):spatial", "s(area):iid", None, 5)


def test_a_field_names_the_area_column():
    assert field_columns(parse("~ t2(x, z, area, d=c(2, 1), bs=c('tp', 'mrf'))")) == ["area"]
    assert field_columns(parse("~ s(area, bs='bym2') + t2(g, x, bs=c('re', 'cr'))")) == ["area"]


@pytest.mark.parametrize("terms", ["t2(g, x, bs=c('re', 'cr'))", "s(g, w, bs='re')", "s(g, sex, bs='re')"])
def test_a_new_or_absent_label_has_the_prior_variance_of_a_known_one(terms):
    equations, rows = model(terms).specification.equations, COUNTS.head(9).assign(g="a")
    sds = np.linspace(0.5, 1, len(equations.smooths))
    known = people(equations, rows).design.dense()[:, 1:] * sds[equations.penalty_index[1:]]
    with pytest.warns(UserWarning, match="'new', which the fit has not seen"):
        new = people(equations, rows.assign(g="new"))
    columns = new.design.dense()
    assert not columns[:, 1 : equations.width].any()
    fresh = columns[:, equations.width :] * sds[[smooth for smooth, _ in new.unseen]]
    assert len(set(new.unseen)) == len(new.unseen)
    assert_allclose(fresh @ fresh.T, known @ known.T, atol=1e-12)
    absent = people(equations, rows.drop(columns="g"))
    assert_allclose(sum((sds[i] * size) ** 2 for i, size in absent.averaged), np.sum(known**2, axis=1))


def test_a_new_combination_of_known_labels_gets_a_new_effect_without_a_warning():
    data = COUNTS[(COUNTS["g"] != "b") | (COUNTS["sex"] != "m")]
    assert people(model("s(g, sex, bs='re')", data).specification.equations, COUNTS).unseen == ((0, "b:m"),)


def test_labels_with_colons_stay_apart():
    assert built("s(a, b, bs='re')", pd.DataFrame({"a": ["x:y", "x"], "b": ["z", "y:z"]}))[0].smooths[0].width == 2


def test_named_effects_are_the_terms_at_their_labels():
    predictor, _ = built("t2(area, x, bs=c('mrf', 'cr'))")
    coefficients = np.random.default_rng(0).normal(size=predictor.width)
    effects = term_effects([("", predictor)], COUNTS)[1:]
    grid = pd.DataFrame([label.split(":") for label in effects[0].labels], columns=["area", "x"]).astype({"x": float})
    total = coefficients[0] + sum(effect.of(coefficients) for effect in effects)
    assert_allclose(total, predictor.design(grid).dot(coefficients), atol=1e-7)


@pytest.mark.slow
def test_a_fit_is_saved_drawn_and_checks_a_census(tmp_path):
    fit = model("t2(area, x, bs=c('mrf', 'cr'), k=c(8, 4)) + s(g, sex, bs='re') + s(g, w, bs='re')").fit_map()
    fit.save(tmp_path / "fit.nc")
    census = COUNTS.head(40)
    opened = bs.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.prevalence(data=census, by="area"), fit.prevalence(data=census, by="area"))
    assert len(fit.plot_smooths().axes) == 3
    with pytest.warns(UserWarning, match="'x'"):
        fit.prevalence(data=COUNTS.assign(x=COUNTS["x"] * 100))


def test_a_year_that_is_read_as_a_slope_warns():
    with pytest.warns(UserWarning, match=r"write factor\(year\)"):
        built("s(g, year, bs='re')", COUNTS.assign(year=2000 + COUNTS["trials"]))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("te(x, z)", r"Use t2\(x, z\)"),
        ("ti(x, z, k=4)", r"Use t2\(x, z\)"),
        ("t2(x)", "2 to 4 margins"),
        ("t2(x, x)", "given twice"),
        ("t2(x, I(2*x))", "determine each other"),
        ("t2(g, x)", "g is a factor"),
        ("t2(x, z, k=c(3, 4, 5))", "3 values for 2 margins"),
        ("t2(x, z, k=c(3, f(4)))", "cannot be read"),
        ("t2(x, z, k=2)", "margin x: k=2 is out of range"),
        ("t2(x, z, full=TRUE)", "no option 'full'"),
        ("t2(area, x, bs=c('bym2', 'cr'))", "bym2"),
        ("t2(x, z):g", "cannot be in an interaction"),
        ("s(x, z, bs='re')", r"factor\(x\)"),
        ("s(area, bs='bym2', k=4)", "k means nothing"),
    ],
)
def test_mistakes_are_refused(terms, message):
    with pytest.raises(bs.InputError, match=message):
        built(terms)
