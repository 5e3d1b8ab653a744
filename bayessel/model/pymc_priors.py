"""PyMC's own distributions, such as `pm.Normal.dist(0, 1)`, as the plain data that `priors=` takes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np

from bayessel.errors import InputError, listing

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

#: What the inputs of each distribution's Op stand for, in order. None is an input that PyMC fixes.
_INPUTS: dict[str, tuple[str | None, ...]] = {
    "Normal": ("mu", "sigma"),
    "StudentT": ("nu", "mu", "sigma"),
    "Cauchy": ("alpha", "beta"),
    "Laplace": ("mu", "b"),
    "HalfNormal": (None, "sigma"),
    "HalfStudentT": ("nu", "sigma"),
    "HalfCauchy": ("beta",),
    "Exponential": ("lam",),
    "Gamma": ("alpha", "beta"),
    "InverseGamma": ("alpha", "beta"),
    "LogNormal": ("mu", "sigma"),
    "Beta": ("alpha", "beta"),
    "TruncatedNormal": ("mu", "sigma", "lower", "upper"),
    "Uniform": ("lower", "upper"),
}
#: The rates, which their Ops hold as scales.
_RATES = {"Exponential": "lam", "Gamma": "beta"}


def with_plain_priors(value: object, name: str) -> object:
    """A constructor's argument, with any PyMC distribution in it as data. Without one, PyMC is not imported."""
    if _is_tensor(value):
        return _as_data(cast("TensorVariable", value), name)
    if isinstance(value, Mapping) and any(map(_is_tensor, value.values())):
        return {key: with_plain_priors(own, f"the prior of {key!r}") for key, own in value.items()}
    return value


def _is_tensor(value: object) -> bool:
    return type(value).__module__.startswith("pytensor.")


def _as_data(variable: "TensorVariable", role: str) -> dict[str, str | float]:
    import pymc as pm
    from pymc.pytensorf import rvs_in_graph

    op = variable.owner.op if variable.owner else None
    dist = next((name for name in _INPUTS if isinstance(op, getattr(pm, name))), None)
    if dist is None:
        raise InputError(
            f"{role} is not among the distributions that all the engines support: {listing(_INPUTS, 20)}. Choose one, "
            "or put yours in the graph from to_pymc() with pm.do."
        )
    if variable.ndim:
        raise InputError(f"{role} must be a distribution of one number. Leave out its shape, and give it no arrays.")
    found: dict[str, str | float] = {"dist": dist}
    for key, parameter in zip(_INPUTS[dist], variable.owner.op.dist_params(variable.owner), strict=True):
        if rvs_in_graph([parameter]):
            raise InputError(
                f"{role}: {key} is itself random, and priors= takes numbers. For a hierarchy of your own, extend the "
                "graph from to_pymc()."
            )
        if key is not None:
            value = parameter.eval(mode="FAST_COMPILE")
            # PyTensor works on small numbers in single precision, so the digits beyond that are noise.
            digits = 7 if value.dtype == np.float32 else 15
            found[key] = float(f"{1 / float(value) if _RATES.get(dist) == key else float(value):.{digits}g}")
    return found
