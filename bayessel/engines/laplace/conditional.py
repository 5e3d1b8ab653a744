"""The Gaussian approximation to the coefficients at one value of the leading one.

Laplace's method expands the likelihood at the mode. Here its derivatives are averaged over each row's own uncertainty,
which makes the Gaussian the variational one (Opper and Archambeau 2009). That centres it on the posterior mean, which
matters for rare outcomes, and makes the marginal likelihood right to the next order.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayessel.algebra.arrow import Arrow
from bayessel.engines.laplace.loadings import LoadingGroup, LoadingPosterior
from bayessel.engines.laplace.prior import GaussianPrior
from bayessel.engines.laplace.scales import CommonSd, ScalePosterior, scale_groups
from bayessel.engines.laplace.skewness import skewness
from bayessel.likelihoods.rows import second_derivative
from bayessel.model.centring import centred_sizes
from bayessel.model.equations import LatentTerm
from bayessel.model.likelihood import Likelihood
from bayessel.model.priors import AdditivePriors

_MOST_ROUNDS = 40
#: A round's marginal likelihood has errors of the second order, so these need not be tight.
_SMALL_GAIN, _SMALL_CHANGE = 0.1, 0.2
#: A round is taken back if it leaves this much to gain, and this many times what there was before.
_OVERSHOOT = 3.0
#: No row's predictor is averaged over more than this many of its units either way.
_WIDEST = 1.5


@dataclass(frozen=True, eq=False)
class Start:
    #: The centred coefficients.
    mean: np.ndarray
    #: Each coefficient's prior sd, in its prior's widths.
    sds: np.ndarray
    loadings: np.ndarray
    #: Each row's root of the covariance of its predictors, shape (axes, slots, rows). None means no uncertainty.
    roots: np.ndarray | None = None

    def towards(self, other: "Start", share: float) -> "Start":
        mean, sds = self.mean + share * (other.mean - self.mean), self.sds * (other.sds / self.sds) ** share
        return Start(mean, sds, self.loadings + share * (other.loadings - self.loadings), self.roots)


@dataclass(frozen=True, eq=False)
class Node:
    start: Start
    information: Arrow
    scales: list[ScalePosterior]
    loadings: list[LoadingPosterior]
    log_evidence: float
    settled: bool


@dataclass(frozen=True, eq=False)
class _Expansion:
    """The quadratic that stands for the log-likelihood, about some centred coefficients and their predictors."""

    mean: np.ndarray
    eta: np.ndarray
    height: float
    gradient: np.ndarray
    information: Arrow


class Conditional:
    """A model's posterior with its leading coefficient, if it has one, held fixed."""

    def __init__(self, likelihood: Likelihood, priors: AdditivePriors) -> None:
        self.likelihood, self.priors, self.equations = likelihood, priors, likelihood.equations
        self.groups, links = scale_groups(self.equations, priors), self.equations.loadings
        self.loadings = [LoadingGroup(*pair) for pair in zip(links, priors.loadings, strict=True)]
        #: The leading coefficient's position, as a list that is empty without one.
        self.held = [] if priors.dependence is None else [priors.dependence.index]
        spans = [list(range(equation.span.start, equation.span.stop)) for equation in self.equations]
        self._uncertain = [i for i, own in enumerate(spans) if own != self.held]
        self._sizes = centred_sizes(self.equations)
        # Each coefficient's source, and the position of its loading, which is past the end where it has none.
        self._sources, self._loading = np.arange(self.equations.width), np.full(self.equations.width, len(links))
        for i, loading in enumerate(links):
            self._sources[loading.target], self._loading[loading.target] = loading.source, i
        sources = {i for loading in links for i, _ in loading.twins}
        #: By their groups' positions, the ridge terms whose own parts move one predictor alone.
        self.ridges: dict[int, LatentTerm] = {
            i: placed for i, placed in enumerate(self.equations.smooths) if placed.is_ridge and i not in sources
        }

    def first_start(self) -> Start:
        sds = np.ones(self.equations.width)
        for group in self.groups:
            sds[group.members] = group.start
        return Start(self.equations.starting_values(), sds, np.array([group.start for group in self.loadings]))

    def prior(self, start: Start) -> GaussianPrior:
        priors, twins = self.priors, np.flatnonzero(self._loading < len(self.loadings))
        attenuation, loadings = priors.attenuation(start.mean, priors.attenuated), np.append(start.loadings, 0.0)
        centres, widths = priors.centres * attenuation, priors.widths * attenuation
        return GaussianPrior(centres, widths, start.sds, self._sources, loadings[self._loading], twins, self.held)

    def gradient(self, derivatives: np.ndarray) -> np.ndarray:
        """Of the log-likelihood, in the centred coefficients."""
        gradient, centring = self.likelihood.gradient(derivatives), self.priors.centring
        gradient -= gradient[centring.rows] @ centring.means
        gradient[self.held] = 0.0
        return gradient

    def _centring(self, matrix: Arrow) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Within the core: the centring's rows and means, and the leading coefficient."""
        held, centring = matrix.in_core(np.array(self.held, dtype=np.intp)), self.priors.centring
        return matrix.in_core(centring.rows), matrix.split(centring.means.T)[0].T, held

    def _information(self, derivatives: np.ndarray) -> Arrow:
        matrix = self.likelihood.arrow(derivatives)
        (rows, means, held), core, link = self._centring(matrix), matrix.core, matrix.link
        link -= link[:, rows] @ means
        core -= core[:, rows] @ means
        core -= means.T @ core[rows]
        core[held] = core[:, held] = link[:, held] = 0.0
        return matrix

    def _roots(self, covariance: Arrow) -> np.ndarray:
        (rows, means, held), members = self._centring(covariance), self.equations.members
        core, link = covariance.core, covariance.link
        core[held] = core[:, held] = 0.0
        core[rows] -= means @ core
        core[:, rows] -= core @ means.T
        link[:, rows] -= link @ means.T
        roots = np.zeros((len(self._uncertain), len(self.equations.constants), len(self.likelihood.response.rows)))
        for axis, i in enumerate(self._uncertain):
            own = members[i].role.slot
            for j in self._uncertain[axis:]:
                slot = members[j].role.slot
                rest = self.likelihood.row_covariance(covariance, i, j) - (roots[:axis, own] * roots[:axis, slot]).sum(
                    0
                )
                roots[axis, slot] = np.sqrt(np.maximum(rest, 1e-12)) if i == j else rest / roots[axis, own]
        for i in self._uncertain:
            part = roots[:, members[i].role.slot]
            part /= np.maximum(1, np.sqrt((part**2).sum(axis=0)) / (_WIDEST * members[i].role.unit))
        return roots

    def _expansion(self, start: Start) -> _Expansion:
        eta = self.likelihood.eta(self.priors.centring.uncentred(start.mean))
        height, derivatives = self._averaged(eta, start.roots)
        return _Expansion(start.mean, eta, height, self.gradient(derivatives), self._information(derivatives))

    def _averaged(self, eta: np.ndarray, roots: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The rows' average derivatives, and the height of the quadratic with the likelihood's own average."""
        response = self.likelihood.response
        middle = _finite(response.derivatives(eta))
        if roots is None:
            return float(middle[0].sum()), middle
        # Gauss and Hermite's three-point rule along each axis.
        change = -2 * len(roots) * middle
        for root in np.sqrt(3) * roots:
            change += response.derivatives(eta + root)
            change += response.derivatives(eta - root)
        change = _finite(change / 6)
        slots, quartic = [self.equations.members[i].role.slot for i in self._uncertain], 0.0
        for i, a in enumerate(slots):
            for b in slots[i:]:
                bends = change[second_derivative(len(eta), a, b)]
                quartic += (1 if a == b else 2) * (roots[:, a] * roots[:, b]).sum(axis=0) @ bends
        return float(middle[0].sum() - quartic / 4), middle + change

    def _scales(
        self, about: _Expansion, prior: GaussianPrior, mean: np.ndarray, covariance: Arrow
    ) -> list[ScalePosterior]:
        """Each scale's posterior given the others, from the coefficients' approximate mean and covariance."""
        widths, found = prior.widths, []
        own, variances = prior.own_parts(mean) / widths, prior.own_variances(covariance) / widths**2
        effects, information = prior.own_parts(about.mean), about.information.whole_diagonal()
        for i, group in enumerate(self.groups):
            at, spread = group.members, variances[group.members]
            if group.rotated:
                spread = prior.own_covariance(covariance, at) / np.outer(widths[at], widths[at])
            if i in self.ridges and isinstance(group, CommonSd):
                levels = effects[at], prior.precisions[at[0]] ** -0.5, about.gradient[at], information[at]
                correction = skewness(self.likelihood, self.ridges[i], about.eta, *levels)
                found.append(group.posterior(own[at], spread, prior.sds[at], correction))
            else:
                found.append(group.posterior(own[at], spread, prior.sds[at]))
        return found

    def _typical(self, start: Start, scales: list[ScalePosterior], loadings: list[LoadingPosterior]) -> Start:
        """The same start, with each scale and loading at the value that best stands for its posterior."""
        sds = start.sds.copy()
        for group, scale in zip(self.groups, scales, strict=True):
            sds[group.members] = scale.typical
        return replace(start, sds=sds, loadings=np.array([loading.mean for loading in loadings]))

    def fit(self, start: Start, negligible: float = -np.inf) -> Node:
        """Newton's method, with the scales, the loadings and the rows' uncertainty brought up to date in each round.

        One round will do where the log marginal likelihood is below `negligible`.
        """
        previous, last_gain, rate, before = np.inf, np.inf, 1.0, start
        for rounds in range(1, _MOST_ROUNDS + 1):
            about, prior = self._expansion(start), self.prior(start)
            factor, gradient = prior.factor(about.information), about.gradient + prior.gradient(start.mean)
            step = factor.solve(gradient)
            gain = float(step @ gradient / 2)
            if start.roots is None and gain > 10 and rounds < _MOST_ROUNDS // 2:
                start = replace(start, mean=start.mean + self._short(step))
                continue
            if gain > _OVERSHOOT * max(last_gain, 1) and before.roots is not None and rounds < _MOST_ROUNDS // 2:
                # Short rounds would take dozens to come back from there.
                start, rate = before.towards(start, 0.2), max(rate / 2, 0.2)
                continue
            covariance, before = factor.selected_inverse, start
            scales = self._scales(about, prior, start.mean + step, covariance)
            loadings = [group.posterior(prior, start.mean + step, covariance) for group in self.loadings]
            evidence = about.height + gain + prior.log_density(start.mean) - factor.log_determinant / 2
            evidence += sum(scale.gain for scale in scales) + sum(loading.gain for loading in loadings)
            settled = gain < _SMALL_GAIN and abs(evidence - previous) < _SMALL_CHANGE
            settled |= evidence < negligible and gain < 3 and start.roots is not None
            # Where the rounds overshoot, they are made shorter.
            rate = max(rate / 2, 0.2) if gain > max(0.8 * last_gain, _SMALL_GAIN) and rounds > 2 else rate
            previous, last_gain = evidence, gain
            start = start.towards(self._typical(start, scales, loadings), rate)
            prior = self.prior(start)
            step = prior.factor(about.information).solve(about.gradient + prior.gradient(start.mean))
            roots = start.roots if settled else self._roots(covariance)
            if roots is not None and start.roots is not None and rate < 1:
                roots = rate * roots + (1 - rate) * start.roots
            start = replace(start, mean=start.mean + rate * self._short(step), roots=roots)
            if settled:
                break
        return Node(start, about.information, scales, loadings, float(evidence), bool(settled))

    def _short(self, step: np.ndarray) -> np.ndarray:
        return step / max(1.0, np.abs(step * self._sizes).max() / 0.8)


def _finite(values: np.ndarray) -> np.ndarray:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=-1e3)
