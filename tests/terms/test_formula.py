"""The formula parser: R's algebra of terms, its limits, and that text is never run."""

import contextlib

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayessel import InputError
from bayessel.terms import formula
from bayessel.terms.formula import parse, parse_variable
from bayessel.terms.predictor import build_predictor
from bayessel.terms.variables import numeric_values

DATA = pd.DataFrame({"a": [1.0, 2.0, 4.0, 3.0], "b": [0.5, 3.0, 2.0, 7.0], "g": list("uvuv")})


def terms(text):
    found = parse(text)
    return ["1"] * found.intercept + [":".join(map(str, term)) for term in found.terms]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ a*b", "1 a b a:b"),
        ("y ~ a:b + c", "1 c a:b"),
        ("y ~ a*b*c - a:b:c", "1 a b c a:b a:c b:c"),
        ("y ~ (a + b + c)^2", "1 a b c a:b a:c b:c"),
        ("y ~ (a + b):c", "1 a:c b:c"),
        ("y ~ a + a + a:b + b:a", "1 a a:b"),
        ("y ~ a - 1", "a"),
        ("y ~ -1 + a", "a"),
        ("y ~ 0 + a", "a"),
        ("y ~ a - 1 + 1", "1 a"),
        ("~ 1", "1"),
        ("y ~ hiv.c +\n âge + `a+b`", "1 hiv.c âge `a+b`"),
        ('y ~ I(a**2/100) + s(g,bs="re")', "1 I(a^2/100) s(g, bs='re')"),
    ],
)
def test_terms_expand_as_in_r(text, expected):
    assert " ".join(terms(text)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y a", "a ~ is missing"),
        ("y ~", "at the end"),
        ("y ~ a b", "operator such as"),
        ("y ~ s(a", "closing bracket"),
        ("y ~ a^2", r"write I\(a\^2\)"),
        ("y ~ a/b", "is not a term"),
        ("y ~ a - b", "removes a term that is not there"),
        ("y ~ 2*a", "not a term"),
        ("y ~ .", "List the columns"),
        ("y ~ a + (1|g)", "cannot be read"),
        ("y ~ s(a, k=3, k=4)", "given twice"),
        ("y ~ a ~ b", "operator such as"),
        (None, "formula in quotes"),
    ],
)
def test_mistakes_are_located(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


@pytest.mark.parametrize(
    "text",
    [
        "~ " + "a + " * formula.MAX_LENGTH + "a",
        "~ " + "(" * 5000 + "a" + ")" * 5000,
        "~ " + "I(" * 5000 + "a" + ")" * 5000,
        "~ I(" + "-" * 5000 + "a)",
        "~ I(" + "a*" * 5000 + "a)",
        "~ I(" + "a^" * 5000 + "a)",
        "~ " + "*".join(f"x{i}" for i in range(40)),
        "~ (" + "+".join(f"x{i}" for i in range(40)) + ")^99999999999",
        "~ " + "+".join(f"x{i}" for i in range(formula.MAX_TERMS + 1)),
    ],
    ids=range(9),
)
def test_limits_are_refusals(text):
    with pytest.raises(InputError, match=r"limit|nests more than|expands to over"):
        parse(text)


def test_a_long_real_formula_is_within_the_limits():
    assert len(parse("y ~ " + " + ".join(f"x{i}" for i in range(1000))).terms) == 1000


@pytest.mark.parametrize(
    "text",
    [
        "~ __import__('pathlib').Path('ran').touch()",
        "~ I(open('ran', 'w'))",
        "~ eval(\"open('ran', 'w')\")",
        "~ np.save('ran', a)",
        "~ s(a, k=open('ran', 'w'))",
        "~ `open('ran', 'w')`",
        "~ I(a.__class__)",
        "~ I(9^9^9^9 * a)",
    ],
)
def test_code_is_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        build_predictor(parse(text), DATA, role="outcome")
    assert not list(tmp_path.iterdir())


PIECES = ["a", "b", "g", "1", "0", "2.5", "'u'", "s(", "I(", "log(", "factor(", "k=", "by=", "bs=", "'re'", "==", "`"]


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*PIECES, *"+-*/^:(),"]), max_size=9), st.sampled_from(["{}", "I({})", "s({})"]))
def test_any_text_gives_a_predictor_or_a_message(pieces, wrapper):
    with contextlib.suppress(InputError):
        predictor, design = build_predictor(parse("~ " + wrapper.format(" ".join(pieces))), DATA, role="outcome")
        assert design.dense().shape == (4, len(predictor.column_names))


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2.0", "0.5"]),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/"), inner)
        | st.builds("-{}".format, inner)
        | st.builds("({})".format, inner)
        | st.builds("{}^2".format, st.sampled_from(["a", "b", "b^-1.0"]))
    ),
    max_leaves=8,
)


@settings(max_examples=150)
@given(ARITHMETIC)
def test_arithmetic_has_the_usual_precedence_before_and_after_printing(text):
    node = parse_variable(f"I({text})")
    assert parse_variable(str(node)) == node
    with contextlib.suppress(ZeroDivisionError):
        expected = [eval(text.replace("^", "**"), {}, row) for row in DATA.to_dict("records")]
        assert numeric_values(node, DATA, "outcome") == pytest.approx(expected, rel=1e-9, abs=1e-12)


@given(st.text(min_size=1).filter(lambda name: "`" not in name and name != "."))
def test_any_column_name_can_be_backquoted(name):
    node = parse(f"~ `{name}`").terms[0][0]
    assert parse_variable(str(node)).names() == [name]
