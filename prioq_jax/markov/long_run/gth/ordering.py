"""Orders of elimination that keep the fill small, and the fill that an order causes."""

import functools
import heapq
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from prioq_jax.markov.graphs import share_soon_undone
from prioq_jax.markov.long_run.gth.dissection import Graph

_MOST_SCALAR_STATES = 20_000
_MOST_SCALAR_PRODUCTS = 1_500_000
# With more states, it takes seconds to find that there are too many products.
_QUICKLY_PLANNED_STATES = 4_000
# Where this share of the moves is soon undone, tiles take up to so many times the multiplications of single states.
_MOSTLY, _MOST_PADDING = 0.7, 50
_MOST_MULTIPLICATIONS = 2 * 10**11
_MOST_STORED = 2**28
_SMALL_TILE = 16
# A node with more predecessors is a hub, which comes late whatever edges they have already.
_MOST_COMPARED = 128
# A graph with more states than the first, and at most this width, is a band.
_LONG, _THIN = 20_000, 48
# One with more states and more width than these is not worth the seconds that it takes to find it too dense.
_LARGE, _THICK = 200_000, 1_500
# One-way cuts are tried if some count needs at most this share of a layer. A large chain is better iterated.
_NARROW_CUT = 0.6
# They leave one pivot to each round. In a small chain, that takes as long as so many times the multiplications.
_GAIN_OF_WHOLE_CUTS = 2
# Their small tiles are slower. Below the first figure, the search for a better order would take longer than it saves.
_FEW_MULTIPLICATIONS, _MOST_MULTIPLICATIONS_BY_COUNTS = 2 * 10**9, 10**10


class TooDense(ValueError):
    """A chain of so many states cannot be eliminated within the limits."""

    def __str__(self) -> str:
        return (
            f"this chain of {self.args[0]:,} states is too densely connected: eliminating it would pass the limit of "
            f"{_MOST_MULTIPLICATIONS:.0e} multiplications or {_MOST_STORED // 2**27} GiB; use smaller sizes"
        )


class Pivot(NamedTuple):
    """A node at the moment of its elimination, with its neighbours among the nodes that are left."""

    node: int
    predecessors: list[int]
    successors: list[int]


class Order(NamedTuple):
    """The states are cut into tiles, which are eliminated one by one.

    Tiles of one state have the least fill, and get their speed from the lanes. Larger ones are worth a matrix product.
    """

    tile: int
    places: np.ndarray  # [S]: each state's position among tiles × tile
    pivots: list[Pivot]

    @property
    def multiplications(self) -> int:
        return self.tile**3 * sum(len(pivot.predecessors) * len(pivot.successors) for pivot in self.pivots)


class Geometry(NamedTuple):
    """What is known of a chain's shape. No move changes a coordinate or a count by more than 1."""

    groups: list[np.ndarray] | None = None  # of states, in an order that is known to be good
    plane: np.ndarray | None = None  # [axes, S]: coordinates, if the states lie in a plane
    counts: np.ndarray | None = None  # [axes, S]: queue lengths, which may fall in a few of the states only


def choose_order(size: int, sources: np.ndarray, targets: np.ndarray, geometry: Geometry, *, by_tiles: bool) -> Order:
    """State by state if the chain is small, unless asked for `by_tiles`."""
    in_tiles = functools.cache(lambda: _by_tiles(size, sources, targets, geometry))

    def is_clearly_too_dense() -> bool:
        """Tiles are quick to plan. They tell nothing where moves go one way, as single states gain far more by that."""
        if size <= _QUICKLY_PLANNED_STATES or share_soon_undone(size, sources, targets) < _MOSTLY:
            return False
        return (order := in_tiles()) is None or order.multiplications > _MOST_PADDING * _MOST_SCALAR_PRODUCTS

    if size <= _MOST_SCALAR_STATES and not by_tiles and not is_clearly_too_dense():
        pivots = _within(_MOST_SCALAR_PRODUCTS, _least_fill_first(_Remaining(size, sources, targets)))
        if pivots is not None:
            return Order(1, np.arange(size), pivots)
    if (order := in_tiles()) is None:
        raise TooDense(size)
    return order


def _by_tiles(size: int, sources: np.ndarray, targets: np.ndarray, geometry: Geometry) -> Order | None:
    tile = _SMALL_TILE if size <= 8192 else 2 * _SMALL_TILE
    if geometry.groups is not None or size <= 3 * tile:
        return _in_tiles(sources, targets, geometry.groups or [np.arange(size)], tile, _MOST_MULTIPLICATIONS)
    return _by_dissection(size, sources, targets, geometry)


def _by_dissection(size: int, sources: np.ndarray, targets: np.ndarray, geometry: Geometry) -> Order | None:
    """The cheaper of two: with one-way cuts across the counts, and with whole cuts."""
    graph, one_way = Graph(size, sources, targets), None
    if geometry.counts is not None and size <= _LARGE:
        needed = graph.entered_from_above(geometry.counts)
        if needed.mean(axis=1).min() <= _NARROW_CUT:
            groups = graph.nested_dissection(3 * _SMALL_TILE, geometry.counts, needed)
            one_way = _in_tiles(sources, targets, groups, _SMALL_TILE, _MOST_MULTIPLICATIONS_BY_COUNTS)
    budget = one_way.multiplications if one_way else _MOST_MULTIPLICATIONS
    if one_way and size <= _LONG:
        budget *= _GAIN_OF_WHOLE_CUTS
    elif budget <= _FEW_MULTIPLICATIONS or (geometry.plane is None and size > _LARGE and graph.width > _THICK):
        return one_way
    return _in_tiles(sources, targets, *_groups_and_tile(graph, size, geometry.plane), budget) or one_way


def _groups_and_tile(graph: Graph, size: int, plane: np.ndarray | None) -> tuple[list[np.ndarray], int]:
    if plane is not None:
        return graph.nested_dissection(3 * _SMALL_TILE, plane), _SMALL_TILE
    if size > _LONG and graph.width <= _THIN:
        return graph.band(), _SMALL_TILE // 2 if graph.width <= _SMALL_TILE // 2 else _SMALL_TILE
    # Large tiles pay where the cuts are long, as they are in three dimensions.
    tile = _SMALL_TILE if size <= 8192 or graph.width**2 <= 5 * size else 2 * _SMALL_TILE
    return graph.nested_dissection(3 * tile), tile


def _in_tiles(
    sources: np.ndarray, targets: np.ndarray, groups: list[np.ndarray], tile: int, most_multiplications: int
) -> Order | None:
    places = _seated(groups, tile)
    tiles = places.max() // tile + 1
    rows, columns = np.divmod(np.unique(places[sources] // tile * tiles + places[targets] // tile), tiles)
    pivots = _within(most_multiplications // tile**3, map(_Remaining(tiles, rows, columns).bypass, range(tiles)))
    if pivots is None or tile**2 * sum(len(p.predecessors) + len(p.successors) for p in pivots) > _MOST_STORED:
        return None
    return Order(tile, places, pivots)


def _seated(groups: list[np.ndarray], tile: int) -> np.ndarray:
    """Each state's place. A group that does not fit starts a new tile, since sharing one ties their fill together."""
    places = np.empty(sum(map(len, groups)), int)
    taken = 0
    for group in groups:
        if taken % tile + len(group) > tile:
            taken += -taken % tile
        places[group] = taken + np.arange(len(group))
        taken += len(group)
    return places


class _Remaining:
    """The graph of the nodes that are not eliminated yet."""

    def __init__(self, size: int, sources: np.ndarray, targets: np.ndarray) -> None:
        self.before: list[set[int]] = [set() for _ in range(size)]
        self.after: list[set[int]] = [set() for _ in range(size)]
        for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
            if source != target:
                self.after[source].add(target)
                self.before[target].add(source)

    def bypass(self, node: int) -> Pivot:
        before, after = self.before, self.after
        for predecessor in before[node]:
            after[predecessor] |= after[node]
            after[predecessor] -= {node, predecessor}
        for successor in after[node]:
            before[successor] |= before[node]
            before[successor] -= {node, successor}
        return Pivot(node, list(before[node]), list(after[node]))


def _least_fill_first(graph: _Remaining) -> Iterator[Pivot]:
    """The next node is the one that leaves the fewest edges, which counts no edge that is there already."""
    before, after = graph.before, graph.after
    # Each node's successors and itself as the bits of a number, which are quick to compare.
    reached = [sum(1 << successor for successor in successors) | 1 << node for node, successors in enumerate(after)]

    def priority(node: int) -> tuple[int, int]:
        added = len(before[node]) * (len(after[node]) + 1)
        if len(before[node]) <= _MOST_COMPARED:
            added -= sum((reached[node] & reached[predecessor]).bit_count() for predecessor in before[node])
        return added - len(before[node]) - len(after[node]), node

    current = {node: priority(node) for node in range(len(after))}
    queue = sorted(current.values())
    while current:
        queued = heapq.heappop(queue)
        node = queued[1]
        if current.get(node) != queued:
            continue
        del current[node]
        yield graph.bypass(node)
        for predecessor in before[node]:
            reached[predecessor] = (reached[predecessor] | reached[node]) ^ 1 << node
        for neighbour in before[node] | after[node]:
            current[neighbour] = priority(neighbour)
            heapq.heappush(queue, current[neighbour])


def _within(budget: int, pivots: Iterable[Pivot]) -> list[Pivot] | None:
    """Gives up, with None, once they take more than `budget` products."""
    taken = []
    for pivot in pivots:
        budget -= len(pivot.predecessors) * len(pivot.successors)
        if budget < 0:
            return None
        taken.append(pivot)
    return taken
