"""The rules as a kernel gets them: padded, and with the chain of half steps planned for elimination.

That chain alternates gaps and bursts. It has twice the states of the embedded one, but as many moves as there are gaps
plus sizes, not gaps times sizes. Its node s is the state s after a burst, and S + s the same state after a gap.
"""

import numpy as np
from scipy.sparse import csgraph, csr_array

from prioq_jax._memo import remembered
from prioq_jax._pytrees import pytree, static
from prioq_jax.markov.elimination import SparseSolver
from prioq_jax.markov.indexing import NOWHERE, Indices
from prioq_jax.markov.padding import Fit, filled_up
from prioq_jax.models.burst.rules import Form, Jobs, Rules, rules

_USUAL_GAPS = 16
_TYPICAL_WAIT = 128


@pytree
class Tables:
    solver: SparseSolver  # for the nodes that are reached from the empty state
    nodes: Indices  # [2, S]: each node's state in the solver
    outcomes: Indices  # [M]: each move's row in the high sizes, then the low sizes, then the gaps
    after_gap: Indices  # [gaps, S]
    after_burst: Indices  # [high sizes + low sizes, S]
    high: Jobs
    low: Jobs
    waiting: Indices  # [class, S]
    distinct_waits: int = static()


@remembered
def tables(form: Form, fit: Fit) -> Tables:
    found = rules(form)
    count = len(found.space)
    solver, nodes, outcomes = _half_steps(form, found, fit)
    capacity = fit.room(count, solver.size)

    def padded(table: np.ndarray, filler: int = 0) -> np.ndarray:
        return filled_up(table, capacity, filler, axis=-1)

    highs = found.space["high_waiting"]
    return Tables(
        solver=solver,
        nodes=padded(nodes.reshape(2, count), NOWHERE),
        outcomes=filled_up(outcomes, len(solver.pattern.sources), NOWHERE),
        after_gap=filled_up(padded(found.after_gap), fit.room(len(form.gaps), _USUAL_GAPS)),
        after_burst=padded(found.after_burst),
        high=Jobs(*map(padded, found.high)),
        low=Jobs(*map(padded, found.low)),
        waiting=padded(np.stack([highs, found.space["total_waiting"] - highs])),
        distinct_waits=fit.capacity(int(found.high.own_wait.max()) + 1, _TYPICAL_WAIT),
    )


def _half_steps(form: Form, found: Rules, fit: Fit) -> tuple[SparseSolver, np.ndarray, np.ndarray]:
    """The solver, each node's state in it, and the outcome that makes each of its moves."""
    count = len(found.space)
    targets = np.concatenate([found.after_burst, found.after_gap + count]).ravel()
    outcomes, states = np.divmod(np.arange(len(targets)), count)
    sources = states + count * (outcomes < len(found.after_burst))

    graph = csr_array((np.ones(len(sources)), (sources, targets)), shape=(2 * count, 2 * count))
    reached = csgraph.breadth_first_order(graph, count, return_predecessors=False)  # the empty state comes first
    nodes = np.full(2 * count, NOWHERE)
    nodes[reached] = np.arange(len(reached))
    used = nodes[sources] != NOWHERE
    stages = _stages(form, found.space.states[reached % count], after_gap=reached >= count)
    solver = SparseSolver.of(len(reached), nodes[sources[used]], nodes[targets[used]], fit, stages)
    return solver, nodes, outcomes[used]


def _stages(form: Form, states: np.ndarray, after_gap: np.ndarray) -> list[np.ndarray]:
    """An order of elimination in which the matrix is close to triangular.

    The queue only grows while jobs keep arriving, so nearly every cycle passes through a state in which none do. Those
    come last, and the others by the length of the queue.
    """
    v1, v2, w1, w2 = states.T
    stage = np.where(v2 == 0, 2 * form.buffer + 2, 2 * w2 + after_gap)
    order = np.lexsort((v1, v2, w1, w2, stage))
    return np.split(order, np.flatnonzero(np.diff(stage[order])) + 1)
