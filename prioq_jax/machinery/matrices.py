"""Small dense matrices [..., rows, columns, B], one per lane."""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.machinery.lanes import LANES_KEPT_APART, entry, kept_apart, row

MOST_UNROLLED = 16


def fusing_matmul(left: Array, right: Array) -> Array:
    """Short inner sums are written out, so that they fuse into one loop that runs along the lanes."""
    inner = right.shape[-3]
    if inner > MOST_UNROLLED:
        return jnp.einsum("...ikb,...kjb->...ijb", left, right)
    return functools.reduce(operator.add, (left[..., :, k, None, :] * right[..., None, k, :, :] for k in range(inner)))


matmul = kept_apart(fusing_matmul)


def is_written_out(right: Array) -> bool:
    """Whether a product with this matrix is plain arithmetic, which `as_one_routine` can hold."""
    return right.shape[-3] <= MOST_UNROLLED and right.shape[-1] < LANES_KEPT_APART


def vecmat(vector: Array, matrix: Array) -> Array:
    return matmul(vector[None], matrix)[0]


@kept_apart
def vecmat_at(vector: Array, index: Array, matrices: Array) -> Array:
    """`vecmat(vector, matrices[index])`, which reads the matrix where it lies."""
    if len(vector) > MOST_UNROLLED:
        return jnp.einsum("kb,kjb->jb", vector, row(matrices, index))
    return functools.reduce(operator.add, (vector[k] * entry(matrices, index, k) for k in range(len(vector))))


@kept_apart
def matvec_at(index: Array, matrices: Array, vector: Array) -> Array:
    """The leading columns of `matrices[index]` times a column vector."""
    columns = row(matrices, index)[:, : len(vector)]
    return fusing_matmul(columns, vector[:, None])[:, 0]


def shifted(array: Array, axis: int, by: int) -> Array:
    """Moved along an axis, with zeros coming in."""
    return lax.pad(array, 0.0, [(by, -by, 0) if k == axis else (0, 0, 0) for k in range(array.ndim)])
