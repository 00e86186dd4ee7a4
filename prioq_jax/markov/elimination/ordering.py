"""Orders of elimination that keep the fill small, and the fill that an order causes."""

import heapq
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array


class Pivot(NamedTuple):
    """A node at the moment of its elimination, with its neighbours among the nodes that are left."""

    node: int
    predecessors: list[int]
    successors: list[int]


def trace_fill(size: int, sources: np.ndarray, targets: np.ndarray, *, greedy: bool, budget: int) -> list[Pivot] | None:
    """Eliminate a graph's nodes by number or, if `greedy`, cheapest first (Markowitz's rule).

    Gives up, with None, once that takes more than `budget` products.
    """
    before: list[set[int]] = [set() for _ in range(size)]
    after: list[set[int]] = [set() for _ in range(size)]
    for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
        if source != target:
            after[source].add(target)
            before[target].add(source)

    def priority(node: int) -> tuple[int, int]:
        return (len(before[node]) * len(after[node]) if greedy else 0, node)

    queue, gone, pivots = sorted(map(priority, range(size))), [False] * size, []
    while queue:
        queued = heapq.heappop(queue)
        node = queued[1]
        if gone[node] or queued != priority(node):
            continue
        gone[node], budget = True, budget - len(before[node]) * len(after[node])
        if budget < 0:
            return None
        for neighbours, their_side, gained in ((before[node], after, after[node]), (after[node], before, before[node])):
            for other in neighbours:
                their_side[other] |= gained
                their_side[other] -= {node, other}
        if greedy:
            for other in before[node] | after[node]:
                heapq.heappush(queue, priority(other))
        pivots.append(Pivot(node, list(before[node]), list(after[node])))
    return pivots


def nested_dissection(size: int, sources: np.ndarray, targets: np.ndarray, smallest: int) -> list[np.ndarray]:
    """Groups of nodes, each separator after the parts that it separates, down to parts of `smallest` nodes."""
    graph = csr_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))
    graph = (graph + graph.T).tocsr()

    def dissect(nodes: np.ndarray) -> list[np.ndarray]:
        if len(nodes) <= smallest:
            return [nodes]
        part = graph[nodes][:, nodes]
        count, component = csgraph.connected_components(part, directed=False)
        if count > 1:
            sizes = np.bincount(component)
            pieces = np.split(nodes[np.argsort(component, kind="stable")], np.cumsum(sizes)[:-1])
            return [group for piece in pieces for group in dissect(piece)]
        separator = _separator(part)
        return [*dissect(nodes[~separator]), nodes[separator]]

    # A node that is joined to very many others, as after a reset, would put all nodes within two steps of each other.
    degrees = np.diff(graph.indptr)
    hubs = degrees > max(10 * np.median(degrees), np.sqrt(size))
    groups, rank, ranked = [], np.full(size, size), 0
    for group in filter(len, [*dissect(np.flatnonzero(~hubs)), np.flatnonzero(hubs)]):
        # Sorted by their earliest neighbours, the nodes that border on one part lie together, in few tiles.
        neighbours = graph[group]
        earliest = np.minimum.reduceat(np.append(rank[neighbours.indices], size), neighbours.indptr[:-1])
        groups.append(group[np.argsort(earliest, kind="stable")])
        rank[groups[-1]], ranked = ranked + np.arange(len(group)), ranked + len(group)
    return groups


def _separator(graph: csr_array) -> np.ndarray:
    """The best cut among the spheres around a few far-flung nodes."""
    candidates, nearest = [], csgraph.shortest_path(graph, unweighted=True, indices=0)
    for attempt in range(3):
        distance = csgraph.shortest_path(graph, unweighted=True, indices=np.argmax(nearest)).astype(int)
        nearest = np.minimum(nearest, distance) if attempt else distance
        sphere = np.bincount(distance)
        inside = np.cumsum(sphere) - sphere
        merit = (inside * (len(distance) - inside - sphere) + 1) / sphere
        candidates.append((merit.max(), distance == np.argmax(merit)))
    return max(candidates, key=lambda candidate: candidate[0])[1]
