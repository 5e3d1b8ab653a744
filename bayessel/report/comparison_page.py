"""The tables and pictures of a report that compares fits."""

import pandas as pd

from bayessel.report import comparison_plots
from bayessel.report.comparison_findings import APART, lacking, marked
from bayessel.report.sections import Picture, Section, Table, Text
from bayessel.report.wording import named
from bayessel.results.gaps import Comparison

#: A longer table starts collapsed.
_MOST_OPEN = 15
_BAND = f"The shaded band is {APART} standard deviations on each side."
_CAPTIONS = {
    "estimates": "The main estimates, and the parameters that part most. Curves are the fits' draws, which at the mode "
    "come from its Gaussian approximation or bootstrap. Bars are the 95% intervals.",
    "parameters": f"Each parameter and its 95% interval. {_BAND} An arrow marks an estimate that is off the scale.",
    "effects": f"The gap in each coefficient, with each term's number of them. {_BAND}",
    "maps": "Each fit's map on one scale, and the differences on another.",
    "areas": "Each area's estimate and the width of its 95% interval. Points on the line agree.",
}


def _legend(comparison: Comparison) -> str:
    return (
        f" A gap is the distance from {comparison.reference}, in its standard deviations, and a width ratio is over "
        "the width of its interval."
    ) * bool(comparison.others)


def _overview(comparison: Comparison) -> Table:
    own = comparison.answers.values()
    table = pd.DataFrame(
        {"converged": [one.converged for one in own], "seconds": [one.seconds for one in own]},
        pd.Index(comparison.names, name="fit"),
    )
    for part, wide in comparison.tables.items() if comparison.others else ():
        table[f"largest gap: {part}"] = wide["gap"][comparison.others].abs().max()
    caption = "The engines. Seconds include any compiling, which a first run does more of."
    unit = f" Gaps are from {comparison.reference}, in its standard deviations." * bool(comparison.others)
    return Table(table, caption + unit, hundredths=tuple(table))


def headline(comparison: Comparison) -> Table:
    """A row for each main estimate and fit, or the overview where there is no such estimate."""
    if "estimates" not in comparison.tables:
        return _overview(comparison)
    table = comparison.long().loc["estimates", ["estimate", "lower", "upper", "width", "gap"]]
    table = table.assign(gap=table["gap"].drop(comparison.reference, level="fit", errors="ignore"))
    table = table.rename(index=lambda name: marked(comparison, name), level="fit")
    unit = f" A gap is the distance from {comparison.reference}, in its standard deviations."
    percent = ("estimate", "lower", "upper", "width") * comparison.is_proportion
    if not comparison.others:
        table, unit = table.drop(columns="gap"), ""
    return Table(table, f"Estimates, with 95% intervals.{unit}", percent, hundredths=("gap",))


def _wide(comparison: Comparison, part: str, caption: str) -> Table:
    """A row a quantity, with each fit's estimate, and the gaps and ratios of widths."""
    table, others = comparison.tables[part], comparison.others
    estimates = table["estimate"].rename(columns=lambda name: marked(comparison, name))
    gaps = table["gap"][others].add_prefix("gap: ")
    ratios = comparison.width_ratios(part)[others].add_prefix("width ratio: ")
    ends = table.xs(comparison.reference, axis=1, level="fit")[[] if others else ["lower", "upper"]]
    frame = pd.concat([estimates, ends, gaps, ratios], axis=1).rename_axis(part.removesuffix("s"))
    percent = (*estimates, *ends) * (comparison.is_proportion and part != "parameters")
    mixed = tuple(name for name in (*estimates, *ends) if name not in percent)
    frame = named(frame, comparison.areas) if part == "areas" else frame
    return Table(frame, caption + _legend(comparison), percent, len(frame) > _MOST_OPEN, mixed, (*gaps, *ratios))


def _terms(comparison: Comparison) -> Table:
    """A row a smooth or random term, in place of its coefficients."""
    by = comparison.terms.rename("term")
    gaps = comparison.tables["effects"]["gap"][comparison.others].abs().groupby(by, sort=False)
    ratios = comparison.width_ratios("effects")[comparison.others].groupby(by, sort=False).median()
    parts = [gaps.max().add_prefix("largest gap: "), ratios.add_prefix("median width ratio: ")]
    frame = pd.concat([gaps.size().rename("coefficients"), *parts], axis=1).rename_axis("term")
    return Table(frame, "Smooth and random terms. The CSV file has every coefficient.", hundredths=tuple(frame))


def sections(comparison: Comparison) -> list[Section]:
    """The sections that these fits have something for."""

    def pictures(*names: str) -> list[Picture]:
        found = {name: comparison_plots.panel(comparison, name) for name in names}
        return [
            Picture(comparison_plots.stacked(comparison, [one]), _CAPTIONS[name]) for name, one in found.items() if one
        ]

    def table(part: str, caption: str) -> list[Table]:
        return [_wide(comparison, part, caption)] if part in comparison.tables else []

    own_rows = "prevalence" in comparison.tables.get("parameters", pd.DataFrame()).index
    parameters = table("parameters", "Parameters." + " Prevalence is for the rows of the model's own table." * own_rows)
    terms = [_terms(comparison)] if "effects" in comparison.tables else []
    parts: dict[str, list[Text | Table | Picture]] = {
        "Estimates": [*pictures("estimates"), *table("groups", "Estimates by group.")],
        "Areas": [*pictures("maps", "areas"), *table("areas", "Estimates by area.")],
        "Parameters": [*pictures("parameters"), *parameters, *lacking(comparison)],
        "Smooth and random terms": [*pictures("effects"), *terms],
        "Time and largest gaps": [_overview(comparison)] if "estimates" in comparison.tables else [],
    }
    return [Section(title, own) for title, own in parts.items() if own]
