"""Refuse, before it starts, a sweep that memory or the disk cannot hold."""

import contextlib
import math
import os
import shutil
from pathlib import Path

_LONGEST_AXIS = 10**8
# The rest is for the kernels, and for whatever the user does with the result.
_SHARE_OF_MEMORY = 0.5


def require_axis(name: str, count: float) -> None:
    if not count < 1e18:
        raise ValueError(f"{name} has more than 1e18 values; use at most {_LONGEST_AXIS:,} on one axis")
    if count > _LONGEST_AXIS:
        raise ValueError(
            f"{name} has {count:,.0f} values, which alone need {size_text(8 * count)} of memory; "
            f"use at most {_LONGEST_AXIS:,} on one axis"
        )


def require_memory(points: int, needed: int) -> None:
    allowed = _SHARE_OF_MEMORY * _memory()
    if needed > allowed:
        raise ValueError(
            f"the results of {points:,} points need {size_text(needed)}, and this machine's memory has room for "
            f"{size_text(allowed)}; write them to a store (store=, or --out NAME.zarr), or ask for fewer points or "
            "measures"
        )


def require_disk(path: Path, points: int, needed: int) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    free = shutil.disk_usage(path if path.is_dir() else folder).free
    if needed > free:
        raise ValueError(
            f"the results of {points:,} points need {size_text(needed)} at {path}, and that disk has {size_text(free)} "
            "free; make room, write to another disk, or ask for fewer points or measures"
        )


def size_text(size: float) -> str:
    """Bytes for a reader.

    >>> size_text(3 * 2**29)
    '1.5 GiB'
    """
    power = min(int(math.log2(max(size, 1)) / 10), 5)
    return f"{size / 1024**power:,.1f} {('B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB')[power]}"


def _memory() -> float:
    """The machine's memory, or a container's share of it. Where the system does not say, there is no limit."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)
