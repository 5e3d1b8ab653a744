"""Roots as the coordinates of positive variables, in place of PyMC's logarithms.

The logarithm of a variable that has mass near zero has a long tail on one side, where a chain lingers, and a wall on
the other, which forces short steps. The cube root of a gamma variable is nearly normal (Wilson and Hilferty).
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable


class _Root(Transform):
    """x = bend softplus(offset + value)^power. Below `bend` the root turns into a logarithm, so any value has an x."""

    power: ClassVar[float]
    offset: ClassVar[float]
    ndim_supp = 0

    @abstractmethod
    def bend(self, *inputs: TensorVariable) -> TensorVariable:
        """From the random variable's inputs, which end with its distribution's parameters."""

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        return self.bend(*inputs) * pt.softplus(self.offset + value) ** self.power

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        root = (value / self.bend(*inputs)) ** (1 / self.power)
        return root + pt.log1mexp(-root) - self.offset

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        shifted, log_factor = self.offset + value, pt.log(self.bend(*inputs)) + np.log(self.power)
        return log_factor + (self.power - 1) * pt.log(pt.softplus(shifted)) - pt.softplus(-shifted)


class _CubeRoot(_Root):
    """Zero stands for about the distribution's scale."""

    name, power, offset = "cbrt", 3.0, 4.0

    def bend(self, *inputs: TensorVariable) -> TensorVariable:
        return inputs[-1] / self.offset**self.power


class _Softplus(_Root):
    """For a log-normal, whose logarithm needs no help below. The data make the wall, in its upper tail."""

    name, power, offset = "softplus", 1.0, -1.0

    def bend(self, *inputs: TensorVariable) -> TensorVariable:
        mu, sigma = inputs[-2:]
        return pt.exp(mu + sigma)


_ROOTS = {pm.Gamma: _CubeRoot(), pm.Exponential: _CubeRoot(), pm.HalfNormal: _CubeRoot(), pm.LogNormal: _Softplus()}


def take_roots(graph: pm.Model) -> None:
    """Give each variable so far in the graph a root as its coordinate, if its distribution has one."""
    for variable in graph.free_RVs:
        for family, root in _ROOTS.items():
            if isinstance(variable.owner.op, family):
                del graph.values_to_rvs[graph.rvs_to_values[variable]]
                graph.create_value_var(variable, default_transform=None, transform=root)
