"""How small-area models and fits are saved, and how those of format 1 are read."""

from bayessel.engines.base import Result, Sampled
from bayessel.results.saved.schema import FORMAT_1, MODE_FIELDS, Fields, register, register_family
from bayessel.smallarea.binomial import BinomialFit, BinomialModel
from bayessel.smallarea.eblup import AreaMode
from bayessel.smallarea.model import FayHerriot
from bayessel.smallarea.result import SmallAreaFit

#: The mode's fields that format 1 kept under "extra" by the same names.
_EXTRA = "fixed sigma2 rho wiggle eblup mse known shrinkage unstable"

register_family("small area", FayHerriot, SmallAreaFit)
register_family("binomial", BinomialModel, BinomialFit)
register("small area mode", AreaMode, f"{MODE_FIELDS} estimator variance_covariance {_EXTRA}")


def _format_1_model(found: Fields) -> FayHerriot:
    # Format 1 holds only the priors that the user gave. The rest are today's defaults, which have not changed since.
    # Whoever changes one must work out the old value here, and the tests of the frozen files fail until then.
    return FayHerriot.restore(found["arguments"], found["stored"], None)


def _format_1_fit(found: Fields) -> SmallAreaFit:
    result: Result
    if (mode := found["mode"]) is None:
        result = Sampled(found["posterior"])
    else:
        extra = mode["extra"]
        fields = {name: mode[name] for name in MODE_FIELDS.split()} | {name: extra[name] for name in _EXTRA.split()}
        result = AreaMode(**fields, estimator=extra["method"], variance_covariance=extra["covariance"])
    return SmallAreaFit(found["model"], result, found["seed"], found["seconds"])


FORMAT_1["FayHerriot"] = _format_1_model
FORMAT_1["SmallAreaFit"] = _format_1_fit
