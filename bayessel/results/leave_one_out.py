"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (Vehtari and others 2024).

`arviz_loo` is ArviZ's, which smooths one observation at a time. `scores` gives the same numbers for a table that
compares fits, from all the observations at once.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayessel.errors import listing, warn

if TYPE_CHECKING:
    import xarray as xr
    from arviz_stats.utils import ELPDData

#: So many observations are smoothed together, which keeps their tails in the processor's cache.
_TOGETHER = 32


@dataclass(frozen=True, eq=False)
class Scores:
    #: Each observation's expected log predictive density, and the Pareto shape of its weights.
    elpd_i: "xr.DataArray"
    pareto_k: np.ndarray
    #: The effective number of parameters.
    p: float

    @property
    def elpd(self) -> float:
        return float(self.elpd_i.sum())

    @property
    def se(self) -> float:
        return float(self.elpd_i.std(ddof=1)) * self.elpd_i.size**0.5


def scored_variable(pointwise: "xr.Dataset") -> "xr.DataArray":
    """The largest. A graph may also observe something small, such as the screening count or a validation study."""
    main = max(pointwise.data_vars.values(), key=lambda values: values.size)
    if left_out := [str(name) for name, values in pointwise.data_vars.items() if values.ndim > 2 and name != main.name]:
        warn(f"loo() leaves out one value of {main.name!r} at a time, and does not score {listing(left_out)}.")
    return main


def relative_efficiency(posterior: "xr.Dataset") -> float:
    """The mean effective sample size over the number of draws, as ArviZ has it. One chain is taken as independent."""
    if posterior.sizes["chain"] == 1:
        return 1.0
    from arviz_stats import ess

    sizes = np.concatenate([values.to_numpy().ravel() for values in ess(posterior, method="mean").values()])
    return float(np.nanmean(sizes)) / (posterior.sizes["chain"] * posterior.sizes["draw"])


def arviz_loo(log_likelihood: "xr.DataArray", posterior: "xr.Dataset", efficiency: float) -> "ELPDData":
    import xarray as xr
    from arviz_stats import loo

    tree = xr.DataTree.from_dict({"posterior": posterior, "log_likelihood": xr.Dataset({"y": log_likelihood})})
    return loo(tree, pointwise=True, reff=efficiency)


def scores(log_likelihood: "xr.DataArray", efficiency: float) -> Scores:
    """From the log-likelihood with the dimensions (chain, draw, ...)."""
    one_draw = log_likelihood.isel(chain=0, draw=0, drop=True)
    values = log_likelihood.to_numpy().reshape(-1, one_draw.size)
    # Observations that agree in a random sum over the draws agree in every draw, and are smoothed once.
    sums = np.random.default_rng(0).standard_normal(len(values)) @ values
    _, first, kind = np.unique(sums, return_index=True, return_inverse=True)
    count = len(values)
    tail = max(int(3 * np.sqrt(count / efficiency) if count * efficiency > 225 else count / 5), min(5, count - 1))
    parts = np.array_split(np.sort(first), -(-len(first) // _TOGETHER))
    found = np.hstack([_smoothed(np.ascontiguousarray(values[:, part].T), tail) for part in parts])
    elpd, shape, within = found[:, np.argsort(np.argsort(first))[kind]]
    return Scores(one_draw.copy(data=elpd.reshape(one_draw.shape)), shape, float((within - elpd).sum()))


def _smoothed(values: np.ndarray, tail: int) -> np.ndarray:
    """For each row of log-likelihoods: the elpd, the Pareto shape, and the log predictive density within the sample.

    A draw's weight is the reciprocal of its likelihood. So outside the tail, each adds the same to the weighted sum.
    """
    least, count = values.min(axis=1, keepdims=True), values.shape[1]
    weights = np.exp(least - values)
    weights.partition(count - tail - 1, axis=1)
    cutoff, largest = weights[:, [count - tail - 1]], np.sort(weights[:, count - tail :], axis=1)
    with np.errstate(all="ignore"):
        shape, scale = _generalised_pareto(largest - cutoff)
        quantiles = cutoff + scale * np.expm1(-shape * np.log1p(-(np.arange(tail) + 0.5) / tail)) / shape
        smooth = np.where(np.isfinite(quantiles), np.minimum(quantiles, 1.0), largest)
        total = weights[:, : count - tail].sum(axis=1) + smooth.sum(axis=1)
        elpd = least[:, 0] + np.log((count - tail + np.where(largest > 0, smooth / largest, 1.0).sum(axis=1)) / total)
    most = values.max(axis=1, keepdims=True)
    return np.array([elpd, shape[:, 0], most[:, 0] + np.log(np.exp(values - most).mean(axis=1))])


def _generalised_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale of each sorted row, as columns, by Zhang and Stephens's (2009) empirical Bayes method."""
    count = excess.shape[1]
    nodes, quartile = 30 + int(np.sqrt(count)), excess[:, [int(count / 4 + 0.5) - 1]]
    grid = 1 / excess[:, -1:] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, :, None] * excess[:, None, :]).mean(axis=2)
    profile = count * (np.log(-grid / shapes) - shapes - 1)
    theta = (special.softmax(profile, axis=1) * grid).sum(axis=1, keepdims=True)
    shape = np.where(quartile > excess[:, :1], np.log1p(-theta * excess).mean(axis=1, keepdims=True), np.nan)
    # The shape is drawn towards a half, by a prior worth ten draws.
    return (count * shape + 5) / (count + 10), -shape / theta
