"""The mode beside the posterior, and why they differ. It uses a simulated survey unless given the Zambian one."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from selection_common import markdown

import bayessel as bs
from bayessel.analysis.file import read_analysis
from bayessel.likelihoods.copulas.families import COPULAS
from bayessel.report.plots import BLUE, ORANGE, as_percent, panels

MODELS = Path(__file__).parents[1]


def build(data):
    analysis = read_analysis(MODELS / ("selection_survey.toml" if data is None else "zambia_hiv.toml"), data=data)
    areas = bs.read_areas(analysis.areas, **analysis.areas_options)
    return bs.SelectionModel(**analysis.arguments, data=bs.read_table(analysis.data), areas=areas)


def profile(model, mode):
    """Log-likelihoods along one shared theta, with the mode's smoothing parameters.

    The joint one maximises over the coefficients. The marginal one integrates them out, by Laplace's method.
    """
    smoothing = {name: value for name, value in mode.terms()["smoothing"].dropna().items() if "dependence:" not in name}
    copula, rows = COPULAS[model.copula], {}
    for tau in -np.linspace(0.1, 0.88, 27):
        fit = model.replace(tau=float(tau), dependence="~ 1").fit_map(smoothing=smoothing)
        found = fit.result
        joint = fit.loglik - 0.5 * fit.model.specification.equations.penalty(found.precisions) @ found.estimate**2
        marginal = joint + 0.5 * np.linalg.slogdet(found.covariance)[1]
        rows[float(copula.theta(copula.eta(tau)))] = joint, marginal, fit.prevalence()["estimate"].iloc[0]
    return pd.DataFrame.from_dict(rows, "index", columns=["joint", "marginal", "prevalence"])


def figure(mode, posterior, curve, path):
    plot, axes = panels(3, 3, (4.0, 3.3))
    draws = posterior.idata["posterior"]
    shown = {
        "prevalence": draws["prevalence"],
        "dependence:(Intercept)": draws["beta"].sel(coefficient="dependence:(Intercept)"),
    }
    for axis, (name, values) in zip(axes, shown.items(), strict=False):
        centre, sd = mode.summary().loc[name, ["estimate", "sd"]]
        grid = np.linspace(centre - 4 * sd, centre + 4 * sd, 200)
        axis.hist(values.to_numpy().ravel(), 40, density=True, color=BLUE, alpha=0.6, label="Posterior")
        axis.plot(grid, stats.norm.pdf(grid, centre, sd), color=ORANGE, label="Gaussian at the mode")
        axis.set(xlabel=name, yticks=[])
    as_percent(axes[0].xaxis)
    axes[0].locator_params(axis="x", nbins=5)
    axes[1].legend(frameon=False, fontsize=8)
    for name, colour in (("joint", ORANGE), ("marginal", BLUE)):
        axes[2].plot(curve[name] - curve[name].max(), color=colour, label=name.capitalize())
    axes[2].set(xlabel="theta", ylabel="Log-likelihood, less its peak", ylim=(-10, 0.5))
    axes[2].legend(frameon=False, fontsize=8)
    plot.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="hiv.csv, for the paper's model")
    parser.add_argument("--out", type=Path, default=Path("results"))
    given = parser.parse_args()
    model = build(given.data)
    fits = {"mode": model.fit_map(), "posterior": model.fit_laplace()}
    print(markdown(bs.compare(fits).round(3)))
    tables = {
        name: fit.summary().assign(width=lambda t: t["upper"] - t["lower"])[["estimate", "width"]]
        for name, fit in fits.items()
    }
    table = pd.concat(tables, axis=1).dropna()
    print(markdown(table[~table.index.str.contains(":s(", regex=False)].round(3)))
    print(markdown(bs.compare(fits, by=model.area)[["estimate", "width"]].unstack("fit").round(3)))
    curve = profile(model, fits["mode"])
    for name in ("joint", "marginal"):
        peak = curve[name].idxmax()
        print(
            f"The {name} likelihood peaks at theta = {peak:.1f}, where prevalence is {curve['prevalence'][peak]:.1%}."
        )
    given.out.mkdir(parents=True, exist_ok=True)
    figure(*fits.values(), curve, given.out / "selection_map_vs_mcmc.png")


if __name__ == "__main__":
    main()
