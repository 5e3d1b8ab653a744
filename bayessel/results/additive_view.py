"""The draws of a model with additive predictors, as its graph sees them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from bayessel.likelihoods.rows import RowLikelihood
from bayessel.model.dependence import LATENT_REACH
from bayessel.model.specification import Specification
from bayessel.results.coefficients import Coefficients
from bayessel.results.graph_view import DrawsOf, GraphView, Variables, vector_variables


@dataclass(frozen=True, eq=False)
class AdditiveView(GraphView):
    specification: Specification
    coefficients: Coefficients
    #: Shape (draws, smooths). The mode has one row.
    sds: np.ndarray
    variable: DrawsOf

    @property
    def coords(self) -> Mapping[str, ArrayLike]:
        response = self.specification.response
        return {response.dim: response.used, **self.specification.coordinates}

    def observed(self) -> Variables:
        response = self.specification.response
        return {"response": ((response.dim,), response.observed())}

    def at_draws(self, every: int = 1) -> Iterator[tuple[int, RowLikelihood, np.ndarray]]:
        """Each draw's position, its likelihood, and its predictors at the rows with a response."""
        draws = self.coefficients.draws.values
        for own, rows in self.coefficients.components():
            rows = rows[rows % every == 0]
            for row, eta in zip(rows, own.etas(draws[rows], own.response.used), strict=True):
                yield row, own.response, eta

    def _by_draw(self, find: Callable[[RowLikelihood, np.ndarray], np.ndarray], kind: np.dtype) -> Variables:
        response = self.specification.response
        values = np.empty((len(self.coefficients.draws.values), len(response.used)), kind)
        for row, likelihood, eta in self.at_draws():
            values[row] = find(likelihood, eta)
        return {"response": ((response.dim,), values)}

    def log_likelihood(self) -> Variables:
        return self._by_draw(lambda likelihood, eta: likelihood.pointwise(eta), np.dtype(float))

    def replicates(self, rng: np.random.Generator) -> Variables:
        kind = self.specification.response.observed().dtype
        return self._by_draw(lambda likelihood, eta: likelihood.simulate(eta, rng), kind)

    def log_prior(self) -> Variables:
        equations, priors = self.specification.equations, self.specification.priors
        centred, found = priors.centring.centred(self.coefficients.draws.values), {}
        sds, dependence = self.sds.copy() if priors.smooths else centred[:, :0], np.empty(len(centred))
        for own, rows in self.coefficients.components():
            if own.priors.dependence is not None:
                dependence[rows] = own.priors.dependence.log_density(centred[rows, own.priors.dependence.index])
            sds[rows] /= own.priors.attenuation(centred[rows], own.priors.attenuated_smooths)
            centred[rows] /= own.priors.attenuation(centred[rows], own.priors.attenuated)
        for latent in equations.terms:
            fixed = [
                (i, p) for i in range(equations.width)[latent.span] if (p := priors.coefficients[i]) and not p.times
            ]
            if priors.dependence is not None and priors.dependence.index == latent.span.start:
                found[priors.dependence.on or latent.name] = dependence
            elif fixed:
                name = latent.name if latent.term.free == latent.term.width else f"{latent.name}:linear"
                found[name] = np.sum([prior.log_density(centred[:, i]) for i, prior in fixed], axis=0)
        if priors.smooths:
            found["sd"] = priors.smooth_log_density(sds)
        for i, (loading, prior) in enumerate(zip(equations.loadings, priors.loadings, strict=True)):
            found[loading.name] = prior.log_density(self.variable("loading")[:, i])
        if priors.scales:
            pairs = zip(priors.scales.values(), self.variable("scale").T, strict=True)
            found["scale"] = np.sum([prior.log_density(values) for prior, values in pairs], axis=0)
        return {name: ((), values) for name, values in found.items()}

    def free_variables(self, rng: np.random.Generator) -> Variables:
        """It undoes the graph's steps from `centred` to `beta`. An average over copulas has no graph."""
        if self.coefficients.component is not None:
            return {}
        equations, priors = self.specification.equations, self.specification.priors
        own = self.coefficients.draws.values.copy()
        found: Variables = {}
        if equations.loadings:
            found |= vector_variables("loading", priors.loadings, self.variable("loading"), "linked_place")
            for loading, values in zip(equations.loadings, self.variable("loading").T, strict=True):
                own[:, loading.target] -= values[:, None] * own[:, loading.source]
        centred, sds = priors.centring.centred(own), np.repeat(self.sds, len(own) // len(self.sds), axis=0)
        found |= {"sd": (("smooth",), sds.copy())} if priors.smooths else {}
        if (dependence := priors.dependence) is not None and dependence.on_tau:
            latent = centred[:, dependence.index] = dependence.to_latent(centred[:, dependence.index])
            attenuation = dependence.attenuation_at_latent(np.clip(latent, -LATENT_REACH, LATENT_REACH))[:, None]
            centred[:, priors.attenuated] /= attenuation
            sds[:, priors.attenuated_smooths] /= attenuation
        scales = self._scales(len(own))
        found |= vector_variables("scale", list(priors.scales.values()), scales, "shared_scale")
        found |= self._smooth_sds(sds) | self._heavy_tails(centred, scales, rng)
        return found | {"centred": (("coefficient",), centred)}

    def _scales(self, count: int) -> np.ndarray:
        """The mode has no shared scale, so there each stands at its prior's median."""
        priors = self.specification.priors.scales.values()
        if priors and self.coefficients.draws.point is None:
            return self.variable("scale")
        return np.tile([prior.quantile(np.array(0.5)) for prior in priors], (count, 1))

    def _smooth_sds(self, sds: np.ndarray) -> Variables:
        """A BYM2 term's two are stated as their total, and a standard normal variable for the spatial share."""
        priors = self.specification.priors
        if not priors.mixed:
            return vector_variables(priors.sd_name, priors.smooths, sds, "smooth")
        stated, latent = sds.copy(), np.linspace(-LATENT_REACH, LATENT_REACH, 1001)
        for term in priors.mixed:
            total = stated[:, term.spatial] = np.hypot(sds[:, term.spatial], sds[:, term.iid])
            shares = (sds[:, term.spatial] / total) ** 2
            stated[:, term.iid] = np.interp(shares, term.share_at(special.ndtr(latent)), latent)
        return vector_variables("sd_or_share", priors.smooths, stated, None) | {priors.sd_name: (("smooth",), sds)}

    def _heavy_tails(self, centred: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> Variables:
        """The graph's heavy-tailed priors are mixtures of normals. These draw each mixing variable given its effect."""
        priors = self.specification.priors
        found: Variables = {}

        def scores(members: list[int]) -> np.ndarray:
            shared = np.c_[scales, np.ones(len(scales))][:, priors.scale_index[members]]
            return (centred[:, members] - priors.centres[members]) / (priors.widths[members] * shared)

        if student := priors.student_tails:
            df = np.array(list(student.values()))
            precisions = rng.gamma((df + 1) / 2, 2 / (df + scores(list(student)) ** 2))
            found["student_precision"] = ("student_precision_dim_0",), precisions
        if priors.laplace_tails:
            # The precision is inverse Gaussian (Park and Casella 2008).
            precisions = rng.wald(1 / np.maximum(np.abs(scores(priors.laplace_tails)), 1e-6), 1.0)
            found["laplace_variance"] = ("laplace_variance_dim_0",), 1 / precisions
        return found
