"""What a dependence says about those who refuse, for a typical person of the survey.

That person has the survey's own chance of consenting, and if tested has its own chance of being positive. The data fix
those two whatever the dependence is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayessel.likelihoods.copulas.cells import log_cell
from bayessel.likelihoods.copulas.families import Copula
from bayessel.model.dependence import ODDS_RATIO, Consequences, Dependence, KendallsTau
from bayessel.model.distributions import Prior
from bayessel.terms.links import Link

TAU_BOUND = 0.85
#: The table of consequences has so many values of tau, and stops this far short of perfect dependence.
_POINTS, _FURTHEST_TAU = 193, 0.96
#: Beyond a million to one, an odds ratio only says that the copula rules a kind of person out.
_LARGEST_LOG_ODDS = 14.0
#: What is known of the effects on a rarer outcome comes from the groups at most risk, so they set the attenuation.
_RARE = 0.1


@dataclass(frozen=True)
class TypicalPerson:
    """Saved fits rebuild their priors from this, so how it is found and used must never change."""

    consent: float
    positivity: float
    links: tuple[Link, Link]
    #: Whether `positivity` is among those who consent. It is not for the untreated in a model of a treatment.
    consented: int = 1

    @property
    def share(self) -> float:
        """Of people like this."""
        return self.consent if self.consented else 1 - self.consent

    @classmethod
    def of(cls, codes: np.ndarray, links: tuple[Link, Link]) -> "TypicalPerson":
        """From codes of 0 for a refusal, 1 for a negative, 2 for a positive and -1 for someone who was not asked."""
        return cls(float(np.mean(codes[codes >= 0] > 0)), float(np.mean(codes[codes > 0] == 2)), links)

    def _log_odds(self, copula: Copula, risk: np.ndarray, dependence: np.ndarray, consented: int) -> np.ndarray:
        """Of being positive given consent or refusal, at these predictors of the outcome and the dependence."""
        eta = np.array([np.full(len(risk), self.links[0].predictor(np.asarray(self.consent))), risk, dependence])
        names = [link.name for link in self.links]
        return log_cell(copula, names, eta, (consented, 1))[0] - log_cell(copula, names, eta, (consented, 0))[0]

    def _risk(self, copula: Copula, dependence: np.ndarray) -> np.ndarray:
        """The outcome's predictor that gives this positivity, at each predictor of the dependence."""
        # Prevalence lies between that with no refuser positive and that with every refuser positive.
        bounds = self.share * self.positivity + np.array([0, 1 - self.share])
        low, high = np.multiply.outer(self.links[1].predictor(bounds), np.ones(len(dependence)))
        for _ in range(40):
            risk = (low + high) / 2
            below = self._log_odds(copula, risk, dependence, self.consented) < special.logit(self.positivity)
            low, high = np.where(below, risk, low), np.where(below, high, risk)
        return risk

    def log_odds_ratio(self, copula: Copula, dependence: np.ndarray) -> np.ndarray:
        """Of being positive, given refusal over given consent."""
        found = self._log_odds(copula, self._risk(copula, dependence), dependence, 0) - special.logit(self.positivity)
        return np.clip(found, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)

    def attenuation(self, copula: Copula, dependence: np.ndarray) -> np.ndarray:
        """How far the outcome's predictor must move, to move that of positivity among the tested by one."""
        risk, predictor = self._risk(copula, dependence), self.links[1].predictor
        moved = (self._log_odds(copula, risk + move, dependence, self.consented) for move in (1e-3, -1e-3))
        up, down = map(special.expit, moved)
        return 2e-3 / (predictor(up) - predictor(down))


def kendalls_tau(copula: Copula, people: Sequence[TypicalPerson]) -> KendallsTau:
    """The dependence as people read it. By default it is uniform, short of where the likelihood turns to a ridge.

    `people` has one for each group whose binary outcome is seen: the tested, or else the untreated and the treated.
    """
    low, high = (round(float(np.clip(0.95 * end, -TAU_BOUND, TAU_BOUND)), 3) + 0.0 for end in copula.tau_range)
    bend = (copula.eta(0.5 * copula.sign), 0.5) if copula.family.one_sided else (0.0, 1 / (3 * copula.family.unit))
    default = Prior.of("Uniform", lower=low, upper=high)

    def tabulate() -> Consequences:
        taus = _FURTHEST_TAU * np.linspace(copula.tau_range[0], copula.tau_range[1], _POINTS)
        dependence = tau.inverse(taus)
        informative = [replace(own, positivity=float(np.clip(own.positivity, _RARE, 1 - _RARE))) for own in people]
        shares = np.array([person.share for person in people])
        attenuation = shares / shares.sum() @ [person.attenuation(copula, dependence) for person in informative]
        return Consequences(taus, attenuation, np.minimum.accumulate(people[-1].log_odds_ratio(copula, dependence)))

    reach = copula.tau_range, f"the {copula} copula"
    tau = KendallsTau("tau", copula.tau, *reach, default, bend, tabulate if people else None, len(people) == 1)
    return tau


def implied_odds_ratio(dependence: Dependence) -> str:
    """What the prior on the dependence says of the refusers' odds, in a sentence."""
    consequences = dependence.tau.consequences
    median = consequences.odds_ratio(dependence.quantile(np.array([0.5])))[0]
    # Tau falls as the ratio rises.
    above_a_tenth, above_ten = dependence.cdf(consequences.at_odds_ratio(np.array([0.1, 10.0])))
    return (
        f"Under the prior, the refusers' odds over those of tested people like them ({ODDS_RATIO}) have a median of "
        f"{float(f'{median:.2g}'):g}, are below 0.1 with probability {1 - above_a_tenth:.0%}, and above 10 with "
        f"probability {above_ten:.0%}."
    )
