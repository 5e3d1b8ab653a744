"""Joint draws of the people in small groups, and of those at each step of a cascade. Any total is a sum of these."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayessel.errors import InputError
from bayessel.results.additive_fit import AdditiveFit
from bayessel.results.draws import Draws
from bayessel.results.populations import Request

#: The first step, at which are all who have the condition.
BURDEN = "burden"
COUNTS = (BURDEN, "unsuppressed")
#: Rows are predicted for about so many rows and draws at once.
_PREDICTED = 8_000_000
#: The size of a row that counts nobody, relative to a typical row, so that an empty area still has a prevalence.
_NOBODY = 1e-15


@dataclass(frozen=True, eq=False)
class Cells:
    """Arrays have a row a cell and a column a draw, with a mode's point last. They are single precision, for size."""

    #: It has one column if no draw differs.
    people: np.ndarray
    #: By step, in order, from `BURDEN`.
    counts: Mapping[str, np.ndarray]
    has_point: bool
    #: Whether `people` is a population, and not a sum of survey weights; and which cells have anyone.
    is_population: bool
    inhabited: np.ndarray

    @property
    def indicators(self) -> list[str]:
        """What `totals` gives."""
        counts = [BURDEN, *["unsuppressed"] * ("suppressed" in self.counts)] if self.is_population else []
        return ["prevalence", *counts[:1], *list(self.counts)[1:], *counts[1:]]

    def totals(self, codes: np.ndarray, labels: pd.Index) -> dict[str, Draws]:
        """Each indicator in some groups. `codes` has each cell's position in `labels`, or -1."""
        cells = np.flatnonzero(codes >= 0)
        members = sparse.csr_array(
            (np.ones(len(cells)), (codes[cells], np.arange(len(cells)))), (len(labels), len(cells))
        )
        sums = {step: members @ counts[cells] for step, counts in self.counts.items()}
        before = [members @ self.people[cells], *sums.values()]
        found = {step: own / whole for (step, own), whole in zip(sums.items(), before, strict=False)}
        inhabited = (members @ self.inhabited[cells] > 0)[:, None]
        found |= {"prevalence": found[BURDEN], BURDEN: sums[BURDEN] * inhabited}
        if "suppressed" in sums:
            found["unsuppressed"] = (sums[BURDEN] - sums["suppressed"]) * inhabited
        return {name: self._draws(found[name], labels) for name in self.indicators}

    def sizes(self, codes: np.ndarray, groups: int) -> np.ndarray:
        """The people in each group of `totals`."""
        return np.bincount(codes + 1, self.people.mean(axis=1, dtype=float) * self.inhabited, groups + 1)[1:]

    def estimate(self, values: np.ndarray) -> float:
        """From one quantity's columns."""
        return float(values[-1] if self.has_point else values.mean())

    def _draws(self, values: np.ndarray, labels: pd.Index) -> Draws:
        return Draws(labels, values.T[:-1], values[:, -1]) if self.has_point else Draws(labels, values.T)


def chained_cells(
    fit: AdditiveFit[Any],
    steps: Mapping[str, AdditiveFit[Any]],
    request: Request,
    codes: np.ndarray,
    is_population: bool,
) -> Cells:
    """The cells that `codes` makes of the rows of one of `fit`'s requests.

    Each row's people are multiplied by its chance of each step in turn, so that no count can pass the one before it.
    """
    predictions, beta = fit.from_records, fit.coefficient_draws
    if predictions.conditioning is not None and predictions.conditioning.applies(request):
        raise InputError("by tells the tested from the untested, which a cascade cannot. Group by other columns.")
    sizes = np.where(np.broadcast_to(request.empty, len(request.labels))[request.codes], 0.0, request.weights)
    inhabited, sizes = np.bincount(codes, sizes) > 0, np.maximum(sizes, _NOBODY * sizes.mean())
    request, columns, resampling = replace(request, weights=sizes), len(beta.stacked()), request.resampling
    multipliers = None if resampling is None else resampling.multipliers(predictions.resampling_seed, columns)
    units = np.zeros(len(codes), dtype=np.intp) if resampling is None else resampling.units[request.rows]
    table = fit.model.specification.data if request.table is None else request.table
    predictors = [_predictor(fit, request), *(_step(own, i, table, beta) for i, own in enumerate(steps.values(), 1))]
    # Rows share a piece if their weights move together. In a chain each row is its own, since the chances multiply.
    order = np.lexsort([units, codes])
    starts = np.r_[True, (np.diff(codes[order]) != 0) | (np.diff(units[order]) != 0)] | bool(steps)
    piece, shape = starts.cumsum() - 1, (len(inhabited), columns)
    people = np.zeros((len(inhabited), 1 if resampling is None else columns))
    counts = {step: np.zeros(shape, dtype=np.float32) for step in (BURDEN, *steps)}
    batches = piece // max(_PREDICTED // columns, 1)
    for batch in np.unique(batches):
        rows, own = order[batches == batch], np.unique(piece[batches == batch], return_inverse=True)[1]
        first, drawn = rows[starts[batches == batch]], np.bincount(own, sizes[rows])[:, None]
        drawn = drawn if multipliers is None else drawn * multipliers[:, units[first]].T
        cells, at = np.unique(codes[first], return_index=True)
        people[cells] += np.add.reduceat(drawn, at)
        for total, predictor in zip(counts.values(), predictors, strict=True):
            drawn = drawn * predictor(rows, own).T
            total[cells] += np.add.reduceat(drawn, at)
    if is_population:
        # Doubt about an area's urban share moves its people between rows, and leaves their number as it was.
        people = people[:, :1] if np.allclose(people, people[:, :1], rtol=1e-9, atol=0) else people
    return Cells(people, counts, beta.point is not None, is_population, inhabited)


#: From some rows and a code for each, the stacked draws of each code's mean chance.
type _Predictor = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _predictor(fit: AdditiveFit[Any], request: Request) -> _Predictor:
    stacked = fit.from_records.predictor(request)
    return lambda rows, codes: stacked(request.within(rows, codes))


def _step(fit: AdditiveFit[Any], position: int, table: pd.DataFrame, lead: Draws) -> _Predictor:
    """A later step's chances, averaged over its clusters, and paired at random with the draws of the first."""
    own, beta = fit.model.specification, fit.coefficient_draws
    response = own.formulas["outcome"].response
    unread: Sequence[object] = [own.cluster, *(response.names() if response else ())]
    predict = _predictor(fit, fit.from_records.request(None, table.drop(columns=unread, errors="ignore"), False))
    count = len(lead.values)
    order = np.random.default_rng([position, count]).permutation(max(count, len(beta.values)))[:count] % len(
        beta.values
    )

    def paired(rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
        found = beta.like(predict(rows, codes))
        return found.values[order] if lead.point is None else np.vstack([found.values[order], found.estimate])

    return paired
