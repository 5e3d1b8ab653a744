"""A continuous outcome, with any selection, as an observed variable of a PyMC graph."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayessel.likelihoods.continuous.margins import ContinuousMargin
from bayessel.likelihoods.continuous.slots import DEPENDENCE, LOCATION, SCALE, SELECTION
from bayessel.likelihoods.copulas.distribution import log_event
from bayessel.likelihoods.copulas.families import AT_VALUE, Copula
from bayessel.likelihoods.rows import RowLikelihood


def observe_values(
    likelihood: RowLikelihood,
    margin: ContinuousMargin,
    copula: Copula | None,
    links: tuple[str, str],
    eta: TensorVariable,
    weights: np.ndarray,
) -> None:
    """Add `response` to the current graph."""

    def log_selection(values: TensorVariable, eta: TensorVariable, selected: TensorVariable) -> TensorVariable:
        assert copula is not None
        above = margin.symbolic_above(values, eta[..., LOCATION], eta[..., SCALE])
        own = pt.stack(pt.broadcast_arrays(eta[..., SELECTION], above, eta[..., DEPENDENCE]), axis=-1)
        return log_event(copula.turned(), links, ((0, None), (1, AT_VALUE)), own, selected)

    def log_density(values: TensorVariable, eta: TensorVariable, weight: TensorVariable) -> TensorVariable:
        outcome = margin.distribution(eta[..., LOCATION], eta[..., SCALE], None)
        if copula is None:
            return weight * pm.logp(outcome, values)
        # A stand-in keeps the branch that is not taken, and so the gradient, finite.
        selected = pt.neq(values, 0)
        values = pt.switch(selected, values, 1.0)
        return weight * (pt.switch(selected, pm.logp(outcome, values), 0.0) + log_selection(values, eta, selected))

    def simulate(eta: TensorVariable, weight: TensorVariable, size: TensorVariable) -> TensorVariable:
        values = margin.distribution(eta[..., LOCATION], eta[..., SCALE], size)
        if copula is None:
            return values
        chance = pt.exp(log_selection(values, eta, pt.ones(values.shape, dtype="int64")))
        return pt.switch(pm.Uniform.dist(size=values.shape) < chance, values, 0.0)

    pm.CustomDist(
        "response",
        eta,
        weights,
        logp=log_density,
        dist=simulate,
        signature="(4),()->()",
        observed=likelihood.observed(),
        dims=likelihood.dim,
    )
