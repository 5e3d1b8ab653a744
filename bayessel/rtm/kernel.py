"""The likelihood of the binary models and its gradient, compiled once for every variant and for both engines.

`log_odds` is `Chain.design @ theta`: 8 values for x, 8 for y and 8 for psi. Each 8, like the rows of `steps`, runs
over the previous state off study and then on study.
"""

import math

import numpy as np
from numba import njit

from bayessel.compiling import disk_cached, source_hash
from bayessel.likelihoods.copulas import plackett
from bayessel.rtm import chain, scalars
from bayessel.rtm.chain import MAX_LOG_ODDS, TREES

#: Covers every file whose code or constants are compiled into `evaluate`.
SOURCE_HASH = source_hash([__file__, plackett.__file__, chain.__file__, scalars.__file__])

_compiled = njit(error_model="numpy")
_plackett = _compiled(plackett.plackett)
_FROM, _TO = np.divmod(np.ascontiguousarray(TREES.T), 4)


@_compiled
def _odds(log_odds: float) -> float:
    return math.exp(min(max(log_odds, -MAX_LOG_ODDS), MAX_LOG_ODDS))


@_compiled
def _fill_steps(log_odds: np.ndarray, nested: bool, steps: np.ndarray) -> None:
    for r in range(8):
        odds_x, odds_y, psi = _odds(log_odds[r]), _odds(log_odds[8 + r]), _odds(log_odds[16 + r])
        u_bar, v_bar = 1 / (1 + odds_x), 1 / (1 + odds_y)
        u, v = odds_x * u_bar, odds_y * v_bar
        if nested:
            steps[r, 0], steps[r, 1], steps[r, 2], steps[r, 3] = u_bar, 0.0, u * v_bar, u * v
        else:
            steps[r, 0] = _plackett(u_bar, u, v_bar, v, psi, scalars)
            steps[r, 1] = _plackett(u_bar, u, v, v_bar, 1 / psi, scalars)
            steps[r, 2] = _plackett(u, u_bar, v_bar, v, 1 / psi, scalars)
            steps[r, 3] = _plackett(u, u_bar, v, v_bar, psi, scalars)


@_compiled
def _fill_gradient(steps: np.ndarray, slopes: np.ndarray, nested: bool, gradient: np.ndarray) -> None:
    """The gradient in the log odds, from `slopes`, that in the transition probabilities."""
    for r in range(8):
        p00, p01, p10, p11 = steps[r, 0], steps[r, 1], steps[r, 2], steps[r, 3]
        g00, g01, g10, g11 = slopes[r, 0], slopes[r, 1], slopes[r, 2], slopes[r, 3]
        u = p10 + p11
        if nested:
            gradient[r] = (g10 * p10 + g11 * p11 - g00 * u) * p00
            gradient[8 + r] = (g11 - g10) * p10 * p11 / u
        else:
            # From differentiating log p11 + log p00 - log p10 - log p01 = log psi. A rare cell has a huge slope, which
            # must be scaled down before it meets the others.
            w00, w01, w10, w11 = 1 / p00, 1 / p01, 1 / p10, 1 / p11
            total = w00 + w01 + w10 + w11
            by_x = (g11 - g01) * ((w10 + w00) / total) + (g10 - g00) * ((w01 + w11) / total)
            by_y = (g11 - g10) * ((w01 + w00) / total) + (g01 - g00) * ((w10 + w11) / total)
            gradient[r], gradient[8 + r] = by_x * u * (p00 + p01), by_y * (p01 + p11) * (p00 + p10)
            gradient[16 + r] = (g11 - g10 - g01 + g00) / total


@_compiled
def _tree(steps: np.ndarray, i: int) -> float:
    return steps[_FROM[i, 0], _TO[i, 0]] * steps[_FROM[i, 1], _TO[i, 1]] * steps[_FROM[i, 2], _TO[i, 2]]


@_compiled
def _forward(steps: np.ndarray, allowed: np.ndarray, states: np.ndarray, scales: np.ndarray) -> float:
    """One history's log-likelihood. `states` comes with its first row, and leaves as P(state | visits so far)."""
    total, product = 0.0, 1.0
    for t in range(len(allowed)):
        scale = 0.0
        for s in range(4):
            if t:
                states[t, s] = 0.0
                for r in range(4):
                    states[t, s] += states[t - 1, r] * steps[4 + r, s]
            states[t, s] *= allowed[t, s]
            scale += states[t, s]
        for s in range(4):
            states[t, s] /= scale
        scales[t] = scale
        product *= scale
        if product < 1e-200:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@_compiled
def _backward(
    steps: np.ndarray, allowed: np.ndarray, states: np.ndarray, scales: np.ndarray, weight: float, slopes: np.ndarray
) -> None:
    """Turn `states` into P(state | every visit), and add this history's part of the on-study `slopes`."""
    later = (1.0, 1.0, 1.0, 1.0)
    for t in range(len(allowed) - 1, -1, -1):
        for s in range(4):
            states[t, s] *= later[s]
        if t:
            a = b = c = d = 0.0
            for s in range(4):
                arrival = later[s] * allowed[t, s] / scales[t]
                for r in range(4):
                    slopes[4 + r, s] += weight * states[t - 1, r] * arrival
                a, b = a + steps[4, s] * arrival, b + steps[5, s] * arrival
                c, d = c + steps[6, s] * arrival, d + steps[7, s] * arrival
            later = (a, b, c, d)


@disk_cached(name=f"evaluate_{SOURCE_HASH}", error_model="numpy")
def evaluate(
    log_odds: np.ndarray, nested: bool, allowed: np.ndarray, given: np.ndarray, weights: np.ndarray, keep: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For B sets of `log_odds` (B, 24): log-likelihoods, the gradient of their weighted sum, and states' probabilities.

    `allowed` has shape (patterns, visits, 4). The log-likelihoods and `weights` have shape (B, patterns + 2), the last
    two being for a screened person with x = 0 and with x = 1. The states (B, patterns, visits, 4) need `keep`.
    """
    size, patterns, visits = len(log_odds), len(allowed), allowed.shape[1]
    logliks, gradient = np.zeros((size, patterns + 2)), np.zeros((size, 24))
    kept = np.zeros((size if keep else 1, patterns if keep else 1, visits, 4))
    steps, slopes, work = np.zeros((8, 4)), np.zeros((8, 4)), np.zeros((2, max(visits, 4)))
    # `steady` is proportional to the off-study steady state, and `pull` is the gradient in it.
    scales, steady, pull = work[0], work[1], np.zeros((1, 4))[0]
    for b in range(size):
        _fill_steps(log_odds[b], nested, steps)
        for s in range(4):
            steady[s] = pull[s] = 0.0
            for r in range(8):
                slopes[r, s] = 0.0
        for i in range(64):
            steady[i // 16] += _tree(steps, i)
        by_x = (steady[0] + steady[1], steady[2] + steady[3])
        for p in range(patterns):
            states = kept[b if keep else 0, p if keep else 0]
            for s in range(4):
                states[0, s] = 1.0 if given[p] else steady[s] / by_x[s // 2]
            logliks[b, p] = _forward(steps, allowed[p], states, scales)
            if weights[b, p] == 0 and not keep:
                continue
            _backward(steps, allowed[p], states, scales, weights[b, p], slopes)
            for s in range(4):
                if not given[p] and steady[s] > 0:
                    pull[s] += weights[b, p] * (
                        states[0, s] / steady[s] - (states[0, s] + states[0, s ^ 1]) / by_x[s // 2]
                    )
        for s in range(4):
            logliks[b, patterns + s // 2] = math.log(by_x[s // 2] / (by_x[0] + by_x[1]))
            pull[s] += weights[b, patterns + s // 2] / by_x[s // 2]
            pull[s] -= (weights[b, patterns] + weights[b, patterns + 1]) / (by_x[0] + by_x[1])
        for i in range(64):
            part = pull[i // 16] * _tree(steps, i)
            for j in range(3 if part != 0 else 0):
                slopes[_FROM[i, j], _TO[i, j]] += part / steps[_FROM[i, j], _TO[i, j]]
        _fill_gradient(steps, slopes, nested, gradient[b])
    return logliks, gradient, kept
