"""`where` and `sqrt` for single numbers in compiled code: the `xp` that Plackett's formula asks for."""

from math import sqrt

from numba import njit

__all__ = ["sqrt", "where"]


@njit(inline="always")
def where(condition: bool, yes: float, no: float) -> float:
    return yes if condition else no
