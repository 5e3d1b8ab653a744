"""What a notebook shows, read back by an HTML parser."""

from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayessel as bs
from bayessel.fitting import notebook
from bayessel.selection.assumptions import TESTED, Assumptions
from bayessel.selection.correction import Correction
from bayessel.selection.instrument import InstrumentCheck
from bayessel.selection.sensitivity import Sensitivity

MARKUP = "<img src=x>&amp;"
TAGS = {"div", "p", "b", "pre", "details", "summary", "table", "thead", "tbody", "tr", "th", "td"}


class Page(HTMLParser):
    """`seen` is the text in sight, and `hidden` is the text that is folded away."""

    def __init__(self, html):
        super().__init__()
        self.open, self.seen, self.hidden = [], "", ""
        self.feed(html)
        assert not self.open

    def handle_starttag(self, tag, attrs):
        assert tag in TAGS
        self.open.append(tag)

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        if self.open.count("details") > self.open.count("summary"):
            self.hidden += data + "|"
        else:
            self.seen += data + "|"


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.text("<>&\"'/ab;$", min_size=1))
def test_text_stays_text(text):
    frame = pd.DataFrame({text: [text]}, pd.Index([text], name=text))
    parts = notebook.table(frame), notebook.paragraph(text), notebook.lines([text]), notebook.folded(text)
    assert Page(notebook.view(text, *parts, notebook.alert(text, ""))).seen == f"{text}|" * 8 + f"{text}:| |"


def test_a_long_table_says_what_it_leaves_out():
    page = Page(notebook.preview(pd.DataFrame({"x": 0.5}, [f"area {i}" for i in range(1000)])))
    assert page.seen.count("area") == 12 and "12 of 1,000" in page.seen
    assert page.hidden.count("area") == 300 and "300 of 1,000" in page.hidden


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((Path(__file__).parents[1] / "saved").rglob("*.nc")), ids=lambda p: p.stem)
def test_every_kind_of_fit_leads_with_its_estimands(path):
    fit = bs.load(path)
    page, model = Page(fit._repr_html_()), Page(fit.model._repr_html_())
    assert f"{fit.headline()['estimate'].iloc[0]:.4g}" in page.seen
    assert all(check.advice in page.seen for check in fit.checks if not check.ok)
    assert all(f"{name}|" in page.hidden for name in fit.summary().index[:300])
    assert all(f"{name}|" in model.hidden for name in fit.model.priors)


def test_a_fit_folds_its_coefficients_and_escapes_their_names():
    data = bs.load_example("small_areas").dropna().query("se > 1e-6")
    data = data.assign(district=MARKUP + data["district"], region=MARKUP + data["region"])
    fit = bs.FayHerriot("prevalence ~ region", data=data, area="district", se="se").fit_map()
    page = Page(fit._repr_html_())
    assert f"{MARKUP}Balaka" in page.seen
    assert "Intercept" in page.hidden and "Intercept" not in page.seen


def test_checks_lead_with_their_trouble():
    numbers = {"estimate": 0.125, "sd": 0.01, "lower": 0.1, "upper": 0.15}
    assumed = pd.DataFrame(numbers | {"note": ["design-based", MARKUP]}, [TESTED, "Frank copula"])
    grid = pd.MultiIndex.from_product([["all", MARKUP], [-0.3, 0.0]], names=["province", "tau"])
    curve = pd.DataFrame(numbers | {"converged": [False, True] * 2}, grid)
    measures = pd.DataFrame({"value": [0.125], "reading": ["It is weak."]}, ["strength: p-value"])
    for check, trouble in [
        (Assumptions(assumed), MARKUP),
        (Sensitivity(curve), "tau is -0.3."),
        (InstrumentCheck(MARKUP, measures, assumed, {}), "It is weak."),
    ]:
        seen = Page(check._repr_html_()).seen
        assert seen.index(trouble) < seen.index("0.125") and "design-based" not in seen
    assert "Caution" not in InstrumentCheck("x", measures.assign(value=1e-9), assumed, {})._repr_html_()
    assert MARKUP in Page(Correction("data", 0.9, [], MARKUP)._repr_html_()).seen
