"""What every model does: stay immutable, print itself, sample and be restored from a file."""

import copy
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import pandas as pd
from numpy.typing import ArrayLike

from bayessel.data import columns
from bayessel.data.labels import only_columns
from bayessel.engines.base import Result, Sampled
from bayessel.engines.checks import Check
from bayessel.engines.options import SamplerOptions, refuse_keywords
from bayessel.errors import BayesselWarning, ConvergenceWarning, InputError, listing, suggestion, warn
from bayessel.fitting import notebook
from bayessel.model.distributions import Prior
from bayessel.model.graph_rows import NEW_ROW
from bayessel.model.pymc_priors import with_plain_priors
from bayessel.threads import quietly

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr
    from pytensor.tensor import TensorVariable

NO_RECORDS = (
    "This fit was saved with data=False, so it has no records and cannot answer that. Save it with its data, or build "
    "the model again from the data."
)
#: A constructor's arguments by name. They are the user's, of any type, until `_build` has checked them.
type Arguments = Mapping[str, Any]
#: Priors by name, each like {"dist": "Normal", "sigma": 1} or `pm.Normal.dist(0, 1)`.
type PriorTable = Mapping[str, "Mapping[str, str | float] | TensorVariable"]


class Checked(Protocol):
    """All that a model needs to know about its fits."""

    @property
    def checks(self) -> list[Check]: ...


class Model[S, F: Checked](ABC):
    """A model whose checked data have type S and whose fits have type F.

    A family's `__init__` passes its arguments to `_open`, and its `_build` checks them and sets attributes.
    """

    #: Defaults of `sample`.
    _tune: ClassVar[int] = 1000
    _target_accept: ClassVar[float] = 0.9
    #: Arguments that older saved fits lack, with the values that give the model that those fits had.
    _added_arguments: ClassVar[Arguments] = {}

    _arguments: dict[str, Any]
    _priors: dict[str, Prior]
    _specification: S | None = None
    _frozen = False

    def _open(self, arguments: Arguments, fixed: object = None, priors: PriorTable | None = None) -> None:
        arguments = {name: with_plain_priors(value, name) for name, value in arguments.items()}
        # Copies, so that what the caller later does to a table or a dict cannot reach the model.
        self._arguments = {
            name: copy.deepcopy(value) if isinstance(value, pd.DataFrame | pd.Series | dict | list) else value
            for name, value in arguments.items()
        }
        self._build(self._arguments if priors is None else self._arguments | {"priors": priors}, fixed)
        self._frozen = True

    @abstractmethod
    def _build(self, given: Arguments, fixed: object) -> None:
        """Check the arguments, and set `_priors` and, unless the records were left out, `_specification`.

        `fixed` is None, or an earlier value of `fixed`, `_reusable()` or `_aggregates()`.
        """

    @abstractmethod
    def _describe(self) -> list[str]:
        """The model's title and equations, a line each."""

    @abstractmethod
    def _fit(self, result: Result, seed: int, seconds: float) -> F:
        """The family's fit."""

    @abstractmethod
    def _used_columns(self) -> list[str]:
        """The columns of `data` that the model reads."""

    @abstractmethod
    def _sample(self, options: SamplerOptions) -> "xr.DataTree":
        """NUTS on the family's own graph, which may be a faster equal of `to_pymc()`."""

    @abstractmethod
    def to_pymc(self, likelihood: bool = True, *, data: pd.DataFrame | None = None) -> "pm.Model":
        """The model as a PyMC graph."""

    def prior_graphs(self) -> Iterator[tuple["pm.Model", float]]:
        """The graphs to simulate from the prior with, and each one's probability. It is internal."""
        yield self.to_pymc(), 1.0

    def _graph_predictors(self) -> Mapping[str, str]:
        """The variables of `to_pymc()` that a user's likelihood may add a term to, by the predictor's own name."""
        return {}

    @property
    def _estimand_name(self) -> str:
        """The variable of `to_pymc()` that averages over the rows."""
        return "prevalence"

    def _graph_variables(self) -> Sequence[str]:
        """The variables of `to_pymc()` that a fit reads, which a graph given to `sample` must therefore keep."""
        return ()

    def _graph_start(self) -> Mapping[str, ArrayLike]:
        """Where chains on `to_pymc()` start, on the unconstrained scale, if not where PyMC would start them."""
        return {}

    def _completed(self, tree: "xr.DataTree", seed: int) -> "xr.DataTree":
        """Draws from a graph given to `sample`, with anything added that `_sample` computes outside its graph."""
        return tree

    def _reusable(self, changes: Arguments) -> object:
        """The value for `_build`'s `fixed` that still holds after these changes, if any."""
        return None

    def _aggregates(self) -> object:
        """What the model keeps in place of individual records. None means that its data are not such records."""
        return None

    @property
    def arguments(self) -> Arguments:
        """The constructor's arguments, as they were given."""
        return MappingProxyType(self._arguments)

    @property
    def has_records(self) -> bool:
        """False for the model of a fit that was saved with `data=False`."""
        return self._specification is not None

    @property
    def specification(self) -> S:
        """The checked data, as the engines use them. Its contents are internal."""
        if self._specification is None:
            raise InputError(NO_RECORDS)
        return self._specification

    @property
    def fixed(self) -> object:
        """What a saved fit keeps so that it is never computed again, such as spline bases. It is internal."""
        return None

    @property
    def priors(self) -> dict[str, dict[str, str | float]]:
        """Every prior by name, in the form that `priors=` takes."""
        return {name: prior.as_data() for name, prior in self._priors.items()}

    @classmethod
    def restore(cls, arguments: Arguments, fixed: object, priors: PriorTable | None) -> Self:
        """The model that a saved fit describes. Users call `bayessel.load` instead.

        Parameters
        ----------
        arguments, fixed, priors
            The attributes of those names when the model was saved. The priors stand whatever the defaults are now.
        """
        model = object.__new__(cls)
        with quietly(BayesselWarning):
            model._open({**cls._added_arguments, **arguments}, fixed, priors)
        return model

    def keeping(self, data: bool | str | Sequence[str]) -> Self:
        """This model with as much of its table as a saved fit is to hold.

        Parameters
        ----------
        data : bool, "used" or list of str
            As in `save`.
        """
        if isinstance(data, str) and data != "used":
            raise InputError(f'save: data must be True, False, "used" or a list of columns. Did you mean [{data!r}]?')
        if not isinstance(data, Sequence):
            if data not in (True, False):
                raise InputError(f'save: data must be True, False, "used" or a list of columns, not {data!r}.')
            aggregates = None if data or not self.has_records else self._aggregates()
            if aggregates is None:
                return self
            return self.restore(self._arguments | {"data": None}, aggregates, self.priors)
        wanted = [] if isinstance(data, str) else list(data)
        if self._arguments.get("data") is None:
            if wanted:
                raise InputError(f"save: the model has no table, so it cannot keep {listing(wanted)}. Leave data out.")
            return self
        table = columns.table(self._arguments["data"])
        for name in wanted:
            if name not in table.columns:
                raise InputError(f"save: the data have no column {name!r}. {suggestion(name, table.columns)}")
        narrow = only_columns(table, {*self._used_columns(), *wanted})
        return self.restore(self._arguments | {"data": narrow}, self.fixed, self.priors)

    def replace(self, **changes: object) -> Self:
        """A model like this one, with some arguments changed.

        Parameters
        ----------
        **changes
            Any of the constructor's arguments.
        """
        if not self.has_records and "data" not in changes:
            raise InputError(NO_RECORDS)
        for name in changes:
            if name not in self._arguments:
                raise InputError(f"{type(self).__name__} has no argument {name!r}. {suggestion(name, self._arguments)}")
        model = object.__new__(type(self))
        model._open(self._arguments | changes, self._reusable(changes))
        return model

    def sample(
        self,
        draws: int = 1000,
        tune: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        *,
        target_accept: float | None = None,
        cores: int | None = None,
        progress: bool = True,
        random_seed: int | None = None,
        graph: "pm.Model | None" = None,
        **unknown: object,
    ) -> F:
        """The posterior by NUTS.

        Parameters
        ----------
        draws : int
            The draws to keep from each chain, and at most 1,000,000 in all.
        tune : int, optional
            The warm-up draws of each chain. The default depends on the model.
        chains : int
            The number of chains.
        seed, random_seed : int, optional
            Two names for one seed. The same seed gives the same draws, whatever the number of cores.
        target_accept : float, optional
            Raise it, to 0.95 say, if draws diverge.
        cores : int, optional
            The most chains that run at once. By default, as many as there are cores.
        progress : bool
            Whether to show a progress bar.
        graph : pymc.Model, optional
            A graph from this model's `to_pymc()` that you have extended, to be sampled in place of the model's own.
        **unknown
            Any other keyword, such as one of `pm.sample`, gets an error that names the way out.

        Returns
        -------
        Fit
            The same kind of fit that the other engines return.

        Notes
        -----
        Selection, treatment, imputation and binomial models have 400 warm-up draws and a `target_accept` of 0.8. The
        others have 1,000 and 0.9. A run fails its checks if any R-hat is above 1.01, any bulk effective sample size is
        below 400, or 0.5% of draws diverge. It still counts as converged if only smooth or random terms fall short,
        with R-hat up to 1.05 and an effective size from 100.

        After `graph`, methods that refit or simulate use the model's own likelihood, and warn that they do. `loo()`
        uses the graph's largest observed variable. A saved fit does not hold the graph, so call `loo()` before saving.
        """
        refuse_keywords(unknown)
        if seed is not None and random_seed is not None and seed != random_seed:
            raise InputError(f"seed={seed!r} and random_seed={random_seed!r} are two names for one seed. Keep one.")
        options = SamplerOptions.checked(
            draws,
            self._tune if tune is None else tune,
            chains,
            random_seed if seed is None else seed,
            self._target_accept if target_accept is None else target_accept,
            cores,
            progress,
        )
        started = time.perf_counter()
        result = Sampled(self._sample(options)) if graph is None else self._sample_given(graph, options)
        return self._finished(result, options.seed, started)

    def _sample_given(self, graph: "pm.Model", options: SamplerOptions) -> Sampled:
        import pymc as pm

        from bayessel.engines.nuts.added_terms import changed_in_likelihood
        from bayessel.engines.nuts.sampler import run_given_graph
        from bayessel.model.interventions import restore_names

        if not isinstance(graph, pm.Model):
            raise InputError(f"graph must be a PyMC model from to_pymc(), not a {type(graph).__name__}.")
        if NEW_ROW in graph.coords:
            raise InputError("graph is on other rows, to predict for them. To fit those, use model.replace(data=...).")
        own, way_out = self.to_pymc(likelihood=False), "Start from this model's to_pymc(), and add to that."
        drawn = {variable.name for variable in (*graph.free_RVs, *graph.deterministics)}
        if lacking := [name for name in self._graph_variables() if name not in drawn]:
            raise InputError(f"graph has no {listing(lacking)}, which the fit needs. {way_out}")
        if other := [dim for dim, labels in own.coords.items() if graph.coords.get(dim, labels) != labels]:
            raise InputError(f"graph belongs to another model: the labels of {listing(other)} differ. {way_out}")
        if graph.discrete_value_vars:
            names = listing(value.name for value in graph.discrete_value_vars)
            raise InputError(f"graph: NUTS cannot sample the discrete {names}. Sum over its values in the likelihood.")
        if not graph.observed_RVs and len(graph.potentials) <= len(own.potentials):
            warn("graph has no likelihood, so these draws come from the prior alone and ignore the outcomes.")
        restore_names(graph)
        tree = run_given_graph(graph, options, self._graph_start())
        unfollowed = changed_in_likelihood(graph, own, self._graph_predictors(), self._estimand_name)
        return Sampled(self._completed(tree, options.seed), extended=True, graph=graph, unfollowed=unfollowed)

    def _finished(self, result: Result, seed: int, started: float) -> F:
        """The fit of an engine that began at the time `started`, after a warning for each failed check."""
        fit = self._fit(result, seed, time.perf_counter() - started)
        for check in fit.checks:
            if not check.ok:
                warn(check.advice, BayesselWarning if check.caution else ConvergenceWarning)
        return fit

    def __setattr__(self, name: str, value: object) -> None:
        if self._frozen:
            raise AttributeError(f"A model cannot be changed. Use model.replace({name}=...) to get another.")
        super().__setattr__(name, value)

    @property
    def html(self) -> notebook.Html:
        """A notebook's view of the model, which its fits show too. It is internal."""
        title, *equations = self._describe()
        ending = [] if self.has_records else [notebook.paragraph("Saved without its data.")]
        return notebook.view(title, notebook.lines(equations), *ending, notebook.priors(self._priors))

    def _repr_html_(self) -> str:
        return self.html

    def __repr__(self) -> str:
        width = min(max(map(len, self._priors), default=0), 44)
        priors = [f"  {name:<{width}} ~ {prior}" for name, prior in self._priors.items()]
        ending = [] if self.has_records else ["Saved without its data."]
        return "\n".join([*self._describe(), "Priors (used by the posterior, not by fit_map()):", *priors, *ending])
