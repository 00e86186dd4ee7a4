"""A study file's `{ from, to, count or step, log }` as a list of values."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from prioq_jax.sweeping.resource_limits import require_axis

KEYS = ("from", "to", "count", "step", "log")


def spaced(given: Mapping[str, Any], *, whole: bool) -> np.ndarray:
    """Both ends are included. Where the values must be `whole`, the step is 1 unless it is given.

    >>> spaced({"from": 0, "to": 0.3, "step": 0.1}, whole=False).tolist()
    [0.0, 0.1, 0.2, 0.3]
    """
    first = finite(given, "from")
    last = finite(given, "to")
    log = given.get("log", False)
    if not isinstance(log, bool):
        raise ValueError(f"log must be true or false; got {log!r}")
    if "count" in given and "step" in given:
        raise ValueError("give count or step, not both")
    if "count" in given:
        values = _by_count(first, last, finite(given, "count"), log)
    elif log or not (whole or "step" in given):
        raise ValueError("a range needs count" + (" when log is true" if log else " or step"))
    else:
        values = _by_step(first, last, finite(given, "step") if "step" in given else math.copysign(1, last - first))
    if whole and log:
        return np.array(list(dict.fromkeys(values.round().tolist())))
    if whole and (fractional := values[values != values.round()]).size:
        raise ValueError(f"the values must be whole numbers, but the range has {fractional[0]:g}; give a whole step")
    return values


def finite(given: Mapping[str, Any], key: str) -> float:
    if key not in given:
        raise ValueError(f"a range needs {key!r}, as in {{ from = 0, to = 1, ... }}")
    value = given[key]
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise ValueError(f"{key} must be a finite number; got {value!r}")
    return float(value)


def _by_count(first: float, last: float, count: float, log: bool) -> np.ndarray:
    if count < 1 or not count.is_integer():
        raise ValueError(f"count must be a whole number, 1 or more; got {count:g}")
    require_axis("the range", count)
    if not log:
        return _evenly(_decimal(first), (_decimal(last) - _decimal(first)) / max(int(count) - 1, 1), int(count))
    if min(first, last) <= 0:
        raise ValueError(f"with log = true, from and to must be above 0; got {first:g} and {last:g}")
    return np.geomspace(first, last, int(count))


def _by_step(first: float, last: float, step: float) -> np.ndarray:
    if step == 0 or (last != first and (last > first) != (step > 0)):
        raise ValueError(f"a step of {step:g} does not lead from {first:g} to {last:g}")
    require_axis("the range", (last - first) / step)
    return _evenly(_decimal(first), _decimal(step), math.floor((last - first) / step + 1e-9) + 1)


def _decimal(number: float) -> Fraction:
    return Fraction(repr(number))


def _evenly(first: Fraction, step: Fraction, count: int) -> np.ndarray:
    """Whole numerators over one denominator, so that each value is the float that one would type: 0.3, not 3 × 0.1."""
    scale = math.lcm(first.denominator, step.denominator)
    if scale * (1 + abs(first) + abs(step) * count) < 2**53:
        return (int(first * scale) + int(step * scale) * np.arange(count)) / scale
    return np.linspace(float(first), float(first + step * (count - 1)), count)
