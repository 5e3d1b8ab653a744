"""The Laplace posterior of the paper's full model beside GJRM's mode, in CPU seconds on one thread."""

import argparse
from collections.abc import Iterator, Sequence

from harness import HIV, job, row
from selection_mode import beside, gjrm

NAMES = {"J90": "Joe-90", "N": "Gaussian"}


def rows(repeats: int = 3, copulas: Sequence[str] = tuple(NAMES)) -> Iterator[dict]:
    if not HIV.exists():
        yield row("Laplace posterior of the Zambian model", "needs hiv.csv: set BAYESSEL_REFERENCE")
        return
    for copula in copulas:
        work = f"Zambia, Laplace posterior against GJRM's mode, {NAMES[copula]}, warm"
        yield beside(work, job("laplace", copula, repeats), gjrm(copula, repeats), "warm", "s", "10")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--copulas", nargs="+", choices=NAMES, default=list(NAMES))
    for found in rows(**vars(parser.parse_args())):
        ratio = "" if found["ratio"] is None else f"; {found['ratio']:.1f} times faster (target: {found['target']})"
        print(f"{found['work']}: {found['ours']}; {found['peer']}{ratio}", flush=True)
