"""The normal distribution function from a table, for the millions of predictions behind a posterior's prevalence."""

import math

import numpy as np
from scipy import special

from bayessel.compiling import disk_cached
from bayessel.terms.links import Link

_REACH, _STEPS = 6.0, 256


def _cubics() -> np.ndarray:
    """Hermite's cubic on each step, whose relative error is below 1e-9."""
    x = np.linspace(-_REACH, _REACH, int(2 * _REACH * _STEPS) + 1)
    value, slope = special.ndtr(x), np.exp(-x * x / 2) / math.sqrt(2 * math.pi) / _STEPS
    rise, left, right = np.diff(value), slope[:-1], slope[1:]
    return np.column_stack([value[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


_TABLE = _cubics()


@disk_cached(fastmath={"contract"}, nogil=True)
def _fill(values: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(values)):
        x = values[i]
        if -_REACH < x < _REACH - 1e-9:
            place = (x + _REACH) * _STEPS
            step = np.uint32(place)
            t = place - step
            out[i] = table[step, 0] + t * (table[step, 1] + t * (table[step, 2] + t * table[step, 3]))
        else:
            out[i] = 0.5 * math.erfc(-x / math.sqrt(2.0))


def normal_probability(values: np.ndarray) -> np.ndarray:
    """`scipy.special.ndtr`, several times faster on large arrays."""
    out = np.empty(values.shape)
    _fill(np.ascontiguousarray(values, float).ravel(), _TABLE, out.ravel())
    return out


def probabilities(link: Link, eta: np.ndarray) -> np.ndarray:
    """The link's probabilities. A small array is not worth compiling for."""
    return normal_probability(eta) if link.name == "probit" and eta.size > 10_000 else link.probability(eta)
