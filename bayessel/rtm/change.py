"""What the binary and the normal model share: a change split into study effect and regression to the mean."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, Self

import numpy as np
import pandas as pd

from bayessel.engines.base import Mode
from bayessel.engines.checks import Check
from bayessel.engines.replicates import run_replicates
from bayessel.errors import InputError, listing, warn, whole_number
from bayessel.fitting.model import Checked, Model
from bayessel.model.distributions import Prior
from bayessel.rtm.arms import Arms

if TYPE_CHECKING:
    import xarray as xr
    from pytensor.tensor import TensorVariable

PARTS = ("change", "study_effect", "regression")
_LEAST_BOOTSTRAP = 20

#: Draws of single numbers, by name.
type Values = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class BootstrapMode(Mode):
    """A maximum of the likelihood, with every quantity there and in each bootstrap replicate."""

    point: dict[str, float]
    #: A row a replicate and a column a quantity, or None if there are no replicates.
    bootstrap: pd.DataFrame | None


class Totals(Protocol):
    """What is kept of the data once the records are gone."""

    @property
    def rows(self) -> dict[str, int]: ...

    @property
    def observed(self) -> tuple[np.ndarray | float, ...]:
        """Those that depend on the data alone, and not on the model."""


class Structure(Protocol):
    """All that a fit needs of its model besides the records."""

    @property
    def totals(self) -> Totals: ...

    @property
    def priors(self) -> Mapping[str, Prior]: ...

    @property
    def arms(self) -> Arms: ...

    @property
    def outcomes(self) -> dict[str, str]:
        """Each outcome's label, by the suffix of its quantities."""

    @property
    def summary_names(self) -> Sequence[str]:
        """The rows of `summary()`."""

    def natural(self, theta: np.ndarray) -> dict[str, np.ndarray]:
        """The free parameters by name, from rows on the optimiser's scale."""

    def derived(self, values: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Every other quantity, for draws of the free parameters."""


class ChangeModel[S, T: Structure, F: Checked](Model[S, F]):
    """A model of regression to the mean, whose records have type S.

    Attributes
    ----------
    structure
        Internal: the model's form, priors and totals, which remain when a fit is saved without its records.
    """

    structure: T

    @abstractmethod
    def fit_map(self, seed: int = 0, *, bootstrap: int = 200) -> F:
        """Maximum likelihood, with bootstrap intervals."""

    @property
    def fixed(self) -> Totals | None:
        """The totals, if they can no longer be computed from the records. They are internal."""
        return None if self.has_records else self.structure.totals

    @property
    def shape_p_value(self) -> float | None:
        """Of the test that lasting effects are normal, if there is one. It is internal."""
        return None

    def _aggregates(self) -> Totals | None:
        return self.structure.totals

    def _on_rows(self, data: pd.DataFrame | None) -> Self:
        """The model of other people, with the priors that this one's data set."""
        if data is None:
            return self
        if "data" not in self._arguments:
            raise InputError("A model from counts has no rows. Build another with from_counts(), and use its graph.")
        return self.restore(self._arguments | {"data": data}, None, self.priors)

    def _graph_variables(self) -> Sequence[str]:
        return list(self._priors)

    def _redrawn(self) -> Sequence[str]:
        """Variables of `to_pymc()` to which a fit adds uncertainty that the graph lacks."""
        return ()

    def _completed(self, tree: "xr.DataTree", seed: int) -> "xr.DataTree":
        posterior = tree["posterior"].to_dataset()
        values = {name: posterior[name].to_numpy().ravel() for name in self._priors}
        shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        derived = self.structure.derived(values, np.random.default_rng(seed))
        derived = {name: value.reshape(shape) for name, value in derived.items()}
        both = [name for name in derived if name in posterior and name not in self._redrawn()]
        if taken := [name for name in both if not _same(posterior[name], derived[name])]:
            warn(f"The fit has its own {listing(taken)}, so the graph's draws of that name are not kept. Rename yours.")
        tree["posterior"] = posterior.assign({name: (("chain", "draw"), value) for name, value in derived.items()})
        return tree

    def __repr__(self) -> str:
        # The description comes from the totals, so it is the same with and without the records.
        return super().__repr__().removesuffix("\nSaved without its data.")


def _same(drawn: "xr.DataArray", own: np.ndarray) -> bool:
    return drawn.shape == own.shape and np.allclose(drawn, own, equal_nan=True)


def split[A: (np.ndarray, TensorVariable)](baseline: A, off: A, on: A, suffix: str = "") -> dict[str, A]:
    """The change from baseline, its two parts, and delta (equation 9), given the levels without and with the study."""
    with np.errstate(all="ignore"):
        values = (on - baseline, on - off, off - baseline, (on - off) / (on - baseline))
    return {name + suffix: value for name, value in zip((*PARTS, "delta"), values, strict=True)}


def bootstrap_count(value: int) -> int:
    """The `bootstrap` argument of fit_map(), checked."""
    count = whole_number(value, "bootstrap", 0)
    if 0 < count < _LEAST_BOOTSTRAP:
        raise InputError(f"bootstrap={count} is too few for an interval. Use 200 or more, or 0 to simulate instead.")
    return count


def run_bootstrap(
    refit: Callable[[int, np.random.Generator], pd.DataFrame], count: int, batch: int, seed: int
) -> tuple[pd.DataFrame | None, tuple[Check, ...]]:
    """Replicates from `refit(size, rng)`, whose rows hold NaN where a fit failed, and a check that counts those."""
    if not count:
        return None, ()
    found = run_replicates(refit, [min(batch, count - i) for i in range(0, count, batch)], seed=seed, progress=False)
    if found.failures:
        raise RuntimeError(f"The bootstrap stopped: {next(iter(found.failures.values()))}")
    replicates = pd.concat(found.results, ignore_index=True).dropna().reset_index(drop=True)
    failed = count - len(replicates)
    advice = (
        f"{failed} of {count} bootstrap replicates could not be fitted, so the intervals may be too narrow. "
        "The data are sparse for this model: use sample()."
    )
    check = Check("failed bootstrap replicates", failed, not failed, advice, caution=failed <= 0.05 * count)
    return (replicates if len(replicates) > 1 else None), (check,)


def enveloping(replicates: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Replicates in the same order, each of whose equal-tailed intervals also holds that of the `others`."""
    found, shares = replicates.copy(), (replicates.rank(method="first") - 1) / (len(replicates) - 1)
    for name in replicates.columns.intersection(others.columns):
        own, theirs = replicates[name], np.quantile(others[name], shares[name])
        found[name] = np.where(shares[name] < 0.5, np.fmin(own, theirs), np.fmax(own, theirs))
    return found
