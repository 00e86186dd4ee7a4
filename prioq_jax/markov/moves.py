"""A chain given by its moves, and the single step that advances its distribution."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Ticking a little faster than the busiest state keeps the chance of staying put clear of cancellation, and makes
# the chain aperiodic.
_HEADROOM = 1.03125
_MOST_UNROLLED = 12


class Stepper(NamedTuple):
    """A chain that moves once a tick. Ticks come at a Poisson `rate` [B], or, if that is None, once a unit of time."""

    step: Callable[[Array], Array]  # [S, B] -> [S, B]
    rate: Array | None = None


class Moves(NamedTuple):
    """M weighted moves among `size` states. The pattern is static, and the weights differ by lane."""

    size: int
    sources: np.ndarray  # [M]
    targets: np.ndarray  # [M]
    weights: Array  # [M, B]: rates, or probabilities in discrete time

    def outflow(self) -> Array:
        return sum_by(self.sources, self.size, self.weights)

    def transport(self) -> Callable[[Array], Array]:
        """The map from a row vector [S, B] to its product with the matrix of weights."""
        table = _members(self.targets, self.size)
        if table is None:
            return lambda vector: sum_by(self.targets, self.size, take(vector, self.sources) * self.weights)
        sources, weights = np.append(self.sources, 0), _with_zero_row(self.weights)
        terms = [(sources[column], take(weights, column)) for column in table]
        return lambda vector: functools.reduce(operator.add, (take(vector, at) * weight for at, weight in terms))


def uniformised(moves: Moves, leak: Array | float = 0.0) -> Stepper:
    """Jensen's uniformisation of a continuous-time chain that loses mass at the rates `leak` [S, B]."""
    outflow = moves.outflow() + leak
    # No result depends on the rate of ticks, so it needs no derivative.
    busiest = lax.stop_gradient(outflow.max(axis=0))
    rate = _HEADROOM * jnp.where(busiest > 0, busiest, 1)
    stay, transport = 1 - outflow / rate, moves._replace(weights=moves.weights / rate).transport()
    return Stepper(lambda pmf: stay * pmf + transport(pmf), rate)


def take(array: Array, indices: np.ndarray | Array) -> Array:
    """Rows of an array, at indices known to be in range."""
    return jnp.asarray(array).at[indices.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(groups: np.ndarray, count: int, values: Array) -> Array:
    """Sum the rows of `values` into `count` static groups."""
    table = _members(groups, count)
    if table is None:
        return jax.ops.segment_sum(values, groups.astype(np.int32), count, mode="promise_in_bounds")
    padded = _with_zero_row(values)
    return functools.reduce(operator.add, (take(padded, column) for column in table))


def _members(groups: np.ndarray, count: int) -> np.ndarray | None:
    """Each group's members as a table [D, count], padded with len(groups); None if some group is too large.

    A few gathers fuse into one vectorised loop, which a scatter does not.
    """
    sizes = np.bincount(groups, minlength=count)
    if sizes.max(initial=0) > _MOST_UNROLLED:
        return None
    order = np.argsort(groups, kind="stable")
    ranks = np.arange(len(groups)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    table = np.full((sizes.max(initial=1), count), len(groups))
    table[ranks, groups[order]] = order
    return table


def _with_zero_row(array: Array) -> Array:
    return jnp.concatenate([array, jnp.zeros((1, *array.shape[1:]))])
