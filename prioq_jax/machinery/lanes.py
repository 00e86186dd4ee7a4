"""Loops over small arrays whose last axis is the lanes, written so that XLA makes tight code of them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prioq_jax.machinery.backend import is_cpu
from prioq_jax.machinery.hints import with_hints

Function = TypeVar("Function", bound=Callable[..., Any])

LANES_KEPT_APART = 32


def row(array: Array, index: ArrayLike) -> Array:
    """`array[index]` for an index known to be in range, without the test for a negative one."""
    return lax.dynamic_index_in_dim(array, index, 0, keepdims=False, allow_negative_indices=False)


def rows(array: Array, start: ArrayLike, count: int) -> Array:
    """`array[start : start + count]`, which must be in range."""
    return lax.dynamic_slice_in_dim(array, start, count, allow_negative_indices=False)


def entry(array: Array, index: ArrayLike, inner: ArrayLike) -> Array:
    """`array[index, inner]` in one slice, which fuses where a slice of a `row` does not."""
    sizes = (1, 1, *array.shape[2:])
    starts = (index, inner, *[0] * (array.ndim - 2))
    starts = tuple(jnp.asarray(start, jnp.result_type(index)) for start in starts)
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False)[0, 0]


def with_row(array: Array, index: ArrayLike, value: Array) -> Array:
    """`array.at[index].set(value)` as an update in place; JAX would make a scatter of it."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def with_rows(array: Array, start: ArrayLike, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, start, 0, allow_negative_indices=False)


def count_below(ascending: Array, value: Array) -> Array:
    """By bisection, in an array whose length is a power of two, and whose last entry is not below the value."""

    def halve(step: Array, count: Array) -> Array:
        further = count + (len(ascending) >> (step + 1))
        return jnp.where(row(ascending, further - 1) < value, further, count)

    return lax.fori_loop(0, len(ascending).bit_length() - 1, halve, jnp.int64(0))


def kept_apart(function: Function) -> Function:
    """Keep XLA's CPU backend from fusing a function with its neighbours.

    It would compute an operand anew for each of its uses in a product, and on jax 0.10 it ignores a plain barrier.
    """
    apart = with_hints(function, inlineable="false")

    @functools.wraps(function)
    def where_wide(*args: Any) -> Any:
        # XLA makes one routine of a loop over very few values, and such a call inside that can abort the compiler.
        return (apart if args[-1].shape[-1] >= LANES_KEPT_APART else function)(*args)

    return where_wide  # type: ignore[return-value]


def computed_once(values: Any) -> Any:
    """The same numbers, which XLA's CPU backend now stores. It would work them out anew for each result that uses them.

    It repeats no division, and cannot see that this one changes nothing.
    """
    if not is_cpu():
        return values
    one = lax.optimization_barrier(jnp.float64(1))
    return jax.tree.map(lambda value: (value / one).astype(jnp.result_type(value)), values)


def zero_after(value: Array) -> Array:
    """0, which XLA cannot know before it has that value. The value must not be negative."""
    return lax.stop_gradient(jnp.minimum(value, 0))


def as_one_routine(function: Function) -> Function:
    """Have XLA's CPU backend compile a function's loops into one routine, instead of dispatching each operation.

    That backend fails on a large reduction, a matrix product, a scatter or anything `kept_apart` in such a routine.
    So `function` must hold none, must read all its arguments, and must not be transposed: differentiate it with
    `forward_mode`.
    """
    routine = with_hints(function, inlineable="false", xla_cpu_small_call="true")

    @functools.wraps(function)
    def without_constants(*args: Any) -> Any:
        # XLA would copy a constant argument into the routine, and then abort since the argument is never read.
        return routine(*lax.optimization_barrier(args)) if is_cpu() else function(*args)

    return without_constants  # type: ignore[return-value]


def as_one_routine_if_wide(function: Function) -> Function:
    """For a function that may be a part of another routine while the lanes are few, and whose derivatives are rare."""
    hinted = jax.custom_jvp(as_one_routine(function))
    hinted.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))

    @functools.wraps(function)
    def where_wide(*args: Any) -> Any:
        return (hinted if jax.tree.leaves(args)[-1].shape[-1] >= LANES_KEPT_APART else function)(*args)

    return where_wide  # type: ignore[return-value]
