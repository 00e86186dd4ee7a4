"""The elimination of Grassmann, Taksar and Heyman state by state, which gets its speed from the lanes.

In Crout's form, every entry of the factors and of a solution is a sum of products over a pivot or over 1. So one loop
runs a table of such quotients. A pivot is the sum of what leaves, never a difference.
"""

import functools
import itertools
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.machinery.backend import is_cpu
from prioq_jax.machinery.derivatives.slopes import quotient
from prioq_jax.machinery.indexing import Indices, ranks_within, starts_of, take
from prioq_jax.machinery.lanes import as_one_routine, entry, row, with_row
from prioq_jax.machinery.padding import Padding
from prioq_jax.machinery.pytrees import pytree
from prioq_jax.markov.long_run.gth.fill import FIRST_FREE, ONES, SCRAP, VECTOR_HEAD, ZERO, Fill, Products, TileEntries
from prioq_jax.markov.long_run.gth.layout import StoreLayout
from prioq_jax.markov.long_run.gth.pieces import Pieces, Sums, cheapest_depth
from prioq_jax.markov.resolvent import Inverse

# The room that a padded table has for each state, unless it needs more.
_USUAL_PRODUCTS = 32
_USUAL_UPDATES = 256
_USUAL_DEPTH = 4
# An accelerator pays for a step about as much as for reading so many rows, so there a step has many pieces.
_ROWS_PER_STEP = 1000
_WIDE_SHAPES = tuple(itertools.product((4, 8, 16), (16, 32, 64, 128)))
_USUAL_WIDE_SHAPE = (8, 32)


class _Quotients(NamedTuple):
    """`store[target] = (store[target] + Σ products) / store[divisor]`, in stages that each need the ones before."""

    products: Products  # whose `round` is the stage
    divided: np.ndarray  # the targets that have another divisor than 1
    divisors: np.ndarray
    stages: np.ndarray  # of those targets


class _ScalarSteps(NamedTuple):
    # [steps, 2 + 2 × depth, width]: the slots of each piece's target, divisor, left operands and right operands.
    slots: Indices
    steps: Indices | None  # how many are in use, if not all. An accelerator needs no host for a known number.


@pytree
class ByStates:
    """How to factor −Q + diag(killing) as (I − L)·(D − U), where L, D and U are non-negative."""

    layout: StoreLayout
    states: Indices  # how many are in use
    factor: _ScalarSteps
    row_sweeps: _ScalarSteps  # multiply a row vector by (D − U)⁻¹, and by (I − L)⁻¹
    first_row_sweeps: _ScalarSteps  # the same for a row that holds only the first state, which skips most of U
    column_sweeps: _ScalarSteps  # multiply a column vector by (I − L)⁻¹, and by (D − U)⁻¹

    # Fewer are not vectorised, and more outgrow the cache.
    lanes = 32

    @classmethod
    def planned(cls, fill: Fill, layout: StoreLayout) -> "ByStates":
        upper = fill.upper_without_killing
        reached_upper = upper.where(fill.reached_from(0)[upper.pivot])
        return cls(
            layout,
            states=np.array(fill.tiles, np.int32),
            factor=_table(_factoring(fill), layout, _USUAL_UPDATES),
            row_sweeps=_table(_solving(fill, upper, fill.lower), layout, _USUAL_PRODUCTS),
            first_row_sweeps=_table(_solving(fill, reached_upper, fill.lower), layout, _USUAL_PRODUCTS),
            column_sweeps=_table(_solving(fill, fill.lower, upper), layout, _USUAL_PRODUCTS),
        )

    def invert(self, weights: Array, killing: Array) -> Inverse:
        factors = _run(self.factor, self.layout.store(weights, killing))

        def solve(sweeps: _ScalarSteps, vector: Array) -> Array:
            solved = self.layout.by_state(_run(sweeps, self.layout.placed(vector), factors))
            return jnp.where(jnp.arange(len(vector))[:, None] < self.states, solved, 0)

        return Inverse(
            of_row=functools.partial(solve, self.row_sweeps),
            of_column=functools.partial(solve, self.column_sweeps),
            of_first_state=lambda: solve(self.first_row_sweeps, jnp.zeros_like(killing).at[0].set(1)),
        )


def _factoring(fill: Fill) -> _Quotients:
    """Each round has three stages: its pivots' rows, the sums of those, and the pivots' columns over the sums."""
    updates = fill.updates()
    updates = updates.where(updates.target >= FIRST_FREE + fill.tiles)  # A state's returns to itself are never used.
    is_in_column = updates.target < fill.upper.slot[0]
    row_sums = fill.row_sums(fill.diagonal)
    products = _joined(
        updates._replace(round=3 * updates.round + 2 * is_in_column), row_sums._replace(round=3 * row_sums.round + 1)
    )
    lower = fill.lower
    return _Quotients(products, lower.slot, fill.diagonal[lower.pivot], 3 * fill.round_of[lower.pivot] + 2)


def _solving(fill: Fill, first: TileEntries, second: TileEntries) -> _Quotients:
    """A sweep from the first pivots to the last, and one back. The one through U divides by the pivots."""
    back = fill.sweep(second, rising=False)
    products = _joined(fill.sweep(first, rising=True), back._replace(round=fill.rounds + back.round))
    stages = fill.rounds + fill.turns(rising=False) if first is fill.lower else fill.turns(rising=True)
    return _Quotients(products, fill.nodes + VECTOR_HEAD, fill.diagonal, stages)


def _joined(*lists: Products) -> Products:
    return Products(*map(np.concatenate, zip(*lists, strict=True)))


def _table(quotients: _Quotients, layout: StoreLayout, usual_products: int) -> _ScalarSteps:
    products, divided, divisors, stages = quotients
    span = layout.slots + VECTOR_HEAD
    # A target without products still has to be divided.
    is_bare = ~np.isin(stages * span + divided, products.round * span + products.target)
    nothing = np.full(is_bare.sum(), ZERO)
    sums = Sums.of(_joined(products, Products(stages[is_bare], divided[is_bare], nothing, nothing)))

    depth, width = _step_shape(sums, layout.padding)
    pieces = sums.cut(depth)
    divisor_of, stage_of = np.full((2, span), -1)
    divisor_of[divided], stage_of[divided] = divisors, stages
    is_divided = (pieces.later == 0) & (pieces.round == stage_of[pieces.target])
    columns = [pieces.target, np.where(is_divided, divisor_of[pieces.target], ONES), pieces.left, pieces.right]

    step, seat = _seats(pieces, width)
    steps = step.max() + 1
    room = layout.padding.room(steps, max(layout.tiles * usual_products // (depth * width), 1))
    slots = np.full((room, 2 + 2 * depth, width), ZERO, np.uint32)
    slots[:, 0], slots[:, 1] = SCRAP, ONES
    slots[step, :, seat] = np.column_stack(columns)
    return _ScalarSteps(slots, None if layout.padding is Padding.EXACT else np.array(steps, np.int32))


def _step_shape(sums: Sums, padding: Padding) -> tuple[int, int]:
    """The products in a piece, and the pieces in a step."""
    if is_cpu():
        return cheapest_depth(sums) if padding is Padding.EXACT else _USUAL_DEPTH, 1

    def cost(shape: tuple[int, int]) -> int:
        depth, width = shape
        steps = _seats(sums.cut(depth), width)[0].max() + 1
        return steps * (_ROWS_PER_STEP + width * (2 * depth + 3))

    return min(_WIDE_SHAPES, key=cost) if padding is Padding.EXACT else _USUAL_WIDE_SHAPE


def _seats(pieces: Pieces, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's step, and its place there. Pieces of one sum, or of different stages, never share a step."""
    if width == 1:
        return np.arange(len(pieces.target)), np.zeros(len(pieces.target), int)
    waves = pieces.round * (pieces.later.max() + 1) - pieces.later
    sizes = np.unique(waves, return_counts=True)[1]
    first_steps = starts_of(-(-sizes // width))
    seats = np.empty(len(waves), int)
    seats[np.argsort(waves, kind="stable")] = np.repeat(first_steps * width, sizes) + ranks_within(sizes)
    return np.divmod(seats, width)


@as_one_routine
def _run(table: _ScalarSteps, store: Array, factors: Array | None = None) -> Array:
    """The right operands and the divisors come from the `factors`, if not from the store."""
    slots = jnp.asarray(table.slots)
    depth = slots.shape[1] // 2 - 1

    # Each value is written one turn late: XLA copies an array that is read before it is updated.
    def step(number: Array, before: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        store = _written(*before)
        matrix = store if factors is None else factors
        target, divisor, *operands = (entry(slots, number, k) for k in range(slots.shape[1]))
        products = (_read(store, operands[k]) * _read(matrix, operands[depth + k]) for k in range(depth))
        total = functools.reduce(operator.add, products, _read(store, target))
        return store, target, quotient(total, _read(matrix, divisor))

    scrap = jnp.full(slots.shape[2], SCRAP, slots.dtype)
    steps = len(slots) if table.steps is None else table.steps
    return _written(*lax.fori_loop(0, steps, step, (store, scrap, _read(store, scrap))))


def _read(store: Array, slots: Array) -> Array:
    return row(store, slots[0]) if len(slots) == 1 else take(store, slots)


def _written(store: Array, slots: Array, values: Array) -> Array:
    if len(slots) == 1:
        return with_row(store, slots[0], values)
    return store.at[slots].set(values, mode="promise_in_bounds", wrap_negative_indices=False)
