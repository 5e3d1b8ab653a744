"""A folder of simulated survey files, and the truth behind it."""

import json
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path

import numpy as np
import pandas as pd

from bayessel.errors import InputError
from bayessel.files import cannot_write
from bayessel.likelihoods.copulas.families import copula_named
from bayessel.selection.simulated_surveys.country import REGIONS, outlines, simulate_country
from bayessel.selection.simulated_surveys.fieldwork import draw_clusters, draw_people, visit
from bayessel.selection.simulated_surveys.layouts import YEAR, write_dhs, write_phia
from bayessel.selection.simulated_surveys.treatment import simulate_treatment

#: Each layout's writer, and the oldest eligible woman and man.
LAYOUTS = {"dhs": (write_dhs, (49, 59)), "phia": (write_phia, (64, 64))}
#: Two clusters in each stratum at least, and a small part of the frame at most.
FEWEST_CLUSTERS, MOST_CLUSTERS = 4 * len(REGIONS), 1000
NOTICE = "These files were simulated by bayessel.simulate_survey_files. No person or place in them is real.\n"


def simulate_survey_files(
    folder: str | Path,
    layout: str = "dhs",
    people: int = 15000,
    seed: int = 0,
    *,
    clusters: int | None = None,
    prevalence: float = 0.15,
    copula: str = "J90",
    tau: float = -0.4,
    refusal: float = 0.18,
    persuasion: float = 0.3,
    cascade: Sequence[float] = (0.8, 0.9, 0.88),
    year: int = YEAR,
) -> pd.DataFrame:
    """Write a simulated HIV survey as DHS or PHIA would deliver it, and return its truth.

    The country has 48 invented districts in 8 regions. Clusters are drawn by size within region and residence, and
    then people within clusters. Risk depends on sex, age, residence, district and cluster. Some people are absent,
    whatever their status, and others refuse, depending on it. GPS points are displaced, and 1.5% are missing.

    Beside the survey's own files go `districts.geojson`, whose id is `district`; `population.csv`, by district, sex
    and age band; and `antenatal.csv`, a covariate by district.

    Parameters
    ----------
    folder : str or Path
        A new or empty folder, or one that this function filled before with the same layout and year.
    layout : {"dhs", "phia"}
        DHS files cover women of 15-49 and men of 15-59. PHIA files cover ages 15-64, and name no interviewer.
    people : int
        How many are eligible for the test.
    seed : int
        Decides the country as well as the sample.
    clusters : int, optional
        From 32 to 1,000. The default is one for every 25 people, within those limits.
    prevalence : float
        The true national prevalence at ages 15-49.
    copula : str
        The copula that joins consent to HIV status, named as in `SelectionModel`.
    tau : float
        Its Kendall's tau. It is negative when those who are positive refuse more often.
    refusal : float
        The share of those interviewed who refuse the test.
    persuasion : float
        The standard deviation of the 64 interviewers' effects on consent, in probits.
    cascade : three floats
        At ages 15-49, the national shares who are aware, treated and suppressed, each of the step before. Only PHIA
        files record them.
    year : int
        The year of the fieldwork. Another year draws another sample of the same country.

    Returns
    -------
    pandas.DataFrame
        A row for each district and a row "all", for ages 15-49: `prevalence`, `population`, the number `positive`,
        the shares `aware`, `treated` and `suppressed`, and the number `unsuppressed`.

    Examples
    --------
    >>> truth = bs.simulate_survey_files("practice", seed=1)
    >>> districts = bs.read_areas("practice/districts.geojson", id="district")
    >>> survey = bs.read_dhs("practice", areas=districts)
    """
    if layout not in LAYOUTS:
        raise InputError(f"layout={layout!r} is not known. Use 'dhs' or 'phia'.")
    _check_range("people", people, 100, 500_000, Integral)
    _check_range("seed", seed, 0, 2**63, Integral)
    if clusters is None:
        clusters = min(max(people // 25, FEWEST_CLUSTERS), MOST_CLUSTERS)
    _check_range("clusters", clusters, FEWEST_CLUSTERS, min(people, MOST_CLUSTERS), Integral)
    _check_range("prevalence", prevalence, 0.001, 0.9, Real)
    _check_range("refusal", refusal, 0.001, 0.9, Real)
    _check_range("persuasion", persuasion, 0, 3, Real)
    _check_range("year", year, 1980, 2099, Integral)
    if not isinstance(cascade, Sequence) or len(cascade) != 3:
        raise InputError(f"cascade={cascade!r} cannot be simulated. Give three shares, such as (0.8, 0.9, 0.88).")
    for share in cascade:
        _check_range("cascade", share, 0.01, 0.99, Real)
    copula_named(copula).eta(tau)

    rng, (write, oldest) = np.random.default_rng(seed), LAYOUTS[layout]
    try:
        folder = _claim(Path(folder), f"{NOTICE}Layout: {layout}\n" + f"Year: {year}\n" * (year != YEAR))
        country = simulate_country(prevalence, rng)
        treatment = simulate_treatment(country, tuple(cascade), np.random.default_rng([seed, 1]))
        rng, clinics = (
            rng if year == YEAR else np.random.default_rng([seed, year]),
            np.random.default_rng([seed, 2, year]),
        )
        drawn = draw_clusters(country.frame, clusters, rng)
        visited = visit(draw_people(drawn, people, oldest, rng), copula, tau, refusal, persuasion, rng)
        write(folder, drawn, treatment.answers(visited, clinics), rng, year)
        country.antenatal_table(clinics).to_csv(folder / "antenatal.csv", index=False)
        (folder / "districts.geojson").write_text(json.dumps(outlines()), encoding="utf-8")
        country.population_table().to_csv(folder / "population.csv", index=False)
    except OSError as error:
        raise InputError(cannot_write(error.filename or folder, error)) from error
    return country.truth.join(treatment.truth)


def _check_range(name: str, value: float, low: float, high: float, kind: type) -> None:
    if not (isinstance(value, kind) and low <= value <= high):
        number = "whole number" if kind is Integral else "number"
        raise InputError(f"{name}={value!r} cannot be simulated. Give a {number} from {low:,} to {high:,}.")


def _claim(folder: Path, notice: str) -> Path:
    """Marks the folder as simulated. Real files must never be overwritten, nor mixed with invented ones."""
    marker = folder / "SIMULATED.md"
    ours = marker.is_file() and marker.read_bytes() == notice.encode()
    if folder.exists() and not ours and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"'{folder}' already holds other files. Give a new or empty folder for the simulated survey.")
    folder.mkdir(parents=True, exist_ok=True)
    marker.write_bytes(notice.encode())
    return folder
