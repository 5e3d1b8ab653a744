"""How a place's effects on consent and on the outcome are related: as a linked model finds, or another one betrays."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg

from bayessel.engines.checks import Check
from bayessel.model.equations import LatentTerm
from bayessel.results.draws import Draws
from bayessel.selection.base import SurveyFit
from bayessel.selection.linking import place_of, smooths_of

#: Chance gives a score this far out in about one survey in a hundred.
_PLAINLY = 2.5


def correlations(fit: SurveyFit) -> Draws:
    """For each linked column, the correlation of a place's effects on refusal and on the outcome."""
    equations, found = fit.model.specification.equations, []
    loadings = fit.variable("loading")
    for loading, values in zip(equations.loadings, loadings.T, strict=True):
        source, own = (np.linalg.norm(fit.sds[:, side], axis=1) for side in zip(*loading.twins, strict=True))
        found.append(-values * source / np.hypot(values * source, own))
    return Draws(pd.Index(fit.model.specification.linked, name="place"), np.column_stack(found))


def _score(fit: SurveyFit, sources: list[LatentTerm], target: LatentTerm) -> float:
    """The score of a loading at zero, in standard errors.

    The outcome's effects are proportional to its residuals, summed by place. So the score is a sum of one term for each
    of the sources' independent coefficients, and under no link those terms have a mean of zero.
    """
    draws, tested = fit.coefficient_draws.values, np.flatnonzero(fit.model.specification.tested)
    levels, first = np.unique(target.block.index[tested], return_index=True)
    residuals, table = draws[:, target.span], target.block.table
    residuals = residuals[:, levels] if table is None else residuals @ linalg.pinv(table[levels])
    terms = []
    for source in sources:
        basis = source.block.take(tested[first])
        projected = basis.collect((residuals @ basis.indicator()).T).T
        terms.append(np.mean(draws[:, source.span] * projected, axis=0))
    joined = np.concatenate(terms)
    return float(joined.sum() / max(np.linalg.norm(joined), 1e-300))


def related_places(fit: SurveyFit) -> Iterator[Check]:
    """A failed check for each column that is not linked, and whose two effects are plainly related."""
    survey = fit.model.specification
    smooths, words = survey.equations.smooths, survey.words
    for column in dict.fromkeys(filter(None, map(place_of, smooths))):
        sources, targets = (
            [smooths[i] for i in smooths_of(survey.equations, name, column)] for name in (words.equation, "outcome")
        )
        if column in survey.linked or not sources or not targets:
            continue
        # Independent effects are the residuals themselves, and the widest field comes nearest to them.
        score = _score(fit, sources, max(targets, key=lambda latent: (latent.block.table is None, latent.term.width)))
        if abs(score) > _PLAINLY:
            yield Check(
                f"related effects of {column}",
                score,
                False,
                f"By {column}, places where {words.places} have plainly {words.links[int(score >= 0)]} "
                f"({abs(score):.1f} standard errors). The model takes a place's two effects to be unrelated, so it "
                f"reads that as an effect of {words.bias}, and the correction can be far out, or go the wrong way, "
                f"with a narrow interval. Add linked={[*survey.linked, column]}, and use fit_laplace() or sample().",
                caution=True,
            )
