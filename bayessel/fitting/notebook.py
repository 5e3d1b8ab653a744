"""The pieces of the HTML that a notebook shows for a model, a fit or a check.

Every function escapes the plain text that it is given. Styles are inline and set no colour of text or background, so a
view needs no script or style sheet and suits light and dark themes.
"""

from collections.abc import Iterable, Mapping
from html import escape
from typing import NewType

import numpy as np
import pandas as pd

from bayessel.engines.checks import Check

#: Text that is already escaped.
Html = NewType("Html", str)

#: The rows of a long table that are in sight, and the most that a view holds of any table.
PREVIEW_ROWS, MOST_ROWS = 12, 300
_CELL = "padding:.15em .6em;vertical-align:top;text-align:"


def _text(value: object) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        # Four figures would hide the differences between criteria such as AIC.
        return "" if np.isnan(value) else f"{value:.1f}" if 1000 <= abs(float(value)) < 1e9 else f"{value:.4g}"
    return escape(str(value))


def paragraph(text: str) -> Html:
    """A paragraph of plain text."""
    return Html(f'<p style="margin:.4em 0">{escape(text)}</p>')


def lines(texts: Iterable[str]) -> Html:
    """Lines whose spacing matters, such as equations."""
    text = escape("\n".join(texts))
    return Html(f'<pre style="margin:.4em 0;white-space:pre-wrap">{text}</pre>')


def alert(label: str, text: str, caution: bool = False) -> Html:
    """A failure, or a caution, marked by its label as well as by a colour."""
    style = f"margin:.4em 0;padding:.2em .6em;border-left:4px solid {'#e69f00' if caution else '#d7301f'}"
    return Html(f'<p style="{style}"><b>{escape(label)}:</b> {escape(text)}</p>')


def failed_checks(checks: Iterable[Check]) -> list[Html]:
    """An alert for each check that failed, with mere cautions last."""
    failed = sorted((check for check in checks if not check.ok), key=lambda check: check.caution)
    return [alert(f"{'Caution' if c.caution else 'Failed'} ({c.name})", c.advice, c.caution) for c in failed]


def folded(title: str, *parts: Html) -> Html:
    """Parts that stay out of sight until their title is clicked."""
    summary = f'<summary style="cursor:pointer;display:list-item">{escape(title)}</summary>'
    return Html(f'<details style="margin:.2em 0">{summary}{"".join(parts)}</details>')


def table(frame: pd.DataFrame) -> Html:
    """A table with its index. Past `MOST_ROWS` it says how many rows it leaves out."""
    depth = frame.index.nlevels
    numeric = [False] * depth + [dtype.kind in "iuf" for dtype in frame.dtypes]

    def row(values: Iterable[object], headings: int) -> str:
        cells = []
        for place, (value, number) in enumerate(zip(values, numeric, strict=True)):
            tag, side = "th" if place < headings else "td", "right;white-space:nowrap" if number else "left"
            cells.append(f'<{tag} style="{_CELL}{side}">{_text(value)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"

    shown = frame.head(MOST_ROWS)
    head = row([*frame.index.names, *frame.columns], len(numeric))
    # A label is a name even when it is a number, so it is never rounded.
    body = "".join(
        row([*map(str, label if depth > 1 else [label]), *values], depth)
        for label, *values in shown.itertuples(name=None)
    )
    rest = paragraph(f"The first {MOST_ROWS} of {len(frame):,} rows are shown.") if len(shown) < len(frame) else ""
    return Html(
        '<div style="overflow-x:auto"><table style="border-collapse:collapse;table-layout:auto;margin:.4em 0">'
        f"<thead>{head}</thead><tbody>{body}</tbody></table></div>{rest}"
    )


def preview(frame: pd.DataFrame) -> Html:
    """A short table in full, or the top of a long one with the whole folded away."""
    if len(frame) <= PREVIEW_ROWS:
        return table(frame)
    whole = folded(f"Those are {PREVIEW_ROWS} of {len(frame):,} rows. Show more", table(frame))
    return Html(table(frame.head(PREVIEW_ROWS)) + whole)


def priors(named: Mapping[str, object]) -> Html:
    """A model's priors, folded away."""
    listed = pd.DataFrame({"prior": [str(prior) for prior in named.values()]}, pd.Index(list(named), name="parameter"))
    return folded(f"Priors ({len(named)}): used by the posterior, not by fit_map()", table(listed))


def view(title: str, *parts: Html) -> Html:
    """What a `_repr_html_` returns."""
    # The classes stop MathJax from reading a user's dollar signs as mathematics.
    opening = '<div class="bayessel tex2jax_ignore mathjax_ignore" style="max-width:64em">'
    return Html(f'{opening}<p style="margin:.4em 0"><b>{escape(title)}</b></p>{"".join(parts)}</div>')
