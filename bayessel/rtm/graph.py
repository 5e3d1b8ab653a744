"""The PyMC graph of the binary models."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayessel.inference.priors import Prior
from bayessel.rtm.chain import Chain, given_x, steady
from bayessel.rtm.histories import ALLOWED, Histories
from bayessel.rtm.records import CohortTotals
from bayessel.rtm.simulate import redraw

#: A loop written out compiles faster than a scan up to about this many visits, and cannot underflow.
_UNROLLED = 8


def build(
    chain: Chain, histories: Histories, totals: CohortTotals, priors: Mapping[str, Prior], ratio: float, grouped: bool
) -> pm.Model:
    """The graph, with a record a person. If `grouped`, the same density with each distinct history computed once."""
    with pm.Model() as graph:
        coefficients = [priors[name].variable(name) for name in chain.names]
        psi_ratio = priors["psi_ratio"].variable("psi_ratio") if "psi_ratio" in priors else pm.Data("psi_ratio", ratio)
        steps = chain.steps(pt.stack([*coefficients, pt.log(psi_ratio)]), pt)
        states, step = steady(steps[:16]), steps[16:].reshape((4, 4))
        visits = histories.codes.shape[1]
        if grouped:
            allowed = pm.Data("allowed", histories.allowed)
            first = pt.where(pm.Data("given", histories.given.astype(float))[:, None], 1.0, given_x(states))
            total = (pm.Data("people", histories.counts.astype(float)) * _forward(allowed, first, step, visits)).sum()
            by_x = pt.log(states.reshape((2, 2)).sum(axis=1))
            pm.Potential("likelihood", total + (pm.Data("screening", totals.screening.astype(float)) * by_x).sum())
            return graph
        found = {name: pm.Deterministic(name, value) for name, value in chain.prevalences(steps).items()}
        pm.Binomial("screened_positive", totals.screening.sum(), found["px_off"], observed=totals.screening[1])
        codes, given = (np.repeat(part, histories.counts, axis=0) for part in (histories.codes, histories.given))
        graph.add_coords({"record": np.arange(len(codes)), "visit": list(totals.visits[:visits])})

        def logp(value: Any, baseline: Any, step: Any, gaps: Any) -> Any:
            value = value.astype("int64").T
            allowed = pt.concatenate([pt.constant(histories.entry)[value[:1]], pt.constant(ALLOWED)[value[1:]]])
            return _forward(
                allowed, pt.where(given[:, None], 1.0, baseline.reshape((4,))), step.reshape((4, 4)), visits
            )

        pm.CustomDist(
            "history",
            given_x(states),
            step,
            codes,
            logp=logp,
            random=partial(_random, given, histories.share),
            signature="(s),(s,s),(v)->(v)",
            dtype="int64",
            observed=codes.astype("int64"),
            dims=("record", "visit"),
        )
    return graph


def _random(
    given: np.ndarray, share: float, baseline: Any, step: Any, codes: Any, rng: Any = None, size: Any = None
) -> np.ndarray:
    return redraw(codes, given, share, baseline.reshape(4), step.reshape(4, 4), rng)


def _forward(allowed: Any, first: Any, step: Any, visits: int) -> Any:
    """Each history's log-likelihood, from the states allowed (visits, histories, 4)."""
    joint = first * allowed[0]
    if visits <= _UNROLLED:
        for t in range(1, visits):
            joint = pt.dot(joint, step) * allowed[t]
        return pt.log(joint.sum(axis=1))

    def advance(allowed: Any, joint: Any, step: Any) -> Any:
        return pt.dot(joint / joint.sum(axis=1, keepdims=True), step) * allowed

    later = pytensor.scan(advance, [allowed[1:]], [joint], [step], return_updates=False)
    return pt.log(joint.sum(axis=1)) + pt.log(later.sum(axis=2)).sum(axis=0)
