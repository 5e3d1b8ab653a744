"""The draws of a Fay-Herriot model, as its graph sees them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayessel.data import columns
from bayessel.results.graph_view import DrawsOf, GraphView, Variables, vector_variables
from bayessel.smallarea.effects import Icar, Sar
from bayessel.smallarea.specification import AreaData

#: Integrating out spatial effects takes a factorisation and a solve an area for every draw.
_MOST_INTEGRATED = 300
#: A share of the variance is kept this far from zero and one.
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class AreaView(GraphView):
    specification: AreaData
    #: Draws of every coefficient, in the design's order, and of rho, which is zero for effects that have none.
    coefficients: np.ndarray
    rho: np.ndarray
    variable: DrawsOf

    @property
    def coords(self) -> Mapping[str, ArrayLike]:
        own = self.specification
        found = {"sampled_area": columns.labels(own.labels[own.problem.sampled]), "area": columns.labels(own.labels)}
        return found | {"coefficient": own.coefficient_names, "smooth": own.smooth_names}

    def observed(self) -> Variables:
        return {"direct": (("sampled_area",), self.specification.observed.y[self.specification.problem.sampled])}

    def _errors(self, centre: np.ndarray) -> Any:
        """SciPy's distribution of the direct estimates about their true values."""
        from scipy import stats

        problem, df = self.specification.problem, self.specification.observed.modelled_df
        sd = problem.weights[problem.sampled] ** -0.5
        return stats.norm(centre, sd) if df is None else stats.t(df[problem.sampled], centre, sd)

    @cached_property
    def _predictive(self) -> Any:
        """SciPy's distribution of each direct estimate at each draw, shape (draws, sampled areas).

        Given its own effect, an estimate is too influential for importance sampling. So where that can be done, this
        is its distribution given the other estimates, with the area effects integrated out.
        """
        from scipy import stats

        problem, observed = self.specification.problem, self.specification.observed
        sampled, spatial = problem.sampled, problem.effects.kind != "iid"
        if observed.modelled_df is not None or (spatial and len(sampled) > _MOST_INTEGRATED):
            return self._errors(self.variable("theta")[:, sampled])
        scores, precisions = np.empty((2, len(self.rho), sampled.sum()))
        for i, (drawn, sigma2) in enumerate(zip(self.coefficients, self.variable("sigma2"), strict=True)):
            covariance = problem.effects.at(sigma2, self.rho[i], problem.weights)
            scores[i] = covariance.solve((problem.y - problem.design @ drawn)[:, None])[sampled, 0]
            precisions[i] = (problem.weights * (1 - covariance.variance() * problem.weights))[sampled]
        return stats.norm(observed.y[sampled] - scores / precisions, precisions**-0.5)

    def log_likelihood(self) -> Variables:
        dims, values = self.observed()["direct"]
        return {"direct": (dims, self._predictive.logpdf(values))}

    def replicates(self, rng: np.random.Generator) -> Variables:
        dims, values = self.observed()["direct"]
        return {"direct": (dims, self._predictive.rvs((len(self.rho), len(values)), random_state=rng))}

    def with_new_effects(self, every: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """For some of the draws, the sampled areas' estimates in a country whose area effects are drawn afresh."""
        own, sigma2 = self.specification, self.variable("sigma2")
        problem, draws = own.problem, range(0, len(self.rho), every)
        errors = self._errors(np.zeros(())).rvs((len(draws), problem.sampled.sum()), random_state=rng)
        for i, error in zip(draws, errors, strict=True):
            effects = problem.effects.at(sigma2[i], self.rho[i], problem.weights).draw(rng, 1)[:, 0]
            yield (problem.design @ self.coefficients[i] + own.offset + effects)[problem.sampled] + error

    def log_prior(self) -> Variables:
        own = self.specification
        scalars = ["sigma"] if own.problem.effects.rho_range is None else ["sigma", "rho"]
        found: Variables = {name: ((), own.priors[name].log_density(self.variable(name))) for name in scalars}
        for name, dim, members in self._vectors():
            pairs = zip(members, self.variable(name).T, strict=True)
            found[name] = (dim,), np.column_stack([own.priors[member].log_density(values) for member, values in pairs])
        return found

    def _vectors(self) -> list[tuple[str, str, list[str]]]:
        """Each vector of the graph that has priors of its own, with its dimension and its elements."""
        own = self.specification
        both = ("beta", "coefficient", own.coefficient_names), ("smooth_sd", "smooth", own.smooth_names)
        return [vector for vector in both if vector[2]]

    def free_variables(self, rng: np.random.Generator) -> Variables:
        own = self.specification
        found: Variables = {}
        for name, dim, members in self._vectors():
            found |= vector_variables(name, [own.priors[member] for member in members], self.variable(name), dim)
        if isinstance(effects := own.problem.effects, Sar | Icar):
            whole = self.variable("theta") - own.offset - self.coefficients @ own.problem.design.T
            # At the mode some draws of sigma are zero. The graph's theta is then the regression's, whatever the field.
            sigma = self.variable("sigma")[:, None]
            unit = np.divide(whole, sigma, out=np.zeros(whole.shape), where=sigma > 0)
            found["field"] = ("area",), unit if isinstance(effects, Sar) else self._icar_field(effects, unit, rng)
        return found

    def _icar_field(self, effects: Icar, unit: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The graph's field, given area effects of unit variance. It has a level for each group, which it takes out."""
        icar = effects.structure
        if effects.rho_range is not None:
            unit = _spatial_parts(effects, unit, np.clip(self.rho, _TINY, 1 - _TINY), rng)
        levels = rng.standard_normal((len(unit), len(icar.sizes))) / np.sqrt(icar.sizes) - unit @ icar.means.T
        return unit + levels[:, icar.group] * ~icar.island


def _spatial_parts(effects: Icar, unit: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws of a BYM2 effect's field, given the whole effect. Along the field's own axes they are independent."""
    root = effects.structure.root
    precisions, axes = np.linalg.eigh((root.T @ root).toarray())
    precisions, axes = (part[..., (effects.structure.sizes > 1).sum() :] for part in (precisions, axes))
    share = shares[:, None]
    precision = precisions + share / (1 - share)
    mean = np.sqrt(share) / (1 - share) * (unit @ axes) / precision
    return (mean + rng.standard_normal(mean.shape) / np.sqrt(precision)) @ axes.T
