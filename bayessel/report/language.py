"""A report's words and numbers in the reader's language.

English is written in the code. Each other language has a gettext catalogue in `locales/`, which is read as it stands.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

from bayessel.errors import choose
from bayessel.report import wording

#: Each language's locale, which decides its decimal and thousands marks.
LOCALES = {"en": "en", "fr": "fr", "pt": "pt_PT"}


def marked(text: str) -> str:
    """Text that will be translated where it is used. The mark lets gettext's tools find it."""
    return text


#: Plain words for the headings of tables.
HEADINGS = {
    "age_group": marked("Age group"),
    "area": marked("Area"),
    "burden": marked("People"),
    "burden_lower": marked("People low"),
    "burden_upper": marked("People high"),
    "direct": marked("Direct"),
    "district": marked("District"),
    "estimate": marked("Estimate"),
    "exceedance": marked("Exceedance"),
    "flag": marked("Flag"),
    "group": marked("Group"),
    "level": marked("Level"),
    "lower": marked("Lower"),
    "method": marked("Method"),
    "name": marked("Name"),
    "population": marked("Population"),
    "probability": marked("Probability"),
    "rank": marked("Rank"),
    "rank_lower": marked("Rank low"),
    "rank_upper": marked("Rank high"),
    "region": marked("Region"),
    "residence": marked("Residence"),
    "sex": marked("Sex"),
    "survey": marked("Survey"),
    "tested": marked("Tested"),
    "total": marked("Total"),
    "total_lower": marked("Total low"),
    "total_upper": marked("Total high"),
    "upper": marked("Upper"),
}
#: The readers' own labels, in the columns that hold no names of places.
LABELLED = ("sex", "residence", "group", "level", "flag")
_LABELS = (
    *(marked("female"), marked("male"), marked("both"), marked("urban"), marked("rural"), marked("total")),
    *(marked("nation"), marked("region"), marked("district"), marked("imprecise")),
)


@cache
def _catalogue(code: str) -> dict[str, str]:
    from babel.messages.pofile import read_po

    with files("bayessel.report").joinpath(f"locales/{code}.po").open("rb") as file:
        return {str(message.id): str(message.string) for message in read_po(file) if message.id and message.string}


@dataclass(frozen=True)
class Language:
    """Call it with English text, whose {fields} it fills in. By custom an instance is named `say`."""

    code: str = "en"

    @classmethod
    def named(cls, code: object) -> "Language":
        return cls(choose(code, LOCALES, "language"))

    def __call__(self, text: str, /, **fields: object) -> str:
        own = text if self.code == "en" else _catalogue(self.code).get(text, text)
        return own.format(**fields) if fields else own

    def heading(self, name: str) -> str:
        """A column's plain heading. A name of the user's own stays as it is."""
        return self(HEADINGS[name]) if name in HEADINGS else name

    def label(self, value: object, column: object) -> object:
        """A cell's text, translated if it is one of the readers' own labels."""
        return self(value) if column in LABELLED and isinstance(value, str) and value in _LABELS else value

    @cached_property
    def _marks(self) -> dict[int, str]:
        from babel import Locale
        from babel.numbers import get_decimal_symbol, get_group_symbol

        locale = Locale.parse(LOCALES[self.code])
        percent = locale.percent_formats[None].suffix[0]
        return str.maketrans({".": get_decimal_symbol(locale), ",": get_group_symbol(locale), "%": percent})

    def number(self, english: str) -> str:
        """A number that was formatted in English, with this language's marks."""
        return english if self.code == "en" else english.translate(self._marks)

    def amount(self, value: float, percent: bool = True) -> str:
        return self.number(wording.amount(value, percent))

    def about(self, count: float) -> str:
        return self.number(wording.about(count))

    def whole(self, count: int) -> str:
        return self.number(f"{count:,}")

    def points(self, change: float) -> str:
        """A difference of proportions, in percentage points and with its sign."""
        return self.number(f"{100 * change:+z.1f}")


ENGLISH = Language()
