"""Prevalence from selected samples. The names here are the whole public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from bayessel import files
from bayessel.version import __version__ as __version__

files.provide_compile_folder()

# Each name is imported on first use, so that the command line answers at once and fit_map() never loads PyMC.
_HOMES = {
    "Areas": "data.areas",
    "BayesselWarning": "errors",
    "BinomialFit": "smallarea.binomial",
    "BinomialModel": "smallarea.binomial",
    "ConvergenceWarning": "errors",
    "FayHerriot": "smallarea.model",
    "Fit": "results.fit",
    "ImputationFit": "selection.imputation",
    "ImputationModel": "selection.imputation",
    "InputError": "errors",
    "NormalRegressionToMean": "rtm.normal",
    "NormalRegressionToMeanFit": "rtm.normal_result",
    "NormalRegressionToMeanPlan": "rtm.normal_plan",
    "RegressionToMean": "rtm.model",
    "RegressionToMeanFit": "rtm.result",
    "RegressionToMeanPlan": "rtm.plan",
    "SelectionFit": "selection.result",
    "SelectionModel": "selection.model",
    "SmallAreaFit": "smallarea.result",
    "TreatmentFit": "selection.treatment_fit",
    "TreatmentModel": "selection.treatment",
    "cascade": "results.chains",
    "combine": "results.between_fits",
    "compare": "results.comparison",
    "contrast": "results.between_fits",
    "copula_cells": "selection.graph",
    "direct_estimates": "data.direct",
    "load": "loading",
    "load_example": "data.examples",
    "plot_areas": "report.maps",
    "plot_comparison": "report.comparison_plots",
    "read_areas": "data.boundaries",
    "read_dhs": "data.surveys.dhs",
    "read_phia": "data.surveys.phia",
    "read_population": "data.population.reading",
    "read_table": "data.tables",
    "run_replicates": "engines.replicates",
    "simulate_survey_files": "selection.simulated_surveys.files",
}
__all__ = [
    "Areas",
    "BayesselWarning",
    "BinomialFit",
    "BinomialModel",
    "ConvergenceWarning",
    "FayHerriot",
    "Fit",
    "ImputationFit",
    "ImputationModel",
    "InputError",
    "NormalRegressionToMean",
    "NormalRegressionToMeanFit",
    "NormalRegressionToMeanPlan",
    "RegressionToMean",
    "RegressionToMeanFit",
    "RegressionToMeanPlan",
    "SelectionFit",
    "SelectionModel",
    "SmallAreaFit",
    "TreatmentFit",
    "TreatmentModel",
    "cascade",
    "combine",
    "compare",
    "contrast",
    "copula_cells",
    "direct_estimates",
    "load",
    "load_example",
    "plot_areas",
    "plot_comparison",
    "read_areas",
    "read_dhs",
    "read_phia",
    "read_population",
    "read_table",
    "run_replicates",
    "simulate_survey_files",
]

if TYPE_CHECKING:
    from bayessel.data.areas import Areas
    from bayessel.data.boundaries import read_areas
    from bayessel.data.direct import direct_estimates
    from bayessel.data.examples import load_example
    from bayessel.data.population.reading import read_population
    from bayessel.data.surveys.dhs import read_dhs
    from bayessel.data.surveys.phia import read_phia
    from bayessel.data.tables import read_table
    from bayessel.engines.replicates import run_replicates
    from bayessel.errors import BayesselWarning, ConvergenceWarning, InputError
    from bayessel.loading import load
    from bayessel.report.comparison_plots import plot_comparison
    from bayessel.report.maps import plot_areas
    from bayessel.results.between_fits import combine, contrast
    from bayessel.results.chains import cascade
    from bayessel.results.comparison import compare
    from bayessel.results.fit import Fit
    from bayessel.rtm.model import RegressionToMean
    from bayessel.rtm.normal import NormalRegressionToMean
    from bayessel.rtm.normal_plan import NormalRegressionToMeanPlan
    from bayessel.rtm.normal_result import NormalRegressionToMeanFit
    from bayessel.rtm.plan import RegressionToMeanPlan
    from bayessel.rtm.result import RegressionToMeanFit
    from bayessel.selection.graph import copula_cells
    from bayessel.selection.imputation import ImputationFit, ImputationModel
    from bayessel.selection.model import SelectionModel
    from bayessel.selection.result import SelectionFit
    from bayessel.selection.simulated_surveys.files import simulate_survey_files
    from bayessel.selection.treatment import TreatmentModel
    from bayessel.selection.treatment_fit import TreatmentFit
    from bayessel.smallarea.binomial import BinomialFit, BinomialModel
    from bayessel.smallarea.model import FayHerriot
    from bayessel.smallarea.result import SmallAreaFit
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'bayessel' has no attribute {name!r}")
        return getattr(import_module(f"bayessel.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
