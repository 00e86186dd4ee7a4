"""Time to the first result and peak memory, each case in a process of its own."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import prioq_jax as pq
from benchmarks.harness import figure, peak_memory, print_table
from tests.oracles import burst, feedback

_PUSHOUT = {"rate_high": 0.2, "rate_low": 0.9}
_SLOTTED = {"rate_high": 0.4, "rate_low": 0.2, "inlets": 16, "buffer_high": 25, "buffer_low": 20}
_LONG_BURSTS = {"gap": burst.uniform(1, 15), "size_high": burst.uniform(1, 10), "size_low": burst.uniform(1, 10)}

# The model, its parameters, the leaf that is batched, and the size of the batch.
CASES = {
    "PushOut, buffer 30": ("PushOut", _PUSHOUT | {"buffer": 30}, "rate_high", 1_000_000),
    "PushOut, buffer 1,000": ("PushOut", _PUSHOUT | {"buffer": 1000}, "rate_high", 1000),
    "Slotted, buffers 25 and 20": ("Slotted", _SLOTTED, "rate_high", 100_000),
    "Feedback, 1,071 states": ("Feedback", feedback.PAPER, "rate_high", 10_000),
    "Burst, 427 states": ("Burst", burst.example(2, 5), "share_high", 10_000),
    "Burst, buffer 20, bursts to 10": (
        "Burst",
        _LONG_BURSTS | {"share_high": 0.5, "buffer": 20, "buffer_high": 20},
        "share_high",
        2,
    ),
    "MultiClass, 2 service rates, buffer 100": (
        "MultiClass",
        {"rates": [0.2, 0.6], "service_rates": [1, 2], "buffer": 100},
        "rates",
        2,
    ),
    "MultiClass, 3 service rates, buffer 25": (
        "MultiClass",
        {"rates": [0.2, 0.3, 0.3], "service_rates": [1, 2, 1.5], "buffer": 25},
        "rates",
        2,
    ),
}


def run() -> None:
    rows = []
    for name, (*_, points) in CASES.items():
        output = subprocess.run([sys.executable, "-m", __name__, name], capture_output=True, text=True, check=True)
        first, first_gradient, mebibytes = map(figure, json.loads(output.stdout))
        rows.append([name, first, first_gradient, f"{points:,}", mebibytes])
    header = ["case", "first solve, s", "first gradient, s", "batch", "its peak memory, MiB"]
    print_table(
        "A fresh process, with no compilation cache; the gradient is in every parameter of one point", header, rows
    )


def _measure(model: str, parameters: dict[str, Any], leaf: str, points: int) -> list[float]:
    def seconds(call: Callable[[], Any]) -> float:
        started = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - started

    first = seconds(lambda: getattr(pq, model)(**parameters).solve())
    queue = getattr(pq, model)(**parameters)
    seconds(queue.replace(**{leaf: np.multiply.outer(np.linspace(0.5, 1, points), parameters[leaf])}).solve)
    peak = peak_memory() / 2**20
    gradient = jax.jit(jax.value_and_grad(lambda queue: queue.solve().low.loss))
    return [first, seconds(lambda: gradient(queue)), peak]


if __name__ == "__main__":
    print(json.dumps(_measure(*CASES[sys.argv[1]])))
