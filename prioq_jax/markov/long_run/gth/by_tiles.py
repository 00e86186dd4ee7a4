"""The elimination of Grassmann, Taksar and Heyman by tiles, which are worth a matrix product.

A pivot is the sum of what leaves, never a difference. Tiles are [slots, tile, tile, B], and vectors [places, tile, B].
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.machinery.backend import is_cpu
from prioq_jax.machinery.indexing import Indices, take
from prioq_jax.machinery.lanes import computed_once, row
from prioq_jax.machinery.matrices import MOST_UNROLLED, fusing_matmul
from prioq_jax.machinery.padding import filled_up
from prioq_jax.machinery.pytrees import pytree
from prioq_jax.markov.long_run.gauss_jordan import expected_times
from prioq_jax.markov.long_run.gth import tile_steps
from prioq_jax.markov.long_run.gth.fill import SCRAP, VECTOR_HEAD, ZERO, Fill
from prioq_jax.markov.long_run.gth.layout import StoreLayout
from prioq_jax.markov.long_run.gth.tile_steps import StepTable
from prioq_jax.markov.resolvent import Inverse

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@pytree
class ByTiles:
    """How to factor −Q + diag(killing) as (N⁻¹ − L)·N·(N⁻¹ − U), where L, N and U are non-negative."""

    layout: StoreLayout
    diagonal: Indices  # [places]: the slots that become N
    rounds: Indices  # how many there are
    # In each round of pivots: sum their rows, invert, and add the ways through them to the later tiles.
    row_sums: StepTable
    inversions: StepTable
    updates: StepTable
    substitutions: StepTable

    lanes = 1

    @classmethod
    def planned(cls, fill: Fill, layout: StoreLayout) -> "ByTiles":
        return cls(
            layout,
            diagonal=np.pad(filled_up(fill.diagonal, layout.tiles, ZERO), (VECTOR_HEAD, 0), constant_values=ZERO),
            rounds=np.array(fill.rounds, np.int32),
            row_sums=tile_steps.row_sums(fill, layout),
            inversions=tile_steps.inversions(fill, layout),
            updates=tile_steps.updates(fill, layout),
            substitutions=tile_steps.substitutions(fill, layout),
        )

    def invert(self, weights: Array, killing: Array) -> Inverse:
        tiles = self._factor(weights, killing)
        return Inverse(
            of_row=lambda vector: self._of_row(tiles, vector),
            of_column=lambda vector: self._of_column(tiles, vector),
            of_first_state=lambda: self._of_row(tiles, jnp.zeros_like(killing).at[0].set(1), first_round=1),
        )

    def _factor(self, weights: Array, killing: Array) -> Array:
        tiles = self.layout.store(weights, killing)

        def eliminate(number: Array, before: tuple[Array, Array]) -> tuple[Array, Array]:
            def add_sums(leaving: Array, slots: Array, places: Array) -> Array:
                return leaving.at[places].add(take(before[0], slots).sum(axis=2), **_IN_BOUNDS)

            def invert(tiles: Array, slots: Array, places: Array) -> Array:
                times = expected_times(take(tiles, slots), take(leaving, places)[:, :, None])
                return tiles.at[slots].set(times, **_IN_BOUNDS)

            leaving = _run(self.row_sums, number, add_sums, before[1])
            tiles = _run(self.inversions, number, invert, before[0])
            return _run(self.updates, number, _bypass, tiles), leaving

        # The pivots that only fill a strip have exits too.
        leaving = jnp.zeros((len(self.diagonal), *tiles.shape[2:])).at[SCRAP].set(1)
        return lax.fori_loop(0, self.rounds, eliminate, (tiles, leaving))[0]

    def _of_row(self, tiles: Array, vector: Array, first_round: int = 0) -> Array:
        def pass_on(entering: Array, place: Array, pivot: Array, slots: Array, places: Array) -> Array:
            times = jnp.einsum("gib,gijb->gjb", take(entering, place), take(tiles, pivot))
            return entering.at[places].add(jnp.einsum("gib,gsijb->gsjb", times, take(tiles, slots)), **_IN_BOUNDS)

        entering = _run(self.substitutions, first_round, pass_on, self._placed(vector), rounds=2 - first_round)
        return self._by_state(jnp.einsum("pib,pijb->pjb", entering, take(tiles, self.diagonal)))

    def _of_column(self, tiles: Array, vector: Array) -> Array:
        """The transpose of `_of_row`, step by step."""

        def collect(gains: Array, place: Array, pivot: Array, slots: Array, places: Array) -> Array:
            onward = jnp.einsum("gsijb,gsjb->gib", take(tiles, slots), take(gains, places))
            return gains.at[place].add(jnp.einsum("gijb,gjb->gib", take(tiles, pivot), onward), **_IN_BOUNDS)

        gains = jnp.einsum("pijb,pjb->pib", take(tiles, self.diagonal), self._placed(vector))
        return self._by_state(_run(self.substitutions, 0, collect, gains, rounds=2, reverse=True))

    def _placed(self, vector: Array) -> Array:
        return self.layout.placed(vector).reshape(-1, self.layout.tile, vector.shape[-1])

    def _by_state(self, placed: Array) -> Array:
        return self.layout.by_state(placed.reshape(-1, placed.shape[-1]))


def _bypass(tiles: Array, pivot: Array, column: Array, line: Array, targets: Array) -> Array:
    # The chances come first: they are at most 1, where the times may be 1e304.
    chances = _products(take(tiles, pivot[:, None]), take(tiles, line), is_reused=True)[:, 0]
    return tiles.at[targets].add(_products(take(tiles, column), chances), **_IN_BOUNDS)


def _products(left: Array, right: Array, *, is_reused: bool = False) -> Array:
    """In a batch, each of a strip of tiles times each of another: [batch, left, right, tile, tile, B]."""
    batch, _, tile, *_ = left.shape
    # Cores share a written-out product better than they do the library's. Without optimisation it is far slower.
    if is_cpu() and batch > 1 and tile <= MOST_UNROLLED:
        products = fusing_matmul(left[:, :, None], right[:, None])
        return computed_once(products) if is_reused else products
    return jnp.einsum("grikb,gckjb->grcijb", left, right)


def _run(
    table: StepTable,
    number: Array | int,
    step: Callable[..., Array],
    array: Array,
    *,
    rounds: int = 1,
    reverse: bool = False,
) -> Array:
    """So many rounds of a table, from that one."""
    first, end = (row(jnp.asarray(table.starts), index) for index in (number, number + rounds))

    def advance(count: Array, array: Array) -> Array:
        index = first + end - 1 - count if reverse else count
        return step(array, *(row(jnp.asarray(column), index) for column in table.columns))

    return lax.fori_loop(first, end, advance, array)
