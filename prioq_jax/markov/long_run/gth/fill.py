"""Where an order of elimination makes entries, and the products that give them. The host works this out once.

The matrix is stored as its non-zero tiles, fill included, each in a *slot*. The killing is one more column of tiles.
Pivots that do not depend on each other are eliminated together, in a *round*.
"""

import itertools
from typing import NamedTuple

import numpy as np

from prioq_jax.machinery.indexing import ranks_within
from prioq_jax.markov.long_run.gth.ordering import Pivot

# Slots at the head of the store. Single states use ONES as the factor of a plain sum, and where nothing divides.
ZERO, SCRAP, ONES, FIRST_FREE = range(4)
# A vector's tiles come after a ZERO and a SCRAP of its own.
VECTOR_HEAD = 2


class Products(NamedTuple):
    """`store[target] += store[left] @ store[right]`, each in a round. A round reads only what earlier ones wrote."""

    round: np.ndarray
    target: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def where(self, kept: np.ndarray) -> "Products":
        return Products(*(column[kept] for column in self))


class TileEntries(NamedTuple):
    """Off-diagonal tiles, each in the row or the column of a pivot. Those of one pivot lie together."""

    pivot: np.ndarray
    other: np.ndarray
    slot: np.ndarray

    @classmethod
    def of(cls, pivots: list[Pivot], others: list[list[int]], first_slot: int) -> "TileEntries":
        pivot = np.repeat([pivot.node for pivot in pivots], list(map(len, others)))
        other = np.fromiter(itertools.chain.from_iterable(others), int, len(pivot))
        return cls(pivot, other, first_slot + np.arange(len(pivot)))

    def where(self, kept: np.ndarray) -> "TileEntries":
        return TileEntries(*(column[kept] for column in self))


class Fill:
    """Which slot holds which tile, and in which round each pivot is eliminated."""

    def __init__(self, pivots: list[Pivot]) -> None:
        self._pivots = pivots
        self.tiles = self.killing_column = len(pivots)
        self.nodes = np.arange(self.tiles)
        self.diagonal = FIRST_FREE + self.nodes
        self.lower = TileEntries.of(pivots, [pivot.predecessors for pivot in pivots], FIRST_FREE + self.tiles)
        rows = [[*pivot.successors, self.killing_column] for pivot in pivots]
        self.upper = TileEntries.of(pivots, rows, FIRST_FREE + self.tiles + len(self.lower.slot))
        self.upper_without_killing = self.upper.where(self.upper.other != self.killing_column)
        self.slots = int(self.upper.slot[-1]) + 1

        self.round_of = _rounds(pivots)
        self.rounds = int(self.round_of[self.killing_column])

        keys = [self._key(self.nodes, self.nodes)]
        keys += [self._key(self.lower.other, self.lower.pivot), self._key(self.upper.pivot, self.upper.other)]
        self._by_key = np.argsort(np.concatenate(keys))
        self._sorted_keys = np.concatenate(keys)[self._by_key]

    def slot_of(self, row: np.ndarray, column: np.ndarray | int) -> np.ndarray:
        return FIRST_FREE + self._by_key[np.searchsorted(self._sorted_keys, self._key(row, column))]

    def updates(self) -> Products:
        """Each tile in a pivot's column meets each in its row. The product is put off until its target is needed."""
        lower, upper = self.lower, self.upper
        pivots, row_starts, row_lengths = np.unique(upper.pivot, return_index=True, return_counts=True)
        assert len(pivots) == self.tiles, "every row has a rate of killing"
        partners = row_lengths[lower.pivot]
        left = np.repeat(np.arange(len(partners)), partners)
        right = np.repeat(row_starts[lower.pivot], partners) + ranks_within(partners)
        row, column = lower.other[left], upper.other[right]
        needed_in = np.minimum(self.round_of[row], self.round_of[column])
        return Products(needed_in, self.slot_of(row, column), lower.slot[left], upper.slot[right])

    def row_sums(self, slots: np.ndarray) -> Products:
        """Sum each pivot's row into its one of the `slots`."""
        upper = self.upper
        return Products(self.round_of[upper.pivot], slots[upper.pivot], upper.slot, np.full(len(upper.slot), ONES))

    def sweep(self, entries: TileEntries, *, rising: bool) -> Products:
        """Substitution through a triangular factor, from the first pivots to the last or back."""
        known, found = (entries.pivot, entries.other) if rising else (entries.other, entries.pivot)
        return Products(self.turns(rising=rising)[found], found + VECTOR_HEAD, known + VECTOR_HEAD, entries.slot)

    def turns(self, *, rising: bool) -> np.ndarray:
        """The round in which a sweep finds each tile of the vector."""
        rounds = self.round_of[self.nodes]
        return rounds if rising else self.rounds - 1 - rounds

    def reached_from(self, tile: int) -> np.ndarray:
        """Whether a rising sweep through U carries anything from that tile to each one."""
        reached = {tile}
        for node, _, successors in self._pivots:
            if node in reached:
                reached.update(successors)
        return np.isin(self.nodes, list(reached))

    def _key(self, row: np.ndarray, column: np.ndarray | int) -> np.ndarray:
        return row.astype(np.int64) * (self.tiles + 1) + column


def _rounds(pivots: list[Pivot]) -> np.ndarray:
    """Each pivot comes a round after the last one that touches it. The killing's column comes after them all."""
    rounds = [0] * len(pivots)
    for node, predecessors, successors in pivots:
        following = rounds[node] + 1
        for later in predecessors + successors:
            if rounds[later] < following:
                rounds[later] = following
    return np.array([*rounds, max(rounds) + 1])
