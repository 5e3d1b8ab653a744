"""The one kind of result that every engine returns."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from bayessel.engines.base import Approximated, Mode, Posterior, Result, Sampled
from bayessel.engines.checks import Check, mixing, sampler_checks, width_checks
from bayessel.errors import InputError, choose, warn
from bayessel.fitting import notebook
from bayessel.fitting.model import Model
from bayessel.results import leave_one_out
from bayessel.results.contrasts import against_reference, against_reference_within
from bayessel.results.draws import Draws
from bayessel.results.graph_view import GraphView
from bayessel.results.questions import By, Population, Question, Weights
from bayessel.results.saved.file import write

if TYPE_CHECKING:
    import xarray as xr
    from arviz_stats.utils import ELPDData


class Fit[M: Model[Any, Any]](ABC):
    """A fitted model.

    Attributes
    ----------
    model
        The model that was fitted.
    method : str
        The engine: "map", "laplace" or "nuts".
    seed : int
        The seed of the draws.
    seconds : float
        How long the engine took.
    result, kept
        Internal: what the engine returned, and the answers that stand in for the records after `save(data=False)`.

    Examples
    --------
    >>> fit = model.fit_map()
    >>> fit.summary()
    >>> fit.save("fit.nc")
    """

    def __init__(self, model: M, result: Result, seed: int, seconds: float, kept: object = None) -> None:
        self.model, self.result, self.seed, self.seconds, self.kept = model, result, seed, seconds, kept
        self.method = result.method

    @abstractmethod
    def _approximate(self) -> "xr.Dataset":
        """At the mode: draws with dimensions (chain, draw, ...) and the graph's names."""

    @abstractmethod
    def _parameters(self) -> Draws:
        """The rows of `summary()`."""

    @abstractmethod
    def _rows(self) -> dict[str, int]:
        """The counts for `rows`: "read", "used", and one for each reason that rows were left out."""

    @abstractmethod
    def _graph_view(self) -> GraphView:
        """It needs the records."""

    @abstractmethod
    def _predictive_check(self, by: By, prob: float) -> pd.DataFrame: ...

    @abstractmethod
    def headline(self, prob: float = 0.95) -> pd.DataFrame:
        """The few estimates that answer the family's question.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        """

    @abstractmethod
    def _estimands(self, question: Question) -> Draws:
        """Joint draws of the family's main quantities."""

    def _against_reference(self, groups: Draws, reference: Hashable, measure: str, prob: float) -> pd.DataFrame:
        return against_reference(groups, reference, measure, prob)

    def _check_contrast(self, question: Question) -> None:
        """Warn if the model cannot tell these groups apart."""
        return

    def _named_draws(self) -> "xr.Dataset | None":
        """Variables of `to_pymc()` that follow from the draws, such as each term's effect, for `idata` to carry."""
        return None

    def _watched(self) -> Draws:
        """The quantities whose chains must mix. `_parameters()` must come first."""
        return self._parameters()

    def _summary_at_mode(self, prob: float, interval: str | None) -> pd.DataFrame:
        self._interval(interval, "simulation")
        return self._parameters().table(prob)

    def _observations(self) -> tuple[object, ...]:
        """Values that agree between two fits only if their likelihoods are of the same data, on the same scale."""
        return ()

    @property
    def scored_on(self) -> tuple[object, ...]:
        """Two fits' AIC, LOO or evidence can be compared only if this is equal. It is internal."""
        return type(self.model), self._rows()["used"], *self._observations()

    @property
    def corrects_for_refusal(self) -> bool:
        """Whether the model lets those who refused differ from tested people like them. It is internal."""
        return False

    @property
    def is_proportion(self) -> bool:
        """Whether the estimand is a proportion. It is internal."""
        return True

    @property
    def _summarised_predictors(self) -> tuple[str, ...]:
        """The predictors that the main estimates and `summary()` read."""
        return ()

    def _cautions(self) -> list[Check]:
        """A family's own checks, for every engine."""
        return []

    def _terms(self) -> pd.DataFrame:
        """At the mode: each term's edf and test."""
        raise InputError(f"A {type(self.model).__name__} has no formula terms. See summary() for its parameters.")

    def _aggregates(self) -> object:
        """The value of `kept` for a copy without records: answers that cannot be computed once they are gone."""
        return None

    def _interval(self, interval: str | None, *offered: str) -> str:
        """The interval method: "posterior", or at the mode one of `offered`, the first by default."""
        if isinstance(self.result, Mode):
            return offered[0] if interval is None else choose(interval, offered, "interval")
        if interval not in (None, "simulation", "posterior"):
            raise InputError(f"interval={interval!r} applies at the mode. This fit's intervals are posterior.")
        return "posterior"

    def _at_mode(self, what: str, instead: str = "loo()") -> Mode:
        if not isinstance(self.result, Mode):
            raise AttributeError(f"{what} belongs to a fit from fit_map(). For a posterior, use {instead}.")
        return self.result

    def warn_if_extended(self, what: str) -> None:
        """For a method that refits the model or simulates from its likelihood. It is internal.

        Parameters
        ----------
        what : str
            That method's name.
        """
        if isinstance(self.result, Sampled) and self.result.extended:
            warn(f"{what} uses the model's own likelihood, and not what was added to the graph given to sample().")

    def _unfollowed(self, predictors: Sequence[str]) -> Iterator[Check]:
        for name in self.result.unfollowed if isinstance(self.result, Sampled) else ():
            if name in predictors:
                way_out = f'add it with pm.do(graph, {{"added_{name}": term}}), and not within the likelihood'
                advice = (
                    f"The graph given to sample() changes the {name} predictor, and the fit's answers leave that "
                    f"change out, so they may be far from the data. To include a term, put it in the formula"
                    f"{'' if name == 'dependence' else f', or {way_out}'}."
                )
                yield Check(f"change to the {name} predictor left out", 1.0, False, advice, caution=True)

    def warn_if_unfollowed(self, *predictors: str) -> None:
        """For an answer that a user's graph may have changed out of the fit's sight. It is internal.

        Parameters
        ----------
        *predictors : str
            Those that the answer reads.
        """
        for check in self._unfollowed(predictors):
            warn(check.advice)

    @cached_property
    def _tree(self) -> "xr.DataTree":
        if isinstance(self.result, Posterior):
            return self.result.tree
        import xarray as xr

        draws = self._approximate()
        return xr.DataTree.from_dict({"posterior": draws.assign_coords(chain=[0], draw=np.arange(draws.sizes["draw"]))})

    def _by_chain(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `variable`: shape (chains, draws, ...) from (chains times draws, ...)."""
        sizes = self._tree["posterior"].sizes
        return values.reshape(sizes["chain"], sizes["draw"], *values.shape[1:])

    def _with_variables(self, more: "xr.Dataset | None") -> "xr.DataTree":
        """The tree, once its posterior has those of these variables that it lacked."""
        posterior = self._tree["posterior"].to_dataset()
        if more is not None and (new := [name for name in more.data_vars if name not in posterior]):
            self._tree["posterior"] = posterior.assign(more[new].data_vars)
        return self._tree

    @cached_property
    def _named_tree(self) -> "xr.DataTree":
        return self._with_variables(self._named_draws())

    @cached_property
    def _whole_tree(self) -> "xr.DataTree":
        from bayessel.results.arviz_groups import by_chain

        if not self.model.has_records or (isinstance(self.result, Sampled) and self.result.extended):
            return self._named_tree
        view, posterior = self._graph_view(), self._named_tree["posterior"].to_dataset()
        free = view.free_variables(np.random.default_rng([self.seed, 4]))
        return self._with_variables(by_chain(free, view.coords, posterior))

    @property
    def idata(self) -> "xr.DataTree":
        """The draws as an ArviZ DataTree, with every free variable of `to_pymc()`.

        At the mode they come from the Gaussian approximation.
        """
        return self._whole_tree

    @idata.setter
    def idata(self, tree: "xr.DataTree") -> None:
        self._tree = self._named_tree = self._whole_tree = tree

    def variable(self, name: str) -> np.ndarray:
        """The draws of a variable that the engine gave, with chains end to end. It is internal.

        Parameters
        ----------
        name : str
            Its name in `idata`.
        """
        values = self._tree["posterior"][name].to_numpy()
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])

    def beyond(self, below: float | None, above: float | None) -> Self:
        """This fit, as it answers for the share of a continuous outcome beyond any cut-off. It is internal.

        Parameters
        ----------
        below, above : float or None
            As in `prevalence`.
        """
        if below is not None or above is not None:
            raise InputError("below= and above= need a model of a continuous outcome, with margin=. Leave them out.")
        return self

    def joint(self, question: Question) -> Draws:
        """What `draws` gives, as the layers pass it to each other. It is internal.

        Parameters
        ----------
        question : Question
            The arguments of `draws`.
        """
        return self._estimands(question)

    def headline_draws(self) -> "xr.DataArray":
        """Of the rows of `headline()` that `summary()` lacks. It is internal."""
        return self.draws()

    def draws(
        self,
        by: By = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        *,
        population: Population = None,
        adjusted: bool = False,
        among: str | None = None,
        below: float | None = None,
        above: float | None = None,
    ) -> "xr.DataArray":
        """Joint draws of prevalence, a continuous outcome's mean, a treatment's effect, or the parts of a change.

        Parameters
        ----------
        by : str, Series or list, optional
            The columns or Series to group by. The default is the nation, or for `FayHerriot` each area.
        data, weights, adjusted, among, below, above
            As in `prevalence`.
        population : str, Series or mapping, optional
            As in `burden`.

        Returns
        -------
        DataArray
            With dimensions (draw, group). The second is named after the column, if `by` is one.
        """
        return self.beyond(below, above).joint(Question(by, data, weights, population, adjusted, among)).to_xarray()

    def contrast(
        self,
        by: By,
        reference: Hashable = None,
        measure: str = "difference",
        *,
        within: By = None,
        data: pd.DataFrame | None = None,
        weights: Weights = None,
        population: Population = None,
        adjusted: bool = False,
        among: str | None = None,
        below: float | None = None,
        above: float | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Each group's prevalence, mean or effect against a reference group's, from joint draws.

        Parameters
        ----------
        by : str, Series or list
            The columns or Series to group by.
        reference : label, optional
            The reference group, as a tuple if `by` has several columns. The default is the first.
        measure : {"difference", "ratio", "odds_ratio"}
            How a group is set against the reference.
        within : str, Series or list, optional
            Columns inside each of whose values the groups are compared, as in `contrast("year", within="district")`.
        data, weights, population, adjusted, among, below, above
            As in `draws`. With `adjusted=True` the contrast is the covariate's effect, with the others unchanged.
        prob : float
            The probability that each interval holds.

        Returns
        -------
        DataFrame
            A row for each other group, with `estimate`, `sd`, `lower`, `upper`, and the `probability` that it is above
            the reference.
        """
        asked = self.beyond(below, above)
        if within is None:
            question = Question(by, data, weights, population, adjusted, among)
            table = self._against_reference(asked.joint(question), reference, measure, prob)
        else:
            outer, inner = ([*keys] if isinstance(keys, list | tuple) else [keys] for keys in (within, by))
            if by is None or {key for key in outer if isinstance(key, str)} & {k for k in inner if isinstance(k, str)}:
                raise InputError('contrast: by and within need different columns, as in ("year", within="district").')
            question = Question([*outer, *inner], data, weights, population, adjusted, among)
            table = against_reference_within(asked.joint(question), len(outer), reference, measure, prob)
        self._check_contrast(question)
        return table

    def predictive_check(self, by: By = None, *, prob: float = 0.95) -> pd.DataFrame:
        """Statistics of the data, beside what the fit predicts for a repeat of the study.

        Parameters
        ----------
        by : str or list of str, optional
            The columns to group by. The default is the model's areas. Regression to the mean has its own groups.
        prob : float
            The probability that each predicted range holds.

        Returns
        -------
        DataFrame
            A row for each measure and group. Its `p_value` is the two-sided chance of a value at least as far out as
            the one observed.

        Notes
        -----
        It simulates 1,000 data sets, or as few as 400 for over 40,000 rows. Each family has its own statistics:

        - Selection and imputation: consent and positivity, or a continuous outcome's mean and sd. Treatment: positivity
          among the treated and the untreated. A failure suggests a missing term.
        - Binomial: positivity, and the share of rows with no cases, which shows clustering.
        - Fay-Herriot: the mean direct estimate, with the area effects drawn afresh. A failure suggests an outlier or a
          missing covariate.
        - Binary regression to the mean: prevalence at each visit, which shows a trend, and the share who always give
          one answer, which shows lasting differences. Missing answers are redrawn too, at their observed rates given x
          and the last visit.
        - Normal regression to the mean: percentiles at baseline, and the follow-up's mean and sd in thirds of the
          baseline.
        """
        self.warn_if_extended("predictive_check()")
        return self._predictive_check(by, prob)

    def to_arviz(self, predictive: bool = False) -> "xr.DataTree":
        """`idata` with the `log_likelihood` and `log_prior` groups added.

        `az.loo`, `az.compare` and `az.psense_summary` need those. The log prior leaves out effects whose prior depends
        on another parameter, so that power-scaling acts on the priors that were chosen.

        Parameters
        ----------
        predictive : bool
            Whether to add `prior`, `prior_predictive` and `posterior_predictive`, for ArviZ's predictive plots and
            LOO-PIT. A fit from `fit_map()` needs this, and has no `log_prior`.

        Notes
        -----
        The added groups hold a number for each draw and observation, so 4,000 draws of 6,000 people take 200 MB a
        group. At the mode, the smooths' standard deviations are fixed.

        For `FayHerriot`, the log-likelihood and `posterior_predictive` are of each direct estimate given the others,
        with the area effects integrated out. For spatial effects their product is a pseudo-likelihood, so the
        `likelihood` column of `az.psense_summary` is a rough guide. With `df`, or over 300 spatial areas, the effects
        are not integrated out, and Pareto k is often too high to trust.

        For regression to the mean, a person is left out whole, or for counts one counted visit. The screening count and
        the number `eligible` belong to no one, so `loo()` and power-scaling leave them aside. Each person is one
        number: `history` is their count of the answer yes, and the normal model's `pair` is their last value.
        """
        import xarray as xr

        from bayessel.results.arviz_groups import by_chain, given_graph, predictive_groups

        if isinstance(self.result, Mode) and not predictive:
            raise InputError(
                "to_arviz() needs a posterior from fit_laplace() or sample(). At the mode, idata has approximate "
                "draws, and to_arviz(predictive=True) simulates from them."
            )
        view, groups = self._graph_view(), {name: group.to_dataset() for name, group in self.idata.children.items()}
        groups["log_likelihood"] = self._log_likelihood()
        if not isinstance(self.result, Mode):
            groups["log_prior"] = by_chain(view.log_prior(), view.coords, groups["posterior"])
        if predictive:
            groups |= predictive_groups(
                view, self.idata, given_graph(self.result), self.model.prior_graphs(), self.seed
            )
        return xr.DataTree.from_dict(groups)

    def _log_likelihood(self) -> "xr.Dataset":
        from bayessel.results.arviz_groups import given_graph, log_likelihood

        return log_likelihood(self._graph_view(), self._tree, given_graph(self.result))

    @cached_property
    def _mixing(self) -> tuple[np.ndarray, np.ndarray]:
        return mixing(self._monitored.values, self._tree["posterior"].sizes["chain"])

    @cached_property
    def _monitored(self) -> Draws:
        """`_watched()`, then any free variables of a graph given to `sample` that are single numbers."""
        watched = self._watched()
        if not isinstance(self.result, Sampled) or not self.result.extended:
            return watched
        added = [str(name) for name, draws in self._tree["posterior"].data_vars.items() if draws.ndim == 2]
        added = [name for name in added if name not in watched.labels]
        values = np.column_stack([watched.values, *map(self.variable, added)])
        return Draws(pd.Index([*watched.labels, *added]), values)

    def _width_checks(self) -> Iterable[Check]:
        return width_checks(self.headline())

    @cached_property
    def checks(self) -> list[Check]:
        """The checks behind `diagnostics()`, as objects."""
        unfollowed = list(self._unfollowed(self._summarised_predictors))
        shared = [*unfollowed, *self._cautions(), *([] if unfollowed else self._width_checks())]
        if isinstance(self.result, Mode | Approximated):
            return [*self.result.checks, *shared]
        labels = list(self._monitored.labels)
        return [*sampler_checks(labels, *self._mixing, self._tree["sample_stats"].to_dataset()), *shared]

    @property
    def converged(self) -> bool:
        """Whether the engine reached an answer that can be used. `diagnostics()` has the details."""
        return all(check.ok or check.caution for check in self.checks)

    def diagnostics(self) -> pd.DataFrame:
        """A row a check, with its `value`, whether it is `ok`, and `advice` where it failed."""
        rows = [(check.value, check.ok, "" if check.ok else check.advice) for check in self.checks]
        return pd.DataFrame(rows, pd.Index([c.name for c in self.checks], name="check"), ["value", "ok", "advice"])

    @property
    def rows(self) -> pd.Series:
        """How many rows were read and used, and how many left out for each reason."""
        return pd.Series(self._rows(), name="rows")

    def summary(self, prob: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A row a parameter. NUTS adds the columns `r_hat` and `ess_bulk`.

        Parameters
        ----------
        prob : float
            The probability that each interval holds.
        interval : str, optional
            At the mode, "simulation" uses draws in place of the family's usual intervals. For a model with
            `cluster` and `strata`, "design" gives linearised ones.
        """
        if isinstance(self.result, Mode):
            return self._summary_at_mode(prob, interval)
        self._interval(interval)
        self.warn_if_unfollowed(*self._summarised_predictors)
        table = self._parameters().table(prob)
        if not isinstance(self.result, Sampled):
            return table
        return table.assign(r_hat=self._mixing[0][: len(table)], ess_bulk=self._mixing[1][: len(table)])

    @property
    def loglik(self) -> float:
        """The log-likelihood at the mode, without the penalty."""
        return self._at_mode("loglik").loglik

    @property
    def edf(self) -> float:
        """Effective degrees of freedom at the mode."""
        return self._at_mode("edf").edf

    @property
    def aic(self) -> float:
        """Akaike's criterion at the mode, counting effective degrees of freedom."""
        return -2 * self._at_mode("aic").loglik + 2 * self.edf

    @property
    def bic(self) -> float:
        """Schwarz's criterion at the mode, counting effective degrees of freedom."""
        return -2 * self._at_mode("bic").loglik + float(np.log(self._at_mode("bic").n)) * self.edf

    @property
    def log_evidence(self) -> float:
        """The log of the marginal likelihood, for a fit from `fit_laplace()`."""
        if not isinstance(self.result, Approximated):
            raise AttributeError("log_evidence belongs to a fit from fit_laplace(). Use aic at the mode, or loo().")
        return self.result.log_evidence

    def terms(self) -> pd.DataFrame:
        """At the mode, each term's `edf` and `smoothing`, and the `statistic`, `df` and `p_value` of its test.

        Notes
        -----
        The tests are approximate. Splines use Wood's (2013) Wald test, with the rank rounded up from the edf. Fully
        penalised terms compare their sum of squares with its distribution under no effect. For `FayHerriot`,
        `smoothing` is missing where the penalty has removed the whole curve.
        """
        if not isinstance(self.result, Mode):
            raise InputError("terms() belongs to a fit from fit_map(). For a posterior, see summary().")
        return self._terms()

    def loo(self) -> "ELPDData":
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling, as ArviZ's ELPDData."""
        if isinstance(self.result, Mode):
            raise InputError("loo() needs a posterior from fit_laplace() or sample(). At the mode, use aic or bic.")
        return self._loo

    @cached_property
    def _efficiency(self) -> float:
        return leave_one_out.relative_efficiency(self.idata["posterior"].to_dataset()) if self.method == "nuts" else 1.0

    @cached_property
    def _loo(self) -> "ELPDData":
        scored = leave_one_out.scored_variable(self._log_likelihood())
        return leave_one_out.arviz_loo(scored, self._tree["posterior"].to_dataset(), self._efficiency)

    @cached_property
    def loo_scores(self) -> leave_one_out.Scores:
        """The numbers of `loo()` that compare fits, found far faster. It is internal."""
        return leave_one_out.scores(leave_one_out.scored_variable(self._log_likelihood()), self._efficiency)

    def save(self, path: str | Path, data: bool | str | Sequence[str] = True) -> None:
        """Write the fit as one netCDF file, which `bayessel.load` opens.

        Parameters
        ----------
        path : str or Path
            The file. An earlier one is replaced only once the new one is complete.
        data : bool, "used" or list of str
            How much of the model's table the file holds. True keeps every column, names and other identifiers
            included, so that the loaded fit can group by any of them. "used" keeps the columns that the model reads,
            and a list keeps those and the columns listed. False keeps no individual records.

        Notes
        -----
        A column that is left out takes its value labels with it. The table's index stays, and so do the levels of the
        model's own terms, such as interviewers. "used" also keeps a cohort's `id`, and a column of sex or residence
        that has one value, so that a census can be checked against it. A table of areas always stays whole.

        Without its records, a fit of people keeps its parameters, and its answers for the nation, the areas, and any
        factor of the outcome equation whose groups all have ten people or more. A fit of regression to the mean answers
        everything but `loo()`, `to_arviz()`, `predictive_check()`, `sensitivity()` and `plot_pairs()`. Neither can be
        fitted again.

        The file keeps the priors that were used, and has a checksum, so a damaged one is refused. On a full disk, the
        error names the file, and no part of it is left.
        """
        model, result, kept = self.model.keeping(data), self.result, self.kept
        if isinstance(result, Posterior):
            self._named_tree  # noqa: B018  (this names the effects in the tree, for those who open the file in ArviZ)
        if self.model.has_records and not model.has_records:
            result, kept = result.without_records(), self._aggregates()
        write(type(self)(model, result, self.seed, self.seconds, kept), path)

    def _remarks(self) -> list[str]:
        """What a notebook says under the headline, a paragraph each."""
        return []

    def _repr_html_(self) -> str:
        status, summary = "converged" if self.converged else "NOT converged", self.summary()
        passed = sum(bool(check.ok) for check in self.checks)
        return notebook.view(
            f"{type(self).__name__}: {self.result.description}, {status}",
            *notebook.failed_checks(self.checks),
            notebook.preview(self.headline()),
            *map(notebook.paragraph, ["The intervals are 95%.", *self._remarks()]),
            notebook.folded(f"Parameters ({len(summary)})", notebook.table(summary)),
            notebook.folded(f"Checks ({passed} of {len(self.checks)} passed)", notebook.table(self.diagnostics())),
            notebook.folded("Rows read and used", notebook.table(self.rows.to_frame())),
            notebook.folded("Model and priors", self.model.html),
        )

    def __repr__(self) -> str:
        status = "converged" if self.converged else "NOT converged: see diagnostics()"
        table = self.headline().to_string(max_rows=12, float_format="{:.4g}".format)
        return f"{type(self).__name__}: {self.result.description}, {status}\n{table}"
