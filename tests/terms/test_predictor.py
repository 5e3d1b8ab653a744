"""Coding of factors, and designs against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayessel import Areas, BayesselWarning, InputError
from bayessel.algebra import design as designs
from bayessel.algebra.design import Block, Design
from bayessel.terms.formula import parse
from bayessel.terms.predictor import build_predictor

rng = np.random.default_rng(0)
N = 400
DATA = pd.DataFrame(
    {
        "x": rng.uniform(1, 9, N),
        "z": rng.normal(size=N),
        "f": rng.choice(["b", "a", "c"], N),
        "g": rng.choice(["u", "v"], N),
        "n": rng.choice([10, 2, 1], N),
        "area": rng.integers(0, 6, N),
        "many": np.arange(N) % 130,
    }
)
AREAS = Areas.from_edges([(i, i + 1) for i in range(6)])


def build(text, data=DATA, **options):
    return build_predictor(parse(text), data, role="outcome", areas=AREAS, **options)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("~ f + x", "(Intercept) fb fc x"),
        ("~ f + g - 1", "fa fb fc gv"),
        ("~ f*g", "(Intercept) fb fc gv fb:gv fc:gv"),
        ("~ f + f:g", "(Intercept) fb fc fa:gv fb:gv fc:gv"),
        ("~ g:x", "(Intercept) gu:x gv:x"),
        ("~ x + x:g", "(Intercept) x x:gv"),
        ("~ f:g - 1", "fa:gu fb:gu fc:gu fa:gv fb:gv fc:gv"),
        ("~ g:x + x", "(Intercept) x gv:x"),
        ("~ factor(n)", "(Intercept) n2 n10"),
        ("~ C(n, ref=10) + factor(f, ref='c')", "(Intercept) n1 n2 fa fb"),
    ],
)
def test_factors_are_coded_as_in_r(text, names):
    predictor, design = build(text)
    assert predictor.column_names == names.split()

    def values(part):
        return DATA[part] if part in DATA else True if part == "(Intercept)" else DATA[part[0]].astype(str) == part[1:]

    expected = [np.ones(N) * np.prod([values(part) for part in name.split(":")], axis=0) for name in names.split()]
    assert_allclose(design.dense(), np.column_stack(expected))


def test_a_factor_with_many_levels_is_coded_alike():
    expected = pd.get_dummies(DATA["many"]).to_numpy(float)[:, 1:]
    assert_array_equal(build("~ factor(many)")[1].dense()[:, 1:], expected)


def test_functions():
    found = build("~ 0 + log(x) + sqrt(x) + logit(x/10) + I(x > 5) + I(f == 'a')")[1].dense()
    x = DATA["x"]
    assert_allclose(found, np.column_stack([np.log(x), x**0.5, np.log(x / (10 - x)), x > 5, DATA["f"] == "a"]))


@pytest.mark.parametrize(
    "text",
    [
        *(f"s(x, bs='{kind}')" for kind in ("tp", "ts", "cr", "cs", "ps")),
        "s(x, z, k=12)",
        "s(x, by=z)",
        "g + s(x, by=g, k=5)",
        "s(area, bs='mrf') + s(area, bs='re')",
        "s(area, bs='mrf', k=4, by=z)",
        "f*x + factor(many) + I(z^2)",
    ],
)
def test_one_row_is_predicted_as_it_is_among_others(text):
    predictor, design = build(f"~ {text}")
    for row in (0, 17, N - 1):
        assert_allclose(predictor.design(DATA.iloc[[row]]).dense(), design.dense()[[row]], atol=1e-10)


def test_bases_and_centring_come_from_the_informing_rows_alone():
    informing = (DATA["z"] > 0).to_numpy()
    whole = build("~ s(x) + s(area, bs='mrf')", informing=informing)[1].dense()[informing]
    assert_allclose(whole, build("~ s(x) + s(area, bs='mrf')", DATA[informing])[1].dense(), atol=1e-10)
    assert_allclose(whole[:, 1:].mean(axis=0), 0, atol=1e-10)


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        ("~ aera", DATA, "Did you mean 'area'"),
        ("~ x", DATA.assign(x=DATA["x"].mask(DATA.index == 3)), r"missing in 1 row \(index 3\)"),
        ("~ x + z + w", DATA.assign(w=DATA["x"] - DATA["z"]), "'w' is collinear with 'x', 'z'"),
        ("~ x + s(x)", DATA, "collinear with .*'x'"),
        ("~ log(z)", DATA, "not finite"),
        ("~ lg(x)", DATA, "Did you mean 'log'"),
        ("~ s(x, bs='tpp')", DATA, "Did you mean 'tp'"),
        ("~ s(x, sp=1)", DATA, "no option 'sp'"),
        ("~ s(n)", DATA[DATA["n"] > 1], "too few for a smooth"),
        ("~ s(x, k=501)", DATA, "out of range"),
        ("~ s(x):g", DATA, "Use by="),
        ("~ s(many, bs='mrf')", DATA, "not on the map"),
        ("~ factor(f, ref='d')", DATA, "no level 'd'"),
        ("~ factor(x):factor(z)", DATA, "the limit is 10000"),
        ("~ z", DATA.assign(z=[f"({-z})" if z < 0 else str(z) for z in DATA["z"].round(3)]), "looks like numbers"),
        ("~ I(f == 'A')", DATA, "zero in every row"),
        ("~ x", DATA.assign(x=["about 3", *DATA["x"][1:]]), "except for 'about 3'"),
    ],
)
def test_mistakes_are_named(text, data, message):
    with pytest.raises(InputError, match=message):
        build(text, data)


def test_one_word_does_not_turn_a_short_scale_into_a_factor_in_silence():
    with pytest.warns(BayesselWarning, match="is text because of 'approx 3'"):
        build("~ area", DATA.assign(area=["approx 3", *DATA["area"][1:]]))


def test_a_level_never_seen_is_not_the_baseline():
    with pytest.raises(InputError, match="'d', which the fit has not seen"):
        build("~ f")[0].design(DATA.assign(f="d"))
    with pytest.raises(InputError, match="no outcome was observed where f is 'c'"):
        build("~ f", informing=(DATA["f"] != "c").to_numpy())


BLOCKS = st.lists(st.tuples(st.sampled_from([1, 3, 30, 140]), st.booleans(), st.booleans()), max_size=4)


@settings(max_examples=60)
@given(BLOCKS, BLOCKS, st.integers(1, 60), st.booleans())
def test_products_equal_dense_algebra(left, right, rows, roomy):
    rng = np.random.default_rng(rows)

    def made(kinds):
        blocks, parts = [], [np.empty((rows, 0))]
        for width, tabled, scaled in kinds:
            table = rng.normal(size=(width + 2, width)) if tabled else np.eye(width)
            index, scale = rng.integers(len(table), size=rows), rng.normal(size=rows) if scaled else np.ones(rows)
            blocks.append(Block(index, table if tabled else None, width, scale if scaled else None))
            parts.append(table[index] * scale[:, None])
        return Design(blocks, rows), np.hstack(parts)

    (a, x), (b, z), w = made(left), made(right), rng.normal(size=rows)
    coefficients = rng.normal(size=(a.width, 3))
    with pytest.MonkeyPatch.context() as patch:
        if not roomy:  # the paths that large surveys take
            patch.setattr(designs, "_CHUNK", 7)
            patch.setattr(designs, "_KEPT_CELLS", 0)
        assert_allclose(a.dense(), x)
        assert_allclose(a.dot(coefficients), x @ coefficients, atol=1e-10)
        assert_allclose(a.dot(coefficients[:, 0]), x @ coefficients[:, 0], atol=1e-10)
        assert_allclose(a.sums(w), x.T @ w, atol=1e-10)
        assert_allclose(a.cross(a, w), x.T @ (w[:, None] * x), atol=1e-10)
        assert_allclose(a.cross(b, w), x.T @ (w[:, None] * z), atol=1e-10)
        assert_allclose(a.take(w > 0).dense(), x[w > 0])


LONG_BLOCKS = st.lists(
    st.tuples(st.sampled_from([1, 2, 3, 9, 60, 1200]), st.booleans(), st.booleans()), min_size=1, max_size=7
)


@settings(max_examples=60, deadline=None)
@given(LONG_BLOCKS, LONG_BLOCKS, st.integers(0, 1000))
def test_a_prepared_designs_products_equal_dense_algebra(left, right, seed):
    rng, rows = np.random.default_rng(seed), 2100

    def made(kinds):
        blocks, parts = [], []
        for levels, tabled, scaled in [(2, False, False), *kinds]:
            table = rng.normal(size=(levels, min(levels, 5))) if tabled or levels > 100 else None
            index, scale = rng.integers(levels, size=rows), rng.normal(size=rows) if scaled else None
            values = np.eye(levels) if table is None else table
            blocks.append(Block(index, table, values.shape[1], scale))
            parts.append(values[index] * (scale[:, None] if scaled else 1))
        return Design(blocks, rows).prepared(), np.hstack(parts)

    (a, x), (b, z), w = made(left), made(right), rng.normal(size=rows)
    assert a._sparse is not None and b._sparse is not None
    coefficients = rng.normal(size=a.width)
    assert_allclose(a.dot(coefficients), x @ coefficients, atol=1e-10)
    assert_allclose(a.sums(w), x.T @ w, atol=1e-9)
    for other, columns in ((a, x), (b, z)):
        matrix = rng.normal(size=(a.width, other.width))
        assert_allclose(a.cross(other, w), x.T @ (w[:, None] * columns), atol=1e-9)
        assert_allclose(a.row_products(other, matrix), ((x @ matrix) * columns).sum(axis=1), atol=1e-9)
