"""Turn an order of elimination into tables of operations. This runs once per pattern, on the host.

The matrix is stored as its non-zero tiles, fill included, each in a *slot*. The leak is one more column of tiles.
Pivots that do not depend on each other are eliminated together, in a *round*.
"""

import itertools
from typing import NamedTuple

import numpy as np

from prioq_jax._pytrees import pytree, static
from prioq_jax.markov.elimination.ordering import Order, Pivot
from prioq_jax.markov.elimination.tables import FIRST_FREE, ONES, SCRAP, ZERO, Products, StepShape, Table, pack
from prioq_jax.markov.indexing import Indices, ranks_within
from prioq_jax.markov.moves import Pattern
from prioq_jax.markov.padding import Fit, filled_up

# The room that a padded plan has for each tile, unless it needs more.
_USUAL_SLOTS = 8
_USUAL_PRODUCTS = 32
_USUAL_UPDATES = 256
# In float64 values. Beyond it, padding costs more than a compilation does.
_LARGEST_PADDED = 2**25


@pytree
class Plan:
    """How to factor −Q + diag(leak) as (I − L)·N⁻¹·(I − U), where L, N and U are non-negative."""

    places: Indices  # [S]: each state's position among tiles × tile
    move_cells: Indices  # [M]: each move's position in the flattened store
    diagonal: Indices  # [tiles]: the slots that become N
    leaks: Indices  # [tiles]: the slots whose first column holds the leak
    rounds: Indices  # how many there are
    # In each round of pivots: bring their rows and columns up to date, sum their rows, invert, and scale their rows.
    update: Table
    sum_rows: Table
    invert: Table
    scale_rows: Table
    scale_columns: Table
    row_sweeps: tuple[Table, Table]  # multiply a row vector by (I − U)⁻¹, and by (I − L)⁻¹
    column_sweeps: tuple[Table, Table]  # multiply a column vector by (I − L)⁻¹, and by (I − U)⁻¹
    tile: int = static()
    slots: int = static()

    @property
    def footprint(self) -> int:
        """The float64 values that one lane stores."""
        return self.slots * self.tile**2


class _Entries(NamedTuple):
    """Off-diagonal tiles, each in the row or the column of a pivot. Those of one pivot lie together."""

    pivot: np.ndarray
    other: np.ndarray
    slot: np.ndarray

    @classmethod
    def of(cls, pivots: list[Pivot], others: list[list[int]], first_slot: int) -> "_Entries":
        pivot = np.repeat([pivot.node for pivot in pivots], list(map(len, others)))
        other = np.fromiter(itertools.chain.from_iterable(others), int, len(pivot))
        return cls(pivot, other, first_slot + np.arange(len(pivot)))

    def where(self, kept: np.ndarray) -> "_Entries":
        return _Entries(self.pivot[kept], self.other[kept], self.slot[kept])


class _Store:
    """Which slot holds which tile, and in which round each pivot is eliminated."""

    def __init__(self, pivots: list[Pivot]) -> None:
        self.tiles = self.leak_column = len(pivots)
        self.nodes = np.arange(self.tiles)
        self.diagonal = FIRST_FREE + self.nodes
        self.lower = _Entries.of(pivots, [pivot.predecessors for pivot in pivots], FIRST_FREE + self.tiles)
        rows = [[*pivot.successors, self.leak_column] for pivot in pivots]
        self.upper = _Entries.of(pivots, rows, FIRST_FREE + self.tiles + len(self.lower.slot))
        self.row_sums = self.upper.slot[-1] + 1 + self.nodes
        self.slots = int(self.row_sums[-1]) + 1

        self.round_of = _rounds(pivots)
        self.rounds = int(self.round_of[self.leak_column])

        keys = [self._key(self.nodes, self.nodes)]
        keys += [self._key(self.lower.other, self.lower.pivot), self._key(self.upper.pivot, self.upper.other)]
        self._by_key = np.argsort(np.concatenate(keys))
        self._sorted_keys = np.concatenate(keys)[self._by_key]

    def slot_of(self, row: np.ndarray, column: np.ndarray | int) -> np.ndarray:
        return FIRST_FREE + self._by_key[np.searchsorted(self._sorted_keys, self._key(row, column))]

    def _key(self, row: np.ndarray, column: np.ndarray | int) -> np.ndarray:
        return row * (self.tiles + 1) + column


def make_plan(order: Order, sources: np.ndarray, targets: np.ndarray, pattern: Pattern, fit: Fit) -> Plan:
    """The plan for these moves, with room for all the states and moves of their `pattern`."""
    tile = order.tile
    store = _Store(order.pivots)
    # States that only pad the pattern share a tile of their own, which no table touches.
    needed_tiles = store.tiles + (pattern.size > len(order.places))
    tiles = fit.room(needed_tiles, 2 * pattern.size // tile)
    if fit.room(store.slots, _USUAL_SLOTS * tiles) * tile**2 > _LARGEST_PADDED:
        fit, tiles = Fit.EXACT, needed_tiles

    def table(products: Products, depth: int, usual_products: int = _USUAL_PRODUCTS) -> Table:
        if fit is Fit.EXACT:
            return pack(products, store.rounds, tile, shape=None)
        shape = StepShape(depth, width=16 if tile == 1 else 1)
        packed = pack(products, store.rounds, tile, shape)
        usual_steps = tiles * usual_products // (shape.depth * shape.width)
        return packed.with_room(fit.room(len(packed.targets), usual_steps), rounds=tiles)

    def sweep(entries: _Entries, *, rising: bool) -> Table:
        return table(_sweep(store, entries, rising=rising), depth=2)

    lower, upper = store.lower, store.upper
    upper_rounds = store.round_of[upper.pivot]
    inner_upper = upper.where(upper.other != store.leak_column)
    ones = np.full(len(upper.slot), ONES)
    at_once = np.zeros(len(lower.slot), int)
    move_cells = _cells(store, tile, order.places[sources], order.places[targets])
    return Plan(
        places=filled_up(order.places, pattern.size, store.tiles * tile),
        move_cells=filled_up(move_cells, len(pattern.sources), SCRAP * tile**2),
        diagonal=filled_up(store.diagonal, tiles, ZERO),
        leaks=filled_up(store.slot_of(store.nodes, store.leak_column), tiles, SCRAP),
        rounds=np.array(store.rounds, np.int32),
        update=table(_updates(store, tile), depth=2, usual_products=_USUAL_UPDATES),
        sum_rows=table(Products(upper_rounds, store.row_sums[upper.pivot], upper.slot, ones), depth=2),
        invert=table(Products(store.round_of[store.nodes], store.diagonal, store.diagonal, store.row_sums), depth=1),
        scale_rows=table(Products(upper_rounds, upper.slot, store.diagonal[upper.pivot], upper.slot), depth=1),
        scale_columns=table(Products(at_once, lower.slot, lower.slot, store.diagonal[lower.pivot]), depth=1),
        row_sweeps=(sweep(inner_upper, rising=True), sweep(lower, rising=False)),
        column_sweeps=(sweep(lower, rising=True), sweep(inner_upper, rising=False)),
        tile=tile,
        slots=fit.room(store.slots, _USUAL_SLOTS * tiles),
    )


def _rounds(pivots: list[Pivot]) -> np.ndarray:
    """Each pivot comes a round after the last one that touches it. The leak's column comes after them all."""
    rounds = [0] * len(pivots)
    for node, predecessors, successors in pivots:
        following = rounds[node] + 1
        for later in predecessors + successors:
            if rounds[later] < following:
                rounds[later] = following
    return np.array([*rounds, max(rounds) + 1])


def _updates(store: _Store, tile: int) -> Products:
    """Each tile in a pivot's column meets each tile in its row. The product is put off until its target is needed."""
    lower, upper = store.lower, store.upper
    pivots, row_starts, row_lengths = np.unique(upper.pivot, return_index=True, return_counts=True)
    assert len(pivots) == store.tiles, "every row has a leak"
    partners = row_lengths[lower.pivot]
    left = np.repeat(np.arange(len(partners)), partners)
    right = np.repeat(row_starts[lower.pivot], partners) + ranks_within(partners)
    if tile == 1:  # A state's returns to itself are never used.
        elsewhere = lower.other[left] != upper.other[right]
        left, right = left[elsewhere], right[elsewhere]
    row, column = lower.other[left], upper.other[right]
    needed_in = np.minimum(store.round_of[row], store.round_of[column])
    return Products(needed_in, store.slot_of(row, column), lower.slot[left], upper.slot[right])


def _sweep(store: _Store, entries: _Entries, *, rising: bool) -> Products:
    """Substitution through a triangular factor, from the first pivots to the last or back."""
    known, found = (entries.pivot, entries.other) if rising else (entries.other, entries.pivot)
    rounds = store.round_of[found] if rising else store.rounds - 1 - store.round_of[found]
    # The vector's first two tiles are its ZERO and SCRAP.
    return Products(rounds, found + 2, known + 2, entries.slot)


def _cells(store: _Store, tile: int, row_places: np.ndarray, column_places: np.ndarray) -> np.ndarray:
    """The positions in the flattened store of the matrix's entries."""
    row_tiles, row_offsets = np.divmod(row_places, tile)
    column_tiles, column_offsets = np.divmod(column_places, tile)
    return (store.slot_of(row_tiles, column_tiles) * tile + row_offsets) * tile + column_offsets
