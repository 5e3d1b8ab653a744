"""What every model with additive predictors does. A family adds a row likelihood and a constructor."""

import time
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayessel.data.areas import Areas
from bayessel.engines.base import UNDRAWN, Sampled
from bayessel.engines.checks import Check
from bayessel.engines.laplace.grid import fit_grid
from bayessel.engines.laplace.posterior import approximate
from bayessel.engines.mode import find_mode
from bayessel.engines.options import SamplerOptions, checked_draws
from bayessel.engines.preconditioner import Preconditioner
from bayessel.errors import InputError, choose, whole_number
from bayessel.fitting.model import NO_RECORDS, Arguments, Checked, Model
from bayessel.model.distributions import parse_prior
from bayessel.model.equations import Known
from bayessel.model.graph_rows import GraphRows, Responses, checked_table
from bayessel.model.low_rank import warn_of_low_ranks
from bayessel.model.specification import Member, Specification
from bayessel.terms.column_values import restricting_columns
from bayessel.threads import one_blas_thread

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from pytensor.tensor import TensorVariable


@dataclass(frozen=True, eq=False)
class Outline:
    """What is left of a model without its records."""

    description: list[str]
    area: str | None
    areas: Areas | None


class AdditiveModel[S: Specification, F: Checked](Model[S, F]):
    """A model whose predictors are sums of terms.

    Attributes
    ----------
    area : str or None
        The column that names the areas.
    areas : Areas or None
        The map.
    """

    _tune, _target_accept = 400, 0.8
    #: The arguments that set the bases or the rows that inform them, and those that name a column.
    _shaping_arguments: ClassVar[frozenset[str]] = frozenset({"data", "areas", "formula"})
    _column_arguments: ClassVar[tuple[str, ...]] = ("area", "weights")

    @abstractmethod
    def _specify(self, given: Arguments, known: Known | None) -> S:
        """Check the arguments, and build the equations and the row likelihood."""

    @abstractmethod
    def _equation_lines(self) -> list[str]:
        """The model's title, equations and data, a line each."""

    def _mode_checks(self, coefficients: np.ndarray) -> Iterable[Check]:
        """The family's own checks of the mode."""
        return ()

    def _check_engine(self, name: str) -> None:
        """Refuse a method, other than `fit_laplace()`, that cannot serve this model."""

    @property
    def members(self) -> list[Member]:
        """The models that this one averages over, or else itself alone. It is internal."""
        return [Member(self.specification, 1.0)]

    def _predictor_slots(self) -> dict[str, int]:
        """The predictors that the graph names."""
        return {equation.name: equation.role.slot for equation in self.specification.equations}

    def _read_outs(self, own: S, coefficients: "TensorVariable") -> Mapping[str, "TensorVariable"]:
        """Add the family's own quantities to the current graph, as `users_graph.ReadOuts` describes."""
        return {}

    def _annotate(self, graph: "pm.Model") -> None:
        """Note on a finished graph what the family's own functions need to know of it."""

    def _responses_in(self, table: pd.DataFrame) -> Responses | None:
        """The likelihood of another table's rows. Without one, a graph on those rows has no `response`."""
        return None

    def _build(self, given: Arguments, fixed: object) -> None:
        self._outline = fixed if isinstance(fixed, Outline) else None
        if self._outline is not None:
            self.area, self.areas = self._outline.area, self._outline.areas
            self._priors = {name: parse_prior(prior, name) for name, prior in given["priors"].items()}
            return
        self._specification = built = self._specify(given, fixed if isinstance(fixed, Mapping) else None)
        self.area, self.areas, self._priors = built.area, built.areas, built.priors.named
        if fixed is None:
            warn_of_low_ranks(built.outcome)
            built.warn_of_reused_labels()

    def leaving_out(self, rows: np.ndarray) -> Self:
        """This model, for `fit_map()` or `fit_laplace()`, without the responses of some rows. It is internal.

        Parameters
        ----------
        rows : array of bool
            Marks those rows, which are still predicted.
        """
        model = object.__new__(type(self))
        # Whatever was worked out from the whole model has seen those rows.
        own = {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
        vars(model).update(own, _specification=self.specification.without(rows))
        return model

    @property
    def fixed(self) -> object:
        """The bases, or what stands in for the records. It is internal."""
        return self._outline or {equation.name: equation.predictor for equation in self.specification.equations}

    def _argument(self, name: str) -> Any:
        """A constructor's argument. Without records, format 1 kept none."""
        if name not in self._arguments:
            raise InputError(NO_RECORDS)
        return self._arguments[name]

    def _reusable(self, changes: Arguments) -> Known | None:
        if changes.keys() & self._shaping_arguments:
            return None
        return {equation.name: equation for equation in self.specification.equations if equation.name not in changes}

    def _aggregates(self) -> Outline:
        return Outline(self._describe(), self.area, self.areas)

    def _used_columns(self) -> list[str]:
        formulas = self.specification.formulas.values()
        responses = [name for formula in formulas if formula.response for name in formula.response.names()]
        named = [self._arguments[key] for key in self._column_arguments if self._arguments[key] is not None]
        named += restricting_columns(self.specification.data)
        return [*responses, *(name for formula in formulas for name in formula.names()), *named]

    def _describe(self) -> list[str]:
        if self._outline is not None:
            return self._outline.description
        note = "  An intercept's prior holds at the covariates' means. A smooth's is on its standard deviation."
        return [*self._equation_lines(), note]

    def fit_map(
        self,
        seed: int = 0,
        *,
        smoothing: Mapping[str, float] | None = None,
        information: str = "observed",
        criterion: str = "aic",
    ) -> F:
        """Penalised maximum likelihood, as in R's GJRM. It uses no prior beyond the smooths' penalties.

        Parameters
        ----------
        seed : int
            The seed of the intervals that are simulated. The estimate does not depend on it.
        smoothing : mapping, optional
            Fixes some or all smoothing parameters, on mgcv's scale, as in {"outcome:s(age)": 2.0}.
        information : {"observed", "expected"}
            The information matrix behind the standard errors and the choice of smoothing.
        criterion : {"aic", "marginal"}
            What chooses the smoothing: GJRM's criterion, or the Laplace marginal likelihood, as mgcv's method="REML".

        Returns
        -------
        Fit
            The mode, with draws from its Gaussian approximation.

        Notes
        -----
        Newton's method runs in a trust region. The likelihood and the smoothing criterion can each have several optima,
        and the fit is the one reached from a fixed start. The selection equation is smoothed first, with the dependence
        held weak, and the other terms start with about a third of their degrees of freedom. That start reaches GJRM's
        optimum on the reference fits. With a continuous outcome the search also starts from strong dependence of each
        sign, keeps the higher peak, and warns if the likelihood has two.

        A fixed smoothing parameter gives mgcv's fit, except in these cases. Smoothing that is chosen is unaffected.

        - On evenly spaced values, rounding decides which of two scales mgcv's thin plate penalty gets. They are up to a
          factor of 1.6 apart, and ours always has the first.
        - `cs` gives two straight lines different small penalties. In mgcv, rounding decides which line gets which. Here
          the line that is zero at the first knot always gets the smaller.
        - On a symmetric map, an `mrf` margin of `t2()` has tied eigenvalues, and mgcv's scale depends on rounding. All
          of that term's parameters then differ by one factor, 0.75 on a 3 by 3 grid. Chosen smoothing differs too if
          `k` cuts between tied patterns.

        Above 2,000 distinct values, a thin plate is built on an evenly spread subset, where mgcv takes a random one.

        The fit has not converged if one of these checks fails:

        - gradient: a Newton step would still gain 1e-6 of log-likelihood.
        - Hessian: the penalised information is not positive definite.
        - smoothing settled: after 60 rounds or 150 steps, the criterion would still move a term's edf by 0.002, for
          each 100 if it has more.
        - intervals of no width: with any engine, the headline interval is under a millionth of its estimate.

        These only warn:

        - boundary: anyone's tau is within 0.1 of plus or minus 1, or within 0.001 of another end of its range.
        - separation: everyone at one level of an unpenalised factor has the same result.
        - flat likelihood: for 5% of the tested, the standard error of tau is over 0.35 of its range, or that of its
          predictor is over 50 times its typical size.
        """
        started, seed = time.perf_counter(), whole_number(seed, "seed", 0)
        self._check_engine("fit_map()")
        expected = choose(information, ("observed", "expected"), "information") == "expected"
        mode = find_mode(self.specification, smoothing, expected, self._mode_checks, criterion)
        return self._finished(mode, seed, started)

    def fit_laplace(self, seed: int = 0, *, draws: int = 4000) -> F:
        """The posterior by nested Laplace approximation, in seconds and without PyMC.

        It uses the same priors as `sample()`, which stays the reference, and warns where its approximation is doubtful.

        Parameters
        ----------
        seed : int
            The seed of the draws.
        draws : int
            The number of joint draws, at most 1,000,000.

        Returns
        -------
        Fit
            The posterior, with the log marginal likelihood as `log_evidence`.

        Notes
        -----
        It warns when the grid over tau did not settle, when the posterior is far from normal, when a field's effects
        are uncertain by over half a probit, or when the dependence formula has no intercept to integrate over. Then use
        `sample()`. It refuses more draws than the machine's memory can hold.
        """
        count = checked_draws(draws, 4, self.specification.equations.width)
        started, seed = time.perf_counter(), whole_number(seed, "seed", 0)
        return self._finished(approximate(self.members, seed, count), seed, started)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        self.specification.equations.check_dense("a graph", "Use fit_laplace().")
        with one_blas_thread():
            return fit_grid(self.specification.likelihood, self.specification.priors).preconditioner()

    def to_pymc(
        self, likelihood: bool = True, *, data: pd.DataFrame | None = None, weights: str | bool | None = None
    ) -> "pm.Model":
        """The model as a PyMC graph.

        It has the coefficients `beta`, the smooths' standard deviations `sd`, any `loading`, each term's effect under
        its own name, each predictor as `eta_outcome` and so on, the `prevalence`, `mean` or `effect` in the table's
        rows, and the observed `response`. `pm.do` can replace an effect, or `added_outcome` and its like, which are
        added to the predictors.

        Parameters
        ----------
        likelihood : bool
            False leaves out `response`, so that you can write your own likelihood and pass the graph to `sample`.
        data : DataFrame, optional
            Other rows to build the graph on, with this model's bases, levels and priors, so that a fit's `idata`
            predicts for them. If they have no responses, `response` is not observed.
        weights : str or False, optional
            The column of `data` that weights `prevalence`, or False for none. By default it is the model's.

        Notes
        -----
        With `copula="average"`, choose one copula first. A graph on other rows is for prediction alone: to fit them,
        use `replace(data=)`. The graph's further variables are these:

        - `tau` and `theta`, averaged over everyone, and `scale`, any scale that an equation's effects share.
        - `centred` and `sd_among_tested` carry the priors. They hold intercepts at the covariates' means, the outcome's
          effects among the tested, and a linked place's own part. The dependence's intercept there is a standard normal
          variable that stands for tau's prior.
        - A binary selection model's `response` is 0, 1 or 2 for refused, negative or positive. The predictors are not
          stored in a fit, and a fit replaces `prevalence` with the population's, if it has that.

        Where the dependence has covariates, `pm.do` on `tau` shifts everyone's alike, until the mean is that value. It
        leaves the other priors as they are in the model that learns tau. A shape that a term's basis cannot take, or a
        tau that the copula cannot reach, is an error. Nothing is computed from `prevalence`, so to bring evidence on
        it, observe it.
        """
        self._check_engine("to_pymc()")
        if data is None:
            if weights is not None:
                raise InputError("weights= names a column of data=. Give both, or use model.replace(weights=...).")
            rows = GraphRows.own(self.specification, likelihood)
        else:
            table = checked_table(self.specification, data, weights)
            rows = GraphRows.of(self.specification, table, self._responses_in(table.table) if likelihood else None)
        return self._graph(self.specification, self._preconditioner, rows, likelihood)

    def _graph(self, own: S, guess: Preconditioner | None, rows: GraphRows, likelihood: bool) -> "pm.Model":
        from bayessel.engines.nuts.users_graph import users_graph

        graph = users_graph(own, guess, rows, self._predictor_slots(), partial(self._read_outs, own), likelihood)
        self._annotate(graph)
        return graph

    def prior_graphs(self) -> Iterator[tuple["pm.Model", float]]:
        """The graph of each model of an average, with its prior probability. It is internal."""
        self.specification.equations.check_dense("a graph", "Use predictive_check().")
        for own, probability in self.members:
            yield self._graph(cast("S", own), None, GraphRows.own(own, True), True), probability

    def _graph_predictors(self) -> Mapping[str, str]:
        return {name: f"eta_{name}" for name in self._predictor_slots()}

    def _sample_given(self, graph: "pm.Model", options: SamplerOptions) -> Sampled:
        from bayessel.engines.nuts.added_terms import with_added_terms

        return with_added_terms(super()._sample_given(graph, options), self.specification, self._predictor_slots())

    @property
    def _estimand_name(self) -> str:
        return self.specification.estimand.name

    def _graph_variables(self) -> Sequence[str]:
        priors = self.specification.priors
        optional = {"sd": priors.smooths, "scale": priors.scales, "loading": priors.loadings}
        return ["beta", self._estimand_name, *(name for name, own in optional.items() if own)]

    def _graph_start(self) -> Mapping[str, ArrayLike]:
        return {"centred": 0.0}

    def _sample(self, options: SamplerOptions) -> "xr.DataTree":
        self._check_engine("sample()")

        from bayessel.engines.nuts.posterior import sample

        return sample(self.specification, self._preconditioner, options)

    def _completed(self, tree: "xr.DataTree", seed: int) -> "xr.DataTree":
        if self.specification.has_cluster_effects:
            # The graph's prevalence is the sample's. The fit finds the population's.
            posterior = tree["posterior"].to_dataset().drop_vars(self._estimand_name)
            tree["posterior"] = posterior.assign_attrs({UNDRAWN: 1})
        return tree
