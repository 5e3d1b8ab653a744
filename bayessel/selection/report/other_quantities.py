"""The report on a continuous outcome or a treatment's effect: the report on areas, and what its answer rests on."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from bayessel.data import columns
from bayessel.errors import BayesselWarning, InputError, warn
from bayessel.model.continuous_estimands import Mean
from bayessel.report.area_findings import likely_range
from bayessel.report.area_pictures import broken_down
from bayessel.report.area_report import Commentary, area_report
from bayessel.report.area_tables import INTERVAL, AreaTables, area_tables, in_period
from bayessel.report.estimators import AdditiveEstimator
from bayessel.report.language import ENGLISH, Language
from bayessel.report.scope import Options, Scope, about_key, additive_scope, prediction_tables
from bayessel.report.sections import FAILED, KeyFigure, Narrative, Table, Text
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.joint_fit import JointFit
from bayessel.selection.margin_check import MARGIN_SHAPE
from bayessel.selection.quantities import Quantity
from bayessel.selection.report import supporting_sections
from bayessel.selection.report.opening import ENGINES, correction_sentence, imputation_beside, places_sentence
from bayessel.selection.report.options import check_refits
from bayessel.terms.formula import response_column
from bayessel.threads import quietly


@dataclass(frozen=True, eq=False)
class QuantityEstimator(AdditiveEstimator[SurveyFit]):
    @property
    def has_totals(self) -> bool:
        return self.fits[0].is_proportion

    def intervals(self, keys: list[str]) -> pd.DataFrame:
        """The mode has the delta method's intervals, as in R."""
        if self.fits[0].method != "map":
            return super().intervals(keys)
        with quietly(BayesselWarning):
            return self.fits[0].answers(self.scope.with_time(keys) or None, self.tables[0], self.scope.population)

    def whole(self) -> pd.Series:
        """The answer for all of the report's people, at its latest time."""
        return in_period(self.intervals([]), self.scope, self.scope.latest).iloc[0]


def _checked(model: SurveyModel, options: Options) -> tuple[Scope, list[pd.DataFrame | None]]:
    own, cutoffs = model.specification, [key for key in ("below", "above") if key in options]
    if cutoffs:
        assert isinstance(own.estimand, Mean)
        with about_key(cutoffs[0]):
            own.estimand.share(options.get("below"), options.get("above"))
    elif needing := [key for key in ("time", "condition") if key in options]:
        raise InputError(
            f"[report] {needing[0]} is for a prevalence. Add a cut-off, such as below = 11, or remove it. For the mean "
            "at each time, put that column in by."
        )
    scope = additive_scope([own], options, proportion=bool(cutoffs))
    for name in scope.by:
        columns.complete(own.data if scope.census is None else scope.census, name, "[report] by")
    return scope, prediction_tables([own], scope)


def check_report(models: Sequence[SurveyModel], options: Options, separate_by: None) -> None:
    with quietly(BayesselWarning):
        _checked(models[0], options)
    check_refits(models[0], options)


def estimator(fits: Mapping[Hashable, SurveyFit], options: Options, separate_by: None = None) -> QuantityEstimator:
    """What answers the report's questions, from the one fit."""
    (fit,) = fits.values()
    return QuantityEstimator([fit.beyond(options.get("below"), options.get("above"))], *_checked(fit.model, options))


def _heading(fit: SurveyFit, options: Options, say: Language) -> str:
    """Such as "Mean of haemoglobin"."""
    own = fit.model.specification
    name = response_column(own.formulas["outcome"], "outcome")
    if own.estimand.sets:
        return say("Effect of {treatment} on the risk of {outcome}", treatment=own.estimand.sets[0], outcome=name)
    if "below" in options:
        return say("Share with {outcome} below {cutoff}", outcome=name, cutoff=say.number(f"{options['below']:g}"))
    if "above" in options:
        return say("Share with {outcome} above {cutoff}", outcome=name, cutoff=say.number(f"{options['above']:g}"))
    return say("Mean of {outcome}", outcome=name)


def _figure(label: str, row: pd.Series, quantity: Quantity, say: Language) -> KeyFigure:
    if quantity.is_change:
        estimate, lower, upper = (say.points(row[end]) for end in INTERVAL)
        return KeyFigure(label, say("{change} points", change=estimate), likely_range(say, lower, upper))
    estimate, lower, upper = (say.amount(row[end], quantity.is_proportion) for end in INTERVAL)
    return KeyFigure(label, estimate, likely_range(say, lower, upper))


def _doubts(lead: SurveyFit, say: Language) -> Iterator[str]:
    if isinstance(lead, JointFit) and lead.correction().source not in ("data", "assumed"):
        yield say("The data could not settle the correction, so the figures rest mostly on the model's assumptions.")
    if any(check.name == MARGIN_SHAPE and not check.ok for check in lead.checks):
        yield say("The measurements do not have the shape that the model assumes, so the figures may be far out.")


def _basis(lead: SurveyFit, say: Language) -> Iterator[Text]:
    """What the figures rest on, for a reader with no statistics."""
    own = lead.model.specification
    if own.estimand.sets:
        yield Text(say("The effect is the risk if everyone were treated, less the risk if nobody were."))
    elif own.copula is None:
        yield Text(say("The estimate takes those without a result to be like similar people who were tested") + ".")
    else:
        yield Text(say("The estimate allows for those without a result differing from those who were tested."))
    if isinstance(lead, JointFit) and lead.correction().source == "assumed":
        yield Text(say("The size of the correction was assumed, and not learnt from the data."))
    yield Text(say("A likely range has a 95% chance of holding the true figure if the model is right."))
    yield from (Text(doubt, "warning") for doubt in _doubts(lead, say))


def _sentences(lead: SurveyFit, rows: Mapping[str, pd.Series], heading: str) -> Iterator[Text]:
    """`rows` has the leading engine's answer first."""
    quantity, (first, *others) = Quantity.of(lead), rows
    yield Text(f"{heading}: {quantity.quoted(rows[first])}.", "lead")
    if isinstance(lead, JointFit):
        yield correction_sentence(lead)
    if lead.model.specification.linked:
        yield places_sentence(lead)
    for name in (name for name in others if name in ENGINES.values()):
        if abs(rows[name]["estimate"] - rows[first]["estimate"]) > rows[first]["sd"]:
            yield Text(f"{name} differs, at {quantity.quoted(rows[name])}. Report {first}.", "warning")


def _estimates(found: AreaTables, beside: QuantityEstimator | None, column: str) -> pd.DataFrame:
    """A row an area and then the whole, with the uncorrected estimate beside each."""
    parts = []
    for stem in (stem for stem in ("areas", "total") if stem in found.latest):
        parts.append(found.latest[stem].rename(columns={"mode": "mode_estimate"}))
        if beside is not None:
            own = in_period(beside.intervals(beside.groupings()[stem]), found.scope, found.scope.latest)
            parts[-1].insert(list(parts[-1]).index("upper") + 1, column, own["estimate"])
    return pd.concat(parts).rename_axis(found.estimator.area or "group")


def narrative(fits: Mapping[str, SurveyFit], options: Options, progress: bool) -> Narrative:
    """`fits` is by engine, and `options` is the [report] table. The posterior leads, with the mode beside it."""
    own = estimator({None: next(fits[method] for method in ENGINES if method in fits)}, options)
    (lead,), say = own.fits, own.scope.language
    fits = {method: fits[method].asking(lead.asked) for method in ENGINES if method in fits}
    found, quantity = area_tables(own, [fits["map"]] if "map" in fits else []), Quantity.of(lead)
    rows = {ENGINES[method]: replace(own, fits=[fit]).whole() for method, fit in fits.items()}
    heading = _heading(lead, options, say)
    whom = f", {own.scope.subject.people(say)}" * (not own.scope.subject.is_everyone) + own.scope.when_in(say)
    figures, alone, beside = [_figure(heading + whom, rows[ENGINES[lead.method]], quantity, say)], None, None
    if isinstance(lead, JointFit):
        alone = imputation_beside(lead).asking(lead.estimand)
        beside, name = replace(own, fits=[alone]), "Confounding ignored" if quantity.is_change else "Imputation"
        row = rows[name if alone.converged else f"{name} ({FAILED})"] = beside.whole()
        if alone.converged:
            figures.append(_figure(say("Without the correction"), row, quantity, say))
        else:
            warn("The outcome equation, fitted alone, did not converge. Do not use the uncorrected figures.")
    sections, tables = supporting_sections.sections(fits, alone, options, progress)
    if own.tables[0] is not None and sections:
        text = Text("From here on, figures are for everyone in the survey, with the survey's weights.")
        sections[0] = replace(sections[0], parts=[text, *sections[0].parts])
    english = _heading(lead, options, ENGLISH)
    table = pd.DataFrame(rows).T.rename_axis("method")[INTERVAL].astype(float)
    percent = tuple(INTERVAL) if quantity.is_proportion else ()
    commentary = Commentary(
        basis=list(_basis(lead, say)),
        caveat="".join(f" {doubt}" for doubt in _doubts(lead, say)),
        figures=figures,
        titles={stem: broken_down(heading, keys, say) for stem, keys in own.groupings().items() if keys},
        headline=Table(table, f"{english}{own.scope.when}, with 95% intervals.", percent),
        opening=list(_sentences(lead, rows, english + own.scope.when)),
        sections=sections,
        tables=tables | {"coefficients": lead.coefficients()},
        estimates=_estimates(found, beside, "naive" if quantity.is_change else "imputation"),
    )
    return area_report(found, commentary)
