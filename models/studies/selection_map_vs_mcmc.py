"""A selection model's mode beside its posteriors, and a profile over theta that shows why they differ.

With no --data it uses the simulated survey. With it, the defaults are the Zambian model of Marra and others (2017).
"""

import argparse
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from map_vs_mcmc import run, show
from matplotlib.figure import Figure

import bayessel as bs

MODELS = Path(__file__).parents[1]
ARGUMENTS = ("selection", "outcome", "dependence", "copula", "weights")


def build(given: argparse.Namespace) -> bs.SelectionModel:
    """The model of an example's analysis file, unless both formulas are given. Any option given takes its place."""
    name = "selection_survey.toml" if given.data is None else "zambia_hiv.toml"
    example = tomllib.loads((MODELS / name).read_text(encoding="utf-8"))
    data = bs.read_table(given.data or MODELS / example["data"])
    defaults = {} if given.selection and given.outcome else example | {"areas": MODELS / example["areas"]}
    chosen = defaults | {key: value for key, value in vars(given).items() if value is not None}
    areas = bs.read_areas(chosen["areas"], id=chosen.get("areas_id")) if "areas" in chosen else None
    return bs.SelectionModel(**{key: chosen[key] for key in ARGUMENTS if key in chosen}, data=data, areas=areas)


def profile(model: bs.SelectionModel, mode: bs.SelectionFit) -> pd.DataFrame:
    """Log-likelihoods along one shared theta of the mode's sign, with the mode's smoothing parameters.

    The joint one maximises over the coefficients. The marginal one integrates them out, by Laplace's method.
    """
    smoothing = {name: value for name, value in mode.terms()["smoothing"].dropna().items() if "dependence:" not in name}
    rows = {}
    for tau in np.copysign(np.linspace(0.1, 0.88, 27), mode.dependence()["estimate"].iloc[0]):
        fit = model.replace(tau=float(tau), dependence="~ 1").fit_map(smoothing=smoothing)
        found, theta = fit.result, fit.dependence(measure="theta")["estimate"].iloc[0]
        joint = fit.loglik - 0.5 * fit.model.specification.equations.penalty(found.precisions) @ found.estimate**2
        marginal = joint + 0.5 * np.linalg.slogdet(found.covariance)[1]
        rows[theta] = joint, marginal, fit.prevalence()["estimate"].iloc[0]
    return pd.DataFrame.from_dict(rows, "index", columns=["joint", "marginal", "prevalence"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a row a person")
    for name in (*ARGUMENTS, "areas", "areas-id"):
        parser.add_argument(f"--{name}", help="as in an analysis file")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--out", type=Path, default=Path("results"), help="for the figures")
    given = parser.parse_args()
    model = build(given)
    fits = {"mode": model.fit_map(), "Laplace": model.fit_laplace()}
    fits["NUTS"] = model.sample(seed=1, cores=given.cores, progress=False)
    show(fits, given.out / "selection_map_vs_mcmc.png")
    curve, figure = profile(model, fits["mode"]), Figure((5, 3.3), layout="constrained")
    axis = figure.add_subplot(xlabel="theta", ylabel="Log-likelihood, less its peak", ylim=(-10, 0.5))
    for name in ("marginal", "joint"):
        peak = curve.loc[curve[name].idxmax()]
        print(f"The {name} likelihood peaks at theta = {peak.name:.2f}, where prevalence is {peak['prevalence']:.1%}.")
        axis.plot(curve[name] - peak[name], label=name.capitalize())
    axis.legend(frameon=False)
    figure.savefig(given.out / "selection_profile.png", dpi=90)


if __name__ == "__main__":
    run(main)
