"""Factor a leaky chain by a plan's tables, and solve with the factors.

This is the elimination of Grassmann, Taksar and Heyman by tiles: a pivot is the sum of what leaves, never a difference.
"""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.markov.dense import expected_times
from prioq_jax.markov.elimination.plan import Plan
from prioq_jax.markov.elimination.tables import ONES, Table
from prioq_jax.markov.indexing import take
from prioq_jax.markov.lanes import row


def factor(plan: Plan, weights: Array, leak: Array) -> Array:
    """The tiles [slots, tile, tile, B] of −Q + diag(leak), factored, from the moves' weights [M, B] and leak [S, B]."""
    tiles = _assemble(plan, weights, leak)

    def eliminate(number: Array, tiles: Array) -> Array:
        tiles = _run(plan.update, tiles, _product, "add", number)
        tiles = _run(plan.sum_rows, tiles, _product, "add", number)
        tiles = _run(plan.invert, tiles, _inverse, "set", number)
        return _run(plan.scale_rows, tiles, _product, "set", number)

    tiles = lax.fori_loop(0, plan.rounds, eliminate, tiles)
    return _run(plan.scale_columns, tiles, _product, "set")


def solve(plan: Plan, tiles: Array, vector: Array, *, transposed: bool = False) -> Array:
    """The row vector [S, B] times the inverse of the factored matrix; if `transposed`, the inverse times a column."""
    first, second = plan.column_sweeps if transposed else plan.row_sweeps
    count = len(plan.diagonal)
    lanes = vector.shape[-1]

    def times(vectors: list[Array], matrices: list[Array]) -> Array:
        return _product(vectors, [matrix.swapaxes(1, 2) for matrix in matrices] if transposed else matrices)

    places = plan.places + 2 * plan.tile
    vectors = jnp.zeros(((count + 2) * plan.tile, lanes)).at[places].set(vector, mode="promise_in_bounds")
    vectors = _run(first, vectors.reshape(count + 2, 1, plan.tile, lanes), times, "add", right=tiles)
    vectors = times([vectors], [take(tiles, jnp.pad(plan.diagonal, (2, 0)))])
    return take(_run(second, vectors, times, "add", right=tiles).reshape(-1, lanes), places)


def _assemble(plan: Plan, weights: Array, leak: Array) -> Array:
    """The tiles before any elimination: the weights in their cells, and each leak in the first column of its tile."""
    tile = plan.tile
    lanes = weights.shape[-1]
    first_column = jnp.arange(tile) * tile
    leak_cells = (jnp.append(plan.leaks, ONES)[:, None] * tile**2 + first_column).ravel()
    # States that only pad a tile leak at rate 1, and the same ones fill the tile ONES.
    leaks = jnp.ones((len(leak_cells), lanes)).at[plan.places].set(leak, mode="promise_in_bounds")
    cells = jnp.concatenate([plan.move_cells, leak_cells]).astype(jnp.int32)
    store = (
        jnp.zeros((plan.footprint, lanes)).at[cells].add(jnp.concatenate([weights, leaks]), mode="promise_in_bounds")
    )
    return store.reshape(plan.slots, tile, tile, lanes)


def _run(
    table: Table,
    store: Array,
    combine: Callable[[list[Array], list[Array]], Array],
    write: str,
    number: Array | None = None,
    right: Array | None = None,
) -> Array:
    """Run one round of a table, or all of it. The right operands come from `right`, if not from the store."""
    targets, lefts, rights, starts = map(jnp.asarray, table)

    def step(index: Array, store: Array) -> Array:
        left_tiles = [take(store, slots) for slots in row(lefts, index)]
        right_tiles = [take(store if right is None else right, slots) for slots in row(rights, index)]
        written = getattr(store.at[row(targets, index)], write)
        return written(combine(left_tiles, right_tiles), mode="promise_in_bounds", wrap_negative_indices=False)

    if number is None:
        return lax.fori_loop(0, starts[-1], step, store)
    return lax.fori_loop(row(starts, number), row(starts, number + 1), step, store)


def _product(left: list[Array], right: list[Array]) -> Array:
    """The sum of the products of tiles [G, rows, columns, B]."""
    if right[0].shape[1] == 1:
        return functools.reduce(operator.add, map(operator.mul, left, right))
    return jnp.einsum("gikb,gkjb->gijb", jnp.concatenate(left, axis=2), jnp.concatenate(right, axis=1))


def _inverse(moves: list[Array], exits: list[Array]) -> Array:
    return expected_times(moves[0], exits[0][:, :, :1])
