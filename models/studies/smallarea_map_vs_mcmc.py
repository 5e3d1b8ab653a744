"""The Fay-Herriot mode beside its posteriors, for each kind of area effect.

With no --data it uses the simulated example. With it, the defaults are model 3 of Gutreuter and others (2019).
"""

import argparse
from pathlib import Path

import pandas as pd
from map_vs_mcmc import run, show

import bayessel as bs

KINDS = ["iid", "sar", "icar", "bym2"]


def build(given: argparse.Namespace) -> bs.FayHerriot:
    if given.data is None:
        data, areas = bs.load_example("small_areas"), bs.load_example("small_area_outlines")
        defaults = {"formula": "prevalence ~ logit(clinic_prevalence)", "area": "district", "se": "se", "n": "n_eff"}
    else:
        data, areas = bs.read_table(given.data), bs.Areas.from_edges(bs.read_table(given.edges))
        defaults = {"formula": "prev ~ logit(anc_prev) + dep_ratio", "area": "code", "se": "se", "n": None}
    chosen = {name: getattr(given, name) or default for name, default in defaults.items()}
    return bs.FayHerriot(**chosen, data=data, areas=areas, transform="logit")


def overview(mode: bs.Fit, posterior: bs.Fit) -> dict[str, float]:
    fits, checks = {"mode": mode, "NUTS": posterior}, posterior.diagnostics()["value"]
    areas = 100 * bs.compare(fits, table="gaps")
    return {
        **bs.compare(fits, table="parameters").loc["sigma2", "estimate"].add_prefix("sigma2, "),
        "largest gap, points": (areas["estimate", "mode"] - areas["estimate", "NUTS"]).abs().max(),
        **areas["width"].mean().add_prefix("mean width, "),
        **checks[["largest R-hat", "smallest bulk ESS", "share of divergent draws"]],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a row an area")
    parser.add_argument("--edges", type=Path, help="their neighbours: from, to and weight")
    for name in ("formula", "area", "se", "n"):
        parser.add_argument(f"--{name}", help="as in FayHerriot")
    parser.add_argument("--effects", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--plot", type=Path, default=Path("smallarea_map_vs_mcmc.png"), help="of the first kind")
    parser.add_argument("--cores", type=int)
    given = parser.parse_args()
    if (given.data is None) != (given.edges is None):
        parser.error("give --data and --edges together")
    model, rows = build(given), {}
    for kind in given.effects:
        variant = model.replace(effects=kind)
        posterior = variant.sample(seed=1, cores=given.cores, progress=False)
        fits = {"mode": variant.fit_map(), "Laplace": variant.fit_laplace(), "NUTS": posterior}
        print(f"\n{kind}")
        show(fits, given.plot.with_stem(f"{given.plot.stem}_{kind}") if rows else given.plot)
        rows[kind] = overview(fits["mode"], posterior)
    print(pd.DataFrame(rows).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    run(main)
