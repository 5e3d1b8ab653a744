"""The gaps between fits' answers, each in the standard deviations of the last fit."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayessel.data.areas import Areas, unlocated
from bayessel.engines.checks import mixing
from bayessel.results.area_fit import AreaFit
from bayessel.results.contrasts import label_texts
from bayessel.results.fit import Fit
from bayessel.results.questions import By

INTERVAL = ["estimate", "sd", "lower", "upper"]
#: The tables of a comparison. "effects" are the coefficients of smooth and random terms, which may be hundreds.
PARTS = ("estimates", "groups", "areas", "parameters", "effects")
_EFFECT = re.compile(r"((?:\w+:)?(?:s|t2)\(.*?)(?:\[.*\]|\.\d+)", re.S)
#: An sd below this share of its estimate is the rounding error of a quantity that was held fixed.
_ROUNDING = 1e-9
_NONE = pd.DataFrame(columns=[*INTERVAL, "mcse"], index=pd.Index([], dtype=object), dtype=float)


@runtime_checkable
class HasGroups(Protocol):
    def answers(self, by: By, *, prob: float) -> pd.DataFrame: ...


def term_of(parameter: str) -> str | None:
    """The smooth or random term that a parameter is a coefficient of, if any."""
    found = _EFFECT.fullmatch(parameter)
    return found[1] if found else None


def side_by_side(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Every row of any table, with a column for each statistic and table. A row that a table lacks is NaN there."""
    first, *others = tables.values()
    labels = first.index
    for table in others:
        labels = labels.append(table.index[~table.index.isin(labels)])
    wide = {name: pd.DataFrame({key: table[name].reindex(labels) for key, table in tables.items()}) for name in first}
    centre, sd = (wide[name].iloc[:, -1] for name in ("estimate", "sd"))
    gap = wide["estimate"].sub(centre, axis=0).div(sd.where(sd > _ROUNDING * centre.abs()), axis=0)
    wide = {"estimate": wide["estimate"], "gap": gap} | wide | {"width": wide["upper"] - wide["lower"]}
    return pd.concat(wide, axis=1, names=[None, "fit"])


def effective_draws(fit: Fit[Any], values: np.ndarray) -> np.ndarray | float:
    """What each column of a fit's draws is worth in independent ones. A mode's estimate owes nothing to its draws."""
    if fit.method == "nuts":
        return mixing(values, fit.idata["posterior"].sizes["chain"])[1]
    return np.inf if fit.method == "map" else float(len(values))


def with_error(table: pd.DataFrame, worth: np.ndarray | pd.Series | float) -> pd.DataFrame:
    """The intervals, labelled by text, with the Monte Carlo standard error of each estimate from `worth` draws."""
    found = table[INTERVAL].assign(mcse=np.where(np.isinf(worth), 0.0, table["sd"] / np.sqrt(worth)))
    return found.set_axis(pd.Index(label_texts(table.index), dtype=object))


def parameters_of(fit: Fit[Any], prob: float) -> pd.DataFrame:
    """The rows of `summary()`, as `with_error` gives them."""
    table = fit.summary(prob)
    if fit.method == "nuts":
        return with_error(table, table["ess_bulk"])
    return with_error(table, np.inf if fit.method == "map" else fit.idata["posterior"].sizes["draw"])


@dataclass(frozen=True, eq=False)
class Answers:
    """What one side of a comparison says. That is one fit, or separate fits by one engine to parts of the data."""

    #: Each fit by the start of its parameters' labels, such as "sex = male: ". A lone fit has none.
    fits: Mapping[str, Fit[Any]]
    prob: float
    #: Any of "estimates", "groups" and "areas", as `with_error` gives them.
    estimands: Mapping[str, pd.DataFrame]
    #: The draws of any of those rows, by label.
    draws: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: The rows of "areas" that a map shows, each with its area, and their time, such as " in 2020".
    places: Mapping[str, Hashable] = field(default_factory=dict)
    when: str = ""

    @classmethod
    def of(cls, fit: Fit[Any], prob: float = 0.95) -> "Answers":
        """A fit's headline, and each area's estimate if it has areas."""
        headline, tables, places = fit.headline(prob), {}, {}
        area = fit.model.area if isinstance(fit, AreaFit) else None
        if area is not None and isinstance(fit, HasGroups):
            table = fit.answers(area, prob=prob)
            own = with_error(table, effective_draws(fit, fit.draws(area).to_numpy()))
            tables["areas"] = own.drop(unlocated(own.index))
            places = dict(zip(own.index, table.index, strict=True))
            if headline.index.equals(table.index):
                return cls({"": fit}, prob, tables, {}, places)
        joint = fit.headline_draws()
        # The nation is "all" among the draws, and has the estimand's name in the headline.
        drawn = headline.index if len(headline) == 1 else joint.indexes[joint.dims[1]]
        worth = pd.Series(effective_draws(fit, joint.to_numpy()), drawn)
        # The rest of a headline is in the summary, from which a comparison takes it.
        tables["estimates"] = with_error(headline.loc[drawn], worth).reindex(headline.index)
        return cls({"": fit}, prob, tables, dict(zip(drawn, joint.to_numpy().T, strict=True)), places)

    @property
    def first(self) -> Fit[Any]:
        return next(iter(self.fits.values()))

    @property
    def method(self) -> str:
        return self.first.method

    @cached_property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.fits.values())

    @property
    def seconds(self) -> float:
        return sum(fit.seconds for fit in self.fits.values())

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Every fit's summary, with each coefficient's `term` if that is a smooth or random one."""
        parts = []
        for start, fit in self.fits.items():
            table = parameters_of(fit, self.prob)
            terms = [term and start + term for term in map(term_of, table.index)]
            parts.append(table.assign(term=pd.Series(terms, table.index, object)).add_prefix(start, axis=0))
        return pd.concat(parts)

    def draws_of(self, label: str) -> np.ndarray | None:
        """The draws of an estimate, or of a parameter that is a variable of its own."""
        if label in self.draws:
            return self.draws[label]
        for start, fit in self.fits.items():
            found = fit.idata["posterior"].data_vars.get(label.removeprefix(start)) if label.startswith(start) else None
            if found is not None and found.ndim == 2:
                return found.to_numpy().ravel()
        return None


@dataclass(frozen=True, eq=False)
class Comparison:
    """Answers by name. The last is the reference, from which gaps are measured."""

    answers: Mapping[str, Answers]

    @property
    def names(self) -> list[str]:
        return list(self.answers)

    @property
    def reference(self) -> str:
        return self.names[-1]

    @property
    def others(self) -> list[str]:
        return self.names[:-1]

    @property
    def last(self) -> Answers:
        return self.answers[self.reference]

    @property
    def is_proportion(self) -> bool:
        return all(isinstance(own.first, AreaFit) and own.first.is_proportion for own in self.answers.values())

    @property
    def areas(self) -> Areas | None:
        """The map of the last fit that has one."""
        maps = [own.first.model.areas for own in self.answers.values() if isinstance(own.first, AreaFit)]
        return next((areas for areas in reversed(maps) if areas is not None), None)

    @cached_property
    def terms(self) -> pd.Series:
        """The term of each row of "effects"."""
        terms = pd.concat([own.parameters["term"].dropna() for own in self.answers.values()])
        return terms[~terms.index.duplicated()]

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each of `PARTS` that any fit has, side by side. A parameter that is among the estimates stands there."""
        leading = {label for own in self.answers.values() for label in own.estimands.get("estimates", _NONE).index}
        found: dict[str, dict[str, pd.DataFrame]] = {part: {} for part in PARTS}
        for name, own in self.answers.items():
            table, smooth = own.parameters.drop(columns="term"), own.parameters["term"].notna()
            promoted, estimates = table.index.isin(leading), own.estimands.get("estimates", _NONE)
            parts = {"parameters": table[~smooth & ~promoted], "effects": table[smooth]}
            lacking = table.index[promoted].difference(estimates.index, sort=False)
            parts["estimates"] = estimates.reindex([*estimates.index, *lacking]).fillna(table[promoted])
            for part, rows in (dict.fromkeys(PARTS, _NONE) | dict(own.estimands) | parts).items():
                found[part][name] = rows
        return {part: side_by_side(own) for part, own in found.items() if any(map(len, own.values()))}

    def width_ratios(self, part: str) -> pd.DataFrame:
        """Each interval's width over the reference's, with a column a fit."""
        table = self.tables[part]
        return table["width"].div(table["width"][self.reference].where(table["gap"][self.reference].notna()), axis=0)

    def long(self) -> pd.DataFrame:
        """A row for each quantity and each fit that has it."""
        parts = {part: table.stack("fit").dropna(subset="estimate") for part, table in self.tables.items()}
        table = pd.concat(parts, names=["table", "quantity", "fit"])[[*INTERVAL, "width", "gap", "mcse"]]
        sides = [self.answers[name] for name in table.index.get_level_values("fit")]
        return table.assign(converged=[own.converged for own in sides], seconds=[own.seconds for own in sides])
