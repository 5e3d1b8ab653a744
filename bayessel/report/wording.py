"""Words and names for readers who are not statisticians."""

import math

import pandas as pd

from bayessel.data.areas import Areas, find_names


def share(value: float) -> str:
    """A proportion as a percentage, with a second decimal below one percent."""
    return f"{value:.2%}" if 0 < value < 0.01 else f"{value:.1%}"


def amount(value: float, percent: bool) -> str:
    """An estimate, which may be of something other than a proportion."""
    return share(value) if percent else f"{value:.4g}"


def quoted(row: pd.Series, percent: bool = True) -> str:
    return "{} (95% interval {} to {})".format(*(amount(row[end], percent) for end in ("estimate", "lower", "upper")))


def about(count: float) -> str:
    """A number of people to three significant digits, since no survey supports more."""
    digits = min(2 - math.floor(math.log10(abs(count))), 0) if abs(count) >= 1 else 0
    return f"{round(count, digits):z,.0f}"


def quoted_count(row: pd.Series) -> str:
    """The burden in a row, with its interval."""
    return "{} people ({} to {})".format(*(about(row[end]) for end in ("burden", "burden_lower", "burden_upper")))


def sentence_case(text: str) -> str:
    return text[:1].upper() + text[1:]


def display_names(labels: pd.Index, areas: Areas | None) -> list[object]:
    """Each label, or its area's display name. Areas that share a name keep their id beside it."""
    if areas is None or areas.names is None or labels.nlevels > 1:
        return list(labels)
    repeated = pd.Index(areas.names).duplicated(keep=False)
    return [
        label if at < 0 else f"{areas.names[at]} ({areas.labels[at]})" if repeated[at] else areas.names[at]
        for label, at in zip(labels, find_names(labels, areas.labels), strict=True)
    ]


def named(frame: pd.DataFrame, areas: Areas | None) -> pd.DataFrame:
    """A table with a row an area, labelled by the areas' display names."""
    if areas is None or areas.names is None or frame.index.nlevels > 1:
        return frame
    return frame.set_axis(pd.Index(display_names(frame.index, areas), name=frame.index.name))
