"""PushOut at the example of its paper."""

import prioq_jax as pq
from benchmarks.stationary import compare, scaling
from tests.oracles import pushout


def run() -> None:
    parameters = {"rate_high": 0.2, "rate_low": 0.9, "alpha": 1.0}
    for buffer, points in ((30, 32_768), (100, 4_096)):
        compare(
            f"PushOut, buffer {buffer}",
            pq.PushOut(buffer=buffer, **parameters),
            points,
            pushout.chain(buffer=buffer, **parameters),
            "high_loss",
            reward=lambda state, buffer=buffer: state[1] == buffer,
            wrt="alpha",
        )
    scaling("PushOut as the buffer grows", pq.PushOut(buffer=0, **parameters), "buffer", (30, 100, 300, 1000), 1024, 2)
