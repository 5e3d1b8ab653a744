"""An invented country: its districts, its sampling frame and the true risk of everyone in it."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayessel.data.areas import Areas
from bayessel.selection.simulate import smooth_field

#: Districts are the cells of a bent grid, numbered by row from the south-west. A region is two by three cells.
COLUMNS, ROWS = 8, 6
REGIONS = ("South West", "Lakes", "Delta", "South East", "North West", "Plateau", "Highlands", "North East")
DISTRICTS = tuple(
    start + end
    for start in ("Bela", "Doru", "Kemi", "Lova", "Nari", "Tesu")
    for end in ("dan", "fir", "gol", "lem", "mar", "nok", "sen", "vit")
)
#: The side of a cell in degrees (about 44 km), and the longitude and latitude of the grid's corner.
CELL, CORNER = 0.4, (24.0, -9.0)
#: Enumeration areas in the frame. Each is a possible cluster.
FRAME_SIZE = 7200
AGES = np.arange(90)
#: The share of the population by sex (female, male) and year of age.
PYRAMID = np.exp(-np.array([[0.030], [0.033]]) * AGES - (AGES / 75) ** 4)
PYRAMID /= PYRAMID.sum()
#: Risk in probits by sex and age. It peaks earlier and higher in women.
AGE_RISK = np.array([0.15 + 0.9 * np.exp(-(((AGES - 36) / 16) ** 2)), 0.9 * np.exp(-(((AGES - 41) / 16) ** 2))])


def degrees(column: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude of places on the grid."""
    east = column + 0.22 * np.sin(1.9 * row) + 0.06 * np.sin(5.3 * row)
    north = row + 0.25 * np.sin(1.3 * east) + 0.06 * np.sin(4.7 * east)
    return CORNER[0] + CELL * east, CORNER[1] + CELL * north


def region_at(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """The region that holds each point, or -1 abroad. This undoes `degrees`."""
    east, north = (longitude - CORNER[0]) / CELL, (latitude - CORNER[1]) / CELL
    row = north - 0.25 * np.sin(1.3 * east) - 0.06 * np.sin(4.7 * east)
    column = east - 0.22 * np.sin(1.9 * row) - 0.06 * np.sin(5.3 * row)
    inside = (column >= 0) & (column < COLUMNS) & (row >= 0) & (row < ROWS)
    return np.where(inside, row // 3 * (COLUMNS // 2) + column // 2, -1).astype(int)


def region_of(district: np.ndarray) -> np.ndarray:
    return district // COLUMNS // 3 * (COLUMNS // 2) + district % COLUMNS // 2


def outlines() -> dict[str, object]:
    """The districts as GeoJSON, with the properties `district` and `region`."""
    step, flat = np.arange(8) / 8, np.zeros(8)
    across, up = np.r_[step, flat + 1, 1 - step, flat, 0], np.r_[flat, step, flat + 1, 1 - step, 0]
    features = []
    for number, region in enumerate(region_of(np.arange(len(DISTRICTS)))):
        ring = np.column_stack(degrees(number % COLUMNS + across, number // COLUMNS + up)).round(5)
        features.append(
            {
                "type": "Feature",
                "properties": {"district": DISTRICTS[number], "region": REGIONS[region]},
                "geometry": {"type": "Polygon", "coordinates": [ring.tolist()]},
            }
        )
    return {"type": "FeatureCollection", "features": features}


@cache
def _neighbours() -> Areas:
    row, column = np.divmod(np.arange(len(DISTRICTS)), COLUMNS)
    steps = abs(row[:, None] - row) + abs(column[:, None] - column)
    return Areas.from_matrix((steps == 1).astype(int), DISTRICTS)


def district_field(rng: np.random.Generator) -> np.ndarray:
    """An effect for each district with a variance near one: four fifths smooth, and a fifth the district's own."""
    smooth = pd.Series(smooth_field(_neighbours(), rng), _neighbours().ids)[list(DISTRICTS)].to_numpy()
    return np.sqrt(0.8) * smooth + np.sqrt(0.2) * rng.standard_normal(len(DISTRICTS))


@dataclass(frozen=True, eq=False)
class Country:
    """The frame of enumeration areas, and the truth that a survey of it should find."""

    #: A row an enumeration area: `district`, `region`, `urban`, `residents`, `longitude`, `latitude`, probit `risk`,
    #: and the standardised `district_effect` and `own_effect` that are part of that risk.
    frame: pd.DataFrame
    #: A row a district and a row "all", for ages 15-49: `prevalence`, `population` and `positive`.
    truth: pd.DataFrame

    def population_table(self) -> pd.DataFrame:
        """Residents by district, sex and age band, as a statistics office prints them."""
        starts = np.arange(0, 85, 5)
        bands = [f"{start}-{start + 4}" for start in starts[:-1]] + ["80+"]
        residents = np.bincount(self.frame["district"], self.frame["residents"])
        counts = residents[:, None, None] * np.add.reduceat(PYRAMID, starts, axis=1)
        index = pd.MultiIndex.from_product([DISTRICTS, ["Female", "Male"], bands], names=["district", "sex", "age"])
        return pd.DataFrame({"population": counts.ravel().round().astype(int)}, index).reset_index()

    def antenatal_table(self, rng: np.random.Generator) -> pd.DataFrame:
        """Prevalence at each district's antenatal clinics. It runs higher than the truth, and has its own error."""
        probit = special.ndtri(self.truth["prevalence"].drop("all")) + rng.normal(0.1, 0.07, len(DISTRICTS))
        return special.ndtr(probit).round(4).rename("anc_prevalence").reset_index()


def simulate_country(prevalence: float, rng: np.random.Generator) -> Country:
    """A country in which exactly `prevalence` of those aged 15-49 are positive."""
    count = len(DISTRICTS)
    size, urban_share = rng.lognormal(0, 0.5, count), 0.05 + 0.85 * rng.beta(1.2, 3, count)
    district = np.repeat(np.arange(count), np.ceil(FRAME_SIZE * size / size.sum()).astype(int))
    areas = len(district)
    urban = rng.random(areas) < urban_share[district]
    # Urban areas crowd round their district's town.
    town = rng.uniform(0.15, 0.85, (2, count))[:, district] + rng.uniform(-0.1, 0.1, (2, areas))
    across, up = np.where(urban, town, rng.uniform(0.01, 0.99, (2, areas)))
    longitude, latitude = degrees(district % COLUMNS + across, district // COLUMNS + up)
    residents = np.round(rng.lognormal(np.log(700), 0.3, areas))
    effects = {"district_effect": district_field(rng)[district], "own_effect": rng.standard_normal(areas)}
    risk = 0.3 * urban + 0.22 * effects["district_effect"] + 0.18 * effects["own_effect"]

    shares, by_age = PYRAMID[:, 15:50].ravel(), AGE_RISK[:, 15:50].ravel()
    # The sum over sex and age is a smooth function of an area's risk, so tabulate it once.
    grid = np.linspace(-12, 12, 4801)
    curve = special.ndtr(grid[:, None] + by_age) @ shares
    adults = residents * shares.sum()
    shift = optimize.brentq(lambda by: residents @ np.interp(risk + by, grid, curve) / adults.sum() - prevalence, -9, 9)
    positive = residents * np.interp(risk + shift, grid, curve)
    truth = pd.DataFrame(
        {"population": np.bincount(district, adults), "positive": np.bincount(district, positive)},
        pd.Index(DISTRICTS, name="district"),
    )
    truth.loc["all"] = truth.sum()
    truth.insert(0, "prevalence", truth["positive"] / truth["population"])
    frame = {"district": district, "region": region_of(district), "urban": urban, "residents": residents} | effects
    return Country(pd.DataFrame(frame | {"longitude": longitude, "latitude": latitude, "risk": risk + shift}), truth)
