"""Questions for several fits to independent data: their difference, and their total."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import match_names
from bayessel.errors import InputError, warn
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.contrasts import between, paired
from bayessel.results.draws import Draws
from bayessel.results.estimands import sizes_by_label
from bayessel.results.fit import Fit
from bayessel.results.questions import By, Population, Question, Weights


def contrast(
    fit: Fit[Any],
    reference: Fit[Any],
    /,
    by: By = None,
    *,
    measure: str = "difference",
    data: pd.DataFrame | None = None,
    weights: Weights = None,
    population: Population = None,
    adjusted: bool = False,
    prob: float = 0.95,
) -> pd.DataFrame:
    """One fit against another to independent data, such as a later survey against an earlier, or a trial's two arms.

    Parameters
    ----------
    fit, reference : Fit
        The two fits. Their engines may differ.
    by, data, weights, population, adjusted
        As in `Fit.draws`, for both fits. One census table as `data` standardises both to the same people.
    measure : {"difference", "ratio", "odds_ratio"}
        How `fit` is set against `reference`.
    prob : float
        The probability that each interval holds.

    Returns
    -------
    DataFrame
        A row a group, with `estimate`, `sd`, `lower`, `upper`, and the `probability` that `fit`'s is the higher.
    """
    for each in (fit, reference):
        if not isinstance(each, Fit):
            raise InputError(f"contrast needs two fits, and was given a {type(each).__name__}. Fit the model first.")
    if fit.scored_on == reference.scored_on:
        warn(
            "contrast: these look like fits to the same data, so they are not independent and the interval is too "
            "wide. To set two models of one survey side by side, use compare()."
        )
    question = Question(by, data, weights, population, adjusted)
    return between(fit.joint(question), reference.joint(question), measure, prob)


def split_census(census: pd.DataFrame, column: str, levels: Sequence[Hashable], role: str) -> list[pd.DataFrame]:
    """The census's rows for each of the separate fits."""
    values = columns.complete(census, column, role)
    position = match_names(values, columns.labels(levels), f"{role}, column {column!r}", "in the survey")
    if missing := [level for i, level in enumerate(levels) if i not in position]:
        raise InputError(f"{role} has no rows where {column} is {missing[0]!r}. Add them.")
    return [census[position == i] for i in range(len(levels))]


def combined_draws(
    fits: Sequence[AdditiveFit[Any]],
    by: By,
    censuses: Sequence[pd.DataFrame | None],
    counts: str | None,
    shares: np.ndarray | None,
) -> tuple[Draws, np.ndarray]:
    """Each group's and then the nation's prevalence, and their sizes."""
    model, parts = fits[0].model, []
    for fit, census in zip(fits, censuses, strict=True):
        parts.append(fit.predictions.units("all" if by is None else by, counts, census).grouped())
    totals: dict[Hashable, float] = {}
    cases: dict[Hashable, np.ndarray] = {}
    labels: dict[Hashable, Hashable] = {}
    for i, (draws, (_, sizes)) in enumerate(zip(paired([draws for draws, _ in parts]), parts, strict=True)):
        sizes = sizes if shares is None else sizes / sizes.sum() * shares[i]
        mapped = model.areas is not None and draws.labels.name == model.area
        keys = model.areas.positions(draws.labels, "area") if model.areas and mapped else columns.labels(draws.labels)
        for key, label, size, values in zip(keys, draws.labels, sizes, draws.stacked().T, strict=True):
            for name, shown in {key: label, "all": "all"}.items():
                labels.setdefault(name, shown)
                totals[name], cases[name] = totals.get(name, 0.0) + size, cases.get(name, 0.0) + size * values
    order = [*(name for name in labels if name != "all"), "all"]
    with np.errstate(invalid="ignore"):
        stacked = np.column_stack([cases[name] / totals[name] for name in order])
    if by is not None and any(fit.predictions.reweights(census) for fit, census in zip(fits, censuses, strict=True)):
        stacked[:, -1] = combined_draws(fits, None, censuses, counts, shares)[0].stacked()[:, -1]
    index = pd.Index([labels[name] for name in order], name=draws.labels.name or "group", tupleize_cols=False)
    return draws.like(stacked, index), np.array([totals[name] for name in order])


def combine(
    fits: Mapping[Any, AdditiveFit[Any]],
    /,
    by: By = None,
    *,
    shares: Mapping[Any, float] | pd.Series | None = None,
    data: pd.DataFrame | None = None,
    population: str | None = None,
    column: str | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Prevalence over separate fits to parts of one population, such as one fit for each sex.

    Parameters
    ----------
    fits : mapping
        The fits by the part that each covers, as in {"male": men, "female": women}.
    by : str or list of str, optional
        The columns to group by. The nation always comes last, as the row "all".
    shares : mapping, optional
        Each part's share of the population. Without these or `data`, the survey weights decide, which is wrong if they
        were scaled separately for each part, as in DHS files.
    data : DataFrame, optional
        A census table to predict for.
    population : str, optional
        Its column of counts.
    column : str, optional
        Its column that says which part each row belongs to.
    prob : float
        The probability that each interval holds.

    Returns
    -------
    DataFrame
        A row a group. With `data` it also has `population`, and people living with the condition as `burden`.
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, AdditiveFit) for fit in fits.values()):
        raise InputError('combine needs survey fits by name, as in combine({"male": men, "female": women}).')
    levels, parts = list(fits), list(fits.values())
    censuses: Sequence[pd.DataFrame | None] = [None] * len(parts)
    if data is not None or population is not None or column is not None:
        if data is None or population is None or column is None or shares is not None:
            raise InputError("combine: a census needs data=, population= and column= together, and takes no shares=.")
        censuses = split_census(columns.table(data), column, levels, "data")
    sizes = None if shares is None else sizes_by_label(shares, pd.Index(levels), people=False)
    if data is None and shares is None:
        totals = np.array([fit.predictions.units("all", None, None).grouped()[1].sum() for fit in parts])
        mix = ", ".join(f"{level} {share:.1%}" for level, share in zip(levels, totals / totals.sum(), strict=True))
        warn(f"combine: the fits are weighted by their survey weights ({mix}). If that is wrong, give shares=.")
    draws, people = combined_draws(parts, by, censuses, population, sizes)
    return draws.table(prob) if data is None else with_burden(draws.table(prob), people)


def with_burden(table: pd.DataFrame, sizes: np.ndarray) -> pd.DataFrame:
    """A table of prevalence, with each row's population and its people living with the condition."""
    ends = {"burden": "estimate", "burden_lower": "lower", "burden_upper": "upper"}
    return table.assign(population=sizes, **{name: table[end] * sizes for name, end in ends.items()})
