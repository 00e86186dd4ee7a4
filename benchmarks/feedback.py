"""Feedback at the example of its paper."""

import prioq_jax as pq
from benchmarks.stationary import compare, scaling
from tests.oracles.feedback import PAPER, System


def run() -> None:
    system, queue = System(**PAPER), pq.Feedback(**PAPER)

    def lost(state: tuple[int, int]) -> float:
        refused = sum(chance * size for size, chance in system.batch_low.items() if size > system.buffer_low - state[1])
        return system.drop(state[1]) + (1 - system.drop(state[1])) * refused / 1.5

    compare("Feedback", queue, 1024, system.chain(), "low_loss", lost, wrt="drop_probability")
    scaling("Feedback as the low buffer grows", queue, "buffer_low", (50, 500, 5000), 64, 1)
