"""The joint prior of a BYM2 term: a total sd, and the spatial share of the variance (Riebler et al. 2016)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.interpolate import CubicSpline

from bayessel.algebra.fields import FactorBasis, bordered_log_determinant
from bayessel.model.distributions import Prior
from bayessel.model.equations import Equations, LatentTerm
from bayessel.terms.smooths import Smooth

_SPATIAL = ":spatial"


def is_bym2(latent: LatentTerm) -> bool:
    return isinstance(latent.term, Smooth) and latent.term.kind == "bym2"


def _prior_names(latent: LatentTerm) -> list[str]:
    """Of the total sd and the share, under the name of the whole term. Only its first part has them."""
    name = latent.name.replace(_SPATIAL, "", 1)
    return [name, f"{name}:share"] if is_bym2(latent) and _SPATIAL in latent.name else []


def default_priors(latent: LatentTerm, sd: Prior) -> dict[str, Prior]:
    """The share has a penalised-complexity prior (Simpson et al. 2017), and is below a half with probability 2/3."""
    return dict(zip(_prior_names(latent), (sd, Prior.of("PCShare", u=0.5, alpha=2 / 3)), strict=False))


def _divergence(basis: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Twice the Kullback-Leibler divergence from a share of zero. The basis's columns are the field's own axes."""
    excess = np.outer(shares, np.einsum("ij,ij->j", basis, basis) - 1)
    return (excess - np.log1p(excess)).sum(axis=1)


def _sparse_divergence(basis: FactorBasis, shares: np.ndarray) -> np.ndarray:
    """The same from determinants at a few shares. Over the share's square it is smooth, and level at both ends."""
    (areas, rank), logits = basis.shape, np.linspace(-11, 9, 21)
    excess, identity = basis.variances().sum() - rank, sparse.eye_array(areas, format="csr")

    def log_determinant(share: float) -> float:
        return bordered_log_determinant((1 - share) * basis.precision + share * identity, basis.means)

    base = log_determinant(0.0)
    ratios = [(share * excess - log_determinant(share) + base) / share**2 for share in special.expit(logits)]
    curve = CubicSpline(logits, np.log(np.maximum(ratios, 1e-300)))
    return shares**2 * np.exp(curve(np.clip(special.logit(shares), logits[0], logits[-1])))


@dataclass(frozen=True, eq=False)
class Bym2:
    #: The positions of its two parts among the smooths.
    spatial: int
    iid: int
    sd: Prior
    share: Prior
    #: Of the scaled field.
    basis: np.ndarray | FactorBasis

    @cached_property
    def _below(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior is exponential in the distance from no spatial structure, and is cut at a share of one."""
        shares, basis = special.expit(np.linspace(-16, 16, 1601)), self.basis
        divergence = _divergence(basis, shares) if isinstance(basis, np.ndarray) else _sparse_divergence(basis, shares)
        # Where every area is an island, the two parts are one model, and distance is measured by the share itself.
        distance = np.sqrt(divergence.clip(0)) + 1e-6 * shares
        distance /= distance[-1]
        rates = np.sinh(np.linspace(-6, 8, 2000))
        at = np.interp(self.share.parameters["u"], shares, distance)
        rate = np.interp(self.share.parameters["alpha"], np.expm1(-rates * at) / np.expm1(-rates), rates)
        return np.expm1(-rate * distance) / np.expm1(-rate), shares

    def share_at(self, quantiles: np.ndarray) -> np.ndarray:
        """The share's prior quantile function."""
        found = np.interp(quantiles, *self._below) if self.share.dist == "PCShare" else self.share.quantile(quantiles)
        return np.clip(found, 1e-7, 1 - 1e-7)


def bym2_terms(equations: Equations, named: dict[str, Prior]) -> list[Bym2]:
    found, names = [], [latent.name for latent in equations.smooths]
    for i, latent in enumerate(equations.smooths):
        if own := _prior_names(latent):
            assert latent.block.table is not None
            partner = names.index(latent.name.replace(_SPATIAL, ":iid", 1))
            found.append(Bym2(i, partner, named[own[0]], named[own[1]], latent.block.table))
    return found
