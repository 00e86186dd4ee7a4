"""Follow any finite model from a start through time. The model supplies its states, its step and what to observe."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from prioq_jax.framework.batching.points import PerPoint, map_points
from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.contract import Definition, System
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.parameters.kinds import SUM_TOLERANCE
from prioq_jax.framework.results.distribution import Distribution, distribution_over
from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.framework.results.transient import Transient
from prioq_jax.framework.space import to_box
from prioq_jax.framework.verbs.starts import Start, start_vector
from prioq_jax.framework.verbs.times import checked_times, time_requirement, with_time_axes
from prioq_jax.markov.evolution import observe_at
from prioq_jax.markov.forward_mode import forward_mode
from prioq_jax.markov.uniformisation import STRIDE

# The distribution and its copies, the weights of the moves, and the rates of loss.
_VALUES_PER_STATE = 16
_MOST_LANES = 16
_TYPICAL_PASSES = 64


def distribution_at(model: Definition, time: Values, start: Start) -> Distribution:
    times = checked_times("time", time, discrete=model._discrete)
    space = model._space()
    pmf, status = _follow(model, "distribution", times, start, space.cells, space.shape)
    return distribution_over(space, pmf, jnp.asarray(times), status)


def transient(model: Definition, times: Values, start: Start) -> Transient:
    times = checked_times("times", times, discrete=model._discrete)
    (classes, total, named), status = _follow(model, "transient", times, start, None, None)
    return Transient(classes, total, named, jnp.asarray(times), status)


def _follow(
    model: Definition, verb: str, times: Values, start: Start, cells: Values, box: tuple[int, ...] | None
) -> tuple[Any, Array]:
    """The distribution, with its states in these `cells` of a `box`; or without a box, the transient's measures."""
    vector = start_vector(model, start)
    system = model._system_on_space()
    solving = system.work()
    output = times.size * (_VALUES_PER_STATE if box is None else math.prod(box))
    stepping = vector.shape[-1] * (_VALUES_PER_STATE + (0 if box is None else STRIDE))
    footprint = solving.footprint + stepping + 2 * output
    result, status = map_points(
        _follow_block,
        model,
        (system, Work(footprint, min(solving.most_lanes, _MOST_LANES), output, passes=_TYPICAL_PASSES)),
        subject=f"{type(model).__name__}.{verb}()",
        each=[PerPoint(vector, 1)],
        shared=[times.ravel(), cells],
        static=(box, model._discrete),
    )
    return with_time_axes(result, status.ndim, times), status


def _follow_block(
    system: System, start: Array, times: Array, cells: Values, box: tuple[int, ...] | None, discrete: bool
) -> tuple[Any, Array]:
    states, lanes = start.shape
    total = start.sum(axis=0)
    valid_times = time_requirement("times", times, discrete=discrete).holds.all()
    valid = valid_times & (start >= 0).all(axis=0) & (abs(total - 1) <= SUM_TOLERANCE)
    start = jnp.where(valid, start, 1 / states) / jnp.where(valid, total, 1)
    times = jnp.broadcast_to(jnp.where(valid, times[:, None], 0), (len(times), lanes))

    @forward_mode
    def follow(system: System, start: Array, times: Array, cells: Array) -> tuple[Any, Array]:
        system = system.with_traffic() if box is None else system
        limit, status = system.stationary()
        limit = jnp.where(status == Status.OK, limit, jnp.nan)
        if box is None:
            observer = system.observer()
            seen, converged = observe_at(system.stepper(), start, times, observer.observe, limit)
            result: Any = observer.report(jnp.moveaxis(seen, 1, 0))
        else:
            pmfs, converged = observe_at(system.stepper(), start, times, lambda pmf: pmf, limit)
            result = jax.vmap(lambda pmf: to_box(cells, box, pmf))(pmfs)
        unsettled = failed_where(~converged, Status.NOT_CONVERGED)
        return result, failed_where(status == Status.INVALID, Status.INVALID, unsettled)

    result, status = follow(system, start, times, cells)
    return result, failed_where(~valid, Status.INVALID, status)
