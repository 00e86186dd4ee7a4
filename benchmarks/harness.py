"""Timing and tables."""

import contextlib
import json
import os
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy

import prioq_jax as pq

_TURNS = 8


def machine() -> str:
    cpu_info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else None
    cores = "one core" if "BENCHMARK_CORES" in os.environ else "all cores, since this system cannot pin a process"
    return (
        f"Device: {jax.devices()[0].device_kind}. Host: {named[1] if named else platform.processor()}, {cores}.\n"
        f"prioq_jax {pq.__version__}, jax {jax.__version__}, SciPy {scipy.__version__}, "
        f"NumPy {np.__version__}, Python {platform.python_version()}."
    )


def all_cores() -> list[int]:
    """The cores that the benchmark had before it pinned itself to one."""
    return [int(core) for core in os.environ.get("BENCHMARK_CORES", "0").split(",")]


@contextlib.contextmanager
def pinned(cores: list[int]) -> Iterator[None]:
    """A child process inherits the cores of the thread that starts it."""
    with contextlib.ExitStack() as stack:
        if hasattr(os, "sched_setaffinity"):
            stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
            os.sched_setaffinity(0, cores)
        yield


def in_new_process(arguments: list[str]) -> tuple[float, Any]:
    """The seconds that Python takes with these arguments, on all cores and without a cache; and the JSON it prints."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    with pinned(all_cores()):
        started = time.perf_counter()
        printed = subprocess.check_output([sys.executable, *arguments], cwd=Path(__file__).parents[1], env=environment)
        return time.perf_counter() - started, json.loads(printed)


def best_times(calls: Sequence[Callable[[], Any]], *, budget: float = 1.0) -> list[float]:
    """Each call's shortest run in seconds, after one that compiles and warms up.

    The calls take turns, so that a slow spell of the machine hits them alike. Each runs for `budget` seconds in all.
    """
    for call in calls:
        jax.block_until_ready(call())
    times: list[list[float]] = [[] for _ in calls]
    for turn in range(1, _TURNS + 1):
        for call, runs in zip(calls, times, strict=True):
            while sum(runs) < budget * turn / _TURNS:
                started = time.perf_counter()
                jax.block_until_ready(call())
                runs.append(time.perf_counter() - started)
    return [min(runs) for runs in times]


def best_time(call: Callable[[], Any], *, budget: float = 1.0) -> float:
    return best_times([call], budget=budget)[0]


def peak_memory() -> int:
    """This process's, in bytes."""
    if sys.platform == "linux":  # There, getrusage also counts the parent's memory from before the fork.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """In Markdown, aligned so that it reads in a terminal too."""
    table = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    lines = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in table)
    print(f"\n{title}\n", *lines, sep="\n", flush=True)
