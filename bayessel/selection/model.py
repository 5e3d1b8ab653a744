"""The selection model of Marra et al. (2017)."""

import textwrap
from collections.abc import Sequence
from typing import ClassVar

import pandas as pd

from bayessel.data.areas import Areas
from bayessel.engines.base import Result
from bayessel.fitting.model import Arguments
from bayessel.likelihoods.continuous.margins import BINARY, margin_named
from bayessel.model.graph_rows import Responses
from bayessel.model.priors import GivenPriors
from bayessel.selection.imputation import ImputationModel, imputation_of
from bayessel.selection.joint_model import JointModel
from bayessel.selection.observations import Observations, of_outcomes
from bayessel.selection.refusers import implied_odds_ratio
from bayessel.selection.responses import consent_and_outcomes
from bayessel.selection.result import SelectionFit
from bayessel.selection.survey import link_pair, responses_in, scale_formula
from bayessel.terms.formula import Formula


class SelectionModel(JointModel[SelectionFit]):
    """Prevalence corrected for refusal: consent and the outcome each have an equation, and a copula joins them.

    The chance of consenting and being positive is C(P(consent), P(positive); theta), where C is the copula.
    Prevalence is the weighted mean of P(positive) over everyone (Marra et al. 2017).

    Parameters
    ----------
    selection : str
        The formula of consent, whose response is 1 for those tested and 0 for the rest. It should hold an instrument,
        such as the interviewer, that the outcome equation does not.
    outcome : str
        The formula of the outcome, whose response is 0 or 1, or a number under `margin`, and blank for those who
        refused.
    data : DataFrame
        A row a person, those who refused included.
    dependence : str
        The formula of the copula's parameter.
    copula : str
        "N" (Gaussian), "F" (Frank), "PL", "FGM" or "AMH"; or "C" (Clayton), "J" (Joe) or "G" (Gumbel) followed by a
        rotation of 0, 90, 180 or 270, as in "J90". "average" averages over the Gaussian, Frank, Clayton, Joe and
        Gumbel families and both signs, and needs `fit_laplace()`.
    links : pair of str
        The links of selection and outcome, each "probit", "logit" or "cloglog".
    tau : float, optional
        Fixes the dependence at this Kendall's tau.
    areas : Areas, optional
        The map, for `bs='mrf'` terms and plots.
    area : str, optional
        The column that names the areas, if no `mrf` term does.
    weights : str, optional
        The column of survey weights, which weight the prevalence.
    weighted_fit : bool
        Whether they weight the likelihood too.
    cluster, strata : str, optional
        The columns of the survey's design. They give the mode design-based intervals. With a ridge term on `cluster`, a
        posterior allows for the clusters that were not drawn.
    priors : mapping or "wide", optional
        Priors by the names that printing the model shows, such as {"outcome:rural": pm.Normal.dist(0, 1)}, or with
        {"dist": "Normal", "sigma": 1} for the distribution.
        "tau" is the prior on Kendall's tau. In its place, "odds_ratio" is one on the refusers' odds of being positive
        over those of tested people like them. "wide" gives every effect a wide prior, with no shared scale.
    ignorable : str, optional
        A 0/1 column that marks people who were untested for an unrelated reason, such as absence or a lost sample.
        They count in prevalence but not in the likelihood, and may lack the selection equation's own covariates.
    linked : list of str, optional
        Columns of places, such as ["district", "cluster"], that have a ridge term or field in the selection equation.
        Each place's effect on consent then enters the outcome too, with a learnt loading, so that places where many
        refuse may also have more cases. The outcome's formula gains those terms if it lacks them. It needs a posterior.
    margin : {"binary", "normal", "lognormal", "gamma"}
        The outcome's distribution. Its formula is then for the mean, the mean of the log, or the log of the mean. A
        continuous outcome has `mean()`, and `prevalence(below=)` for a share. One link as `links` is that of selection.
    scale : str
        For a continuous outcome, the formula of the log of its sd, of its log's sd, or of its sd over its mean.

    Notes
    -----
    **Priors.** One that you give is used as it stands, in the coefficient's own units. Add `"among": "tested"` or
    `"at": "means"` to have it read as the defaults are. It may name one coefficient, such as `outcome:maritalmarried`,
    and one on `dependence:(Intercept)` replaces that on `tau`. A prior on an equation's `(scale)` makes all of its
    effects share one, in any model.

    Coefficients and loadings take Normal, StudentT, Cauchy or Laplace. Standard deviations and scales take HalfNormal,
    HalfStudentT, HalfCauchy, Exponential, Gamma, InverseGamma, LogNormal, Beta, TruncatedNormal or Uniform. `tau` takes
    any of them, and `odds_ratio` those on positive numbers. Both are cut at what the copula can reach. Parameters have
    PyMC's names, and must be numbers.

    **Copulas.** Plain names such as "gaussian" and "joe90" work too. From the dependence's predictor eta, theta is
    tanh(eta) for N, FGM and AMH, eta for F, exp(eta) for PL and C, and 1 + exp(eta) for J and G. Tau runs from -0.22 to
    0.22 for FGM, and from -0.18 to 0.33 for AMH. With K the unrotated copula, C(u, v) is v - K(1 - u, v) at 90 degrees
    and u - K(u, 1 - v) at 270, where theta and tau are negative. An average gives each family a fifth of the prior,
    which a one-sided family divides among its four rotations.

    **Linked places.** The outcome's coefficients and named effects are the whole effect, and that term's `sd` is that
    of the place's own part.

    Building this model or an `ImputationModel` warns if the outcome is known only within one group that is under half
    of the people, as viral suppression is for people with HIV, since it would be imputed for all the rest.

    Examples
    --------
    >>> model = bs.SelectionModel(
    ...     selection="consent ~ s(age) + rural + s(interviewer, bs='re')",
    ...     outcome="hiv ~ s(age) + rural",
    ...     data=survey,
    ...     weights="weight",
    ... )
    >>> model.sample(seed=1).prevalence()
    """

    _first = "selection"
    _shaping_arguments = frozenset({"data", "areas", "selection", "outcome", "ignorable", "linked", "margin"})
    _added_arguments: ClassVar[Arguments] = {"ignorable": None, "linked": None, "margin": BINARY, "scale": "~ 1"}
    _column_arguments = ("area", "weights", "cluster", "strata", "ignorable")

    def __init__(
        self,
        *,
        selection: str,
        outcome: str,
        data: pd.DataFrame,
        dependence: str = "~ 1",
        copula: str = "N",
        links: Sequence[str] = ("probit", "probit"),
        tau: float | None = None,
        areas: Areas | None = None,
        area: str | None = None,
        weights: str | None = None,
        weighted_fit: bool = False,
        cluster: str | None = None,
        strata: str | None = None,
        priors: GivenPriors = None,
        ignorable: str | None = None,
        linked: str | Sequence[str] | None = None,
        margin: str = BINARY,
        scale: str = "~ 1",
    ) -> None:
        self._open({name: value for name, value in locals().items() if name != "self"})

    def _observe(self, data: pd.DataFrame, formulas: dict[str, Formula], given: Arguments) -> Observations:
        margin, links = margin_named(given["margin"]), link_pair(given["links"])
        formulas |= scale_formula(given["scale"], margin, None if isinstance(given["links"], str) else links[1])
        return of_outcomes(*consent_and_outcomes(data, formulas, margin, given["ignorable"]), links, margin)

    def _describe(self) -> list[str]:
        dependence = self.specification.priors.dependence if self.has_records else None
        if dependence is None or not dependence.tau.has_odds_ratio:
            return super()._describe()
        sentence = implied_odds_ratio(dependence) + " That is for the Gaussian copula." * self.specification.averaged
        return [*super()._describe(), *textwrap.wrap(sentence, 110, initial_indent="  ", subsequent_indent="  ")]

    def _fit(self, result: Result, seed: int, seconds: float) -> SelectionFit:
        return SelectionFit(self, result, seed, seconds)

    def _responses_in(self, table: pd.DataFrame) -> Responses:
        return responses_in(self.specification, table, self._arguments["ignorable"])

    def imputation(self) -> ImputationModel:
        """The outcome equation alone, which takes refusal to be unrelated to the outcome given the covariates."""
        return imputation_of(self)
