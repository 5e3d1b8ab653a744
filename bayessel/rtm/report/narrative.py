"""What a run of either model prints and reports."""

from collections.abc import Hashable, Mapping

import pandas as pd

from bayessel.errors import InputError
from bayessel.report.scope import Options
from bayessel.report.sections import FirstPage, KeyFigure, Narrative, Picture, Section, Table, Text
from bayessel.rtm.change import BootstrapMode
from bayessel.rtm.normal_result import NormalRegressionToMeanFit
from bayessel.rtm.result import PSI_RATIOS, RegressionToMeanFit

_ENGINES = {"nuts": "the posterior", "map": "maximum likelihood"}
_LEVELS = ("estimate", "sd", "lower", "upper")
_EFFECTS = {
    "scale": "scales each person's expected distance from that mean by gamma",
    "shift": "adds the same shift to each treated person's value",
    "both": "scales each person's expected distance from that mean by gamma, and then adds the same shift to all",
}
#: For the first page, where a model without lasting effects or one with them failed its test.
_SHAPE_DOUBT = "People in this cohort differ in a way that the model does not allow for, so the split may be far out."
_MARKOV_DOUBT = (
    "People in this cohort seem to differ for good, which these figures do not allow for, so the split may be far out. "
    "Ask for an analysis with lasting = true."
)
_PARTS = {
    "change": "change from baseline",
    "study_effect": "due to the study",
    "regression": "regression to the mean",
    "delta": "the study's share (delta)",
}


def _narrative(
    fits: Mapping[str, RegressionToMeanFit | NormalRegressionToMeanFit],
    sections: list[Section],
    tables: dict[str, pd.DataFrame],
    percent: bool,
    reference: Hashable,
) -> Narrative:
    ordered = [fits[method] for method in _ENGINES if method in fits]
    lead = ordered[0]
    labels = {
        part + suffix: f"{label}: {words}" if suffix else words.capitalize()
        for suffix, label in lead.reported.items()
        for part, words in _PARTS.items()
    }
    headline, arms = (
        lead.headline()[["estimate", "lower", "upper"]].filter(list(labels), axis=0),
        lead.model.structure.arms,
    )
    if len(ordered) > 1 and isinstance(mode := ordered[1].result, BootstrapMode):
        headline["mode"] = [mode.point[name] for name in headline.index]
    caption = f"The change and its parts, by {_ENGINES[lead.method]}, with 95% intervals."
    if percent:
        caption += " Changes are in percentage points."
    parameters: list[Text | Table | Picture] = [Table(fit.summary(), f"By {_ENGINES[fit.method]}.") for fit in ordered]
    estimates = pd.concat(
        {fit.method: pd.concat([fit.decomposition(), fit.summary()[list(_LEVELS)]]) for fit in ordered},
        names=["method", "quantity"],
    )
    if arms.column is not None:
        tables["arms"], tables["contrast"] = lead.decomposition(by=arms.column), lead.contrast(arms.column, reference)
        control = arms.labels[0] if reference is None else reference
        text = f"Each arm's study effect less that of {control}. Probability is that of a difference above zero."
        shown = Table(tables["contrast"], text, (*_LEVELS * percent, "probability"))
        sections = [Section("The arms compared", [shown]), *sections]
    figures: list[KeyFigure] = []
    for name, row in headline.iterrows():
        if not name.startswith("delta"):
            value, low, high = (f"{100 * x:+.1f}" if percent else f"{x:+.3g}" for x in row.iloc[:3])
            note, starts_row = f"Likely range {low} to {high}", bool(figures) and name.startswith("change")
            figures.append(KeyFigure(labels[name], value + " points" * percent, note, starts_row))
    plain = [
        "People chosen for an extreme result tend to be closer to average when measured again, even if nothing is "
        "done: this is regression to the mean.",
        "The figures split the change into that part and the part due to the study, assuming that the population "
        "would otherwise have stayed as it was.",
        "A likely range has a 95% chance of holding the true figure if that is right.",
    ]
    doubt = _SHAPE_DOUBT if lead.model.arguments.get("lasting") else _MARKOV_DOUBT
    plain += lead.caveats
    return Narrative(
        Table(headline.rename(index=labels), caption, tuple(headline.columns) if percent else ()),
        [
            Text(line, "warning" if line in (*lead.doubts, *lead.caveats) else "lead")
            for line in lead.explain(reference=reference).splitlines()
        ],
        [*sections, Section("Parameters", parameters)],
        estimates,
        tables=tables,
        first_page=FirstPage(figures, [*map(Text, plain), *[Text(doubt, "warning")] * bool(lead.doubts)]),
    )


def _memory(fit: RegressionToMeanFit) -> str:
    """What the model assumes of a person's past, and what the data say to that."""
    if fit.model.structure.chain.lasting:
        return "and that the next visit depends on the last one and on a lasting effect of the person, which is normal."
    p = fit.model.structure.totals.markov_p_value
    tested = "These data cannot test that." if p is None else f"The test of that has a p-value of {p:.2g}."
    return (
        "that only the last visit matters for the next, and that no one stays more at risk than others for good. "
        f"{tested}"
    )


def binary_narrative(fits: Mapping[str, RegressionToMeanFit], options: Options) -> Narrative:
    """The report on `RegressionToMean`. `fits` has "nuts", "map" or both, and `options` is the [report] table."""
    lead = fits.get("nuts") or fits["map"]
    tables: dict[str, pd.DataFrame] = {}
    parts: list[Text | Table | Picture] = [
        Picture(lead.plot_visits(), "Prevalence at each visit, and what the model expects with and without the study."),
        Text(
            "The path without the study is regression to the mean alone. It assumes that the population is in a steady "
            f"state, {_memory(lead)} The change is measured to the level that the path with the study approaches, not "
            "to the last visit."
        ),
    ]
    if not lead.model.structure.counted:
        tables["visits"] = lead.prevalence(lead.model.structure.arms.column)
        shares = (*_LEVELS, "observed", "fitted", "no_study")
        parts.append(Table(tables["visits"], "The estimate imputes missing values by the model.", shares))
    sections = [Section("Prevalence over the visits", parts)]
    if lead.model.structure.chain.has_psi:
        table = lead.sensitivity(options.get("psi_ratios", PSI_RATIOS))
        tables["sensitivity"] = table
        x, y = lead.model.structure.outcomes.values()
        text = (
            f"No one's {y} was measured at screening, so its level without the study is inferred from its association "
            f"with {x}. psi_ratio is that association's odds ratio off study over the one on study. The data say "
            "little about it, and nothing if only positives were enrolled and there is no run-in."
        )
        caption = f"The study's effect on {y} at each psi_ratio, by maximum likelihood."
        shown = Table(table, caption, (*_LEVELS, "delta_y"))
        sections.append(Section("If the study changed the association", [Text(text), shown]))
    elif "psi_ratios" in options:
        variant = lead.model.structure.chain.variant
        raise InputError(f"[report] psi_ratios does not apply: the {variant} model has no psi.")
    return _narrative(fits, sections, tables, percent=True, reference=options.get("reference"))


def normal_narrative(fits: Mapping[str, NormalRegressionToMeanFit], options: Options) -> Narrative:
    """The report on `NormalRegressionToMean`. `fits` has "nuts", "map" or both."""
    lead = fits.get("nuts") or fits["map"]
    parts: list[Text | Table | Picture] = [
        Picture(lead.plot_pairs(), "The mean at follow-up against the baseline value, with and without the study."),
        Text(
            "The model takes both measurements as normal, with one mean and variance but for the study, which "
            f"{_EFFECTS[lead.model.structure.effect]}."
        ),
    ]
    return _narrative(fits, [Section("Before and after", parts)], {}, percent=False, reference=options.get("reference"))
