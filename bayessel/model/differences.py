"""An estimand that compares two states of the world: a treatment's effect, or a covariate's slope."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.model.estimand import Change, EffectVariances, Estimand

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable


@dataclass(frozen=True, eq=False)
class SetTo:
    """Gives every row the value of a Series of one, under its name and with its type."""

    value: pd.Series

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.copy(deep=False)
        table[self.value.name] = self.value.iloc[np.zeros(len(table), dtype=np.intp)].set_axis(table.index)
        return table


@dataclass(frozen=True)
class MovedBy:
    column: str
    step: float

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.copy(deep=False)
        table[self.column] = columns.numeric(table, self.column, "data") + self.step
        return table


@dataclass(frozen=True, eq=False)
class Difference(Estimand):
    """Another estimand after one change to each row, less the same after another change, over `per`."""

    of: Estimand
    first: Change
    second: Change
    per: float = 1.0
    name = "effect"

    def __post_init__(self) -> None:
        count, reach = len(self.of.reads), float(np.ptp(self.of.bounds)) / self.per
        given = (str(self.first.value.name),) if isinstance(self.first, SetTo) else ()
        changes = (self.first,) * count + (self.second,) * count
        vars(self).update(reads=self.of.reads * 2, bounds=(-reach, reach), sets=given, _changes=changes)

    @property
    def changes(self) -> Sequence[Change | None]:
        return vars(self)["_changes"]

    @property
    def unchanged(self) -> Estimand:
        return self.of

    def between[A, B](self, find: Callable[..., B], *arguments: Sequence[A]) -> tuple[B, B]:
        """`find` of the first half of each argument, and of the second."""
        count = len(self.of.reads)
        return find(*(own[:count] for own in arguments)), find(*(own[count:] for own in arguments))

    def mean[T: (np.ndarray, "TensorVariable")](self, eta: Sequence[T], math: ModuleType) -> T:
        return self.by_quadrature(eta, [None] * len(eta), math)

    def by_quadrature[T: (np.ndarray, "TensorVariable")](
        self, eta: Sequence[T], variances: Sequence[T | None], math: ModuleType
    ) -> T:
        first, second = self.between(lambda *half: self.of.by_quadrature(half[0], half[1], math), eta, variances)
        return (first - second) / self.per

    def averaged(self, eta: Sequence[np.ndarray], variances: EffectVariances) -> np.ndarray:
        first, second = self.between(self.of.averaged, eta, variances)
        return (first - second) / self.per

    def slopes(self, eta: Sequence[np.ndarray], variances: EffectVariances) -> list[np.ndarray]:
        first, second = self.between(self.of.slopes, eta, variances)
        return [*(slope / self.per for slope in first), *(-slope / self.per for slope in second)]
