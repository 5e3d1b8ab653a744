"""What other programs leave in their files is read rightly, or named."""

import datetime
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from bayessel import BayesselWarning, InputError, read_table
from bayessel.data import columns
from bayessel.data.cleaning import declare_missing, filter_rows, recode
from bayessel.data.statistical import format_name, missing_reasons

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")


@pytest.fixture
def stata(tmp_path):
    def make(cells, books=None, **options):
        pyreadstat.write_dta(pd.DataFrame(cells), tmp_path / "s.dta", variable_value_labels=books, **options)
        return read_table(tmp_path / "s.dta")

    return make


def test_single_precision_meets_decimal_codes_and_bounds(tmp_path):
    frame = pd.DataFrame({"hb": np.float32([10.9, 11.1, 99.9, 7])})
    frame.to_stata(tmp_path / "s.dta", write_index=False)
    frame.to_parquet(tmp_path / "s.parquet")
    for name in ("s.dta", "s.parquet"):
        assert read_table(tmp_path / name)["hb"].tolist() == [10.9, 11.1, 99.9, 7]
    for table in (frame, frame.astype(float)):
        assert declare_missing(table, {"hb": 99.9})[0]["hb"].isna().tolist() == [False, False, True, False]
        assert filter_rows(table, {"hb": {"min": 10.9, "max": 11.1}})[0].index.tolist() == [0, 1]


@pytest.mark.parametrize("name", ["lost", ".a"])
def test_rules_can_name_an_extended_missing_value(stata, tmp_path, name):
    table = stata(
        {"x": [0, 1, "a", "b", np.nan]}, {"x": {0: "no", 1: "yes", "a": "lost"}}, missing_user_values={"x": ["a", "b"]}
    )
    reasons = missing_reasons(tmp_path / "s.dta", None, ["x"])
    assert_array_equal(recode(table, {"x": {"no": 0, "yes": 1, name: 1}}, reasons)[0]["x"], [0, 1, 1, np.nan, np.nan])
    assert filter_rows(table, {"x": {"drop": name}}, reasons)[0].index.tolist() == [0, 1, 3, 4]
    assert filter_rows(table, {"x": ["yes", name]}, reasons)[0].index.tolist() == [1, 2]


def test_rules_can_name_an_spss_missing_code(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"x": [1.0, 9, np.nan]}), path := tmp_path / "s.sav", missing_ranges={"x": [9.0]})
    found = recode(read_table(path), {"x": {"1": 1, "9": 0}}, missing_reasons(path, None, ["x"]))[0]
    assert_array_equal(found["x"], [1, 0, np.nan])


def test_a_rule_that_matches_nothing_is_pointed_out():
    table = pd.DataFrame({"x": [1, 2, 98]})
    with pytest.warns(BayesselWarning, match="no row has the value 99"):
        declare_missing(table, {"x": 99})
    with pytest.warns(BayesselWarning, match="no row has the value 'lost'"):
        recode(table, {"x": {"1": 0, "2": 1, "98": 1, "lost": 1}})
    assert declare_missing(table, {"x": [98, 99]})[1][0].endswith("No row has 99.")


@pytest.mark.parametrize("shown", ["%td", "%tdDD/NN/CCYY"])
def test_stata_dates_are_dates(stata, shown):
    day = stata({"day": [366.0, np.nan]}, variable_format={"day": shown})["day"]
    assert day.dtype.kind == "M" and day[0] == datetime.datetime(1961, 1, 1) and pd.isna(day[1])


def test_one_impossible_date_does_not_block_a_file(stata):
    with pytest.warns(BayesselWarning, match="'bad' holds an impossible date"):
        table = stata({"bad": [1.0, 99999999], "good": [0.0, 1]}, variable_format={"bad": "%td", "good": "%td"})
    assert table["good"][1] == datetime.datetime(1960, 1, 2)


def test_one_stray_byte_spoils_no_other_accent(tmp_path):
    frame = pd.DataFrame({"name": ["Huíla", "Bié", "SXO"]})
    pyreadstat.write_sav(frame, tmp_path / "s.sav")
    pyreadstat.write_dta(frame, tmp_path / "s.dta")
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes().replace(b"SXO", b"S\xc3O"))
        with pytest.warns(BayesselWarning, match="Windows-1252.*encoding="):
            assert read_table(path)["name"].tolist() == ["Huíla", "Bié", "SÃO"]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_cut_short_is_refused(tmp_path, version):
    frame = pd.DataFrame(np.arange(700.0).reshape(100, 7), columns=list("abcdefg"))
    pyreadstat.write_xport(frame, path := tmp_path / "s.xpt", file_format_version=version)
    assert len(read_table(path)) == 100
    path.write_bytes(path.read_bytes()[:-160])
    with pytest.raises(InputError, match="cut short"):
        read_table(path)


def test_a_sas_format_is_known_without_its_width():
    assert [format_name(shown) for shown in ("SEXF8.", "$reg12", "V1F8.2", "YN")] == ["SEXF", "$REG", "V1F", "YN"]


def test_formulas_merged_cells_and_hidden_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "s.xlsx"
    shown, hidden = book.active, book.create_sheet("old", 0)
    for row in [["region", "n"], ["North", 1], [None, 2], ["South", 3]]:
        shown.append(row)
        hidden.append(row[::-1])
    hidden.sheet_state = "hidden"
    shown.merge_cells("A2:A3")
    book.save(path)
    assert read_table(path).to_dict("list") == {"region": ["North", "North", "South"], "n": [1, 2, 3]}
    shown["B3"] = "=B2+1"
    book.save(path)
    with pytest.warns(BayesselWarning, match="'B3' have no stored value"):
        read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        '"area" "p"\n"1" "North West" 0.1\n"2" "B" NA\n',
        '"area"\t"p"\n"x"\t"North West"\t0.1\n"y"\t"B"\tNA\n',
        '"area" "p"\r\n"North West" 0,1\r\n"B" NA\r\n',
        "area          p\nNorth West  0.1\nB\n",
    ],
)
def test_tables_parted_by_spaces_or_with_row_names(tmp_path, content):
    (tmp_path / "t.txt").write_bytes(content.encode())
    table = read_table(tmp_path / "t.txt")
    assert table["area"].tolist() == ["North West", "B"]
    assert_array_equal(table["p"], [0.1, np.nan])


def test_names_with_spaces_are_one_column_and_bare_records_are_refused(tmp_path):
    (path := tmp_path / "t.dat").write_text("area name\nNorth West\nSouth East\n")
    assert read_table(path).shape == (2, 1)
    path.write_text("   1   2  3A1B2C0 1377773\n  11   2  5A1B2C0  977773\n")
    with pytest.raises(InputError, match="fixed-width"):
        read_table(path)


def test_identifiers_stay_exact(tmp_path):
    frame = pd.DataFrame({"caseid": ["   1  2 3", "  11 12 4"], "n": [1, 2]})
    frame.to_stata(tmp_path / "s.dta", write_index=False)
    frame.to_csv(tmp_path / "s.csv", index=False)
    for name in ("s.dta", "s.csv"):
        assert read_table(tmp_path / name, text="caseid")["caseid"].tolist() == frame["caseid"].tolist()
    pyarrow.parquet.write_table(pyarrow.table({"id": [2**60 + 1, None, 2**60 + 2]}), path := tmp_path / "s.parquet")
    assert read_table(path)["id"].dropna().tolist() == [2**60 + 1, 2**60 + 2]
    assert read_table(path, text="id")["id"][0] == str(2**60 + 1)


def test_labels_survive_merging_and_stacking(stata):
    book = {"hiv": {0: "negative", 1: "positive"}}
    ages = stata({"id": [1, 2], "age": [20, 98]}, {"age": {98: "don't know"}})
    tests, others = (
        stata({"id": [1, 2], "hiv": [0, 1]}, book),
        stata({"id": [3], "hiv": [1], "z": [1]}, book | {"z": {1: "a"}}),
    )
    for table in (ages.merge(tests, on="id"), ages.join(tests["hiv"]), pd.concat([ages, tests[["hiv"]]], axis=1)):
        assert columns.binary(table, "hiv", "outcome").tolist() == [0, 1]
        with pytest.warns(BayesselWarning, match="don't know"):
            columns.numeric(table, "age", "outcome")
    assert columns.binary(pd.concat([tests, others]), "hiv", "outcome").tolist() == [0, 1, 1]
    assert columns.binary(tests.merge(tests, on="id"), "hiv_y", "outcome").tolist() == [0, 1]
    with pytest.warns(BayesselWarning, match="98 means"):
        pd.concat([ages, stata({"age": [30, 98]}, {"age": {98: "98 or older"}})])


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_data_frames_saved_by_r(tmp_path):
    script = """
    d <- data.frame(n = c(1L, NA, 3L), x = c(.5, NA, 2), f = factor(c("b", NA, "a"), c("b", "a")), i = 1:3,
                    s = c("Bi\\u00e9", NA, "c"), ok = c(TRUE, NA, FALSE), day = as.Date(c("2020-01-02", NA, NA)))
    d$hiv <- structure(c(0, 1, NA), labels = c(neg = 0, pos = 1), class = c("haven_labelled", "vctrs_vctr", "double"))
    class(d) <- c("tbl_df", "tbl", "data.frame")
    e <- data.frame(a = 1:2, row.names = c("p", "q")); saveRDS(d, "d.rds"); save(d, e, file = "d.rda", compress = "xz")
    """
    (tmp_path / "make.R").write_text(script)
    subprocess.run(["Rscript", "make.R"], cwd=tmp_path, check=True)
    for table in (read_table(tmp_path / "d.rds"), read_table(tmp_path / "d.rda", sheet="d")):
        assert table.iloc[0].tolist() == [1, 0.5, "b", 1, "Bié", True, datetime.datetime(2020, 1, 2), "neg"]
        assert table.iloc[1].dropna().tolist() == [2, "pos"]
        assert table["f"].cat.categories.tolist() == ["b", "a"]
    assert read_table(tmp_path / "d.rda", sheet="e").to_dict("list") == {"row_names": ["p", "q"], "a": [1, 2]}
    with pytest.raises(InputError, match="Choose one with sheet="):
        read_table(tmp_path / "d.rda")
