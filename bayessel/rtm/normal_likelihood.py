"""Wilson's equation 1 under its four designs, from sums of squares, for NumPy and for the PyMC graph."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError, listing, warn, whole_number

DESIGNS = ("truncated", "censored", "selected", "complete")
#: The parameters of each kind of study effect.
EFFECTS = {"scale": ("gamma",), "shift": ("shift",), "both": ("gamma", "shift")}
#: Where each sum stands: those of every baseline value, of the treated pairs, of the untreated pairs, and the power
#: of P(eligible) and of P(not eligible) in G.
BEFORE, TREATED, UNTREATED, ELIGIBLE, EXCLUDED = 0, 3, 9, 15, 16


@dataclass(frozen=True, eq=False)
class NormalTotals:
    """All that a fit keeps of the data once the records are gone. `sums` are of (value - centre) / scale."""

    centre: float
    scale: float
    sums: np.ndarray
    enrolled: int
    rows: dict[str, int]


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each row's values, and its `terms` (rows, 17), whose sums are sufficient. `excluded` people have no row."""

    before: np.ndarray
    after: np.ndarray
    treated: np.ndarray
    terms: np.ndarray
    excluded: int

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """The sums of one bootstrap sample of everyone who was counted."""
        people = len(self.terms) + self.excluded
        eligible = rng.binomial(people, len(self.terms) / people)
        drawn = np.bincount(rng.integers(len(self.terms), size=eligible), minlength=len(self.terms))
        sums = drawn @ self.terms
        sums[EXCLUDED] = people - eligible
        return sums


def read_pairs(
    data: pd.DataFrame, before: str, after: str, threshold: float, design: str, direction: str, screened: int | None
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
    terms = np.column_stack([*pair[:3], *pairs, -one * (design == "truncated"), 0 * one])
    sums = terms.sum(axis=0)
    sums[EXCLUDED] = excluded
    rows = {"read": len(data), "used": len(data)}
    return Pairs(first, second, treated, terms, excluded), NormalTotals(centre, scale, sums, int(treated.sum()), rows)


def log_likelihood(
    sums: Any,
    mu: Any,
    sigma: Any,
    rho: Any,
    slope: Any,
    cut: Any,
    side: Any,
    xp: Any,
    log_cdf: Callable[[Any], Any],
    shift: Any = 0.0,
) -> Any:
    """Equation 1, on the scale of `sums` (17, ...).

    The treated have the `slope` rho gamma and gain `shift`. `side` is 1 to enrol above `cut`, or -1.
    """

    def normal(n: Any, squares: Any, variance: Any) -> Any:
        return -(n * xp.log(2 * np.pi * variance) + squares / variance) / 2

    def follow_up(at: int, slope: Any, gain: Any) -> Any:
        n, a, aa, b, ab, bb = (sums[at + i] for i in range(6))
        level = mu * (1 - slope) + gain
        squares = bb - 2 * slope * ab + slope * slope * aa - 2 * level * (b - slope * a) + n * level * level
        return normal(n, squares, sigma * sigma * (1 - rho * rho))

    n, a, aa = (sums[BEFORE + i] for i in range(3))
    z = side * (mu - cut) / sigma
    design = sums[ELIGIBLE] * log_cdf(z) + sums[EXCLUDED] * log_cdf(-z)
    baseline = normal(n, aa - 2 * mu * a + n * mu * mu, sigma * sigma)
    return design + baseline + follow_up(TREATED, slope, shift) + follow_up(UNTREATED, rho, 0.0)
