"""Write the simulated data of the regression-to-the-mean examples. The HPTN 064 records are not public."""

import numpy as np
import pandas as pd
from rtm_common import DATA, HPTN, LAST_SEX

import bayessel as bs

#: Table 4's gamma0, gamma1, gamma2 and log_psi for the other two outcomes. They share the x simulated with LAST_SEX.
OTHERS = {"food_insecurity": (-0.88, 1.54, -0.33, 0.14), "foregone_care": (-1.91, 1.81, -0.34, 0.042)}


def along_x(data: pd.DataFrame, coefficients: tuple, rng: np.random.Generator) -> list[int]:
    """Another outcome, drawn given each person's path of x."""
    own = dict(zip(("gamma0", "gamma1", "gamma2", "log_psi"), coefficients, strict=True))
    off, on = bs.RegressionToMeanPlan(LAST_SEX | own, **HPTN).transitions()
    steady = np.linalg.matrix_power(off, 1000)[0]
    states = []
    for visit, x in zip(data["visit"], data["x"], strict=True):
        chances = on[states[-1]] if visit else steady
        states.append(2 * x + int(rng.random() < chances[2 * x + 1] / chances[2 * x : 2 * x + 2].sum()))
    return [state % 2 for state in states]


def main() -> None:
    rng = np.random.default_rng(64)
    cohort = bs.RegressionToMeanPlan(LAST_SEX, **HPTN).simulate(rng)
    data = cohort["data"]
    # As in the study, many who reported no unprotected sex skipped the question about their last act.
    skipped = rng.random(len(data)) < np.where((data["x"] == 0) & (data["visit"] > 0), 0.5, 0.012)
    table = {"id": data["id"], "month": 6 * data["visit"], "unprotected_sex": data["x"]}
    table["last_sex_unprotected"] = data["y"].mask(skipped)
    table |= {name: along_x(data, coefficients, rng) for name, coefficients in OTHERS.items()}
    pd.DataFrame(table).to_csv(DATA / "rtm_hptn064_simulated.csv", index=False)
    print(f"screened = {cohort['screened']}, screened_positive = {cohort['screened_positive']}")

    truth = {"mu": 130.0, "sigma": 16.0, "rho": 0.7, "gamma": 0.6}
    plan = bs.NormalRegressionToMeanPlan(**truth, screened=1500, threshold=139.5, design="selected")
    pressure = plan.simulate(rng)["data"]
    pressure = pressure.round().astype("Int64").set_axis(["sbp_screening", "sbp_follow_up"], axis=1)
    pressure.to_csv(DATA / "rtm_blood_pressure_simulated.csv", index=False)

    effects = {"leaflet": 1.0, "counselling": 0.5}
    design = {"screened": 3000, "visits": 5, "start": 1, "enrol": (0, 0.8), "dropout": 0.05}
    trial = bs.RegressionToMeanPlan.from_prevalences(
        px_off=0.4, phi_x=2, theta_x=effects, lasting_sd_x=1.5, **design
    ).simulate(26)
    visits = trial["data"].assign(visit=3 * trial["data"]["visit"]).rename(columns={"visit": "month", "x": "drinking"})
    visits.to_csv(DATA / "rtm_trial_simulated.csv", index=False)
    print(f"The trial: screened = {trial['screened']}, screened_positive = {trial['screened_positive']}")


if __name__ == "__main__":
    main()
