"""Text and Excel files as people save them give the clean file's values, or an error that names the cause."""

import csv
import gzip
import subprocess
import sys
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bayessel import BayesselWarning, InputError, read_table
from bayessel.data import columns

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")

CLEAN = """id,region,hiv,age,weight
001,Central,0,25,0.612357
002,North West,,33,1.25
003,Zambézia,1,41,1250.5
004,Central,0,19,-2.125
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["001", "002", "003", "004"],
        "region": ["Central", "North West", "Zambézia", "Central"],
        "hiv": [0, np.nan, 1, 0],
        "age": [25, 33, 41, 19],
        "weight": [0.612357, 1.25, 1250.5, -2.125],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, name="table.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, **options)

    return read


SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250,5", "1.250,5"),
    "thousands spaces": EUROPEAN.replace("1250,5", "1\u202f250,5"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "spaces": CLEAN.replace(",", " , ").replace("North West", "North\u00a0 West\u200b"),
    "quoted": "\n".join(", ".join(f'"{cell}"' for cell in line.split(",")) for line in LINES),
    "empty rows": "\n" + CLEAN.replace("\n003", "\n  \n,,,,\n003") + ",,,,\n\n",
    "dashes under the header": "\n".join([LINES[0], ",,-,-,--", *LINES[1:]]),
    "trailing columns": CLEAN.replace("\n", ",,\n"),
    "trailing separator under the header": "\n".join([LINES[0], *(line + "," for line in LINES[1:])]),
    "exponent and minus": CLEAN.replace("1250.5", "1.2505E+03").replace("-2", "\u22122"),
    "full-width digits": CLEAN.replace("25,", "\uff12\uff15,"),
    "padding": CLEAN.replace("Central", "Central\0") + "\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    **{f"missing {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", ".", "-", "#N/A", "NULL", "None")},
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_resaved_file_reads_as_the_clean_one(read, content):
    assert_frame_equal(read(content), EXPECTED, check_exact=True)


ANNOUNCED = {
    "title": ("Survey of 2020, final\n\n" + CLEAN, "line 3 was taken as the header.*Survey of 2020"),
    "metadata": ("Exported,2020\nRows,4\n" + CLEAN, "line 3 was taken as the header"),
    "group names": ("Who,,Results,,\n" + CLEAN, "line 2 was taken as the header"),
    "total": (CLEAN + "Total,,1,118,1250.2\n", "line 6.*row of totals"),
    "footnote": (CLEAN + "\nSource: a survey\nPrinted on Monday\n", "line 7.*notes"),
    "joined files": ("\n".join([*LINES[:3], LINES[0], *LINES[3:]]), "header is repeated"),
    "windows": (CLEAN.encode("cp1252"), "Windows-1252, giving 'Zambézia'"),
    "case": (CLEAN.replace("004,Central", "004,CENTRAL"), "read 'CENTRAL' as 'Central'"),
    "full stop": (CLEAN.replace("004,Central", "004,Central."), "read 'Central.' as 'Central'"),
}


@pytest.mark.parametrize(("content", "warning"), ANNOUNCED.values(), ids=ANNOUNCED)
def test_what_is_skipped_or_merged_is_announced(read, content, warning):
    with pytest.warns(BayesselWarning, match=warning):
        assert_frame_equal(read(content), EXPECTED)


REFUSED = {
    "empty": ("", "is empty"),
    "blank": ("\n \n", "is empty"),
    "header only": (LINES[0], "no rows under it"),
    "no header": ("1,2\n3,4\n5,6\n", "no header"),
    "cut short": (CLEAN[:-10], "line 5 has 4 fields and the header has 5"),
    "unquoted comma": (CLEAN.replace("North West", "North, West"), "line 3 has 6 fields"),
    "unquoted comma before an empty last cell": (CLEAN.replace("North West,,33,1.25", "N,W,,33,"), "line 3 has 6"),
    "R's row names": ("a,b\n" + "".join(f"{i},{i}5,7\n" for i in range(1, 5)), "line 2 has 3 fields"),
    "open quote": (CLEAN.replace("North", '"North'), "line 3: a quotation mark"),
    "units": ("\n".join([LINES[0], ",,,years,", *LINES[1:]]), "line 2.*units"),
    "thousands or decimal comma": ('area,n\na,"1,234"\nb,56\n', "line 2: column 'n' has '1,234'.*decimal="),
    "thousands or decimal point": ("area;n\na;56\nb;1.234\n", "line 3: column 'n' has '1.234'.*decimal="),
    "two marks": ("area;p\na;0,5\nb;0,25\nc;0.75\n", "line 4: column 'p' has '0.75'"),
    "some percent signs": ("area,p\na,5%\nb,7%\nc,0.2\n", "line 4: column 'p' has '0.2'.*% sign"),
    "binary": (bytes(range(1, 200)), "not a text file"),
    "damaged workbook": (b"PK\x03\x04 and no more", "cannot be read as an Excel file"),
}


@pytest.mark.parametrize(("content", "message"), REFUSED.values(), ids=REFUSED)
def test_an_ambiguous_or_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_rest_of_the_file_or_the_user_settles_a_mark(read):
    assert read("p;n\n0,5;1.234\n0,25;56\n")["n"].tolist() == [1234, 56]
    assert read("p;n\n0.5;1.234\n0.25;56\n")["n"].tolist() == [1.234, 56]
    assert read('p,n\n0.5,"1,234"\n0.25,56\n')["n"].tolist() == [1234, 56]
    assert read("a,n\nx,1.234\ny,56\n")["n"].tolist() == [1.234, 56]
    assert read("a;n\nx;1,234\ny;56\n", decimal=",")["n"].tolist() == [1.234, 56]
    with pytest.raises(InputError, match="'0,5'"):
        read("a;n\nx;0,5\ny;56\n", decimal=".")
    with pytest.warns(BayesselWarning, match="'answers' was read with decimal commas"):
        read('w,answers\n0.5,"1,2"\n0.25,3\n')


def test_numbers_among_words_still_follow_the_files_mark(read):
    table = read("p;n\n0,5;1.234\n0,25;refused\n0,1;7\n")
    assert table["n"].tolist() == ["1234", "refused", "7"]
    with pytest.raises(InputError, match="'refused'"):
        columns.numeric(table, "n", "weights")


def test_percent_signs_give_proportions(read):
    assert read("area;p\na;12,7 %\nb;7%\nc;0\n")["p"].tolist() == [0.127, 0.07, 0]


def test_identifiers_keep_their_digits(read):
    table = read("long,code,n\n12345678901234567,aB3,1.10\n12345678901234568,ab4,1.1\n", text="N")
    assert table["long"].nunique() == 2
    assert table["n"].tolist() == ["1.10", "1.1"]
    with pytest.warns(BayesselWarning, match="'aB3', 'Ab3', kept apart"):
        assert read("code,n\naB3,1\nAb3,2\n")["code"].nunique() == 2


def test_none_is_an_answer_among_words_and_na_can_be_a_country(read):
    content = "school,country,tested\nNone,NA,Yes\nPrimary,ZM,None\n"
    table = read(content)
    assert table["school"].tolist() == ["None", "Primary"]
    assert table["country"].isna().tolist() == [True, False]
    assert table["tested"].isna().tolist() == [False, True]
    assert read(content, text=["country"])["country"].tolist() == ["NA", "ZM"]


def test_a_dash_beside_plus_signs_is_a_result(read):
    assert read("id,hiv\n1,+\n2,-\n")["hiv"].tolist() == ["+", "-"]


def test_true_and_false_are_binary_with_or_without_gaps(read):
    table = read("a,b\nTRUE,false\nFALSE,\ntrue,True\n")
    assert columns.binary(table, "a", "outcome").tolist() == [1, 0, 1]
    np.testing.assert_array_equal(columns.binary(table, "b", "outcome", allow_missing=True), [0, np.nan, 1])


def test_a_column_without_a_name_costs_no_row(read):
    assert read(",a,b\n0,x,1\n1,y,2\n").columns.tolist() == ["column_1", "a", "b"]
    assert read("a,,b\nx,5,1\ny,6,2\nz,7,3\n")["a"].tolist() == ["x", "y", "z"]


def test_an_area_with_no_data_at_the_end_is_kept(read):
    assert read("area,p,se\na,0.1,0.02\nb,0.2,0.02\nLake Shore,,\n")["area"].tolist() == ["a", "b", "Lake Shore"]


def test_a_national_row_is_pointed_out(read):
    with pytest.warns(BayesselWarning, match="line 6: 'people' is the sum of the rows above"):
        assert len(read("area,people\na,100\nb,250\nc,70\nd,30\nZambia,450\n")) == 5


def test_options_are_used_or_refused(read, tmp_path):
    assert read("name,n\nЮжный,1\n".encode("cp1251"), encoding="cp1251")["name"][0] == "Южный"
    assert read("2010,2015\n1,2\n", header=1).columns.tolist() == ["2010", "2015"]
    assert read("a  b\n1  2\n", separator=" ")["b"][0] == 2
    for options, message in [
        ({"sheet": "a"}, "sheet= means nothing"),
        ({"encoding": "klingon"}, "Unknown encoding"),
        ({"encoding": "ascii"}, "not valid ascii"),
        ({"text": ["regoin"]}, "Did you mean 'region'"),
        ({"header": 40}, "line 40 is empty"),
        ({"separator": "tab"}, "one character"),
    ]:
        with pytest.raises(InputError, match=message):
            read(CLEAN, **options)
    with pytest.raises(InputError, match=r"Did you mean 'table\.csv'"):
        read_table(tmp_path / "tabel.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)
    with pytest.raises(InputError, match="not a kind of table"):
        read(CLEAN, "table.rds")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


ROWS = [list(EXPECTED.columns), *EXPECTED.astype(object).where(EXPECTED.notna(), None).to_numpy().tolist()]


def test_excel_finds_the_table_among_notes_and_margins(tmp_path):
    rows = [[], [None, "A title"], *([None, *row] for row in ROWS)]
    rows[3][-1] = "0.612357"
    path = workbook(tmp_path / "book.XLSX", Notes=[["Read me"], ["first"]], Data=rows)
    with pytest.warns(BayesselWarning, match="sheet 'Data', row 3 was taken as the header"):
        assert_frame_equal(read_table(path), EXPECTED)


def test_excel_never_chooses_between_two_tables(tmp_path):
    path = workbook(tmp_path / "book.xlsx", Men=ROWS, Women=ROWS[:3])
    with pytest.raises(InputError, match=r"'Men', 'Women'\. Choose one with sheet="):
        read_table(path)
    assert len(read_table(path, sheet="Women")) == len(read_table(path, sheet=2)) == 2
    with pytest.raises(InputError, match="Did you mean 'Women'"):
        read_table(path, sheet="women ")


def test_a_spreadsheet_error_is_not_a_missing_value(tmp_path):
    table = read_table(workbook(tmp_path / "book.xlsx", A=[["area", "se"], ["a", 0.1], ["b", 0.2], ["c", "#DIV/0!"]]))
    with pytest.raises(InputError, match="#DIV/0!"):
        columns.numeric(table, "se", "se", allow_missing=True)


def test_content_decides_between_text_and_workbook(read, tmp_path):
    assert_frame_equal(read(CLEAN.replace(",", "\t"), "export.xls"), EXPECTED)
    assert_frame_equal(read_table(workbook(tmp_path / "book.csv", A=ROWS)), EXPECTED)


def test_parquet_keeps_a_named_index_and_tidies_text(tmp_path):
    EXPECTED.assign(region=EXPECTED["region"] + " ").set_index("id").to_parquet(tmp_path / "t.parquet")
    assert_frame_equal(read_table(tmp_path / "t.parquet"), EXPECTED)


def test_real_data_reads_as_pandas_reads_it(reference):
    path = reference / "selection" / "hiv.csv"
    assert_frame_equal(read_table(path), pd.read_csv(path), check_dtype=False, rtol=1e-14)


def test_plain_files_load_no_heavy_reader(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN, encoding="utf-8")
    square = '{"type":"Polygon","coordinates":[[[0,0],[1,0],[1,1],[0,0]]]}'
    (tmp_path / "a.geojson").write_text(f'{{"type":"Feature","properties":{{"id":1}},"geometry":{square}}}')
    code = "import bayessel as b, sys; b.read_table('t.csv'); b.read_areas('a.geojson', 'id'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert not {"geopandas", "pyproj", "openpyxl", "pyreadstat", "matplotlib"} & set(loaded.stdout.split())


@given(
    numbers=st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=8),
    word=st.text('ab ,;|"é', max_size=6),
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
)
def test_any_numbers_and_words_survive_any_dialect(tmp_path_factory, numbers, word, separator, decimal):
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    numbers = [0.5, *numbers]
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = [[f"x{word}x", repr(number).replace(".", decimal), i] for i, number in enumerate(numbers)]
        csv.writer(file, delimiter=separator).writerows([["word", "value", "row"], *rows])
    table = read_table(path)
    assert table["value"].tolist() == numbers
    assert set(table["word"]) == {" ".join(f"x{word}x".split())}


@pytest.mark.filterwarnings("ignore::bayessel.errors.BayesselWarning")
@given(
    st.lists(
        st.sampled_from(['"', ",", ";", "\n", "\r", " ", "1", "0.5", "a", "%", "NA", "Total", "#", "\xa0"]), max_size=30
    )
)
def test_no_text_crashes_the_reader(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_bytes("".join(pieces).encode())
    try:
        assert len(read_table(path)) > 0
    except InputError as error:
        assert "noise.csv" in str(error)
