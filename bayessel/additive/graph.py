"""The selection and imputation models as PyMC graphs.

The graph that users get has a log-likelihood for each person. The sampler's has the same priors and the same total,
computed in one pass over the distinct rows.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from threadpoolctl import threadpool_limits

from bayessel.copulas.families import plan
from bayessel.copulas.ops import Pointwise, Predictors, Total
from bayessel.engines.nuts import Packed, constant, run_nuts
from bayessel.additive.distributions import Prior
from bayessel.additive.whitening import APART, FREE, LEADING, RIDGE, SMOOTH, Whitening
from bayessel.selection.likelihood import Likelihood
from bayessel.selection.pilot import Pilot, location_and_scale, pilot
from bayessel.selection.prevalence import Prevalence, people
from bayessel.selection.priors import SurveyPriors
from bayessel.selection.survey import Survey
from bayessel.terms.design import Block, Design
from bayessel.terms.lookups import write_program
from bayessel.terms.smooths import Smooth

#: In a model with more coefficients than this, a term with over a third as many is not whitened densely.
_DENSE = 400


def _standard_deviations(priors: list[Prior], hold: Any) -> Any:
    """One vector for each distribution in use: a graph with few nodes compiles and runs far faster."""
    kinds = list(dict.fromkeys(prior.dist for prior in priors))
    parts, order = [], []
    for kind in kinds:
        members = [i for i, prior in enumerate(priors) if prior.dist == kind]
        name = "sd" if len(kinds) == 1 else f"sd_{kind}"
        parameters = {key: hold([priors[i].parameters[key] for i in members]) for key in priors[members[0]].parameters}
        parts.append(
            getattr(pm, kind)(name, **parameters, shape=len(members), dims="smooth" if len(kinds) == 1 else None)
        )
        order += members
    return (
        parts[0] if len(kinds) == 1 else pm.Deterministic("sd", pt.concatenate(parts)[np.argsort(order)], dims="smooth")
    )


def _heavy_tails(priors: list[Prior | None], sigma: Any) -> Any:
    """Student, Cauchy and Laplace priors, as normals whose variances are random."""
    student = {i: p.parameters.get("nu", 1.0) for i, p in enumerate(priors) if p and p.dist in ("StudentT", "Cauchy")}
    laplace = [i for i, prior in enumerate(priors) if prior and prior.dist == "Laplace"]
    if student:
        half, at = np.array(list(student.values())) / 2, list(student)
        sigma = sigma[at].set(sigma[at] / pt.sqrt(pm.Gamma("student_precision", half, half, shape=len(at))))
    if laplace:
        sigma = sigma[laplace].set(
            sigma[laplace] * pt.sqrt(pm.Exponential("laplace_variance", 0.5, shape=len(laplace)))
        )
    return sigma


def _whitening(survey: Survey, guess: Pilot, hold: Any) -> Whitening:
    stages, curve = np.where(np.array(survey.names) == "dependence:(Intercept)", LEADING, FREE), (0.0, 0.0)
    for placed in survey.smooths:
        large = survey.width > _DENSE and placed.term.width > _DENSE // 3
        ridge = isinstance(placed.term, Smooth) and placed.term.kind == "re"
        stages[placed.penalised] = APART if large else RIDGE if ridge else SMOOTH
    if copula := survey.copula:
        # Roughly the shape of tau against its predictor.
        one_sided, unit = copula.family.one_sided, copula.family.unit
        curve = (copula.eta(0.5 * copula.sign), 0.5) if one_sided else (0.0, 1 / (3 * unit))
    return Whitening(guess.mean, guess.covariance, guess.prior_sd, stages, curve, hold)


def _coefficients(survey: Survey, priors: SurveyPriors, guess: Pilot, hold: Any) -> Any:
    term = survey.penalty_index
    centre, scale = np.array([(0.0, 0.0) if p is None else location_and_scale(p) for p in priors.coefficients]).T
    sigma = hold(scale)
    if priors.smooths:
        sd = _standard_deviations(priors.smooths, hold)
        sigma = pt.where(hold(term >= 0), sd[hold(np.maximum(term, 0))], sigma)
    whitening = _whitening(survey, guess, hold)
    mu, sigma = hold(centre), _heavy_tails(priors.coefficients, sigma)
    if isinstance(hold, Packed):
        # PyMC's transforms cannot read run-time data, so this one is written out.
        value = pm.Flat("whitened", shape=survey.width, dims="whitened_dim")
        centred = pm.Deterministic("centred", whitening.backward(value, sigma), dims="coefficient")
        density = -0.5 * ((centred - mu) / sigma) ** 2 - pt.log(sigma) - 0.5 * np.log(2 * np.pi)
        pm.Potential("prior", density.sum() + whitening.log_jac_det(value, sigma))
    else:
        centred = pm.Normal("centred", mu, sigma, shape=survey.width, dims="coefficient", default_transform=whitening)
    if len(priors.intercepts):
        centred = centred[hold(priors.intercepts)].inc(-hold(priors.means) @ centred)
    return pm.Deterministic("beta", centred, dims="coefficient")


def _predictor_inputs(survey: Survey, beta: Any, rows: np.ndarray, refused: int, hold: Any) -> list[Any]:
    """The inputs of an Op that finds the three predictors of these rows. The first `refused` need only the first."""
    parts = []
    for equation in survey.equations:
        skip = refused if equation.slot else 0
        parts.append((equation.design.take(rows[skip:]), equation.span.start, equation.slot * len(rows) + skip))
    width = survey.width
    if survey.copula and survey.equation("dependence") is None:
        everyone = Design([Block(np.zeros(len(rows), dtype=np.intp), None, 1)], len(rows))
        parts.append((everyone, width, 2 * len(rows)))
        beta, width = pt.concatenate([beta, hold([survey.fixed_eta])]), width + 1
    program = write_program(parts, width, 3 * len(rows))
    return [beta, *(hold(values, last=True) for values in vars(program).values())]


def _coordinates(survey: Survey) -> dict[str, Any]:
    return {"coefficient": survey.names} | (
        {"smooth": [placed.name for placed in survey.smooths]} if survey.smooths else {}
    )


def _family(survey: Survey) -> str:
    return survey.copula.family.name if survey.copula else "none"


def _log_probability(family: str, events: np.ndarray, codes: Any, eta: Any, weight: Any) -> Any:
    eta = pt.broadcast_to(eta, (*codes.shape, 3)).reshape((-1, 3))
    found: Any = Pointwise(family)(eta, codes.ravel(), events)
    return found[0].reshape(codes.shape) * weight


def _responses(family: str, events: np.ndarray, eta: Any, weight: Any, size: Any) -> Any:
    codes = [pt.full(eta.shape[:-1], code, dtype="int64") for code in range(len(events))]
    chances = pt.stack([pt.exp(_log_probability(family, events, code, eta, 1.0)) for code in codes], axis=-1)
    return pm.Categorical.dist(chances, size=size)


_PROBABILITY = {
    "probit": lambda x: pt.erfc(-x / np.sqrt(2)) / 2,
    "logit": pt.sigmoid,
    "cloglog": lambda x: -pt.expm1(-pt.exp(x)),
}


def pointwise_graph(likelihood: Likelihood, priors: SurveyPriors, weights: np.ndarray) -> pm.Model:
    """`response` is 0, 1 or 2 for refused, negative or positive; in an imputation model it is the outcome."""
    survey = likelihood.survey
    used, count = np.flatnonzero(survey.codes >= 0), len(survey.codes)
    events = plan(survey.copula, survey.link_names, survey.events, [0] * 4)
    with pm.Model(coords=_coordinates(survey) | {"person": used}) as graph:
        beta = _coefficients(survey, priors, pilot(likelihood, priors), constant)
        eta: Any = Predictors()(*_predictor_inputs(survey, beta, np.arange(count), 0, constant)).reshape((3, count))  # type: ignore[union-attr]
        pm.Deterministic("prevalence", _PROBABILITY[survey.links[1].name](eta[1]) @ (weights / weights.sum()))
        pm.CustomDist(
            "response",
            eta.T if len(used) == count else eta.T[used],
            survey.fit_weights[used],
            logp=partial(_log_probability, _family(survey), events),
            dist=partial(_responses, _family(survey), events),
            signature="(3),()->()",
            dtype="int64",
            observed=survey.codes[used],
            dims="person",
        )
    return graph


def fused_graph(likelihood: Likelihood, priors: SurveyPriors, guess: Pilot) -> pm.Model:
    survey = likelihood.survey
    with pm.Model(coords=_coordinates(survey) | {"whitened_dim": range(survey.width)}, check_bounds=False) as graph:
        hold = Packed()
        beta = _coefficients(survey, priors, guess, hold)
        rows = hold(likelihood.plan), pm.Data("row_weights", likelihood.weights)
        inputs = _predictor_inputs(survey, beta, likelihood.rows, likelihood.refused, hold)
        pm.Potential("response", Total(_family(survey)).make_node(*inputs, *rows).outputs[0])
    return graph


def sample_survey(likelihood: Likelihood, priors: SurveyPriors, weights: np.ndarray, **options: Any) -> xr.DataTree:
    survey = likelihood.survey
    with threadpool_limits(1, "blas"):
        guess = pilot(likelihood, priors)
        one_kind = len({prior.dist for prior in priors.smooths}) == 1 and priors.smooths[0].support == "positive"
        trace = run_nuts(
            fused_graph(likelihood, priors, guess), start={"sd": np.log(guess.sds)} if one_kind else {}, **options
        )
        posterior = trace["posterior"].to_dataset().drop_dims("whitened_dim")
        beta = posterior["beta"]
        outcome = beta.to_numpy().reshape(-1, survey.width)[:, survey.outcome.span]
        everyone = Prevalence(
            survey.links[1], people(survey, None), weights, np.zeros(len(weights), dtype=np.intp), pd.Index(["all"])
        )
        prevalence = everyone.draws(outcome, outcome[:, :0], None).reshape(beta.shape[:2])
    trace["posterior"] = posterior.assign(prevalence=(beta.dims[:2], prevalence))
    used = np.flatnonzero(survey.codes >= 0)
    trace["observed_data"] = xr.Dataset({"response": ("person", survey.codes[used])}, {"person": used})
    return trace
