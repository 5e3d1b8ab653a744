"""What a model must say about its response. Everything else is shared."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayessel.errors import InputError

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

    from bayessel.algebra.tensors import AsTensor

#: Gives the inputs of a `Predictors` Op. They are worked out only for a likelihood that wants them.
type PredictorInputs = Callable[[], Sequence["TensorVariable"]]
#: Gives arrays that agree between two rows of the table only if their predictors must, so that those can be merged.
type RowKeys = Callable[[], Sequence[np.ndarray]]


def second_derivative(slots: int, a: int, b: int) -> int:
    """The row of `RowLikelihood.derivatives` that holds the second derivative in predictors a <= b."""
    return 1 + slots + a * slots - a * (a - 1) // 2 + b - a


class RowLikelihood(ABC):
    """From k predictors to the log-likelihood of each row, with its gradient and Hessian.

    A subclass needs the four abstract methods. It may override the rest to merge rows or to sample faster.
    """

    #: The name of the dimension of `used`, in the graph.
    dim = "row"

    def __init__(self, used: np.ndarray) -> None:
        #: The positions of the table's rows that have a response.
        self.used = used

    @property
    def rows(self) -> np.ndarray:
        """The table's row whose predictors each column of `derivatives` is about."""
        return self.used

    @property
    def first_only(self) -> int:
        """How many of `rows`, from the start, involve the first equation alone."""
        return 0

    @abstractmethod
    def derivatives(self, eta: np.ndarray) -> np.ndarray:
        """From predictors of shape (k, `rows`): the value, k slopes, then the Hessian's upper triangle by rows."""

    @abstractmethod
    def observe(self, eta: "TensorVariable") -> None:
        """Add the observed variable `response` to the current graph, given predictors of shape (`used`, k)."""

    @abstractmethod
    def observed(self) -> np.ndarray:
        """The value of `response` in each of `used`."""

    @abstractmethod
    def simulate(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """New values of `observed`, at predictors of shape (k, `used`)."""

    def with_people(self, rows: int) -> np.ndarray:
        """Marks those of the table's rows that stand for someone in the sample, with or without a response."""
        return np.ones(rows, dtype=bool)

    def trials(self) -> np.ndarray:
        """How many people each of `used` holds."""
        return np.ones(len(self.used))

    def effective_trials(self, eta: np.ndarray) -> np.ndarray:
        """How many independent people each of `used` is worth, at predictors of shape (k, `used`)."""
        return self.trials()

    def without(self, rows: np.ndarray) -> "RowLikelihood":
        """The same, where the table's marked rows count for nothing. Override it if `rows` are merged."""
        return _LeavingOut(self, ~rows[self.rows])

    def digest(self) -> tuple[float, ...]:
        """Numbers that tell these responses from others, whatever the order of the rows."""
        return len(self.used), float(np.sum(self.observed())), float(np.sum(self.observed() ** 2))

    def slopes(self, eta: np.ndarray) -> np.ndarray:
        """The value and the k slopes alone."""
        return self.derivatives(eta)[: 1 + len(eta)]

    def scores(self, eta: np.ndarray) -> np.ndarray:
        """The k slopes of each of `used`, from predictors of shape (k, `used`). Override it if `rows` are merged."""
        return self.slopes(eta)[1:]

    def pointwise(self, eta: np.ndarray) -> np.ndarray:
        """The log-likelihood of each of `used`, from predictors of shape (k, `used`)."""
        return self.derivatives(eta)[0]

    def total(self, program: "PredictorInputs", as_tensor: "AsTensor") -> "TensorVariable | None":
        """The whole log-likelihood of `rows` as one Op for the sampler, if there is such an Op."""
        return None

    def score_variance(self, eta: np.ndarray) -> np.ndarray:
        """The expected products of slopes, shape (k, k, table rows), from predictors of shape (k, table rows)."""
        raise InputError('This model has no expected information. Use information="observed".')


class _LeavingOut(RowLikelihood):
    """Another likelihood, of whose `rows` only the `kept` count. It serves the mode and the Laplace engine."""

    def __init__(self, whole: RowLikelihood, kept: np.ndarray) -> None:
        super().__init__(whole.used)
        self._whole, self._kept = whole, kept

    def derivatives(self, eta: np.ndarray) -> np.ndarray:
        return np.where(self._kept, self._whole.derivatives(eta), 0.0)

    def observe(self, eta: "TensorVariable") -> None:
        raise TypeError("A likelihood that leaves rows out has no graph.")

    def observed(self) -> np.ndarray:
        return self._whole.observed()

    def simulate(self, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._whole.simulate(eta, rng)
