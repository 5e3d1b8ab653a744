"""Tables as their offices published them. The totals, for ages 15-49, were summed apart from this package."""

import pytest

import bayessel as bs

pytestmark = pytest.mark.filterwarnings("error::bayessel.errors.BayesselWarning")
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "options", "total", "areas"),
    [
        ("afg_admpop_adm1_2021.csv", {}, 17_750_268, 34),
        ("vct_admpop_2022.xlsx", {}, 51_730, 1),
        ("naomi_malawi_district28.csv", {"where": {"calendar_quarter": "CY2016Q2"}}, 7_698_243, 28),
        ("brazil_2024.csv", {"encoding": "cp1252"}, 111_423_682, None),
        ("occitanie_towns.csv", {}, 904_427, 25),
        ("occitanie_towns.csv", {"columns": {"area": "nom_departement"}}, 904_427, 10),
        pytest.param("kenya_2019_table_2_3.rda", {"where": {"SubCounty": "ALL"}}, 23_853_537, 47, marks=slow),
        pytest.param("kenya_2019_table_2_3.rda", {"columns": {"area": "County"}}, 23_853_537, 47, marks=slow),
        pytest.param("kenya_2019_table_2_3.rda", {}, 23_853_537, 345, marks=slow),
    ],
)
def test_totals(reference, capsys, name, options, total, areas):
    people = bs.read_population(reference / "population" / name, **options)
    assert round(people.query("first_age >= 15 and last_age <= 49")["people"].sum()) == total
    assert (people["area"].nunique() if "area" in people else None) == areas
    assert set(people["sex"]) == {"female", "male"}
    assert f"{total:,} are aged 15-49" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cod_admpop_adm2_2020.csv", {}, "'F_adulte'.*too broad"),
        ("naomi_malawi_district28.csv", {}, 'CY2008Q2.*where={"calendar_quarter"'),
        pytest.param("malawi_2018_series_a.xlsx", {}, "sheet=. Give one table", marks=slow),
        pytest.param("malawi_2018_series_a.xlsx", {"sheet": "A3"}, "no age bands.*Give one table", marks=slow),
        pytest.param("malawi_2018_series_a.xlsx", {"sheet": "A4"}, "If they are areas.*Give one table", marks=slow),
        pytest.param("malawi_2018_series_a.xlsx", {"sheet": "A5"}, "row 103 starts another table", marks=slow),
    ],
)
def test_refusals_say_what_to_give(reference, name, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.read_population(reference / "population" / name, **options)
