"""What a dependence says about those who refuse, for a typical person of the survey.

That person has the survey's own chance of consenting, and if tested has its own chance of being positive. The data fix
those two whatever the dependence is.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayessel.additive.distributions import Prior
from bayessel.additive.readings import ODDS_RATIO, Consequences, Leading, Reading
from bayessel.copulas.cells import log_cell
from bayessel.copulas.families import Copula
from bayessel.terms.links import Link

TAU_BOUND = 0.85
#: The table of consequences has so many values of tau, and stops this far short of perfect dependence.
_POINTS, _FURTHEST_TAU = 193, 0.96
#: Beyond a million to one, an odds ratio only says that the copula rules a kind of person out.
_LARGEST_LOG_ODDS = 14.0


@dataclass(frozen=True)
class TypicalPerson:
    """Saved fits rebuild their priors from this, so how it is found and used must never change."""

    consent: float
    positivity: float
    links: tuple[Link, Link]

    @classmethod
    def of(cls, codes: np.ndarray, links: tuple[Link, Link]) -> "TypicalPerson":
        """From codes of 0 for a refusal, 1 for a negative, 2 for a positive and -1 for someone who was not asked."""
        return cls(float(np.mean(codes[codes >= 0] > 0)), float(np.mean(codes[codes > 0] == 2)), links)

    def _log_odds(self, copula: Copula, risk: np.ndarray, dependence: np.ndarray, consented: int) -> np.ndarray:
        """Of being positive given consent or refusal, at these predictors of the outcome and the dependence."""
        eta = np.array([np.full(len(risk), self.links[0].predictor(np.asarray(self.consent))), risk, dependence])
        names = [link.name for link in self.links]
        return log_cell(copula, names, eta, (consented, 1))[0] - log_cell(copula, names, eta, (consented, 0))[0]

    def consequences(self, copula: Copula, taus: np.ndarray, dependence: np.ndarray) -> Consequences:
        """At each tau, whose predictor is `dependence`."""
        link, seen = self.links[1], special.logit(self.positivity)
        # Prevalence lies between that with no refuser positive and that with every refuser positive.
        bounds = self.consent * self.positivity + np.array([0, 1 - self.consent])
        low, high = np.multiply.outer(link.predictor(bounds), np.ones(len(taus)))
        for _ in range(40):
            risk = (low + high) / 2
            below = self._log_odds(copula, risk, dependence, 1) < seen
            low, high = np.where(below, risk, low), np.where(below, high, risk)
        up, down = (special.expit(self._log_odds(copula, risk + move, dependence, 1)) for move in (1e-3, -1e-3))
        ratio = np.clip(self._log_odds(copula, risk, dependence, 0) - seen, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
        return Consequences(taus, 2e-3 / (link.predictor(up) - link.predictor(down)), np.minimum.accumulate(ratio))


def kendalls_tau(copula: Copula, person: TypicalPerson) -> Reading:
    """The dependence as people read it. By default it is uniform, short of where the likelihood turns to a ridge."""
    low, high = (round(float(np.clip(0.95 * end, -TAU_BOUND, TAU_BOUND)), 3) + 0.0 for end in copula.tau_range)
    bend = (copula.eta(0.5 * copula.sign), 0.5) if copula.family.one_sided else (0.0, 1 / (3 * copula.family.unit))
    default = Prior.of("Uniform", lower=low, upper=high)

    def tabulate() -> Consequences:
        taus = _FURTHEST_TAU * np.linspace(copula.tau_range[0], copula.tau_range[1], _POINTS)
        return person.consequences(copula, taus, reading.inverse(taus))

    reading = Reading("tau", copula.tau, copula.tau_range, f"the {copula} copula", default, bend, tabulate)
    return reading


def implied_odds_ratio(leading: Leading) -> str:
    """What the prior on the dependence says of the refusers' odds, in a sentence."""
    consequences = leading.reading.consequences
    median = consequences.odds_ratio(leading.quantile(np.array([0.5])))[0]
    # Tau falls as the ratio rises.
    above_a_tenth, above_ten = leading.cdf(consequences.at_odds_ratio(np.array([0.1, 10.0])))
    return (
        f"Under the prior, the refusers' odds over those of tested people like them ({ODDS_RATIO}) have a median of "
        f"{float(f'{median:.2g}'):g}, are below 0.1 with probability {1 - above_a_tenth:.0%}, and above 10 with "
        f"probability {above_ten:.0%}."
    )
