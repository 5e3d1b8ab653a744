"""Joint draws of labelled quantities, and the tables made from them."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessel.errors import tail

if TYPE_CHECKING:
    import xarray as xr

#: Labels are summarised so many at a time, which stay in the processor's cache.
_LABELS = 32


def _quantile(rows: np.ndarray, share: float) -> np.ndarray:
    """NumPy's, for each row, which it reorders. One partition at a time is several times faster than NumPy's way."""
    weight, below = math.modf(share * (rows.shape[1] - 1))
    rows.partition(at := int(below))
    return rows[:, at] + weight * (rows[:, min(at + 1, rows.shape[1] - 1) :].min(axis=1) - rows[:, at])


def normal_table(labels: pd.Index, estimate: np.ndarray, sd: np.ndarray, prob: float) -> pd.DataFrame:
    """Intervals of the form estimate plus or minus z standard errors."""
    half = -ndtri(tail(prob)) * sd
    return pd.DataFrame({"estimate": estimate, "sd": sd, "lower": estimate - half, "upper": estimate + half}, labels)


@dataclass(frozen=True, eq=False)
class Draws:
    """`values` has shape (draws, labels), chain after chain. `point` is the value at the mode, or None for NUTS."""

    labels: pd.Index
    values: np.ndarray
    point: np.ndarray | None = None

    @property
    def estimate(self) -> np.ndarray:
        return self.values.mean(axis=0) if self.point is None else self.point

    def stacked(self) -> np.ndarray:
        """The draws, then the point if there is one, so that one calculation can serve both."""
        return self.values if self.point is None else np.vstack([self.values, self.point])

    def like(self, stacked: np.ndarray, labels: pd.Index | None = None) -> "Draws":
        """Draws from something computed row by row on `stacked()`."""
        labels = self.labels if labels is None else labels
        return Draws(labels, stacked) if self.point is None else Draws(labels, stacked[:-1], stacked[-1])

    def take(self, columns: np.ndarray) -> "Draws":
        return self.like(self.stacked()[:, columns], self.labels[columns])

    def pooled(self, sizes: np.ndarray) -> "Draws":
        """The mean of the groups, by their sizes, as the one group "all"."""
        return self.like(self.stacked() @ (sizes / sizes.sum())[:, None], pd.Index(["all"]))

    def to_xarray(self) -> "xr.DataArray":
        """With dimensions (draw, group). The second is named after the labels, if they have a name."""
        import xarray as xr

        dim = name if isinstance(name := self.labels.name, str) and name != "draw" else "group"
        if isinstance(self.labels, pd.MultiIndex):
            coords = xr.Coordinates.from_pandas_multiindex(self.labels, dim)
        else:
            coords = xr.Coordinates({dim: np.asarray(self.labels)})
        return xr.DataArray(self.values.copy(), coords, ("draw", dim)).assign_coords(draw=np.arange(len(self.values)))

    def table(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimates with equal-tailed intervals."""
        limits, sd = np.empty((2, len(self.labels))), np.empty(len(self.labels))
        for own in (slice(at, at + _LABELS) for at in range(0, len(sd), _LABELS)):
            rows = np.array(self.values[:, own].T, order="C")
            sd[own], limits[:, own] = (
                rows.std(axis=1, ddof=1),
                [_quantile(rows, tail(prob)), _quantile(rows, 1 - tail(prob))],
            )
        lower, upper = limits
        return pd.DataFrame({"estimate": self.estimate, "sd": sd, "lower": lower, "upper": upper}, self.labels)
