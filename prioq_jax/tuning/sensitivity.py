"""What an optimum depends on: the price of each limit, and the parameters that could as well have other values."""

from typing import NamedTuple

import numpy as np

from prioq_jax.tuning.excess import unit_of
from prioq_jax.tuning.newton import Box, Point
from prioq_jax.tuning.scan import along, share_of_range
from prioq_jax.tuning.trajectories import Score

# A limit binds, and a scenario is among the worst, if it is within this share of that.
BINDING = 1e-5
_TIE = 1e-12
# A search ends within this share of each limit, so its objective is uncertain by as much times the limit's pull.
_NEAR_A_LIMIT = 1e-8
_SHARE_TO_PROBE = 1 / 16
# A weight below this may be a 0 with rounding error, which must not show as a price.
_CLEARLY_POSITIVE = 1e-9


class Sensitivity(NamedTuple):
    """By problem."""

    prices: np.ndarray  # [P, limits]: of the signed objective in the signed limits
    alternatives: np.ndarray  # [P, parameters]: a value that is as good, or NaN

    @classmethod
    def unknown(cls, problems: int, limits: int, parameters: int) -> "Sensitivity":
        return cls(np.full((problems, limits), np.nan), np.full((problems, parameters), np.nan))


def pulls_at(points: Point, box: Box, is_fixed: np.ndarray, is_at_a_kink: np.ndarray) -> np.ndarray:
    """[P, limits]: at each optimum, how fast the objective's logarithm falls as a limit's excess is allowed to grow.

    These are the multipliers of Karush, Kuhn and Tucker, with which the slopes of all that binds cancel.
    """
    count, goals, scenarios, variables = points.slopes.shape
    binds = np.insert(points.excess, 0, 0, axis=1)[..., None] + np.asarray(points.gaps) > -BINDING
    is_limited = binds[:, 1:].any(axis=(1, 2))
    is_free = ~is_fixed & (box.lower < points.x) & (points.x < box.upper)
    # A kink holds a parameter as a bound does, unless the limits leave nothing else to move.
    is_smooth = is_free & ~is_at_a_kink
    is_free = np.where(is_smooth.any(axis=1, keepdims=True), is_smooth, is_free)

    is_pulled = points.feasible & is_limited & is_free.any(axis=1)
    slopes = np.where(binds[..., None] & is_free[:, None, None], points.slopes, 0).reshape(count, -1, variables)
    is_objective = np.arange(goals * scenarios) < scenarios
    multipliers = np.zeros(slopes.shape[:2])
    multipliers[is_pulled] = _cancelling(slopes[is_pulled], binds.reshape(count, -1)[is_pulled], is_objective)
    by_goal = multipliers.reshape(binds.shape).sum(axis=2)
    return np.where(points.feasible[:, None], by_goal[:, 1:], np.nan)


def _cancelling(slopes: np.ndarray, binds: np.ndarray, is_objective: np.ndarray) -> np.ndarray:
    """Weights for those slopes [P, K, n] that bind. They are not negative, and the objective's sum to 1."""
    largest = abs(slopes).max(axis=2)
    largest[:, is_objective] = largest[:, is_objective].max(axis=1, keepdims=True)
    norms = np.where(largest > 0, largest, 1)
    columns = np.concatenate([slopes / norms[..., None], (binds & is_objective)[..., None]], axis=2)
    weights = _closest_to_last_axis(columns.swapaxes(1, 2), binds) / norms
    return weights / weights[:, is_objective].sum(axis=1, keepdims=True)


def _closest_to_last_axis(systems: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Non-negative least squares, for each system [equations, K] with the last unit vector as its right side."""
    # Plain least squares takes the whole batch at once, and nearly always has the same answer.
    weights = np.where(is_used, np.linalg.pinv(systems)[..., -1], 0)
    is_unique = np.linalg.matrix_rank(systems) == is_used.sum(axis=1)
    for k in np.flatnonzero(~is_unique | ((weights < _CLEARLY_POSITIVE) & is_used).any(axis=1)):
        from scipy.optimize import nnls

        weights[k, is_used[k]] = nnls(systems[k][:, is_used[k]], np.eye(systems.shape[1])[-1])[0]
    return weights


def prices_of(pulls: np.ndarray, objective: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """[P, limits], from the objectives [P]."""
    size = np.where(objective == 0, 1, abs(objective))[:, None]
    return np.where(pulls > 0, -pulls * size / unit_of(limits), 0 * pulls)


def probes(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """[P, n, 2]: a value of each parameter well below x, and one well above it; NaN where there is none."""
    x, lower, upper, strides = (values[..., None] for values in (x, lower, upper, strides))
    sides = np.array([-1, 1])
    moved = along(lower, upper, share_of_range(lower, upper, x) + _SHARE_TO_PROBE * sides)
    whole = x + sides * strides * np.maximum(np.round(abs(moved - x) / strides.clip(1)), 1)
    is_far = np.where(strides > 0, (lower <= whole) & (whole <= upper), (lower < moved) & (moved < upper))
    return np.where(is_far, np.where(strides > 0, whole, moved), np.nan)


def is_as_good(other: Score, best: Score, pulls: np.ndarray | float = 0.0) -> np.ndarray:
    """`pulls` is the sum of those of the limits."""
    slack = (_TIE + _NEAR_A_LIMIT * pulls) * abs(best.objective)
    with np.errstate(invalid="ignore"):
        return (other.violation == 0) & (best.violation == 0) & (abs(other.objective - best.objective) <= slack)
