"""Wilson's equation 1 under its four designs, from sums of squares, for NumPy and for the PyMC graph."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError, listing, warn, whole_number
from bayessel.rtm.arms import NO_ARMS, Arms, arms_of

DESIGNS = ("truncated", "censored", "selected", "complete")
#: The parameters of each kind of study effect.
EFFECTS = {"scale": ("gamma",), "shift": ("shift",), "both": ("gamma", "shift")}
#: Where each sum stands: those of every baseline value, of the treated pairs, of the untreated pairs, and the power
#: of P(eligible) and of P(not eligible) in G. In a trial, those of each arm's pairs follow.
BEFORE, TREATED, UNTREATED, ELIGIBLE, EXCLUDED, ARMS = 0, 3, 9, 15, 16, 17
_SUMS_OF_PAIRS = 6


@dataclass(frozen=True, eq=False)
class NormalTotals:
    """All that a fit keeps of the data once the records are gone. `sums` are of (value - centre) / scale."""

    centre: float
    scale: float
    sums: np.ndarray
    enrolled: int
    rows: dict[str, int]
    arms: Arms = NO_ARMS
    arm_sums: np.ndarray | None = None

    @property
    def every_sum(self) -> np.ndarray:
        return self.sums if self.arm_sums is None else np.append(self.sums, self.arm_sums)

    @property
    def observed(self) -> tuple[np.ndarray | float, ...]:
        return self.centre, self.scale, self.sums


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each row's values, and its `terms`, whose sums are sufficient. `excluded` people have no row.

    `arm` is the position of the arm of each treated person who was followed.
    """

    before: np.ndarray
    after: np.ndarray
    treated: np.ndarray
    terms: np.ndarray
    excluded: int
    arm: np.ndarray

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """The sums of one bootstrap sample of everyone who was counted."""
        people = len(self.terms) + self.excluded
        eligible = rng.binomial(people, len(self.terms) / people)
        drawn = np.bincount(rng.integers(len(self.terms), size=eligible), minlength=len(self.terms))
        sums = drawn @ self.terms
        sums[EXCLUDED] = people - eligible
        return sums


def read_pairs(
    data: pd.DataFrame,
    before: str,
    after: str,
    threshold: float,
    design: str,
    direction: str,
    screened: int | None,
    arm: str | None,
) -> tuple[Pairs, NormalTotals]:
    """The rows, checked against the design."""
    data = columns.table(data)
    first, second = columns.numeric(data, before, "before"), columns.numeric(data, after, "after", allow_missing=True)
    if before == after:
        raise InputError(f"before and after must be different columns, not both {before!r}.")
    followed, tied = ~np.isnan(second), first == threshold
    treated = first > threshold if direction == "above" else first < threshold
    enrolled_only = design in ("truncated", "censored")
    treated |= tied & (enrolled_only | (followed & (design == "selected")))
    if tied.any():
        warn(
            f"{before} equals the threshold in {columns.rows_where(data, tied)}, of which {(tied & treated).sum()} "
            "count as treated. If values are rounded, set the threshold halfway between two recorded values."
        )
    outside = f"{before} is not {direction} the threshold {threshold:g}"
    if enrolled_only and not treated.all():
        raise InputError(
            f"A {design} sample holds only eligible people, but {outside} in {columns.rows_where(data, ~treated)}: "
            f'{listing(first[~treated], 5)}. Check threshold and direction, or use design="selected".'
        )
    if not enrolled_only and treated.all():
        raise InputError(
            f"A {design} sample includes people who were not eligible, but every {before} is {direction} the "
            f'threshold {threshold:g}. Add them, or use design="censored" or "truncated".'
        )
    untreated = followed & ~treated
    if design == "selected" and untreated.any():
        raise InputError(
            f"A selected sample has {after} only for eligible people, but it has a value where {outside}, in "
            f'{columns.rows_where(data, untreated)}. Check threshold and direction, or use design="complete".'
        )
    if design == "complete" and not untreated.any():
        raise InputError(f'A complete sample needs {after} where {outside}, but has none. Use design="selected".')
    if len(np.unique(first[treated & followed])) < 3:
        raise InputError(
            f"This design cannot identify the study's effect: it needs {after} for at least three eligible people "
            f"with different values of {before}. Check threshold ({threshold:g}) and direction ({direction!r})."
        )
    if (screened is None) == (design == "censored"):
        raise InputError(
            f'screened, the number of people measured at baseline, goes with design="censored" and with no other. '
            f"Here design is {design!r} and screened is {screened!r}."
        )
    excluded = 0 if screened is None else whole_number(screened, "screened", len(data)) - len(data)
    centre, scale = float(first.mean()), float(first.std())
    a, b, one = (first - centre) / scale, np.nan_to_num((second - centre) / scale), np.ones(len(first))
    pair = [one, a, a * a, b, a * b, b * b]
    pairs = [term * rows for rows in (treated & followed, untreated) for term in pair]
    in_arm, arms = (np.zeros(len(first), int), NO_ARMS) if arm is None else _arms(data, arm, first, treated, followed)
    by_arm = [term * (treated & followed & (in_arm == i)) for i in range(len(arms) if arm else 0) for term in pair]
    terms = np.column_stack([*pair[:3], *pairs, -one * (design == "truncated"), 0 * one, *by_arm])
    sums = terms.sum(axis=0)
    sums[EXCLUDED] = excluded
    rows = {"read": len(data), "used": len(data)}
    totals = NormalTotals(centre, scale, sums[:ARMS], int(treated.sum()), rows, arms, sums[ARMS:] if arm else None)
    return Pairs(first, second, treated, terms, excluded, in_arm), totals


def _arms(
    data: pd.DataFrame, name: str, before: np.ndarray, treated: np.ndarray, followed: np.ndarray
) -> tuple[np.ndarray, Arms]:
    """Only the eligible are in an arm. One who was never followed may have none."""
    values = columns.column(data, name, "arm")
    if (lacking := treated & followed & values.isna().to_numpy()).any():
        raise InputError(
            f"arm: column {name!r} is blank in {columns.rows_where(data, lacking)}, where someone eligible was "
            "followed up. Give their arm, which for those who had no treatment may be one of its own."
        )
    in_arm, allocated = np.zeros(len(data), int), treated & values.notna().to_numpy()
    in_arm[allocated], arms = arms_of(values[allocated])
    for i, label in enumerate(arms.labels):
        if len(np.unique(before[treated & followed & (in_arm == i)])) < 3:
            raise InputError(
                f"arm: {label!r} in column {name!r} needs follow-up values for at least three eligible people with "
                "different baselines. If it marks those who were not enrolled, leave the column blank for them."
            )
    return in_arm, arms


def log_likelihood(
    sums: Any,
    mu: Any,
    sigma: Any,
    rho: Any,
    lines: Sequence[tuple[Any, Any]],
    cut: Any,
    side: Any,
    xp: Any,
    log_cdf: Callable[[Any], Any],
) -> Any:
    """Equation 1, on the scale of `NormalTotals.every_sum`, which runs along the first axis.

    `lines` has each arm's slope, rho gamma, and its shift. `side` is 1 to enrol above `cut`, or -1.
    """

    def normal(n: Any, squares: Any, variance: Any) -> Any:
        return -(n * xp.log(2 * np.pi * variance) + squares / variance) / 2

    def follow_up(at: int, slope: Any, gain: Any) -> Any:
        n, a, aa, b, ab, bb = (sums[at + i] for i in range(_SUMS_OF_PAIRS))
        level = mu * (1 - slope) + gain
        squares = bb - 2 * slope * ab + slope * slope * aa - 2 * level * (b - slope * a) + n * level * level
        return normal(n, squares, sigma * sigma * (1 - rho * rho))

    n, a, aa = (sums[BEFORE + i] for i in range(3))
    z = side * (mu - cut) / sigma
    design = sums[ELIGIBLE] * log_cdf(z) + sums[EXCLUDED] * log_cdf(-z)
    baseline = normal(n, aa - 2 * mu * a + n * mu * mu, sigma * sigma)
    first = TREATED if len(lines) == 1 else ARMS
    treated = sum(follow_up(first + _SUMS_OF_PAIRS * i, *line) for i, line in enumerate(lines))
    return design + baseline + treated + follow_up(UNTREATED, rho, 0.0)
