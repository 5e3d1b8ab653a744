"""Convergence checks, each with its advice. nutpie runs none of its own."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayessel.errors import listing
from bayessel.threads import quietly

if TYPE_CHECKING:
    import xarray as xr

MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT = 0.005
#: Within these limits, slow mixing of a nuisance effect alone draws a caution and not a failure.
MILD_R_HAT, MILD_ESS = 1.05, 100
#: A smooth or random term's coefficients and standard deviation, which matter only through the estimates.
_NUISANCE = re.compile(r"\b(s|te|ti|t2)\(")
_MILD = " It is a nuisance effect, and the main estimates pass this check."


@dataclass(frozen=True)
class Check:
    """One diagnostic. A failed one raises a warning, and unless it is only a `caution` the fit has not converged."""

    name: str
    value: float
    ok: bool
    advice: str
    caution: bool = False


def width_checks(table: pd.DataFrame) -> Iterator[Check]:
    """A failed check if a table of estimates has an interval of no width, which no sample can justify.

    A few rows that are only very narrow, as for an area that was counted in full, draw a caution.
    """
    width, size = (table["upper"] - table["lower"]).to_numpy(), table["estimate"].abs().to_numpy()
    narrow = width <= 1e-6 * size
    if narrow.any():
        yield Check(
            "intervals of no width",
            float(narrow.sum()),
            False,
            f"The interval of {listing(table.index[narrow], 5)} has no width, so it does not measure the uncertainty. "
            "Look for an estimate at the end of its range, a covariate that predicts the outcome perfectly, a standard "
            "error near zero, or a prior that fixes the answer.",
            caution=bool((width[narrow] > 0).all() and not narrow.all()),
        )


def mixing(values: np.ndarray, chains: int) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised R-hat and bulk ESS of each column of (draws, k); NaN for a constant.

    A lone chain is judged by its two halves.
    """
    from arviz_stats.base import array_stats

    chains = chains if chains > 1 else 2
    varying = np.ptp(values, axis=0) > 0
    r_hat, ess = np.full((2, values.shape[1]), np.nan)
    cube = values[: len(values) // chains * chains, varying].T.reshape(varying.sum(), chains, len(values) // chains)
    if cube.size:
        with quietly(Warning):
            r_hat[varying] = array_stats.rhat(cube, chain_axis=1, draw_axis=2)
            ess[varying] = array_stats.ess(cube, chain_axis=1, draw_axis=2, method="bulk")
    return r_hat, ess


def sampler_checks(
    labels: Sequence[str], r_hat: np.ndarray, ess: np.ndarray, statistics: "xr.Dataset"
) -> Iterator[Check]:
    """The checks of a NUTS run, given the `mixing` of the quantities with these labels."""
    stuck = bool(np.isnan(r_hat).all())
    worst, least = int(np.argmax(np.nan_to_num(r_hat, nan=0))), int(np.argmin(np.nan_to_num(ess, nan=np.inf)))
    nuisance = np.array([bool(_NUISANCE.search(str(label))) for label in labels])
    mild_r_hat = bool(MAX_R_HAT < r_hat[worst] <= MILD_R_HAT and nuisance[r_hat > MAX_R_HAT].all())
    mild_ess = bool(MILD_ESS <= ess[least] < MIN_ESS and nuisance[ess < MIN_ESS].all())
    yield Check(
        "largest R-hat",
        float(r_hat[worst]),
        not stuck and bool(r_hat[worst] <= MAX_R_HAT),
        f"The chains disagree about {labels[worst]} (R-hat {r_hat[worst]:.3f}, above {MAX_R_HAT}). "
        "Raise draws, and target_accept to 0.95; if that does not help, simplify the model or tighten its priors."
        if not mild_r_hat
        else f"The chains differ slightly about {labels[worst]} (R-hat {r_hat[worst]:.3f}).{_MILD}",
        caution=mild_r_hat,
    )
    yield Check(
        "smallest bulk ESS",
        float(ess[least]),
        not stuck and bool(ess[least] >= MIN_ESS),
        f"{labels[least]} has an effective sample size of {ess[least]:.0f}, below {MIN_ESS}. Raise draws."
        + _MILD * mild_ess,
        caution=mild_ess,
    )
    share = float(statistics["diverging"].mean())
    yield Check(
        "share of divergent draws",
        share,
        share < MAX_DIVERGENT,
        f"{share:.1%} of draws diverged, so the posterior may be misread. Raise target_accept, to 0.99 say.",
    )
    share = float(statistics["maxdepth_reached"].mean())
    yield Check(
        "share at the depth limit",
        share,
        share < 0.05,
        f"{share:.0%} of draws hit the sampler's step limit, which makes it slow. Raise tune or simplify the model.",
        caution=True,
    )
