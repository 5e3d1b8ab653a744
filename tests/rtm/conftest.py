"""Known parameters, and the thesis's model written out a second time with nothing from the package."""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import bayessel as bs
from bayessel.rtm.simulate import simulate_cohort

MARGINS = {"alpha0": -0.4, "alpha1": 1.5, "alpha2": -0.3, "gamma0": -0.2, "gamma1": 1.0, "gamma2": -0.6}
TRUTHS = {
    "univariate": {name: MARGINS[name] for name in ("alpha0", "alpha1", "alpha2")},
    "constant": MARGINS | {"log_psi": 1.4},
    "by_state": MARGINS | {"log_psi_00": 2.0, "log_psi_01": -0.5, "log_psi_10": 0.5, "log_psi_11": 1.2},
    "nested": {"alpha0": -0.4, "alpha10": 1.0, "alpha11": 1.8, "alpha2": -0.3}
    | {"gamma0": 0.3, "gamma10": -0.5, "gamma11": 1.1, "gamma2": -0.6},
}
STATES = list(itertools.product((0, 1), repeat=2))


def expit(value):
    return 1 / (1 + math.exp(-value))


def transition(p, on):
    """Equations 2, 3, 8 and 10 as printed."""
    rows = []
    for r, s in STATES:
        if "alpha10" in p:
            u = expit(p["alpha0"] + r * p[f"alpha1{s}"] + on * p["alpha2"])
            v = expit(p["gamma0"] + r * p[f"gamma1{s}"] + on * p["gamma2"])
            rows.append([1 - u, 0, u * (1 - v), u * v])
            continue
        u = expit(p["alpha0"] + r * p["alpha1"] + on * p["alpha2"])
        v = expit(p.get("gamma0", 0) + s * p.get("gamma1", 0) + on * p.get("gamma2", 0))
        psi = math.exp(p.get("log_psi", p.get(f"log_psi_{r}{s}", 0))) * (1 if on else p.get("psi_ratio", 1))
        b = 1 + (u + v) * (psi - 1)
        both = u * v if abs(psi - 1) < 1e-7 else (b - math.sqrt(b * b - 4 * (psi - 1) * psi * u * v)) / (2 * (psi - 1))
        rows.append([1 - u - v + both, v - both, u - both, both])
    return np.array(rows)


def stationary(step):
    """Section 5.1's linear system."""
    return np.linalg.solve(np.vstack([(step.T - np.eye(4))[1:], np.ones(4)]), [0, 0, 0, 1])


def enumerate_paths(p, data, screened, screened_positive, **_):
    """The log-likelihood, and the expected prevalence (visits, 2), by visiting every complete path."""
    step, start = transition(p, 1), stationary(transition(p, 0))
    margin = [start[:2].sum(), start[2:].sum()]
    wide = data.reindex(columns=["id", "visit", "x", "y"]).astype(float).pivot(index="id", columns="visit")
    seen = np.stack([wide["x"], wide["y"]], axis=-1)
    share = np.nanmean(seen[:, 0, 0])
    total = screened_positive * math.log(margin[1]) + (screened - screened_positive) * math.log(margin[0])
    likelihood, expected = np.zeros(len(seen)), np.zeros(seen.shape)
    for path in itertools.product(range(4), repeat=seen.shape[1]):
        values = np.array([STATES[state] for state in path])
        x = values[0, 0]
        chance = start[path[0]] / margin[x] * math.prod(step[a, b] for a, b in itertools.pairwise(path))
        chance *= np.where(np.isnan(seen[:, 0, 0]), share if x else 1 - share, 1)
        chance *= (np.isnan(seen) | (seen == values)).all(axis=(1, 2))
        likelihood += chance
        expected += chance[:, None, None] * values
    return total + np.log(likelihood).sum(), (expected / likelihood[:, None, None]).mean(axis=0)


@pytest.fixture(scope="session")
def thesis():
    return SimpleNamespace(transition=transition, stationary=stationary, enumerate=enumerate_paths, truths=TRUTHS)


@pytest.fixture(scope="session")
def cohort():
    """Makes the arguments for a simulated cohort with drop-out, skipped questions and some enrolled at x = 0."""

    def make(variant="constant", psi_ratio=1.0, seed=1, **options):
        options = {"enrol": (0.1, 0.65), "dropout": 0.1, "unanswered": (0.05, 0.1)} | options
        truth = TRUTHS[variant] | {"psi_ratio": psi_ratio}
        arguments = simulate_cohort(truth, np.random.default_rng(seed), variant=variant, **options)
        return arguments | ({} if variant == "univariate" else {"association": variant, "psi_ratio": psi_ratio})

    return make


@pytest.fixture(scope="session")
def mode(cohort):
    return bs.RegressionToMean(**cohort()).fit_map()


@pytest.fixture(scope="session")
def steady_truth():
    """The true steady-state prevalences for some parameters."""

    def prevalences(p):
        found = {when: stationary(transition(p, on)) for on, when in enumerate(("off", "on"))}
        values = {f"px_{when}": s[2] + s[3] for when, s in found.items()}
        return pd.Series(values | ({f"py_{when}": s[1] + s[3] for when, s in found.items()} if "gamma0" in p else {}))

    return prevalences
