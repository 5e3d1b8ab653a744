"""The PyMC graphs of the binary models: the one that users get, and its faster equal for the sampler."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from bayessel.algebra.tensors import run_time
from bayessel.model.prior_variables import prior_vector
from bayessel.rtm.chain import STATES
from bayessel.rtm.histories import ALLOWED, Histories
from bayessel.rtm.op import log_likelihoods
from bayessel.rtm.simulate import redraw
from bayessel.rtm.structure import CohortStructure


def by_pattern(structure: CohortStructure, histories: Histories) -> pm.Model:
    """The density of `by_person`, up to a constant, with each distinct history computed once.

    The parameters share the vector `theta`, which halves the time to compile; see `named`.
    """
    chain, priors = structure.chain, structure.priors
    with pm.Model(coords={"parameter": list(priors)}, model=None) as graph:
        theta, size = prior_vector("theta", list(priors.values()), run_time, "parameter"), len(chain.names)
        ratio = theta[size] if "psi_ratio" in priors else run_time(structure.ratio)
        log_odds = run_time(chain.design[:, size]) * pt.log(ratio)
        log_odds += (run_time(chain.design[:, :size]) * theta[:size]).sum(axis=1)
        inputs = {"nested": np.array(float(chain.nested)), "allowed": histories.allowed, "given": histories.flags}
        each = log_likelihoods(log_odds, *(pm.Data(name, value) for name, value in inputs.items()))
        people = pm.Data("people", np.append(histories.counts, structure.totals.screening) * 1.0)
        pm.Potential("likelihood", (people * each).sum())
    return graph


def named(posterior: xr.Dataset) -> xr.Dataset:
    """The draws of `by_pattern`, with a variable for each parameter."""
    return posterior["theta"].to_dataset("parameter").assign_attrs(posterior.attrs)


def by_person(structure: CohortStructure, histories: Histories, likelihood: bool = True) -> pm.Model:
    """The graph with a variable for each parameter and, with `likelihood`, each person's history observed."""
    chain, visits = structure.chain, structure.totals.visits[: histories.codes.shape[1]]
    coords = {"record": np.arange(histories.counts.sum()), "visit": list(visits)}
    with pm.Model(
        coords=coords | {"study": ["off", "on"], "previous_state": STATES, "state": STATES}, model=None
    ) as graph:
        values = {name: getattr(pm, prior.dist)(name, **prior.parameters) for name, prior in structure.priors.items()}
        ratio = values.get("psi_ratio", np.float64(structure.ratio))
        theta = pt.stack([*(values[name] for name in chain.names), pt.log(ratio)])
        steps = chain.steps(theta, pt)
        pm.Deterministic("transition", steps.reshape((2, 4, 4)), dims=("study", "previous_state", "state"))
        levels = {name: pm.Deterministic(name, value) for name, value in chain.prevalences(steps).items()}
        for outcome in chain.outcomes:
            pm.Deterministic(f"study_effect_{outcome}", levels[f"p{outcome}_on"] - levels[f"p{outcome}_off"])
        if likelihood:
            _observe(structure, histories, theta)
    return graph


def _observe(structure: CohortStructure, histories: Histories, theta: TensorVariable) -> None:
    chain, totals = structure.chain, structure.totals
    codes, given = (np.repeat(part, histories.counts, axis=0) for part in (histories.codes, histories.flags))

    def each(theta: TensorVariable, allowed: ArrayLike | TensorVariable, given: np.ndarray) -> TensorVariable:
        return log_likelihoods(chain.design @ theta.ravel(), float(chain.nested) * np.ones(()), allowed, given)

    def logp(value: TensorVariable, theta: TensorVariable, gaps: TensorVariable) -> TensorVariable:
        value = value.astype("int64")
        allowed = pt.concatenate([pt.constant(histories.entry)[value[:, :1]], pt.constant(ALLOWED)[value[:, 1:]]], 1)
        return each(theta, allowed, given)[:-2]

    def random(theta: np.ndarray, gaps: np.ndarray, rng: np.random.Generator, size: object = None) -> np.ndarray:
        return redraw(gaps, given > 0, histories.share, chain.steps(theta.ravel()), rng)

    px_off = pt.exp(each(theta, histories.allowed[:1], given[:1])[-1])
    pm.Binomial("screened_positive", totals.screening.sum(), px_off, observed=totals.screening[1])
    pm.CustomDist(
        "history", theta, codes, logp=logp, random=random, signature="(k),(v)->(v)", dtype="int64",
        observed=codes.astype("int64"), dims=("record", "visit"),
    )  # fmt: skip
