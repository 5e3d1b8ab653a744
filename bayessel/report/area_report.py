"""The one report on areas. A family gives it tables and a `Commentary`, which holds only what is its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from bayessel.report import area_findings as findings
from bayessel.report.area_pictures import area_maps, broken_down, front_picture, outlines, trend_lines
from bayessel.report.area_tables import BURDEN, INTERVAL, AreaTables
from bayessel.report.language import ENGLISH, Language
from bayessel.report.sections import FirstPage, KeyFigure, Narrative, Picture, Section, Table, Text
from bayessel.report.wording import display_names, named

_BENCHMARKED = ["benchmarked", "benchmarked_lower", "benchmarked_upper", "benchmarked_burden"]
_BESIDE = ["mode", "imputation", "naive", "direct", "n", "tested", "cases", "trials"]
_RATES = (*INTERVAL, "mode", "mode_estimate", "mode_lower", "mode_upper", "imputation", *_BENCHMARKED[:3])
_RATES += ("direct", "direct_lower", "direct_upper")
#: The most areas in the terminal, how many are shown in place of more, and the most panels of trends.
_MOST_PRINTED, _HIGHEST, _MOST_TRENDS = 60, 25, 36
#: A first page has room for one row of key figures.
_MOST_FIGURES = 4


def shrinkage(say: Language) -> list[Text]:
    """What is true of any model that borrows strength between areas, for its first page."""
    blending = say(
        "Each estimate blends an area's own results with what the others suggest, and leans on them more where the "
        "sample is thin, so an unusual area can look more ordinary than it is."
    )
    ranges = say(
        "A likely range has a 95% chance of holding the true figure, but does not allow for bias in who took part."
    )
    return [Text(blending), Text(ranges)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Commentary:
    """A family's own part of the report. Where a field is None, the report has its own."""

    #: For the first page: what the figures rest on, what the column `direct` is, and a doubt for every caption.
    #: They are in the report's language.
    basis: Sequence[Text] = ()
    direct: str | None = None
    caveat: str = ""
    figures: list[KeyFigure] | None = None
    #: The columns of the first page's tables, each with its heading, and the titles of those tables by their stems.
    headings: Mapping[str, str] | None = None
    titles: Mapping[str, str] = field(default_factory=dict)
    front_sections: Sequence[Section] = ()
    #: For the statistician: what opens the method, what follows the findings on areas, and further sections and files.
    headline: Table | None = None
    opening: Sequence[Text] | None = None
    remarks: Sequence[Text] = ()
    maps: Picture | None = None
    ranking: Sequence[Picture] = ()
    sections: Sequence[Section] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    #: The table of estimates.csv. By default it is the latest of the finest grouping.
    estimates: pd.DataFrame | None = None


def area_report(found: AreaTables, own: Commentary) -> Narrative:
    """All that a run prints and writes of a model of areas."""
    finest, areas = list(found.latest)[-1], outlines(found)
    estimates = found.latest[finest] if own.estimates is None else own.estimates
    maps = own.maps or (area_maps(found, areas) if areas else None)
    sections = by_area(found, estimates, maps)
    sections += _over_time(found) if found.scope.time else _totals(found)
    if found.located is not None:
        ranks = found.located.sort_values("rank")
        table = _shown(found, "areas", ranks, ["rank", "rank_lower", "rank_upper"], "Ranks: 1 is highest", True)
        sections.append(Section(f"Ranking{found.scope.when}", [*own.ranking, table]))
    files = {stem: table for stem, table in found.trends.items() if stem != "areas"}
    files |= {"trends": found.trends[finest]} if found.scope.time else {}
    files |= {f"change_{stem}": table for stem, table in found.change.items()}
    opening = findings.national_sentence(found) if own.opening is None else own.opening
    return Narrative(
        own.headline or _headline(found, finest),
        [*opening, *findings.area_sentences(found), *findings.cautions(found, ENGLISH), *own.remarks],
        [*sections, *own.sections],
        with_names(found, estimates),
        found.estimator.areas,
        maps.figure if maps else None,
        files | dict(own.tables),
        _first_page(found, own, estimates),
        language=found.scope.language,
    )


def with_names(found: AreaTables, estimates: pd.DataFrame) -> pd.DataFrame:
    """The estimates keep their ids, and gain the areas' display names where there are any."""
    areas = found.estimator.areas
    if areas is None or areas.names is None:
        return estimates
    return estimates.assign(name=display_names(estimates.index, areas))


def _shown(
    found: AreaTables, stem: str, table: pd.DataFrame, wanted: Sequence[str], caption: str, folded: bool = False
) -> Table:
    """Those of the `wanted` columns that the table has, rounded for reading."""
    frame = table[[name for name in wanted if name in table and (name != "flag" or table["flag"].any())]]
    frame = frame.round({name: 0 for name in frame if "burden" in name} | {"population": 0, "cases": 1, "trials": 1})
    percent = ("exceedance", "probability", *(_RATES if found.is_proportion else ()))
    counts = tuple(name for name in frame if "burden" in name and found.is_proportion)
    frame = named(frame, found.estimator.areas) if stem == "areas" else frame
    frame = frame if found.is_proportion else frame.rename(columns=lambda name: name.replace("burden", "total"))
    return Table(frame, caption, percent, folded, rounded=counts)


def _engine(found: AreaTables) -> str:
    return "Estimates at the mode" if found.estimator.fits[0].method == "map" else "Posterior means"


def _legend(found: AreaTables, table: pd.DataFrame, wanted: Sequence[str], say: Language) -> str:
    """What the columns of burden and exceedance are, where those are shown."""
    people, total = (
        say("People is the estimate times the population."),
        say("Total is the estimate times the population."),
    )
    sentences = [people if found.is_proportion else total] * ("burden" in table and "burden" in wanted)
    if found.scope.threshold is not None and "exceedance" in wanted:
        threshold = say.amount(found.scope.threshold, found.is_proportion)
        sentences.append(say("Exceedance is the chance of being above {threshold}.", threshold=threshold))
    return "".join(f" {sentence}" for sentence in sentences)


def _headline(found: AreaTables, stem: str) -> Table:
    table, caption = found.latest[stem], f"{_engine(found)}{found.scope.when} with 95% intervals"
    if len(table) > _MOST_PRINTED:
        caption += f": the highest {_HIGHEST} of {len(table)} (estimates.csv has all)"
        table = table.nlargest(_HIGHEST, "estimate")
    return _shown(found, stem, table, [*INTERVAL, *_BESIDE, "benchmarked", "exceedance", "flag"], caption)


def by_area(found: AreaTables, estimates: pd.DataFrame, maps: Picture | None) -> list[Section]:
    """The section with the maps and the whole table of areas, if the model has areas."""
    if "areas" not in found.latest:
        return []
    wanted = [name for name in estimates if not name.startswith(("direct", "rank", "sd", "eblup", "mse"))]
    caption = f"{_engine(found)}{found.scope.when}, with 95% intervals.{_legend(found, estimates, wanted, ENGLISH)}"
    table = _shown(found, "areas", estimates, wanted, caption, folded=True)
    return [Section("By area", [maps, table] if maps else [table])]


def _totals(found: AreaTables) -> list[Section]:
    counts = ["population", *BURDEN, "benchmarked_burden"]
    wanted = [*INTERVAL, "mode", "benchmarked", "exceedance", *counts]
    parts: list[Text | Table | Picture] = [
        _shown(found, stem, table, wanted, f"{_grouping(found, stem).capitalize()}, from joint draws")
        for stem, table in found.latest.items()
        if stem != "areas"
    ]
    if "burden" in found.latest.get("areas", ()):
        parts.append(_shown(found, "areas", found.latest["areas"], counts, "Burden by area", folded=True))
    return [Section("Totals", parts)] if parts else []


def _grouping(found: AreaTables, stem: str) -> str:
    keys = found.estimator.groupings()[stem]
    return f"by {' and '.join(keys).replace('_', ' ')}" if keys else "over all areas"


def _over_time(found: AreaTables) -> list[Section]:
    trends: list[Text | Table | Picture] = []
    moves: list[Text | Table | Picture] = []
    for stem, table in found.trends.items():
        what = _grouping(found, stem)
        if len(table) <= _MOST_TRENDS * len(found.scope.times):
            trends.append(trend_lines(found, stem, f"Prevalence {what}, with 95% intervals."))
        wanted = [*INTERVAL, *_BESIDE, *BURDEN, "exceedance", "benchmarked"]
        trends.append(_shown(found, stem, table, wanted, f"Prevalence {what} at each time", stem == "areas"))
        if stem in found.change:
            caption = f"Change {what}, in percentage points, from joint draws. Probability is that of a rise."
            moves.append(_shown(found, stem, found.change[stem], [*INTERVAL, "probability"], caption))
    return [Section("Trends", trends), Section(f"Change {found.scope.span}", moves)]


def _front_section(found: AreaTables, own: Commentary, stem: str, table: pd.DataFrame) -> Section:
    scope, say = found.scope, found.scope.language
    plain = [*INTERVAL, "direct", *BURDEN, "exceedance", "flag"]
    headings = own.headings or dict(zip(plain, plain, strict=True))
    sentences = [say("Among {people}.", people=scope.subject.people(say))] * (not scope.subject.is_everyone)
    if own.headings:
        sentences.append(say("Low and high are the ends of the 95% range."))
    else:
        sentences.append(say("Lower and upper are the ends of the 95% range."))
    if "direct" in table:
        sentences.append(own.direct or say("Direct is the sample's own figure, with no model."))
    caption = " ".join(sentences) + ("" if own.headings else _legend(found, table, plain, say))
    if scope.population is not None and found.estimator.has_totals and "burden" not in table:
        caption += " " + say("The population table lacks this column, so these groups are weighted as in the survey.")
    shown = _shown(found, stem, table, list(headings), "")
    frame = shown.frame.rename(columns=headings, index={"all": say("All")} if stem == "areas" else {})
    percent, rounded = (tuple(headings.get(name, name) for name in names) for names in (shown.percent, shown.rounded))
    title = own.titles.get(stem) or broken_down(say("Estimates"), [stem.removesuffix("s")], say)
    return Section(title + scope.when_in(say), [Table(frame, caption + own.caveat, percent, rounded=rounded)])


def _first_page(found: AreaTables, own: Commentary, estimates: pd.DataFrame) -> FirstPage:
    scope, say = found.scope, found.scope.language
    tables = {stem: estimates if stem == "areas" else table for stem, table in found.latest.items() if stem != "total"}
    sections = [_front_section(found, own, stem, table) for stem, table in tables.items()]
    if scope.latest in scope.benchmarks:
        moved: list[Text | Table | Picture] = [
            _shown(found, stem, table, ["estimate", *_BENCHMARKED], f"Benchmarked, {_grouping(found, stem)}")
            for stem, table in found.latest.items()
        ]
        sections.append(Section(say("Benchmarked estimates") + scope.when_in(say), moved))
    figures = [*findings.national_figures(found), *findings.extreme_figures(found)][:_MOST_FIGURES]
    return FirstPage(
        figures if own.figures is None else own.figures,
        [*own.basis, *findings.cautions(found, say)],
        front_picture(found, own.caveat),
        [*sections, *own.front_sections],
    )
