"""Differences and ratios, between the groups of one fit or between independent fits."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names
from bayessel.errors import InputError, choose, listing, suggestion, warn
from bayessel.results.draws import Draws

MEASURES = ("difference", "ratio", "odds_ratio")


def label_texts(labels: pd.Index) -> list[str]:
    """Each label as text, whether it is of one column or of several."""
    return [", ".join(columns.labels(label if isinstance(label, tuple) else [label])) for label in labels]


def measured(first: Draws, second: Draws, measure: str, prob: float) -> pd.DataFrame:
    """`first` against `second`, draw by draw. `second` has the same columns, or one that serves for all."""
    measure, a, b = choose(measure, MEASURES, "measure"), first.stacked(), second.stacked()
    if measure != "difference" and (
        min(a.min(), b.min()) < 0 or (measure == "odds_ratio" and max(a.max(), b.max()) > 1)
    ):
        needs = "quantities that are never negative" if measure == "ratio" else "proportions"
        raise InputError(f'measure={measure!r} needs {needs}, and these are not. Use measure="difference".')
    with np.errstate(divide="ignore", invalid="ignore"):
        values = a - b if measure == "difference" else a / b if measure == "ratio" else a * (1 - b) / (b * (1 - a))
    return first.like(values).table(prob).assign(probability=(first.values > second.values).mean(axis=0))


def against_reference(groups: Draws, reference: Hashable, measure: str, prob: float) -> pd.DataFrame:
    """Every other group against the reference, which by default is the first."""
    names = label_texts(groups.labels)
    if len(names) < 2:
        raise InputError(
            f"contrast: there is only the group {listing(names)}. Choose a column with two or more values."
        )
    wanted = names[0] if reference is None else label_texts(pd.Index([reference], tupleize_cols=False))[0]
    if wanted not in names:
        raise InputError(f"contrast: the reference {reference!r} is not one of the groups. {suggestion(wanted, names)}")
    at = names.index(wanted)
    return measured(groups.take(np.delete(np.arange(len(names)), at)), groups.take(np.array([at])), measure, prob)


def against_reference_within(cells: Draws, outer: int, reference: Hashable, measure: str, prob: float) -> pd.DataFrame:
    """The same inside each stratum, which the first `outer` levels of the labels name."""
    levels = list(range(cells.labels.nlevels))
    strata, groups = (
        label_texts(cells.labels.droplevel(levels[outer:])),
        label_texts(cells.labels.droplevel(levels[:outer])),
    )
    ordered = cells.labels.sortlevel(levels[outer:])[0].droplevel(levels[:outer])
    names = list(dict.fromkeys(label_texts(ordered)))
    wanted = names[0] if reference is None else label_texts(pd.Index([reference], tupleize_cols=False))[0]
    if wanted not in names:
        raise InputError(f"contrast: the reference {reference!r} is not one of the groups. {suggestion(wanted, names)}")
    base = {stratum: i for i, stratum in enumerate(strata) if groups[i] == wanted}
    others = [i for i, stratum in enumerate(strata) if groups[i] != wanted and stratum in base]
    if not others:
        raise InputError(
            f"contrast: nothing in within= has both {wanted!r} and another group. Give data= a row for each pair."
        )
    if lone := sorted(set(strata) - {strata[i] for i in others}):
        warn(
            f"contrast: {listing(lone)} lacks {wanted!r} or any other group, so there is no contrast for that. "
            "To predict one, give data= a row for each pair."
        )
    against = np.array([base[strata[i]] for i in others])
    return measured(cells.take(np.array(others)), cells.take(against), measure, prob)


def paired(independent: Sequence[Draws]) -> list[Draws]:
    """Draws of independent fits, equally many and each in an order of its own, whatever seeds they were made with."""
    count, found = max(len(draws.values) for draws in independent), []
    with_points = any(draws.point is not None for draws in independent)
    for i, draws in enumerate(independent):
        order = np.random.default_rng([i, count]).permutation(count) % len(draws.values)
        found.append(Draws(draws.labels, draws.values[order], draws.estimate if with_points else None))
    return found


def between(first: Draws, second: Draws, measure: str, prob: float) -> pd.DataFrame:
    """Each group that both fits have, matched by label."""
    names, others = label_texts(first.labels), label_texts(second.labels)
    at = find_names(pd.Index(names), others)
    if (at < 0).all():
        raise InputError(
            f"contrast: the fits have no group in common: {listing(names, 4)} against {listing(others, 4)}."
        )
    if lone := [*np.array(names)[at < 0], *np.delete(others, at[at >= 0])]:
        warn(f"contrast: only one of the fits has {listing(lone)}, so there is no contrast for that.")
    a, b = paired([first.take(np.flatnonzero(at >= 0)), second.take(at[at >= 0])])
    return measured(a, b, measure, prob)
