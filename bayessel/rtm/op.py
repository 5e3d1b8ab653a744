"""The kernel as a PyTensor Op. One small Op compiles in a third of the time that the same sums take as a graph."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayessel.likelihoods.copulas import plackett
from bayessel.rtm import chain, kernel
from bayessel.rtm.chain import EVERY
from bayessel.rtm.kernel import evaluate
from bayessel.tracing import TracedOp

_STEP = 1e-5


def _run(
    log_odds: Any, nodes: Any, nested: Any, allowed: Any, given: Any, conditions: Any, weights: Any
) -> tuple[np.ndarray, np.ndarray]:
    logliks, gradient, _ = evaluate(
        np.ascontiguousarray(log_odds).reshape(1, len(nodes), 3, -1),
        np.ascontiguousarray(nodes),
        nested.item() > 0,
        np.ascontiguousarray(allowed),
        np.ascontiguousarray(given),
        conditions.astype(np.int64),
        np.ascontiguousarray(weights).reshape(1, -1),
        np.int64(EVERY),  # type: ignore[arg-type]  # a literal would make Numba compile the kernel again
    )
    return logliks[0], gradient.ravel()


class Evaluate(TracedOp):
    """`kernel.evaluate` for one set of log odds: the log-likelihoods, and the gradient of their weighted sum."""

    __props__ = ()
    gufunc_signature = "(k),(q),(),(p,v,s),(p),(p,v),(w)->(w),(k)"

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, [pt.as_tensor(value) for value in inputs], [pt.dvector(), pt.dvector()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0] = _run(*inputs)

    def traced(self, node: Apply) -> Callable[..., object]:
        from bayessel.rtm import traced

        return traced.evaluate

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, True], *[[False, False]] * 5, [False, True]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        log_odds, *data, weights = inputs
        by_log_odds, by_weights = [], disconnected_type()
        if cotangents[0].type != disconnected_type:
            by_log_odds.append(self.make_node(log_odds, *data, cotangents[0]).outputs[1])
        if cotangents[1].type != disconnected_type:
            # The kernel has first derivatives only. Second ones are their central differences, good to eight digits.
            size = pt.abs(cotangents[1]).max()
            step = _STEP / pt.switch(size > 0, size, 1.0)
            above, below = (
                self.make_node(log_odds + side * step * cotangents[1], *data, weights).outputs for side in (1, -1)
            )
            by_weights = pt.sub(above[0], below[0]) / (2 * step)
            by_log_odds.append(pt.sub(above[1], below[1]) / (2 * step))
        return [pt.add(*by_log_odds), *(disconnected_type() for _ in data), by_weights]


@register_funcify_and_cache_key(Evaluate)
def _lower(op: Any, node: Any, **options: Any) -> tuple[Any, str]:
    # PyTensor keeps compiled code between runs under this key, so the key must change whenever the code does.
    sources = (Path(str(name)).read_bytes() for name in (__file__, kernel.__file__, chain.__file__, plackett.__file__))
    return numba_njit(_run), hashlib.sha256(b"".join([*sources, kernel.SOURCE_HASH.encode()])).hexdigest()


def log_likelihoods(log_odds: Any, nodes: Any, nested: Any, allowed: Any, given: Any, conditions: Any) -> Any:
    """That of each pattern, then of a screened person with x = 0 and with x = 1."""
    inputs = log_odds, nodes, nested, allowed, given, conditions
    return Evaluate().make_node(*inputs, pt.zeros(allowed.shape[0] + 2)).outputs[0]
