"""The likelihood of the binary models on JAX arrays, from the chain's own formulas. JAX finds the gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bayessel.rtm.chain import MAX_LOG_ODDS, SIGNS, given_x, steady, transitions


def _log_likelihoods(
    log_odds: jax.Array,
    nodes: jax.Array,
    nested: jax.Array,
    allowed: jax.Array,
    given: jax.Array,
    conditions: jax.Array,
) -> jax.Array:
    # As in the kernel, log odds beyond their bound keep the slope that they have there, which leads a chain back.
    fixed = lax.stop_gradient(log_odds)
    held = jnp.clip(fixed, -MAX_LOG_ODDS, MAX_LOG_ODDS) + (log_odds - fixed)
    rows = held.reshape(len(nodes), 3, -1, 1).transpose(1, 2, 3, 0) * SIGNS[:, None, :, None]
    state = np.arange(4)[:, None]
    steps = jnp.where(nested > 0, transitions(rows, state, True, jnp), transitions(rows, state, False, jnp))
    steps = steps.reshape(-1, 4, 4, len(nodes))
    screened = steady(steps[0].reshape(16, -1)) * nodes

    def visit(expected: jax.Array, own: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        possible, next_condition = own
        states = expected * possible[..., None]
        scale = states.sum(axis=(1, 2))
        chosen = jax.nn.one_hot(next_condition, len(steps)) / scale[:, None]
        return jnp.einsum("prq,crsq,pc->psq", states, steps, chosen), jnp.log(scale)

    entry = jnp.where(given[:, None, None] > 0, nodes, given_x(screened))
    visits = allowed.swapaxes(0, 1), jnp.roll(conditions.astype(int), -1, axis=1).T
    histories = lax.scan(visit, entry, visits)[1].sum(axis=0)
    return jnp.concatenate([histories, jnp.log(screened.reshape(2, -1).sum(axis=1))])


@jax.jit
def evaluate(log_odds: jax.Array, *inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The outputs of `op.Evaluate`: the log-likelihoods, and the gradient of their weighted sum."""
    *data, weights = inputs
    logliks, pull_back = jax.vjp(lambda point: _log_likelihoods(point, *data), log_odds)
    return logliks, pull_back(weights.astype(float))[0]
