"""What the tables of a report on areas say, in sentences and key figures."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import unlocated
from bayessel.errors import listing
from bayessel.report.area_pictures import measure
from bayessel.report.area_tables import INTERVAL, AreaTables, in_period
from bayessel.report.sections import KeyFigure, Text
from bayessel.report.wording import about, amount, named, quoted

#: The probabilities beyond which an area is counted as above or below a threshold, or as having risen or fallen.
_LIKELY, _UNLIKELY = 0.9, 0.1


def _points(row: pd.Series) -> tuple[str, str]:
    estimate, lower, upper = (f"{100 * row[name]:+z.1f}" for name in INTERVAL)
    return f"{estimate} points", f"{lower} to {upper}"


def _key_figure(label: str, row: pd.Series, percent: bool) -> KeyFigure:
    estimate, lower, upper = (amount(row[name], percent) for name in INTERVAL)
    return KeyFigure(label, estimate, f"Likely range {lower} to {upper}")


def _ends(found: AreaTables) -> list[pd.Series]:
    """The highest area and the lowest, under their display names."""
    if found.located is None:
        return []
    table = named(found.located, found.estimator.areas)
    return [table.iloc[table["estimate"].argmax()], table.iloc[table["estimate"].argmin()]]


def national_figures(found: AreaTables) -> list[KeyFigure]:
    """Prevalence, then any burden, then any change."""
    if "total" not in found.latest:
        return []
    scope, row = found.scope, found.latest["total"].iloc[0]
    label = f"{measure(found)}{f', people{scope.aged}' * bool(scope.ages)}{scope.when}"
    figures = [_key_figure(label if found.is_proportion else "Over all areas", row, found.is_proportion)]
    if "burden" in row and found.is_proportion:
        note = f"Likely range {about(row['burden_lower'])} to {about(row['burden_upper'])}"
        figures.append(KeyFigure(f"People{scope.aged} living with {scope.condition}", about(row["burden"]), note))
    if scope.time:
        value, ends = _points(found.change["total"].iloc[0])
        figures.append(KeyFigure(f"Change {scope.span}", value, f"Likely range {ends}"))
    return figures


def extreme_figures(found: AreaTables) -> list[KeyFigure]:
    ends = zip(("Highest", "Lowest"), _ends(found), strict=False)
    return [_key_figure(f"{end}: {row.name}", row, found.is_proportion) for end, row in ends]


def national_sentence(found: AreaTables) -> Iterator[Text]:
    if "total" in found.latest:
        scope, row, percent = found.scope, found.latest["total"].iloc[0], found.is_proportion
        what = f"Prevalence{f' among people{scope.aged}' * bool(scope.ages)}" if percent else "The mean of all areas"
        count = ""
        if "burden" in row:
            count = ", or {burden:,.0f} ({burden_lower:,.0f} to {burden_upper:,.0f}) ".format_map(row)
            count += "people" if percent else "in total"
        yield Text(f"{what}{scope.when} is {quoted(row, percent)}{count}.", "lead")


def area_sentences(found: AreaTables) -> Iterator[Text]:
    """The change, the spread between areas, and how many are beyond the threshold."""
    scope, percent, sure = found.scope, found.is_proportion, f"With a probability of {_LIKELY:.0%} or more"

    def counted(chance: pd.Series) -> tuple[str, int]:
        return f"{(chance >= _LIKELY).sum()} of {len(chance)} areas", (chance <= _UNLIKELY).sum()

    if scope.time:
        yield Text("The change {} is {} ({}).".format(scope.span, *_points(found.change["total"].iloc[0])))
    if "areas" in found.change:
        chance = found.change["areas"]["probability"]
        yield Text("{}, it rose in {} and fell in {}.".format(sure, *counted(chance.drop(unlocated(chance.index)))))
    if found.located is not None:
        high, low = (f"{quoted(row, percent)} in {row.name}" for row in _ends(found))
        yield Text(f"Estimates{scope.when} run from {low} to {high}.")
        if scope.threshold is not None:
            above, below = counted(found.located["exceedance"])
            yield Text(
                f"{sure}, {above} are above {amount(scope.threshold, percent)}{scope.when} and {below} are below it."
            )


def cautions(found: AreaTables) -> Iterator[Text]:
    """What limits the figures, in plain words."""
    scope, areas = found.scope, found.estimator.areas
    if scope.benchmarks:
        figures = [
            amount(in_period(found.trends["total"], scope, period)["benchmarked"].iloc[0], found.is_proportion)
            + (f" in {columns.label(scope.times[period])}" if scope.time else "")
            for period in sorted(scope.benchmarks)
        ]
        yield Text(
            f"Columns headed benchmarked are moved to agree with a given figure for all areas: {', '.join(figures)}. "
            "The maps and every other figure are the model's own."
        )
    if scope.repeated:
        text = f"The population table has no column {scope.time!r}, so the same population is used at every time."
        yield Text(text, "warning")
    if areas is not None:
        absent = np.delete(np.array(areas.labels), areas.positions(found.latest["areas"].index, "area")).tolist()
        if absent := [label for label in absent if not unlocated([label])]:
            table = "data" if scope.census is None else "population table"
            text = f"With no row in the {table}{scope.when}, so with no estimate and in no total: {listing(absent)}."
            yield Text(text, "warning")
