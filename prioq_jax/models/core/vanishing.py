"""The limit of a class without traffic."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Small enough to show in no result but a ratio; large enough that its square, which derivatives form, is a float64.
VANISHING = 1e-120
# The derivative of a ratio to the rate cancels to one part in the rate, so it is taken a little way from 0.
_VANISHING_WHEN_VARIED = 1e-10


def vanishing(rate: Array, scale: ArrayLike = 1.0) -> Array:
    """The rate, or where it is 0, one that is vanishingly small beside `scale`."""
    return rate + jnp.where(rate == 0, _nudge(rate) * lax.stop_gradient(jnp.asarray(scale)), 0)


@jax.custom_jvp
def _nudge(rate: Array) -> Array:
    return jnp.full_like(rate, VANISHING)


@_nudge.defjvp
def _nudge_when_varied(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jnp.full_like(primals[0], _VANISHING_WHEN_VARIED), jnp.zeros_like(primals[0])
