"""Stata, SPSS and SAS files keep their codes and labels, and no coding is guessed."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayessel import Areas, BayesselWarning, InputError, read_table
from bayessel.data import columns
from bayessel.terms.formula import parse
from bayessel.terms.predictor import build_predictor

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def make(values, book, **options):
        path = tmp_path / f"survey.{request.param}"
        write = getattr(pyreadstat, f"write_{request.param}")
        write(
            pd.DataFrame({"x": np.array(values, float), "row": range(len(values))}),
            path,
            variable_value_labels={"x": book},
        )
        return read_table(path, **options)

    return make


def design(formula, table):
    predictor, found = build_predictor(parse(formula), table, role="outcome")
    return pd.DataFrame(found.dense(), columns=predictor.column_names)


def test_a_labelled_column_is_a_factor_in_the_order_of_its_codes(labelled):
    book = {1: "poorest", 2: "middle", 3: "richest", 9: "unused"}
    table = labelled([3, 1, 2, 1], book)
    assert table["x"].tolist() == ["richest", "poorest", "middle", "poorest"]
    assert table.attrs["value_labels"]["x"] == book
    assert design("~ x", table).columns.tolist() == ["(Intercept)", "xmiddle", "xrichest"]
    with pytest.warns(BayesselWarning, match="used as a number"):
        assert design("~ I(x)", table)["I(x)"].tolist() == [3, 1, 2, 1]
    assert design("~ x", labelled([3, 1, 2, 1], book, codes=True))["x"].tolist() == [3, 1, 2, 1]


def test_two_codes_with_one_label_stay_apart(labelled):
    table = labelled([1, 96, 97], {1: "Bemba", 96: "Other", 97: "Other"})
    assert table["x"].tolist() == ["Bemba", "Other (96)", "Other (97)"]
    assert table.attrs["value_labels"]["x"][97] == "Other"


def test_a_code_for_no_answer_is_not_an_age_in_silence(labelled):
    table = labelled([25, 40, 98], {98: "don't know"})
    with pytest.warns(BayesselWarning, match="98 .*don't know"):
        assert columns.numeric(table, "x", "outcome").tolist() == [25, 40, 98]
    assert columns.numeric(table[table["x"] < 98], "x", "outcome").tolist() == [25, 40]


def test_numbers_labelled_as_themselves_stay_numbers(labelled):
    assert labelled([15, 16, 95], {15: "15", 16: "16", 95: "95+"})["x"].tolist() == [15, 16, 95]


@pytest.mark.parametrize(
    ("values", "book"),
    [
        ([1, 0, np.nan], {0: "hiv negative", 1: "hiv positive", 2: "hiv2 positive"}),
        ([1, 2, np.nan], {1: "Yes", 2: "No"}),
        ([2, 1, np.nan], {1: "no", 2: "yes"}),
        ([1, 0, np.nan], {0: "no", 1: "yes, tested"}),
        ([1, 0, np.nan], {1: "tested"}),
    ],
)
def test_zero_and_one_or_yes_and_no_are_binary(labelled, values, book):
    found = columns.binary(labelled(values, book), "x", "outcome", allow_missing=True)
    np.testing.assert_array_equal(found, [1, 0, np.nan])


@pytest.mark.parametrize(
    ("values", "book", "message"),
    [
        ([1, 2], {1: "Positive", 2: "Negative"}, "1 = 'Positive', 2 = 'Negative'"),
        ([1, 1], {1: "Negative", 2: "Positive"}, "1 = 'Negative'"),
        ([0, 1], {0: "yes", 1: "no"}, "0 = 'yes', 1 = 'no'"),
        ([0, 1, 7], {0: "no", 1: "yes", 7: "indeterminate"}, "7 = 'indeterminate'"),
    ],
)
def test_any_other_coding_is_refused(labelled, values, book, message):
    with pytest.raises(InputError, match=message):
        columns.binary(labelled(values, book), "x", "outcome")


def test_a_one_that_means_refusal_is_pointed_out(labelled):
    with pytest.warns(BayesselWarning, match="the code 1, which counts as yes, is labelled 'refused'"):
        columns.binary(labelled([0, 1], {0: "consented", 1: "refused"}), "x", "selection")


def test_labels_do_not_outlive_a_column_that_was_replaced(labelled):
    table = labelled([1, 2], {1: "no", 2: "yes"})
    table["x"] = table["x"] == "yes"
    assert columns.binary(table, "x", "outcome").tolist() == [0, 1]
    table["x"] = [1, 1]
    assert columns.binary(table, "x", "outcome").tolist() == [1, 1]


def test_a_map_of_codes_says_how_to_read_the_codes(labelled):
    areas, book = Areas.from_edges([(1, 2)]), {1: "Central", 2: "Lusaka"}
    with pytest.raises(InputError, match=r"codes=\['x'\]"):
        areas.positions(labelled([2, 1], book)["x"], "area")
    assert areas.positions(labelled([2, 1], book, codes=["x"])["x"], "area").tolist() == [1, 0]


def test_spss_missing_codes_and_blank_text_are_missing(tmp_path):
    frame = pd.DataFrame({"age": [20.0, 99.0], "name": ["007 ", ""]})
    pyreadstat.write_sav(frame, tmp_path / "s.sav", missing_ranges={"age": [99.0]})
    table = read_table(tmp_path / "s.sav")
    assert table.iloc[0].tolist() == [20, "007"]
    assert table.iloc[1].isna().all()


def test_stata_whole_numbers_with_gaps_are_numbers(tmp_path):
    pd.DataFrame({"hiv": pd.array([1, None, 0], "Int8")}).to_stata(tmp_path / "s.DTA", write_index=False)
    np.testing.assert_array_equal(read_table(tmp_path / "s.DTA")["hiv"].to_numpy(), [1, np.nan, 0])


@pytest.mark.parametrize(("name", "write"), [("s.xpt", pyreadstat.write_xport), ("s.por", pyreadstat.write_por)])
def test_transport_files_are_read(tmp_path, name, write):
    write(pd.DataFrame({"HIV": [0.0, 1.0], "AREA": ["a", "b"]}), tmp_path / name)
    assert read_table(tmp_path / name).to_dict("list") == {"HIV": [0, 1], "AREA": ["a", "b"]}


@pytest.mark.parametrize("suffix", ["dta", "sav", "sas7bdat", "xpt", "parquet"])
def test_a_damaged_file_is_named(tmp_path, suffix):
    (tmp_path / f"s.{suffix}").write_text("a,b\n1,2\n")
    with pytest.raises(InputError, match=rf"s\.{suffix} cannot be read"):
        read_table(tmp_path / f"s.{suffix}")
