"""The analysis file that `bayessel survey` writes for a DHS or PHIA folder."""

import json
import os
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import bayessel
from bayessel.analysis import keys
from bayessel.analysis.delivered import reader, regions_on_the_map
from bayessel.analysis.folder import EARLIER, unused, writable_folder
from bayessel.analysis.run import fit_estimates
from bayessel.data.areas import Areas
from bayessel.data.surveys import layout_of
from bayessel.data.text import existing_file
from bayessel.errors import BayesselWarning, InputError, warn
from bayessel.files import replacing
from bayessel.threads import quietly

__all__ = ["fit_estimates", "write_analysis"]

NAME = "analysis.toml"
#: The ages of the headline, as surveys and UNAIDS publish it.
AGES = (15, 49)


def write_analysis(
    folder: str | Path,
    out: str | Path,
    areas: str | Path | None = None,
    areas_id: str | None = None,
    population: str | Path | None = None,
    *,
    areas_label: str | None = None,
    areas_layer: str | None = None,
    areas_where: Mapping[str, object] | None = None,
    region: str | None = None,
    population_options: Mapping[str, object] | None = None,
) -> Path:
    """Write the commented analysis file of a survey's default model.

    Parameters
    ----------
    folder : str or Path
        The survey's DHS or PHIA files, as delivered.
    out : str or Path
        The folder for analysis.toml. A different file of that name is moved to the folder `earlier`.
    areas : str or Path, optional
        The outlines of the districts. Without them or without GPS points, estimates are by region.
    areas_id : str, optional
        The attribute that identifies each outline.
    population : str or Path, optional
        A population table by area, sex and age band.
    areas_label : str, optional
        The attribute that holds the names to show.
    areas_layer, areas_where : optional
        The `layer` and `where` of `read_areas`, which take one level of a file that holds several.
    region : str, optional
        For PHIA, the column of regions.
    population_options : mapping, optional
        Arguments of `read_population`, such as `sheet`, `where` and `columns`.

    Returns
    -------
    Path
        The analysis file.

    Examples
    --------
    >>> estimates = fit_estimates(write_analysis("survey", "results"))
    """
    folder = Path(folder).expanduser()
    map_options = {"label": areas_label, "layer": areas_layer, "where": areas_where or None}
    outlines = _outlines(areas, areas_id, map_options)
    if population is not None:
        population = existing_file(Path(population), "population table")
    elif population_options:
        raise InputError(
            f"--population-{next(iter(population_options))} says how to read a table. Add --population FILE."
        )
    layout, reading = layout_of(folder), {} if region is None else {"region": region}
    if reading and layout != "phia":
        raise InputError(
            "--region names a column of a PHIA survey. The regions of a DHS are those of hv024. Remove it."
        )
    with quietly(BayesselWarning):
        survey = reader(layout)(folder, areas=outlines, **reading)
    area, mapped = _level(survey, outlines)
    out = writable_folder(Path(out))
    the_map: dict[str, object] = {}
    if mapped and areas is not None:
        the_map = {"areas": _from(out, areas), "areas_id": areas_id} | {f"areas_{k}": v for k, v in map_options.items()}
    census = None if population is None else _from(out, population)
    blocks = [
        _comment(f"Written by `bayessel survey`. Edit it, then: bayessel run {NAME} --method laplace --out ."),
        _setting("title", f"HIV prevalence: {folder.resolve().name}"),
        *_model(survey, area, the_map),
        *_reading(layout, _from(out, folder), reading),
        *_report(survey, area, census),
        *([] if census is None else [_population(population_options or {})]),
        "[save]\n" + _setting("data", "used", "The saved fit holds only the columns that the model uses."),
    ]
    return _write(out / NAME, "\n\n".join(blocks) + "\n")


def _outlines(areas: str | Path | None, areas_id: str | None, options: Mapping[str, Any]) -> Areas | None:
    if areas is None:
        if given := [name for name, value in {"id": areas_id, **options}.items() if value]:
            raise InputError(f"--areas-{given[0]} describes a boundary file. Add --areas FILE.")
        return None
    if areas_id is None:
        raise InputError(f"Say which attribute of {Path(areas).name} names the districts: add --areas-id NAME.")
    try:
        with quietly(BayesselWarning):  # the run reads every file again, and warns then
            return bayessel.read_areas(areas, id=areas_id, **options)
    except InputError as error:
        flags = " `bayessel survey` takes --areas-where NAME=VALUE and --areas-layer NAME."
        raise InputError(f"{error}{flags * bool(re.search('(where|layer)=', str(error)))}") from None


def _level(survey: pd.DataFrame, outlines: Areas | None) -> tuple[str, bool]:
    """The column of areas, and whether the outlines describe it."""
    if outlines is None:
        return "region", False
    if "district" in survey and survey["district"].notna().any():
        return "district", True
    if regions_on_the_map(survey["region"], outlines) is not None:
        return "region", True
    warn("The survey has no GPS points and the outlines are not its regions, so estimates are by region, with no map.")
    return "region", False


def _model(survey: pd.DataFrame, area: str, the_map: Mapping[str, object]) -> list[str]:
    varying = [name for name in ("sex", "residence") if _varies(survey, name)]
    places = {area: "bym2" if the_map else "re"} if survey[area].nunique() > 1 else {}
    places["cluster"] = "re"
    effects = [f"s({column}, bs='{basis}')" for column, basis in places.items()]
    age = "s(age, k=5, by=sex)" if "sex" in varying else "s(age, k=5)"
    outcome = "hiv ~ " + " + ".join([*varying, age, *effects])
    selection = "consent ~ " + " + ".join([*varying, "s(age, k=5)", *effects, "s(interviewer, bs='re')"])
    if _has_instrument(survey):
        blocks = [
            _setting("family", "selection", "Corrects for refusal, from how interviewers differ in getting consent."),
            _setting(
                "selection",
                selection,
                "Who agrees to the test. A column that is here and not in `outcome` is an instrument: it is assumed to "
                "have no bearing on HIV. Only the interviewer should be. Places stand in both, so that differences "
                "between the places where teams worked are not credited to interviewers.",
            ),
            _setting("outcome", outcome, "Who has HIV. The cluster effect allows for neighbours being alike."),
            _setting(
                "linked",
                list(places),
                "Places where many refuse may have more HIV, or less. The model learns how much, so that it does not "
                "take that for an effect of refusal.",
            ),
            _setting("copula", "average", "Averages over the shapes and signs of the link between refusal and HIV."),
            _setting("ignorable", "ignorable", "Those not interviewed, or whose blood was lost, are predicted only."),
        ]
    else:
        why = (
            "The survey has no instrument, so it cannot show whether those who refused differ. They are taken to be "
            "like the tested of their kind, and `risk_ratios` below gives the range if they are not."
        )
        blocks = [
            _setting("family", "imputation", why),
            _setting("formula", outcome, "Who has HIV. The cluster effect allows for neighbours being alike."),
        ]
    design = {"weights": "weight", "cluster": "cluster", "strata": "stratum", "area": area, **the_map}
    lines = [_setting(key, value) for key, value in design.items() if value is not None]
    why = "The design. `weight` is from before testing: the published test weight already adjusts for refusal."
    if the_map:
        lines.append(_comment('Also: areas_label = "NAME", areas_where = { level = 2 }, areas_encoding = "cp1252".'))
    return [*blocks, "\n".join([_comment(why), *lines])]


def _varies(survey: pd.DataFrame, name: str) -> bool:
    return name in survey and survey[name].nunique() > 1


def _has_instrument(survey: pd.DataFrame) -> bool:
    asked = survey[survey["ignorable"] == 0]
    return bool(survey.attrs["survey"]["instrument"]) and asked["consent"].nunique() > 1


def _reading(layout: str, folder: str, options: Mapping[str, object]) -> list[str]:
    overrides = ", ".join(list(keys.parameters(reader(layout), without=("areas",)))[1:])
    why = f"The run prints the reader's choices. Override them here with the arguments of read_{layout}: {overrides}."
    settings = {"folder": folder, "layout": layout, **options}
    return ["\n".join(["[survey]", *(_setting(key, value) for key, value in settings.items()), _comment(why)])]


def _population(options: Mapping[str, object]) -> str:
    why = (
        "The run prints what it took each column of the population table for. Override that here with the arguments "
        'of read_population, as in: sheet = "adm2", where = { year = 2020 }, columns = { area = "ADM2_EN" }.'
    )
    return "\n".join(["[population]", *(_setting(key, value) for key, value in options.items()), _comment(why)])


def _report(survey: pd.DataFrame, area: str, census: str | None) -> list[str]:
    by = [name for name in ("sex", "age_group", "residence", "region") if name != area and _varies(survey, name)]
    lines = [
        "[report]",
        _setting("condition", "HIV"),
        _setting("ages", list(AGES), "The headline and estimates.csv are for these ages. The model is fitted to all."),
        _setting("by", by, "A table for each of these columns."),
        _setting("official_weight", "test_weight", "For the official-style figure and the direct estimates."),
        _setting("status", "status", "For the table of testing coverage."),
    ]
    if not _has_instrument(survey):
        why = "Prevalence among the untested, as a multiple of that among tested people like them."
        lines.append(_setting("risk_ratios", [1, 1.5, 2, 3], why))
    why = f"A population table by {area}, sex and age band gives the number of people living with HIV."
    lines.append(_setting("census", census, why) if census else f'{_comment(why)}\n# census = "population.csv"')
    return ["\n".join(lines)]


def _comment(text: str) -> str:
    return textwrap.fill(text, 110, initial_indent="# ", subsequent_indent="# ")


def _setting(key: str, value: object, why: str = "") -> str:
    line = f"{key} = {_toml(value)}"
    return f"{_comment(why)}\n{line}" if why else line


def _toml(value: object) -> str:
    """JSON's texts, numbers and lists are valid TOML, and its escapes keep a file's name from being read as a key."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(str(key))} = {_toml(own)}" for key, own in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _from(out: Path, path: str | Path) -> str:
    """A path as the analysis file names it: relative if it is near, so that a project's folder can move."""
    target = Path(path).expanduser().resolve()
    near = target.is_relative_to(out.resolve().parent)
    return Path(os.path.relpath(target, out.resolve()) if near else target).as_posix()


def _write(path: Path, text: str) -> Path:
    """The user may have edited an earlier file, so it is never overwritten."""
    with replacing(path) as partial:
        partial.write_bytes(text.encode())
        if path.exists() and path.read_bytes() != text.encode():
            (path.parent / EARLIER).mkdir(exist_ok=True)
            kept = path.replace(unused(path.parent / EARLIER / path.name))
            warn(f"A different {path.name} was moved to {kept}. To run an edited file, use `bayessel run`.")
    return path
