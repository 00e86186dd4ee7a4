"""Real-valued thresholds as exact randomised policies."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def chance_below(count: ArrayLike, threshold: ArrayLike) -> Array:
    """P(count < threshold), where a threshold of k + f is k + 1 with probability f and k otherwise.

    At a whole threshold the derivative is the one from the right; `clip` would give half of it.
    """
    gap = jnp.subtract(threshold, count)
    return jnp.where(gap < 0, 0.0, jnp.where(gap < 1, gap, 1.0))


def chance_from(count: ArrayLike, threshold: ArrayLike) -> Array:
    """P(count ≥ threshold): the complement of `chance_below`, accurate also where it is tiny."""
    gap = jnp.subtract(threshold, count)
    return jnp.where(gap < 0, 1.0, jnp.where(gap < 1, jnp.add(count, 1) - threshold, 0.0))
