"""The equation of a binomial model's `dispersion=`: the logit of the correlation between two people of one row."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from bayessel.algebra.design import distinct_rows, row_keys
from bayessel.engines.checks import Check
from bayessel.errors import InputError
from bayessel.model.equations import Role
from bayessel.model.specification import Specification
from bayessel.results.draws import Draws
from bayessel.terms.formula import Formula, parse

#: The default prior's median. With its sd of 1.5 logits, 95% of it lies between correlations of 0.002 and 0.36, which
#: spans what household surveys find within clusters, from rare infections to vaccination.
_TYPICAL = 0.03
#: A correlation is as good as zero if it adds less than this share to the variance of the largest row.
_NEGLIGIBLE = 1e-3


def dispersion_formula(text: str) -> Formula:
    formula = parse(text, "dispersion")
    if formula.response is not None:
        raise InputError(f"dispersion has no response. Start it with '~', as in '~ 1', not {text!r}.")
    return formula


def dispersion_role(trials: np.ndarray, column: str) -> Role:
    """Only a row of several people can show how alike they are."""
    if not (trials > 1).any():
        raise InputError(
            f"dispersion: column {column!r} is never above 1, so no row can show how alike its people are. Add the "
            "records up by cluster, or leave dispersion out."
        )
    typical = float(special.logit(_TYPICAL))
    return Role(1, 1.0, trials > 0, typical, level=typical)


def correlation_draws(specification: Specification, coefficients: Draws) -> Draws:
    """The correlation, averaged over the rows that have trials."""
    equation = specification.equations["dispersion"]
    design = equation.design.take(specification.response.used)
    first, kind = distinct_rows(row_keys(design))
    each = special.expit(design.take(first).predict(np.ascontiguousarray(coefficients.stacked()[:, equation.span].T)))
    return coefficients.like((np.bincount(kind) / len(kind) @ each)[:, None], pd.Index(["correlation"]))


def boundary_check(specification: Specification, coefficients: np.ndarray) -> Iterator[Check]:
    """At the mode, a correlation that has run to zero."""
    equation, response = specification.equations["dispersion"], specification.response
    correlation = special.expit(equation.design.predict(coefficients[equation.span])[response.used])
    share = float(np.mean(correlation * response.trials().max() < _NEGLIGIBLE))
    yield Check(
        "boundary",
        share,
        share == 0,
        f"The correlation is estimated at zero{'' if share == 1 else f' in {share:.0%} of the rows'}: the counts vary "
        "no more than binomial ones would. Its standard error means nothing. Leave dispersion out, or use "
        "fit_laplace() or sample(), which allow for a small correlation that the data cannot rule out.",
        caution=True,
    )
