"""Turn a chain's pattern into tables of operations. This runs once per pattern, on the host.

The states are cut into tiles, and the matrix is stored as its non-zero tiles, fill included. A small chain has tiles
of one state, and gets its speed from the lanes. A large one has tiles that are worth a matrix product.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from prioq_jax.markov.elimination.ordering import Pivot, nested_dissection, trace_fill

# Slots at the head of the store of tiles. ONES has ones in its first column, so a product with it sums each row.
ZERO, SCRAP, ONES, _FIRST_FREE = range(4)

_MOST_SCALAR_STATES = 20_000
_MOST_SCALAR_PRODUCTS = 1_500_000
_MOST_MULTIPLICATIONS = 2 * 10**11
_MOST_STORED = 2**28


class Table(NamedTuple):
    """Steps of `store[targets] += Σ left @ right`, each with G targets and K products a target."""

    targets: np.ndarray  # [steps, G]
    left: np.ndarray  # [steps, K, G]
    right: np.ndarray  # [steps, K, G]
    starts: np.ndarray  # [rounds + 1]: each round's first step. A round reads only what earlier rounds wrote.


class _Entries(NamedTuple):
    """Off-diagonal tiles, each in the row or the column of a pivot."""

    pivot: np.ndarray
    other: np.ndarray
    slot: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """How to factor −Q + diag(leak) as (I − L)·N⁻¹·(I − U), where L, N and U are non-negative."""

    tile: int
    places: np.ndarray  # [S]: each state's position among tiles × tile
    move_cells: np.ndarray  # [M]: each move's position in the flattened store
    slots: int
    diagonal: np.ndarray  # [tiles]: the slots that become N
    leaks: np.ndarray  # [tiles]: the slots whose first column holds the leak
    # In each round of pivots: bring their rows and columns up to date, sum their rows, invert, and scale their rows.
    update: Table
    sum_rows: Table
    invert: Table
    scale_rows: Table
    scale_columns: Table
    rounds: np.ndarray  # [tiles]
    lower: _Entries
    upper: _Entries

    @property
    def footprint(self) -> int:
        """The float64 values that one lane stores."""
        return self.slots * self.tile**2

    @functools.cached_property
    def row_sweeps(self) -> tuple[Table, Table]:
        """Multiply a row vector by (I − U)⁻¹, and by (I − L)⁻¹."""
        return self._sweep(self.upper, rising=True), self._sweep(self.lower, rising=False)

    @functools.cached_property
    def column_sweeps(self) -> tuple[Table, Table]:
        """Multiply a column vector by (I − L)⁻¹, and by (I − U)⁻¹."""
        return self._sweep(self.lower, rising=True), self._sweep(self.upper, rising=False)

    def _sweep(self, entries: _Entries, *, rising: bool) -> Table:
        known, found = (entries.pivot, entries.other) if rising else (entries.other, entries.pivot)
        rounds = self.rounds[found] if rising else self.rounds.max() - self.rounds[found]
        # The vector's first two tiles are its ZERO and SCRAP.
        return _table(rounds, found + 2, known + 2, entries.slot, self.rounds.max() + 1, self.tile)


def make_plan(size: int, sources: np.ndarray, targets: np.ndarray, groups: list[np.ndarray] | None = None) -> Plan:
    """Plan for the moves from `sources` to `targets`. A large chain is eliminated in `groups`, if given."""
    if size <= _MOST_SCALAR_STATES:
        pivots = trace_fill(size, sources, targets, greedy=True, budget=_MOST_SCALAR_PRODUCTS)
        if pivots is not None:
            return _schedule(pivots, 1, np.arange(size), sources, targets)
    tile = 16 if size < 6_000 else 32
    places = _seated(groups or nested_dissection(size, sources, targets, 3 * tile), tile)
    tiles = places.max() // tile + 1
    rows, columns = np.divmod(np.unique(places[sources] // tile * tiles + places[targets] // tile), tiles)
    pivots = trace_fill(tiles, rows, columns, greedy=False, budget=_MOST_MULTIPLICATIONS // tile**3)
    if pivots is None or tile**2 * sum(len(p.predecessors) + len(p.successors) for p in pivots) > _MOST_STORED:
        raise ValueError(
            f"this chain of {size:,} states is too densely connected: eliminating it would pass the limit of "
            f"{_MOST_MULTIPLICATIONS:.0e} multiplications or {_MOST_STORED // 2**27} GiB; use smaller sizes"
        )
    return _schedule(pivots, tile, places, sources, targets)


def _seated(groups: list[np.ndarray], tile: int) -> np.ndarray:
    """Each state's place. A group that does not fit starts a new tile, since sharing one ties their fill together."""
    places, taken = np.empty(sum(map(len, groups)), int), 0
    for group in groups:
        if taken % tile + len(group) > tile:
            taken += -taken % tile
        places[group], taken = taken + np.arange(len(group)), taken + len(group)
    return places


def _schedule(pivots: list[Pivot], tile: int, places: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> Plan:
    tiles = len(pivots)
    nodes, leak = np.arange(tiles), tiles  # the leak is one more column
    rounds = np.zeros(tiles + 1, int)
    for node, predecessors, successors in pivots:
        later = predecessors + successors
        rounds[later] = np.maximum(rounds[later], rounds[node] + 1)
    count = rounds[leak] = rounds.max() + 1

    order = np.array([pivot.node for pivot in pivots])
    heights, lower_rows = _ragged([pivot.predecessors for pivot in pivots])
    widths, upper_columns = _ragged([[*pivot.successors, leak] for pivot in pivots])
    lower_pivots, upper_pivots = np.repeat(order, heights), np.repeat(order, widths)
    rows, columns = (
        np.concatenate([nodes, lower_rows, upper_pivots]),
        np.concatenate([nodes, lower_pivots, upper_columns]),
    )
    keys = rows * (tiles + 1) + columns
    by_key = np.argsort(keys)
    diagonal, lower, upper = np.split(_FIRST_FREE + np.arange(len(keys)), [tiles, tiles + len(lower_rows)])
    exits = _FIRST_FREE + len(keys) + nodes

    def slot_of(row: np.ndarray, column: np.ndarray | int) -> np.ndarray:
        return _FIRST_FREE + by_key[np.searchsorted(keys[by_key], row * (tiles + 1) + column)]

    # Each tile in a pivot's column meets each tile in its row.
    partners = np.repeat(widths, heights)
    left = np.repeat(np.arange(len(lower)), partners)
    right = np.repeat(np.repeat(np.cumsum(widths) - widths, heights), partners) + _ranks(partners)
    if tile == 1:  # a state's returns to itself are never used
        left, right = (side[lower_rows[left] != upper_columns[right]] for side in (left, right))
    row, column = lower_rows[left], upper_columns[right]
    needed = np.minimum(rounds[row], rounds[column])

    (source_tiles, source_offsets), (target_tiles, target_offsets) = (
        divmod(places[x], tile) for x in (sources, targets)
    )
    real = upper_columns != leak
    return Plan(
        tile=tile,
        places=places,
        move_cells=(slot_of(source_tiles, target_tiles) * tile + source_offsets) * tile + target_offsets,
        slots=exits[-1] + 1,
        diagonal=diagonal,
        leaks=slot_of(nodes, leak),
        update=_table(needed, slot_of(row, column), lower[left], upper[right], count, tile),
        sum_rows=_table(rounds[upper_pivots], exits[upper_pivots], upper, np.full(len(upper), ONES), count, tile),
        invert=_table(rounds[nodes], diagonal, diagonal, exits, count, tile),
        scale_rows=_table(rounds[upper_pivots], upper, diagonal[upper_pivots], upper, count, tile),
        scale_columns=_table(0 * lower, lower, lower, diagonal[lower_pivots], 1, tile),
        rounds=rounds[nodes],
        lower=_Entries(lower_pivots, lower_rows, lower),
        upper=_Entries(upper_pivots[real], upper_columns[real], upper[real]),
    )


def _table(
    rounds: np.ndarray, targets: np.ndarray, left: np.ndarray, right: np.ndarray, count: int, tile: int
) -> Table:
    """Pack products into steps of one shape, chosen to waste the least on padding and on the steps themselves."""
    span = targets.max(initial=0) + 1
    order = np.argsort(rounds * span + targets, kind="stable")
    keys, terms = np.unique((rounds * span + targets)[order], return_counts=True)
    sum_rounds, sum_targets = np.divmod(keys, span)

    def pieces_per_round(depth: int) -> np.ndarray:
        return np.bincount(sum_rounds, -(-terms // depth), count).astype(int)

    def cost(shape: tuple[int, int]) -> float:
        depth, width = shape
        # In products: a step has its overhead, and writing a target costs about as much as two products.
        overhead = 40 if tile == 1 else 1
        return float((-(-pieces_per_round(depth) // width)).sum() * (overhead + width * (depth + 2)))

    widths = (4, 16, 32, 64, 128) if tile == 1 else (1,)
    depth, width = min(((depth, width) for depth in (1, 2, 3, 4, 6, 8) for width in widths), key=cost)
    pieces, per_round = -(-terms // depth), pieces_per_round(depth)
    starts = np.concatenate([[0], np.cumsum(-(-per_round // width))])
    seats = np.repeat(starts[:-1] * width, per_round) + _ranks(per_round)  # of each piece of a sum
    piece, term = np.divmod(_ranks(terms), depth)
    step, seat = np.divmod(seats[np.repeat(np.cumsum(pieces) - pieces, terms) + piece], width)

    steps = max(starts[-1], 1)
    packed_targets = np.full(steps * width, SCRAP, np.int32)
    packed_targets[seats] = np.repeat(sum_targets, pieces)
    operands = np.full((2, steps, depth, width), ZERO, np.int32)
    operands[:, step, term, seat] = left[order], right[order]
    return Table(packed_targets.reshape(steps, width), operands[0], operands[1], starts.astype(np.int32))


def _ragged(lists: list[list[int]]) -> tuple[np.ndarray, np.ndarray]:
    return np.array([len(items) for items in lists]), np.array([item for items in lists for item in items], int)


def _ranks(lengths: np.ndarray) -> np.ndarray:
    """0, 1, ... within each of consecutive groups of these lengths."""
    return np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
