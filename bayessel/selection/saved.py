"""Selection, imputation and treatment fits in saved files: their records, and the readers for format 1."""

import re
from collections.abc import Mapping
from functools import partial

import numpy as np

from bayessel.engines.base import PenalisedMode, Result, Sampled
from bayessel.fitting.additive import Outline
from bayessel.fitting.model import PriorTable
from bayessel.model.distributions import Prior, resolve_priors
from bayessel.model.equations import Equations, LatentTerm
from bayessel.results.kept_answers import KeptAnswers, KeptGroups, KeptPredictions
from bayessel.results.saved.schema import FORMAT_1, Fields, register_family
from bayessel.selection.base import SurveyFit, SurveyModel
from bayessel.selection.imputation import ImputationFit, ImputationModel
from bayessel.selection.model import SelectionModel
from bayessel.selection.result import SelectionFit
from bayessel.selection.treatment import TreatmentModel
from bayessel.selection.treatment_fit import TreatmentFit
from bayessel.terms.parametric import INTERCEPT, Parametric

register_family("selection", SelectionModel, SelectionFit)
register_family("imputation", ImputationModel, ImputationFit)
register_family("treatment", TreatmentModel, TreatmentFit)


def _format_1_step(latent: LatentTerm) -> float:
    if not isinstance(latent.term, Parametric) or None not in latent.term.levels:
        return 1.0
    values = latent.block.dot(np.ones(latent.block.width))[latent.equation.role.informing]
    if INTERCEPT not in latent.equation.predictor.column_names or np.ptp(values) == 0:
        return float(np.sqrt(np.mean(values**2)))
    return float(np.ptp(values) if len(np.unique(values)) == 2 else 2 * values.std())


def _format_1_priors(equations: Equations, given: Mapping[str, object]) -> PriorTable:
    """Format 1 held only the priors that the user gave. The rest followed this rule, which must never change."""
    defaults = {}
    for latent in equations.terms:
        unit = latent.equation.role.unit
        if not isinstance(latent.term, Parametric):
            defaults[latent.name] = Prior.of("HalfNormal", sigma=0.5 * unit)
            defaults |= {f"{latent.name}:linear": Prior.of("Normal", sigma=0.75 * unit)} if latent.term.free else {}
            continue
        halved = latent.equation.name == "dependence" and latent.term.name != INTERCEPT
        prior = Prior.of("Normal", sigma=1.5 * unit / _format_1_step(latent) / (2 if halved else 1))
        defaults |= dict.fromkeys(
            [latent.name, *(name for name in equations.names[latent.span] if name in given)], prior
        )
    return {name: prior.as_data() for name, prior in resolve_priors(defaults, given).items()}


def _format_1_model(kind: type[SurveyModel], fields: Fields) -> SurveyModel:
    arguments = fields["arguments"]
    equations = kind.restore(arguments, fields["stored"], None).specification.equations
    priors = _format_1_priors(equations, arguments["priors"] or {})
    return kind.restore(arguments, {equation.name: equation for equation in equations}, priors)


def _format_1_outline(fields: Fields) -> SurveyModel:
    """Without records, format 1 held the model as it printed, so its priors are known to three digits."""
    description, _, printed = fields["text"].partition("\nPriors (used by sample(), not by fit_map()):")
    priors = {
        name: {"dist": dist, **{key: float(value) for key, value in re.findall(r"(\w+)=([^,]+)", parameters)}}
        for name, dist, parameters in re.findall(r"^  (.+?) +~ (\w+)\((.*)\)$", printed, re.MULTILINE)
    }
    kind = SelectionModel if description.startswith("SelectionModel") else ImputationModel
    return kind.restore({"data": None}, Outline(description.split("\n"), fields["area"], fields["areas"]), priors)


def _format_1_result(fields: Fields) -> Result:
    if fields["mode"] is None:
        return Sampled(fields["posterior"])
    mode = dict(fields["mode"])
    extra = mode.pop("extra")
    return PenalisedMode(
        **mode, precisions=extra["precisions"], coefficient_edf=extra["edf"], expected=extra["expected"]
    )


def _format_1_fit(fields: Fields) -> SurveyFit:
    model, kept = fields["model"], fields.get("kept")
    if kept is not None:
        predictions = KeptPredictions({name: KeptGroups(**group) for name, group in kept["groups"].items()}, model.area)
        kept = KeptAnswers(kept["names"], kept["smooths"], predictions, kept["derived"], kept["terms"], kept["rows"])
    kind = SelectionFit if isinstance(model, SelectionModel) else ImputationFit
    return kind(model, _format_1_result(fields), fields["seed"], fields["seconds"], kept)


FORMAT_1.update(
    SelectionModel=partial(_format_1_model, SelectionModel),
    ImputationModel=partial(_format_1_model, ImputationModel),
    DescribedModel=_format_1_outline,
    SelectionFit=_format_1_fit,
    ImputationFit=_format_1_fit,
    SurveyDigest=_format_1_fit,
)
