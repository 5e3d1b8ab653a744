"""The settings of the study, by the part that they play in it."""

from designs.areas import Districts, Trend, TwoSurveys
from designs.covariates import GOOD, WEAK, ZAMBIAN, Covariates
from designs.households import Households
from designs.measurements import Biomarker, ChosenTreatment
from designs.model_survey import ModelSurvey
from designs.trials import Trial

FOLDER_ALONE = {"outlines": False, "population": False}
#: The default priors were chosen on these, though on other surveys than the study scores.
DEVELOPMENT = {
    "survey-related": Households(0.12, 0.6, 5.0),
    "survey-opposed": Households(0.12, -0.6, 5.0),
    "survey-rare": Households(0.02, 0.6, 5.0),
    "survey-related-harmless": Households(0.12, 0.6, 1.0, **FOLDER_ALONE),
    "survey-rare-harmless": Households(0.02, 0.0, 1.0, people=5000, clusters=200, **FOLDER_ALONE),
    "survey-copula": Households(0.12, 0.0, ("J90", -0.4), people=5000, clusters=200, **FOLDER_ALONE),
    "survey-phia": Households(0.12, 0.0, 1.0, population=False, layout="phia"),
    "zambia-gaussian": Covariates("zambia", "N", "N", -0.5, ZAMBIAN),
    "zambia-joe": Covariates("zambia", "J90", "J90", -0.65, ZAMBIAN),
    "rare": Covariates("bundled", "N", "N", -0.3, GOOD, 0.02),
    "common": Covariates("bundled", "J90", "J90", -0.65, GOOD, 0.25),
    "positive": Covariates("bundled", "F", "F", 0.3, GOOD, 0.15),
    "weak": Covariates("bundled", "N", "N", -0.4, WEAK, 0.2),
    "weak-independent": Covariates("bundled", "N", "N", 0.0, WEAK, 0.1),
    "clusters": Covariates("bundled", "N", "N", -0.4, GOOD, 0.15, clustered=True),
    "clayton-averaged": Covariates("plain", "C90", "average", -0.5, GOOD, 0.2),
    "independent-averaged": Covariates("plain", "N", "average", 0.0, GOOD, 0.05),
    "S0PG": Covariates("S0PG", "N", "N"),
    "S0WL": Covariates("S0WL", None, "N"),
    "trial": Trial(400, 6),
    "trial-dozens": Trial(1000, 30, effect=0.3, covariate_sd=0.06, correlation=0.6),
    "trial-imputed": Trial(400, 6, corrected=False),
    "districts": Districts(0.12, 0.3, (6, 20)),
    "districts-alike": Districts(0.12, 0.1, (6, 20)),
    "districts-few-clusters": Districts(0.12, 0.3, (2, 6)),
    "districts-rare": Districts(0.02, 0.5, (2, 6)),
    "trend": Trend(0.12),
    "two-surveys": TwoSurveys(),
}
#: These were first run after the defaults were fixed.
BLIND = {
    "model-survey": ModelSurvey(0.12, 0.6, 5.0),
    "survey-outlines": Households(
        0.18, 0.5, ("F", -0.3), population=False, people=4000, clusters=150, cluster_sd=0.3, district_sd=0.15
    ),
    "related-effects": Covariates("bundled", "N", "N", -0.3, ZAMBIAN, 0.12, related=0.8),
    "trial-three-arms": Trial(900, 10, effect=0.4, level=-1.0, covariate_sd=0.15, correlation=-0.5, tau=0.25, arms=3),
    "trial-small": Trial(150, 3, effect=0.8, covariate_sd=0.3),
    "districts-heavy-tails": Districts(0.05, 0.4, (1, 5), districts=80, tails=4),
    "trend-rare": Trend(0.03, side=8, tested=80, surveys=4),
}
#: Models whose own assumptions fail, for comparison. They are left out of the totals.
COMPARISONS = {
    "clayton-as-gaussian": Covariates("plain", "C90", "N", -0.5, GOOD, 0.2),
    "S1WL": Covariates("S1WL", None, "N"),
    "fay-herriot": Districts(0.12, 0.3, (6, 20), "Fay-Herriot"),
    "fay-herriot-few-clusters": Districts(0.12, 0.3, (2, 6), "Fay-Herriot"),
    "fay-herriot-rare": Districts(0.02, 0.5, (2, 6), "Fay-Herriot"),
    "fay-herriot-df": Districts(0.12, 0.3, (2, 6), "Fay-Herriot with df="),
}
#: Means are scored in hundredths of a unit, in which the outcome's sd is about one.
CONTINUOUS = {
    "normal": Biomarker("normal", "normal", 0.3),
    "normal-harmless": Biomarker("normal", "normal", 0.0),
    "normal-weak": Biomarker("normal", "normal", 0.3, interviewer_sd=0.12),
    "normal-dozens": Biomarker("normal", "normal", -0.4, people=1500, covariates=37, cluster_sd=0.3),
    "normal-clayton": Biomarker("normal", "normal", 0.35, "Clayton", "average"),
    "normal-logistic": Biomarker("normal", "normal", 0.3, "logistic", "average"),
    "lognormal": Biomarker("lognormal", "lognormal", -0.4, spread=1.3),
    "gamma": Biomarker("gamma", "gamma", 0.4, spread=0.8),
}
TREATMENT = {
    "chosen": ChosenTreatment(0.3),
    "chosen-harmless": ChosenTreatment(0.0, effect=0.0),
    "chosen-rare": ChosenTreatment(-0.3, effect=0.3, level=-2.0),
    "chosen-weak": ChosenTreatment(0.3, offer=0.3),
    "chosen-dozens": ChosenTreatment(0.3, people=1500, covariates=37),
    "chosen-clusters": ChosenTreatment(0.3, cluster_sd=0.3),
    "chosen-clayton": ChosenTreatment(0.35, dependence="Clayton", copula="average"),
}
#: The instrument is valid, and the margin is not the truth.
WRONG_MARGINS = {
    "slightly-lognormal-as-normal": Biomarker("slightly lognormal", "normal", 0.3),
    "left-skewed-as-normal": Biomarker("left-skewed", "normal", 0.3),
    "heavy-tailed-as-normal": Biomarker("heavy-tailed", "normal", 0.3),
    "gamma-as-lognormal": Biomarker("gamma", "lognormal", 0.3),
    "slightly-lognormal-averaged": Biomarker("slightly lognormal", "normal", 0.3, copula="average"),
}
PARTS = {"development": DEVELOPMENT, "blind": BLIND, "comparison": COMPARISONS}
PARTS |= {"continuous": CONTINUOUS, "treatment": TREATMENT, "wrong-margin": WRONG_MARGINS}
SETTINGS = {name: design for settings in PARTS.values() for name, design in settings.items()}
SLOW = {name for name, design in SETTINGS.items() if isinstance(design, Households | ModelSurvey)}
SLOW |= {"clayton-averaged", "independent-averaged", *COMPARISONS, *WRONG_MARGINS}
SLOW |= {"normal-clayton", "normal-logistic", "chosen-clayton"}
