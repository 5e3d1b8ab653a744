"""PyTensor Ops that JAX can trace, as NumPyro's sampler needs. JAX is imported only once a graph is turned into it."""

from collections.abc import Callable

import numpy as np
from pytensor.compile import optdb
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.raise_op import CheckAndRaise


class TracedOp(Op):
    """An Op that has a form in JAX. Its `traced` does the importing, so that JAX stays optional."""

    def traced(self, node: Apply) -> Callable[..., object]:
        """The node as a differentiable function of JAX arrays, one for each input."""
        raise NotImplementedError

    def _fixed(self, variable: Variable) -> np.ndarray:
        """The value of an input that decides what is traced."""
        if not isinstance(variable, Constant):
            raise NotImplementedError(f"JAX cannot run {self} on data that are read at run time. Use to_pymc().")
        return variable.data


class Checked(TracedOp, CheckAndRaise):
    """A check that JAX keeps. JAX cannot raise, so there a value that fails is NaN.

    No sampler will start from that, and PyMC then evaluates the graph without JAX, which raises the error.
    """

    def traced(self, node: Apply) -> Callable[..., object]:
        import jax.numpy as jnp

        return lambda value, *conditions: jnp.where(jnp.array(conditions).all(), value, jnp.nan)


def _funcify(op: TracedOp, node: Apply, **_: object) -> Callable[..., object]:
    import jax

    if not jax.config.read("jax_enable_x64"):
        raise NotImplementedError(f"{op} needs double precision. Set PyTensor's floatX to float64, its default.")
    return op.traced(node)


@graph_rewriter
def _register_with_jax(fgraph: FunctionGraph) -> None:
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(TracedOp, _funcify)


# PyTensor's table of JAX functions cannot be imported without JAX, and has no hook for other packages. But the rewrites
# tagged "jax" run just before that table is read, and for no other backend. So one that changes nothing fills it in.
optdb.register("bayessel_register_with_jax", _register_with_jax, "jax", position=100)
