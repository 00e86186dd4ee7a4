"""What a gap and a burst do to the state, worked out once on the host for each set of sizes.

The state (v₁, v₂, w₁, w₂) is taken as a burst arrives: jobs of high bursts keep arriving for v₁ more slots, and jobs
of any burst for v₂; w₁ highs wait at the end of the first span, and w₂ jobs in all at the end of the second.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array

from prioq_jax.framework.space import Space
from prioq_jax.markov.elimination import SparseSolver

AXES = ("high_remaining", "total_remaining", "high_waiting", "total_waiting")


class Form(NamedTuple):
    """All that is static."""

    gaps: tuple[int, ...]
    sizes_high: tuple[int, ...]
    sizes_low: tuple[int, ...]
    buffer: int
    buffer_high: int

    @property
    def longest(self) -> int:
        return max(self.sizes_high[-1], self.sizes_low[-1])

    @property
    def state_count(self) -> int:
        spans = _pairs(self.sizes_high[-1], self.longest)
        return spans * _pairs(self.buffer_high, self.buffer)


class Jobs(NamedTuple):
    """The k-th job of a burst of one class, by the state that the burst found. Each is [k, S]."""

    admitted: np.ndarray
    own_wait: np.ndarray  # of an admitted high; 0 for a low
    low_wait: np.ndarray  # the waiting that the job adds to the lows': its own, or what a high makes them wait longer
    after: np.ndarray  # the state if the burst ends with this job


class Rules(NamedTuple):
    space: Space
    after_gap: np.ndarray  # [gaps, S]
    after_burst: np.ndarray  # [high sizes, then low sizes; S]
    high: Jobs
    low: Jobs


class HalfSteps(NamedTuple):
    """The chain that alternates gaps and bursts, on the states that it reaches from the empty one.

    It has twice the states of the embedded chain, but as many moves as there are gaps plus sizes, not gaps times sizes.
    """

    solver: SparseSolver
    nodes: np.ndarray  # s for state s after a burst, and S + s for it after a gap
    outcomes: np.ndarray  # [M]: each move's row in the gaps, then the high sizes, then the low sizes


@functools.lru_cache(maxsize=16)
def rules(form: Form) -> Rules:
    shape = (form.sizes_high[-1] + 1, form.longest + 1, form.buffer_high + 1, form.buffer + 1)
    box = Space.box(**dict(zip(AXES, shape, strict=True)))
    v1, v2, w1, w2 = box.states.T
    space = box.where((v1 <= v2) & (w1 <= w2))
    high, low = _jobs(space, form, is_high=True), _jobs(space, form, is_high=False)
    after_burst = np.concatenate([high.after[np.array(form.sizes_high) - 1], low.after[np.array(form.sizes_low) - 1]])
    return Rules(space, np.stack([_after_gap(space, gap) for gap in form.gaps]), after_burst, high, low)


@functools.lru_cache(maxsize=16)
def half_steps(form: Form) -> HalfSteps:
    space, after_gap, after_burst, *_ = rules(form)
    count, outcomes = len(space), np.repeat(np.arange(len(after_gap) + len(after_burst)), len(space))
    sources = np.tile(np.arange(count), outcomes[-1] + 1) + count * (outcomes >= len(after_gap))
    targets = np.concatenate([after_gap.ravel() + count, after_burst.ravel()])
    graph = csr_array((np.ones(len(sources)), (sources, targets)), shape=(2 * count, 2 * count))
    nodes = csgraph.breadth_first_order(graph, count, return_predecessors=False)  # the empty state comes first
    index = np.full(2 * count, -1)
    index[nodes] = np.arange(len(nodes))
    used = index[sources] >= 0

    # The queue only grows while jobs keep arriving. So nearly every cycle passes through a state in which none do;
    # with those last, and the others by the length of the queue, the matrix is close to triangular.
    v1, v2, w1, w2 = space.states[nodes % count].T
    stage = np.where(v2 == 0, 2 * form.buffer + 2, 2 * w2 + (nodes >= count))
    order = np.lexsort((v1, v2, w1, w2, stage))
    groups = np.split(order, np.flatnonzero(np.diff(stage[order])) + 1)
    solver = SparseSolver(len(nodes), index[sources[used]], index[targets[used]], groups)
    return HalfSteps(solver, nodes, outcomes[used])


def _after_gap(space: Space, gap: int) -> np.ndarray:
    spans, waiting = space.states[:, :2], space.states[:, 2:]
    return space.find(np.maximum(np.hstack([spans - gap, waiting - np.maximum(gap - spans, 0)]), 0))


def _jobs(space: Space, form: Form, *, is_high: bool) -> Jobs:
    v1, v2, w1, w2 = space.states.T
    jobs = []
    for k in range(1, (form.sizes_high if is_high else form.sizes_low)[-1] + 1):
        with_highs, with_any = is_high & (k <= v1), k <= v2  # whether an earlier burst brings a job in the same slot
        admitted = ~with_any | ((w2 < form.buffer) & (~with_highs | (w1 < form.buffer_high)))
        own_wait = is_high * admitted * (np.maximum(v1 - k + 1, 0) + w1)
        added_wait = admitted * (np.maximum(v2 - k + 1, 0) + w2)
        w2 = w2 + (admitted & with_any)
        # In a slot that a lost high leaves without any arriving high, a waiting one is served.
        w1 = np.maximum(w1 + (admitted & with_highs) - (is_high & ~admitted & ~with_highs), 0)
        after = space.find(np.stack([np.maximum(v1, k * is_high), np.maximum(v2, k), w1, w2], axis=1))
        jobs.append((admitted, own_wait, added_wait - own_wait, after))
    return Jobs(*map(np.stack, zip(*jobs, strict=True)))


def _pairs(smaller: int, larger: int) -> int:
    """How many pairs a ≤ b have a ≤ smaller and b ≤ larger."""
    return (smaller + 1) * (2 * larger + 2 - smaller) // 2
