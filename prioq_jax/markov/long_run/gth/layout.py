"""Where a chain's moves and rates of killing lie in the store that an elimination works on."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.machinery.indexing import Indices, take
from prioq_jax.machinery.lanes import zero_after
from prioq_jax.machinery.padding import Padding, filled_up
from prioq_jax.machinery.pytrees import pytree, static
from prioq_jax.markov.long_run.gth.fill import ONES, SCRAP, VECTOR_HEAD, Fill
from prioq_jax.markov.long_run.gth.ordering import Order
from prioq_jax.markov.moves import Pattern

# The room that a padded store has for each tile, unless it needs more.
_USUAL_SLOTS = 8
# In float64 values. Beyond it, padding costs more than a compilation does.
_LARGEST_PADDED = 2**25


@pytree
class StoreLayout:
    places: Indices  # [S]: each state's position among tiles × tile
    move_cells: Indices  # [M]: each move's position in the flattened store
    killings: Indices  # [tiles]: the slots whose first column holds the rate of killing
    tile: int = static()
    slots: int = static()
    padding: Padding = static()

    @classmethod
    def of(
        cls,
        order: Order,
        fill: Fill,
        ends: tuple[np.ndarray, np.ndarray],
        pattern: Pattern,
        padding: Padding,
    ) -> "StoreLayout":
        """For the moves with these `ends`, with room for all of their `pattern`."""
        tile, slots = order.tile, fill.slots
        # States that only pad the pattern share a tile of their own.
        needed_tiles = fill.tiles + (pattern.size > len(order.places))
        tiles = padding.room(needed_tiles, 2 * pattern.size // tile)
        if padding.room(slots, _USUAL_SLOTS * tiles) * tile**2 > _LARGEST_PADDED:
            padding, tiles = Padding.EXACT, needed_tiles
        (rows, row_offsets), (columns, column_offsets) = (np.divmod(order.places[end], tile) for end in ends)
        cells = (fill.slot_of(rows, columns) * tile + row_offsets) * tile + column_offsets
        if tile == 1:  # A state's moves to itself change nothing, and its diagonal becomes the sum of the others.
            cells = np.where(rows == columns, SCRAP, cells)
        return cls(
            places=filled_up(order.places, pattern.size, fill.tiles * tile),
            move_cells=filled_up(cells, len(pattern.sources), SCRAP * tile**2),
            killings=filled_up(fill.slot_of(fill.nodes, fill.killing_column), tiles, SCRAP),
            tile=tile,
            slots=padding.room(slots, _USUAL_SLOTS * tiles),
            padding=padding,
        )

    @property
    def tiles(self) -> int:
        return len(self.killings)

    @property
    def footprint(self) -> int:
        """The float64 values that one lane stores."""
        return self.slots * self.tile**2

    def store(self, weights: Array, killing: Array) -> Array:
        """The weights [M, B] in their cells, and each killing [S, B] in its tile's first column.

        It is [slots, tile, tile, B], or [slots, B] for single states.
        """
        tile = self.tile
        lanes = weights.shape[-1]
        first_column = jnp.arange(tile) * tile
        killing_cells = (jnp.append(self.killings, ONES)[:, None] * tile**2 + first_column).ravel()
        # States that only pad a tile are killed at rate 1, and the same ones fill the tile ONES.
        killings = jnp.ones((len(killing_cells), lanes)).at[self.places].set(killing, mode="promise_in_bounds")
        cells = jnp.concatenate([self.move_cells, killing_cells]).astype(jnp.int32)
        values = jnp.concatenate([weights, killings])
        shape = (self.slots,) if tile == 1 else (self.slots, tile, tile)
        # XLA would keep plain zeros as a second store, to copy from.
        zeros = jnp.broadcast_to(zero_after(values[0]), (*shape, lanes))
        return zeros.at[jnp.unravel_index(cells, shape)].add(values, mode="promise_in_bounds")

    def placed(self, vector: Array) -> Array:
        """A vector [S, B] as sweeps need it: [(VECTOR_HEAD + tiles) × tile, B]."""
        blank = jnp.zeros(((VECTOR_HEAD + self.tiles) * self.tile, vector.shape[-1]))
        return blank.at[self.places + VECTOR_HEAD * self.tile].set(vector, mode="promise_in_bounds")

    def by_state(self, placed: Array) -> Array:
        return take(placed, self.places + VECTOR_HEAD * self.tile)
