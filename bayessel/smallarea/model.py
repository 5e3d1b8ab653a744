"""The small-area model."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from bayessel.data import columns
from bayessel.data.areas import Areas
from bayessel.engines.base import Result, Sampled
from bayessel.engines.options import SamplerOptions, checked_draws
from bayessel.engines.smoothing import CRITERIA
from bayessel.errors import InputError, choose, whole_number
from bayessel.fitting.model import Arguments, PriorTable
from bayessel.smallarea.eblup import find_mode
from bayessel.smallarea.mode import METHODS
from bayessel.smallarea.result import SmallAreaFit
from bayessel.smallarea.specification import AreaModel, specify
from bayessel.terms.predictor import Predictor

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

#: NUTS iterations to a kept draw. They cost little beside compiling, and with an R-hat for each of many areas,
#: correlated draws would raise false alarms.
_THIN = 3
_EFFECTS = {
    "iid": "independent N(0, sigma2)",
    "sar": "SAR, with covariance sigma2 inverse((I - rho W)' (I - rho W))",
    "icar": "a scaled ICAR field of variance sigma2",
    "bym2": "BYM2, of variance sigma2, of which the share rho is a scaled ICAR field",
}


class FayHerriot(AreaModel[SmallAreaFit]):
    """Fay and Herriot's model: each area's direct estimate is its true value plus a sampling error.

    For area i, with direct estimate p, its standard error se and a transform g::

        g(p_i) ~ N(theta_i, D_i),    D_i = (g'(p_i) se_i)^2,    theta_i = x_i' beta + smooths + u_i

    Parameters
    ----------
    formula : str
        The column of direct estimates and its covariates, such as "prevalence ~ s(clinic_prevalence) + region".
    data : DataFrame
        A row an area. An area whose estimate is missing is predicted.
    area : str
        The column, or the index, that names the areas.
    se, variance : str, optional
        The column of standard errors or of sampling variances, on the scale of the estimates whatever the transform.
    n : str, optional
        The column of effective sample sizes. They stand in where a standard error is zero or missing.
    df : str, optional
        The column of each variance's degrees of freedom. With it, `fit_laplace()` and `sample()` model the sampling
        variances instead of taking them as known.
    transform : {None, "logit", "log", "arcsine"}
        The scale on which the estimates are modelled. Results come back on the data's scale.
    effects : {"iid", "sar", "icar", "bym2"}
        The covariance of the area effects u. All but "iid" need `areas`.
    areas : Areas, optional
        The map or the neighbours.
    priors : mapping, optional
        Priors to use in place of the defaults, such as {"sigma": {"dist": "Exponential", "lam": 3}}. Print the model
        to see their names.

    Attributes
    ----------
    area : str
        The column that names the areas.
    areas : Areas or None
        The map or the neighbours.
    priors : dict
        Every prior by name.

    Notes
    -----
    **Awkward areas.** The `flag` of `estimates()` marks those that were unsampled or repaired. An area on the map but
    not in the data is predicted if the formula needs no covariate. Otherwise it is an error for spatial effects, and
    for independent ones is left out with a warning. A standard error under 1/200 of the median draws a warning, because
    that area can pin the regression. Estimates that all lie between 0 and 1 are taken for proportions, and given `n`
    alone, the variance is p (1 - p) / n.

    An area with no positives, all positive, a zero or missing standard error, or `df` of 0 is repaired, with a warning.
    Its binomial likelihood on `n` trials is replaced by a normal one about its likely prevalence q, with the response
    g(q) + g'(q) (p - q) and the variance g'(q)^2 q (1 - q) / n. Here q comes from a binomial model with an intercept
    and independent effects, so the repair is the same for every formula, and AICs stay comparable. Without `n`, the
    smallest effective size among the other areas stands in. For a mean that is not a proportion, the variance is the
    median of n D over the area's own n, or without `n` the largest D. Under no transform, a zero estimate with a
    positive standard error is used as it is.

    **Default priors.** Let s^2 be the variance of the m direct estimates on the model's scale, plus the median D. Each
    coefficient is normal about the fit of a constant, with the sd 5 s sqrt(m inverse(X'X)_jj), which for a lone
    covariate is 5 s over its sd. "sigma" and each smooth's sd are half-Student with 4 degrees of freedom and scale s.
    "rho" is uniform over its range.

    **NUTS** works with each area effect standardised by its conditional posterior, so neither a variance near zero nor
    very precise data make a funnel. It keeps every third iteration, and counts a divergence in any of the three.
    Sampling SAR effects needs W's eigenvalues, and is limited to 5,000 areas.

    References
    ----------
    Fay and Herriot (1979), Journal of the American Statistical Association 74, 269-277.

    Examples
    --------
    >>> import bayessel as bs
    >>> districts = bs.load_example("small_areas")
    >>> model = bs.FayHerriot(
    ...     "prevalence ~ logit(clinic_prevalence)", data=districts, area="district", se="se", transform="logit"
    ... )
    >>> estimates = model.fit_map().estimates()
    """

    def __init__(
        self,
        formula: str,
        *,
        data: pd.DataFrame,
        area: str,
        se: str | None = None,
        variance: str | None = None,
        n: str | None = None,
        df: str | None = None,
        transform: str | None = None,
        effects: str = "iid",
        areas: Areas | None = None,
        priors: PriorTable | None = None,
    ) -> None:
        arguments: dict[str, object] = {"formula": formula, "data": columns.table(data), "area": area}
        arguments |= {"se": se, "variance": variance, "n": n, "df": df}
        self._open(arguments | {"transform": transform, "effects": effects, "areas": areas, "priors": priors})

    def _build(self, given: Arguments, fixed: object) -> None:
        self._specification = specify(given, fixed if isinstance(fixed, Predictor) else None)
        self._priors = self._specification.priors

    @property
    def fixed(self) -> Predictor:
        """The formula's levels and spline bases, which a saved fit keeps. It is internal."""
        return self.specification.predictor

    def _used_columns(self) -> list[str]:
        return self.specification.used_columns

    def _describe(self) -> list[str]:
        own = self.specification
        response, right = own.formula.text.split("~", 1)
        response = response.strip() if own.scale.name == "none" else f"{own.scale.name}({response.strip()})"
        variances = "known" if own.observed.df is None else "modelled in a posterior, and taken as known by fit_map()"
        return [
            f"Fay-Herriot model of {len(own.labels)} areas, {own.problem.sampled.sum()} with a direct estimate",
            f"  {response} ~ N(theta, D), with the sampling variances D {variances}",
            f"  theta = {right.strip()} + u",
            f"  u is {_EFFECTS[own.problem.effects.kind]}",
        ]

    def _fit(self, result: Result, seed: int, seconds: float) -> SmallAreaFit:
        return SmallAreaFit(self, result, seed, seconds)

    def fit_map(
        self,
        seed: int = 0,
        *,
        method: str = "REML",
        smoothing: Mapping[str, float] | None = None,
        criterion: str | None = None,
    ) -> SmallAreaFit:
        """The empirical best linear unbiased predictor (EBLUP) of each area, and its mean squared error.

        Parameters
        ----------
        seed : int
            The seed of the draws behind totals, ranks and exceedance.
        method : {"REML", "ML", "FH"}
            How the variance parameters are estimated. "FH" is Fay and Herriot's moment method, for independent effects
            without smooths.
        smoothing : mapping, optional
            Smoothing parameters to hold fixed, by term, such as {"s(x)": 10}.
        criterion : {"marginal"}, optional
            Taken as in the other families. "REML" and "ML" already choose smoothing by marginal likelihood, so it
            changes nothing.

        Returns
        -------
        SmallAreaFit

        Notes
        -----
        `loglik` is the ordinary likelihood with the area effects integrated out, also under REML. `edf` counts the
        coefficients, sigma2 and rho. Compare AICs only under "ML" and on one transform. `summary()` has Wald intervals
        for sigma2 and rho, cut to their range, and a smooth's sd as both `sd(s(x))` and `sd of s(x)`. If sigma2 is
        estimated at zero, the estimates are the regression's, and a warning points to the posterior.
        """
        started, seed = time.perf_counter(), whole_number(seed, "seed", 0)
        if criterion is not None and choose(criterion, CRITERIA, "criterion") != "marginal":
            raise InputError(f"A Fay-Herriot model has no criterion={criterion!r}. Use 'marginal', or leave it out.")
        if criterion is not None and choose(method, METHODS, "method") == "FH":
            raise InputError("method='FH' matches moments, so it takes no criterion='marginal'. Use 'REML' or 'ML'.")
        return self._finished(find_mode(self.specification, method, smoothing), seed, started)

    def fit_laplace(self, seed: int = 0, *, draws: int = 4000) -> SmallAreaFit:
        """The posterior that `sample()` draws from, in seconds and without PyMC.

        Given sigma, rho and the smooths' standard deviations the model is Gaussian, and those few are integrated over
        numerically. With `df=` the errors are Student t, so each one's precision is integrated over too, by importance
        sampling. That takes up to a minute for 1,000 spatial areas, and a warning says if it fails.

        Parameters
        ----------
        seed : int
            The seed of the integration points and of the draws.
        draws : int
            How many joint draws to keep, at most 1,000,000.

        Returns
        -------
        SmallAreaFit
            Its `log_evidence` is the log density of the direct estimates, on the model's scale.

        Notes
        -----
        The integration is adaptive importance sampling on Sobol points. A Student, Cauchy or Laplace prior on a
        coefficient adds one parameter to it. With `df`, expectation propagation approximates the precisions at each
        point, and importance sampling corrects that. Where precise estimates contradict each other, either side may be
        the outliers, and the last two of these checks look for that:

        - Under 200 effective integration points: use `sample()`, or fewer smooths and heavy-tailed priors.
        - Under 400 effective draws after reweighting: use `sample()`. The draws are left uncorrected.
        - Over 5% of points unsettled, or a probability of other outliers above 0.01: drop any term that rests on a few
          areas, or use `sample()` with many chains.

        Compare `log_evidence` only between fits with one transform. The default priors are wide and scaled to the data,
        so it favours fewer covariates. `loo()` is far less sensitive to that.
        """
        from bayessel.smallarea.laplace import approximate

        started, seed = time.perf_counter(), whole_number(seed, "seed", 0)
        # Each draw has an effect, a value and a prevalence for every area.
        count = checked_draws(draws, 10, 3 * len(self.specification.labels))
        return self._finished(approximate(self.specification, count, seed), seed, started)

    def to_pymc(self, likelihood: bool = True, *, data: pd.DataFrame | None = None) -> "pm.Model":
        """The model as a PyMC graph, which can be extended and given to `sample(graph=)`.

        Parameters
        ----------
        likelihood : bool
            False leaves out the observed variable `direct`, so that you can add a likelihood of your own.
        data : DataFrame, optional
            Other rows, each with an area and covariates, for a fit's `idata` to predict for. `prevalence` and `direct`
            are then theirs, and `new_theta` is their value on the model's scale.

        Returns
        -------
        pymc.Model
            `theta` is each area's value on the model's scale, and `prevalence` that on the data's. Each term of the
            formula has its effect under its own name. `pm.do` can replace that, or `added_theta`, which is added to
            the formula.

        Notes
        -----
        The graph also has `sigma`, `sigma2` and `rho`; `beta`, the unpenalised coefficients; and `wiggle` and
        `smooth_sd`, the smooths' penalised coefficients and sds. A term whose name is already in use gains the word
        `effect`. The areas are in the order of the model's data.

        After `sample(graph=)`, `residuals()` and `moran()` warn that they use the model's own likelihood. The sampler's
        coordinates are still set by the direct estimates, so a likelihood that says something very different may need a
        higher `target_accept`.
        """
        from bayessel.smallarea.users_graph import users_graph

        return users_graph(self.specification, likelihood, data)

    def _graph_predictors(self) -> Mapping[str, str]:
        return {"theta": "theta"}

    def _graph_variables(self) -> list[str]:
        own, names = self.specification, ["theta", "prevalence", "sigma", "sigma2"]
        names += ["beta"] if own.coefficient_names else []
        names += ["wiggle", "smooth_sd"] if own.smooth_names else []
        return names if own.problem.effects.rho_range is None else [*names, "rho"]

    def _graph_start(self) -> Mapping[str, ArrayLike]:
        from bayessel.smallarea.graph import starting_values

        return starting_values(self.specification)

    def _sample(self, options: SamplerOptions) -> "xr.DataTree":
        from bayessel.engines.nuts.sampler import run_nuts
        from bayessel.smallarea.graph import samplers_graph

        return run_nuts(samplers_graph(self.specification), replace(options, thin=_THIN), start=self._graph_start())

    def _sample_given(self, graph: "pm.Model", options: SamplerOptions) -> Sampled:
        return super()._sample_given(graph, replace(options, thin=_THIN))
