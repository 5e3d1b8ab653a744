"""The PyMC graphs of the binary models: the one that users get, and its faster equal for the sampler."""

from dataclasses import replace
from itertools import product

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
from bayessel.rtm.simulate import redraw, with_gaps
from bayessel.rtm.structure import CohortStructure


def by_pattern(structure: CohortStructure, histories: Histories) -> pm.Model:
    """The density of `by_person`, up to a constant, with each distinct history computed once.

    The parameters share the vector `theta`, which halves the time to compile; see `named`.
    """
    chain, priors = structure.chain, structure.priors
    with pm.Model(coords={"parameter": list(priors)}, model=None) as graph:
        theta, size = prior_vector("theta", list(priors.values()), run_time, "parameter"), len(chain.names)
        ratio = theta[size] if "psi_ratio" in priors else run_time(structure.ratio)
        linear = pt.stack(chain.linear([theta[i] for i in range(size)], pt)) if chain.lasting else theta[:size]
        log_odds = run_time(chain.design[:, size]) * pt.log(ratio)
        log_odds += (run_time(chain.design[:, :size]) * linear).sum(axis=1)
        inputs = {"nodes": chain.nodes.weights, "nested": np.array(float(chain.nested)), "allowed": histories.allowed}
        inputs |= {"given": histories.flags, "conditions": histories.conditions}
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
    tags = chain.arms.tags
    with pm.Model(
        coords=coords | {"study": ["off", *(f"on{tag}" for tag in tags)], "previous_state": STATES, "state": STATES},
        model=None,
    ) as graph:
        values = {name: getattr(pm, prior.dist)(name, **prior.parameters) for name, prior in structure.priors.items()}
        ratio = values.get("psi_ratio", np.float64(structure.ratio))
        theta = pt.stack([*chain.linear([values[name] for name in chain.names], pt), pt.log(ratio)])
        steps = chain.steps(theta, pt)
        pm.Deterministic(
            "transition", steps[:, :, 0].reshape((1 + len(tags), 4, 4)), dims=("study", "previous_state", "state")
        )
        by_x = structure.totals.arm_baselines[:, :2].sum(axis=2)
        levels = chain.prevalences(steps, list(by_x[:, 1] / by_x.sum(axis=1)))
        levels = {name: pm.Deterministic(name, value) for name, value in levels.items()}
        for o, tag in product(chain.outcomes, dict.fromkeys(("", *tags))):
            pm.Deterministic(f"study_effect_{o}{tag}", levels[f"p{o}_on{tag}"] - levels[f"p{o}_off{tag}"])
        if likelihood:
            _observe(structure, histories, theta)
    return graph


def _observe(structure: CohortStructure, histories: Histories, theta: TensorVariable) -> None:
    chain, totals = structure.chain, structure.totals
    people = histories.one_by_one()

    def each(theta: TensorVariable, allowed: ArrayLike | TensorVariable, rows: slice) -> TensorVariable:
        own = float(chain.nested) * np.ones(()), allowed, people.flags[rows], people.conditions[rows]
        return log_likelihoods(chain.design @ theta.ravel(), chain.nodes.weights, *own)

    def logp(value: TensorVariable, theta: TensorVariable, gaps: TensorVariable) -> TensorVariable:
        value = value.astype("int64")
        allowed = pt.concatenate([pt.constant(histories.entry)[value[:, :1]], pt.constant(ALLOWED)[value[:, 1:]]], 1)
        return each(theta, allowed, slice(None))[:-2]

    def random(theta: np.ndarray, gaps: np.ndarray, rng: np.random.Generator, size: object = None) -> np.ndarray:
        return with_gaps(redraw(replace(people, codes=gaps), chain, theta.ravel(), rng), gaps)

    px_off = pt.exp(each(theta, histories.allowed[:1], slice(1))[-1])
    pm.Binomial("screened_positive", totals.screening.sum(), px_off, observed=totals.screening[1])
    pm.CustomDist(
        "history", theta, people.codes, logp=logp, random=random, signature="(k),(v)->(v)", dtype="int64",
        observed=people.codes.astype("int64"), dims=("record", "visit"),
    )  # fmt: skip
