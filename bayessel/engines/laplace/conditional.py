"""The Gaussian approximation to the coefficients at one value of the leading one.

Laplace's method expands the likelihood at the mode. Here its derivatives are averaged over each row's own uncertainty,
which makes the Gaussian the variational one (Opper and Archambeau 2009). That centres it on the posterior mean, which
matters for rare outcomes, and makes the marginal likelihood right to the next order.
"""

from dataclasses import dataclass

import numpy as np

from bayessel.additive.arrow import Arrow, ArrowFactor
from bayessel.additive.likelihood import Likelihood
from bayessel.additive.priors import AdditivePriors
from bayessel.additive.rows import second_derivative
from bayessel.engines.laplace.scales import ScalePosterior, scale_groups

_MOST_ROUNDS = 40
#: A round's marginal likelihood has errors of the second order, so these need not be tight.
_SMALL_GAIN, _SMALL_CHANGE = 0.1, 0.2
#: A round is taken back if it leaves this much to gain, and this many times what there was before.
_OVERSHOOT = 3.0
#: No row's predictor is averaged over more than this many of its units either way.
_WIDEST = 1.5


@dataclass(frozen=True, eq=False)
class Start:
    #: The coefficients, with each intercept at the covariates' means.
    mean: np.ndarray
    #: Each coefficient's prior sd, in its prior's widths.
    sds: np.ndarray
    #: Each row's root of the covariance of its predictors, shape (axes, slots, rows). None means no uncertainty.
    roots: np.ndarray | None = None

    def towards(self, other: "Start", share: float) -> "Start":
        mean, sds = self.mean + share * (other.mean - self.mean), self.sds * (other.sds / self.sds) ** share
        return Start(mean, sds, self.roots)


@dataclass(frozen=True, eq=False)
class Node:
    start: Start
    information: Arrow
    scales: list[ScalePosterior]
    log_evidence: float
    settled: bool


class Conditional:
    """A model's posterior with its leading coefficient, if it has one, held fixed."""

    def __init__(self, likelihood: Likelihood, priors: AdditivePriors) -> None:
        self.likelihood, self.priors, self.equations = likelihood, priors, likelihood.equations
        self.groups = scale_groups(self.equations, priors)
        #: The leading coefficient's position, as a list that is empty without one.
        self.held = [] if priors.leading is None else [priors.leading.index]
        spans = [list(range(equation.span.start, equation.span.stop)) for equation in self.equations]
        self._uncertain = [i for i, own in enumerate(spans) if own != self.held]

    def first_start(self) -> Start:
        sds = np.ones(self.equations.width)
        for group in self.groups:
            sds[group.members] = group.start
        return Start(self.equations.starting_values(), sds)

    def gradient(self, derivatives: np.ndarray) -> np.ndarray:
        """Of the log-likelihood, in the centred coefficients."""
        gradient = self.likelihood.gradient(derivatives)
        gradient -= gradient[self.priors.intercepts] @ self.priors.means
        gradient[self.held] = 0.0
        return gradient

    def _centring(self, matrix: Arrow) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Within the core: the intercepts, their covariates' means, and the leading coefficient."""
        held = matrix.in_core(np.array(self.held, dtype=np.intp))
        return matrix.in_core(self.priors.intercepts), matrix.split(self.priors.means.T)[0].T, held

    def _information(self, derivatives: np.ndarray) -> Arrow:
        matrix = self.likelihood.arrow(derivatives)
        (rows, means, held), core, link = self._centring(matrix), matrix.core, matrix.link
        link -= link[:, rows] @ means
        core -= core[:, rows] @ means
        core -= means.T @ core[rows]
        core[held] = core[:, held] = link[:, held] = 0.0
        return matrix

    def precisions(self, sds: np.ndarray) -> np.ndarray:
        return (sds * self.priors.widths) ** -2.0

    def pull(self, mean: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """The prior's pull on the coefficients."""
        pull = precisions * (self.priors.centres - mean)
        pull[self.held] = 0.0
        return pull

    def factor(self, information: Arrow, precisions: np.ndarray) -> ArrowFactor:
        factor = information.factor(precisions, repair=True)
        assert factor is not None
        return factor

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

    def _averaged(self, start: Start) -> tuple[float, np.ndarray]:
        """The rows' average derivatives, and the height of the quadratic with the likelihood's own average."""
        response, roots = self.likelihood.response, start.roots
        eta = self.likelihood.eta(self.priors.uncentred(start.mean))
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

    def _scales(self, mean: np.ndarray, covariance: Arrow, sds: np.ndarray) -> list[ScalePosterior]:
        widths, found = self.priors.widths, []
        mean, variances = (mean - self.priors.centres) / widths, covariance.whole_diagonal() / widths**2
        for group in self.groups:
            at = group.members
            spread = covariance.core[np.ix_(*[covariance.in_core(at)] * 2)] if group.rotated else variances[at]
            found.append(group.posterior(mean[at], spread, sds[at]))
        return found

    def fit(self, start: Start, negligible: float = -np.inf) -> Node:
        """Newton's method, with the scales and the rows' uncertainty brought up to date in each round.

        One round will do where the log marginal likelihood is below `negligible`.
        """
        previous, last_gain, rate, before = np.inf, np.inf, 1.0, start
        for rounds in range(1, _MOST_ROUNDS + 1):
            height, derivatives = self._averaged(start)
            gradient, information = self.gradient(derivatives), self._information(derivatives)
            mean, sds, precisions = start.mean, start.sds.copy(), self.precisions(start.sds)
            factor, pull = self.factor(information, precisions), self.pull(mean, precisions)
            step = factor.solve(gradient + pull)
            gain = float(step @ (gradient + pull) / 2)
            if start.roots is None and gain > 10 and rounds < _MOST_ROUNDS // 2:
                start = Start(mean + self._short(step), sds)
                continue
            if gain > _OVERSHOOT * max(last_gain, 1) and before.roots is not None and rounds < _MOST_ROUNDS // 2:
                # Short rounds would take dozens to come back from there.
                start, rate = before.towards(start, 0.2), max(rate / 2, 0.2)
                continue
            covariance, before = factor.selected_inverse, start
            scales = self._scales(mean + step, covariance, sds)
            evidence = height + gain - pull**2 @ (0.5 / precisions) + np.log(precisions).sum() / 2
            evidence += sum(scale.gain for scale in scales) - factor.log_determinant / 2
            settled = gain < _SMALL_GAIN and abs(evidence - previous) < _SMALL_CHANGE
            settled |= evidence < negligible and gain < 3 and start.roots is not None
            # Where the rounds overshoot, they are made shorter.
            rate = max(rate / 2, 0.2) if gain > max(0.8 * last_gain, _SMALL_GAIN) and rounds > 2 else rate
            previous, last_gain = evidence, gain
            for group, scale in zip(self.groups, scales, strict=True):
                sds[group.members] *= (scale.typical / sds[group.members]) ** rate
            precisions = self.precisions(sds)
            step = self.factor(information, precisions).solve(gradient + self.pull(mean, precisions))
            roots = start.roots if settled else self._roots(covariance)
            if roots is not None and start.roots is not None and rate < 1:
                roots = rate * roots + (1 - rate) * start.roots
            start = Start(mean + rate * self._short(step), sds, roots)
            if settled:
                break
        return Node(start, information, scales, float(evidence), bool(settled))

    def _short(self, step: np.ndarray) -> np.ndarray:
        return step / max(1.0, np.abs(step * self.equations.sizes).max() / 0.8)


def _finite(values: np.ndarray) -> np.ndarray:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=-1e3)
