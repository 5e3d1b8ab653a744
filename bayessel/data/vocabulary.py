"""What the headers and labels of tables mean: the words for sexes, residences, ages, places, times and totals."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from bayessel.data import columns

#: A first and a last year of age.
type Band = tuple[int, int]
#: The last age of a band such as "80+".
OPEN = 200
#: What stands for a band in a count of all ages together, and in a count of people whose age was not stated.
ALL_AGES, NO_AGE = (-1, -1), (-2, -2)
TOTAL, UNSTATED = "total", "unstated"
LEVELS = {"sex": ("female", "male"), "residence": ("rural", "urban")}
_OLDEST = 130

#: Each meaning in English, French, Portuguese and Spanish, as `words` gives it: in lower case and without accents.
_VOCABULARY = {
    "male": (
        "male, males, m, man, men, mpop, mtotl",
        "masculin, masculine, homme, hommes, h",
        "masculino, masculina, masc, homem, homens",
        "hombres",
    ),
    "female": (
        "female, females, f, woman, women, fpop, ftotl",
        "feminin, feminine, femme, femmes",
        "feminino, feminina, fem, mulher, mulheres",
        "femenino, mujeres",
    ),
    "urban": ("urban", "urbain, urbaine, urbains, urbaines", "urbano, urbana, urbanos, urbanas", ""),
    "rural": ("rural", "rurale, ruraux, rurales", "rurais", ""),
    TOTAL: (
        "total, totals, subtotal, all, both, both sexes, all ages, all areas, persons, national, overall, t, tl, "
        "b, btotl, tpop",
        "totale, totaux, ensemble, tous, tous ages, deux sexes, les deux sexes",
        "totais, todos, todas, todas as idades, ambos, ambos os sexos, hm, mf",
        "ambos sexos",
    ),
    "everywhere": ("nation, nationwide, country, whole country, entire country, sum", "pays entier", "todo o pais", ""),
    UNSTATED: (
        "not stated, unstated, unknown, not known, dont know, don t know, not reported, unspecified, not specified, "
        "missing, other, intersex, ns, dk, unk, na, n a",
        "non declare, non declaree, non declares, non precise, non determine, indetermine, inconnu, nd, nsp, "
        "non renseigne, autre",
        "ignorado, ignorada, desconhecido, desconhecida, nao declarado, nao declarada, nao especificado, "
        "nao informado, nao informada, sem declaracao, outro",
        "",
    ),
    # The headers of columns.
    "sex": ("sex, gender, hv 104", "sexe, genre", "sexo, genero", ""),
    "residence": ("residence, urban rural, rural urban", "milieu", "residencia, situacao, meio", ""),
    "age": ("age, ages, agegroup, agegrp, ageband", "", "idade, idades, etaria, etario", "edad"),
    "first": ("first, start, from, min, lower", "debut", "inicial", ""),
    "last": ("last, end, to, max, upper", "fin", "final", ""),
    "people": (
        "population, pop, people, count, number, value, n, inhabitants, residents",
        "effectif, effectifs, nombre, nb, habitants, valeur",
        "populacao, pessoas, habitantes, residente, numero, valor",
        "poblacion",
    ),
    "place": (
        "area, adm, admin, name, code, pcode, geo, country, region, province, state, zone, district, county, "
        "subcounty, ward, town, city, municipality, division, constituency, council, lga, woreda, location",
        "nom, libgeo, codgeo, pays, departement, dept, commune, arrondissement, prefecture, cercle, ville, territoire",
        "nome, codigo, pais, regiao, provincia, estado, uf, distrito, municipio, concelho",
        "",
    ),
    "province": ("region, province, state", "", "regiao, provincia, estado", ""),
    "row number": ("no, n, nr, num, number, sn, s n, s no, serial, row, index, column 1, unnamed 0", "ordre", "", ""),
    "period": (
        "year, yr, quarter, month, date, time, period, survey, round, wave",
        "annee, trimestre, mois, periode, enquete",
        "ano, mes, periodo, inquerito",
        "",
    ),
    "rate": (
        "%, percent, percentage, pct, share, proportion, ratio, rate, density, median, mean",
        "pourcentage, rapport, taux, densite, moyen",
        "percentagem, percentual, razao, taxa, densidade, mediana",
        "",
    ),
    "thousands": ("thousands, thousand, in 000, 000 s", "milliers", "milhares", "miles"),
    "note": ("source, sources, note, notes", "remarque", "fonte, fontes, nota, notas", "fuente"),
    # The headers of official figures.
    "prevalence": ("prevalence, prev", "", "prevalencia", ""),
    "burden": (
        "burden, plhiv, plwh, plwha, living with, hiv population, cases, positive",
        "pvvih, vivant, cas",
        "pvhiv, vivendo, vivem, casos",
        "",
    ),
    "aware": ("aware, know, knowing, knows, diagnosed", "connaissant, diagnostiquees", "conhecem, diagnosticadas", ""),
    "treated": ("treated, treatment, art, arv", "traitement, tar", "tratamento, tarv", ""),
    "suppressed": ("suppressed, suppression, vls", "supprimee", "suprimida, supressao", ""),
    "bound": ("lower, upper, low, high, lcl, ucl, se, sd, ci", "inferieure, superieure", "inferior, superior", ""),
    # The words of age bands.
    "years": ("aged, year, years, yr, yrs, y, old, of, to", "an, ans, de, a", "ano, anos, dos, aos", ""),
    "or more": (
        "+, plus, pl, over, ge, \u2265, > =, and over, or over, and above, or above, and older, or older, and more, "
        "or more, and up, or plus, and plus, or +",
        "et plus, ou plus, et +, ou +",
        "ou mais, e mais, mais, e +",
        "y mas, mas",
    ),
    "under": ("<, under, less than, below, lt", "moins", "menos, menor, menores", ""),
}
_MEANINGS = {
    meaning: frozenset(filter(None, ", ".join(languages).split(", "))) for meaning, languages in _VOCABULARY.items()
}
#: A subtotal, or a row such as "All districts". "All Saints" is a place.
_TOTAL_OF_SOME = re.compile(
    r"\b(sub|sous)?tota(l|ls|le|ux|is|al)\b|^(ins)?gesamt$|^(all|both) (?!saints)(\w+s|people)$"
)
_ONE = re.compile(r"\b(one|d un|um)\b")
_YEAR = re.compile(r"(19|20)\d\d")


@lru_cache(maxsize=4096)
def _words(text: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    parted = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", plain)
    return " ".join(re.findall(r"[^\W\d_]+|\d+|[+<>=%\u2265]", parted.casefold()))


def words(text: object) -> str:
    """In lower case and without accents, with numbers set apart from letters and single spaces for punctuation."""
    return _words(columns.label(text))


def means(text: object, meaning: str) -> bool:
    """Whether all of this text is a word for `meaning`."""
    return words(text) in _MEANINGS[meaning]


def mentions(text: object, meaning: str) -> bool:
    """Whether a word for `meaning` stands anywhere in this text."""
    return without(words(text), meaning) != words(text)


@lru_cache
def _pattern(meaning: str) -> re.Pattern[str]:
    longest_first = sorted(_MEANINGS[meaning], key=lambda phrase: (-len(phrase), phrase))
    return re.compile(rf"(?<!\S)(?:{'|'.join(map(re.escape, longest_first))})(?!\S)")


def without(plain: str, *meanings: str) -> str:
    """Some `words`, less those for these meanings."""
    for meaning in meanings:
        plain = " ".join(_pattern(meaning).sub(" ", plain).split())
    return plain


def years_in(text: object) -> list[int]:
    """The calendar years that a text mentions."""
    return [int(word) for word in words(text).split() if _YEAR.fullmatch(word)]


def is_total(label: object) -> bool:
    """Whether the name of a place stands for all places, as "Total" and "Lusaka total" do. A place may be "T"."""
    plain = words(label)
    whole = (len(plain) > 2 and means(plain, TOTAL)) or means(plain, "everywhere")
    return whole or bool(_TOTAL_OF_SOME.search(plain))


def age_band(text: object) -> Band | None:
    """The first and last age of "15-19", "15 to 19", "80+", "under 5" or "17", and None for anything else."""
    if re.fullmatch(r"\d+\.\d+", columns.label(text)):
        return None
    plain = _ONE.sub("1", without(words(text), "age", "people"))
    if re.fullmatch(r"\d{1,3}", age := without(plain, "or more", "years")) and mentions(plain, "or more"):
        return int(age), OPEN
    if re.fullmatch(r"\d{1,2}", age := without(plain, "under", "years")) and mentions(plain, "under"):
        return (0, int(age) - 1) if int(age) else None
    if found := re.fullmatch(r"(\d{1,3})(?: (\d{1,3}))?", without(plain, "years")):
        first, last = int(found[1]), int(found[2] or found[1])
        return (first, last if last <= _OLDEST else OPEN) if first <= min(last, _OLDEST) else None
    return None


def ages_of(label: object) -> Band | None:
    """As `age_band`, but a label may also stand for all ages, or for an age that was not stated."""
    plain = words(label)
    if re.search(r"\d", plain) or age_band(label):
        # "Total 15-49" is a band.
        return age_band(without(plain, TOTAL) if is_total(plain) else label)
    if mentions(plain, UNSTATED) and not without(plain, UNSTATED, "age", "years"):
        return NO_AGE
    return ALL_AGES if is_total(plain) or means(plain, TOTAL) or means(without(plain, "age"), TOTAL) else None


def level_of(label: object, role: str) -> str | None:
    """Our word for a label in a column of sexes or of residences, or TOTAL or UNSTATED."""
    plain = words(label)
    if role == "residence":
        plain = {"u": "urban", "r": "rural"}.get(plain, plain)
    bare = without(plain, role, "place", "people")
    return next((one for one in (*LEVELS[role], TOTAL, UNSTATED) if means(plain, one) or means(bare, one)), None)


def spelt_out(labels: Iterable[object]) -> list[str]:
    """A column's labels or a table's headers, with what only their company explains written in full.

    Beside "1519", "2024" is an age band and not a year. Beside H for homens, M is for mulheres.
    """
    texts = columns.labels(labels)
    tokens = {token for text in texts for token in words(text).split()}
    changes = {"m": "mulheres"} if {"h", "m"} <= tokens and "f" not in tokens else {}
    compact = {t: f"{t[:2]} {t[2:]}" for t in tokens if re.fullmatch(r"\d{4}", t) and int(t[2:]) - int(t[:2]) in (4, 9)}
    if not all(map(_YEAR.fullmatch, compact)):
        changes |= compact | {"04": "0 4", "59": "5 9", "0104": "1 4", "0001": "0"}
    return [_respelt(text, changes) if changes else text for text in texts]


def _respelt(text: str, changes: Mapping[str, str]) -> str:
    """A number that follows the band, as in M1519_2024, is still a year."""
    tokens = words(text).split()
    later = [i for i, token in enumerate(tokens) if token.isdecimal()][1:]
    return " ".join(token if i in later else changes.get(token, token) for i, token in enumerate(tokens))


def with_starts_as_bands(bands: Iterable[Band]) -> dict[Band, Band]:
    """Each band, and what it stands for. Ages that go in steps of five, such as 15, 20, 25, are the starts of bands."""
    found = {band: band for band in bands}
    starts = sorted(first for first, last in found if 0 <= first == last)
    others = [first for first, last in found if first < last]
    if len(starts) < 3 or any(start % 5 and start != 1 for start in starts) or any(a <= starts[-1] for a in others):
        return found
    for start in starts:
        found[start, start] = start, 0 if start == 0 and 1 in starts else start // 5 * 5 + 4
    if starts[0] == 0 and not others:
        found[starts[-1], starts[-1]] = starts[-1], OPEN
    return found


@dataclass(frozen=True)
class Heading:
    """Whom the counts under a header such as "Male 15-19" or "F_15_19" are of."""

    sex: str = TOTAL
    residence: str = TOTAL
    ages: Band = ALL_AGES


def heading(header: object) -> Heading | None:
    """None unless every word of the header, a calendar year aside, says whom it counts."""
    plain = " ".join(word for word in words(header).split() if not _YEAR.fullmatch(word))
    said: dict[str, str] = {}
    for role, levels in LEVELS.items():
        named = [level for level in levels if mentions(plain, level)]
        said[role], plain = named[0] if len(named) == 1 else TOTAL, without(plain, *levels)
    rest = without(plain, TOTAL, "people", "sex")
    rest = rest if said["sex"] == TOTAL else rest.removesuffix("no").strip()  # as in "Males (No.)"
    ages = ALL_AGES if not without(rest, "years") else ages_of(rest)
    counts_someone = rest != words(header) or ages != ALL_AGES
    return Heading(said["sex"], said["residence"], ages) if ages and counts_someone else None


def in_words(band: Band) -> str:
    """Such as "15-19", "80+" or "17"."""
    first, last = band
    if first < 0:
        return "all ages" if band == ALL_AGES else "age not stated"
    return f"{first}+" if last == OPEN else str(first) if first == last else f"{first}-{last}"
