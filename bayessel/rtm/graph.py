"""The PyMC graph of the binary models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayessel.additive.distributions import Prior
from bayessel.rtm.chain import Chain
from bayessel.rtm.histories import ALLOWED, Histories
from bayessel.rtm.op import log_likelihoods
from bayessel.rtm.records import CohortTotals
from bayessel.rtm.simulate import redraw


def by_pattern(
    chain: Chain, histories: Histories, totals: CohortTotals, priors: Mapping[str, Prior], ratio: float
) -> pm.Model:
    """The density of `by_person`, up to a constant, with each distinct history computed once.

    Parameters whose priors are of one kind share a vector, which halves the time to compile; see `named`.
    """
    columns = dict(zip([*chain.names, "psi_ratio"], chain.design.T, strict=True))
    with pm.Model() as graph:
        log_odds = pm.Data("fixed", columns["psi_ratio"] * np.log(1.0 if "psi_ratio" in priors else ratio))
        for kind, names in _kinds(priors).items():
            graph.add_coord(f"{kind}_name", names)
            stacked: Any = {
                key: np.array([priors[n].parameters[key] for n in names]) for key in priors[names[0]].parameters
            }
            values = Prior(kind, stacked).variable(kind, dims=f"{kind}_name")
            design = pm.Data(f"{kind}_design", np.column_stack([columns[name] for name in names]))
            log_odds += (design * (pt.log(values) if names == ["psi_ratio"] else values)).sum(axis=1)
        inputs = {"nested": np.array(float(chain.nested)), "allowed": histories.allowed, "given": histories.flags}
        each = log_likelihoods(log_odds, *(pm.Data(name, value) for name, value in inputs.items()))
        pm.Potential(
            "likelihood", (pm.Data("people", np.append(histories.counts, totals.screening) * 1.0) * each).sum()
        )
    return graph


def _kinds(priors: Mapping[str, Prior]) -> dict[str, list[str]]:
    """Parameters by distribution. psi_ratio is always alone, as no coefficient may have a positive prior."""
    return {prior.dist: [name for name in priors if priors[name].dist == prior.dist] for prior in priors.values()}


def named(draws: Any, priors: Mapping[str, Prior]) -> dict[str, np.ndarray]:
    """Each parameter's draws from those of `by_pattern`, with chains end to end."""
    kinds = _kinds(priors)
    return {name: draws[p.dist].to_numpy()[..., kinds[p.dist].index(name)].ravel() for name, p in priors.items()}


def by_person(
    chain: Chain, histories: Histories, totals: CohortTotals, priors: Mapping[str, Prior], ratio: float
) -> pm.Model:
    """The graph with a variable for each parameter, and each person's history observed."""
    with pm.Model() as graph:
        values = {name: getattr(pm, prior.dist)(name, **prior.parameters) for name, prior in priors.items()}
        theta = pt.stack([*(values[name] for name in chain.names), pt.log(values.get("psi_ratio", np.float64(ratio)))])
        _observe(graph, chain, histories, totals, theta)
    return graph


def _observe(graph: pm.Model, chain: Chain, histories: Histories, totals: CohortTotals, theta: Any) -> None:
    codes, given = (np.repeat(part, histories.counts, axis=0) for part in (histories.codes, histories.flags))
    graph.add_coords({"record": np.arange(len(codes)), "visit": list(totals.visits[: codes.shape[1]])})
    for name, value in chain.prevalences(chain.steps(theta, pt)).items():
        pm.Deterministic(name, value)

    def each(theta: Any, allowed: Any, given: np.ndarray) -> Any:
        return log_likelihoods(chain.design @ theta.ravel(), float(chain.nested) * np.ones(()), allowed, given)

    def logp(value: Any, theta: Any, gaps: Any) -> Any:
        value = value.astype("int64")
        allowed = pt.concatenate([pt.constant(histories.entry)[value[:, :1]], pt.constant(ALLOWED)[value[:, 1:]]], 1)
        return each(theta, allowed, given)[:-2]

    def random(theta: np.ndarray, gaps: np.ndarray, rng: Any = None, size: Any = None) -> np.ndarray:
        return redraw(gaps, given > 0, histories.share, chain.steps(theta.ravel()), rng)

    px_off = pt.exp(each(theta, histories.allowed[:1], given[:1])[-1])
    pm.Binomial("screened_positive", totals.screening.sum(), px_off, observed=totals.screening[1])
    pm.CustomDist(
        "history", theta, codes, logp=logp, random=random, signature="(k),(v)->(v)", dtype="int64",
        observed=codes.astype("int64"), dims=("record", "visit"),
    )  # fmt: skip
