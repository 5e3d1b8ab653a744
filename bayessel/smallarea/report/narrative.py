"""What a Fay-Herriot analysis adds to the report on areas: its gain in precision, its flags and its checks."""

from collections.abc import Hashable, Iterator, Mapping, Sequence

import pandas as pd

from bayessel.errors import listing
from bayessel.report.area_report import Commentary, area_report, shrinkage
from bayessel.report.area_tables import LEADING, area_tables
from bayessel.report.estimators import Estimator
from bayessel.report.scope import Options, area_level_scope
from bayessel.report.sections import Narrative, Picture, Section, Text
from bayessel.report.wording import named
from bayessel.results.area_fit import Units
from bayessel.smallarea.model import FayHerriot
from bayessel.smallarea.observations import NO_SAMPLE
from bayessel.smallarea.result import SmallAreaFit


class AreaEstimator(Estimator[SmallAreaFit]):
    def groupings(self) -> dict[str, list[str]]:
        """Areas of unknown sizes have no total."""
        return {stem: keys for stem, keys in super().groupings().items() if keys or self.scope.population}

    def units(self, keys: list[str]) -> Units:
        by = keys[0] if len(keys) == 1 else keys or "all"
        return self.fits[0].units(by, self.scope.population, self.scope.census)

    def intervals(self, keys: list[str]) -> pd.DataFrame:
        return self.fits[0].estimates() if keys in ([self.area], ["area"]) else super().intervals(keys)

    def unsampled(self, labels: pd.Index, period: int) -> list[object]:
        return self.fits[0].unsampled_areas()


def _remarks(table: pd.DataFrame) -> Iterator[Text]:
    if len(sound := table[table["flag"] == ""]):
        ratio = (sound["sd"] / sound["direct_sd"]).median()
        yield Text(f"The typical standard error is {ratio:.0%} of the direct estimate's.")
    for flag, rows in table[table["flag"] != ""].groupby("flag"):
        fate = "predicted by the model" if flag == NO_SAMPLE else "given a repaired variance"
        yield Text(f"{str(flag).capitalize()}, so {fate}: {listing(rows.index, 30)}.", "warning")


def check_report(models: Sequence[FayHerriot], options: Options, separate_by: str | None) -> None:
    area_level_scope(options, bool(models[0].specification.observed.proportions))


def estimator(fits: Mapping[Hashable, SmallAreaFit], options: Options, separate_by: None = None) -> AreaEstimator:
    """What answers the report's questions, from the one fit."""
    (fit,) = fits.values()
    return AreaEstimator([fit], area_level_scope(options, fit.is_proportion))


def narrative(fits: Mapping[str, SmallAreaFit], options: Options) -> Narrative:
    """`fits` is by engine, and `options` is the [report] table. The posterior leads, with the mode beside it."""
    fit = next(fits[method] for method in LEADING if method in fits)
    found = area_tables(estimator({None: fit}, options), [fits["map"]] if "map" in fits else [])
    table = named(found.latest["areas"], fit.model.areas)
    say = found.scope.language
    counts = {"sampled": say.whole((table["flag"] != NO_SAMPLE).sum()), "areas": say.whole(len(table))}
    sampled = say("The survey gives a figure of its own for {sampled} of the {areas} areas.", **counts)
    smoothing = "Direct against smoothed. Points below the line on the right have gained precision."
    residuals = "Residuals from the formula should show no pattern, and follow the line of normal quantiles."
    checks = [Picture(fit.plot_shrinkage(), smoothing), Picture(fit.plot_residuals(), residuals)]
    own = Commentary(
        basis=[Text(sampled), *shrinkage(say)],
        remarks=list(_remarks(table)),
        ranking=[Picture(fit.plot_estimates(), "Areas in order of their estimates.")],
        sections=[Section("Checks of the model", [*checks])],
    )
    return area_report(found, own)
