"""Use all cores. A kernel runs on one, so each core gets a thread and a share of the points."""

import concurrent.futures
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax

Task = TypeVar("Task")
Result = TypeVar("Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(run: Callable[[Task], Result], tasks: Sequence[Task], threads: int) -> list[Result]:
    """After an error or an interrupt, the tasks that have not begun are dropped."""
    if min(threads, len(tasks)) <= 1:
        return list(map(run, tasks))
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run_as_caller(task: Task) -> Result:
        # What the caller set in a `with` holds for its own thread only.
        with jax.default_device(device), jax.enable_x64(True):
            return run(task)

    pool = concurrent.futures.ThreadPoolExecutor(threads, "solve")
    try:
        return list(pool.map(run_as_caller, tasks))
    finally:
        pool.shutdown(cancel_futures=True)
