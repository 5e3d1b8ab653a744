"""The likelihood of the binary models on JAX arrays, from the chain's own formulas. JAX finds the gradient."""

import jax
import jax.numpy as jnp
from jax import lax

from bayessel.rtm.chain import MAX_LOG_ODDS, SIGNS, given_x, steady, transitions


def _log_likelihoods(log_odds: jax.Array, nested: jax.Array, allowed: jax.Array, given: jax.Array) -> jax.Array:
    # As in the kernel, log odds beyond their bound keep the slope that they have there, which leads a chain back.
    fixed = lax.stop_gradient(log_odds)
    held = jnp.clip(fixed, -MAX_LOG_ODDS, MAX_LOG_ODDS) + (log_odds - fixed)
    signed = (held.reshape(3, 8, 1) * SIGNS[:, None]).reshape(3, 32)
    steps = jnp.where(nested > 0, transitions(signed, True, jnp), transitions(signed, False, jnp))
    off_study, on_study = steady(steps[:16]), steps[16:].reshape(4, 4)

    def visit(expected: jax.Array, possible: jax.Array) -> tuple[jax.Array, jax.Array]:
        states = expected * possible
        scale = states.sum(axis=1)
        return states / scale[:, None] @ on_study, jnp.log(scale)

    entry = jnp.where(given[:, None] > 0, 1.0, given_x(off_study))
    histories = lax.scan(visit, entry, allowed.swapaxes(0, 1))[1].sum(axis=0)
    return jnp.concatenate([histories, jnp.log(off_study.reshape(2, 2).sum(axis=1))])


@jax.jit
def evaluate(
    log_odds: jax.Array, nested: jax.Array, allowed: jax.Array, given: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The outputs of `op.Evaluate`: the log-likelihoods, and the gradient of their weighted sum."""
    logliks, pull_back = jax.vjp(lambda point: _log_likelihoods(point, nested, allowed, given), log_odds)
    return logliks, pull_back(weights.astype(float))[0]
