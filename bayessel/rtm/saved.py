"""How fits of regression to the mean are saved, and how those of format 1 are read."""

from bayessel.engines.base import Result, Sampled
from bayessel.fitting.model import PriorTable
from bayessel.results.saved.schema import FORMAT_1, MODE_FIELDS, Fields, register, register_family
from bayessel.rtm.arms import Arms
from bayessel.rtm.change import BootstrapMode
from bayessel.rtm.model import RegressionToMean
from bayessel.rtm.normal import NormalRegressionToMean
from bayessel.rtm.normal_likelihood import NormalTotals
from bayessel.rtm.normal_result import NormalRegressionToMeanFit
from bayessel.rtm.records import CohortTotals
from bayessel.rtm.result import RegressionToMeanFit

register_family("rtm", RegressionToMean, RegressionToMeanFit)
register_family("normal rtm", NormalRegressionToMean, NormalRegressionToMeanFit)
register("bootstrap mode", BootstrapMode, f"{MODE_FIELDS} point bootstrap")
register("arms", Arms, "column labels sizes")
register(
    "cohort totals",
    CohortTotals,
    "screening baseline answers visits labels rows arms by_arm markov_p_value shape_p_value",
    format_1="CohortTotals",
)
register("normal totals", NormalTotals, "centre scale sums enrolled rows arms arm_sums", format_1="NormalTotals")


# Format 1 held only the priors that the user gave. The defaults of its day are written out here, and must not follow
# any change to today's.
def _binary_model(found: Fields) -> RegressionToMean:
    model = RegressionToMean.restore(found["arguments"], found["stored"], None)
    defaults: PriorTable = {name: {"dist": "Normal", "mu": 0.0, "sigma": 2.5} for name in model.structure.chain.names}
    return _with_defaults(model, defaults)


def _normal_model(found: Fields) -> NormalRegressionToMean:
    model = NormalRegressionToMean.restore(found["arguments"], found["stored"], None)
    totals = model.structure.totals
    defaults: PriorTable = {
        "mu": {"dist": "Normal", "mu": totals.centre, "sigma": 10 * totals.scale},
        "sigma": {"dist": "HalfNormal", "sigma": 5 * totals.scale},
        "rho": {"dist": "Uniform", "lower": -1.0 if model.structure.design == "complete" else 0.0, "upper": 1.0},
        "gamma": {"dist": "Normal", "mu": 1.0, "sigma": 2.0},
    }
    return _with_defaults(model, defaults)


def _with_defaults[M: (RegressionToMean, NormalRegressionToMean)](model: M, defaults: PriorTable) -> M:
    return model.restore(model.arguments, model.fixed, {**defaults, **(model.arguments["priors"] or {})})


def _result(found: Fields) -> Result:
    if found["mode"] is None:
        return Sampled(found["posterior"])
    mode = dict(found["mode"])
    extra = mode.pop("extra")
    return BootstrapMode(**mode, point=extra["point"], bootstrap=extra["bootstrap"])


FORMAT_1["RegressionToMean"] = _binary_model
FORMAT_1["NormalRegressionToMean"] = _normal_model
FORMAT_1["RegressionToMeanFit"] = lambda found: RegressionToMeanFit(
    found["model"], _result(found), found["seed"], found["seconds"], found["imputed"]
)
FORMAT_1["NormalRegressionToMeanFit"] = lambda found: NormalRegressionToMeanFit(
    found["model"], _result(found), found["seed"], found["seconds"], found["misfit"]
)
