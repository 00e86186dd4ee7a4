"""PushOut through time, beside SciPy's action of the matrix exponential."""

import numpy as np
import scipy.sparse.linalg

import prioq_jax as pq
from benchmarks.harness import best_time, figure, print_table
from benchmarks.stationary import batch_of
from tests.oracles import pushout

POINTS = 256


def run() -> None:
    rows = [row for horizon in (10, 100) for row in _compare(horizon)]
    header = ["solver", "times", "µs per point", "time over ours", "largest difference in the mean of the lows"]
    print_table(f"PushOut transient, buffer 30, batch of {POINTS}", header, rows)


def _compare(horizon: float) -> list[list[str]]:
    parameters, times = {"rate_high": 0.2, "rate_low": 0.9, "buffer": 30, "alpha": 0.5}, np.linspace(0, horizon, 100)
    batch, chain = batch_of(pq.PushOut(**parameters), POINTS), pushout.chain(**parameters)
    matrix, start = chain.generator().T.tocsr(), chain.vector(lambda state: not any(state))

    def peer() -> np.ndarray:
        return scipy.sparse.linalg.expm_multiply(matrix, start, start=0, stop=horizon, num=len(times))

    ours, theirs = best_time(lambda: batch.transient(times)) / POINTS, best_time(peer)
    difference = np.abs(peer() @ chain.vector(lambda state: state[2]) - batch.transient(times).low.mean[0]).max()
    return [
        ["prioq_jax", f"100, to {horizon}", figure(ours * 1e6), "1", ""],
        ["SciPy expm_multiply", f"100, to {horizon}", figure(theirs * 1e6), figure(theirs / ours), f"{difference:.0e}"],
    ]
