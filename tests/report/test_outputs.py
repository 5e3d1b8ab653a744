"""Users' text stays text in the report, the CSV files and the terminal, and numbers keep their meaning."""

import csv
import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure

from bayessel import Areas
from bayessel.analysis.terminal import Terminal
from bayessel.report.export import write_csv, write_geojson
from bayessel.report.html import Report, write_report
from bayessel.report.maps import Layer, draw_maps
from bayessel.report.plots import as_percent
from bayessel.report.sections import Picture, Section, Table, Text
from bayessel.report.tables import lay_out

HOSTILE = '"><script>alert(1)</script>{{ 7*7 }} $\\x$'


def areas(*ids):
    return Areas(
        ids, np.empty((0, 2), int), None, tuple(shapely.box(i, 0, i + 1, 1, ccw=False) for i in range(len(ids)))
    )


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_is_self_contained_and_every_text_is_escaped(tmp_path):
    frame = pd.DataFrame({HOSTILE: [HOSTILE]}, pd.Index([HOSTILE], name=HOSTILE))
    picture = Picture(draw_maps(areas(HOSTILE), [Layer(HOSTILE, pd.Series({HOSTILE: 0.1}))]), HOSTILE)
    parts = [Text(HOSTILE, "code"), Table(frame, HOSTILE, folded=True), picture]
    report = Report(
        HOSTILE,
        HOSTILE,
        [HOSTILE],
        [HOSTILE],
        Table(frame, HOSTILE),
        [Text(HOSTILE)],
        [Section(HOSTILE, parts)],
        HOSTILE,
    )
    write_report(report, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "iframe"} & {tag for tag, _ in page.tags}
    assert page.texts.count(HOSTILE) == 20
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert [link[:22] for link in links] == ["#section-1", "data:image/png;base64,"]
    order = [attrs.get("role", tag) for tag, attrs in page.tags]
    assert order.index("alert") < order.index("h1") < order.index("table")


def test_numbers_are_rounded_but_never_to_nothing():
    frame = pd.DataFrame(
        {
            "estimate": [0.22851, 0.0002, np.nan],
            "people": [1234567.8, 950.2, 12000.0],
            "r_hat": [1.0104, 0.9996, 1.0],
            "p": [0.5, 3.2e-9, -0.0],
            "n": [6416, 0, 12],
            "ok": [True, False, True],
        },
        pd.Index([2015, 2016.0, 12345], name="year"),
    )
    cells = lay_out(Table(frame, percent=("estimate",)))
    assert cells.rows == [
        ["2015", "22.9%", "1,234,568", "1.010", "0.5", "6,416", "yes"],
        ["2016", "0.02%", "950", "1.000", "3.2e-09", "0", "no"],
        ["12345", "", "12,000", "1.000", "0", "12", "yes"],
    ]
    assert cells.numeric == [False, True, True, True, True, True, False]


def test_a_narrow_terminal_loses_no_digit_and_obeys_no_markup(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    terminal, name = Terminal(), "[red]a[/b] :smile: \x1b[2J"
    terminal.table(Table(pd.DataFrame({"lower": [1234567], "upper": [7654321]}, [name]), name))
    terminal.say(name)
    shown = capsys.readouterr().out
    assert shown.count("[red]a[/b] :smile: \\x1b[2J") == 3
    assert "1,234,567" in shown
    assert "7,654,321" in shown


def test_csv_is_inert_in_a_spreadsheet_and_exact_in_a_program(tmp_path):
    names = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "a;=1", "-3", "Zambézia"]
    frame = pd.DataFrame({"=x": -np.arange(8) / 7, "note": ["=2", *[None] * 7]}, pd.Index(names, name="area"))
    write_csv(frame, tmp_path / "t.csv")
    text = (tmp_path / "t.csv").read_text(encoding="utf-8")
    assert text.startswith("\ufeff")
    assert '"a;=1"' in text
    rows = list(csv.reader(text[1:].splitlines()))
    assert rows[0] == ["area", "'=x", "note"]
    assert [row[0] for row in rows[1:]] == [*(f"'{name}" for name in names[:5]), *names[5:]]
    assert [float(row[1]) for row in rows[1:]] == frame["=x"].tolist()
    assert [row[2] for row in rows[1:3]] == ["'=2", ""]


@pytest.mark.parametrize("levels", [1, 2])
def test_geojson_joins_by_label_and_keeps_areas_without_a_row(tmp_path, levels):
    frame = pd.DataFrame(
        {"estimate": [0.3, 0.2, 0.1], "sd": [1, np.nan, np.inf]}, pd.Index(["all", "bie", 7], name="a")
    )
    frame = frame if levels == 1 else pd.concat({"nuts": frame}, names=["method"])
    assert write_geojson(frame, areas("7", "Bié", "Lake"), tmp_path / "e.geojson") == 2
    features = json.loads((tmp_path / "e.geojson").read_text(), parse_constant=pytest.fail)["features"]
    found = [tuple(feature["properties"][key] for key in ("area_id", "estimate", "sd")) for feature in features]
    assert found == [("7", 0.1, None), ("Bié", 0.2, None), ("Lake", None, None)]
    outlines = [shapely.geometry.shape(feature["geometry"]) for feature in features]
    assert [outline.bounds[0] for outline in outlines] == [0, 1, 2]
    assert all(outline.exterior.is_ccw for outline in outlines)


@pytest.mark.parametrize(
    ("ticks", "labels"),
    [([0, 0.05, 0.1], ["0%", "5%", "10%"]), ([0, 0.005, 0.01], ["0.0%", "0.5%", "1.0%"]), ([0.0025], ["0.25%"])],
)
def test_percent_ticks_have_the_decimals_that_they_need(ticks, labels):
    axis = Figure().subplots().xaxis
    as_percent(axis)
    assert axis.get_major_formatter().format_ticks(ticks) == labels
