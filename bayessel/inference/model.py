"""What every model does: stay immutable, print itself, sample and be stored."""

import copy
import secrets
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import pandas as pd

from bayessel.errors import BayesselWarning, InputError, suggestion, whole_number
from bayessel.inference.priors import Prior
from bayessel.inference.replicates import available_cores
from bayessel.inference.result import Fit


class Model[F: Fit](ABC):
    """A family's `__init__` passes its arguments to `_open`, and its `_build` checks them and sets attributes."""

    #: Defaults of `sample`.
    _tune: ClassVar[int] = 1000
    _target_accept: ClassVar[float] = 0.9
    #: The keys of an analysis file's [report] table, and those of them that are paths to tables.
    _report_keys: ClassVar[tuple[str, ...]] = ()
    _report_tables: ClassVar[tuple[str, ...]] = ()
    _arguments: dict[str, Any]
    _priors: dict[str, Prior]
    _frozen = False

    def _open(self, arguments: Mapping[str, Any], stored: Any = None) -> None:
        # Copies, so that what the caller later does to a table or a dict cannot reach the model.
        self._arguments = {
            name: copy.deepcopy(value) if isinstance(value, pd.DataFrame | pd.Series | dict | list) else value
            for name, value in arguments.items()
        }
        self._build(stored, **self._arguments)
        self._frozen = True

    @abstractmethod
    def _build(self, stored: Any, /, *args: Any, **arguments: Any) -> None:
        """Check the arguments and set attributes, `_priors` among them. `stored` is None, or an earlier `_stored()`."""

    def _stored(self) -> Any:
        """What a saved fit keeps so that it is never recomputed, such as spline bases."""
        return None

    @abstractmethod
    def _describe(self) -> list[str]:
        """The model's title and equations, a line each."""

    @abstractmethod
    def _result(self, **fields: Any) -> F:
        """The family's fit, given the keyword arguments of `Fit`."""

    @abstractmethod
    def to_pymc(self) -> Any:
        """The PyMC graph."""

    @abstractmethod
    def _findings(self, fits: Mapping[str, F], options: Mapping[str, Any], progress: bool) -> Any:
        """The `report.sections.Findings` of a run. `fits` has "nuts", "map" or both; `options` is [report]."""

    def _check_report(self, options: Mapping[str, Any], separate: bool) -> None:  # noqa: B027
        """Refuse, before fitting, what `_findings` would. `separate` says that this is one of several fits."""

    def _nuts(self, **options: Any) -> Any:
        """Run the sampler. A family may override this to add a start or settings."""
        from bayessel.inference.nuts import run_nuts

        return run_nuts(self.to_pymc(), **options)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._frozen:
            raise AttributeError(f"A model cannot be changed. Use model.replace({name}=...) to get another.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        width = min(max(map(len, self._priors), default=0), 44)
        priors = [f"  {name:<{width}} ~ {prior}" for name, prior in self._priors.items()]
        return "\n".join([*self._describe(), "Priors (used by sample(), not by fit_map()):", *priors])

    @property
    def priors(self) -> dict[str, dict[str, Any]]:
        """Every prior by name, in the form that `priors=` takes."""
        return {name: {"dist": prior.dist, **prior.parameters} for name, prior in self._priors.items()}

    def replace(self, **changes: Any) -> Self:
        """A model like this one, with some arguments changed."""
        for name in changes:
            if name not in self._arguments:
                raise InputError(f"{type(self).__name__} has no argument {name!r}. {suggestion(name, self._arguments)}")
        model = object.__new__(type(self))
        model._open(self._arguments | changes, self._reusable(changes))
        return model

    def _reusable(self, changes: Mapping[str, Any]) -> Any:
        """The `stored` value that still holds after these changes, if any."""
        return None

    def sample(
        self,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        *,
        target_accept: float | None = None,
        cores: int | None = None,
        progress: bool = True,
    ) -> F:
        """The posterior by NUTS. The same seed gives the same draws, whatever the number of cores."""
        accept = self._target_accept if target_accept is None else target_accept
        if not isinstance(accept, float) or not 0 < accept < 1:
            raise InputError(f"target_accept must be between 0 and 1, such as 0.95, not {accept!r}.")
        seed = secrets.randbits(31) if seed is None else whole_number(seed, "seed", 0)
        started = time.perf_counter()
        posterior = self._nuts(
            draws=whole_number(draws, "draws", 4),
            tune=whole_number(self._tune if tune is None else tune, "tune", 1),
            chains=whole_number(chains, "chains"),
            seed=seed,
            target_accept=accept,
            cores=min(chains, available_cores() if cores is None else whole_number(cores, "cores")),
            progress=progress,
        )
        return self._result(posterior=posterior, seed=seed, seconds=time.perf_counter() - started)._announced()

    def _state(self) -> dict[str, Any]:
        return {"arguments": self._arguments, "stored": self._stored()}

    @classmethod
    def _from_state(cls, state: Mapping[str, Any]) -> Self:
        model = object.__new__(cls)
        with warnings.catch_warnings(action="ignore", category=BayesselWarning):
            model._open(state["arguments"], state["stored"])
        return model
