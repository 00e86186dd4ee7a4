"""Sizes as data. A kernel is compiled for a *capacity*, and is told at run time how much of it is in use."""

import enum
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.machinery.lanes import row, with_row
from prioq_jax.machinery.pytrees import pytree, static, zeros_for

Step = Callable[[Any, Any], tuple[Any, Any]]
# `loop_over`; or `scan_over`, which is slower but can be transposed.
Looping = Callable[..., tuple[Any, Any]]

_MOST_PADDED_STATES = 2**16


@pytree
class Extent:
    """A size, and the capacity of the arrays that hold it. Without padding the size is a plain number."""

    padded_size: Any
    capacity: Any = static()  # an int, or math.inf

    @classmethod
    def exactly(cls, size: float) -> "Extent":
        return cls(None, size)

    @property
    def is_padded(self) -> bool:
        return self.padded_size is not None

    @property
    def is_infinite(self) -> bool:
        return math.isinf(self.capacity)

    @property
    def size(self) -> Any:
        return self.padded_size if self.is_padded else self.capacity

    def __add__(self, other: "Extent | int") -> "Extent":
        more = other if isinstance(other, Extent) else Extent.exactly(other)
        size = self.size + more.size if self.is_padded or more.is_padded else None
        return Extent(size, self.capacity + more.capacity)

    def masked(self, values: Array, otherwise: float = 0.0) -> Array:
        """The values [capacity, ...], with `otherwise` in the rows that only pad."""
        if not self.is_padded:
            return values
        return jnp.where(lax.broadcasted_iota(int, values.shape, 0) < self.size, values, otherwise)


class Padding(enum.Enum):
    """How closely capacities follow sizes: the looser, the more sizes share a kernel, and the more it wastes."""

    ROOMY = (4, 8, 16)  # the first capacities, as multiples of a typical one
    LOOSE = (1, 4, 8, 16)
    SNUG = (0.5, 1, 2, 4, 8, 16)
    EXACT = ()

    @property
    def for_iterating(self) -> "Padding":
        """The padding for a kernel that passes over its arrays thousands of times."""
        return Padding.SNUG if self in (Padding.ROOMY, Padding.LOOSE) else self

    def for_chain_of(self, states: int) -> "Padding":
        """A large chain takes longer to plan than to compile, so it is planned once, for its exact size."""
        return self if states <= _MOST_PADDED_STATES else Padding.EXACT

    def capacity(self, size: int, typical: int, *, costly_from: float = math.inf) -> int:
        """For a `typical` size, a point takes milliseconds. Far beyond it, or where it is costly, less is wasted.

        >>> [Padding.LOOSE.capacity(size, 128) for size in (0, 128, 129, 2048, 2049)]
        [128, 128, 512, 2048, 2897]
        """
        if self is Padding.EXACT:
            return size
        first = [math.ceil(multiple * typical) for multiple in self.value if multiple * typical <= costly_from]
        if size <= first[-1]:
            return next(capacity for capacity in first if size <= capacity)
        half_octaves = math.ceil(2 * math.log2(size / first[-1]))
        return max(math.ceil(first[-1] * 2 ** (half_octaves / 2)), size)

    def extent(self, size: float, typical: int, *, costly_from: float = math.inf) -> Extent:
        if self is Padding.EXACT or math.isinf(size):
            return Extent.exactly(size)
        return Extent(np.int64(size), self.capacity(int(size), typical, costly_from=costly_from))

    def room(self, needed: int, usual: int) -> int:
        """The capacity of a table that goes with another. Mostly it is the `usual` one, so the two change together."""
        if self is Padding.EXACT:
            return needed
        return usual * 2 ** max(math.ceil(math.log2(max(needed, 1) / usual)), 0)


def filled_up(table: np.ndarray, length: int, filler: Any = 0, *, axis: int = 0) -> np.ndarray:
    """A table on the host, made up to `length` along an axis."""
    shape = list(table.shape)
    shape[axis] = length - shape[axis]
    return np.concatenate([table, np.full(shape, filler, table.dtype)], axis=axis)


def scan_over(extent: Extent, step: Step, carry: Any, rows: Any = None, *, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan` over the rows that are in use. The outputs are 0 in the others."""
    if not extent.is_padded:
        return lax.scan(step, carry, rows, length=extent.capacity, reverse=reverse)
    step = jax.jit(step)

    def step_if_used(carry: Any, numbered: tuple[Array, Any]) -> tuple[Any, Any]:
        number, inputs = numbered
        blank = zeros_for(jax.eval_shape(step, carry, inputs)[1])
        return lax.cond(number < extent.size, step, lambda carry, _: (carry, blank), carry, inputs)

    return lax.scan(step_if_used, carry, (jnp.arange(extent.capacity), rows), reverse=reverse)


def loop_over(
    extent: Extent, step: Step, carry: Any, rows: Any, *, reverse: bool = False, into: Any = None
) -> tuple[Any, Any]:
    """Like `scan_over`, but the padding takes no time at all. In return it has derivatives in forward mode only.

    The outputs may go `into` arrays that are there already, whose other rows then stay as they are.
    """
    if not extent.is_padded:
        return lax.scan(step, carry, rows, reverse=reverse)
    step = jax.jit(step)

    def inputs_at(number: Array | int) -> Any:
        return jax.tree.map(lambda leaf: row(leaf, number), rows)

    def advance(count: Array, before: tuple[Any, Any]) -> tuple[Any, Any]:
        number = extent.size - 1 - count if reverse else count
        carry, output = step(before[0], inputs_at(number))
        return carry, jax.tree.map(lambda outputs, value: with_row(outputs, number, value), before[1], output)

    if into is None:
        into = zeros_for(jax.eval_shape(step, carry, inputs_at(0))[1], extent.capacity)
    return lax.fori_loop(0, extent.size, advance, (carry, into))
