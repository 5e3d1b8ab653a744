"""A fit without its individual records: the parameters, and prevalence for the nation and its groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data.areas import Areas
from bayessel.errors import InputError, listing
from bayessel.results.draws import Draws
from bayessel.results.estimands import Cells, sizes_by_label
from bayessel.results.storage import storable
from bayessel.selection.result import SurveyFit
from bayessel.terms.formula import parse_variable

#: A covariate's groups are kept only if they are few and each is too large to describe a person.
_MOST_GROUPS, _LEAST_PEOPLE = 100, 10
_ADVICE = "This fit was saved with data=False, so it cannot answer that. Save it with its data, or fit again."


@storable
@dataclass(frozen=True, eq=False, repr=False)
class DescribedModel:
    """Stands in for the model."""

    text: str
    area: str | None
    areas: Areas | None

    def __repr__(self) -> str:
        return f"{self.text}\nSaved without its data."

    def __getattr__(self, name: str) -> Any:
        if name in ("_data", "_survey", "_arguments", "fit_map", "sample", "to_pymc", "replace", "imputation"):
            raise InputError(_ADVICE)
        raise AttributeError(name)


@storable
class SurveyDigest(SurveyFit):
    """A selection or imputation fit that was saved with `data=False`."""

    def __init__(self, *, kept: dict[str, Any], **fields: Any) -> None:
        super().__init__(**fields)
        self._kept = kept

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"kept": self._kept}

    def _without_records(self) -> Any:
        return self

    @property
    def _names(self) -> list[str]:
        return self._kept["names"]

    @property
    def _smooth_names(self) -> list[str]:
        return self._kept["smooths"]

    @property
    def _national(self) -> Draws:  # type: ignore[override]
        return self._group(None)["draws"]

    def _group(self, by: Any, data: Any = None, weights: Any = None) -> dict[str, Any]:
        groups = self._kept["groups"]
        by = "all" if by is None else by[0] if isinstance(by, list | tuple) and len(by) == 1 else by
        if data is not None or weights is not None or not isinstance(by, str) or by not in groups:
            raise InputError(f"{_ADVICE} It holds the survey's own prevalence by {listing(groups)}.")
        return groups[by]

    def _prevalence_draws(self, by: Any = None, data: Any = None, weights: Any = None) -> Draws:
        return self._group(by, data, weights)["draws"]

    def _delta(self, by: Any, data: Any, weights: Any) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        return self._group(by, data, weights)["delta"]

    def _cells(self, by: Any, population: Any, data: Any) -> Cells:
        group = self._group(self.model.area if by in (None, "all") else by, data)
        draws = group["draws"]
        if isinstance(population, str):
            raise InputError(f"{_ADVICE} Give population as a Series.")
        sizes = group["sizes"] if population is None else sizes_by_label(population, draws.labels)
        if by == "all":
            return Cells(draws, sizes, np.zeros(len(sizes), dtype=np.intp), pd.Index(["all"]))
        return Cells(draws, sizes, np.arange(len(sizes)), draws.labels)

    def _derived(self) -> list[Draws]:
        return self._kept["derived"]

    def _terms(self) -> pd.DataFrame:
        return self._kept["terms"].copy()

    def _rows(self) -> dict[str, int]:
        return self._kept["rows"]


def _groupings(fit: SurveyFit) -> list[str | None]:
    model, found = fit.model, []
    for term in fit._survey.outcome.predictor.terms:
        factors = term.levels if hasattr(term, "contrasts") else [term.levels]
        for text, levels in zip(term.variables, factors or (), strict=False):
            found += parse_variable(text).names() if levels and len(levels) <= _MOST_GROUPS else []
    large = [name for name in found if np.bincount(fit._groups(model._data, name)[0]).min() >= _LEAST_PEOPLE]
    return list(dict.fromkeys([None, model.area, *large]))


def digest(fit: SurveyFit) -> SurveyDigest:
    groups, at_mode = {}, fit._mode is not None
    for by in _groupings(fit):
        groups[by or "all"] = {
            "draws": fit._prevalence_draws(by),
            "sizes": fit._estimand(by, None, None)[0].totals,
            "delta": fit._delta(by, None, None) if at_mode else None,
        }
    kept = {
        "names": fit._names,
        "smooths": fit._smooth_names,
        "groups": groups,
        "derived": fit._derived(),
        "terms": fit.terms() if at_mode else None,
        "rows": fit._rows(),
    }
    model = DescribedModel(repr(fit.model), fit.model.area, fit.model.areas)
    return SurveyDigest(**fit._state() | {"model": model, "posterior": fit._posterior_without_records()}, kept=kept)
