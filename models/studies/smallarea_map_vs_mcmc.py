"""The Fay-Herriot mode beside its posterior, for each kind of area effect.

uv run python models/studies/smallarea_map_vs_mcmc.py                  # the simulated example
uv run python models/studies/smallarea_map_vs_mcmc.py --data za_districts.csv --edges za_edges_paper.csv
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayessel as bs

DATA = Path(__file__).parents[1] / "data"
KINDS = ["iid", "sar", "icar", "bym2"]


def simulated() -> tuple[bs.FayHerriot, str]:
    data, areas = bs.read_table(DATA / "smallarea_districts.csv"), DATA / "smallarea_outlines.geojson"
    given = {"area": "district", "se": "se", "n": "n_eff", "areas": bs.read_areas(areas, id="district")}
    return bs.FayHerriot("prevalence ~ logit(clinic_prevalence)", data=data, transform="logit", **given), "population"


def south_africa(data: Path, edges: Path) -> tuple[bs.FayHerriot, str]:
    """Model 3 of Gutreuter and others (2019), with the correct variance of the logit."""
    given = {"data": bs.read_table(data), "area": "code", "areas": bs.Areas.from_edges(bs.read_table(edges))}
    return bs.FayHerriot("prev ~ logit(anc_prev) + dep_ratio", se="se", transform="logit", **given), "pop2014"


def side_by_side(fits: dict, population: str) -> pd.DataFrame:
    """Parameters and totals, with the widths of their intervals."""
    parts = {}
    for name, fit in fits.items():
        total = fit.burden(population, "all").rename({"all": "burden"})
        table = pd.concat([fit.summary(), fit.prevalence("all", population).rename({"all": "prevalence"}), total])
        parts[name] = table[["estimate", "lower", "upper"]].assign(width=table["upper"] - table["lower"])
    return pd.concat(parts, axis=1)


def overview(mode, posterior) -> dict:
    at, over, checks = mode.estimates(), posterior.estimates(), posterior.diagnostics()["value"]
    return {
        "sigma2, mode": mode.summary().loc["sigma2", "estimate"],
        "sigma2, NUTS": posterior.summary().loc["sigma2", "estimate"],
        "largest gap, points": 100 * (over["estimate"] - at["estimate"]).abs().max(),
        "width, mode": 100 * (at["upper"] - at["lower"]).mean(),
        "width, NUTS": 100 * (over["upper"] - over["lower"]).mean(),
        "R-hat": checks["largest R-hat"],
        "ESS": checks["smallest bulk ESS"],
        "divergent": checks["share of divergent draws"],
        "seconds, mode": mode.seconds,
        "seconds, NUTS": posterior.seconds,
    }


def draw(axes, kind: str, fits: dict) -> None:
    """The Gaussian approximation over the posterior, for the variance, a slope and the least certain area."""
    area = fits["nuts"].estimates()["sd"].argmax()
    for name, fit in fits.items():
        draws = fit.idata["posterior"]
        slope, prevalence = draws["beta"][..., 1], draws["prevalence"][..., area]
        titles = ["sigma2", slope["coefficient"].item(), f"prevalence in {prevalence['area'].item()}"]
        style = {"color": "#0072B2", "alpha": 0.5} if name == "nuts" else {"color": "#D55E00", "histtype": "step"}
        for axis, values, title in zip(axes, (draws["sigma2"], slope, prevalence), titles, strict=True):
            axis.hist(np.ravel(values), 40, density=True, label={"map": "Mode", "nuts": "Posterior"}[name], **style)
            axis.set(title=f"{kind}: {title}", yticks=[])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the South African districts")
    parser.add_argument("--edges", type=Path, help="their neighbours: from, to and weight")
    parser.add_argument("--effects", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--plot", type=Path, default=Path("smallarea_map_vs_mcmc.png"))
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    if (options.data is None) != (options.edges is None):
        parser.error("give --data and --edges together")
    warnings.formatwarning = lambda message, *rest: f"Note: {message}\n"
    model, population = simulated() if options.data is None else south_africa(options.data, options.edges)
    figure, rows = Figure((11, 2.3 * len(options.effects)), layout="constrained"), {}
    for kind, axes in zip(options.effects, figure.subplots(len(options.effects), 3, squeeze=False), strict=True):
        variant = model.replace(effects=kind)
        fits = {"map": variant.fit_map(), "nuts": variant.sample(seed=1, cores=options.cores, progress=False)}
        print(f"\n{kind}\n{side_by_side(fits, population).to_string(float_format='{:.4g}'.format)}")
        rows[kind] = overview(fits["map"], fits["nuts"])
        draw(axes, kind, fits)
    print("\nDistricts' gaps and mean widths are in points. Seconds are on the clock, compiling included.")
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))
    figure.axes[0].legend(frameon=False)
    figure.savefig(options.plot, dpi=90)
    print(f"Wrote {options.plot}")


if __name__ == "__main__":
    main()
