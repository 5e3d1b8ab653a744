"""The test of the Markov assumption: does the visit before last still predict, once the last one is known?"""

import numpy as np
from scipy.special import chdtrc

from bayessel.rtm.histories import MISSING, Histories

#: With a smaller variance than this, an outcome's score is too far from normal to be tested.
_LEAST_VARIANCE = 1.0


def _scores(histories: Histories, outcome: int, nested: bool, across_visits: bool) -> tuple[np.ndarray, float]:
    """Each pattern's part of Mantel and Haenszel's score at each follow-up visit, and the score's variance.

    A stratum is an arm, a visit and all that was recorded at the visit before. So neither a trend over time, nor one
    outcome's effect on the other, nor values missing at random can pass for memory.

    With three visits and only x = 1 enrolled, everyone's visit before last is the same. Strata that run `across_visits`
    then set those who were positive twice against those who were positive once, at the first follow-up.
    """
    values, last = np.divmod(histories.codes, 3)[outcome], histories.codes[:, :-1].astype(int)
    values = np.pad(values, ((0, 0), (1, 0)), constant_values=0 if across_visits else MISSING)
    earlier, now = values[:, :-2], values[:, 2:]
    known = (earlier != MISSING) & (values[:, 1:-1] != MISSING) & (now != MISSING)
    if nested:
        # There the next x depends on the last y too.
        known &= (last // 3 != MISSING) & (last % 3 != MISSING)
    people, visit = known * histories.counts[:, None], np.arange(last.shape[1])
    strata = 9 * (histories.conditions[:, 1:] if across_visits else histories.arm[:, None] * len(visit) + visit) + last
    sizes = np.bincount(strata.ravel(), people.ravel())
    first, second = (np.bincount(strata.ravel(), (people * v).ravel()) / np.maximum(sizes, 1) for v in (earlier, now))
    variance = sizes**2 / np.maximum(sizes - 1, 1) * first * (1 - first) * second * (1 - second)
    return known * (earlier - first[strata]) * (now - second[strata]), float(variance.sum())


def markov_p_value(histories: Histories, outcomes: int, nested: bool) -> float | None:
    """One test for x and y together, or None if the visits allow none."""
    if histories.codes.shape[1] < 3:
        return None
    found = [_scores(histories, outcome, nested, False) for outcome in range(outcomes)]
    if found[0][1] < _LEAST_VARIANCE:
        found[0] = _scores(histories, 0, nested, True)
    found = [(parts, variance) for parts, variance in found if variance >= _LEAST_VARIANCE]
    if not found:
        return None
    parts = np.array([own for own, _ in found])
    z = np.einsum("opv,p->o", parts, histories.counts) / np.sqrt([variance for _, variance in found])
    products = np.einsum("opv,kpv,p->ok", parts, parts, histories.counts)
    sizes = np.sqrt(np.diag(products))
    weighted, _, rank, _ = np.linalg.lstsq(products / np.outer(sizes, sizes), z, rcond=1e-6)
    return float(chdtrc(rank, z @ weighted))
