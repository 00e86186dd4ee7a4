"""Small dense matrices [..., rows, columns, B], one per lane."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

_MOST_UNROLLED = 16


def matmul(left: Array, right: Array) -> Array:
    """Short inner sums are written out, so that they fuse into one loop that runs along the lanes."""
    inner = right.shape[-3]
    if inner > _MOST_UNROLLED:
        return jnp.einsum("...ikb,...kjb->...ijb", left, right)
    return functools.reduce(operator.add, (left[..., :, k, None, :] * right[..., None, k, :, :] for k in range(inner)))


def expected_times(moves: Array, exits: Array) -> Array:
    """The time in each state before an exit, from each state: the inverse of diag(exits + row sums) − moves.

    `exits` is [..., rows, 1, B]. This is Gauss–Jordan elimination in place, each pivot a sum of what leaves.
    """
    size = moves.shape[-3]
    if size == 1:
        return 1 / exits
    columns = jnp.arange(size + 1)[:, None]

    def eliminate(pivot: Array, matrix: Array) -> Array:
        # Columns before the pivot hold times, and those after it rates.
        line, column = (
            lax.dynamic_slice_in_dim(matrix, pivot, 1, axis, allow_negative_indices=False) for axis in (-3, -2)
        )
        leaving = matmul(line, jnp.broadcast_to((columns > pivot)[:, None], (size + 1, 1, matrix.shape[-1])))
        line = jnp.where(columns == pivot, 1, line) * (1 / leaving)
        return jnp.where(columns[:size, None] == pivot, line, jnp.where(columns == pivot, 0, matrix) + column * line)

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([moves, exits], axis=-2))[..., :size, :]
