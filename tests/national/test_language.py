"""The catalogues hold every text of the first page, and numbers take each language's marks."""

import ast
import re
from pathlib import Path
from string import Formatter

import pandas as pd
import pytest
from babel.messages.pofile import read_po

import bayessel
from bayessel.report.language import LOCALES, Language
from bayessel.report.sections import Table
from bayessel.report.tables import lay_out

PACKAGE = Path(bayessel.__file__).parent


def texts_in_the_source():
    found = set(re.findall(r'say\("([^"]+)"', (PACKAGE / "report/report.html.j2").read_text(encoding="utf-8")))
    for text in (path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(text)) if re.search(r"\b(say|marked)\(", text) else ():
            if isinstance(node, ast.Call) and ast.unparse(node.func) in ("say", "marked"):
                found |= {node.args[0].value} if isinstance(node.args[0], ast.Constant) else set()
    return found


@pytest.mark.parametrize("code", [code for code in LOCALES if code != "en"])
def test_every_text_is_translated_with_its_fields(code):
    def fields(text):
        return {name for _, name, _, _ in Formatter().parse(text) if name}

    with (PACKAGE / f"report/locales/{code}.po").open("rb") as file:
        catalogue = {message.id: message.string for message in read_po(file) if message.id}
    assert set(catalogue) == texts_in_the_source()
    assert [text for text, own in catalogue.items() if not own or fields(text) != fields(own)] == []


@pytest.mark.parametrize(
    ("code", "header", "row"),
    [
        ("en", ["Sex", "District", "Estimate", "People"], ["female", "total", "12.3%", "1,230,000"]),
        ("fr", ["Sexe", "District", "Estimation", "Personnes"], ["féminin", "total", "12,3 %", "1 230 000"]),
        ("pt", ["Sexo", "Distrito", "Estimativa", "Pessoas"], ["feminino", "total", "12,3%", "1 230 000"]),
    ],
)
def test_tables_have_plain_headings_and_rounded_counts(code, header, row):
    frame = pd.DataFrame({"sex": ["female"], "district": "total", "estimate": 0.1234, "burden": 1_234_567.8})
    cells = lay_out(Table(frame.set_index(["sex", "district"]), "", ("estimate",), rounded=("burden",)), Language(code))
    assert cells.header == header
    assert [" ".join(cell.split()) for cell in cells.rows[0]] == row


def test_a_places_name_is_never_translated_or_given_new_marks():
    frame = pd.DataFrame({"estimate": [0.1, 0.2]}, pd.Index(["urban", "St. Mary, 2.5 {km}"], name="district"))
    assert [row[0] for row in lay_out(Table(frame), Language("fr")).rows] == list(frame.index)
