"""Wilson's Table 4 by maximum likelihood and by NUTS. The cohort is simulated, unless --data gives the real one."""

import argparse
from pathlib import Path

from map_vs_mcmc import run, show

import bayessel as bs

SIMULATED = Path(__file__).parents[1] / "data/rtm_hptn064_simulated.csv"
OUTCOMES = ["last_sex_unprotected", "food_insecurity", "foregone_care"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=SIMULATED, help="a row a person a visit")
    for name, default in {"id": "id", "visit": "month", "x": "unprotected_sex"}.items():
        parser.add_argument(f"--{name}", default=default, help="a column")
    parser.add_argument("--y", nargs="+", default=OUTCOMES, help="columns, each fitted with x")
    parser.add_argument("--screened", type=int)
    parser.add_argument("--screened-positive", type=int)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the figures")
    given = parser.parse_args()
    screening = {"screened": given.screened, "screened_positive": given.screened_positive}
    if given.data == SIMULATED and not any(screening.values()):
        print("The cohort is simulated from Wilson's Table 4.")
        screening = {"screened": 4126, "screened_positive": 3063}
    elif None in screening.values():
        parser.error("give both --screened and --screened-positive for these data")
    data = bs.read_table(given.data)
    for i, y in enumerate(given.y, start=1):
        model = bs.RegressionToMean(data=data, id=given.id, visit=given.visit, x=given.x, y=y, **screening)
        fits = {"mode": model.fit_map(), "NUTS": model.sample(seed=1, cores=given.cores, progress=False)}
        print(f"\n{y}\n{fits['NUTS'].explain()}\n")
        show(fits, given.out / f"rtm_map_vs_mcmc_{i}.png")


if __name__ == "__main__":
    run(main)
