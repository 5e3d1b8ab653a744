"""The arms of a trial, which share one screening and each have a study effect of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError, listing, warn

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_MOST_ARMS = 12


@dataclass(frozen=True, eq=False)
class Arms:
    """`sizes` counts each arm's people. A study with no arms has no `column`, and the one label "all"."""

    column: str | None
    labels: pd.Index
    sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def tags(self) -> tuple[str, ...]:
        """What follows a name to make it an arm's, as in alpha2[placebo]. A netCDF name cannot hold a slash."""
        if self.column is None:
            return ("",)
        return tuple(f"[{label.replace('/', '|')}]" for label in columns.labels(self.labels))

    @property
    def shares(self) -> np.ndarray:
        return self.sizes / self.sizes.sum()

    def pooled[T: (np.ndarray, "TensorVariable")](self, values: Mapping[str, T], name: str) -> T:
        """A quantity of the whole cohort, which is the mean of its arms' by their sizes."""
        first, *others = (share * values[name + tag] for tag, share in zip(self.tags, self.shares, strict=True))
        return sum(others, first)


NO_ARMS = Arms(None, pd.Index(["all"]), np.ones(1))


def arms_of(values: pd.Series) -> tuple[np.ndarray, Arms]:
    """Each person's arm, and the arms, from a value for each person."""
    codes, labels = columns.levels(values)
    if len(labels) < 2:
        raise InputError(f"arm: column {values.name!r} has only {listing(labels)}. For one arm, leave out arm=.")
    if len(labels) > _MOST_ARMS:
        raise InputError(f"arm: column {values.name!r} has {len(labels):,} values, and the limit is {_MOST_ARMS} arms.")
    arms = Arms(str(values.name), labels, np.bincount(codes))
    if len(set(arms.tags)) < len(labels):
        raise InputError(f"arm: column {values.name!r} has labels that differ only by '/' and '|'. Rename one.")
    plain = pd.Index(columns.labels(labels)).str.strip().str.casefold()
    if plain.has_duplicates:
        warn(
            f"arm: {listing(labels[plain.duplicated(keep=False)])} in column {values.name!r} differ only by case or "
            "spacing, and are taken as separate arms. If they are not, spell each arm in one way."
        )
    return codes, arms


def equal_arms(labels: Sequence[str]) -> Arms:
    """The arms of a plan. With no labels it has none."""
    return arms_of(pd.Series(pd.Categorical(labels, labels), name="arm"))[1] if labels else NO_ARMS
