"""Pack products of tiles into steps of one shape, which a single loop can run."""

from typing import NamedTuple

import numpy as np

from prioq_jax.markov.indexing import Indices, ranks_within, starts_of
from prioq_jax.markov.padding import filled_up

# Slots at the head of the store of tiles. ONES has ones in its first column, so a product with it sums each row.
ZERO, SCRAP, ONES, FIRST_FREE = range(4)

_DEPTHS = (1, 2, 3, 4, 6, 8)
_WIDTHS_FOR_SINGLE_STATES = (4, 16, 32, 64, 128)


class Products(NamedTuple):
    """`store[target] += store[left] @ store[right]`, each in a round. A round reads only what earlier ones wrote."""

    round: np.ndarray
    target: np.ndarray
    left: np.ndarray
    right: np.ndarray


class StepShape(NamedTuple):
    depth: int  # K, the products that are summed for each target
    width: int  # G, the targets


class Table(NamedTuple):
    """Steps of `store[targets] += Σ left @ right`."""

    targets: Indices  # [steps, G]
    left: Indices  # [steps, K, G]
    right: Indices  # [steps, K, G]
    starts: Indices  # [rounds + 1]: each round's first step

    def with_room(self, steps: int, rounds: int) -> "Table":
        """Made up with steps that are never run, and with empty rounds."""
        targets, left, right, starts = map(np.asarray, self)
        operands = (filled_up(table, steps) for table in (targets, left, right))
        return Table(*operands, filled_up(starts, rounds + 1, starts[-1]))  # type: ignore[call-arg]


def pack(products: Products, rounds: int, tile: int, shape: StepShape | None) -> Table:
    """The products in steps of this shape, or if None, of the shape that wastes least."""
    # A sum is all the products of one round with one target.
    span = products.target.max(initial=0) + 1
    keys = products.round * span + products.target
    order = np.argsort(keys, kind="stable")
    sum_keys, terms = np.unique(keys[order], return_counts=True)
    sum_rounds, sum_targets = np.divmod(sum_keys, span)
    depth, width = shape or _cheapest_shape(sum_rounds, terms, tile)

    # A long sum is cut into pieces, each of which takes a seat in a step of its round.
    pieces = _divide_up(terms, depth)
    pieces_by_round = np.bincount(sum_rounds, pieces, rounds).astype(int)
    starts = np.append(0, np.cumsum(_divide_up(pieces_by_round, width)))
    seats = np.repeat(starts[:-1] * width, pieces_by_round) + ranks_within(pieces_by_round)
    steps = max(starts[-1], 1)
    targets = np.full(steps * width, SCRAP, np.int32)
    targets[seats] = np.repeat(sum_targets, pieces)

    piece, term = np.divmod(ranks_within(terms), depth)
    step, seat = np.divmod(seats[np.repeat(starts_of(pieces), terms) + piece], width)
    operands = np.full((2, steps, depth, width), ZERO, np.int32)
    operands[:, step, term, seat] = products.left[order], products.right[order]
    return Table(targets.reshape(steps, width), operands[0], operands[1], starts.astype(np.int32))


def _cheapest_shape(sum_rounds: np.ndarray, terms: np.ndarray, tile: int) -> StepShape:
    # In products: a step has its overhead, and writing a target costs about as much as two products.
    overhead = 40 if tile == 1 else 1
    costs = {}
    for depth in _DEPTHS:
        pieces_by_round = np.bincount(sum_rounds, _divide_up(terms, depth)).astype(int)
        for width in _WIDTHS_FOR_SINGLE_STATES if tile == 1 else (1,):
            steps = _divide_up(pieces_by_round, width).sum()
            costs[StepShape(depth, width)] = steps * (overhead + width * (depth + 2))
    return min(costs, key=costs.__getitem__)


def _divide_up(counts: np.ndarray, divisor: int) -> np.ndarray:
    return -(-counts // divisor)
