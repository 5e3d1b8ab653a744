"""The small-area model."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessel.data import columns
from bayessel.data.areas import Areas, checked_areas
from bayessel.errors import InputError, choose, listing, warn, whole_number
from bayessel.engines.checks import Check
from bayessel.results.model import Model
from bayessel.additive.distributions import resolve_priors
from bayessel.results.fit import Mode
from bayessel.engines.smoothing import given_smoothing
from bayessel.results.storage import storable
from bayessel.smallarea import mode, mse
from bayessel.smallarea.effects import KINDS, Effects, Icar, Sar
from bayessel.smallarea.observations import observe, with_column
from bayessel.smallarea.priors import default_priors
from bayessel.smallarea.result import SmallAreaFit
from bayessel.smallarea.scales import SCALES
from bayessel.terms.formula import Formula, parse, response_column
from bayessel.terms.predictor import build_predictor

_MAX_CELLS = 50_000_000
#: NUTS iterations to a kept draw. They cost little beside compiling, and with an R-hat for each of many areas,
#: correlated draws would raise false alarms.
_THIN = 3
_EFFECTS = {
    "iid": "independent N(0, sigma2)",
    "sar": "SAR, with covariance sigma2 inverse((I - rho W)' (I - rho W))",
    "icar": "a scaled ICAR field of variance sigma2",
    "bym2": "BYM2, of variance sigma2, of which the share rho is a scaled ICAR field",
}


@storable
class FayHerriot(Model[SmallAreaFit]):
    """Fay and Herriot's model: each area's direct estimate is its true value plus a sampling error.

    `data` has a row an area, named in the column (or index) `area`. An area whose estimate is missing is predicted.
    `se` or `variance` names the sampling errors, on the scale of the estimates whatever the `transform` (None,
    "logit", "log" or "arcsine"). `n`, the effective sample size, stands in where they are zero or missing. With `df`,
    their degrees of freedom, `sample()` models the sampling variances instead of taking them as known.
    `effects` is "iid", or with `areas` one of "sar", "icar" and "bym2".
    """

    _report_keys = ("population", "by", "threshold", "benchmark", "census")
    _report_tables = ("census",)

    def __init__(
        self,
        formula: str,
        *,
        data: Any,
        area: str,
        se: str | None = None,
        variance: str | None = None,
        n: str | None = None,
        df: str | None = None,
        transform: str | None = None,
        effects: str = "iid",
        areas: Areas | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        arguments = {"formula": formula, "data": columns.table(data), "area": area}
        arguments |= {"se": se, "variance": variance, "n": n, "df": df}
        self._open(arguments | {"transform": transform, "effects": effects, "areas": areas, "priors": priors})

    def _build(self, stored: Any, /, **arguments: Any) -> None:
        self._formula = parse(arguments["formula"])
        response = response_column(self._formula, "formula")
        transform = arguments["transform"]
        self._scale = SCALES[choose("none" if transform is None else transform, SCALES, "transform")]
        kind = choose(arguments["effects"], KINDS, "kind of effects")
        self._area, self._areas = arguments["area"], checked_areas(arguments["areas"])
        if kind != "iid" and (self._areas is None or not len(self._areas.links)):
            raise InputError(f"effects={kind!r} needs neighbours. Pass areas=read_areas(...) or Areas.from_edges(...).")
        given = columns.table(arguments["data"])
        self._table, positions = _area_table(given, self._area, self._areas, self._formula, kind != "iid")
        self._labels, self._read = self._table.index.rename(self._area), len(given)
        self._observed = observe(self._table, response, arguments, self._scale)
        sampled = self._observed.weights > 0
        if stored is None:
            stored = build_predictor(self._formula, self._table, role="formula", areas=self._areas, informing=sampled)[
                0
            ]
        self._predictor = stored
        free = int((stored.penalty_index < 0).sum())
        if sampled.sum() <= free:
            raise InputError(
                f"formula: {sampled.sum()} areas with an estimate cannot determine {free} coefficients and a variance. "
                "Use fewer terms, or more areas."
            )
        if stored.width * len(sampled) > _MAX_CELLS:
            raise InputError(f"formula: {stored.width} coefficients are too many for {len(sampled)} areas. Use fewer.")
        design = stored.design(self._table).dense()
        effects = _effects(kind, self._areas, positions)
        self._problem = mode.Problem(self._observed.y, self._observed.weights, design, stored.penalty_index, effects)
        self._priors = resolve_priors(default_priors(self._problem, stored), arguments["priors"])

    def _stored(self) -> Any:
        return self._predictor

    def _describe(self) -> list[str]:
        response, right = self._formula.text.split("~", 1)
        response = response.strip() if self._scale.name == "none" else f"{self._scale.name}({response.strip()})"
        variances = "known" if self._observed.df is None else "modelled by sample(), and taken as known by fit_map()"
        return [
            f"Fay-Herriot model of {len(self._labels)} areas, {self._problem.sampled.sum()} with a direct estimate",
            f"  {response} ~ N(theta, D), with the sampling variances D {variances}",
            f"  theta = {right.strip()} + u",
            f"  u is {_EFFECTS[self._problem.effects.kind]}",
        ]

    def _result(self, **fields: Any) -> SmallAreaFit:
        return SmallAreaFit(model=self, **fields)

    def fit_map(
        self, seed: int = 0, *, method: str = "REML", smoothing: Mapping[str, float] | None = None
    ) -> SmallAreaFit:
        """The EBLUP and its MSE, with variances by "REML", "ML" or Fay and Herriot's moment method "FH".

        `seed` sets the draws behind totals, ranks and exceedance. `smoothing` fixes smoothing parameters by term.
        """
        started, problem = time.perf_counter(), self._problem
        seed, method = whole_number(seed, "seed", 0), choose(method, mode.METHODS, "method")
        if method == "FH" and (problem.effects.kind != "iid" or problem.smooths):
            raise InputError("method='FH' is defined for independent effects without smooths. Use 'REML' or 'ML'.")
        smooths = self._predictor.smooths
        given = given_smoothing(smoothing, [term.name for term in smooths], zero=False)
        fixed = (given * np.array([term.strength for term in smooths])) ** -0.5
        at = mode.estimate(problem, method, fixed)
        fit = mode.Prediction(problem, at)
        errors = mse.analytic(fit, method)
        advice = "The search for the variance parameters stopped short. Simplify the model, or use sample()."
        checks = (Check("gain from another step", at.remaining, at.remaining < 1e-5, advice),)
        extra = {"method": method, "fixed": fixed, "sigma2": at.sigma2, "rho": at.rho, "wiggle": at.wiggle}
        extra |= {"eblup": fit.eblup, "mse": errors.mse, "known": errors.known, "shrinkage": errors.shrinkage}
        extra |= {"unstable": errors.unstable, "covariance": errors.covariance}
        edf = float(fit.edf.sum()) + (1 if problem.effects.rho_range is None else 2)
        found = Mode(
            fit.coefficients, fit.root @ fit.root.T, fit.loglik, edf, int(problem.sampled.sum()), checks, extra
        )
        return self._result(mode=found, seed=seed, seconds=time.perf_counter() - started)._announced()

    def to_pymc(self) -> Any:
        """The PyMC graph. `theta` is each area's value on the model's scale, and `prevalence` that on the data's."""
        from bayessel.smallarea.graph import build_graph

        return build_graph(self)

    def _nuts(self, **options: Any) -> Any:
        from bayessel.engines.nuts import Packed, run_nuts
        from bayessel.smallarea.graph import build_graph, starting_values

        longer = options | {"draws": _THIN * options["draws"]}
        tree: Any = run_nuts(build_graph(self, Packed()), start=starting_values(self), **longer)
        diverged = tree["sample_stats"]["diverging"].coarsen(draw=_THIN).max().to_numpy()
        for name in ("posterior", "sample_stats"):
            kept = tree[name].to_dataset().isel(draw=slice(_THIN - 1, None, _THIN))
            tree[name] = kept.assign_coords(draw=np.arange(options["draws"])).copy(deep=True)
        tree["sample_stats/diverging"] = tree["sample_stats/diverging"].copy(data=diverged.astype(bool))
        return tree

    def _findings(self, fits: Mapping[str, SmallAreaFit], options: Mapping[str, Any], progress: bool) -> Any:
        from bayessel.smallarea.report.narrative import findings

        return findings(fits, options)


def _area_table(
    data: pd.DataFrame, area: str, areas: Areas | None, formula: Formula, spatial: bool
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """A row an area, indexed by its name, and each row's position on the map. Areas only on the map come last."""
    data = with_column(data, area)
    names = columns.complete(data, area, "area")
    codes, distinct = columns.levels(names)
    index = distinct[codes].rename(None)
    positions = None if areas is None else areas.positions(names, "area")
    if (twice := pd.Index(codes if positions is None else positions).duplicated(keep=False)).any():
        raise InputError(
            f"area: column {area!r} has more than one row for {listing(index[twice].unique())}. The model takes a row "
            "an area: keep one survey and group, or make the estimates from records with direct_estimates()."
        )
    data = data.set_axis(index)
    if areas is None or positions is None or len(positions) == len(areas):
        return data, positions
    rest = np.setdiff1d(np.arange(len(areas)), positions)
    absent = [areas.ids[i] for i in rest]
    problem = f"On the map but not in the data: {listing(absent)}."
    if needed := [name for name in formula.names() if name != area]:
        way_out = f"To predict them, add a row for each with {listing(needed)} and a missing estimate."
        if spatial:
            raise InputError(f"{problem} Spatial effects need every area. {way_out}")
        warn(f"{problem} They get no estimate and are in no total. {way_out}")
        return data, positions
    warn(f"{problem} They are predicted as areas with no sample.")
    whole = pd.Index([*index, *absent])
    return data.reindex(whole).assign(**{area: whole}), np.append(positions, rest)


def _effects(kind: str, areas: Areas | None, positions: np.ndarray | None) -> Effects:
    if kind == "iid" or areas is None:
        return Effects()
    if kind == "sar":
        return Sar(areas.sar_weights()[positions][:, positions])
    return Icar(areas.adjacency()[positions][:, positions], mixed=kind == "bym2")
