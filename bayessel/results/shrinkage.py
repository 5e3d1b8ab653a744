"""Whether the priors have plainly moved the answer to a question away from what the data say.

Where a group has a coefficient of its own under a flat prior, the fit reproduces the group's number of cases. Whatever
it falls short by is the prior's doing, and in standard errors that is how far the answer has been shrunk.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayessel.errors import listing, warn
from bayessel.model.specification import Specification
from bayessel.results.questions import follows
from bayessel.terms.formula import parse_variable
from bayessel.terms.parametric import Parametric

#: An answer that is moved by this many standard errors has lost about five points of coverage, or more.
_PLAINLY = 0.6
#: A curve is meant to smooth over chance, so it is faulted only for gaps that chance gives less often than this.
_CHANCE = 0.01
#: The scores are averaged over this many draws, which leaves them good to a tenth of a standard error.
_DRAWS = 100
#: With more groups than this, a table is a map or a curve and not a comparison.
_MOST_GROUPS = 30


@dataclass(frozen=True, eq=False)
class Residuals:
    """For each row with a response, the slope and curvature of its log-likelihood in the outcome's predictor."""

    scores: np.ndarray
    information: np.ndarray

    @classmethod
    def of(cls, components: Sequence[tuple[Specification, np.ndarray]], draws: np.ndarray) -> "Residuals":
        """Their posterior means. `components` gives each model that is averaged over, with its draws' positions."""
        every, scores, information = max(len(draws) // _DRAWS, 1), [], []
        for own, rows in components:
            slot, step = own.outcome.role.slot, 1e-3
            for eta in own.etas(draws[rows[rows % every == 0]], own.response.used):
                scores.append(own.response.scores(eta)[slot])
                # A curvature needs far fewer draws.
                if len(scores) % 10 == 1:
                    eta[slot] += step
                    information.append((scores[-1] - own.response.scores(eta)[slot]) / step)
        return cls(np.mean(scores, axis=0), np.mean(information, axis=0))

    def gaps(self, codes: np.ndarray, count: int) -> np.ndarray:
        """How far each group's data lie above the fit, in standard errors, beside the other groups'."""
        scores, information = (np.bincount(codes, values, count) for values in (self.scores, self.information))
        shares = np.maximum(information, 0) / np.maximum(information, 0).sum()
        variance = information * (1 - shares)
        return np.where(variance > 0, scores - shares * scores.sum(), 0) / np.sqrt(np.maximum(variance, 1e-300))


def judged_term(specification: Specification, codes: np.ndarray) -> tuple[str, float] | None:
    """The name of the term that tells these groups apart, and the gap that would show its prior to have shrunk them.

    Ridge terms and fields are passed over, since to shrink is what they are for.
    """
    count = int(codes.max()) + 1
    for latent in specification.equations.terms if 2 <= count <= _MOST_GROUPS else []:
        term, names = latent.term, [name for text in latent.term.variables for name in parse_variable(text).names()]
        if latent.equation is not specification.outcome or len(names) != 1:
            continue
        values = specification.data[names[0]]
        if isinstance(term, Parametric) and term.width >= values.nunique() - 1 and follows(codes, values):
            return latent.name, _PLAINLY
        if not isinstance(term, Parametric) and term.spline is not None and follows(codes, values):
            return latent.name, -float(special.ndtri(_CHANCE / 2 / count))
    return None


def warn_of_shrinkage(name: str, limit: float, gaps: np.ndarray, labels: pd.Index) -> None:
    """`name` is the prior's."""
    if (far := np.abs(gaps) > limit).any():
        warn(
            f"The prior on {name!r} has shrunk this answer: for {labels.name} {listing(labels[far], 5)} it is up to "
            f"{np.abs(gaps).max():.1f} standard errors from what the data say, so differences are too small and "
            "intervals may miss. Give it a wider prior of its own in priors=."
        )
