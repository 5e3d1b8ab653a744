"""Doubt about who makes up a population, carried by giving each draw its own weights.

A survey's people stand for a population from which other clusters might have been drawn, and a census that has no
urban split is divided by shares that were estimated. In both cases a unit's weight is multiplied by a Dirichlet
variable over its mean, as in Rubin's (1981) Bayesian bootstrap.
"""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.direct import Stage
from bayessel.data.population.sample import URBAN_SHARES, UrbanShares
from bayessel.model.specification import Specification
from bayessel.results.questions import follows

#: A stratum of two clusters would need a concentration of zero. This gives it nine tenths of the design's variance.
_LEAST_CONCENTRATION = 0.05
#: Cells are taken so many at a time, so that their draws fit in a hundred megabytes or so.
_CELLS = 3000
#: Of the clusters. A band of ages, say, lacks a few by chance.
_NEARLY_ALL = 0.9

#: From a seed and a number of draws, the units' multipliers, shape (draws, units). They are alike for any question.
type Multipliers = Callable[[int, int], np.ndarray]


@dataclass(frozen=True, eq=False)
class Resampling:
    #: Each row's unit.
    units: np.ndarray
    multipliers: Multipliers

    def averages(
        self,
        within_cells: Callable[[np.ndarray, np.ndarray], np.ndarray],
        rows: np.ndarray,
        codes: np.ndarray,
        weights: np.ndarray,
        seed: int,
    ) -> np.ndarray:
        """Each group's weighted average, shape (..., draws, groups), for these rows with these group codes and weights.

        `within_cells` takes some positions in `rows` and a code for each, and gives each code's draws of the average.
        """
        counted, groups = np.flatnonzero(weights > 0), int(codes.max()) + 1
        cells, cell = np.unique(self.units[rows[counted]] * np.int64(groups) + codes[counted], return_inverse=True)
        (unit, group), sizes = np.divmod(cells, groups), np.bincount(cell, weights[counted])
        multipliers, sums, totals = None, np.zeros(()), np.zeros(())
        for first in range(0, len(cells), _CELLS):
            part, inside = slice(first, first + _CELLS), cell // _CELLS == first // _CELLS
            values = within_cells(counted[inside], cell[inside] - first)
            multipliers = self.multipliers(seed, values.shape[-2]) if multipliers is None else multipliers
            drawn = multipliers.take(unit[part], axis=1)
            drawn *= sizes[part]
            totals = totals + _by_group(drawn, group[part], groups)
            sums = sums + _by_group(drawn * values, group[part], groups)
        return sums / totals


def _by_group(values: np.ndarray, group: np.ndarray, groups: int) -> np.ndarray:
    """Sums along the last axis."""
    sums = [np.bincount(group, draw, groups) for draw in values.reshape(-1, len(group))]
    return np.reshape(sums, (*values.shape[:-1], groups))


def _of_clusters(stage: Stage, seed: int, draws: int) -> np.ndarray:
    """A concentration of (n - 2) / n gives a total over a stratum's n clusters the variance that the design does."""
    drawn = stage.drawn[stage.stratum]
    concentration = np.where(drawn == 1, 1.0, np.maximum(1 - 2 / drawn, _LEAST_CONCENTRATION))
    gammas = np.random.default_rng([seed, 5]).standard_gamma(concentration, (draws, len(drawn)))
    gammas += 1e-100
    totals = _by_group(gammas, stage.stratum, len(stage.drawn))
    # A cluster that is alone in its stratum is compared with the whole group, as in a direct estimate.
    for draw, means in zip(gammas, np.where(stage.drawn == 1, 1.0, totals / stage.drawn), strict=True):
        draw /= means[stage.stratum]
    return gammas


def cluster_multipliers(specification: Specification) -> Multipliers:
    """The last ones are kept, since every question of one fit asks for the same."""
    return lru_cache(1)(lambda seed, draws: _of_clusters(specification.first_stage, seed, draws))


def sampled_clusters(
    specification: Specification, table: pd.DataFrame | None, multipliers: Multipliers
) -> Resampling | None:
    """For the survey's own table or some of its rows, which are known by their clusters and the outcome's column."""
    stage, response = specification.first_stage, specification.formulas["outcome"].response
    units = stage.unit
    if table is not None:
        if specification.cluster not in table or response is None or response.value not in table:
            return None
        design = [name for name in (specification.strata, specification.cluster) if name in table]
        own, given = (
            pd.MultiIndex.from_arrays([columns.labels(frame[name]) for name in design])
            for frame in (specification.data, table)
        )
        first = ~own.duplicated()
        if ((at := own[first].get_indexer(given)) < 0).any():
            return None
        units = units[first][at]
    return Resampling(units, multipliers)


def told_apart(specification: Specification, keys: Sequence[str | pd.Series], sample: Resampling) -> bool:
    """Whether the outcome's other terms tell these groups apart, and the sample's clusters from any that it leaves out.

    If not, the clusters' own effects are all that the model knows of such a group, and must not be averaged away.
    """
    data, stage = specification.data, specification.first_stage
    groupings = [groups[0] for groups in map(specification.own_groups, keys) if groups is not None]
    present = np.bincount(sample.units, minlength=len(stage.stratum)) > 0
    groupings += [present[stage.unit].astype(np.intp)] if present.mean() < _NEARLY_ALL else []
    # Every group of clusters is made of the values of a column that differs in each cluster.
    names = [name for name in specification.covariates if name != specification.cluster]
    names = [name for name in names if name == specification.area or data[name].nunique() < _NEARLY_ALL * len(present)]
    return all(any(follows(codes, data[name]) for name in names) for codes in groupings)


def estimated_shares(specification: Specification, table: pd.DataFrame | None) -> Resampling | None:
    """For a census whose urban shares were estimated."""
    shares = None if table is None else table.attrs.get(URBAN_SHARES)
    if table is None or not isinstance(shares, UrbanShares) or shares.column not in table:
        return None
    codes, areas = specification.groups(specification.area, table)

    def multipliers(seed: int, draws: int) -> np.ndarray:
        found = np.ones((draws, len(areas), 2))
        for i, label in enumerate(columns.labels(areas)):
            urban, rural = shares.concentrations.get(label, (0.0, 0.0))
            if urban > 0 and rural > 0:
                # Seeded by the label, so that an area's share does not depend on which others are asked for.
                drawn = np.random.default_rng([seed, 6, zlib.crc32(label.encode())]).beta(urban, rural, draws)
                drawn = np.clip(drawn, 1e-12, 1 - 1e-12)
                found[:, i] = np.column_stack([(1 - drawn) / rural, drawn / urban]) * (urban + rural)
        return found.reshape(draws, -1)

    return Resampling(2 * codes + (table[shares.column].astype(object) == shares.urban).to_numpy(), multipliers)
