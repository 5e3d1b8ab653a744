"""Bytes become the text that was written, or there is a warning."""

import warnings

import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayessel import BayesselWarning, InputError, read_table
from bayessel.data.text import decoded

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")

seeded = settings(derandomize=True, deadline=None, max_examples=200)
FORMS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
LETTERS = st.characters(exclude_categories=["Cc", "Cs"], exclude_characters="\ufeff") | st.sampled_from(",;\t\r\n")
#: Openings that a detector could take for a file's signature or for a statement of its encoding.
OPENINGS = st.sampled_from(["a", "1", "BMI,", "ID3,", "MZ", "+/v8", "# coding: cp1252\n", 'charset="utf-16"'])


@seeded
@given(st.text(LETTERS) | st.text(st.characters(min_codepoint=32, max_codepoint=126)), st.sampled_from([1, 2, 500]))
def test_valid_utf8_is_always_read_as_utf8(text, repeats):
    assert decoded((text * repeats).encode(), "t") == text * repeats


@seeded
@given(OPENINGS, st.text(LETTERS), st.sampled_from(FORMS))
def test_every_form_of_unicode_is_read_with_or_without_its_mark(opening, text, form):
    assert decoded(f"{opening},{text}".encode(form), "t") == f"{opening},{text}"


@seeded
@given(OPENINGS, st.lists(st.sampled_from(["Bié", "São", "Cœur", "d\u2019Ivoire", "Água", "N°1", "5 €"]), min_size=1))
def test_windows_text_is_read_with_a_warning_however_short(opening, words):
    text = "\n".join([opening, *words])
    with pytest.warns(BayesselWarning, match="Windows-1252.*encoding="):
        assert decoded(text.encode("cp1252"), "t") == text


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16-le"])
def test_one_accent_at_the_end_of_a_large_file_is_seen(encoding):
    text = "area,n\n" + "Luanda,1\n" * 1_200_000 + "Bié,2\n"
    with warnings.catch_warnings(record=True, action="always") as seen:
        assert decoded(text.encode(encoding), "t")[-15:] == "Luanda,1\nBié,2\n"
    assert len(seen) == (encoding == "cp1252")


@pytest.mark.parametrize("form", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("name", ["Bié", "Água"])  # the second has a byte that Windows-1252 lacks
def test_a_file_of_mixed_encodings_is_read_with_a_warning(tmp_path, form, name):
    (path := tmp_path / "t.csv").write_bytes(f"area,n\n{name},1\n".encode(form) + "São,2\n".encode("cp1252"))
    with pytest.warns(BayesselWarning, match="encoding="):
        table = read_table(path)
    assert (table["area"][1], table["n"].tolist()) == ("São", [1, 2])
    with pytest.raises(InputError, match="not valid utf-8, on line 3"):
        read_table(path, encoding="utf-8")


def test_utf16_that_is_cut_short_is_refused():
    with pytest.raises(InputError, match="is damaged"):
        decoded("area,n\nLuanda,125".encode("utf-16")[:-1], "t")


def test_an_spss_file_is_read_in_the_code_page_that_it_states(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"name": ["XY"]}), path := tmp_path / "s.sav")
    stated = path.read_bytes().replace((65001).to_bytes(4, "little"), (1251).to_bytes(4, "little"))
    stated = stated.replace(b"\5\0\0\0UTF-8", b"\14\0\0\0windows-1251")
    path.write_bytes(stated.replace(b"XY", "Ош".encode("cp1251")))
    assert read_table(path)["name"].tolist() == ["Ош"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_r_file_is_read_in_either_encoding(tmp_path, encoding):
    import rdata

    name = "Cœur".encode(encoding)
    frame = pd.DataFrame({"name": ["é".ljust(len(name) - 1, "x")]}, dtype=object)
    rdata.write_rds(path := tmp_path / "s.rds", frame, compression=None)
    path.write_bytes(path.read_bytes().replace(frame["name"][0].encode(), name))
    assert read_table(path)["name"].tolist() == ["Cœur"]
