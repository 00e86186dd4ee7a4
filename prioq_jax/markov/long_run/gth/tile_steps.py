"""The steps of an elimination by tiles, as tables that the host makes once.

A step costs as much as several products of tiles, so each takes a whole *strip* of them, made up with ZERO. In a large
chain it takes a *batch* of strips that do not depend on each other, which is then also worth several cores.
"""

import itertools
from typing import NamedTuple

import numpy as np

from prioq_jax.machinery.indexing import Indices, ranks_within, starts_of
from prioq_jax.machinery.padding import Padding, filled_up
from prioq_jax.markov.long_run.gth.fill import SCRAP, VECTOR_HEAD, ZERO, Fill, TileEntries
from prioq_jax.markov.long_run.gth.layout import StoreLayout

_WIDTHS = (1, 2, 3, 4, 5, 6, 8)
_BATCHES = (1, 2, 4, 8, 16)
_USUAL_WIDTH = 4
_WIDE_ROUND = 32  # pivots
# What a step costs beside its own work, in products of 16 × 16 tiles.
_OVERHEAD = 12
# In float64 values. A step that makes more would outgrow the cache.
_MOST_IN_A_STEP = 2**16
# The steps that a padded table has room for with each tile, unless it needs more.
_USUAL_STEPS, _USUAL_UPDATES = 8, 16


class StepTable(NamedTuple):
    """A row of each column for each step. The steps of a round lie together."""

    columns: tuple[Indices, ...]
    starts: Indices  # [rounds + 1]: each round's first step


class _Strips(NamedTuple):
    owners: np.ndarray  # [strips], ascending
    members: np.ndarray  # [strips, width]: their numbers, made up with −1

    @classmethod
    def of(cls, owners: np.ndarray, width: int) -> "_Strips":
        """Each owner's members, in strips of their own."""
        distinct, sizes = np.unique(owners, return_counts=True)
        counts = -(-sizes // width)
        seats = np.repeat(starts_of(counts) * width, sizes) + ranks_within(sizes)
        members = np.full(counts.sum() * width, -1)
        members[seats] = np.argsort(owners, kind="stable")
        return cls(np.repeat(distinct, counts), members.reshape(-1, width))

    def holding(self, values: np.ndarray, filler: int) -> np.ndarray:
        """From a row for each member."""
        return filled_up(values.astype(np.int32, copy=False), len(values) + 1, filler)[self.members]


def row_sums(fill: Fill, layout: StoreLayout) -> StepTable:
    """Tiles in the rows of a round's pivots, and those pivots' places in a vector."""
    upper = fill.upper
    rounds = fill.round_of[upper.pivot]
    strips = _Strips.of(rounds, _width(rounds, layout, times=4))
    columns = (strips.holding(upper.slot, ZERO), strips.holding(upper.pivot + VECTOR_HEAD, SCRAP))
    return _table(columns, strips.owners, fill, layout, _USUAL_STEPS)


def inversions(fill: Fill, layout: StoreLayout) -> StepTable:
    """The slots of a round's pivots, and their places in a vector."""
    rounds = fill.round_of[fill.nodes]
    has_wide_rounds = layout.padding is Padding.EXACT and fill.tiles > _WIDE_ROUND * fill.rounds
    strips = _Strips.of(rounds, _width(rounds, layout, times=4 if has_wide_rounds else 1))
    columns = (strips.holding(fill.diagonal, SCRAP), strips.holding(fill.nodes + VECTOR_HEAD, SCRAP))
    return _table(columns, strips.owners, fill, layout, 1)


def updates(fill: Fill, layout: StoreLayout) -> StepTable:
    """Batches of a pivot's slot, a strip of its column, one of its row, and the block of tiles that the two meet in."""
    lower, upper = fill.lower, fill.upper
    batch, height, width = _block_shape(fill, layout)
    in_column, in_row = _Strips.of(lower.pivot, height), _Strips.of(upper.pivot, width)
    by_round = np.argsort(fill.round_of[in_column.owners], kind="stable")
    row_strips = np.bincount(in_row.owners, minlength=fill.tiles)
    partners = row_strips[in_column.owners[by_round]]
    left = np.repeat(by_round, partners)
    pivots = in_column.owners[left]
    right = starts_of(row_strips)[pivots] + ranks_within(partners)

    rows, columns = np.broadcast_arrays(
        in_column.holding(lower.other, -1)[left, :, None], in_row.holding(upper.other, -1)[right, None, :]
    )
    exists = (rows >= 0) & (columns >= 0)
    targets = np.full(exists.shape, SCRAP, np.int32)
    targets[exists] = fill.slot_of(rows[exists], columns[exists])
    factors = (in_column.holding(lower.slot, ZERO)[left], in_row.holding(upper.slot, ZERO)[right])
    batches = _Strips.of(fill.round_of[pivots], batch)
    operands = (batches.holding(slots, ZERO) for slots in (fill.diagonal[pivots], *factors))
    return _table((*operands, batches.holding(targets, SCRAP)), batches.owners, fill, layout, _USUAL_UPDATES)


def substitutions(fill: Fill, layout: StoreLayout) -> StepTable:
    """Batches of a tile's place in a vector, its pivot's slot, a strip of its row, and the places of those columns.

    The rows of U go from the first pivots to the last, and then those of L back. The table has two rounds, of which
    a vector that holds only the first state needs just the second.
    """
    upper, lower = fill.upper_without_killing, fill.lower
    by_row = (upper, TileEntries(lower.other, lower.pivot, lower.slot))
    rows, columns, slots = map(np.concatenate, zip(*by_row, strict=True))
    is_in_lower = rows > columns
    half_rows = 2 * rows + is_in_lower
    strips = _Strips.of(half_rows, _width(half_rows, layout))
    tiles, is_on_way_back = np.divmod(strips.owners, 2)

    is_reached = fill.reached_from(int(layout.places[0]) // layout.tile)
    rounds = fill.round_of[tiles]
    waves = np.where(is_on_way_back, 3 * fill.rounds - rounds, is_reached[tiles] * fill.rounds + rounds)
    batches = _Strips.of(waves, _batch(waves, strips.members.shape[1], layout))
    parts = (
        batches.holding(tiles + VECTOR_HEAD, SCRAP),
        batches.holding(fill.diagonal[tiles], ZERO),
        batches.holding(strips.holding(slots, ZERO), ZERO),
        batches.holding(strips.holding(columns + VECTOR_HEAD, SCRAP), SCRAP),
    )
    starts = np.array([0, np.searchsorted(batches.owners, fill.rounds), len(batches.owners)], np.int32)
    return _table(parts, batches.owners, fill, layout, _USUAL_STEPS)._replace(starts=starts)


def _width(owners: np.ndarray, layout: StoreLayout, times: int = 1) -> int:
    """That of the cheapest strips."""
    if layout.padding is not Padding.EXACT:
        return times * _USUAL_WIDTH
    sizes = np.bincount(owners)
    return min((times * width for width in _WIDTHS), key=lambda width: (-(-sizes // width)).sum() * (width + _OVERHEAD))


def _batch(waves: np.ndarray, width: int, layout: StoreLayout) -> int:
    """The cheapest for strips of this width, each in its wave."""
    if layout.padding is not Padding.EXACT:
        return 1
    sizes = np.bincount(waves)
    return min(_BATCHES, key=lambda batch: (-(-sizes // batch)).sum() * (batch * width + 4 * _OVERHEAD))


def _block_shape(fill: Fill, layout: StoreLayout) -> tuple[int, ...]:
    """The blocks in a batch, and their height and width."""
    if layout.padding is not Padding.EXACT:
        return 1, _USUAL_WIDTH, _USUAL_WIDTH
    in_column, in_row = (np.bincount(own.pivot, minlength=fill.tiles) for own in (fill.lower, fill.upper))
    overhead = 2 * _OVERHEAD * (16 / layout.tile) ** 3
    costs = {}
    for height, width in itertools.product(_WIDTHS, repeat=2):
        by_round = np.bincount(fill.round_of[fill.nodes], -(-in_column // height) * -(-in_row // width))
        for batch in _BATCHES:
            if batch * height * width * layout.tile**2 <= _MOST_IN_A_STEP:
                steps = np.ceil(by_round / batch).sum()
                costs[batch, height, width] = steps * (overhead + batch * (height + 1) * (width + 1))
    return min(costs, key=costs.__getitem__)


def _table(
    columns: tuple[np.ndarray, ...], rounds: np.ndarray, fill: Fill, layout: StoreLayout, usual: int
) -> StepTable:
    """With steps that are never run and with empty rounds, as the layout's padding asks."""
    round_count = fill.rounds if layout.padding is Padding.EXACT else layout.tiles
    starts = np.searchsorted(rounds, np.arange(round_count + 1)).astype(np.int32)
    steps = layout.padding.room(max(len(rounds), 1), layout.tiles * usual)
    return StepTable(tuple(filled_up(column.astype(np.int32, copy=False), steps, SCRAP) for column in columns), starts)
