"""The draws of the normal model as its graph sees them, and its predictive check."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayessel.results.graph_view import DrawsOf, Variables
from bayessel.results.predictive import check_table, group_means, spacing
from bayessel.rtm.graph_view import ChangeView
from bayessel.rtm.normal_likelihood import Pairs
from bayessel.rtm.normal_structure import NormalStructure, lines_of

if TYPE_CHECKING:
    import xarray as xr

_PERCENTILES = {"5th percentile": 5, "median": 50, "95th percentile": 95}
_THIRDS = ("low third before", "middle third", "high third")


@dataclass(frozen=True, eq=False)
class PairsView(ChangeView):
    """A person's two values are left out together, as `pair`. Its value is their last one."""

    structure: NormalStructure
    pairs: Pairs
    variable: DrawsOf

    @property
    def coords(self) -> Mapping[str, ArrayLike]:
        return {"record": np.arange(len(self.pairs.before))}

    @property
    def _followed(self) -> np.ndarray:
        return ~np.isnan(self.pairs.after)

    def observed(self) -> Variables:
        return {"pair": (("record",), np.where(self._followed, self.pairs.after, self.pairs.before))}

    def _columns(self, every: int, *names: str) -> list[np.ndarray]:
        return [self.variable(name)[::every, None] for name in names]

    def _after(self, every: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of each follow-up value given its baseline, with a row a draw."""
        pairs, names = self.pairs, self.structure.free
        values, (mu, sigma, rho) = (
            dict(zip(names, self._columns(every, *names), strict=True)),
            self._columns(every, *names[:3]),
        )
        mean = mu + rho * (pairs.before - mu)
        for arm, (slope, shift) in enumerate(lines_of(values, self.structure.arms)):
            own = pairs.treated & (pairs.arm == arm)
            mean[:, own] = mu + slope * (pairs.before[own] - mu) + shift
        return mean, sigma * np.sqrt(1 - rho**2)

    def _log_share_with_a_row(self, mu: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        own = self.structure
        return special.log_ndtr(own.side * (mu - own.threshold) / sigma) * own.eligible_only

    def log_likelihood(self) -> Variables:
        (mu, sigma), (mean, sd) = self._columns(1, "mu", "sigma"), self._after(1)
        before = -(np.log(2 * np.pi * sigma**2) + ((self.pairs.before - mu) / sigma) ** 2) / 2
        after = -np.nan_to_num(np.log(2 * np.pi * sd**2) + ((self.pairs.after - mean) / sd) ** 2) / 2
        return {"pair": (("record",), before + after - self._log_share_with_a_row(mu, sigma))}

    def _repeats(self, every: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """New baseline values, and new follow-up values given the baseline values that were seen."""
        (mu, sigma), (mean, sd) = self._columns(every, "mu", "sigma"), self._after(every)
        log_shares = self._log_share_with_a_row(mu, sigma) - rng.standard_exponential(mean.shape)
        return mu - self.structure.side * sigma * special.ndtri_exp(log_shares), rng.normal(mean, sd)

    def replicates(self, rng: np.random.Generator) -> Variables:
        before, after = self._repeats(1, rng)
        return {"pair": (("record",), np.where(self._followed, after, before))}

    def check(self, rng: np.random.Generator, prob: float) -> pd.DataFrame:
        pairs, followed, own = self.pairs, self._followed, self.structure
        thirds = np.quantile(pairs.before[followed & pairs.treated], [1 / 3, 2 / 3])
        treated = own.arms.labels if own.arms.column else ["treated"]
        groups = pd.Index([*(f"{arm}, {third}" for arm in treated for third in _THIRDS), "untreated"])
        codes = np.where(pairs.treated, 3 * pairs.arm + np.searchsorted(thirds, pairs.before), len(groups) - 1)[
            followed
        ]
        sizes, mean = group_means(codes, groups, np.ones(len(codes)))

        def percentiles(values: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            return np.percentile(values[0], list(_PERCENTILES.values()))

        def sd(values: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            return np.sqrt(mean((values[1][followed] - mean(values[1][followed])[codes]) ** 2))

        measures = {
            own.before: (pd.Series(len(pairs.before), list(_PERCENTILES)), percentiles),
            f"mean of {own.after}": (sizes, lambda values: mean(values[1][followed])),
            f"sd of {own.after}": (sizes, sd),
        }
        repeats = zip(*self._repeats(spacing(len(self.variable("mu")), len(pairs.before)), rng), strict=True)
        return check_table(measures, (pairs.before, pairs.after), repeats, prob)

    def _paired(self, found: "xr.Dataset") -> "tuple[xr.Dataset, xr.DataArray] | None":
        """The other variables, and `after` by record, if the graph observes both values as the model's own does."""
        last = {name: values.dims[-1:] for name, values in found.data_vars.items()}
        if (last.get("before"), last.get("after")) != (("record",), ("followed",)):
            return None
        after = found["after"].rename(followed="record").reindex(record=found["record"])
        return found.drop_vars(["before", "after", "followed"]), after

    def as_observed(self, values: "xr.Dataset") -> "xr.Dataset":
        paired = self._paired(values)
        return values if paired is None else paired[0].assign(pair=paired[1].fillna(values["before"]))

    def as_scored(self, log_likelihood: "xr.Dataset") -> "xr.Dataset":
        if (paired := self._paired(log_likelihood)) is None:
            return log_likelihood
        return paired[0].assign(pair=log_likelihood["before"] + paired[1].fillna(0.0))
