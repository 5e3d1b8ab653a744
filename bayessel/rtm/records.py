"""From a table of visits, or from transition counts, to checked histories."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayessel.data import columns
from bayessel.errors import InputError, listing, warn, whole_number
from bayessel.rtm.arms import NO_ARMS, Arms, arms_of
from bayessel.rtm.chain import STATES, X, Y
from bayessel.rtm.histories import ABSENT, MISSING, Histories, count_patterns
from bayessel.rtm.memory import markov_p_value

MAX_VISITS = 1000
#: The code of x = 0 with y = 1.
_IMPOSSIBLE = 1
_LEFT_IMPOSSIBLE = "left out: y = 1 with x = 0"


@dataclass(frozen=True, eq=False)
class CohortTotals:
    """All that a fit keeps of the data once the records are gone.

    `screening` counts x = 0 and x = 1. `baseline` is `Histories.baseline_table`. `answers` has shape
    (outcomes, visits, 2), and counts the zeros and ones. `labels` names the outcomes in sentences and plots.
    """

    screening: np.ndarray
    baseline: np.ndarray
    answers: np.ndarray
    visits: pd.Index
    labels: tuple[str, ...]
    rows: dict[str, int]
    arms: Arms = NO_ARMS
    #: With arms, `baseline` and `answers` for each of them, along a first axis.
    by_arm: tuple[np.ndarray, np.ndarray] | None = None
    #: Of the test of the Markov assumption, where the visits allow one.
    markov_p_value: float | None = None
    #: Of the test that lasting effects are normal. It takes a fit, so only a model without its records has it here.
    shape_p_value: float | None = None

    @property
    def arm_baselines(self) -> np.ndarray:
        return self.baseline[None] if self.by_arm is None else self.by_arm[0]

    @property
    def arm_answers(self) -> np.ndarray:
        return self.answers[None] if self.by_arm is None else self.by_arm[1]

    @property
    def observed(self) -> tuple[np.ndarray, ...]:
        return self.screening, self.baseline, self.answers


class Records(NamedTuple):
    histories: Histories
    #: The visits' labels, and the count of rows by their use.
    visits: pd.Index
    rows: dict[str, int]
    arms: Arms = NO_ARMS


def read_visits(
    data: pd.DataFrame, id: str, visit: str, x: str, y: str | None, nested: bool, start: object, arm: str | None
) -> Records:
    """From a table with one row a person a visit."""
    data = columns.table(data)
    named = [id, visit, x] if y is None else [id, visit, x, y]
    person, people = columns.levels(columns.complete(data, id, "id"))
    position, visits = _schedule(data, visit)
    values = [np.full(len(data), MISSING), np.full(len(data), MISSING)]
    for i, (role, name) in enumerate(zip("xy", named[2:], strict=False)):
        values[i] = np.nan_to_num(columns.binary(data, name, role, allow_missing=True), nan=MISSING).astype(int)
    if len(set(named)) < len(named):
        raise InputError(f"id, visit, x and y must be different columns, not {listing(named)}.")
    repeated = pd.Series(person * len(visits) + position).duplicated(keep=False).to_numpy()
    if repeated.any():
        first = repeated.argmax()
        raise InputError(
            f"A visit is duplicated: {id} {listing([people[person[first]]])} has more than one row at {visit} "
            f"{listing([visits[position[first]]])}. Duplicates are in {columns.rows_where(data, repeated)}. "
            "Keep one row a person a visit."
        )
    code = 3 * values[0] + values[1]
    empty, impossible = code == ABSENT, (code == _IMPOSSIBLE) & nested
    rows = {"read": len(data), "used": int((~empty & ~impossible).sum()), "left out: no value": int(empty.sum())}
    if nested:
        rows[_LEFT_IMPOSSIBLE] = int(impossible.sum())
        # Where x is 0 an unrecorded y is known: such questions are usually skipped.
        code[impossible], code[code == MISSING] = ABSENT, 0
    if impossible.any():
        warn(
            f"In {columns.rows_where(data, impossible)}, {y} is 1 and {x} is 0, which is impossible in the nested "
            "model. Both values are treated as missing there."
        )
    grid = np.full((len(people), len(visits)), ABSENT, dtype=np.int8)
    grid[person, position] = code
    unknown = int(np.sum(grid[:, 0] // 3 == MISSING))
    if unknown == len(grid):
        raise InputError(f"x: column {x!r} has no value at baseline ({visit} {visits[0]}), where selection shows.")
    in_arm, arms = (np.zeros(len(grid), int), NO_ARMS) if arm is None else _arms(data, arm, named, person, people)
    histories, _ = Histories.of_people(grid, in_arm, start_position(visits, start))
    if unknown:
        warn(
            f"{unknown} of {len(grid)} people have no {x} at baseline ({visit} {visits[0]}). They are taken to have "
            f"enrolled then, and to be like the rest, of whom {histories.share:.1%} have {x} = 1. If people joined at "
            "different times, count each person's visits from their own baseline."
        )
    return Records(histories, visits, rows, arms)


def _arms(
    data: pd.DataFrame, name: str, others: list[str], person: np.ndarray, people: pd.Index
) -> tuple[np.ndarray, Arms]:
    """A person's arm may be blank in some of their rows, as it often is before allocation."""
    by_person = columns.column(data, name, "arm").groupby(person)
    if name in others:
        raise InputError(f"arm: column {name!r} is also the id, the visit or an outcome. Name the column of arms.")
    count = by_person.nunique().to_numpy()
    if (count > 1).any():
        raise InputError(
            f"arm: column {name!r} changes between the visits of {others[0]} {listing(people[count > 1], 5)}. Give "
            "each person the arm that they were allocated to, and mark any run-in visits with start=."
        )
    if (count == 0).any():
        raise InputError(
            f"arm: column {name!r} is blank in every row of {others[0]} {listing(people[count == 0], 5)}. Fill it in. "
            "Someone who left before a random allocation may be given an arm at random."
        )
    return arms_of(by_person.first())


def start_position(visits: pd.Index, start: object) -> int:
    """That of the last visit before the study acts, which by default is the baseline."""
    if start is None:
        return 0
    names = columns.labels(visits)
    if isinstance(start, bool) or columns.label(start) not in names[:-1]:
        raise InputError(
            f"start must be the last visit before the study acts, with another after it: one of "
            f"{listing(visits[:-1], 10)}, not {listing([start])}."
        )
    return names.index(columns.label(start))


def _schedule(data: pd.DataFrame, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's place in an evenly spaced schedule of visits, and the schedule."""
    values = columns.complete(data, name, "visit")
    numbers = pd.to_numeric(pd.Series(values.unique(), dtype=object), errors="coerce")
    if numbers.notna().all() or values.dtype.kind in "mM":
        position, visits = _even_steps(columns.numeric(data, name, "visit"), name)
    elif isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        codes = values.cat.codes.to_numpy().astype(int)
        position, visits = codes - codes.min(), values.cat.categories[codes.min() : codes.max() + 1]
    else:
        raise InputError(
            f"visit: column {name!r} has {listing(values.unique(), 5)}, whose order in time is unknown. Number the "
            "visits 0, 1, 2, ..., with [recode] in an analysis file, or make the column an ordered categorical."
        )
    if len(visits) > MAX_VISITS:
        raise InputError(f"visit: column {name!r} has {len(visits)} visits, and the limit is {MAX_VISITS}.")
    skipped = visits.delete(np.unique(position))
    if len(skipped):
        warn(
            f"No one has a row at {name} {listing(skipped)}. Visits are taken to be evenly spaced, so the model "
            "steps through those too, as missed visits."
        )
    return position, visits.rename("visit")


def _even_steps(times: np.ndarray, name: str) -> tuple[np.ndarray, pd.Index]:
    distinct = np.unique(times)
    if len(distinct) < 2:
        raise InputError(
            f"visit: column {name!r} is {distinct[0]:g} in every row. Without follow-up visits the design cannot "
            "identify any change."
        )
    gap = np.diff(distinct).min()
    steps = (times - distinct[0]) / gap
    if np.abs(steps - steps.round()).max() > 1e-6 or steps.max() >= 2 * len(distinct):
        raise InputError(
            f"visit: column {name!r} has {listing(columns.labels(distinct))}, which are not evenly spaced. The model "
            "moves in equal steps, so give each row its scheduled visit: 0, 1, 2, ... or 0, 6, 12, ..."
        )
    schedule = (distinct[0] + gap * np.arange(round(steps.max()) + 1)).round(9)
    return steps.round().astype(int), pd.Index(schedule if (schedule % 1).any() else schedule.astype(int))


def _whole(values: ArrayLike, what: str) -> np.ndarray:
    if isinstance(values, Mapping | pd.Series | pd.DataFrame):
        raise InputError(f"{what} is read by position, so give it as a list or array, in the order {listing(STATES)}.")
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a list of counts, or rows of equal length, not {values!r}.") from None
    bad = ~np.isfinite(array) | (array < 0) | (array != array.round())
    if bad.any():
        raise InputError(f"{what} must hold whole numbers of zero or more, but has {listing(array[bad])}.")
    return array.astype(np.int64)


def is_bivariate(transitions: ArrayLike) -> bool:
    """Whether a table of transition counts is for (x, y) or for x alone."""
    shape = _whole(transitions, "transitions").shape
    if shape not in ((4, 4), (2, 2)):
        raise InputError(
            f"transitions must be 4 by 4, from (x, y) to (x, y) in the order {listing(STATES)}, or 2 by 2 for x "
            f"alone, not of shape {shape}."
        )
    return shape == (4, 4)


def read_counts(baseline: ArrayLike, transitions: ArrayLike, nested: bool) -> Records:
    """As `read_visits`, for the counts of Wilson's section 5.2.3. Each counted visit stands for a row."""
    states = 3 * X + Y if is_bivariate(transitions) else 3 * np.arange(2) + MISSING
    start, moves = _whole(baseline, "baseline"), _whole(transitions, "transitions")
    if start.shape == (2,) and len(states) == 4:
        start = np.concatenate([[0, 0], start])
    if start.shape != states.shape:
        raise InputError(
            f"baseline must have a count for each of the {len(states)} states of transitions, not shape {start.shape}."
        )
    (codes, given), counts = count_patterns(states), np.concatenate([start, moves.ravel()])
    impossible = (codes == _IMPOSSIBLE).any(axis=1) & nested
    kept = (counts > 0) & ~impossible
    rows = {"read": int(counts.sum()), "used": int(counts[kept].sum())}
    if nested:
        rows[_LEFT_IMPOSSIBLE] = int(counts[impossible].sum())
    if counts[impossible].any():
        warn(
            f"{counts[impossible].sum()} counted visits are in or follow the state x = 0, y = 1, which is impossible "
            "in the nested model. They are treated as missing."
        )
    enrolled = counts * (kept & ~given)
    if not enrolled.any():
        raise InputError("baseline counts no one. Give the number enrolled in each state.")
    share = float(enrolled[codes[:, 0] // 3 == 1].sum() / enrolled.sum())
    follow_ups = int(np.clip(np.ceil(moves.sum() / start.sum()), 1, MAX_VISITS))
    histories = Histories(codes[kept], counts[kept], given[kept], share, np.zeros(kept.sum(), int))
    return Records(histories, pd.RangeIndex(follow_ups + 1, name="visit"), rows)


def totals(records: Records, labels: tuple[str, ...], nested: bool, screened: int, positive: int) -> CohortTotals:
    """The cohort's totals, checked against those of the screening."""
    screened, positive = whole_number(screened, "screened"), whole_number(positive, "screened_positive", 0)
    histories, visits, rows, arms = records
    (baselines,) = histories.baseline_table(histories.counts[None])
    baseline = baselines.sum(axis=0)
    if positive > screened:
        raise InputError(f"screened_positive ({positive}) is more than screened ({screened}). Were they swapped?")
    if baseline[1].sum() > positive:
        raise InputError(
            f"{baseline[1].sum():.0f} enrolled people have {labels[0]} = 1 at baseline, but screened_positive is only "
            f"{positive}. It must count everyone who screened positive, enrolled or not."
        )
    if baseline.sum() > screened:
        raise InputError(
            f"{baseline.sum():.0f} people are enrolled, but screened is only {screened}. It must count everyone who "
            "was screened, enrolled or not."
        )
    if positive in (0, screened):
        raise InputError(
            f"screened_positive is {positive} of {screened}, so screening cannot identify the prevalence off study. "
            f"screened must count people whatever their {labels[0]}."
        )
    if len(labels) == 2 and not baseline[int(nested) :, :2].any():
        raise InputError(
            f"y: column {labels[1]!r} has no value at baseline, so the design cannot identify a change in it. "
            "Leave y out to fit x alone."
        )
    for label, own in zip(arms.labels, baselines, strict=True):
        if not own[:2].any() or (len(labels) == 2 and not own[int(nested) :, :2].any()):
            raise InputError(
                f"arm: no one in {label!r} has a baseline value of {' and '.join(labels)}, so its change has no start. "
                "Check the arms' labels."
            )
    people = histories.in_arm * histories.counts * ~histories.given
    answers = np.zeros((len(arms), len(labels), len(visits), 2), dtype=np.int64)
    for i, values in enumerate(np.divmod(histories.codes, 3)[: len(labels)]):
        answers[:, i, : values.shape[1]] = np.tensordot(people, values[..., None] == [0, 1], 1)
    screening, by_arm = np.array([screened - positive, positive]), (baselines, answers) if arms.column else None
    p_value = markov_p_value(histories, len(labels), nested)
    return CohortTotals(screening, baseline, answers.sum(axis=0), visits, labels, rows, arms, by_arm, p_value)
