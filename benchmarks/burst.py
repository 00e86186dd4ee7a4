"""Burst at the largest example of its paper."""

import functools

import prioq_jax as pq
from benchmarks.stationary import compare
from tests.oracles import burst


def run() -> None:
    parameters = burst.example(2, buffer_high=5)
    # Start from a recurrent state, so that the peers get the paper's 427 states and no transient one.
    chain = burst.chain(start=(0, 1, 0, 0), **parameters)

    @functools.cache
    def lost(state: tuple[int, ...]) -> float:
        outcomes = burst.next_bursts(state, **parameters)
        return sum(chance * jobs for chance, _, cls, jobs, *_ in outcomes if cls == "high") / (0.5 * 3.5)

    compare("Burst", pq.Burst(**parameters), 1024, chain, "high_loss", lost, wrt="share_high")
