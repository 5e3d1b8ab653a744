"""One engine's side of a comparison, for the people and the groups of a report on areas."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import unlocated
from bayessel.report.estimators import Estimator
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.gaps import Answers, effective_draws, with_error


def _worth(estimator: Estimator[Any], values: np.ndarray) -> np.ndarray | float:
    """Combining fits shuffles their draws, so each part's own prevalence must say how well the chains mixed."""
    if len(estimator.fits) == 1:
        return effective_draws(estimator.fits[0], values)
    return min(float(np.min(effective_draws(fit, fit.draws().to_numpy()))) for fit in estimator.fits)


def _nation(estimator: Estimator[Any], labels: pd.Index) -> list[str]:
    """The name of the whole at each time. It is plain "prevalence" only where that is the summary's row too."""
    scope = estimator.scope
    fit = estimator.fits[0]
    name = "prevalence" if fit.is_proportion else "mean"
    if isinstance(fit, AdditiveFit) and (fit.asked or fit.quantity != "prevalence"):
        name = fit.estimand.label
    whom = " in the population" * (scope.population is not None) + f" among people{scope.aged}" * bool(scope.ages)
    return [name + whom + f", {scope.time} {columns.label(label)}" * bool(scope.time) for label in labels]


def report_answers(estimator: Estimator[Any], starts: Sequence[str]) -> Answers:
    """`starts` has, for each of the estimator's fits, the start of its parameters' labels."""
    tables: dict[str, list[pd.DataFrame]] = {}
    draws: dict[str, np.ndarray] = {}
    places: dict[str, Hashable] = {}
    for stem, keys in estimator.groupings().items():
        own, scope = estimator.for_groups(keys), estimator.scope
        found, joint = own.intervals(keys), own.units(keys).grouped()[0]
        table = with_error(found, pd.Series(_worth(own, joint.values), joint.labels).loc[found.index])
        if stem == "total":
            part, table = "estimates", table.set_axis(_nation(estimator, found.index))
            draws = dict(zip(_nation(estimator, joint.labels), joint.values.T, strict=True))
        elif stem == "areas":
            ids = found.index.get_level_values(0)
            located = ~ids.isin(unlocated(ids))
            mapped = located & (scope.periods(found.index) == scope.latest)
            part, table, places = "areas", table[located], dict(zip(table.index[mapped], ids[mapped], strict=True))
        else:
            part, table = "groups", table.add_prefix(f"{', '.join(scope.with_time(keys))}: ", axis=0)
        tables.setdefault(part, []).append(table)
    estimands = {part: pd.concat(each) for part, each in tables.items()}
    return Answers(dict(zip(starts, estimator.fits, strict=True)), 0.95, estimands, draws, places, estimator.scope.when)
