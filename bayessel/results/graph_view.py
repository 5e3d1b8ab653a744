"""What a fit's draws come to in its model's graph, which each family works out without PyMC."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayessel.model.distributions import Prior, by_distribution

if TYPE_CHECKING:
    import xarray as xr

#: Variables by name, each with its dimensions and its values. Draws have one more axis, the first, chain after chain.
type Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
#: Gives a variable's draws, with chains end to end.
type DrawsOf = Callable[[str], np.ndarray]


class GraphView(ABC):
    """`observed`, `log_likelihood` and `replicates` each hold one variable, under one name, as LOO-PIT needs."""

    @property
    def coords(self) -> Mapping[str, ArrayLike]:
        """The labels of these variables' dimensions."""
        return {}

    def free_variables(self, rng: np.random.Generator) -> Variables:
        """The graph's free variables that the mode and the Laplace engine do not draw, given those that they do."""
        return {}

    @abstractmethod
    def observed(self) -> Variables: ...

    @abstractmethod
    def log_likelihood(self) -> Variables:
        """Of each observation that is left out in turn."""

    @abstractmethod
    def log_prior(self) -> Variables:
        """Of each prior that is not conditional on another parameter."""

    @abstractmethod
    def replicates(self, rng: np.random.Generator) -> Variables:
        """New observations at each draw, from the distribution that `log_likelihood` is of."""

    def as_observed(self, values: "xr.Dataset") -> "xr.Dataset":
        """Values of the graph's observed variables, in the form of `observed`."""
        return values

    def as_scored(self, log_likelihood: "xr.Dataset") -> "xr.Dataset":
        """The log-likelihood of the graph's observed variables, in the form of `log_likelihood`."""
        return log_likelihood


def vector_variables(name: str, priors: Sequence[Prior], values: np.ndarray, dim: str | None) -> Variables:
    """Draws of a vector with these priors, as the random variables of which `prior_vector` makes it."""
    groups = by_distribution(name, priors).items()
    return {own: ((dim if dim and own == name else f"{own}_dim_0",), values[:, members]) for own, members in groups}
