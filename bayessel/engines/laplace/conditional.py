"""The Gaussian approximation to the coefficients at one value of Kendall's tau, and the marginal likelihood there.

INLA (Rue, Martino and Chopin 2009) finds such a Gaussian at each of many values of the hyperparameters. Here only tau
has a grid. The sds and loadings are integrated out one at a time against a single Gaussian, which is found at their
typical values. One round of `ConditionalLaplace.fit` has these steps:

1. Expand the log-likelihood as a quadratic, with height h, gradient g and information H, about the coefficients b.
2. With the prior p, whose precision is Q, the Newton step is d = (H + Q)^-1 s, where s = g + grad log p(b). The
   posterior is then N(b + d, (H + Q)^-1), and integrating it gives

       log p(y | hyperparameters) = h + log p(b) + s'd / 2 - log|H + Q| / 2.

3. Find each hyperparameter's posterior given the others. What integrating over it adds is added to that evidence.
4. Move the hyperparameters to their typical values, the coefficients to their mean under those, and each row's
   uncertainty to what the Gaussian says.

Laplace's method would expand at the mode. Here the derivatives in step 1 are averaged over each row's own uncertainty,
which makes the Gaussian the variational one (Opper and Archambeau 2009). That centres it on the posterior mean, which
matters for rare outcomes, and makes the marginal likelihood right to the next order.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayessel.algebra.information import Information, SelectedInverse
from bayessel.engines.laplace.loadings import LoadingGroup, LoadingPosterior
from bayessel.engines.laplace.prior import GaussianPrior, OwnParts
from bayessel.engines.laplace.scales import ScalePosterior, scale_groups
from bayessel.engines.laplace.skewness import NONE, Skewness, skewness
from bayessel.likelihoods.rows import second_derivative
from bayessel.model.centring import centred_sizes
from bayessel.model.equations import LatentTerm
from bayessel.model.likelihood import Likelihood
from bayessel.model.priors import AdditivePriors

#: A fit usually takes three to eight rounds. Only the first half may be spent on approaching or on stepping back.
_MOST_ROUNDS = 40
#: The rounds have settled once a Newton step would add less than the first to the log posterior, and the evidence has
#: changed by less than the second. A round's evidence has errors of the second order, so these need not be tight.
_SMALL_DECREMENT, _SMALL_CHANGE = 0.1, 0.2
#: While a step would add more than this, the Gaussian is too poor to say anything of the hyperparameters.
_FAR = 10.0
#: With less than this to add, one round is enough to show that a point has no posterior mass.
_ROUGHLY = 3.0
#: A round has overshot if it leaves this much to add, and this many times what there was before.
_OVERSHOOT = 3.0
#: A round counts as slow if it leaves this share of what there was to add. Rounds that circle do so.
_SLOW = 0.8
#: The least share of a round's move that is taken. Less would not settle within the rounds.
_SHORTEST = 0.2
#: A move of the hyperparameters is shortened if the best share of it is below this. Nearer one, that is mostly noise.
_PLAINLY = 0.75
#: No step moves a predictor by more than about this many of its units, over which a probit's quadratic still holds.
_LONGEST_STEP = 0.8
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
class GridPoint:
    start: Start
    information: Information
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
    information: Information


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """The posterior under one expansion and one prior."""

    about: _Expansion
    parts: OwnParts
    #: What the Newton step to its mean adds to the log posterior, which is half the square of Newton's decrement.
    decrement: float

    @classmethod
    def of(cls, about: _Expansion, prior: GaussianPrior) -> "_Gaussian":
        factor, gradient = prior.factor(about.information), about.gradient + prior.gradient(about.mean)
        step = factor.solve(gradient)
        return cls(about, OwnParts(prior, about.mean + step, factor), float(step @ gradient / 2))

    @property
    def log_evidence(self) -> float:
        """Given the hyperparameters."""
        at_mean = self.about.height + self.decrement + self.parts.prior.log_density(self.about.mean)
        return at_mean - self.parts.factor.log_determinant / 2


@dataclass
class _Progress:
    """What the last whole round found, and the share of each round's move that is taken."""

    start: Start
    decrement: float = np.inf
    log_evidence: float = np.inf
    pace: float = 1.0
    rounds: int = 0

    def slow_down(self) -> None:
        self.pace = max(self.pace / 2, _SHORTEST)

    def is_overshot(self, gaussian: _Gaussian) -> bool:
        return self.start.roots is not None and gaussian.decrement > _OVERSHOOT * max(self.decrement, 1)

    def has_settled(self, gaussian: _Gaussian, log_evidence: float) -> bool:
        return gaussian.decrement < _SMALL_DECREMENT and abs(log_evidence - self.log_evidence) < _SMALL_CHANGE

    def record(self, start: Start, gaussian: _Gaussian, log_evidence: float) -> None:
        # The first round with the rows' uncertainty has a new target, so it is not compared with the one before.
        if self.rounds > 1 and gaussian.decrement > max(_SLOW * self.decrement, _SMALL_DECREMENT):
            self.slow_down()
        self.start, self.decrement, self.log_evidence = start, gaussian.decrement, log_evidence
        self.rounds += 1


class ConditionalLaplace:
    """A model's posterior with the intercept of its dependence, if it has one, held fixed."""

    def __init__(self, likelihood: Likelihood, priors: AdditivePriors) -> None:
        self.likelihood, self.priors, self.equations = likelihood, priors, likelihood.equations
        self.groups, links = scale_groups(self.equations, priors), self.equations.loadings
        #: The priors' widths. Those of smooths are in their outcome's units, so that no constant here depends on them.
        self.widths = priors.widths.copy()
        for group in self.groups:
            self.widths[group.members] *= group.measure
        self.unknown_scales = max([len(priors.smooths), *(group.position + 1 for group in self.groups)])
        self.loadings = [LoadingGroup(*pair) for pair in zip(links, priors.loadings, strict=True)]
        #: That intercept's position, as a list that is empty without one.
        self.held = [] if priors.dependence is None else [priors.dependence.index]
        spans = [list(range(equation.span.start, equation.span.stop)) for equation in self.equations]
        self._uncertain = [i for i, own in enumerate(spans) if own != self.held]
        # The last value that was held, and the attenuation there, which is slow to find.
        self._attenuated: tuple[tuple[float, ...], np.ndarray] = (), np.ones(self.equations.width)
        self._sizes = centred_sizes(self.equations)
        # Each coefficient's source, and the position of its loading, which is past the end where it has none.
        self._sources, self._loading = np.arange(self.equations.width), np.full(self.equations.width, len(links))
        for i, loading in enumerate(links):
            self._sources[loading.target], self._loading[loading.target] = loading.source, i
        sources = {i for loading in links for i, _ in loading.twins}
        #: By their positions among the smooths, the ridge terms whose own parts move one predictor alone.
        self.ridges: dict[int, LatentTerm] = {
            i: latent for i, latent in enumerate(self.equations.smooths) if latent.is_ridge and i not in sources
        }

    def first_start(self) -> Start:
        sds = np.ones(self.equations.width)
        for group in self.groups:
            sds[group.members] = group.start
        return Start(self.equations.starting_values(), sds, np.array([group.start for group in self.loadings]))

    def prior(self, start: Start) -> GaussianPrior:
        if (held := tuple(start.mean[self.held])) != self._attenuated[0]:
            self._attenuated = held, self.priors.attenuation(start.mean, self.priors.attenuated)
        centres, widths = self.priors.centres * self._attenuated[1], self.widths * self._attenuated[1]
        loadings, twins = np.append(start.loadings, 0.0), np.flatnonzero(self._loading < len(self.loadings))
        return GaussianPrior(centres, widths, start.sds, self._sources, loadings[self._loading], twins, self.held)

    def gradient(self, derivatives: np.ndarray) -> np.ndarray:
        """Of the log-likelihood, in the centred coefficients."""
        gradient, centring = self.likelihood.gradient(derivatives), self.priors.centring
        gradient -= gradient[centring.rows] @ centring.means
        gradient[self.held] = 0.0
        return gradient

    def _centring(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Within the core: the centring's rows and means, and the coefficient that is held."""
        layout, centring = self.likelihood.design.layout, self.priors.centring
        return layout.in_core(centring.rows), centring.means[:, layout.core], layout.in_core(self.held)

    def _information(self, derivatives: np.ndarray) -> Information:
        """In the centred coefficients."""
        matrix = self.likelihood.information(derivatives)
        (rows, means, held), core, link = self._centring(), matrix.core, matrix.link
        link -= link[:, rows] @ means
        core -= core[:, rows] @ means
        core -= means.T @ core[rows]
        core[held] = core[:, held] = link[:, held] = 0.0
        return matrix

    def _roots(self, covariance: SelectedInverse) -> np.ndarray:
        """`Start.roots`, from the centred coefficients' covariance, which is overwritten."""
        (rows, means, held), members = self._centring(), self.equations.members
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
                rest = self.likelihood.design.row_covariance(covariance, i, j)
                rest -= (roots[:axis, own] * roots[:axis, slot]).sum(axis=0)
                least = 1e-12 * members[i].role.measure ** 2
                roots[axis, slot] = np.sqrt(np.maximum(rest, least)) if i == j else rest / roots[axis, own]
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

    def _skewness(self, position: int, gaussian: _Gaussian) -> Skewness:
        if (ridge := self.ridges.get(position)) is None:
            return NONE
        about, prior, at = gaussian.about, gaussian.parts.prior, ridge.span
        levels = prior.own_parts(about.mean)[at], prior.precisions[at.start] ** -0.5, about.gradient[at]
        return skewness(self.likelihood, ridge, about.eta, *levels, about.information.diagonal()[at])

    def _point(self, start: Start, gaussian: _Gaussian) -> GridPoint:
        """Step 3: each hyperparameter's posterior, and the evidence with all of them integrated out."""
        scales = [group.posterior(gaussian.parts, self._skewness(group.position, gaussian)) for group in self.groups]
        loadings = [group.posterior(gaussian.parts) for group in self.loadings]
        added = sum(scale.added_evidence for scale in scales) + sum(own.added_evidence for own in loadings)
        return GridPoint(start, gaussian.about.information, scales, loadings, gaussian.log_evidence + added, False)

    def _share_to_take(self, start: Start, typical: Start, parts: OwnParts) -> float:
        """Of the move to the typical values, if that would plainly overshoot.

        Each hyperparameter moves as if the others stood still. Where several explain the same thing, as the sds of
        districts and of their one or two clusters do, together they would explain it several times over. If A is the
        information among their moves, the top of the parabola along their sum is at trace(A) / sum(A). A is the
        average information of REML, which takes one solve.
        """
        if len(self.groups) + len(self.loadings) < 2:
            return 1.0
        prior, near, alone = parts.prior, self.prior(start.towards(typical, 1e-3)), []
        for group in self.groups:
            alone.append(replace(prior, sds=prior.sds.copy()))
            alone[-1].sds[group.members] = near.sds[group.members]
        for i in range(len(self.loadings)):
            alone.append(replace(prior, loadings=np.where(self._loading == i, near.loadings, prior.loadings)))
        mean = parts.coefficients
        changes = np.transpose([own.gradient(mean) for own in alone]) - prior.gradient(mean)[:, None]
        information = prior.covariance_of(changes) - changes.T @ parts.factor.solve(changes)
        own, together = np.trace(information), information.sum()
        return float(own / together) if 0 < own < _PLAINLY * together else 1.0

    def _moved(self, point: GridPoint, gaussian: _Gaussian, pace: float) -> Start:
        """Step 4, for the hyperparameters and then the coefficients."""
        sds = point.start.sds.copy()
        for group, scale in zip(self.groups, point.scales, strict=True):
            sds[group.members] = scale.typical
        typical = replace(point.start, sds=sds, loadings=np.array([loading.mean for loading in point.loadings]))
        start = point.start.towards(typical, pace * self._share_to_take(point.start, typical, gaussian.parts))
        return self._stepped(start, _Gaussian.of(gaussian.about, self.prior(start)), pace)

    def _stepped(self, start: Start, gaussian: _Gaussian, pace: float = 1.0) -> Start:
        step = gaussian.parts.coefficients - start.mean
        step /= max(1.0, np.abs(step * self._sizes).max() / _LONGEST_STEP)
        return replace(start, mean=start.mean + pace * step)

    def _with_uncertainty(self, start: Start, gaussian: _Gaussian, pace: float) -> Start:
        """Step 4, for the rows."""
        roots = self._roots(gaussian.parts.factor.selected_inverse)
        return replace(
            start, roots=roots if start.roots is None or pace == 1 else pace * roots + (1 - pace) * start.roots
        )

    def fit(self, start: Start, negligible: float = -np.inf) -> GridPoint:
        """Rounds of the four steps, until they settle. One will do where the evidence is below `negligible`."""
        progress = _Progress(start)
        for rounds in range(1, _MOST_ROUNDS + 1):
            gaussian, early = _Gaussian.of(self._expansion(start), self.prior(start)), rounds < _MOST_ROUNDS // 2
            if early and start.roots is None and gaussian.decrement > _FAR:
                start = self._stepped(start, gaussian)
                continue
            if early and progress.is_overshot(gaussian):
                # Slow rounds would take dozens to come back from there.
                start = progress.start.towards(start, _SHORTEST)
                progress.slow_down()
                continue
            point = self._point(start, gaussian)
            has_no_mass = point.log_evidence < negligible and gaussian.decrement < _ROUGHLY and start.roots is not None
            settled = has_no_mass or progress.has_settled(gaussian, point.log_evidence)
            progress.record(start, gaussian, point.log_evidence)
            start = self._moved(point, gaussian, progress.pace)
            if settled:
                return replace(point, start=start, settled=True)
            start = self._with_uncertainty(start, gaussian, progress.pace)
        return replace(point, start=start)


def _finite(values: np.ndarray) -> np.ndarray:
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=-1e3)
