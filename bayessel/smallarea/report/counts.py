"""What a binomial analysis adds to the report on areas: cases and trials, and its own cautions."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.errors import listing
from bayessel.model.specification import Specification
from bayessel.report.area_report import Commentary, area_report, shrinkage
from bayessel.report.area_tables import LEADING, AreaTables, area_tables
from bayessel.report.estimators import AdditiveEstimator
from bayessel.report.language import ENGLISH, Language
from bayessel.report.scope import Options, Scope, additive_scope, prediction_tables
from bayessel.report.sections import Narrative, Text
from bayessel.report.wording import named
from bayessel.results.contrasts import label_texts
from bayessel.smallarea.binomial import BinomialFit, BinomialModel
from bayessel.terms.formula import response_column


class CountEstimator(AdditiveEstimator[BinomialFit]):
    def with_direct(self, table: pd.DataFrame, keys: list[str], period: int) -> pd.DataFrame:
        """Each group's cases and trials, and the mean of its rows' own rates under the model's weights."""
        own = self.fits[0].model.specification
        if not set(keys) <= set(own.data.columns):
            return table
        names = (response_column(own.formulas["outcome"], "formula"), str(own.trials_column))
        cases, trials = (np.nan_to_num(columns.numeric(own.data, n, "formula", allow_missing=True)) for n in names)
        (codes, labels), seen = own.groups(keys), own.outcome.role.informing & self.scope.covers(own.data, period)
        rates = np.divide(cases, trials, out=np.zeros(len(seen)), where=seen)
        parts = {"direct": own.weights * rates, "weight": own.weights, "cases": cases, "trials": trials}
        sums = pd.DataFrame(parts).mul(seen, axis=0).groupby(codes).sum().set_axis(_matched(own, labels))
        sums = sums.reindex(_matched(own, table.index), fill_value=0.0).set_axis(table.index)
        direct = sums.assign(direct=sums["direct"] / sums["weight"]).drop(columns="weight")
        return pd.concat([table.loc[:, :"upper"], direct, table.loc[:, "upper":].iloc[:, 1:]], axis=1)


def _matched(specification: Specification, index: pd.Index) -> list[str]:
    """Labels as text, with each area as the map spells it."""
    frame, area, areas = index.to_frame(index=False), specification.area, specification.areas
    if areas is not None and area in frame:
        frame[area] = areas.positions(frame[area], "area")
    return label_texts(pd.MultiIndex.from_frame(frame))


def _checked(own: Specification, options: Options) -> tuple[Scope, list[pd.DataFrame | None]]:
    scope = additive_scope([own], options)
    for name in scope.by:
        columns.complete(own.data if scope.census is None else scope.census, name, "[report] by")
    return scope, prediction_tables([own], scope)


def check_report(models: Sequence[BinomialModel], options: Options, separate_by: str | None) -> None:
    _checked(models[0].specification, options)


def estimator(fits: Mapping[Hashable, BinomialFit], options: Options, separate_by: None = None) -> CountEstimator:
    """What answers the report's questions, from the one fit."""
    (fit,) = fits.values()
    return CountEstimator([fit], *_checked(fit.model.specification, options))


def narrative(fits: Mapping[str, BinomialFit], options: Options) -> Narrative:
    """`fits` is by engine, and `options` is the [report] table. The posterior leads, with the mode beside it."""
    fit = next(fits[method] for method in LEADING if method in fits)
    found = area_tables(estimator({None: fit}, options), [fits["map"]] if "map" in fits else [])
    own, say = fit.model.specification, found.scope.language
    basis = [*shrinkage(say), *_cautions(found, own, say)]
    return area_report(found, Commentary(basis=basis, remarks=list(_cautions(found, own, ENGLISH))))


def _cautions(found: AreaTables, own: Specification, say: Language) -> Iterator[Text]:
    if found.scope.census is None and own.weights_column is None:
        text = say(
            "No population was given, so totals weight each part by its sample. They describe the whole population "
            "only if it was sampled evenly."
        )
        yield Text(text, "warning")
    if "areas" in found.latest and len(empty := named(found.latest["areas"].query("trials == 0"), own.areas).index):
        fields = {"when": found.scope.when_in(say), "areas": listing(empty, 30)}
        yield Text(say("No sample{when}, so predicted by the model: {areas}.", **fields), "warning")
