"""Each kind of table, made from one simulated population whose counts are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayessel as bs
from bayessel.data.vocabulary import OPEN, age_band


def assert_same(people, long, by=("area", "sex", "residence", "first_age")):
    known = pd.DataFrame(
        {
            "area": long["District"],
            "region": long["Province"],
            "sex": long["Sex"].str.lower(),
            "residence": long["Residence"].str.lower(),
            "first_age": long["Age group"].str.extract(r"(\d+)")[0].astype(int),
            "people": long["Population"],
        }
    )
    assert people.groupby(list(by))["people"].sum().to_dict() == known.groupby(list(by))["people"].sum().to_dict()


def summed(long, over, label):
    keys = [name for name in long if name not in (*over, "Population")]
    return long.groupby(keys, as_index=False, sort=False)["Population"].sum().assign(**dict.fromkeys(over, label))


def across(long, *names, join="_"):
    rows = [name for name in long if name not in (*names, "Population")]
    wide = long.pivot_table("Population", rows, list(names), aggfunc="sum", sort=False)
    return wide.set_axis([join.join(np.atleast_1d(name)) for name in wide.columns], axis=1).reset_index()


@pytest.mark.parametrize(
    ("text", "band"),
    [
        *[(text, (15, 19)) for text in ("15-19", "15 to 19 years", "De 15 a 19 anos", "15 à 19 ans", "Y015_019")],
        *[(text, (80, OPEN)) for text in ("80+", "80 and over", "80 ans et plus", "De 80 anos ou mais", "Y080_999")],
        *[(text, (80, OPEN)) for text in (">=80", "80PL", "Y_GE80", "plus de 80 ans", "80 e mais")],
        *[(text, (0, 4)) for text in ("Under 5", "<5", "Moins de 5 ans", "Menos de 5 anos", "00_04")],
        ("17", (17, 17)),
        *[(text, None) for text in ("2020", "17.5", "19-15", "adults", "0-11 months", "Oct-14", "")],
    ],
)
def test_age_bands(text, band):
    assert age_band(text) == band


def test_the_result_and_its_account(long, tmp_path, capsys):
    long.to_csv(tmp_path / "p.csv", index=False)
    people = bs.read_population(tmp_path / "p.csv")
    assert list(people) == ["area", "region", "sex", "residence", "first_age", "last_age", "people"]
    assert_same(people, long, ["area", "region", "sex", "residence", "first_age"])
    printed = capsys.readouterr().out
    assert "area 'District'; region 'Province'; age 'Age group'; sex 'Sex'; residence 'Residence'" in printed
    assert f"{long['Population'].sum():,} people aged 0+ in 6 areas" in printed
    pd.testing.assert_frame_equal(bs.read_population(people), people)


def test_beside_homens_m_is_mulheres(long, read):
    assert_same(read(long.replace({"Male": "H", "Female": "M"})), long)
    assert_same(read(across(long.replace({"Male": "H", "Female": "M"}), "Sex", "Age group")), long)


@pytest.mark.parametrize("spell", [lambda age: f"{age:02}{age + 4:02}" if age < 60 else "60PL", str])
def test_compact_headers_and_the_starts_of_bands(long, read, spell):
    coded = long.assign(Sex=long["Sex"].str[0], **{"Age group": [spell(age_band(b)[0]) for b in long["Age group"]]})
    people = read(across(coded, "Sex", "Age group", join=""))
    assert_same(people, long)
    assert set(people["last_age"] - people["first_age"]) == {4, OPEN - 60}


@pytest.mark.parametrize(("column", "kept"), [("Residence", "Urban"), ("Sex", "Female")])
def test_a_level_that_is_not_given_is_the_total_less_the_other(long, read, column, kept):
    table = pd.concat([long[long[column] == kept], summed(long, [column], "Total")])
    assert_same(read(table), long)
    assert_same(read(across(table, column)), long)


def test_a_header_of_several_rows(long, tmp_path, read):
    wide = long.pivot_table("Population", ["District", "Age group"], ["Residence", "Sex"], "sum", sort=False)
    head = ["Table 3: Population by age,,,,,", "District,Age,Urban,,Rural,", ",,Male,Female,Male,Female"]
    wide = wide[[(place, sex) for place in ("Urban", "Rural") for sex in ("Male", "Female")]]
    assert_same(read("\n".join([*head, wide.to_csv(header=False), "Source: simulated"])), long)


def test_ages_twice_across_with_nothing_to_say_whose(long, read):
    wide = across(long, "Sex", "Age group").rename(columns=lambda name: name.split("_")[-1])
    with pytest.raises(bs.InputError, match="repeats its headers"):
        read(wide)


@pytest.mark.parametrize("rows", ["Age group", "Residence"])
def test_a_pivot_table_with_merged_cells(long, tmp_path, rows):
    headers = [name for name in ("Residence", "Sex", "Age group") if name != rows]
    wide = long.pivot_table("Population", ["Province", "District", rows], headers, "sum")
    wide.to_excel(tmp_path / "p.xlsx")
    assert_same(bs.read_population(tmp_path / "p.xlsx", quiet=True), long)


def test_a_name_typed_in_another_case_is_the_same_place(long, read):
    table = long.copy()
    table.loc[0, ["Province", "District"]] = "North.", "CHONGWE"
    assert_same(read(table), long, ["area", "region", "sex", "first_age"])


def test_a_last_area_that_sounds_like_a_note(long, read):
    table = long.replace("Kaoma", "Fonte Boa")
    wide = across(table, "Sex", "Residence", "Age group").drop(columns="Province")
    assert_same(read(wide.to_csv(index=False) + "Fonte: IBGE, 2022\n"), table)


def test_names_that_all_end_in_district(long, read, districts):
    assert_same(read(long.assign(District=long["District"] + " District"), districts), long)


def test_a_title_with_as_many_words_as_the_rows_have_spaces(read):
    rows = [
        f"Kafue;Male;De {age} a {age + 4} anos;{age} 000\nKafue;Female;De {age} a {age + 4} anos;1 000"
        for age in (15, 20)
    ]
    assert read("\n".join(["Table 7 of people by age", "Area;Sex;Age;People", *rows]))["people"].sum() == 37_000


def test_a_name_given_once_stands_for_the_rows_under_it(long, read):
    assert_same(read(long.assign(District=long["District"].mask(long["District"].duplicated()))), long)


@pytest.mark.parametrize("mark", [".", ",", " ", "\u202f", "'"])
def test_thousands_marks(long, read, mark):
    assert_same(read(long.assign(Population=[f"{n:,}".replace(",", mark) for n in long["Population"]])), long)


def test_points_that_may_be_decimals_are_warned_of(long, read):
    large = long.assign(Population=long["Population"] + 1000)
    table = large.assign(Population=[f"{n / 1000:.3f}" for n in large["Population"]])
    with pytest.warns(bs.BayesselWarning, match=r"mark between thousands.*decimal="):
        assert_same(read(table), large)
    assert read(table, decimal=".")["people"].sum() == pytest.approx(large["Population"].sum() / 1000)
    with pytest.warns(bs.BayesselWarning, match="thousands"):
        read(large.assign(Population=large["Population"] / 1000))


def test_a_dash_is_nobody(long, read):
    nil = long.assign(Population=long["Population"].mask(long.index == 5, 0))
    assert_same(read(nil.astype({"Population": object}).replace(0, "-")), nil)


@pytest.mark.parametrize("label", ["Not Stated / Don't know", "Âge non déclaré", "Idade ignorada"])
def test_people_of_no_stated_age_are_counted_and_left_out(long, read, label):
    unstated = long[long["Age group"] == "60+"].assign(Population=3, **{"Age group": label})
    people = read(pd.concat([long, unstated]))
    assert_same(people, long)
    assert any("left out 72 people" in note for note in people.attrs["population"]["notes"])
    with pytest.warns(bs.BayesselWarning, match="too low"):
        read(pd.concat([long, unstated.assign(Population=30_000)]))


def test_several_periods(long, read, districts):
    table = pd.concat([long.assign(Year=2019, Population=1234), long.assign(Year=2020)])
    for areas in (None, districts):
        with pytest.raises(bs.InputError, match=r"column 'Year'.*'2019', '2020'.*where="):
            read(table, areas)
        assert_same(read(table, areas, where={"year": 2020}), long)
    wide = across(table.astype({"Year": str}), "Sex", "Year")
    with pytest.raises(bs.InputError, match=r"ale_2019' and '.*ale_2020'"):
        read(wide)
    assert_same(read(wide, where={"year": 2020}), long)
    with pytest.raises(bs.InputError, match="no row where Year is 2021"):
        read(table, where={"Year": 2021})


def test_another_split_is_added_up_only_on_request(long, read):
    table = pd.concat([long.assign(Literate=word) for word in ("some", "none")])
    with pytest.raises(bs.InputError, match=r"'Literate'.*sum_over"):
        read(table)
    assert_same(read(table, columns={"sum_over": "Literate"}), long.assign(Population=2 * long["Population"]))


def test_variants_of_one_area_are_not_taken_for_areas_in_silence(long, read):
    nation = summed(long, ["Province", "District"], "").drop(columns=["Province", "District"])
    with pytest.warns(bs.BayesselWarning, match="column 'Variant'"):
        read(pd.concat([nation.assign(Variant=word) for word in ("Low", "High")]))


def test_the_map_picks_the_level(long, read, districts):
    provinces = bs.Areas.from_edges([("North", "South")])
    assert_same(read(long, provinces).rename(columns={"area": "region"}), long, ["region", "sex", "first_age"])
    wider = [summed(long, ["District"], "").assign(District=lambda own: own["Province"])]
    wider.append(summed(long, ["Province", "District"], "Zambia"))
    stacked = pd.concat([*wider, long]).drop(columns="Province")
    assert_same(read(stacked, districts), long)
    with pytest.raises(bs.InputError, match="several levels"):
        read(stacked)
    with pytest.warns(bs.BayesselWarning, match="'Zambia', which is the sum"):
        assert_same(read(pd.concat([wider[1], long])), long)


def test_a_province_among_its_own_districts_is_not_added_to_them(long, read):
    own = summed(long, ["District"], "").assign(District=lambda own: own["Province"] + " Province")
    with pytest.warns(bs.BayesselWarning, match="sum of the others"):
        people = read(pd.concat([own, long]), bs.Areas.from_edges([("North", "South")]))
    assert people["people"].sum() == long["Population"].sum()


@pytest.fixture
def numbered(districts):
    """The map with ids that run against the table's order."""
    return replace(districts, ids=(6, 5, 4, 3, 2, 1), names=districts.labels)


def test_row_numbers_are_not_matched_to_the_map(long, read, numbered):
    wide = across(long, "Sex", "Residence", "Age group")
    wide.insert(0, "No", range(1, 7))
    people = read(wide, numbered)
    assert_same(people.assign(area=people["area"].map(dict(zip(numbered.ids, numbered.names, strict=True)))), long)
    with pytest.raises(bs.InputError, match=r"'No'.*'District'"):
        read(wide, replace(numbered, names=None))
    assert read(wide, numbered, columns={"area": "No"})["area"].iloc[0] == 1


def test_two_candidates_for_a_role_are_both_named(long, read, numbered):
    codes = long["District"].map(dict(zip(long["District"].unique(), [2, 1, 3, 5, 4, 6], strict=True)))
    for table, areas, names in [
        (long.assign(Code=codes), numbered, "'District' and 'Code'"),
        (long.assign(Count=7), None, "'Population' and 'Count'"),
        (long.assign(Head=np.resize(["Male", "Female", "Male"], len(long))), None, "'Sex' and 'Head'"),
        (long.assign(Age=np.resize([20, 30], len(long))), None, "'Age group' and 'Age'"),
    ]:
        with pytest.raises(bs.InputError, match=names):
            read(table, areas)
    assert_same(read(long.assign(Count=7), columns={"people": "population"}), long)


def test_districts_that_share_a_name(long, read, numbered):
    names = {"Kaoma": "Chongwe"}
    table, areas = long.replace(names), replace(numbered, names=tuple(names.get(n, n) for n in numbered.names))
    own = long.groupby("District")["Population"].sum()
    found = read(table, areas).groupby("area")["people"].sum()
    assert (found[6], found[1]) == (own["Chongwe"], own["Kaoma"])
    assert read(table).groupby("area")["people"].sum()["Chongwe (South)"] == own["Kaoma"]
    with pytest.raises(bs.InputError, match="'Chongwe', a name that the areas '6', '1' share"):
        read(table.drop(columns="Province"), areas)


def test_an_empty_lake_needs_no_outline(long, read, districts):
    assert_same(read(pd.concat([long, long[:52].assign(District="Lake Kariba", Population=0)]), districts), long)


def test_the_table_is_found_among_sheets(long, tmp_path, districts):
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        pd.DataFrame({"Item": ["Age groups", "Year"], "Value": ["Five years", 2020]}).to_excel(book, sheet_name="About")
        summed(long, ["District"], "").drop(columns="District").to_excel(book, sheet_name="adm1", index=False)
        long.to_excel(book, sheet_name="adm2", index=False)
    assert_same(bs.read_population(tmp_path / "p.xlsx", districts, quiet=True), long)
    with pytest.raises(bs.InputError, match=r"sheets 'adm1', 'adm2'. Choose one with sheet="):
        bs.read_population(tmp_path / "p.xlsx")


def test_a_header_that_is_not_understood_is_named_and_can_be_explained(long, read):
    wide = across(long, "Residence", "Sex", join=" ").rename(columns={"Urban Female": "Urban Ladies"})
    with pytest.raises(bs.InputError, match=r"female, urban.*not read: 'Urban Ladies'"):
        read(wide)
    assert_same(read(wide, columns={"urban female": "Urban Ladies"}), long)


def test_a_district_with_no_town(long, read):
    rural = long.query("not (District == 'Kafue' and Residence == 'Urban')")
    with pytest.warns(bs.BayesselWarning, match=r"'Kafue, urban'.*zero"):
        assert_same(read(rural), rural, ["area", "sex"])
    assert_same(read(pd.concat([rural, summed(rural, ["Residence"], "Total")])), rural, ["area", "sex"])


def test_parts_are_checked_against_the_tables_own_totals(long, read):
    totals = [summed(long, ["Age group"], "All ages"), summed(long, ["Province", "District"], "Total")]
    with pytest.warns(bs.BayesselWarning, match="for Chongwe, male, urban, all ages, but their parts"):
        read(pd.concat([long.assign(Population=long["Population"] * np.where(long.index == 4, 10, 1)), totals[0]]))
    with pytest.warns(bs.BayesselWarning, match="no area is missing"):
        read(pd.concat([long[long["District"] != "Kafue"], totals[1]]))


def test_a_last_row_of_one_total(long, read):
    total = f"Total,,,,,{long['Population'].sum()}\n"
    assert_same(read(long.to_csv(index=False) + total), long)
    with pytest.warns(bs.BayesselWarning, match="no area is missing"):
        read(long[long["District"] != "Kafue"].to_csv(index=False) + total)


def test_totals_that_cannot_be_people(long, read):
    with pytest.warns(bs.BayesselWarning, match="thousands or percentages"):
        read(long.assign(Population=100 * long["Population"] / long.groupby("District")["Population"].transform("sum")))
    with pytest.warns(bs.BayesselWarning, match="thousands or percentages"):
        read("Population (thousands)\n" + long.to_csv(index=False))


def test_ages_keeps_whole_bands(long, read):
    adults = long[long["Age group"].map(lambda band: 15 <= age_band(band)[0] < 50)]
    assert_same(read(long, ages=(15, 49)), adults)
    with pytest.raises(bs.InputError, match=r"band 15-19.*would cut"):
        read(long, ages=(18, 49))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"aera": "District"}}, "Did you mean 'area'"),
        ({"columns": {"area": "Distrct"}}, "Did you mean 'District'"),
        ({"columns": {"area": "Sex", "sex": "Sex"}}, "two roles"),
        ({"where": {"Provnce": "North"}}, "Did you mean 'Province'"),
        ({"where": "North"}, "must be a mapping"),
        ({"ages": 15}, "first and last age"),
        ({"sheet": "A"}, "means nothing"),
    ],
)
def test_mistaken_options(long, read, options, message):
    with pytest.raises(bs.InputError, match=message):
        read(long, **options)
