"""George's nested dissection: cut the graph in two, put the cut last, and do the same to each half.

A node's distance from a fixed node changes by at most 1 along an edge, so the nodes at one distance are a cut. A few
such distances serve as coordinates, and all the parts of one depth are cut at once.
"""

import numpy as np
from scipy.sparse import csgraph, csr_array

from prioq_jax.markov.indexing import starts_of

# More landmarks find better cuts, which a small graph does not repay.
_LANDMARKS, _LANDMARKS_WHEN_SMALL = 6, 3
_SMALL = 1024


def nested_dissection(size: int, sources: np.ndarray, targets: np.ndarray, smallest: int) -> list[np.ndarray]:
    """Groups of nodes, each cut after the parts that it separates, down to parts of `smallest` nodes."""
    if size <= smallest:
        return [np.arange(size)]
    graph = csr_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))
    graph = (graph + graph.T).tocsr()

    # A node that is joined to very many others, as after a reset, would put all nodes within two steps of each other.
    degrees = np.diff(graph.indptr)
    is_hub = degrees > max(10 * np.median(degrees), np.sqrt(size))
    nodes = np.flatnonzero(~is_hub)
    coordinates = _coordinates(graph[nodes][:, nodes] if is_hub.any() else graph)
    group_starts = np.full(size, len(nodes))
    group_starts[nodes] = _dissect(coordinates, smallest)

    # Sorted by their earliest neighbours, the nodes that border on one part lie together, in few tiles.
    earliest = np.minimum.reduceat(np.append(group_starts[graph.indices], size), graph.indptr[:-1])
    order = np.lexsort((earliest, group_starts))
    return np.split(order, np.flatnonzero(np.diff(group_starts[order])) + 1)


def _coordinates(graph: csr_array) -> np.ndarray:
    """Each node's distances [landmarks, N] from far-flung nodes. Components that are apart are laid end to end."""
    count, component = csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(component, minlength=count)
    offsets = starts_of(sizes + 1)[component]

    def distances_from_farthest(remoteness: np.ndarray) -> np.ndarray:
        farthest = np.lexsort((-remoteness, component))[starts_of(sizes)]
        return csgraph.dijkstra(graph, indices=farthest, unweighted=True, min_only=True).astype(int)

    found = [distances_from_farthest(distances_from_farthest(np.zeros(len(component))))]
    while len(found) < (_LANDMARKS if len(component) > _SMALL else _LANDMARKS_WHEN_SMALL):
        found.append(distances_from_farthest(np.min(found, axis=0)))
    return np.array(found) + offsets


def _dissect(coordinates: np.ndarray, smallest: int) -> np.ndarray:
    """For each node, the position in the order of elimination at which its group begins."""
    count = coordinates.shape[1]
    starts = np.zeros(count, int)
    uncut = np.arange(count)
    while len(uncut):
        uncut = uncut[np.argsort(starts[uncut], kind="stable")]
        _, sizes = np.unique(starts[uncut], return_counts=True)
        part = np.repeat(np.arange(len(sizes)), sizes)
        side = _sides(coordinates[:, uncut], part, sizes)
        below = np.bincount(part, side < 0).astype(int)[part]
        above = np.bincount(part, side > 0).astype(int)[part]
        starts[uncut] += np.select([side > 0, side == 0], [below, below + above])
        uncut = uncut[np.select([side < 0, side > 0], [below, above]) > smallest]
    return starts


def _sides(coordinates: np.ndarray, part: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """−1, 0 or 1: whether each node is below, in or above its part's best cut. The nodes are sorted by part."""
    best_merit = np.zeros(len(sizes))
    sides = np.zeros(len(part), int)
    for coordinate in coordinates:
        merit, cut = _best_cuts(coordinate, part, sizes)
        sides = np.where((merit > best_merit)[part], np.sign(coordinate - cut[part]), sides)
        best_merit = np.maximum(merit, best_merit)
    return sides


def _best_cuts(coordinate: np.ndarray, part: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each part, the merit of its best cut along this coordinate, and the coordinate there."""
    least = np.minimum.reduceat(coordinate, starts_of(sizes))
    spans = np.maximum.reduceat(coordinate, starts_of(sizes)) - least + 1
    first_cut = starts_of(spans)
    owner = np.repeat(np.arange(len(sizes)), spans)

    in_cut = np.bincount((first_cut - least)[part] + coordinate)
    below = starts_of(in_cut) - starts_of(sizes)[owner]
    above = sizes[owner] - below - in_cut
    # The pairs that a cut separates, for each node in it. A gap between components separates them for nothing.
    merits = (below * above + 1) / np.maximum(in_cut, 0.1)
    best = np.lexsort((-merits, owner))[first_cut]
    return merits[best], best - first_cut + least
