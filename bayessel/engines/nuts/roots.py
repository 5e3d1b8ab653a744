"""Cube roots as the coordinates of positive variables, in place of PyMC's logarithms.

The logarithm of a variable that has mass near zero has a long tail on one side, where a chain lingers, and a wall on
the other, which forces short steps. The cube root of a gamma variable is nearly normal (Wilson and Hilferty).
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

#: A variable that equals its scale has this root, so the bend is at about a hundredth of the scale.
_UNIT = 4.0


class CubeRoot(Transform):
    """x = scale (softplus(4 + value) / 4)^3, where the scale is the distribution's last parameter.

    Near x = 0 the root bends into a logarithm, so that every value has an x.
    """

    name = "cbrt"  # PyMC finds a variable's own name by cutting at the last underscore
    ndim_supp = 0

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return inputs[-1] * (pt.softplus(_UNIT + value) / _UNIT) ** 3

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        root = _UNIT * (value / inputs[-1]) ** (1 / 3)
        return root + pt.log1mexp(-root) - _UNIT

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        shifted = _UNIT + value
        return pt.log(inputs[-1]) + np.log(3 / _UNIT**3) + 2 * pt.log(pt.softplus(shifted)) - pt.softplus(-shifted)


def take_cube_roots(graph: pm.Model) -> None:
    """Give each gamma, exponential and half-normal variable so far in the graph its cube root as its coordinate."""
    for variable in graph.free_RVs:
        if isinstance(variable.owner.op, (pm.Gamma, pm.Exponential, pm.HalfNormal)):
            del graph.values_to_rvs[graph.rvs_to_values[variable]]
            graph.create_value_var(variable, default_transform=None, transform=CubeRoot())
