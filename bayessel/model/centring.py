"""Coordinates in which a covariate's origin does not matter.

An intercept is the predictor where every covariate is zero, and with `sex * year` the effect of sex is the one in year
zero. No prior can be stated for those. So each numeric column is replaced by what the simpler terms leave of it, and
those terms' coefficients then hold at the covariates' means.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from bayessel.algebra.design import Design
from bayessel.model.equations import Equations, LatentTerm
from bayessel.terms.formula import parse_variable
from bayessel.terms.parametric import INTERCEPT, Parametric


@dataclass(frozen=True, eq=False)
class Centring:
    """The coefficients are the centred ones, less `means @ centred` at the positions `rows`."""

    #: In rising order. A row of `means` is zero up to its own position.
    rows: np.ndarray
    means: np.ndarray

    def uncentred(self, centred: np.ndarray) -> np.ndarray:
        """Along the last axis."""
        return self.uncentre(centred.copy())

    def uncentre(self, values: np.ndarray) -> np.ndarray:
        """The same, in place."""
        values[..., self.rows] -= values[..., self._columns] @ self.means[:, self._columns].T
        return values

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.flatnonzero(self.means.any(axis=0))

    def centred(self, coefficients: np.ndarray) -> np.ndarray:
        found = coefficients.copy()
        for row, means in zip(self.rows[::-1], self.means[::-1], strict=True):
            found[..., row] += found @ means
        return found


def parametric(equations: Equations) -> list[LatentTerm]:
    return [latent for latent in equations.terms if isinstance(latent.term, Parametric)]


def is_level(latent: LatentTerm) -> bool:
    """Whether this is the intercept or, without one, the first term, which stands in for it."""
    return latent.span.start == latent.equation.span.start


def is_numeric(latent: LatentTerm) -> bool:
    return isinstance(latent.term, Parametric) and None in latent.term.levels


def _columns(latent: LatentTerm) -> set[str]:
    return {name for text in latent.term.variables for name in parse_variable(text).names()}


def simpler_terms(equations: Equations, latent: LatentTerm) -> list[LatentTerm]:
    """The earlier terms that this one is measured from: the level, and for a number those of its own columns."""
    earlier = [p for p in parametric(equations) if p.equation is latent.equation and p.span.start < latent.span.start]
    if not is_numeric(latent):
        return [other for other in earlier if other.term.name == INTERCEPT]
    own = _columns(latent)
    return [other for other in earlier if (is_level(other) and not is_numeric(other)) or _columns(other) <= own]


def _dense(terms: list[LatentTerm], informing: np.ndarray) -> np.ndarray:
    return Design([latent.block for latent in terms], len(informing)).take(np.flatnonzero(informing)).dense()


def _regression(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares, on columns of one size so that their units cannot make them look collinear."""
    sizes = np.linalg.norm(columns, axis=0)
    return (linalg.lstsq(columns / sizes, values, lapack_driver="gelsy")[0].T / sizes).T


def step_of(equations: Equations, latent: LatentTerm) -> float:
    """The change in a term's column whose effect has the prior: a step if it has two values, and otherwise 2 sd."""
    if not is_numeric(latent):
        return 1.0
    informing, simpler = latent.equation.role.informing, simpler_terms(equations, latent)
    values = latent.block.dot(np.ones(latent.block.width))[informing]
    if not simpler or np.ptp(values) == 0:
        return float(np.sqrt(np.mean(values**2)))
    if len(np.unique(values)) == 2 and len(simpler) == 1:
        return float(np.ptp(values))
    columns = _dense(simpler, informing)
    return float(2 * np.std(values - columns @ _regression(columns, values)))


def centring(equations: Equations, at_means: np.ndarray) -> Centring:
    """`at_means` marks the coefficients whose priors hold at the covariates' means."""
    rows = np.flatnonzero(at_means)
    means = np.zeros((len(rows), equations.width))
    for latent in parametric(equations):
        informing, simpler = latent.equation.role.informing, simpler_terms(equations, latent)
        at = np.array([i for other in simpler for i in range(other.span.start, other.span.stop)], dtype=np.intp)
        if not at_means[at].any():
            continue
        if [other.term.name for other in simpler] == [INTERCEPT]:
            found = latent.block.sums(informing / informing.sum())
        else:
            found = _regression(_dense(simpler, informing)[:, at_means[at]], _dense([latent], informing))
        means[np.searchsorted(rows, at[at_means[at]]), latent.span] = found
    return Centring(rows, means)


def centred_sizes(equations: Equations) -> np.ndarray:
    """`Equations.sizes` for the centred coefficients."""
    sizes = equations.sizes.copy()
    for latent in filter(is_numeric, parametric(equations)):
        sizes[latent.span] = step_of(equations, latent) / 2 / latent.equation.role.unit
    return sizes
