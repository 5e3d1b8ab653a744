"""What a fit of any model with additive predictors can answer."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from scipy import special

from bayessel.engines.base import UNDRAWN, Approximated, PenalisedMode, Posterior, Sampled, own_seed
from bayessel.engines.checks import Check
from bayessel.engines.mode import term_table
from bayessel.errors import InputError, warn, whole_number
from bayessel.fitting.additive import AdditiveModel
from bayessel.fitting.model import NO_RECORDS
from bayessel.model.continuous_estimands import Mean, warn_of_far_cutoff
from bayessel.model.effects import effect_coordinates
from bayessel.model.estimand import Estimand
from bayessel.model.specification import Specification
from bayessel.results.additions import Additions
from bayessel.results.additive_view import AdditiveView
from bayessel.results.area_fit import AreaFit, Units, absent_areas
from bayessel.results.coefficients import Coefficients
from bayessel.results.cross_validation import Validation
from bayessel.results.draws import Draws, normal_table
from bayessel.results.held_out import additive_validation
from bayessel.results.kept_answers import KeptAnswers, KeptPredictions
from bayessel.results.linearisation import Linearised, linearise
from bayessel.results.populations import Conditioning, Predictions
from bayessel.results.predictive import Measure, check_table, group_means, spacing
from bayessel.results.questions import By, Population, Question, Weights, follows, keys_of
from bayessel.results.shrinkage import Residuals, judged_term, warn_of_shrinkage
from bayessel.results.slopes import slope_estimands
from bayessel.results.smooths import FittedSmooth
from bayessel.terms.smooths import Smooth

if TYPE_CHECKING:
    import xarray as xr


_GIVEN_STATUS = 'An answer given who was tested, or treated, has no {}. Use interval="simulation".'
#: The values that a fit remembers and that depend on what it is asked.
_OF_THE_ESTIMAND = ("predictions", "from_records", "_linearised", "checks")


class AdditiveFit[S: Specification](AreaFit[AdditiveModel[S, Any]]):
    """A fit whose answers are weighted averages of each row's prediction."""

    kept: KeptAnswers | None
    #: In a fit from `asking`, the estimand that stands in for the model's own. It is internal.
    asked: Estimand | None = None

    def asking(self, estimand: Estimand | None) -> Self:
        """The same draws, answering for another estimand. It is internal.

        Parameters
        ----------
        estimand : Estimand or None
            None leaves the fit as it is.
        """
        if estimand is None or estimand is self.estimand:
            return self
        other = object.__new__(type(self))
        own = {name: value for name, value in vars(self).items() if name not in _OF_THE_ESTIMAND}
        vars(other).update(own, asked=estimand, _coefficients=self._coefficients)
        return other

    @property
    def estimand(self) -> Estimand:
        """What the fit's answers are averages of. It is internal."""
        return self.asked or self.model.specification.estimand

    @property
    def quantity(self) -> str:
        """The name of the method that gives the fit's answers: "prevalence", "mean" or "effect". It is internal."""
        return self.kept.name if self.kept else self.estimand.name

    def beyond(self, below: float | None, above: float | None) -> Self:
        if (below is None and above is None) or self.quantity != "mean":
            return super().beyond(below, above)
        if self.kept:
            raise InputError(f"{NO_RECORDS} It holds means alone.")
        assert isinstance(self.estimand, Mean)
        share, seen = self.estimand.share(below, above), self.model.specification.response.observed()
        warn_of_far_cutoff(share, seen[seen != 0])
        return self.asking(share)

    def _check_has_prevalence(self, method: str) -> None:
        if self.quantity == "mean":
            raise InputError(
                f"The outcome is continuous, so {method}() needs a cut-off, such as below=11 or above=140. For the "
                "outcome's own average, use mean()."
            )
        if self.quantity == "effect":
            raise InputError(f"{method}() is not a question for this model. Use effect().")

    def _count_rows(self) -> dict[str, int]:
        """The counts for `rows`, from the records."""
        role = self.model.specification.outcome.role
        count, seen = len(role.informing), int(role.informing.sum())
        unknown = count - seen
        return {"read": count, "used": count, "used, with an outcome": seen, "used, with the outcome unknown": unknown}

    def _derive(self) -> list[Draws]:
        """The family's own rows of the summary, from the coefficients and the records."""
        return []

    @property
    def is_average(self) -> bool:
        """Whether the draws come from several models. It is internal."""
        return isinstance(self.result, Approximated) and "component" in self._tree["posterior"]

    @property
    def _bounds(self) -> tuple[float, float]:
        return self.kept.bounds if self.kept else self.estimand.bounds

    @property
    def is_proportion(self) -> bool:
        """Whether the estimand is a proportion. It is internal."""
        return self._bounds == (0, 1)

    @property
    def _reads(self) -> tuple[str, ...]:
        return ("outcome",) if self.kept else self.estimand.reads

    @property
    def _summarised_predictors(self) -> tuple[str, ...]:
        return self._reads

    def _shown(self, name: str) -> bool:
        """Whether a coefficient, term or scale belongs in the summary and among the named effects."""
        # The coefficients of the dependence mean something different in each model of an average.
        return not (self.is_average and name.removeprefix("sd(").startswith("dependence:"))

    def derived_rows(self) -> list[Draws]:
        """Draws of the family's own rows of the summary. It is internal."""
        return self._derived

    def _rows(self) -> dict[str, int]:
        return self.kept.rows if self.kept else self._count_rows()

    @cached_property
    def _derived(self) -> list[Draws]:
        return self.kept.derived if self.kept else self._derive()

    @property
    def _smooth_names(self) -> list[str]:
        return self.kept.smooths if self.kept else [term.name for term in self.model.specification.equations.smooths]

    @cached_property
    def _coefficients(self) -> Coefficients:
        assert isinstance(self.result, PenalisedMode | Posterior)
        if self.kept:
            return Coefficients(self.result, self.seed, self.kept.names, [])
        models = [member.specification for member in self.model.members]
        return Coefficients(self.result, self.seed, self.model.specification.equations.names, models)

    @property
    def coefficient_draws(self) -> Draws:
        """Joint draws of every coefficient. It is internal: `idata` has the same draws."""
        return self._coefficients.draws

    @cached_property
    def sds(self) -> np.ndarray:
        """Each smooth's standard deviation, shape (draws, smooths), with one row at the mode. It is internal."""
        if isinstance(self.result, PenalisedMode):
            return np.where(self.result.precisions > 0, self.result.precisions, 1e-12)[None, :] ** -0.5
        return self.variable("sd") if self._smooth_names else np.empty((len(self.coefficient_draws.values), 0))

    @cached_property
    def _whole_sds(self) -> np.ndarray:
        """The sd of each smooth's whole effect, with what a linked term takes from its source."""
        equations = self.model.specification.equations
        return equations.whole_sds(self.sds, self.variable("loading")) if equations.loadings else self.sds

    @cached_property
    def predictions(self) -> Predictions | KeptPredictions:
        """Draws of prevalence in any group. It is internal."""
        return self.kept.predictions if self.kept else self.from_records

    def components(self) -> list[tuple[S, np.ndarray]]:
        """Each model that the fit averages over, with the positions of its draws. It is internal."""
        return cast("list[tuple[S, np.ndarray]]", self._coefficients.components())

    @cached_property
    def from_records(self) -> Predictions:
        """`predictions`, for the questions that need the records. It is internal."""
        specification, mode = self.model.specification, self.result if isinstance(self.result, PenalisedMode) else None
        specification = specification if self.asked is None else replace(specification, estimand=self.asked)
        seed = own_seed(self.seed, mode.estimate if mode else self.variable("beta")[0])
        known = mode is None and self.asked is None and self.quantity in self._tree["posterior"]
        nation = Draws(pd.Index(["all"]), self.variable(self.quantity)[:, None]) if known else None
        undrawn = mode is None and UNDRAWN in self._tree["posterior"].attrs
        if mode is None and specification.has_cluster_effects and not undrawn:
            warn(
                "This fit was saved by an earlier release. Without a census as data=, its answers describe only the "
                "clusters that were sampled, and are too narrow for the population. Refit it with fit.model."
            )
        additions = Additions.of(self.result)
        settings = mode, seed, nation, self._conditioning(), undrawn, additions
        return Predictions(specification, self._coefficients, self._whole_sds, *settings)

    @cached_property
    def _linearised(self) -> Linearised:
        assert isinstance(self.result, PenalisedMode)
        return linearise(self.from_records.specification, self.result)

    @cached_property
    def _residuals(self) -> Residuals:
        return Residuals.of(self.components(), self.coefficient_draws.values)

    def check_shrinkage(self, by: By) -> None:
        """Warn if a prior has plainly moved these groups' answers away from their data. It is internal.

        Parameters
        ----------
        by : str, Series or list
            As in `prevalence`.
        """
        if self.kept or self.method == "map" or (isinstance(self.result, Sampled) and self.result.extended):
            return
        specification = self.model.specification
        for codes, labels in filter(None, map(specification.own_groups, keys_of(by))):
            if judged := judged_term(specification, codes):
                gaps = self._residuals.gaps(codes[specification.response.used], len(labels))
                warn_of_shrinkage(*judged, gaps, labels)

    def _conditioning(self) -> Conditioning | None:
        return None

    def _observations(self) -> tuple[object, ...]:
        if self.kept:
            return tuple(self.kept.rows.values())
        return (self.model.specification.response.digest(),)

    def prevalence(
        self,
        by: By = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        *,
        prob: float = 0.95,
        interval: str | None = None,
        among: str | None = None,
        adjusted: bool = False,
        below: float | None = None,
        above: float | None = None,
    ) -> pd.DataFrame:
        """Prevalence among everyone, whether or not their outcome was seen.

        With `cluster=` and a ridge term on it, a posterior answers for the population that the clusters stand for.

        Parameters
        ----------
        by : str, Series or list, optional
            The columns or Series to group by. "all", the default, gives the nation, and "area" gives the model's areas.
        data : DataFrame, optional
            Other people or a census table to predict for. A ridge term whose column it lacks is averaged over.
        weights : str or False, optional
            The column of weights, or False for none. By default it is the model's.
        prob : float
            The probability that each interval holds.
        interval : {"delta", "simulation", "design"}, optional
            At the mode, how the interval is found. The default is the delta method. "design" linearises over the
            model's `cluster` and `strata`, and without `data` it includes the sampling of the covariates.
        among : {"tested", "untested"}, optional
            Only those people. In a selection model their prevalence is conditional on that, as it is for any groups
            that `by` tells apart by consent, and at the mode its interval is simulated.
        adjusted : bool
            Whether to set everyone to each value of `by` in turn, so that the groups differ in nothing else. At the
            mode its interval is simulated.
        below, above : float, optional
            A continuous outcome needs one of these cut-offs, in its own units. The answer is the share beyond it.

        Returns
        -------
        DataFrame
            A row a group, with `estimate`, `sd`, `lower` and `upper`.

        Notes
        -----
        If `by` separates those who consented from those who did not, each group's answer is conditional on that. The
        delta method's intervals are cut at 0 and 1, and simulation takes 4,000 draws.

        **Weights of a table.** If none are named, the rows of `data` are weighted by its `people` if it is a population
        table, or else by the model's own weights or trials. Where it has neither they count alike. That draws a warning
        if the model is weighted or the table seems to have counts, and a table that lacks the model's weights is
        refused. `weights=False` says that you mean it.

        **A table is checked against the survey.** A header or label that differs only by case or spacing is read as the
        survey's, with a warning. A random effect's new level gets a new effect from its prior, also with a warning,
        though an area on the map with no sample draws none. Codes that are merely swapped cannot be seen. These are
        used as given, with a warning:

        - numbers outside the survey's range or codes, or in far smaller units;
        - values that a comparison in `I()` has not met;
        - people whom the survey left out, such as women for a men's fit;
        - rows of totals, found by name or by their sums;
        - counts such as 12.345 that suggest a thousands point.

        **Design-based intervals** are linearised, with clusters taken as drawn with replacement. An answer given who
        was tested has none.

        - `weighted_fit=True` gives the estimator of Stata's `svy: heckprobit` and R's `svyglm`. Otherwise the errors
          are those of the unweighted fit. To match `svyglm`, fit with `information="expected"`. Stata uses the observed
          information.
        - A table given as `data` is taken as fixed. Without one, a weighted fit with no covariates has the direct
          estimate's error.
        - Limits use Student's t on clusters less strata. The survey's own prevalence counts these within the group, and
          has logit limits. Tau and theta are simulated from a normal with the design's covariance.
        - Smoothing parameters are held fixed, and the penalty's share of the model's covariance is added for smoothing
          bias.
        - A stratum with one cluster is compared with the overall mean, with a warning.
        """
        asked = self.beyond(below, above)
        if asked is self:
            self._check_has_prevalence("prevalence")
        return asked.answers(by, data, weights, prob=prob, interval=interval, among=among, adjusted=adjusted)

    def mean(
        self,
        by: By = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        *,
        prob: float = 0.95,
        interval: str | None = None,
        among: str | None = None,
        adjusted: bool = False,
    ) -> pd.DataFrame:
        """The outcome's mean among everyone, whether or not it was seen. That of a binary outcome is its prevalence.

        Parameters
        ----------
        by, data, weights, prob, interval, among, adjusted
            As in `prevalence`.
        """
        ask = self.answers if self.quantity == "mean" else self.prevalence
        return ask(by, data, weights, prob=prob, interval=interval, among=among, adjusted=adjusted)

    def answers(
        self,
        by: By = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        *,
        prob: float = 0.95,
        interval: str | None = None,
        among: str | None = None,
        adjusted: bool = False,
    ) -> pd.DataFrame:
        """The averages of the fit's estimand, whichever that is. It is internal.

        Parameters
        ----------
        by, data, weights, prob, interval, among, adjusted
            As in `prevalence`.
        """
        if adjusted:
            self._interval(interval, "simulation")
            return self._estimands(Question(by, data, weights, None, adjusted, among)).table(prob)
        method = self._interval(interval, "delta", "simulation", "design")
        if method == "design":
            design, predictions = self._linearised, self.from_records
            request = predictions.request(by, data, weights, among)
            if predictions.conditioning is not None and predictions.conditioning.applies(request):
                raise InputError(_GIVEN_STATUS.format("design interval"))
            return design.prevalence(request, predictions.group_averages(request), self.sds[0], prob)
        delta = self.predictions.delta(by, data, weights, among) if method == "delta" else None
        if delta is None and interval is not None and method == "delta":
            raise InputError(_GIVEN_STATUS.format("delta method"))
        if delta is None:
            return self._estimands(Question(by, data, weights, among=among)).table(prob)
        table = normal_table(*delta, prob)
        limits = {name: table[name].clip(*self._bounds) for name in ("estimate", "lower", "upper")}
        return table.assign(**limits, sd=table["sd"].clip(upper=np.ptp(self._bounds)))

    def headline(self, prob: float = 0.95) -> pd.DataFrame:
        """The nation's prevalence, mean or effect.

        Parameters
        ----------
        prob : float
            The probability that the interval holds.
        """
        return self.answers(prob=prob).set_axis([self.quantity])

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        below: float | None = None,
        above: float | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each row's expected outcome, as for anyone with its covariates, whether or not they were tested.

        Parameters
        ----------
        data : DataFrame, optional
            Other rows to predict for. A ridge term whose column it lacks is averaged over.
        below, above : float, optional
            For a continuous outcome, the chance of lying beyond this cut-off, in place of the mean.
        prob : float
            The probability that each interval holds the expectation. It is no range for one person's own value.

        Returns
        -------
        DataFrame
            A row for each row, under the table's own index, with `estimate`, `sd`, `lower` and `upper`.
        """
        asked = self.beyond(below, above)
        self.warn_if_unfollowed(*asked.estimand.reads)
        return asked.asking(asked.estimand.unchanged).from_records.of_each_row(data, prob)

    def slopes(
        self,
        column: str | Sequence[str] | None = None,
        by: By = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        *,
        below: float | None = None,
        above: float | None = None,
        prob: float = 0.95,
        interval: str | None = None,
    ) -> pd.DataFrame:
        """Average marginal effects: how far the expected outcome moves with a covariate, through all of its terms.

        A number has the slope per unit. A factor, or a column with two values, has each level less the first.

        Parameters
        ----------
        column : str or list of str, optional
            The covariates. By default they are all but the places that have a ridge term or field.
        by, data, weights, below, above, prob, interval
            As in `prevalence`. They say whom the effect is averaged over.

        Returns
        -------
        DataFrame
            A row for each `term`, and within it for each group of `by`, with `estimate`, `sd`, `lower` and `upper`.
        """
        asked = self.beyond(below, above)
        own = replace(self.model.specification, estimand=asked.estimand.unchanged)
        tables = {
            label: self.asking(estimand).answers(by, data, weights, prob=prob, interval=interval)
            for label, estimand in slope_estimands(own, column).items()
        }
        table = pd.concat(tables, names=["term"])
        return table.droplevel(1) if by is None else table

    def coefficients(self, prob: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """The rows of `summary()` for the fixed effects alone. The mode adds each one's `z` and `p_value`.

        Parameters
        ----------
        prob, interval
            As in `summary`. With `interval="design"` the p-values are Student's, as the intervals are.
        """
        smooth = tuple(f"{name}{mark}" for name in self._smooth_names for mark in ".[")
        names = [name for name in self._coefficients.names if self._shown(name) and not name.startswith(smooth)]
        table = self.summary(prob, interval).loc[names]
        if self.method != "map":
            return table
        z = table["estimate"] / table["sd"]
        df = self._linearised.df if self._interval(interval, "delta", "simulation", "design") == "design" else np.inf
        return table.assign(z=z, p_value=2 * special.stdtr(df, -np.abs(z)))

    def impute(self, m: int = 20, seed: int = 0) -> list[pd.DataFrame]:
        """Copies of the model's table in which the unknown outcomes are filled in, for multiple imputation.

        Each copy comes from one draw of the parameters. Someone who refused is drawn given that they refused, under the
        fitted dependence. Analyse each copy, and pool the results by Rubin's rules.

        Parameters
        ----------
        m : int
            The number of copies.
        seed : int
            The seed of the draws.
        """
        draws, m = self.coefficient_draws.values, whole_number(m, "m", 1)
        if m > len(draws):
            raise InputError(f"m={m:,} is more than the fit's {len(draws):,} draws. Ask for fewer, or fit with more.")
        self.warn_if_extended("impute()")
        rng = np.random.default_rng([whole_number(seed, "seed", 0), 5])
        models = {int(row): own for own, rows in self.components() for row in rows}
        return [self._completed(models[row], draws[row], rng) for row in rng.choice(len(draws), m, replace=False)]

    def _completed(self, specification: S, coefficients: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        """The table with its unknown outcomes drawn at these coefficients."""
        raise InputError(f"Nobody in a {type(self.model).__name__} has an unknown outcome to impute. See predict().")

    def _width_checks(self) -> Iterable[Check]:
        """A few independent draws that plainly differ spare a prediction for everyone at every draw."""
        if isinstance(self.result, Approximated) and not self.kept:
            own = self.model.specification
            low, middle, high = np.sort(
                [own.row_means(draw) @ own.weights for draw in self.coefficient_draws.values[:3]]
            )
            if min(high - middle, middle - low) > 1e-4 * abs(middle):
                return ()
        return super()._width_checks()

    def _estimands(self, question: Question) -> Draws:
        if question.population is not None and not question.adjusted:
            return super()._estimands(replace(question, by="all" if question.by is None else question.by))
        self.warn_if_unfollowed(*self._reads)
        if question.adjusted:
            question.refuse("population", "among")
            found = self.from_records.adjusted(question.by, question.data, question.weights)
        else:
            found = self.predictions.draws(question.by, question.data, question.weights, question.among)
        self.check_shrinkage(question.by)
        return found

    def _check_contrast(self, question: Question) -> None:
        if self.kept or question.data is not None:
            return
        specification = self.model.specification
        table, formulas = specification.data, specification.formulas
        consent = [name for formula in formulas.values() if formula.response for name in formula.response.names()]
        modelled = [table[name] for name in [*specification.covariates, *consent]]
        for key in question.by if isinstance(question.by, list | tuple) else [question.by]:
            codes, labels = specification.groups(key)
            if not any(follows(codes, values) for values in modelled):
                warn(
                    f"contrast: {labels.name!r} is not in the outcome equation, so the model takes its groups to "
                    "differ only through other covariates, and this interval is too narrow. Add it to the formula."
                )

    def _units(self, by: By, population: Population, data: pd.DataFrame | None) -> Units:
        self.check_shrinkage(by)
        self.warn_if_unfollowed(*self._reads)
        return self.predictions.units(by, population, data)

    def unsampled_areas(self) -> list[object]:
        """The ids of the map's areas that have no sample. It is internal."""
        model = self.model
        if model.areas is None or not model.has_records:
            return absent_areas(model.areas, self.answers(model.area).index)
        return list(model.specification.unsampled(pd.Index(model.areas.ids)))

    def _coefficient_edf(self) -> np.ndarray:
        """For a posterior: at the mean coefficients and the median standard deviations."""
        if isinstance(self.result, PenalisedMode):
            return self.result.coefficient_edf
        likelihood = self.model.specification.likelihood
        penalty = likelihood.equations.penalty(np.median(self.sds, axis=0) ** -2)
        factor = likelihood.information(likelihood.derivatives(self.coefficient_draws.estimate)).repaired_factor(
            penalty
        )
        return np.clip(1 - factor.selected_inverse.variances() * penalty, 0, 1)

    def fitted_smooths(self) -> dict[str, FittedSmooth]:
        """Each smooth term, by name. It is internal."""
        own, found = self.model.specification, {}
        edf = self._coefficient_edf() if own.equations.smooths else np.empty(0)
        for latent in own.equations.smooths:
            assert isinstance(latent.term, Smooth)
            rows = own.data[latent.equation.role.informing]
            found[latent.name] = FittedSmooth.among(latent.term, latent.span, self.coefficient_draws, rows, edf)
        return found

    def _validation(self, by: str) -> Validation:
        if by == "area" and self.model.area is None and by not in self.model.specification.data:
            raise InputError('The model has no areas. Name a column to leave out, as in cross_validate("district").')
        mode = self.result if isinstance(self.result, PenalisedMode) else None
        return additive_validation(self.model, mode, self.coefficient_draws.estimate, by)

    def _approximate(self) -> "xr.Dataset":
        import xarray as xr

        draws = {
            "beta": (("chain", "draw", "coefficient"), self.coefficient_draws.values[None]),
            self.quantity: (("chain", "draw"), self.predictions.draws().values.T),
        }
        return xr.Dataset(draws, {"coefficient": list(self.coefficient_draws.labels)})

    def _named_draws(self) -> "xr.Dataset":
        import xarray as xr

        effects, beta = (
            [] if self.kept else self.model.specification.effects,
            self._by_chain(self.coefficient_draws.values),
        )
        effects = [effect for effect in effects if self._shown(effect.name)]
        named = {effect.name: (("chain", "draw", *effect.dims), effect.of(beta)) for effect in effects}
        named |= {part.labels[0]: (("chain", "draw"), self._by_chain(part.values[:, 0])) for part in self._derived}
        named[self.quantity] = ("chain", "draw"), self._by_chain(self.predictions.draws().values[:, 0])
        return xr.Dataset(named, effect_coordinates(effects))

    def _parameters(self) -> Draws:
        parts = [self.coefficient_draws, *self._derived]
        if not isinstance(self.result, PenalisedMode):
            parts.insert(1, Draws(pd.Index([f"sd({name})" for name in self._smooth_names]), self.sds))
            if "scale" in self._tree["posterior"]:
                parts.insert(2, Draws(self._tree["posterior"].indexes["shared_scale"], self.variable("scale")))
            if "linked_place" in self._tree["posterior"].dims:
                names = [f"loading({column})" for column in self._tree["posterior"].indexes["linked_place"]]
                parts.append(Draws(pd.Index(names), self.variable("loading")))
            parts.append(Draws(pd.Index([self.quantity]), self.predictions.draws().values))
        labels = pd.Index([label for part in parts for label in part.labels], name="parameter")
        shown = np.array([self._shown(label) for label in labels])
        return self.coefficient_draws.like(np.hstack([part.stacked() for part in parts])[:, shown], labels[shown])

    def _summary_at_mode(self, prob: float, interval: str | None) -> pd.DataFrame:
        method, mode = self._interval(interval, "delta", "simulation", "design"), self.result
        assert isinstance(mode, PenalisedMode)
        if method == "simulation":
            parts = [self._parameters().table(prob)]
        elif method == "design":
            widened = type(self)(
                self.model, replace(mode, covariance=self._linearised.covariance, factor=None), self.seed, 0.0
            )
            parts = [self._linearised.coefficients(self.coefficient_draws.labels, prob)]
            parts += [part.table(prob) for part in widened.derived_rows()]
        else:
            parts = [normal_table(self.coefficient_draws.labels, mode.estimate, np.sqrt(mode.variances()), prob)]
            parts += [part.table(prob) for part in self._derived]
        nation = self.answers(prob=prob, interval=method).set_axis([self.quantity])
        return pd.concat([*parts, nation]).rename_axis("parameter")

    def _terms(self) -> pd.DataFrame:
        if self.kept and self.kept.terms is not None:
            return self.kept.terms.copy()
        assert isinstance(self.result, PenalisedMode)
        return term_table(self.model.specification.equations, self.result)

    def _graph_view(self) -> AdditiveView:
        return AdditiveView(self.model.specification, self._coefficients, self.sds, self.variable)

    def _measures(self, codes: np.ndarray, labels: pd.Index) -> dict[str, Measure[np.ndarray]]:
        """What `predictive_check` compares, in these groups of the rows with a response."""
        return {"mean": group_means(codes, labels, self.model.specification.response.trials())}

    def _predictive_check(self, by: By, prob: float) -> pd.DataFrame:
        own, rng = self.model.specification, np.random.default_rng([self.seed, 2])
        (codes, labels), used = own.groups(own.area if by is None else by), own.response.used
        draws = self._graph_view().at_draws(spacing(len(self.coefficient_draws.values), len(used)))
        repeats = (likelihood.simulate(eta, rng) for _, likelihood, eta in draws)
        return check_table(self._measures(codes[used], labels), own.response.observed(), repeats, prob)

    def _aggregates(self) -> KeptAnswers:
        terms = self.terms() if isinstance(self.result, PenalisedMode) else None
        names, predictions = list(self.coefficient_draws.labels), self.from_records.keep()
        about = self._rows(), self._bounds, self.quantity
        return KeptAnswers(names, self._smooth_names, predictions, self._derived, terms, *about)
