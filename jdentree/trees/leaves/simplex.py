"""Shares that sum to one, as unconstrained logits and back."""

import jax
import jax.numpy as jnp
from jax import Array

_SMALLEST = -25.0  # the log of the least share that any logits give, relative to the largest


def to_logits(shares: Array) -> Array:
    return jnp.log(jnp.maximum(shares, 1e-30))


def _relative(logits: Array, top: Array, least: float = _SMALLEST) -> Array:
    return jnp.exp(jnp.clip(logits - jax.lax.stop_gradient(top), least, 1))


def to_shares(logits: Array, allowed: Array | bool = True, least: float = _SMALLEST) -> Array:
    """Along the last axis. Entries that are not allowed get nothing, and all others get something."""
    top = jnp.where(allowed, logits, -jnp.inf).max(axis=-1, keepdims=True)
    sizes = jnp.where(allowed, _relative(logits, top, least), 0)
    return sizes / jnp.maximum(sizes.sum(axis=-1, keepdims=True), 0.5)


def to_shares_by(logits: Array, group: Array) -> tuple[Array, Array]:
    """Shares within runs of equal `group`, and the sum of those before each in its run."""
    sizes = _relative(logits, jax.ops.segment_max(logits, group, len(group))[group])
    shares = sizes / jax.ops.segment_sum(sizes, group, len(group))[group]

    def double(step: Array, running: Array) -> Array:
        """One cumulative sum over all runs would lose the small shares to rounding."""
        back = jnp.arange(len(group)) - (1 << step)
        return running + jnp.where((back >= 0) & (group[back] == group), running[back], 0)

    return shares, jax.lax.fori_loop(0, len(group).bit_length(), double, shares) - shares
