"""The selection model's own pieces of a PyMC graph."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from bayessel.algebra.design import distinct_rows, row_keys
from bayessel.algebra.tensors import AsTensor, constant, tabulated
from bayessel.engines.nuts.graph import predictor
from bayessel.errors import InputError
from bayessel.likelihoods.copulas.distribution import log_cells
from bayessel.likelihoods.copulas.families import Copula, copula_named
from bayessel.model.interventions import shift_for
from bayessel.selection.dependence import FURTHEST
from bayessel.selection.observations import SELECTION_EVENTS
from bayessel.selection.survey import Survey, link_pair


def tau_tensor(copula: Copula, eta: TensorVariable, as_tensor: AsTensor = constant) -> TensorVariable:
    # Against the inverse hyperbolic sine of its predictor, every family's tau levels off within a short range.
    return tabulated(lambda x: copula.tau(np.sinh(x)), pt.arcsinh(eta), 8.0, as_tensor)


def add_dependence(survey: Survey, coefficients: TensorVariable) -> dict[str, TensorVariable]:
    """Add `tau` and `theta`, averaged over the survey. An intervention on either shifts everyone's dependence alike."""
    copula, equations = survey.joining, survey.equations
    if "dependence" in equations:
        equation = equations["dependence"]
        first, kind = distinct_rows(row_keys(equation.design))
        eta, shares = predictor(equation.design.take(first), coefficients[equation.span]), np.bincount(kind) / len(kind)
    else:
        eta, shares = constant(equations.constants[2:3]), np.ones(1)

    def shifted(by: TensorVariable) -> TensorVariable:
        return pt.clip(by[:, None] + eta, -FURTHEST * copula.family.unit, FURTHEST * copula.family.unit)

    def mean_theta(by: TensorVariable) -> TensorVariable:
        return copula.sign * copula.family.parameter(shifted(for_tau + by), pt) @ shares

    for_tau = shift_for("tau", lambda by: tau_tensor(copula, shifted(by)) @ shares, copula.family.unit)
    return {"dependence": for_tau + shift_for("theta", mean_theta, copula.family.unit)}


def annotate(graph: pm.Model, survey: Survey) -> None:
    """Note on the predictors what `copula_cells` must agree with."""
    notes = {survey.words.equation: {"link": survey.link_names[0]}, "outcome": {"link": survey.link_names[1]}}
    for name, note in (notes | {"dependence": {"copula": survey.joining.code}}).items():
        if f"eta_{name}" in graph:
            vars(graph[f"eta_{name}"].tag).update(note)


def _noted(eta: TensorVariable, name: str) -> str | None:
    """What `annotate` noted on this predictor, or on one that it was made from."""
    return next((found for variable in ancestors([eta]) if (found := getattr(variable.tag, name, None))), None)


def copula_cells(
    copula: str,
    eta_selection: TensorVariable | ArrayLike,
    eta_outcome: TensorVariable | ArrayLike,
    eta_dependence: TensorVariable | ArrayLike,
    links: Sequence[str] | None = None,
) -> TensorVariable:
    """The log-probabilities of refusing, of testing negative and of testing positive, for a likelihood of your own.

    Parameters
    ----------
    copula : str
        The copula, as `SelectionModel` names it.
    eta_selection, eta_outcome, eta_dependence : tensor or array
        The three predictors, with a value for each person or one for all.
    links : pair of str, optional
        The links of selection and outcome. By default they are those of the model that the predictors come from, or
        else probit.

    Returns
    -------
    TensorVariable
        Shape (people, 3), with first and second derivatives.

    Examples
    --------
    >>> with model.to_pymc(likelihood=False) as graph:
    ...     cells = bs.copula_cells("J90", graph["eta_selection"], graph["eta_outcome"], graph["eta_dependence"])
    ...     pm.Categorical("seen", logit_p=cells, observed=seen)
    >>> fit = model.sample(graph=graph)
    """
    joining = copula_named(copula)
    etas = [pt.as_tensor(eta).astype("float64") for eta in (eta_selection, eta_outcome, eta_dependence)]
    if (own := _noted(etas[2], "copula")) not in (None, joining.code):
        raise InputError(
            f"copula_cells: the model's copula is {own!r}, so its tau and theta would be wrong for {copula!r}. "
            f"Use {own!r}, or take the graph from model.replace(copula={copula!r})."
        )
    noted = [_noted(eta, "link") for eta in etas[:2]]
    names = [link.name for link in link_pair([name or "probit" for name in noted] if links is None else links)]
    if noted[1] not in (None, names[1]):
        raise InputError(
            f"copula_cells: the model's outcome link is {noted[1]!r}, so its prevalence would be wrong for "
            f"{names[1]!r}. Leave links out, or take the graph from model.replace(links=...)."
        )
    return log_cells(joining, names, SELECTION_EVENTS, pt.stack(pt.broadcast_arrays(*etas), axis=-1))
