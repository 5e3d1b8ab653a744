"""What the regression-to-the-mean scripts share."""

from pathlib import Path

DATA = Path(__file__).parents[1] / "data"
#: Wilson's Table 4, for unprotected sex at the last act.
LAST_SEX = {"alpha0": -0.039, "alpha1": 1.67, "alpha2": 0.026}
LAST_SEX |= {"gamma0": 0.31, "gamma1": 1.04, "gamma2": -0.65, "log_psi": 2.08}
#: The chance of enrolment at x = 0 and x = 1, and of leaving before each follow-up, that give HPTN 064's totals.
HPTN = {"screened": 4126, "enrol": (0.087, 0.649), "dropout": (0.07, 0.22)}


def finished(run, what: str) -> list:
    """The results of the tasks that ran, after a line for each that did not."""
    print(f"{what}: {len(run.results)} tasks, {len(run.failures)} failed")
    for position, reason in run.failures.items():
        print(f"  task {position}: {reason}")
    return [result for result in run.results if result is not None]
