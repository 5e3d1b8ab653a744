"""The one result that both engines return."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bayessel.errors import BayesselWarning, ConvergenceWarning, InputError, choose, warn
from bayessel.inference.checks import Check, mixing, sampler_checks
from bayessel.inference.draws import Draws

#: How many draws of the Gaussian approximation stand in for a posterior at the mode.
MODE_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Mode:
    """What `fit_map` found. `covariance` is that of `estimate`, and `extra` holds anything else a family keeps."""

    estimate: np.ndarray
    covariance: np.ndarray
    loglik: float
    edf: float
    n: int
    checks: tuple[Check, ...]
    extra: dict[str, Any] = field(default_factory=dict)

    def simulate(self, rng: np.random.Generator, draws: int = MODE_DRAWS) -> np.ndarray:
        """Draws of the Gaussian approximation, shape (draws, parameters)."""
        # The symmetric root of the correlations is unique, and exists where a parameter is held fixed.
        sd = np.sqrt(np.diag(self.covariance))
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(self.covariance / np.outer(unit, unit))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return self.estimate + rng.standard_normal((draws, len(sd))) @ root * sd


class Fit(ABC):
    """A fitted model, from `fit_map()` or `sample()`. It knows its `model`, `method`, `seed` and `seconds`."""

    def __init__(
        self, *, model: Any, seed: int, seconds: float, mode: Mode | None = None, posterior: Any = None
    ) -> None:
        self.model, self.seed, self.seconds = model, seed, seconds
        self.method = "nuts" if mode is None else "map"
        self._mode, self._posterior = mode, posterior

    @abstractmethod
    def _approximate(self) -> Any:
        """At the mode: an xarray Dataset of draws, with dimensions (chain, draw, ...) and the graph's names."""

    @abstractmethod
    def _parameters(self) -> Draws:
        """The rows of `summary()`."""

    @abstractmethod
    def _headline(self, prob: float = 0.95) -> pd.DataFrame:
        """The few estimates that answer the family's question."""

    @abstractmethod
    def _rows(self) -> dict[str, int]:
        """The counts for `rows`: "read", "used", and one for each reason that rows were left out."""

    def _watched(self) -> Draws:
        """The quantities whose chains must mix. `_parameters()` must come first."""
        return self._parameters()

    def _summary_at_mode(self, prob: float, interval: str | None) -> pd.DataFrame:
        self._interval(interval, "simulation")
        return self._parameters().table(prob)

    def _cautions(self) -> list[Check]:
        """A family's own checks, for both engines."""
        return []

    def _terms(self) -> pd.DataFrame:
        """At the mode: each term's edf and test."""
        raise InputError(f"A {type(self.model).__name__} has no formula terms. See summary() for its parameters.")

    def _log_likelihood(self) -> Any:
        """For NUTS: a DataArray of pointwise log-likelihoods."""
        import pymc as pm

        found = pm.compute_log_likelihood(
            self.idata, model=self.model.to_pymc(), extend_inferencedata=False, progressbar=False
        )
        return next(iter(found.data_vars.values()))

    def _without_records(self) -> Any:
        """What `save(data=False)` writes. A family whose data are individual records must override this."""
        return self

    def _posterior_without_records(self) -> Any:
        """The draws and the sampler's statistics, without the observed data."""
        if self._posterior is None:
            return None
        kept = {name: self._posterior[name].to_dataset() for name in ("posterior", "sample_stats")}
        return type(self._posterior).from_dict(kept)

    def _interval(self, interval: str | None, *offered: str) -> str:
        """The interval method to use: "posterior" for NUTS, and at the mode one of `offered`, the first by default."""
        if self._mode is None:
            if interval not in (None, "simulation", "posterior"):
                raise InputError(f"interval={interval!r} applies at the mode. A NUTS fit's intervals are posterior.")
            return "posterior"
        return offered[0] if interval is None else choose(interval, offered, "interval")

    def _at_mode(self, what: str, instead: str = "loo()") -> Mode:
        if self._mode is None:
            raise AttributeError(f"{what} belongs to a fit from fit_map(). For a posterior, use {instead}.")
        return self._mode

    def _variable(self, name: str) -> np.ndarray:
        """A variable's draws, with chains end to end."""
        values = self.idata["posterior"][name].to_numpy()
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    @cached_property
    def idata(self) -> Any:
        """An ArviZ DataTree. At the mode it holds draws from the Gaussian approximation."""
        if self._mode is None:
            return self._posterior
        import xarray as xr

        draws = self._approximate()
        return xr.DataTree.from_dict({"posterior": draws.assign_coords(chain=[0], draw=np.arange(draws.sizes["draw"]))})

    @cached_property
    def _mixing(self) -> tuple[np.ndarray, np.ndarray]:
        return mixing(self._watched().values, self._posterior["posterior"].sizes["chain"])

    @cached_property
    def _checks(self) -> list[Check]:
        if self._mode is not None:
            return [*self._mode.checks, *self._cautions()]
        return [*sampler_checks(self._watched(), *self._mixing, self._posterior["sample_stats"]), *self._cautions()]

    def _announced(self) -> Self:
        """This fit, after a warning for each failed check."""
        for check in self._checks:
            if not check.ok:
                warn(check.advice, BayesselWarning if check.caution else ConvergenceWarning)
        return self

    @property
    def converged(self) -> bool:
        """Whether the engine reached an answer that can be used. `diagnostics()` has the details."""
        return all(check.ok or check.caution for check in self._checks)

    def diagnostics(self) -> pd.DataFrame:
        """A row a check, with advice where it failed."""
        rows = [(check.value, check.ok, "" if check.ok else check.advice) for check in self._checks]
        return pd.DataFrame(rows, pd.Index([c.name for c in self._checks], name="check"), ["value", "ok", "advice"])

    @property
    def rows(self) -> pd.Series:
        """How many rows were read and used, and how many left out for each reason."""
        return pd.Series(self._rows(), name="rows")

    def summary(self, prob: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A row a parameter; for NUTS also `r_hat` and `ess_bulk`."""
        if self._mode is not None:
            return self._summary_at_mode(prob, interval)
        self._interval(interval)
        table = self._parameters().table(prob)
        return table.assign(r_hat=self._mixing[0][: len(table)], ess_bulk=self._mixing[1][: len(table)])

    @property
    def loglik(self) -> float:
        """The log-likelihood at the mode, without the penalty."""
        return self._at_mode("loglik").loglik

    @property
    def edf(self) -> float:
        """Effective degrees of freedom."""
        return self._at_mode("edf").edf

    @property
    def aic(self) -> float:
        return -2 * self._at_mode("aic").loglik + 2 * self.edf

    @property
    def bic(self) -> float:
        return -2 * self._at_mode("bic").loglik + float(np.log(self._at_mode("bic").n)) * self.edf

    def terms(self) -> pd.DataFrame:
        """Each term's effective degrees of freedom, and the test that it is zero."""
        if self._mode is None:
            raise InputError("terms() belongs to a fit from fit_map(). For a posterior, see summary().")
        return self._terms()

    def loo(self) -> Any:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling, as ArviZ's ELPDData."""
        if self._mode is not None:
            raise InputError("loo() needs a posterior from sample(). At the mode, use aic or bic.")
        return self._loo

    @cached_property
    def _loo(self) -> Any:
        import xarray as xr
        from arviz_stats import loo

        groups = {
            "posterior": self.idata["posterior"].to_dataset(),
            "log_likelihood": xr.Dataset({"y": self._log_likelihood()}),
        }
        return loo(xr.DataTree.from_dict(groups), pointwise=True)

    def save(self, path: str | Path, data: bool = True) -> None:
        """Write one netCDF file, atomically. With `data=False` it holds no individual records."""
        from bayessel.inference.storage import write

        write(self if data else self._without_records(), path)

    def _state(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "seed": self.seed,
            "seconds": self.seconds,
            "mode": self._mode,
            "posterior": self._posterior,
        }

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        return cls(**state)

    def __repr__(self) -> str:
        engine = "the posterior by NUTS" if self._mode is None else "the mode"
        status = "converged" if self.converged else "NOT converged: see diagnostics()"
        table = self._headline().to_string(max_rows=12, float_format="{:.4g}".format)
        return f"{type(self).__name__}: {engine}, {status}\n{table}"
