"""The limit of a class without traffic."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Small enough to show in no result but a ratio; large enough that its square, which derivatives form, is a float64.
VANISHING = 1e-120


def vanishing(rate: Array, scale: ArrayLike = 1.0) -> Array:
    """The rate, or where it is 0, one that is vanishingly small beside `scale`."""
    return rate + jnp.where(rate == 0, VANISHING * lax.stop_gradient(jnp.asarray(scale)), 0)
