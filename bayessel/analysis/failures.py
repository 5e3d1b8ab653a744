"""Marking each figure that comes from a fit that did not converge, and keeping it off the first page."""

import re
from dataclasses import replace
from typing import cast

import pandas as pd

from bayessel.analysis.account import Group
from bayessel.report.language import marked
from bayessel.report.sections import FAILED, FirstPage, Narrative, Picture, Section, Table, Text

#: In the order in which they lead, with the words by which every family's report names them.
_ENGINES = {"nuts": r"NUTS", "laplace": r"Laplace", "map": r"\b[Mm]ode(\b|_)|maximum likelihood"}
_WITHHELD = marked(
    "No estimate is given here, because the calculation failed its checks. Ask a statistician to read the diagnostics "
    "below. The figures that follow are for finding the fault, and must not be quoted."
)


def _marked(part: Text | Table | Picture) -> Text | Table | Picture:
    if isinstance(part, Text):
        return Text(f"{FAILED}: {part.text}", "warning") if re.search(r"\d", part.text) else part
    if isinstance(part, Picture):
        _stamp(part)
    return replace(part, caption=f"{FAILED}. {part.caption}".strip())


def _stamp(picture: Picture) -> None:
    """Write the mark in the picture itself, which may be copied out of the report."""
    if not any(text.get_text() == FAILED for text in picture.figure.texts):
        picture.figure.text(0.5, 0.5, FAILED, size=30, color="#a81d1d", alpha=0.6, ha="center", rotation=15)


def _marked_beside(part: Text | Table | Picture, engine: str) -> Text | Table | Picture:
    """Mark only the sentences, rows and columns that belong to one engine."""
    if isinstance(part, Text):
        return _marked(part) if re.search(engine, part.text) else part
    if isinstance(part, Picture):
        failed = re.search(engine, part.caption)
        return replace(part, caption=f"{part.caption} That fit has {FAILED}.") if failed else part

    def label(name: object) -> object:
        return f"{name} ({FAILED})" if isinstance(name, str) and re.search(engine, name) else name

    frame = part.frame.rename(columns=label)
    frame = frame.rename(index=label) if frame.index.name in ("method", "assumption") else frame
    table = replace(part, frame=frame, percent=tuple(str(label(name)) for name in part.percent))
    return _marked(table) if re.search(engine, part.caption) else table


def _flagged(frame: pd.DataFrame, engine: str | None) -> pd.DataFrame:
    """A file keeps its columns' names, and gains one that says what failed."""
    if engine is None:
        return frame.assign(warning=FAILED)
    names = [name for name in frame.columns if isinstance(name, str) and re.search(engine, name)]
    if names:
        return frame.assign(warning=f"{FAILED}: {', '.join(names)}")
    if frame.index.names[0] in ("method", "assumption"):
        labels = frame.index.get_level_values(0).astype(str)
        failed = [bool(re.search(engine, name) or _ENGINES.get(name) == engine) for name in labels]
        return frame.assign(warning=[FAILED * one for one in failed]) if any(failed) else frame
    return frame


def _mark(narrative: Narrative, engine: str | None, sound: tuple[str, ...]) -> Narrative:
    """Mark one engine's figures, or with None all of them, except in sections whose titles start as in `sound`."""

    def mark(part: Text | Table | Picture) -> Text | Table | Picture:
        return _marked(part) if engine is None else _marked_beside(part, engine)

    def through(sections: list[Section]) -> list[Section]:
        return [s if s.title.startswith(sound) else replace(s, parts=list(map(mark, s.parts))) for s in sections]

    headline, page = mark(narrative.headline), narrative.first_page
    assert isinstance(headline, Table)
    if engine is None:
        page = FirstPage(
            [], [Text(narrative.language(_WITHHELD), "lead")], None, through(page.sections) if page else []
        )
        if narrative.map is not None:
            _stamp(Picture(narrative.map, ""))
    return replace(
        narrative,
        headline=headline,
        sentences=[text for text in map(mark, narrative.sentences) if isinstance(text, Text)],
        sections=through(narrative.sections),
        estimates=_flagged(narrative.estimates, engine),
        tables={stem: _flagged(table, engine) for stem, table in narrative.tables.items()},
        first_page=page,
        sheets=[(title, cast(Table, mark(table))) for title, table in narrative.sheets],
    )


def with_failures_marked(narrative: Narrative, groups: list[Group]) -> Narrative:
    """If the leading fit failed, everything is marked. If another did, only what is shown of it beside the leader."""
    methods = [method for method in _ENGINES if method in groups[0].fits]
    for method in methods:
        sound = tuple(f"{group.name}: " for group in groups if group.fits[method].converged)
        if len(sound) < len(groups):
            if method == methods[0]:
                return _mark(narrative, None, sound)
            narrative = _mark(narrative, _ENGINES[method], sound)
    return narrative
