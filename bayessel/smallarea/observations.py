"""Direct estimates, checked and put on the model's scale, with a stand-in for each unusable variance."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import InputError, listing, warn
from bayessel.smallarea.effects import Effects
from bayessel.smallarea.mode import Prediction, Problem, estimate
from bayessel.smallarea.scales import SCALES, Scale

NO_SAMPLE = "no sample"
_ROUNDING = 1e-12
#: The degrees of freedom of a repaired variance, which is taken as known.
_KNOWN = 1e4


@dataclass(frozen=True, eq=False)
class Observations:
    """An entry an area. `direct` and `se` are as given; `y` and `weights` (1 / variance) are on the model's scale."""

    direct: np.ndarray
    se: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    df: np.ndarray | None
    flags: np.ndarray
    #: Whether the estimates can be proportions, and if so each area's effective number of the rarer outcome.
    proportions: bool
    cases: np.ndarray

    @property
    def modelled_df(self) -> np.ndarray | None:
        """The degrees of freedom of each area's Student t error, or None if the errors are normal."""
        return None if self.df is None else np.where(self.flags == "", self.df, _KNOWN)


@dataclass(frozen=True)
class ErrorColumns:
    """The columns that describe the sampling errors, under the names of the model's arguments."""

    se: str | None
    variance: str | None
    n: str | None
    df: str | None


def _refuse(data: pd.DataFrame, name: str, role: str, bad: np.ndarray, fault: str, way_out: str) -> None:
    if bad.any():
        offenders = [f"{area} ({value})" for area, value in data[name][bad].items()]
        shown = ", ".join(offenders[:10]) + (f" and {len(offenders) - 10} more" if len(offenders) > 10 else "")
        raise InputError(f"{role}: column {name!r} {fault} in {shown}. {way_out}")


def _optional(data: pd.DataFrame, name: str | None, role: str) -> np.ndarray | None:
    if name is None:
        return None
    values = columns.numeric(data, name, role, allow_missing=True)
    _refuse(data, name, role, values < 0, "is negative", "Correct it, or leave it missing.")
    return values


def _read(
    data: pd.DataFrame, response: str, errors: ErrorColumns, scale: Scale
) -> tuple[np.ndarray, bool, np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The estimates, whether they can be proportions, and their standard errors, sizes and degrees of freedom."""
    direct = columns.numeric(data, response, "formula", allow_missing=True)
    sampled = ~np.isnan(direct)
    if not sampled.any():
        raise InputError(f"formula: column {response!r} is missing for every area. Name the direct estimates.")
    advice = "Divide percentages and their standard errors by 100" if scale.high == 1 else "Correct it"
    outside = (direct < scale.low - _ROUNDING) | (direct > scale.high + _ROUNDING)
    fault = "is not a proportion" if scale.high == 1 else "is negative"
    _refuse(data, response, f"transform={scale.name!r}", outside, fault, f"{advice}, or use transform=None.")
    proportions = not ((direct < -_ROUNDING) | (direct > 1 + _ROUNDING)).any()
    named = asdict(errors)
    se, variance, n, df = (_optional(data, name, role) for role, name in named.items())
    if se is not None and variance is not None:
        raise InputError("Give se= or variance=, not both.")
    for role, values in (("n", n), ("df", df)):
        if values is not None:
            lacking = sampled & (np.isnan(values) | ((values == 0) & (role == "n")))
            way_out = "An area with an estimate needs one. If it has no sample, leave its estimate missing."
            _refuse(data, named[role], role, lacking, "is missing" + " or zero" * (role == "n"), way_out)
    if se is None and variance is None:
        if n is None or not proportions:
            raise InputError("Name the sampling errors with se= or variance=. Only for proportions will n= alone do.")
        variance = np.abs(direct * (1 - direct)) / np.where(sampled, n, np.nan)
    role = "se" if se is not None else "variance"
    se = np.sqrt(variance) if se is None and variance is not None else se
    assert se is not None
    if scale.high == 1 and named[role] is not None:
        # One respondent in each of two clusters gives 0.5, and unequal weights can add a little.
        way_out = "Under this transform it must be on the scale of proportions, as the estimates are."
        _refuse(data, named[role], role, sampled & (se > 0.75), "is too large for a proportion", way_out)
    return direct, proportions, se, n, df


def observe(data: pd.DataFrame, response: str, errors: ErrorColumns, scale: Scale) -> Observations:
    """Read the response and the columns of its sampling errors."""
    direct, proportions, se, n, df = _read(data, response, errors, scale)
    sampled, zero, one = ~np.isnan(direct), np.abs(direct) <= _ROUNDING, np.abs(direct - 1) <= _ROUNDING
    if not proportions:
        _refuse(data, response, "transform='log'", zero & (scale.low == 0), "is zero", "Use transform=None.")
    known = sampled & (se > _ROUNDING * np.abs(direct))
    vanishing = ~known | (se < 1e-7 * np.max(se[known], initial=0) if proportions else False)
    reasons = {
        NO_SAMPLE: ~sampled,
        "no positives": proportions & zero & (vanishing | (scale.low == 0)),
        "all positive": proportions & one & (vanishing | (scale.high == 1)),
        "no degrees of freedom": np.zeros(len(se), bool) if df is None else df == 0,
        "no standard error": np.isnan(se),
        "zero standard error": vanishing,
    }
    flags = np.select(list(reasons.values()), list(reasons), "")
    sound, broken = flags == "", sampled & (flags != "")
    if not sound.any() and (n is None or not proportions or zero[sampled].all() or one[sampled].all()):
        raise InputError(
            f"No area has a usable estimate and standard error in {response!r} ({listing(np.unique(flags))}). "
            "Check those columns, give n=, or pool the areas or groups."
        )
    y, weights, sizes = np.zeros((3, len(se)))
    y[sound], weights[sound] = scale.forward(direct[sound]), (scale.slope(direct[sound]) * se[sound]) ** -2.0
    if proportions:
        sizes[sound] = direct[sound] * (1 - direct[sound]) / se[sound] ** 2
        if broken.any():
            sizes[broken] = max(sizes[sound].min(), 1.0) if n is None else n[broken]
            y[broken], weights[broken] = _binomial_stand_ins(direct, sizes, sound, broken, scale)
    elif broken.any():
        y[broken] = scale.forward(direct[broken])
        weights[broken] = weights[sound].min() if n is None else n[broken] * np.median(weights[sound] / n[sound])
    if broken.any():
        source = "n" if n is not None else "the least precise of the other areas (give n= to do better)"
        warn(
            f"{broken.sum()} of {sampled.sum()} direct estimates have no usable variance "
            f"({', '.join(np.unique(flags[broken]))}): {listing(data.index[broken])}. "
            f"Theirs is worked out from {source}, and estimates() flags them."
        )
    cases = np.where(sampled & proportions, sizes * np.minimum(direct, 1 - direct), np.nan)
    return Observations(direct, se, y, weights, df, flags, proportions, cases)


def _linearised(direct: np.ndarray, sizes: np.ndarray, near: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """The working response and weight of a binomial proportion, expanded about the prevalence `near`."""
    slope = scale.slope(near)
    return scale.forward(near) + slope * (direct - near), sizes / (slope**2 * near * (1 - near))


def _binomial_stand_ins(
    direct: np.ndarray, sizes: np.ndarray, sound: np.ndarray, broken: np.ndarray, scale: Scale
) -> tuple[np.ndarray, np.ndarray]:
    """Normal stand-ins for the binomial likelihoods of the broken areas, each expanded about its likely prevalence.

    That prevalence comes from a binomial model with an intercept and independent effects (by penalised
    quasi-likelihood), so the stand-ins are the same whatever the formula. Adding half a case to each area instead
    would double the prevalence where most areas have none.
    """
    used, logit = (sound | broken) & (sizes > 0), SCALES["logit"]
    p, n = np.clip(direct[used], 0, 1), sizes[used]
    centre = np.full(len(p), logit.forward(np.array((n @ p + 0.5) / (n.sum() + 1))))
    for _ in range(60 if len(p) > 1 else 0):
        problem = Problem(
            *_linearised(p, n, logit.back(centre), logit), np.ones((len(p), 1)), np.array([-1]), Effects()
        )
        move = np.clip(Prediction(problem, estimate(problem, "REML")).eblup - centre, -1, 1)
        centre = np.clip(centre + 0.7 * move, -15, 15)
        if np.abs(move).max() < 1e-6:
            break
    return _linearised(p[broken[used]], n[broken[used]], logit.back(centre[broken[used]]), scale)


def with_column(data: pd.DataFrame, area: str) -> pd.DataFrame:
    """The table with `area` as a column, if it was the index, as it is in a table of direct estimates."""
    return data.reset_index() if isinstance(area, str) and area not in data and area in data.index.names else data
