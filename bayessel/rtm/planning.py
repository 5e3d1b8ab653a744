"""What the plans of both kinds of study share: checks of their numbers, and the scores of simulated fits."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayessel.errors import InputError, listing, tail, warn, whole_number
from bayessel.rtm.arms import Arms, equal_arms

#: The values that mean no effect or no association, where those are not zero. Quantities with None have no test.
_NULL = {"gamma": 1.0} | dict.fromkeys(("mu", "sigma", "mean_baseline", "mean_off", "mean_on"))


def number(value: object, what: str, low: float = -math.inf, high: float = math.inf) -> float:
    """`value` as a float, if it lies strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        limits = f" above {low:g}" * math.isfinite(low) + f" and below {high:g}" * math.isfinite(high)
        raise InputError(f"{what} must be a finite number{limits}, not {value!r}.")
    return float(value)


def chances(values: object, what: str, count: int, meaning: str) -> tuple[float, ...]:
    """`count` probabilities. `meaning` says what each is for."""
    found = list(values) if isinstance(values, list | tuple | np.ndarray) else []
    if len(found) != count or not all(isinstance(value, Real) and 0 <= float(value) <= 1 for value in found):
        raise InputError(f"{what} must be {count} numbers from 0 to 1, {meaning}, not {values!r}.")
    return tuple(float(value) for value in found)


def by_arm(values: Mapping[str, object]) -> tuple[Arms, dict[str, object]]:
    """The arms, and each one's values under its own names. Any of `values` may be a dict by arm."""
    tables = {name: value for name, value in values.items() if isinstance(value, Mapping)}
    labels = list(next(iter(tables.values()), ()))
    if any(set(table) != set(labels) or not table for table in tables.values()):
        raise InputError(f"{listing(tables)} must each have a value for every arm, under the same labels.")
    arms = equal_arms(list(map(str, labels)))
    return arms, {
        name + tag: tables[name][label] if name in tables else value
        for name, value in values.items()
        for label, tag in zip(labels or [None], arms.tags, strict=True)
    }


def arm_differences(names: Iterable[str], arms: Arms) -> dict[str, tuple[str, str]]:
    """For each of these quantities: each later arm's less the first's, by the label of that difference."""
    first, *later = arms.tags
    return {f"{name}{tag} - {name}{first}": (name + tag, name + first) for name in names for tag in later}


def generator(seed: int | np.random.Generator) -> np.random.Generator:
    """The generator given, or a new one from a seed."""
    return seed if isinstance(seed, np.random.Generator) else np.random.default_rng(whole_number(seed, "seed", 0))


def scores(
    truth: Mapping[str, float],
    estimates: Mapping[str, np.ndarray],
    errors: Mapping[str, np.ndarray],
    fitted: np.ndarray,
    prob: float,
) -> pd.DataFrame:
    """The table of `power()`. Estimates and standard errors are those of the replicates marked in `fitted`."""
    z, failed = -ndtri(tail(prob)), int((~fitted).sum())
    if fitted.sum() < 2:
        raise InputError(
            f"{failed} of {len(fitted)} simulated studies could not be fitted. Screen or enrol more people."
        )
    if failed > 0.05 * len(fitted):
        warn(
            f"{failed} of {len(fitted)} simulated studies could not be fitted. They count as finding nothing, and are "
            "left out of bias and coverage. Screen or enrol more people."
        )
    rows = {}
    for name, estimate in estimates.items():
        error, null = estimate - truth[name], _NULL.get(name.partition("[")[0], 0.0) if " - " not in name else 0.0
        row = {"truth": truth[name], "bias": error.mean(), "bias_mcse": error.std() / math.sqrt(len(error))}
        row["rmse"] = math.sqrt(np.mean(error**2))
        if name in errors:
            row["coverage"] = np.mean(abs(error) < z * errors[name])
            if null is not None:
                power = np.sum(abs(estimate - null) > z * errors[name]) / len(fitted)
                row |= {"power": power, "power_mcse": math.sqrt(power * (1 - power) / len(fitted))}
        rows[name] = row
    columns = ["truth", "power", "power_mcse", "bias", "bias_mcse", "rmse", "coverage"]
    return pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns).assign(failed=failed)
