"""Prevalence from selected samples. The names here are the whole public interface."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name is imported on first use, so that the command line answers at once and fit_map() never loads PyMC.
_HOMES = {
    "Areas": "data.areas",
    "BayesselWarning": "errors",
    "ConvergenceWarning": "errors",
    "FayHerriot": "smallarea.model",
    "ImputationModel": "selection.model",
    "InputError": "errors",
    "NormalRegressionToMean": "rtm.normal",
    "RegressionToMean": "rtm.model",
    "SelectionModel": "selection.model",
    "compare": "comparison",
    "direct_estimates": "data.direct",
    "load": "loading",
    "read_areas": "data.boundaries",
    "read_table": "data.tables",
    "run_replicates": "inference.replicates",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bayessel' has no attribute {name!r}")
    return getattr(import_module(f"bayessel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
