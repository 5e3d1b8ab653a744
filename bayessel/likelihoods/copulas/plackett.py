"""Plackett's copula: the joint probability of two events with a given odds ratio."""

from typing import Any


def plackett(u: Any, u_bar: Any, v: Any, v_bar: Any, psi: Any, xp: Any) -> Any:
    """P(both), given the margins, their complements and the odds ratio; smooth through psi = 1.

    `xp` supplies `where` and `sqrt`: NumPy, `pytensor.tensor` or our compiled numbers. For another cell, swap a
    margin with its complement and invert psi. No step subtracts nearly equal numbers, so small cells stay accurate.
    """
    excess = psi - 1
    s = xp.where(u > v, u_bar - v, v_bar - u) + psi * (u + v)
    gap = xp.where(u + v > 1, v_bar - u_bar, u - v)
    above = 1 + 2 * excess * (u * v_bar + v * u_bar) + (excess * gap) * (excess * gap)
    root = xp.sqrt(xp.where(excess > 0, above, s * s - 4 * psi * excess * u * v))
    # The unused branch gets a harmless denominator, so that its gradient is not 0/0.
    return xp.where(s > 0, 2 * psi * u * v, s - root) / xp.where(s > 0, s + root, 2 * excess)
