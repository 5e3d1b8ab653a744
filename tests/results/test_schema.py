"""The tags and fields of format 3. Users' files hold them, so none may be renamed or removed.

A new record or field is added here once reading gives files without it a default.
"""

from importlib import import_module

from bayessel.results.saved import schema

RECORDS = {
    "approximated posterior": "tree log_evidence checks probabilities",
    "correction": "source data_share instruments text",
    "kept selection answers": "names smooths predictions derived terms rows bounds name correction cautions",
    "kept treatment answers": "names smooths predictions derived terms rows bounds name correction cautions naive",
    "treatment fit": "model result seed seconds kept",
    "treatment model": "arguments fixed priors",
    "arms": "column labels sizes",
    "areas": "ids links link_weights geometry names",
    "binomial fit": "model result seed seconds kept",
    "binomial model": "arguments fixed priors",
    "bootstrap mode": "estimate covariance loglik edf n checks point bootstrap",
    "check": "name value ok advice caution",
    "cohort totals": "screening baseline answers visits labels rows arms by_arm markov_p_value shape_p_value",
    "draws": "labels values point",
    "imputation fit": "model result seed seconds kept",
    "imputation model": "arguments fixed priors",
    "kept answers": "names smooths predictions derived terms rows bounds name",
    "kept groups": "draws sizes delta",
    "kept predictions": "groups area undrawn",
    "model outline": "description area areas",
    "normal rtm fit": "model result seed seconds kept",
    "normal rtm model": "arguments fixed priors",
    "normal totals": "centre scale sums enrolled rows arms arm_sums",
    "parametric term": "variables levels contrasts",
    "penalised mode": "estimate covariance loglik edf n checks precisions coefficient_edf expected factor",
    "arrow factor": "start stop root weights pivots",
    "sparse factor": "information added repaired",
    "information": "layout core link entries",
    "layout": "width terms twins rows columns order",
    "sparse term": "positions field",
    "field": "basis extension precision constraints",
    "factor basis": "precision order",
    "sparse matrix": "data indices indptr shape",
    "predictor": "role terms offsets",
    "prior": "dist parameters times at_means among_tested",
    "rtm fit": "model result seed seconds kept",
    "rtm model": "arguments fixed priors",
    "sampled posterior": "tree extended unfollowed",
    "selection fit": "model result seed seconds kept",
    "selection model": "arguments fixed priors",
    "small area fit": "model result seed seconds kept",
    "small area mode": (
        "estimate covariance loglik edf n checks estimator variance_covariance "
        "fixed sigma2 rho wiggle eblup mse known shrinkage unstable"
    ),
    "small area model": "arguments fixed priors",
    "smooth term": (
        "name kind variables width free strength spline levels table by by_size by_levels by_level "
        "margins parts gain flat"
    ),
    "margin": "kind variables null spline levels table",
    "spline": "kind knots weights origin",
}


def test_the_records_are_as_files_have_them():
    for family in ("selection", "smallarea", "rtm"):
        import_module(f"bayessel.{family}.saved")
    found = {tag: set(record.fields) for tag, record in schema.BY_TAG.items()}
    assert found == {tag: set(fields.split()) for tag, fields in RECORDS.items()}
