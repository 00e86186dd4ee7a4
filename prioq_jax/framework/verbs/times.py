"""The times that a user asks about: their checks, and their axes in a result."""

import math
from typing import Any

import jax

from prioq_jax.framework.parameters.arrays import Values, as_float64, namespace
from prioq_jax.framework.parameters.kinds import Requirement


def checked_times(name: str, times: Values, *, discrete: bool) -> Values:
    array = as_float64(name, times)
    time_requirement(name, array, discrete=discrete).enforce()
    if not array.size:
        raise ValueError(f"{name} is empty; give at least one time")
    return array


def time_requirement(name: str, times: Values, *, discrete: bool) -> Requirement:
    holds = (times >= 0) & (times < math.inf)
    if discrete:
        whole = times == namespace(times).floor(times)
        return Requirement(holds & whole, times, f"{name} must be whole numbers of steps, 0 or more; got {{}}")
    return Requirement(holds, times, f"{name} must be finite, and 0 or more; got {{}}")


def with_time_axes(result: Any, batch_ndim: int, times: Values) -> Any:
    """Give the flat time axis that follows the batch the shape that the user's times had."""
    if times.ndim == 1:
        return result
    return jax.tree.map(lambda x: x.reshape(x.shape[:batch_ndim] + times.shape + x.shape[batch_ndim + 1 :]), result)
