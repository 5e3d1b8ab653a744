"""The families that an analysis file can name: each one's model, its keys under [report], and who writes its report.

Models know nothing of reports or analysis files, so this table is the one place that joins them. A family's modules
are imported only when a file names it.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol, cast

from bayessel.errors import InputError
from bayessel.fitting.model import Model
from bayessel.report.estimators import Estimator
from bayessel.report.sections import Narrative
from bayessel.results.fit import Fit

type AnyModel = Model[Any, Any]
#: One model's fits by method: any of "nuts", "laplace" and "map".
type Fits = Mapping[str, Fit[AnyModel]]
#: The table [report], with each file that it names already read.
type Options = Mapping[str, object]


class Fittable(Protocol):
    """A model's engines, whose options differ between families and are checked against their signatures."""

    fit_map: Callable[..., Fit[AnyModel]]
    fit_laplace: Callable[..., Fit[AnyModel]]
    sample: Callable[..., Fit[AnyModel]]


class WithCopula(Protocol):
    """A model of a family that `takes_copula`."""

    copula: str


def engine(model: AnyModel | type[AnyModel], method: str) -> Callable[..., Fit[AnyModel]]:
    """The function behind "map", "nuts" or, in a family that `has_laplace`, "laplace"."""
    engines = cast(Fittable, model)
    if method == "laplace":
        return engines.fit_laplace
    return engines.fit_map if method == "map" else engines.sample


@dataclass(frozen=True)
class Lazy[T]:
    """Something in the package, named as "module:attribute" and imported on first use."""

    path: str

    def load(self) -> T:
        module, _, attributes = self.path.partition(":")
        found: object = import_module(f"bayessel.{module}")
        for name in attributes.split("."):
            found = getattr(found, name)
        return cast(T, found)


@dataclass(frozen=True)
class Family:
    model: Lazy[type[AnyModel]]
    #: Takes the fits and [report], and then whether to show progress if `shows_progress`.
    #: None for direct estimates, whose `model` is a function that returns the table, so that nothing is fitted.
    narrative: Lazy[Callable[..., Narrative]] | None
    report_keys: tuple[str, ...] = ()
    #: Options that other families with areas take and that have no meaning here, each with the way out.
    refused_keys: Mapping[str, str] = field(default_factory=dict)
    shows_progress: bool = False
    #: Refuses before fitting what `narrative` would refuse after. It takes each model, [report] and `separate_by`.
    check_report: Lazy[Callable[[Sequence[AnyModel], Options, str | None], None]] | None = None
    #: Reports on a fit for each value of a column. Without it, the family takes no `separate_by`.
    combined_narrative: Lazy[Callable[[str, Mapping[Hashable, Fits], Options, bool], Narrative]] | None = None
    #: For a family with areas: from one engine's fits by the values of `separate_by`, [report] and that column.
    estimator: Lazy[Callable[[Mapping[Hashable, Fit[AnyModel]], Options, str | None], Estimator[Any]]] | None = None
    #: Builds the model from [counts] in place of a table.
    from_counts: Lazy[Callable[..., AnyModel]] | None = None
    #: Whether [direct] can turn individual records into the model's table.
    takes_direct: bool = False
    #: Whether that table may have several rows an area, and so holds its groups as columns.
    takes_cells: bool = False
    #: Whether the model has `fit_laplace()`, and whether it has a `copula`.
    has_laplace: bool = False
    takes_copula: bool = False
    #: Whether the model's rows are people, some of whom have no outcome.
    is_of_people: bool = False
    #: What takes the family's place where the outcome is continuous.
    continuous: "Family | None" = None

    def with_margin(self, margin: object) -> "Family":
        return self if self.continuous is None or margin in (None, "binary") else self.continuous

    @property
    def has_a_row_an_area(self) -> bool:
        return self.takes_direct and not self.takes_cells

    @property
    def class_name(self) -> str:
        return self.model.path.partition(":")[2]

    def needs_laplace(self, model: AnyModel) -> bool:
        """Whether `fit_laplace()` is the only engine that can fit this model."""
        return self.takes_copula and cast(WithCopula, model).copula == "average"

    def lacks_mode(self, model: AnyModel) -> bool:
        """Whether `fit_map()` cannot fit this model, though the engines of the posterior can."""
        return self.takes_copula and bool(model.arguments["linked"])

    def missing_engines(self, model: AnyModel) -> dict[str, str]:
        """The methods that cannot fit this model, each with the reason."""
        if self.needs_laplace(model):
            return dict.fromkeys(("map", "nuts"), 'Only nested Laplace can fit copula = "average".')
        if self.lacks_mode(model):
            return {"map": "A model with linked places has no mode."}
        return {} if self.has_laplace else {"laplace": f"{self.class_name} has no Laplace engine."}

    def refuse(self, keys: Iterable[str]) -> None:
        for key in [key for key in keys if key in self.refused_keys]:
            raise InputError(f"[report] {key} has no meaning for a {self.class_name} model: {self.refused_keys[key]}")

    def check(self, models: Sequence[AnyModel], options: Options, separate_by: str | None = None) -> None:
        if self.check_report is not None:
            self.check_report.load()(models, options, separate_by)

    def narrate(self, fits: Fits, options: Options, progress: bool = True) -> Narrative:
        assert self.narrative is not None
        write = self.narrative.load()
        return write(fits, options, progress) if self.shows_progress else write(fits, options)


_AREA_KEYS = ("census", "population", "by", "threshold", "benchmark", "condition", "language")
#: For a model whose rows can differ in time and age within an area.
_ROW_KEYS = (*_AREA_KEYS, "time", "times", "ages")
_SURVEY_KEYS = (*_ROW_KEYS, "shares", "official_weight", "status", "indicators", "calibrate", "risk_ratios")
_ONE_TIME = 'it has one estimate an area. For trends use family = "binomial", with a row for each area and time.'
_ONE_AGE = (
    "it has one estimate an area, whatever the ages behind it. Remove the key, and give it estimates of those ages: "
    "with [direct], by age = { min = 15, max = 49 } under [filter]. [population] has its own key, ages."
)


_REFIT_KEYS = ("taus", "instrument")
_COPULA_KEYS = ("copulas", "posterior_copulas", *_REFIT_KEYS)
_BINARY_ALONE = "its outcome is continuous. Remove the key, or model a yes or no that [recode] makes from the values."
_CUTOFF = "its outcome is binary. Remove the key, or give the measurement as the outcome, with a margin."


def _other_quantity(model: str, keys: tuple[str, ...], takes_copula: bool, refused: Iterable[str] = ()) -> Family:
    """A family whose answer is a mean, a share beyond a cut-off or an effect."""
    return Family(
        Lazy(model),
        Lazy("selection.report.other_quantities:narrative"),
        report_keys=keys,
        refused_keys=dict.fromkeys(refused, _BINARY_ALONE),
        shows_progress=True,
        check_report=Lazy("selection.report.other_quantities:check_report"),
        estimator=Lazy("selection.report.other_quantities:estimator"),
        has_laplace=True,
        takes_copula=takes_copula,
    )


def _survey_family(model: str, takes_copula: bool = False) -> Family:
    own_keys, binary_keys = _COPULA_KEYS * takes_copula, [key for key in _SURVEY_KEYS if key not in _ROW_KEYS]
    return Family(
        Lazy(model),
        Lazy("selection.report.narrative:narrative"),
        report_keys=(*_SURVEY_KEYS, *own_keys),
        refused_keys=dict.fromkeys(("below", "above"), _CUTOFF),
        shows_progress=True,
        check_report=Lazy("selection.report.options:check_report"),
        combined_narrative=Lazy("selection.report.combined:combined_narrative"),
        estimator=Lazy("selection.report.comparison:estimator"),
        has_laplace=True,
        takes_copula=takes_copula,
        is_of_people=True,
        continuous=_other_quantity(model, (*_ROW_KEYS, "below", "above", *own_keys), takes_copula, binary_keys),
    )


FAMILIES = {
    "selection": _survey_family("selection.model:SelectionModel", takes_copula=True),
    "imputation": _survey_family("selection.imputation:ImputationModel"),
    "treatment": _other_quantity(
        "selection.treatment:TreatmentModel",
        ("census", "population", "by", "ages", "threshold", "language", *_REFIT_KEYS),
        True,
    ),
    "smallarea": Family(
        Lazy("smallarea.model:FayHerriot"),
        Lazy("smallarea.report.narrative:narrative"),
        report_keys=_AREA_KEYS,
        refused_keys={"time": _ONE_TIME, "times": _ONE_TIME, "ages": _ONE_AGE},
        check_report=Lazy("smallarea.report.narrative:check_report"),
        estimator=Lazy("smallarea.report.narrative:estimator"),
        takes_direct=True,
        has_laplace=True,
    ),
    "binomial": Family(
        Lazy("smallarea.binomial:BinomialModel"),
        Lazy("smallarea.report.counts:narrative"),
        report_keys=_ROW_KEYS,
        check_report=Lazy("smallarea.report.counts:check_report"),
        estimator=Lazy("smallarea.report.counts:estimator"),
        takes_cells=True,
        takes_direct=True,
        has_laplace=True,
    ),
    "rtm": Family(
        Lazy("rtm.model:RegressionToMean"),
        Lazy("rtm.report.narrative:binary_narrative"),
        report_keys=("psi_ratios", "reference"),
        from_counts=Lazy("rtm.model:RegressionToMean.from_counts"),
    ),
    "normal_rtm": Family(
        Lazy("rtm.normal:NormalRegressionToMean"),
        Lazy("rtm.report.narrative:normal_narrative"),
        report_keys=("reference",),
    ),
    "direct": Family(Lazy("data.direct:direct_estimates"), None),
}
