"""Whether a continuous outcome has its margin's shape, from quantile residuals (Dunn and Smyth 1996).

Each tested person's residual is the normal score of their value's place in the distribution that the fit gives it,
given that they were tested. Under the model those are standard normal, whatever the margin and the copula.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from bayessel.engines.checks import Check
from bayessel.errors import InputError
from bayessel.fitting import notebook
from bayessel.likelihoods.continuous.margins import MARGINS
from bayessel.likelihoods.continuous.slots import LOCATION, SCALE
from bayessel.selection.base import SurveyFit
from bayessel.selection.conditional_means import chance_beyond
from bayessel.selection.survey import Survey
from bayessel.terms.formula import response_column

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from bayessel.report.plots import Target

MARGIN_SHAPE = "shape of the margin"
#: The margin is called wrong if any of the three tests has a p-value below this.
_CHANCE = 0.003
#: For each test: the degree of its Hermite polynomial, and what a value below zero and one above zero mean.
_TESTS = {
    "skewness": (3, "a longer lower tail", "a longer upper tail"),
    "excess kurtosis": (4, "lighter tails", "heavier tails"),
    "fifth moment": (5, "tails of another shape", "tails of another shape"),
}
_DEGREES = np.array([degree for degree, *_ in _TESTS.values()])
#: A moment keeps at least this share of its variance, and its change is found over this share of an sd.
_LEAST, _SHORT = 0.2, 0.25
#: Residuals are cut here, so that one outlier is not a whole test. Chance goes further once in 150,000 people.
_FURTHEST = 4.5


@dataclass(frozen=True, eq=False)
class MarginCheck:
    """`table` has a row a test, with its `value` and `p_value`. `residuals` has one for each person with an outcome."""

    margin: str
    table: pd.DataFrame
    residuals: pd.Series
    ok: bool
    text: str

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.3g}'.format)}\n{self.text}"

    def _repr_html_(self) -> str:
        reading = notebook.paragraph(self.text) if self.ok else notebook.alert("Caution", self.text, caution=True)
        return notebook.view(f"Check of the {self.margin} margin", reading, notebook.table(self.table))

    def plot(self, *, ax: "Target" = None) -> "Figure":
        """The residuals against the normal's quantiles, and their histogram.

        Parameters
        ----------
        ax : list of Axes, optional
            Where to draw, with one for each of the two panels.
        """
        from bayessel.selection.report.plots import residual_plot

        return residual_plot(self.margin, self.residuals.to_numpy(), ax)


def _residuals(survey: Survey, coefficients: np.ndarray) -> np.ndarray:
    assert survey.margin is not None
    eta, values = survey.equations.eta(coefficients)[:, survey.tested], survey.seen.outcomes[survey.tested]
    if survey.copula is None:
        lower, upper = (survey.margin.share(values, side, eta[LOCATION], eta[SCALE]) for side in (False, True))
    else:
        lower, upper = (chance_beyond(survey, values, side, eta, 1) for side in (False, True))
    return np.where(lower < upper, 1, -1) * special.ndtri(np.maximum(np.minimum(lower, upper), 1e-300))


def _moments(residuals: np.ndarray) -> np.ndarray:
    scores = np.clip((residuals - residuals.mean()) / residuals.std(), -_FURTHEST, _FURTHEST)
    return special.eval_hermitenorm(_DEGREES[:, None], scores).mean(axis=1)


def _absorbed(survey: Survey, estimate: np.ndarray, draws: np.ndarray) -> np.ndarray | float:
    """The part of each moment's variance that estimating the dependence takes up.

    The dependence moves to explain a skew, and so hides most of it. What is left must be judged against the little that
    chance would leave. That is less by the moment's squared change over one sd of the dependence.
    """
    if (dependence := survey.priors.dependence) is None:
        return 0.0
    centred = draws - draws.mean(axis=0)
    step = _SHORT * centred.T @ centred[:, dependence.index] / (len(draws) * centred[:, dependence.index].std())
    above, below = (_moments(_residuals(survey, estimate + side * step)) for side in (1, -1))
    return np.nan_to_num(((above - below) / (2 * _SHORT)) ** 2)


def _advice(survey: Survey, fault: str) -> str:
    assert survey.margin is not None
    name = response_column(survey.formulas["outcome"], "outcome")
    least, most = np.nanmin(survey.seen.outcomes), np.nanmax(survey.seen.outcomes)
    others = [
        f'"{code}"' for code, own in MARGINS.items() if own is not survey.margin and (least > 0 or not own.is_positive)
    ]
    if survey.copula is None:
        harm = "Shares beyond a cut-off and imputed values rest on that shape, and may be far out."
    elif survey.fixed_tau is None:
        harm = "A wrong shape is read as an effect of refusal, so the answers can be far out with narrow intervals."
    else:
        harm = "The correction, and any share beyond a cut-off, rests on that shape."
    ways = [f"margin={' or '.join(others)}"] * bool(others) + ["a transformation", "covariates in scale="]
    ways += ["another copula"] * (survey.copula is not None and not survey.averaged)
    return (
        f"The outcome {name!r} has {fault} than the {survey.margin.name} margin allows. {harm} Look for codes or "
        f"outliers among its values, which run from {least:.4g} to {most:.4g}, and try {', '.join(ways[:-1])}, or "
        f"{ways[-1]}. A binary outcome, such as whether it is below a cut-off, needs no margin. See margin_check()."
    )


def margin_check(fit: SurveyFit, /) -> MarginCheck:
    """Whether a continuous outcome has its margin's shape, on which the correction and any share partly rest.

    Every fit runs this check, and warns if it fails. Passing cannot prove the shape right among those who refused.

    Returns
    -------
    MarginCheck
        It has a `table` of tests, the `residuals`, `ok` and a `plot()`.

    Notes
    -----
    Each tested person has a quantile residual (Dunn and Smyth 1996), given that they were tested. The margin is called
    wrong if a test of their skewness, kurtosis or fifth moment has p < 0.003.
    """
    if fit.model.specification.margin is None:
        raise InputError("margin_check() is for a continuous outcome. For a binary one, see predictive_check().")
    # An average is judged by its most probable copula.
    survey, rows = max(fit.components(), key=lambda component: len(component[1]))
    beta = fit.coefficient_draws if fit.method != "map" else None
    estimate = fit.result.estimate if beta is None else beta.values[rows].mean(axis=0)  # type: ignore[union-attr]
    assert survey.margin is not None
    residuals = _residuals(survey, estimate)
    values, variances = _moments(residuals), special.factorial(_DEGREES) / len(residuals)
    left = np.maximum(variances - _absorbed(survey, estimate, fit.coefficient_draws.values[rows]), _LEAST * variances)
    table = pd.DataFrame({"value": values, "p_value": 2 * special.ndtr(-abs(values) / np.sqrt(left))}, list(_TESTS))
    table = table.rename_axis("test")
    failed = table[table["p_value"] < _CHANCE]
    if len(failed):
        _, low, high = _TESTS[str(failed.index[0])]
        text = _advice(survey, high if failed["value"].iloc[0] > 0 else low)
    else:
        text = f"No sign that the outcome's shape is other than {survey.margin.name}, among those who have one."
    series = pd.Series(residuals, survey.data.index[survey.tested], name="residual")
    return MarginCheck(survey.margin.name, table, series, failed.empty, text)


def margin_cautions(fit: SurveyFit) -> Iterator[Check]:
    if fit.model.specification.margin is not None:
        found = margin_check(fit)
        yield Check(MARGIN_SHAPE, float(found.table["p_value"].min()), found.ok, found.text, caution=True)
