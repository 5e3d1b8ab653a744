"""What the engines return. A family may extend `Mode` with the quantities that its own method finds."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from bayessel.algebra.information import Factor
from bayessel.engines.checks import Check
from bayessel.model.specification import Specification

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

#: How many draws of the Gaussian approximation stand in for a posterior at the mode.
MODE_DRAWS = 4000
#: The attribute of a posterior whose answers allow for the clusters that were not drawn. Older fits lack it.
UNDRAWN = "allows_for_undrawn_clusters"
#: The variable of a user's graph that holds what `pm.do` on an effect, or on tau, adds to the coefficients.
BETA_CHANGE = "beta_change"
#: The group of a posterior that holds what such a graph added to each row's predictors.
ADDED = "added_terms"


def own_seed(seed: int, *numbers: float | np.ndarray) -> int:
    """A seed that differs between fits and repeats with the fit. With one seed for all, their errors would agree."""
    text = " ".join(f"{value:.5g}" for part in numbers for value in np.ravel(part)[:50] if abs(value) > 1e-6)
    return zlib.crc32(f"{seed} {text}".encode())


@dataclass(frozen=True, eq=False)
class Mode:
    """What `fit_map` found. `covariance` is that of `estimate`, and `n` counts the observations."""

    method: ClassVar[str] = "map"
    description: ClassVar[str] = "the mode"

    estimate: np.ndarray
    covariance: np.ndarray
    loglik: float
    edf: float
    n: int
    checks: tuple[Check, ...]

    def simulate(self, rng: np.random.Generator, draws: int = MODE_DRAWS) -> np.ndarray:
        """Draws of the Gaussian approximation, shape (draws, parameters)."""
        # The symmetric root of the correlations is unique, and exists where a parameter is held fixed.
        sd = np.sqrt(np.diag(self.covariance))
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(self.covariance / np.outer(unit, unit))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return self.estimate + rng.standard_normal((draws, len(sd))) @ root * sd

    def order(self, seed: int, draws: int) -> np.ndarray:
        """This fit's own order for its draws, which makes them independent of another fit's and changes no summary."""
        return np.random.default_rng(own_seed(seed, self.loglik, self.estimate)).permutation(draws)

    def without_records(self) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class PenalisedMode(Mode):
    """The mode of a model with additive predictors."""

    #: Each smooth's penalty on the squares of its coefficients.
    precisions: np.ndarray
    #: Each coefficient's share of the effective degrees of freedom.
    coefficient_edf: np.ndarray
    #: Whether the expected information was used in place of the observed.
    expected: bool
    #: With hundreds of clusters or areas, this factor of the penalised information stands in for `covariance`, which is
    #: then empty. The methods below read whichever there is.
    factor: Factor | None = None

    def variances(self) -> np.ndarray:
        return np.diag(self.covariance) if self.factor is None else self.factor.variances

    def covariance_times(self, span: slice, values: np.ndarray) -> np.ndarray:
        """The covariance of these coefficients, times a matrix."""
        if self.factor is None:
            return self.covariance[span, span] @ values
        whole = np.zeros((len(self.estimate), *values.shape[1:]))
        whole[span] = values
        return self.factor.solve(whole)[span]

    def block(self, positions: slice | list[int]) -> np.ndarray:
        """The covariance of some of the coefficients."""
        at = np.arange(len(self.estimate))[positions]
        if self.factor is None:
            return self.covariance[np.ix_(at, at)]
        if self.factor.layout.is_sparse[at].any():
            return self.factor.columns(at)[at]
        return self.factor.selected_inverse.block(at, at)

    def simulate(self, rng: np.random.Generator, draws: int = MODE_DRAWS) -> np.ndarray:
        if self.factor is None:
            return super().simulate(rng, draws)
        layout = self.factor.layout
        # Each coefficient keeps its own row of normals, on which the answers of saved fits depend.
        rows = np.r_[layout.core, np.flatnonzero(layout.is_sparse), layout.width : layout.dimension]
        return self.estimate + self.factor.draws(rng.standard_normal((layout.dimension, draws))[rows]).T


@dataclass(frozen=True, eq=False)
class Posterior:
    """Joint draws from a posterior, as an ArviZ tree."""

    method: ClassVar[str]
    description: ClassVar[str]

    tree: "xr.DataTree"

    def without_records(self) -> Self:
        """The draws and the sampler's statistics, without the observed data."""
        kept = {name: self.tree[name].to_dataset() for name in ("posterior", "sample_stats") if name in self.tree}
        return replace(self, tree=type(self.tree).from_dict(kept))


@dataclass(frozen=True, eq=False)
class Sampled(Posterior):
    """A posterior from NUTS."""

    method = "nuts"
    description = "the posterior by NUTS"

    #: Whether the draws come from a graph that the user gave, whose likelihood may not be the model's.
    extended: bool = False
    #: That graph. It is code, so a saved fit does not hold it.
    graph: "pm.Model | None" = None
    #: The predictors that the graph changed in a way that the fit's answers leave out.
    unfollowed: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Approximated(Posterior):
    """A posterior from the nested Laplace engine. Its draws are independent, and stand as one chain."""

    method = "laplace"
    description = "the posterior by nested Laplace"

    #: The log of the marginal likelihood.
    log_evidence: float
    checks: tuple[Check, ...]
    #: Where models were averaged, each one's posterior probability. The variable `component` says whose each draw is.
    probabilities: np.ndarray | None = None


def coefficient_draws(tree: "xr.DataTree") -> np.ndarray:
    """A posterior's `beta`, after any intervention, with the shape (draws, coefficients)."""
    posterior = tree["posterior"]
    values = posterior["beta"].to_numpy()
    values = values + posterior[BETA_CHANGE].to_numpy() if BETA_CHANGE in posterior else values
    return values.reshape(-1, values.shape[-1])


def posterior_tree(specification: Specification, groups: Mapping[str, "xr.Dataset"]) -> "xr.DataTree":
    """An engine's groups, with the observed data."""
    import xarray as xr

    response = specification.response
    observed = xr.Dataset({"response": (response.dim, response.observed())}, {response.dim: response.used})
    posterior = groups["posterior"].assign_attrs({UNDRAWN: 1} if specification.has_cluster_effects else {})
    return xr.DataTree.from_dict({**groups, "posterior": posterior, "observed_data": observed})


type Result = Mode | Posterior
