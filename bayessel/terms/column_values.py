"""Whether the values in a new table's column mean what the survey's values meant."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names
from bayessel.data.vocabulary import means
from bayessel.errors import listing, warn
from bayessel.terms import variables
from bayessel.terms.formula import Node

_AGE = re.compile(r"(age|âge|edad|idade)(in)?(years?|yrs)?|v012|mv012|hv105")
_AGE_BAND = re.compile(r"age(group|grp|band|cat|category|class|range)")
_PLACE = re.compile(r"district|region|provin|area|zone|count(y|ies)|state|ward|admin|cluster|strat|site|name|id$")
#: These describe a table and not its people, so a census rightly differs from the survey in them.
_ABOUT_THE_TABLE = re.compile(r"year|date|source|survey|round|wave|version|note|weight|^w$|^wt$|^n$|pop|count$")
_RESIDENCE = re.compile(r"residence|urban|rural|hv025|v025")


def plain(name: object) -> str:
    """A header without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", str(name)).casefold()


def names_groups(name: str) -> bool:
    """Whether a header says that its numbers are codes of places or sexes."""
    return bool(means(name, "sex") or _PLACE.search(plain(name)))


def restricting_columns(survey: pd.DataFrame) -> list[str]:
    """The columns that show a survey to be of one sex or one type of residence."""
    named = [name for name in survey if means(name, "sex") or _RESIDENCE.fullmatch(plain(name))]
    return [name for name in named if survey[[name]].nunique().max() == 1]


def unseen(values: pd.Series, known: Collection[str]) -> list[str]:
    """The labels of `values` that are not among `known`, even apart from case and punctuation."""
    found = columns.labels(values.dropna().unique())
    return [label for label, at in zip(found, find_names(found, known), strict=True) if at < 0]


def _limits(seen: np.ndarray) -> tuple[float, float]:
    """How far values can go before they are unlike the survey's. A thin tail may well go on; a full one was cut."""
    distinct = np.unique(seen)
    step = np.diff(distinct).min() if len(distinct) > 1 else 0.0
    on_grid = step > 0 and np.ptp(distinct) / step < 1.25 * len(distinct)
    ordered = np.sort(seen) if on_grid else distinct
    inner = min(10, max(len(ordered) // 4, 1), len(ordered) - 1)
    # Less than a step lets the midpoints of bands stand for their lower bounds.
    least = 0.99 * step if on_grid else 0.02 * np.ptp(distinct)
    low, high = ordered[0], ordered[-1]
    return low - max(2 * (ordered[inner] - low), least), high + max(2 * (high - ordered[-1 - inner]), least)


def warn_of_range(name: str, seen: np.ndarray, given: np.ndarray) -> bool:
    """Warn of numbers beyond the survey's range or codes, or in other units. Return whether there were any."""
    if not len(seen) or not len(given):
        return False
    codes, (low, high) = np.unique(seen), _limits(seen)
    outside = (given < low) | (given > high)
    if len(codes) == 2:
        outside = ~np.isclose(given[:, None], codes, rtol=1e-6).any(axis=1)
    had = f"only {codes[0]:g} and {codes[1]:g}" if len(codes) == 2 else f"{codes[0]:g} to {codes[-1]:g}"
    if outside.any():
        shown = listing(columns.labels(np.unique(given[outside].round(6))), 6).replace("'", "")
        warn(
            f"data: column {name!r} has {shown} in {outside.sum()} of {len(given)} rows, but the survey had {had}. "
            "The fit says nothing of such people. Use the survey's codes and units, or remove those rows."
        )
        return True
    shrunk = 8 * np.abs(given).max() < np.median(np.abs(seen)) and codes[0] >= 0
    squeezed = len(np.unique(given)) > 4 and 50 * np.ptp(given) < np.ptp(np.quantile(seen, [0.1, 0.9]))
    if np.ptp(given) > 0 and (shrunk or (squeezed and np.abs(given).max() < np.median(np.abs(seen)))):
        warn(
            f"data: column {name!r} runs from {given.min():g} to {given.max():g}, but the survey had {had}. "
            "If it is in other units, such as proportions for percentages, convert it to the survey's."
        )
        return True
    return False


def comparisons(node: Node) -> Iterator[Node]:
    """Every comparison within a variable."""
    if node.kind == "operator" and node.value in ("==", "!=", "<", ">", "<=", ">="):
        yield node
    for inner in node.arguments:
        yield from comparisons(inner)


def warn_of_comparison(node: Node, survey: pd.DataFrame, table: pd.DataFrame, real: Collection[str]) -> None:
    """Warn if a comparison meets values that the survey never had. `real` names areas that are known to exist."""
    new = {name: unseen(table[name], [*columns.labels(survey[name].unique()), *real]) for name in node.names()}
    name = next((name for name, labels in new.items() if labels), None)
    if name is None:
        return
    results = variables.numeric_values(node, table, "data")
    constant = np.ptp(results) == 0
    if any(part.kind == "text" for part in node.arguments):
        faulty = constant or not _PLACE.search(plain(name))
    else:
        faulty = constant and table[name].nunique() > (1 if node.value in ("==", "!=") else 2)
    if faulty:
        effect = f", and {node} holds in {'every' if results[0] else 'no'} row" if constant else f", which {node} reads"
        warn(
            f"data: column {name!r} has {listing(new[name], 6)}{effect}. The survey had "
            f"{listing(survey[name].unique(), 6)}. Spell or code the column as the survey does."
        )


def numbers_in(values: pd.Series) -> np.ndarray:
    """A column as floats, with NaN for anything else."""
    parsed = values if pd.api.types.is_numeric_dtype(values) else pd.to_numeric(values.astype(object), errors="coerce")
    return parsed.to_numpy(dtype=float, na_value=np.nan)


def _ages(name: str, values: pd.Series) -> np.ndarray:
    """The years that a column of ages or of bands such as "15-19" mentions. Other columns give none."""
    years = _AGE.fullmatch(plain(name))
    if pd.api.types.is_numeric_dtype(values):
        return numbers_in(values.dropna()) if years else np.empty(0)
    if not years and not _AGE_BAND.fullmatch(plain(name)):
        return np.empty(0)
    ends = [end for band in values.dropna().unique() for end in re.findall(r"\d+(?:\.\d+)?", str(band))]
    # Repeated, as a band's end is a firm limit and not a thin tail.
    return np.repeat(np.array(ends, dtype=float), 1 if len(ends) < 2 else 20)


def warn_of_restrictions(survey: pd.DataFrame, table: pd.DataFrame, used: Collection[str]) -> None:
    """Warn of people whom the survey left out, judging by columns outside `used`, which the model does not read."""
    own = {plain(name): name for name in survey if isinstance(survey[name], pd.Series)}
    ages = [found for name in own.values() if len(found := _ages(name, survey[name]))]
    skipped = {plain(name) for name in used}
    for name in table:
        key, values = plain(name), table[name]
        if key in skipped or not isinstance(values, pd.Series):
            continue
        if ages and len(given := _ages(name, values)):
            low, high = min(found.min() for found in ages), max(found.max() for found in ages)
            if given.min() < low - 2.5 or given.max() > high + 5:
                warn(
                    f"data: column {name!r} runs from {given.min():g} to {given.max():g}, but the survey's ages run "
                    f"from {low:g} to {high:g}. The fit says nothing of other ages. Remove those rows."
                )
            continue
        if means(key, "sex") and key not in own:
            key = next((other for other in own if means(other, "sex")), key)
        if key not in own or _ABOUT_THE_TABLE.search(key) or not 1 <= survey[own[key]].nunique() <= 4:
            continue
        known = columns.labels(survey[own[key]].dropna().unique())
        new = unseen(values, [*known, *(label[0] for label in known if label[:1].isalpha())])
        wider = len(new) < values.nunique() and not _PLACE.search(key)
        if new and (wider or (len(known) == 1 and survey[own[key]].notna().all())):
            warn(
                f"data: column {name!r} has {listing(new, 6)}, but the fit is only to people whose {own[key]} is "
                f"{listing(known)}. It says nothing of the others. Remove those rows, or fit a model to them too."
            )
