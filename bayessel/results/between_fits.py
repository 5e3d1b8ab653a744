"""Questions for several fits to independent data: their difference, and their total."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names, match_names
from bayessel.data.population.sample import Sample
from bayessel.data.vocabulary import LEVELS, Band, in_words, level_of, mentions
from bayessel.errors import InputError, listing, warn
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.area_fit import sizes_by_label
from bayessel.results.contrasts import between, label_texts, paired
from bayessel.results.draws import Draws
from bayessel.results.fit import Fit
from bayessel.results.questions import By, Population, Question, Weights, keys_of

#: Surveys' limits of age differ by a whole band or not at all, up to an age beyond which few are sampled.
_UNLIKE_YEARS, _OLD = 5, 70
#: The size given to an empty group, so that it has a mean and yet moves no total.
_NOBODY = 1e-200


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
    below: float | None = None,
    above: float | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """One fit against another to independent data, such as a later survey against an earlier, or a trial's two arms.

    Parameters
    ----------
    fit, reference : Fit
        The two fits. Their engines may differ.
    by, data, weights, population, adjusted, below, above
        As in `Fit.draws`, for both fits. One census table as `data` standardises both to the same people.
    measure : {"difference", "ratio", "odds_ratio"}
        How `fit` is set against `reference`.
    prob : float
        The probability that each interval holds.

    Returns
    -------
    DataFrame
        A row a group, with `estimate`, `sd`, `lower`, `upper`, and the `probability` that `fit`'s is the higher.

    Notes
    -----
    Groups are matched by label. There is a warning if only one fit is corrected for refusal, or if the surveys are of
    different ages. The arms of a trial share their screening, so they are not independent: give the model `arm`.
    """
    for each in (fit, reference):
        if not isinstance(each, Fit):
            raise InputError(f"contrast needs two fits, and was given a {type(each).__name__}. Fit the model first.")
    if fit.scored_on == reference.scored_on:
        warn(
            "contrast: these look like fits to the same data, so they are not independent and the interval is too "
            "wide. To set two models of one survey side by side, use compare()."
        )
    _warn_of_unlike_fits(
        fit,
        reference,
        standardised=data is not None or any(mentions(key, "age") for key in keys_of(by) if isinstance(key, str)),
    )
    question = Question(by, data, weights, population, adjusted)
    first, second = (each.beyond(below, above) for each in (fit, reference))
    if isinstance(first, AdditiveFit) and isinstance(second, AdditiveFit) and first.quantity != second.quantity:
        raise InputError(f"contrast: one fit answers with {first.quantity}() and the other with {second.quantity}().")
    return between(first.joint(question), second.joint(question), measure, prob)


def _warn_of_unlike_fits(fit: Fit[Any], reference: Fit[Any], standardised: bool) -> None:
    """Two fits differ for no real reason if they treat refusal otherwise, or are of other ages."""
    if fit.corrects_for_refusal != reference.corrects_for_refusal:
        corrected, other = ("first", "second") if fit.corrects_for_refusal else ("second", "first")
        warn(
            f"contrast: the {corrected} fit is corrected for refusal and the {other} is not, so the correction shows "
            "as a difference even where nothing changed. Put both under one assumption: fit ImputationModel to each, "
            "or a SelectionModel to each."
        )
    if standardised:
        return
    spans = [_ages_in(each) for each in (fit, reference)]
    if spans[0] and spans[1] and np.abs(np.subtract(spans[0], spans[1])).max() >= _UNLIKE_YEARS:
        warn(
            f"contrast: one fit is of ages {in_words(spans[0])} and the other of ages {in_words(spans[1])}, which "
            "alone makes them differ. Give both the same people as data=."
        )


def _ages_in(fit: Fit[Any]) -> Band | None:
    """The ages that a survey was of, leaving aside a thin tail of the very old."""
    if not isinstance(fit, AdditiveFit) or not fit.model.has_records:
        return None
    ages = Sample(fit.model.specification.data, (), None, None, None, None).ages
    return None if ages is None else (int(ages["first"].min()), int(min(ages["last"].max(), _OLD)))


def split_census(census: pd.DataFrame, column: str, levels: Sequence[Hashable], role: str) -> list[pd.DataFrame]:
    """The census's rows for each of the separate fits."""
    values = columns.complete(census, column, role)
    position = match_names(values, columns.labels(levels), f"{role}, column {column!r}", "in the survey")
    if missing := [level for i, level in enumerate(levels) if i not in position]:
        raise InputError(f"{role} has no rows where {column} is {missing[0]!r}. Add them.")
    return [census[position == i] for i in range(len(levels))]


@dataclass(frozen=True, eq=False)
class Combined:
    """Each group's and then the nation's prevalence, and their sizes."""

    draws: Draws
    sizes: np.ndarray
    #: Shape (parts, groups and the nation): whether each fit has the group.
    present: np.ndarray

    def warn_of_absent_parts(self, parts: Sequence[Hashable]) -> None:
        """A group that one fit lacks is answered by the others alone. That is right if the parts are made of groups."""
        present, groups = self.present[:, :-1], self.draws.labels[:-1]
        # Both sexes live in every area, so there no group in common means that the areas are named otherwise.
        sexes = {level_of(part, "sex") for part in parts} == set(LEVELS["sex"])
        if present.sum(axis=0).max(initial=0) <= 1 and not (sexes and mentions(groups.name, "place")):
            return
        for part, own in zip(parts, present, strict=True):
            if not own.all():
                warn(
                    f"The fit for {listing([part])} has no group {listing(groups[~own], 6)}, so the figure there is of "
                    "the other parts alone. Spell the groups alike in each, or predict for a census table."
                )


def combined_draws(
    fits: Sequence[AdditiveFit[Any]],
    by: By,
    censuses: Sequence[pd.DataFrame | None],
    counts: str | None,
    shares: np.ndarray | None,
) -> Combined:
    """Groups are matched as areas are: despite case, accents and punctuation."""
    parts = [
        fit.predictions.units("all" if by is None else by, counts, census).grouped()
        for fit, census in zip(fits, censuses, strict=True)
    ]
    labels: list[Hashable] = []
    positions = []
    for draws, _ in parts:
        at = find_names(label_texts(draws.labels), label_texts(pd.Index(labels, tupleize_cols=False)))
        # Two of one fit's own groups stay apart, however alike their names.
        new = (at < 0) | pd.Index(at).duplicated(keep=False) & ~draws.labels.isin(labels)
        at[new] = len(labels) + np.arange(new.sum())
        labels += list(draws.labels[new])
        positions.append(at)
    independent = paired([draws for draws, _ in parts])
    sizes, cases = np.zeros((len(parts), len(labels))), np.zeros((len(independent[0].stacked()), len(labels)))
    present = np.zeros(sizes.shape, dtype=bool)
    for i, (draws, (_, own), at) in enumerate(zip(independent, parts, positions, strict=True)):
        sizes[i, at], present[i, at] = own if shares is None else own / own.sum() * shares[i], True
        # Where nobody lives the parts count alike, as the units of one fit do.
        cases[:, at] += draws.stacked() * np.maximum(sizes[i, at], _NOBODY)
    totals = (np.maximum(sizes, _NOBODY) * present).sum(axis=0)
    stacked = np.column_stack([cases / totals, cases.sum(axis=1) / totals.sum()])
    if by is not None and any(fit.predictions.reweights(census) for fit, census in zip(fits, censuses, strict=True)):
        stacked[:, -1] = combined_draws(fits, None, censuses, counts, shares).draws.stacked()[:, -1]
    kept = [*(i for i, label in enumerate(labels) if label != "all"), len(labels)]
    index = pd.Index([[*labels, "all"][i] for i in kept], name=draws.labels.name or "group", tupleize_cols=False)
    people = np.append(sizes.sum(axis=0), sizes.sum())[kept]
    return Combined(draws.like(stacked[:, kept], index), people, np.c_[present, present.any(axis=1)][:, kept])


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
        A row a group. With `data` it also has `population` and, for a prevalence, the cases as `burden`.

    Notes
    -----
    Groups are matched despite case and accents, and a group that only some parts have draws a warning.
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, AdditiveFit) for fit in fits.values()):
        raise InputError('combine needs survey fits by name, as in combine({"male": men, "female": women}).')
    levels, parts = list(fits), list(fits.values())
    if len(quantities := dict.fromkeys(f"{fit.quantity}()" for fit in parts)) > 1:
        raise InputError(f"combine: the fits answer with {' and '.join(quantities)}. Give fits of one outcome.")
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
    found = combined_draws(parts, by, censuses, population, sizes)
    if data is not None and parts[0].quantity != "prevalence":
        return found.draws.table(prob).assign(population=found.sizes)
    if data is not None:
        return with_burden(found.draws.table(prob), found.sizes)
    found.warn_of_absent_parts(levels)
    return found.draws.table(prob)


def with_burden(table: pd.DataFrame, sizes: np.ndarray) -> pd.DataFrame:
    """A table of prevalence, with each row's population and its people living with the condition."""
    ends = {"burden": "estimate", "burden_lower": "lower", "burden_upper": "upper"}
    return table.assign(population=sizes, **{name: table[end] * sizes for name, end in ends.items()})
