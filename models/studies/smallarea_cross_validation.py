"""Leave out each district of the real South African and Malawian tables, and predict it from the others.

uv run python models/studies/smallarea_cross_validation.py --data FOLDER

The folder holds za_districts.csv, za_districts.geojson, malawi_districts.csv and malawi_districts.geojson.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from selection_common import markdown

import bayessel as bs

#: By the stem of its files: the column of districts, and the formula with covariates.
COUNTRIES = {
    "za": ("code", "prev ~ logit(anc_prev) + dep_ratio"),
    "malawi": ("district", "prev ~ south + city_share"),
}


def score(table: pd.DataFrame, simplest: pd.DataFrame) -> dict[str, object]:
    """The gain is in log predictive density, with its standard error over districts."""
    inside = table["direct"].between(table["expected_lower"], table["expected_upper"])
    gain = table["log_density"] - simplest["log_density"]
    return {
        "RMSE, points": round(100 * np.sqrt(((table["estimate"] - table["direct"]) ** 2).mean()), 1),
        "Inside": f"{inside.sum()} of {len(table)}",
        "sd of z": round(table["z"].std(), 2),
        "Gain": f"{gain.sum():.1f} ({gain.std() * len(gain) ** 0.5:.1f})",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    folder, rows = parser.parse_args().data, {}
    for country, (area, covariates) in COUNTRIES.items():
        given = {"data": bs.read_table(folder / f"{country}_districts.csv"), "area": area, "se": "se"}
        given |= {"transform": "logit", "areas": bs.read_areas(folder / f"{country}_districts.geojson", area)}
        tables = {
            (country, formula, effects): bs.FayHerriot(formula, effects=effects, **given).fit_laplace().cross_validate()
            for formula in ("prev ~ 1", covariates)
            for effects in ("iid", "bym2")
        }
        rows |= {key: score(table, tables[country, "prev ~ 1", "iid"]) for key, table in tables.items()}
    print(markdown(pd.DataFrame(rows).T.rename_axis(["Country", "Formula", "Effects"])))


if __name__ == "__main__":
    main()
