"""One setting of Wilson's simulation study: our batch against L-BFGS-B, run a replicate at a time as in the thesis."""

import math
import statistics
import warnings

import numpy as np
from harness import row, timed
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import bayessel as bs
from bayessel.rtm.chain import Chain
from bayessel.rtm.mode import fit_studies
from bayessel.rtm.simulate import intercept, simulate_counts

REPLICATES, PEER_REPLICATES = 1000, 50


def cost(theta: np.ndarray, counts: list[float]) -> float:
    """Minus the log-likelihood, in plain floats and closed forms: for so few numbers, the fastest that Python gets."""
    a0, a1, a2, g0, g1, g2, tau = theta.tolist()
    psi, cells = math.exp(min(tau, 30)), []
    for on in (0, 1):
        us = [1 / (1 + math.exp(-a0 - a1 * r - a2 * on)) for r in (0, 1)]
        vs = [1 / (1 + math.exp(-g0 - g1 * s - g2 * on)) for s in (0, 1)]
        both = []
        for u in us:
            for v in vs:
                b = 1 + (u + v) * (psi - 1)
                both.append(2 * psi * u * v / (b + math.sqrt(b * b - 4 * psi * (psi - 1) * u * v)))
                if on:
                    cells += [1 - u - v + both[-1], v - both[-1], u - both[-1], both[-1]]
        if not on:
            px, py = us[0] / (1 + us[0] - us[1]), vs[0] / (1 + vs[0] - vs[1])
            q00, q01, q10, q11 = both
            p11 = ((1 - px - py) * q00 + py * q01 + px * q10) / (1 - q00 + q01 + q10 - q11)
    cells = [1 - p11 / px, p11 / px, *cells, 1 - px, px]
    return -sum(n * math.log(max(p, 1e-300)) for n, p in zip(counts, cells, strict=True))


def peer(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From zeros with numerical gradients, then a numerical Hessian for the standard errors (section 5.2.4)."""
    counts, steps = row[2:].tolist(), 1e-4 * np.eye(7)
    found = minimize(cost, np.zeros(7), (counts,), method="L-BFGS-B", options={"maxiter": 5000})
    single = [cost(found.x + step, counts) - found.fun for step in steps]
    hessian = np.zeros((7, 7))
    for i, j in zip(*np.triu_indices(7), strict=True):
        pair = cost(found.x + steps[i] + steps[j], counts) - found.fun
        hessian[i, j] = hessian[j, i] = (pair - single[i] - single[j]) / 1e-8
    return found.x, np.sqrt(np.diag(np.linalg.inv(hessian)))


def lasting_row(repeats: int) -> dict:
    """Both fits are of x and y, and have their 200 bootstrap replicates."""
    chances = {"px_off": 0.5, "phi_x": 2.5, "theta_x": 0.7, "py_off": 0.4, "phi_y": 2, "theta_y": 0.7, "psi": 3}
    effects = {"lasting_sd_x": 1.5, "lasting_sd_y": 1.2, "lasting_correlation": 0.5}
    study = bs.RegressionToMeanPlan.from_prevalences(**chances, **effects, screened=4000, visits=6).simulate(1)
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        lasting, plain = (
            statistics.median(
                timed(lambda own=own: bs.RegressionToMean(**study | own).fit_map())[1] for _ in range(repeats)
            )
            for own in ({}, {"lasting": False})
        )
    ours, beside = f"{lasting:.2f} s, {lasting / plain:.1f} times as long", f"itself without: {plain:.2f} s"
    return row(
        "Regression to the mean with lasting effects, 2,000 people, six visits", ours, beside, target="under 20 times"
    )


def rows(repeats: int = 3) -> list[dict]:
    chain = Chain("constant")
    values = [intercept(0.8, 6), math.log(6), math.log(5 / 6), intercept(0.8, 2), math.log(2), math.log(5 / 6)]
    truth = dict(zip(chain.names, [*values, math.log(1.5)], strict=True))
    counts = simulate_counts(chain, truth, np.random.default_rng(1), REPLICATES, exact=True)
    ours, theirs = [], []
    with threadpool_limits(1):
        fit_studies(chain, counts[:2])  # loads or compiles the kernel
        for _ in range(repeats):
            batch, seconds = timed(lambda: fit_studies(chain, counts))
            ours.append(seconds / REPLICATES)
            singly, seconds = timed(lambda: [peer(row) for row in counts[:PEER_REPLICATES]])
            theirs.append(seconds / PEER_REPLICATES)
    # Speed counts only if the estimates and standard errors are the same, to L-BFGS-B's own precision.
    errors = np.sqrt(np.diagonal(batch[1], axis1=1, axis2=2))
    np.testing.assert_allclose(np.stack([batch[0], errors], axis=1)[:PEER_REPLICATES], singly, atol=5e-3)
    each, peer_each = statistics.median(ours), statistics.median(theirs)
    return [
        {
            "work": "Regression to the mean: a fit with standard errors, in the simulation study",
            "ours": f"{1000 * each:.3f} ms",
            "peer": f"L-BFGS-B one at a time, {1000 * peer_each:.1f} ms",
            "ratio": peer_each / each,
            "target": "50",
        },
        lasting_row(repeats),
    ]
