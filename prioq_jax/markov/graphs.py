"""The moves of a chain as a directed graph, on the host.

SciPy loads `sparse` when it is first named. That takes longer than many a solve, and most solves never come here.
"""

from typing import Any

import numpy as np
import scipy

_SAMPLED_MOVES, _FEW_MOVES = 128, 3


def graph_of(size: int, sources: np.ndarray, targets: np.ndarray) -> Any:
    return scipy.sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(size, size))


def reachable_from(state: int, graph: Any) -> np.ndarray:
    """Nearest first."""
    return scipy.sparse.csgraph.breadth_first_order(graph, state, return_predecessors=False)


def communicating_classes(graph: Any) -> np.ndarray:
    """Each state's, numbered from 0."""
    return scipy.sparse.csgraph.connected_components(graph, connection="strong")[1]


def share_soon_undone(size: int, sources: np.ndarray, targets: np.ndarray) -> float:
    """Of a sample of the moves, those from which a few more lead back."""
    sample = np.random.default_rng(0).integers(len(sources), size=_SAMPLED_MOVES)
    graph = graph_of(size, sources, targets)
    distances = scipy.sparse.csgraph.dijkstra(graph, indices=targets[sample], unweighted=True, limit=_FEW_MOVES)
    return np.isfinite(distances[np.arange(len(sample)), sources[sample]]).mean()


def distances_from(states: np.ndarray, graph: Any) -> np.ndarray:
    """In moves, from the nearest of these states."""
    return scipy.sparse.csgraph.dijkstra(graph, indices=states, unweighted=True, min_only=True).astype(int)
