"""The part of a survey's report that needs no statistics: the first page, the tables by group, and who was tested."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import find_names
from bayessel.data.surveys.official import STATUSES, coverage_table
from bayessel.errors import BayesselWarning
from bayessel.report.maps import Layer, named_map
from bayessel.report.sections import FirstPage, KeyFigure, Picture, Section, Table, Text
from bayessel.report.wording import about, named, share
from bayessel.results.between_fits import combined_draws, with_burden
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.correction import in_words
from bayessel.selection.report.opening import standing
from bayessel.selection.report.options import groupings
from bayessel.selection.report.scope import Options, aged, at_ratios, direct, of_age, refusers, respondents
from bayessel.selection.result import SelectionFit
from bayessel.terms.formula import response_column
from bayessel.threads import quietly

_HIGH_RATIO = 3.0
_RATES = {"estimate": "Model", "lower": "Model low", "upper": "Model high"}
_RATES |= {"direct": "Direct", "direct_lower": "Direct low", "direct_upper": "Direct high"}
_COUNTS = {"direct_n": "Tested", "burden": "People", "burden_lower": "People low", "burden_upper": "People high"}
#: DHS reports flag a percentage that rests on fewer people than this.
_FEW = 50


@dataclass(frozen=True, eq=False)
class Findings:
    """The leading fit, or one for each value of `separate_by`, and what has been worked out from them."""

    fits: Sequence[SurveyFit]
    #: For each fit: its outcome equation alone, and the table that it predicts for, where None is its own.
    imputations: Sequence[SurveyFit]
    targets: Sequence[pd.DataFrame | None]
    #: The targets' column of people, if they are a census.
    counts: str | None
    shares: np.ndarray | None
    options: Options
    #: The value of `separate_by` for each fit.
    parts: Sequence[Hashable] = ()

    @property
    def models(self) -> list[SurveyModel]:
        return [fit.model for fit in self.fits]

    @property
    def condition(self) -> str:
        outcome = response_column(self.models[0].specification.formulas["outcome"], "outcome")
        return str(self.options.get("condition", "HIV" if outcome.lower() == "hiv" else "the condition"))

    def beside_direct(self, table: pd.DataFrame, by: str | None) -> pd.DataFrame:
        """The table with each group's direct estimate, and the nation's in the row "all"."""
        found = pd.concat(
            [direct(self.models, key, self.options, shares=self.shares) for key in dict.fromkeys([by, None])]
        )
        found = found.drop(columns="sd").add_prefix("direct_").rename(columns={"direct_estimate": "direct"})
        at = find_names(table.index, columns.labels(found.index))
        rows = found.reset_index(drop=True).reindex(at).set_axis(table.index)
        return pd.concat([table, rows.assign(direct_n=rows["direct_n"].fillna(0).astype(int))], axis=1)

    def by(self, column: str) -> pd.DataFrame:
        """A row a group. A column that the census lacks is answered from the survey's own people."""
        targets, counts = list(self.targets), self.counts
        if any(table is not None and column not in table for table in targets):
            targets, counts = [respondents(model, self.options) for model in self.models], None
        if counts is not None:
            targets = [t if t is None else t[columns.weights(t, counts) > 0] for t in targets]
        with quietly(BayesselWarning):
            combined = combined_draws(self.fits, column, targets, counts, self.shares)
        if counts is None and self.parts:
            combined.warn_of_absent_parts(self.parts)
        for fit in self.fits:
            fit.check_shrinkage(column)
        table = combined.draws.table() if counts is None else with_burden(combined.draws.table(), combined.sizes)
        table = table.drop("all").rename_axis(column)
        order = columns.labels(self.models[0].specification.groups(column)[1])
        at = find_names(table.index, order)
        return self.beside_direct(table.iloc[np.argsort(np.where(at < 0, len(order), at), kind="stable")], column)

    def if_refusers_differ(self, standard: float | None) -> tuple[float, float]:
        """Prevalence if those who refused are like the tested, and if they are at `_HIGH_RATIO` times the risk.

        A census does not say who would refuse, so its figure rises in the same proportion as the survey's.
        """
        ends, sizes = [], []
        for model, imputation, table in zip(self.models, self.imputations, self.targets, strict=True):
            pair = at_ratios(model, imputation, [1.0, _HIGH_RATIO], self.options)["estimate"].to_numpy()
            size = model.specification.weights[of_age(model.specification.data, self.options)].sum()
            if self.counts is not None and table is not None:
                size = columns.weights(table, self.counts).sum()
                with quietly(BayesselWarning):
                    pair = pair / pair[0] * imputation.prevalence(None, table, self.counts)["estimate"].iloc[0]
            ends.append(pair)
            sizes.append(size)
        like, high = np.average(ends, axis=0, weights=sizes if self.shares is None else self.shares)
        return (like, high) if standard is None else (standard, standard * high / like)


def _shown(table: pd.DataFrame, found: Findings, note: str = "") -> Table:
    wanted = {name: words for name, words in (_RATES | _COUNTS).items() if name in table}
    frame = table[list(wanted)].round(dict.fromkeys(_COUNTS, 0)).rename(columns=wanted)
    caption = f"Prevalence among people{aged(found.options)}. Low and high are the ends of the 95% range. "
    caption += "Direct is the weighted share positive among those tested, with no model."
    if (table["direct_n"] < _FEW).any():
        caption += f" It is unreliable where fewer than {_FEW} were tested."
    if "burden" in table:
        caption += f" People is the number living with {found.condition}."
    elif found.counts is not None:
        caption += " The population table lacks this column, so these groups are weighted as in the survey."
    return Table(frame.rename(index={"all": "All"}), caption + note, tuple(_RATES.values()))


def coverage(data: pd.DataFrame, status: str) -> pd.DataFrame:
    """The unweighted share of eligible people with each testing status, then their number.

    A table laid out as `read_dhs` gives it is shown as DHS prints it, and any other by its own statuses.
    """
    seen = data[status].astype(object).fillna("not recorded").astype(str)
    by = [name for name in ("residence", "region") if name in data and data[name].notna().all()]
    known = all(name in data and data[name].notna().all() for name in ("sex", "interviewed"))
    if known and seen.isin(STATUSES).all() and data["interviewed"].isin([0, 1]).all():
        table = coverage_table(data.assign(status=seen), by)
        shares = table.drop(columns="n").rename(columns=lambda name: name.replace("_", ", ", 1).replace("_", " "))
        return (shares.rename(columns=str.capitalize) / 100).assign(Number=table["n"])
    groups = [*(data[name].astype(str) for name in by), pd.Series("total", data.index)]
    counts = pd.concat([pd.crosstab(group, seen) for group in groups]).rename_axis(index="group", columns=None)
    return counts.div(counts.sum(axis=1), axis=0).assign(Number=counts.sum(axis=1))


def _figures(found: Findings, nation: pd.Series, ends: tuple[float, float] | None) -> list[KeyFigure]:
    what, who = found.condition, aged(found.options)
    label = f"{'Prevalence' if what == 'the condition' else f'{what} prevalence'}{f', people{who}' * bool(who)}"
    people = f"People{who} living with {what}"
    if ends is None:
        note = f"Likely range {share(nation['lower'])} to {share(nation['upper'])}"
        figures = [KeyFigure(label, share(nation["estimate"]), note)]
        if "burden" in nation:
            note = f"Likely range {about(nation['burden_lower'])} to {about(nation['burden_upper'])}"
            figures.append(KeyFigure(people, about(nation["burden"]), note))
    else:
        note = "Depending on those who refused the test"
        figures = [KeyFigure(label, " to ".join(map(share, ends)), note)]
        if "burden" in nation:
            figures.append(KeyFigure(people, " to ".join(about(end * nation["population"]) for end in ends), note))
    name = "Official-style figure: those tested" if "official_weight" in found.options else "Among those tested only"
    note = f"Likely range {share(nation['direct_lower'])} to {share(nation['direct_upper'])}"
    return [*figures, KeyFigure(name, share(nation["direct"]), note)]


def _sentences(found: Findings, basis: str, nation: pd.Series) -> list[Text]:
    """Who was tested, what is assumed of the rest, and how sure the answer is."""
    people = tested = refused = 0
    for model in found.models:
        inside = of_age(model.specification.data, found.options)
        people, tested = people + inside.sum(), tested + model.specification.tested[inside].sum()
        refused += refusers(model, found.options)[inside].sum()
    first = f"The survey has a test result for {tested:,} of {people:,} people{aged(found.options)}"
    first += f", and the other {1 - tested / people:.0%} may differ from them." if tested < people else "."
    sure = "A likely range has a 95% chance of holding the true figure if that is right"
    sure += ", and small areas are less certain than the whole." if found.models[0].area else "."
    if basis == "imputed":
        second = "The estimate takes those without a result to be like similar people who were tested"
        if refused:
            who = "those who refused" if refused < people - tested else "they"
            high = found.if_refusers_differ(nation["estimate"])[1]
            second += f"; if {who} were three times as likely to be positive, it would be {share(high)}"
        second += "."
    elif basis == "undecided":
        second = (
            "The survey cannot show by how much, so the answer is a range: the low end takes those who refused to be "
            "like similar people who were tested, and the high end three times as likely to be positive."
        )
        sure = "Chance in who was surveyed adds to that range, and the map and tables show only one possible answer."
    elif basis == "assumed":
        second = (
            "The estimate allows for refusal by an amount that the analyst chose, and not one that the survey shows."
        )
    else:
        names = list(dict.fromkeys(name for model in found.models for name in model.specification.instruments))
        cause = "some interviewers persuade more people to test than others"
        cause = cause if names == ["interviewer"] else f"willingness to test varies with {in_words(names)}"
        second = (
            f"The estimate allows for refusal by using the fact that {cause}, and it assumes that this has nothing "
            f"else to do with who has {found.condition}."
        )
    sentences = [Text(first), Text(second), Text(sure)]
    if basis == "learnt" and found.fits[0].method == "map":
        quick = "This is a quick calculation that tends to overstate the effect of refusal. Ask for the full one."
        sentences.append(Text(quick, "warning"))
    return sentences


def first_page(found: Findings, estimates: pd.DataFrame) -> tuple[FirstPage, dict[str, pd.DataFrame]]:
    """The page, and its tables by the stems of their files. `estimates` has the areas and "all", with direct ones."""
    model, options, nation = found.models[0], found.options, estimates.loc["all"]
    basis = standing(list(found.fits)) if isinstance(found.fits[0], SelectionFit) else "imputed"
    note = " The model's figures rest mostly on its assumptions about those who refused." * (basis == "undecided")
    tables, sections, picture = {}, [], None
    for column in dict.fromkeys(groupings(options)):
        if column != model.area:
            table = tables[f"by-{column}"] = found.by(column)
            sections.append(Section(f"Prevalence by {column.replace('_', ' ')}", [_shown(table, found, note)]))
    if model.area is not None and len(estimates) > 1:
        place = model.area.replace("_", " ")
        sections.append(Section(f"Prevalence by {place}", [_shown(named(estimates, model.areas), found, note)]))
        if model.areas is not None and model.areas.geometry is not None:
            rates = estimates["estimate"].drop("all")
            empty = set.intersection(*(set(own.specification.unsampled(rates.index)) for own in found.models))
            what = "Prevalence" if found.condition == "the condition" else f"{found.condition} prevalence"
            figure = named_map(model.areas, Layer(f"{what} by {place}", rates), empty)
            picture = Picture(figure, f"Estimated prevalence among people{aged(options)}. Darker is higher.{note}")
    if "status" in options:
        data = pd.concat([own.specification.data for own in found.models], ignore_index=True)
        data = options.get("eligible", data)  # an analysis gives this if it kept some people from the model
        table = tables["coverage"] = coverage(data, options["status"])
        caption = "Eligible people of all ages by testing status, unweighted. Each row adds to 100%."
        sections.append(Section("Coverage of testing", [Table(table, caption, tuple(table.columns[:-1]))]))
    if basis == "undecided" and not all(fit.converged for fit in found.imputations):
        withheld = "No estimate is given here, because the calculation of the range of answers failed its checks."
        return FirstPage([], [Text(withheld, "lead")], None, sections), tables
    figures = _figures(found, nation, found.if_refusers_differ(None) if basis == "undecided" else None)
    return FirstPage(figures, _sentences(found, basis, nation), picture, sections), tables
