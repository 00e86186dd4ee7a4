"""A derivative that is not known is NaN, and spoils no other.

A plain NaN in a Jacobian would, since its product with a direction of 0 is NaN too.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from prioq_jax.machinery.derivatives.linear_maps import apply_linear


def times_slopes(slopes: Array, direction: Array) -> Array:
    """Their product, to which a slope of NaN adds nothing where it is not asked for."""
    return apply_linear(_product, _product, [slopes], [jnp.broadcast_to(direction, slopes.shape)])[0]


def _product(slopes: Sequence[Array], directions: Sequence[Array]) -> list[Array]:
    (slope,), (direction,) = slopes, directions
    return [jnp.where(jnp.isnan(slope) & (direction == 0), 0, slope) * direction]


def without_slopes_in(parameters: Sequence[Array], result: Any, lacks_a_slope: Array) -> Any:
    """The result [*batch, ...], with NaN for its derivatives in some lists [..., K] at the points that lack them."""
    leaves, structure = jax.tree.flatten(result)
    by_point = (jnp.broadcast_to(own, (*lacks_a_slope.shape, own.shape[-1])) for own in parameters)
    masks = [_spread(lacks_a_slope, leaf) & jnp.isfinite(leaf) for leaf in leaves]
    zeros = _unknown_change(jnp.concatenate(list(by_point), axis=-1), masks)
    return jax.tree.unflatten(structure, list(map(jnp.add, leaves, zeros)))


def _spread(by_point: Array, like: Array) -> Array:
    return jnp.expand_dims(by_point, range(by_point.ndim, like.ndim))


@jax.custom_jvp
def _unknown_change(parameters: Array, masks: list[Array]) -> list[Array]:
    return [jnp.zeros(mask.shape) for mask in masks]


@_unknown_change.defjvp
def _push_forward(primals: tuple[Array, list[Array]], tangents: tuple[Array, Any]) -> tuple[list[Array], list[Array]]:
    parameters, masks = primals
    return _unknown_change(*primals), apply_linear(_forward, _backward, [parameters, *masks], [tangents[0]])


def _forward(given: Sequence[Array], directions: Sequence[Array]) -> list[Array]:
    moves = (directions[0] != 0).any(axis=-1)
    return [jnp.where(mask & _spread(moves, mask), jnp.nan, jnp.zeros(mask.shape)) for mask in given[1:]]


def _backward(given: Sequence[Array], cotangents: Sequence[Array | None]) -> list[Array]:
    parameters, *masks = given
    is_asked = jnp.zeros(parameters.shape[:-1], bool)
    for mask, cotangent in zip(masks, cotangents, strict=True):
        if cotangent is not None:
            is_asked |= (mask & (cotangent != 0)).any(axis=tuple(range(is_asked.ndim, mask.ndim)))
    return [jnp.where(is_asked[..., None], jnp.nan, jnp.zeros_like(parameters))]
