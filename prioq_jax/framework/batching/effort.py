"""How much compiling a job is worth: whether its size gets a kernel of its own, and how hard XLA works on that.

A few points share a loosely padded kernel with many other sizes, and more points a snug one. A size earns an exact
kernel once the work that was asked of it would have paid for the compilation. All times here are estimates from
footprints, so the choices are the same in every run.
"""

import contextlib
import contextvars
import dataclasses
import threading
from collections.abc import Hashable, Iterator
from typing import Any

import cachetools
import jax
import numpy as np

from prioq_jax.framework.batching.work import VECTOR_LANES
from prioq_jax.machinery.compilation.executables import Optimisation
from prioq_jax.machinery.padding import Padding

_MANY_POINTS = 1024
_SECONDS_TO_COMPILE = 6.0
# What it saves to compile without any optimisation, beside the time that this adds to a run.
_SECONDS_TO_OPTIMISE = 1.0
# Full optimisation takes seconds longer, so a few points repay it only from so many values on.
_VALUES_TO_VECTORISE, _VALUES_TO_VECTORISE_TILES = 10**9, 2 * 10**7
_SECONDS_OF_A_LARGE_BATCH = 0.3
# A size that is asked for this often is no step in a loop over sizes.
_CALLS_TO_SETTLE = 4
# For each value of a footprint: in a shared kernel for a few points, and in one whose lanes fill the vectors.
_SECONDS_WHEN_FEW, _SECONDS_WHEN_MANY = 2e-7, 3e-8


@dataclasses.dataclass
class _Account:
    seconds: float = 0.0
    calls: int = 0
    has_own_kernel: bool = False

    @property
    def is_settled(self) -> bool:
        return self.calls >= _CALLS_TO_SETTLE or self.seconds >= _SECONDS_TO_COMPILE


_accounts: cachetools.LRUCache[Hashable, _Account] = cachetools.LRUCache(1024)
_on_credit: cachetools.LRUCache[Hashable, _Account] = cachetools.LRUCache(64)
_lock = threading.Lock()
_imposed: contextvars.ContextVar[Padding | None] = contextvars.ContextVar("imposed padding", default=None)


def padding_among_many(points: int, footprint: int) -> Padding:
    """For one of several sizes that a tool goes through, with this many points in all."""
    return Padding.EXACT if estimated_seconds(points, footprint) >= _SECONDS_TO_COMPILE else _shared_padding(points)


def padding_by_history(kind: tuple[Any, ...], form: Hashable, points: int, footprint: int) -> Padding:
    """For a call that may be the only one, one of many with the same `form`, or one of a loop over sizes.

    A large batch gets its kernel on credit, but only one form of a `kind` at a time: a loop over sizes then shares.
    """
    seconds = estimated_seconds(points, footprint)
    is_few = points <= VECTOR_LANES
    is_large = points >= _MANY_POINTS or (seconds >= _SECONDS_OF_A_LARGE_BATCH and not is_few)
    with _lock:
        account = _accounts.setdefault((kind, form), _Account())
        account.seconds += seconds
        if account.seconds >= _SECONDS_TO_COMPILE:
            return Padding.EXACT
        account.calls += is_large
        debtor = _on_credit.get(kind)
        if is_large and (debtor is None or debtor.is_settled):
            account.has_own_kernel = True
            _on_credit[kind] = account
        return Padding.EXACT if account.has_own_kernel and not is_few else _shared_padding(points)


def optimisation_for(padding: Padding, values: float, *, has_tiles: bool = False) -> Optimisation:
    """For a job with that padding, which passes over so many values in all."""
    if padding is Padding.ROOMY:  # Most of those values only pad.
        return Optimisation.LIGHT
    if padding is not Padding.LOOSE or values >= (_VALUES_TO_VECTORISE_TILES if has_tiles else _VALUES_TO_VECTORISE):
        return Optimisation.FULL
    return Optimisation.NONE if values * _SECONDS_WHEN_FEW < _SECONDS_TO_OPTIMISE else Optimisation.LIGHT


@contextlib.contextmanager
def imposing(padding: Padding) -> Iterator[None]:
    """Give every kernel this padding. It is for a tool that traces the verbs, and knows how often it will run them."""
    token = _imposed.set(padding)
    try:
        yield
    finally:
        _imposed.reset(token)


def imposed_padding() -> Padding | None:
    """The padding that a tool chose. Under a user's `jit` it is exact, since each size is then compiled anyway."""
    return _imposed.get() or (Padding.EXACT if is_inside_jit() else None)


def is_inside_jit() -> bool:
    return isinstance(jax.device_put(np.float64(0)), jax.core.Tracer)


def shapes_of(function: Any, model: Any, points: int) -> Any:
    """`jax.eval_shape`, with the kernels that a call for so many points will use, so that they are traced once."""
    with imposing(_imposed.get() or _shared_padding(points)):
        return jax.eval_shape(lambda values: function(model._unchecked(**values)), model._traceable_values())


def _shared_padding(points: int) -> Padding:
    return Padding.LOOSE if points <= VECTOR_LANES else Padding.SNUG


def estimated_seconds(points: int, footprint: int) -> float:
    """What so many solves take in a kernel that they share with other sizes."""
    return points * footprint * (_SECONDS_WHEN_FEW if points <= VECTOR_LANES else _SECONDS_WHEN_MANY)
