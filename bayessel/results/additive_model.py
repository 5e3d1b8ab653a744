"""What every model with additive predictors does. A family adds a row likelihood and a constructor."""

import time
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from bayessel.additive.distributions import parse_prior
from bayessel.additive.equations import Known
from bayessel.additive.fields import warn_of_low_ranks
from bayessel.additive.preconditioner import Preconditioner
from bayessel.additive.specification import Specification
from bayessel.data.areas import Areas
from bayessel.engines.base import Approximated, own_seed
from bayessel.engines.checks import Check
from bayessel.engines.laplace.draws import draw, laplace_checks
from bayessel.engines.laplace.grid import Grid, fit_grid
from bayessel.engines.mode import find_mode
from bayessel.engines.options import SamplerOptions, checked_draws
from bayessel.errors import InputError, choose, whole_number
from bayessel.results.draws import Draws
from bayessel.results.meanings import restricting_columns
from bayessel.results.model import NO_RECORDS, Arguments, Checked, Model
from bayessel.results.populations import Predictions
from bayessel.results.prediction import Prevalence, people
from bayessel.results.saved.schema import register
from bayessel.threads import one_blas_thread

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

#: The attribute of a posterior whose prevalence allows for the clusters that were not drawn. Older fits lack it.
UNDRAWN = "allows_for_undrawn_clusters"


@dataclass(frozen=True, eq=False)
class Outline:
    """What is left of a model without its records."""

    description: list[str]
    area: str | None
    areas: Areas | None


register("model outline", Outline, "description area areas")


class AdditiveModel[S: Specification, F: Checked](Model[S, F]):
    """A model of a binary outcome whose predictors are sums of terms.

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

    def _grids(self, specification: S) -> tuple[list[Grid], np.ndarray]:
        """The Laplace engine's grid for each model that this one averages over, and each one's prior probability."""
        return [fit_grid(specification.likelihood, specification.priors)], np.ones(1)

    def _predictor_slots(self) -> dict[str, int]:
        """The predictors that the graph names."""
        return {equation.name: equation.role.slot for equation in self.specification.equations}

    def _extend_graph(self, graph: "pm.Model") -> None:
        """Add the family's own derived quantities to the current graph."""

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
        vars(model).update(vars(self), _specification=self.specification.without(rows))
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
        """
        started, seed = time.perf_counter(), whole_number(seed, "seed", 0)
        self._check_engine("fit_map()")
        expected = choose(information, ("observed", "expected"), "information") == "expected"
        mode = find_mode(self.specification.likelihood, smoothing, expected, self._mode_checks, criterion)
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
        """
        count = checked_draws(draws, 4, self.specification.equations.width)
        return self._laplace(whole_number(seed, "seed", 0), count, refit=False)

    def laplace_refit(self, seed: int, draws: int) -> F:
        """`fit_laplace` for one of many variants of a fitted model. It is internal.

        It finds the areas' prevalence in the same pass as the nation's, and leaves no large arrays on the model.

        Parameters
        ----------
        seed, draws
            As in `fit_laplace`.
        """
        return self._laplace(seed, draws, refit=True)

    def _laplace(self, seed: int, count: int, refit: bool) -> F:
        import xarray as xr

        started, specification, rng = time.perf_counter(), self.specification, np.random.default_rng([seed, 3])
        with one_blas_thread():
            # A refit's design matrices are cached on a copy, and go with it.
            grids, chances = self._grids(replace(specification) if refit else specification)
            evidence = np.log(chances) + [grid.log_evidence for grid in grids]
            chances = np.exp(evidence - np.logaddexp.reduce(evidence))
            member = np.searchsorted(np.cumsum(chances[:-1]), (np.arange(count) + rng.random()) / count)
            parts = [draw(grid, int(n), rng, count) for grid, n in zip(grids, np.bincount(member), strict=False) if n]
            order, dims = np.random.default_rng(own_seed(seed, evidence)).permutation(count), ("chain", "draw")
            scales = np.vstack([part.scales for part in parts])[None, order]
            sd, scale = np.split(scales, [len(specification.priors.smooths)], axis=2)
            beta = np.vstack([part.coefficients for part in parts])[None, order]
            named = {"beta": ("coefficient", beta), "sd": ("smooth", sd), "scale": ("shared_scale", scale)}
            named["loading"] = "linked_place", np.vstack([part.loadings for part in parts])[None, order]
            posterior = xr.Dataset(
                {name: ((*dims, dim), values) for name, (dim, values) in named.items() if values.size},
                {"chain": [0], "draw": np.arange(count), **specification.coordinates},
            )
            if len(grids) > 1:
                posterior["component"] = dims, member[None, order]
            tree = xr.DataTree.from_dict({"posterior": self._with_prevalence(posterior, areas=refit)})
        checks = tuple(laplace_checks(grids, chances, parts))
        result = Approximated(self._with_observed(tree), float(np.logaddexp.reduce(evidence)), checks, chances)
        return self._finished(result, seed, started)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        with one_blas_thread():
            return fit_grid(self.specification.likelihood, self.specification.priors).preconditioner()

    def to_pymc(self, likelihood: bool = True) -> "pm.Model":
        """The model as a PyMC graph.

        It has the coefficients `beta`, the smooths' standard deviations `sd`, any `loading`, each term's effect under
        its own name, each predictor as `eta_outcome` and so on, the `prevalence` of the table's own rows, and the
        observed `response`.

        Parameters
        ----------
        likelihood : bool
            False leaves out `response`, so that you can write your own likelihood and pass the graph to `sample`.
        """
        from bayessel.additive.graph import users_graph

        self._check_engine("to_pymc()")
        with users_graph(self.specification, self._preconditioner, self._predictor_slots(), likelihood) as graph:
            self._extend_graph(graph)
        return graph

    def _graph_variables(self) -> Sequence[str]:
        priors = self.specification.priors
        loadings = ["loading"] * bool(priors.loadings)
        return ["beta", "prevalence", *["sd"] * bool(priors.smooths), *["scale"] * bool(priors.scales), *loadings]

    def _graph_start(self) -> Mapping[str, ArrayLike]:
        return {"centred": 0.0}

    def _sample(self, options: SamplerOptions) -> "xr.DataTree":
        self._check_engine("sample()")

        from bayessel.additive.graph import SD_AMONG_TESTED, samplers_graph
        from bayessel.engines.nuts import run_nuts

        guess, priors = self._preconditioner, self.specification.priors
        typical = np.split(guess.scales, np.cumsum([len(priors.smooths), len(priors.scales)]))
        start = {
            name: np.log(values)
            for name, values, own in zip(
                ("sd", "scale"), typical, (priors.smooths, priors.scales.values()), strict=False
            )
            if {prior.support for prior in own} == {"positive"}
        }
        if "sd" in start and priors.attenuated_smooths.any():
            start[SD_AMONG_TESTED] = start.pop("sd")
        start |= {"loading": guess.loadings} if len({prior.dist for prior in priors.loadings}) == 1 else {}
        with one_blas_thread():
            tree = run_nuts(samplers_graph(self.specification, guess), options, start=start)
            tree["posterior"] = self._with_prevalence(tree["posterior"].to_dataset().drop_dims("whitened_dim"))
        return self._with_observed(tree)

    def _with_observed(self, tree: "xr.DataTree") -> "xr.DataTree":
        import xarray as xr

        response = self.specification.response
        observed = {"response": (response.dim, response.observed())}
        tree["observed_data"] = xr.Dataset(observed, {response.dim: response.used})
        return tree

    def _with_prevalence(self, posterior: "xr.Dataset", areas: bool = False) -> "xr.Dataset":
        """With `areas`, each area's draws are added too, if every area has some weight."""
        specification, beta = self.specification, posterior["beta"]
        if specification.has_cluster_effects:
            return self._with_population(posterior)
        weights, rows = specification.weights, people(specification.equations, None)
        codes, labels = specification.groups(specification.area if areas else None)
        if not np.bincount(codes, weights, len(labels)).all():
            codes, labels = specification.groups(None)
        groups = Prevalence(specification.link, rows, weights, codes, labels)
        outcome = beta.to_numpy().reshape(-1, beta.shape[2])[:, specification.outcome.span]
        draws = groups.draws(outcome, outcome[:, :0], None).reshape(*beta.shape[:2], -1)
        if len(labels) > 1:
            posterior = posterior.assign(area_prevalence=((*beta.dims[:2], "area"), draws))
        return posterior.assign(prevalence=(beta.dims[:2], draws @ (groups.totals / groups.totals.sum())))

    def _with_population(self, posterior: "xr.Dataset") -> "xr.Dataset":
        """With the prevalence of the population from which the clusters were drawn, and a note that it is that."""
        specification, beta = self.specification, posterior["beta"]
        coefficients = Draws(beta.indexes["coefficient"], beta.to_numpy().reshape(-1, beta.shape[2]))
        predictions = Predictions(
            specification, lambda: coefficients, whole_sds(specification, posterior), None, 0, undrawn=True
        )
        draws = predictions.draws().values.reshape(beta.shape[:2])
        return posterior.assign(prevalence=(beta.dims[:2], draws)).assign_attrs({UNDRAWN: 1})

    def _completed(self, tree: "xr.DataTree", seed: int) -> "xr.DataTree":
        if self.specification.has_cluster_effects:
            tree["posterior"] = self._with_population(tree["posterior"].to_dataset())
        return tree


def whole_sds(specification: Specification, posterior: "xr.Dataset") -> np.ndarray:
    """The sd of each smooth's whole effect, shape (draws, smooths)."""
    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    sds, loadings = (
        posterior[name].to_numpy().reshape(draws, -1) if wanted else np.empty((draws, 0))
        for name, wanted in (("sd", specification.equations.smooths), ("loading", specification.equations.loadings))
    )
    return specification.equations.whole_sds(sds, loadings)
