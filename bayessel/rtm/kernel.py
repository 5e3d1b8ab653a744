"""The likelihood of the binary models and its gradient, compiled once for every variant and for both engines.

`log_odds` is `Chain.design @ theta`. At each node it has a row each for x, y and psi, and those run over the conditions
and within them the previous states, as the first axis of `steps` does.

A history's likelihood is found by the forward and backward recursions, for every node at once. The node is the last
axis of every array, so that the processor takes several a step, and only the states that a visit allows are visited.
"""

import math

import numpy as np
from numba import njit

from bayessel.compiling import disk_cached, source_hash
from bayessel.likelihoods.copulas import plackett
from bayessel.rtm import chain, scalars
from bayessel.rtm.chain import MAX_LOG_ODDS, TREES, WEIGHTED, WITH_STATES

#: Covers every file whose code or constants are compiled into `evaluate`.
SOURCE_HASH = source_hash([__file__, plackett.__file__, chain.__file__, scalars.__file__])

_compiled = njit(error_model="numpy")
_summing = njit(error_model="numpy", fastmath={"reassoc"})
_plackett = _compiled(plackett.plackett)
_FROM, _TO = np.divmod(np.ascontiguousarray(TREES.T), 4)
#: A step's chance is at least exp(-3 MAX_LOG_ODDS), so this many cannot underflow between one rescaling and the next.
_UNSCALED = 4


@_compiled
def _odds(log_odds: float) -> float:
    return math.exp(min(max(log_odds, -MAX_LOG_ODDS), MAX_LOG_ODDS))


@_compiled
def _fill_steps(log_odds: np.ndarray, nested: bool, steps: np.ndarray) -> None:
    for r in range(len(steps)):
        for q in range(len(log_odds)):
            odds_x, odds_y, psi = _odds(log_odds[q, 0, r]), _odds(log_odds[q, 1, r]), _odds(log_odds[q, 2, r])
            u_bar, v_bar = 1 / (1 + odds_x), 1 / (1 + odds_y)
            u, v = odds_x * u_bar, odds_y * v_bar
            if nested:
                steps[r, 0, q], steps[r, 1, q], steps[r, 2, q], steps[r, 3, q] = u_bar, 0.0, u * v_bar, u * v
            else:
                steps[r, 0, q] = _plackett(u_bar, u, v_bar, v, psi, scalars)
                steps[r, 1, q] = _plackett(u_bar, u, v, v_bar, 1 / psi, scalars)
                steps[r, 2, q] = _plackett(u, u_bar, v_bar, v, 1 / psi, scalars)
                steps[r, 3, q] = _plackett(u, u_bar, v, v_bar, psi, scalars)


@_compiled
def _fill_gradient(steps: np.ndarray, slopes: np.ndarray, nested: bool, gradient: np.ndarray) -> None:
    """The gradient in the log odds, from `slopes`, that in the transition probabilities, which it clears."""
    for r in range(len(steps)):
        for q in range(len(gradient)):
            p00, p01, p10, p11 = steps[r, 0, q], steps[r, 1, q], steps[r, 2, q], steps[r, 3, q]
            g00, g01, g10, g11 = slopes[r, 0, q], slopes[r, 1, q], slopes[r, 2, q], slopes[r, 3, q]
            slopes[r, 0, q] = slopes[r, 1, q] = slopes[r, 2, q] = slopes[r, 3, q] = 0.0
            u = p10 + p11
            if nested:
                gradient[q, 0, r] = (g10 * p10 + g11 * p11 - g00 * u) * p00
                gradient[q, 1, r] = (g11 - g10) * p10 * p11 / u
            else:
                # From differentiating log p11 + log p00 - log p10 - log p01 = log psi. A rare cell has a huge slope,
                # which must be scaled down before it meets the others.
                w00, w01, w10, w11 = 1 / p00, 1 / p01, 1 / p10, 1 / p11
                total = w00 + w01 + w10 + w11
                by_x = (g11 - g01) * ((w10 + w00) / total) + (g10 - g00) * ((w01 + w11) / total)
                by_y = (g11 - g10) * ((w01 + w00) / total) + (g01 - g00) * ((w10 + w11) / total)
                gradient[q, 0, r], gradient[q, 1, r] = by_x * u * (p00 + p01), by_y * (p01 + p11) * (p00 + p10)
                gradient[q, 2, r] = (g11 - g10 - g01 + g00) / total


@_compiled
def _fill_steady(steps: np.ndarray, nodes: np.ndarray, steady: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """Each node's steady state off study and the total of its trees. It returns the chances of x = 0 and x = 1."""
    negative = positive = 0.0
    for q in range(len(nodes)):
        for s in range(4):
            weight = 0.0
            for i in range(16 * s, 16 * s + 16):
                weight += (
                    steps[_FROM[i, 0], _TO[i, 0], q]
                    * steps[_FROM[i, 1], _TO[i, 1], q]
                    * steps[_FROM[i, 2], _TO[i, 2], q]
                )
            steady[s, q] = weight
        totals[q] = steady[0, q] + steady[1, q] + steady[2, q] + steady[3, q]
        for s in range(4):
            steady[s, q] /= totals[q]
        negative += nodes[q] * (steady[0, q] + steady[1, q])
        positive += nodes[q] * (steady[2, q] + steady[3, q])
    return negative, positive


@_compiled
def _add_steady_slopes(
    steps: np.ndarray, nodes: np.ndarray, steady: np.ndarray, totals: np.ndarray, pull: np.ndarray, slopes: np.ndarray
) -> None:
    """`pull` is the gradient in the chance of each state and node at screening."""
    for q in range(len(nodes)):
        mean = 0.0
        for s in range(4):
            mean += pull[s, q] * steady[s, q]
        for s in range(4):
            slope = nodes[q] * (pull[s, q] - mean) / totals[q]
            for i in range(16 * s, 16 * s + 16):
                a, b, c = (
                    steps[_FROM[i, 0], _TO[i, 0], q],
                    steps[_FROM[i, 1], _TO[i, 1], q],
                    steps[_FROM[i, 2], _TO[i, 2], q],
                )
                slopes[_FROM[i, 0], _TO[i, 0], q] += slope * b * c
                slopes[_FROM[i, 1], _TO[i, 1], q] += slope * a * c
                slopes[_FROM[i, 2], _TO[i, 2], q] += slope * a * b


@_summing
def _forward(
    steps: np.ndarray, allowed: np.ndarray, conditions: np.ndarray, visits: int, ahead: np.ndarray, scales: np.ndarray
) -> float:
    """One history's log-likelihood.

    `ahead` comes with its first row, and leaves as the chance of each state and node with the visits so far, over the
    `scales` of the earlier ones.
    """
    total, product, size = 0.0, 1.0, ahead.shape[2]
    for t in range(visits):
        for s in range(4 if t else 0):
            if allowed[t, s]:
                factor, is_first = allowed[t, s] / scales[t - 1], True
                for r in range(4):
                    if allowed[t - 1, r]:
                        row = 4 * conditions[t] + r
                        for q in range(size):
                            arrival = factor * ahead[t - 1, r, q] * steps[row, s, q]
                            ahead[t, s, q] = arrival if is_first else arrival + ahead[t, s, q]
                        is_first = False
        scales[t] = 1.0
        if t == visits - 1 or t % _UNSCALED == _UNSCALED - 1:
            scale = 0.0
            for s in range(4):
                for q in range(size if allowed[t, s] else 0):
                    scale += ahead[t, s, q]
            if product * scale < 1e-250:
                total, product = total + math.log(product), 1.0
            scales[t], product = scale, product * scale
    return total + math.log(product)


@_compiled
def _backward(
    steps: np.ndarray,
    allowed: np.ndarray,
    conditions: np.ndarray,
    visits: int,
    ahead: np.ndarray,
    scales: np.ndarray,
    weight: float,
    behind: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Add a history's part of `slopes`. `behind` times `ahead` is then the chance of a state given every visit."""
    size, last = ahead.shape[2], 1 / scales[visits - 1]
    for s in range(4):
        for q in range(size if allowed[visits - 1, s] else 0):
            behind[visits - 1, s, q] = last
    for t in range(visits - 1, 0, -1):
        for r in range(4):
            if allowed[t - 1, r]:
                row, is_first = 4 * conditions[t] + r, True
                for s in range(4):
                    if allowed[t, s]:
                        factor = allowed[t, s] / scales[t - 1]
                        for q in range(size):
                            slopes[row, s, q] += weight * factor * behind[t, s, q] * ahead[t - 1, r, q]
                        for q in range(size):
                            onward = factor * behind[t, s, q] * steps[row, s, q]
                            behind[t - 1, r, q] = onward if is_first else onward + behind[t - 1, r, q]
                        is_first = False


@_summing
def _chance(ahead: np.ndarray, behind: np.ndarray) -> float:
    total = 0.0
    for q in range(len(ahead)):
        total += ahead[q] * behind[q]
    return total


@disk_cached(name=f"evaluate_{SOURCE_HASH}", error_model="numpy")
def evaluate(
    log_odds: np.ndarray,
    nodes: np.ndarray,
    nested: bool,
    allowed: np.ndarray,
    given: np.ndarray,
    conditions: np.ndarray,
    weights: np.ndarray,
    detail: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For B sets of `log_odds`: log-likelihoods, the gradient of their weighted sum, and the states' probabilities.

    `log_odds` and its gradient have shape (B, nodes, 3, 4 conditions), and `nodes` holds the nodes' weights. `allowed`
    has shape (patterns, visits, 4), and `conditions` (patterns, visits) has that of the step to each visit. The
    log-likelihoods and `weights` have shape (B, patterns + 2), the last two being for a screened person with x = 0 and
    with x = 1. The states have shape (B, patterns, visits, 4).
    """
    batch, (patterns, length), size, keep = len(log_odds), conditions.shape, len(nodes), detail == WITH_STATES
    logliks, gradient = np.zeros((batch, patterns + 2)), np.zeros(log_odds.shape)
    kept = np.zeros((batch * keep, patterns, length, 4))
    steps, slopes = np.zeros((log_odds.shape[3], 4, size)), np.zeros((log_odds.shape[3], 4, size))
    ahead, behind = np.zeros((length, 4, size)), np.zeros((length, 4, size))
    steady, pull, totals, scales = np.zeros((4, size)), np.zeros((4, size)), np.zeros(size), np.zeros(length)
    # The people whom the steady state must explain, by x: the screened, less the enrolled, whose x is conditioned on.
    unexplained = np.zeros(2)
    for b in range(batch):
        _fill_steps(log_odds[b], nested, steps)
        by_x = _fill_steady(steps, nodes, steady, totals)
        for x in range(2):
            logliks[b, patterns + x], unexplained[x] = math.log(by_x[x]), weights[b, patterns + x]
        for p in range(patterns):
            weight, visits = weights[b, p], length
            if weight == 0 and detail == WEIGHTED:
                continue
            # Visits after someone has left say nothing.
            while (
                visits > 1
                and not keep
                and (
                    allowed[p, visits - 1, 0]
                    * allowed[p, visits - 1, 1]
                    * allowed[p, visits - 1, 2]
                    * allowed[p, visits - 1, 3]
                    == 1
                )
            ):
                visits -= 1
            for s in range(4):
                factor = allowed[p, 0, s] / by_x[s // 2]
                for q in range(size if factor else 0):
                    ahead[0, s, q] = nodes[q] * (allowed[p, 0, s] if given[p] else factor * steady[s, q])
            logliks[b, p] = _forward(steps, allowed[p], conditions[p], visits, ahead, scales)
            if weight == 0 and not keep:
                continue
            _backward(steps, allowed[p], conditions[p], visits, ahead, scales, weight, behind, slopes)
            for s in range(4):
                if allowed[p, 0, s] and not given[p]:
                    factor = weight * allowed[p, 0, s] / by_x[s // 2]
                    for q in range(size):
                        pull[s, q] += factor * behind[0, s, q]
                    unexplained[s // 2] -= weight * _chance(ahead[0, s], behind[0, s])
                for t in range(length * keep):
                    kept[b, p, t, s] = _chance(ahead[t, s], behind[t, s]) if allowed[p, t, s] else 0.0
        for s in range(4):
            for q in range(size):
                pull[s, q] += unexplained[s // 2] / by_x[s // 2]
        _add_steady_slopes(steps, nodes, steady, totals, pull, slopes)
        _fill_gradient(steps, slopes, nested, gradient[b])
        for s in range(4):
            for q in range(size):
                pull[s, q] = 0.0
    return logliks, gradient, kept
