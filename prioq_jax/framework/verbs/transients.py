"""Follow any finite model from a start through time. The model supplies its states, its step and what to observe."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax._names import unknown
from prioq_jax.framework.batching.blocks import PerPoint, Work, map_points
from prioq_jax.framework.parameters.arrays import Values, as_float64, namespace
from prioq_jax.framework.parameters.kinds import SUM_TOLERANCE, Requirement, Size
from prioq_jax.framework.results.distribution import Distribution
from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.framework.results.transient import Transient
from prioq_jax.framework.space import Space
from prioq_jax.markov.evolution import observe_at
from prioq_jax.markov.forward_mode import forward_mode
from prioq_jax.markov.uniformisation import STRIDE

if TYPE_CHECKING:
    from prioq_jax.framework.model import Model

Start = str | tuple[int, ...] | list[int] | Mapping[str, int] | Distribution

# The distribution and its copies, the weights of the moves, and the rates of loss.
_VALUES_PER_STATE = 16
_MOST_LANES = 16
_COUNTS = Size("the counts to start from", low=-(10**9), high=10**9, core_ndim=1)


def stationary_distribution(model: "Model") -> Distribution:
    cells = model._box_size()
    work = model._work()._replace(footprint=model._work().footprint + 3 * cells, output=cells)
    pmf, status = map_points(_stationary_block, model, work, subject=f"{type(model).__name__}.distribution()")
    return _distribution(model._space(), pmf, None, status)


def distribution_at(model: "Model", time: Values, start: Start) -> Distribution:
    pmf, times, status = _follow(model, "distribution", time, start)
    return _distribution(model._space(), pmf, times, status)


def transient(model: "Model", times: Values, start: Start) -> Transient:
    (classes, total, named), times, status = _follow(model, "transient", times, start)
    return Transient(classes, total, named, times, status)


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


def start_counts(start: Start) -> tuple[int, ...]:
    if isinstance(start, str) or np.ndim(start) != 1:  # type: ignore[arg-type]
        raise ValueError(f'start must be "empty", a list of counts, or a Distribution; got {start!r}')
    return _COUNTS.coerce("start", start)


def start_box(start: Distribution, axes: tuple[str, ...]) -> Values:
    """The probabilities of a start [*batch, *axes], checked to count the right things and to be whole."""
    if start.axes != axes:
        raise ValueError(f"start counts {start.axes}, but this model counts {axes}")
    message = "start leaves out a probability of {} beyond its cut; ask for it with a larger cut"
    Requirement(~(start.beyond > 1e-13), start.beyond, message).enforce()
    return as_float64("start", start.pmf)


def start_vector(model: "Model", start: Start) -> Values:
    """The start as probabilities [*batch, S]."""
    space = model._space()
    if isinstance(start, Distribution):
        return _fit_to(space, start)
    if isinstance(start, Mapping):
        for axis in start.keys() - set(space.axes):
            raise ValueError(unknown("axis in start:", axis, space.axes))
        start = list((dict(zip(space.axes, model._start_state(None), strict=True)) | dict(start)).values())
    counts = None if isinstance(start, str) and start == "empty" else start_counts(start)
    (index,) = space.find(np.array([model._start_state(counts)]))
    if index < 0:
        most = ", ".join(f"{axis} ≤ {space[axis].max()}" for axis in space.axes)
        raise ValueError(f"start {start!r} is not a state that this model can be in; its states have {most}")
    return (np.arange(len(space)) == index).astype(float)


def _fit_to(space: Space, start: Distribution) -> Values:
    box = start_box(start, space.axes)
    xp, shape = namespace(box), box.shape[-len(space.axes) :]
    flat = box.reshape(*box.shape[: -len(shape)], math.prod(shape))
    places = space.states - start.origin
    inside = ((places >= 0) & (places < shape)).all(axis=1)
    vector = xp.where(inside, flat[..., np.ravel_multi_index(tuple(places.T), shape, mode="clip")], 0)
    outside = flat.sum(axis=-1) - vector.sum(axis=-1)
    message = "start puts a probability of {} on states that this model does not have; its buffers are too small"
    fits = Requirement(~(outside > 1e-13), outside, message)
    fits.enforce()
    return xp.where(fits.holds[..., None], vector, np.nan)


def _follow(model: "Model", verb: str, times: Values, start: Start) -> tuple[Any, Array, Array]:
    times = checked_times("times" if verb == "transient" else "time", times, discrete=model._discrete)
    cells = model._box_size() if verb == "distribution" else 0
    vector = start_vector(model, start)
    stationary, output = model._work(), times.size * (cells or _VALUES_PER_STATE)
    footprint = vector.shape[-1] * (_VALUES_PER_STATE + (STRIDE if cells else 0)) + 2 * output
    result, status = map_points(
        _follow_block,
        model,
        Work(footprint + stationary.footprint, min(stationary.most_lanes, _MOST_LANES), output),
        subject=f"{type(model).__name__}.{verb}()",
        each=[PerPoint(vector, 1)],
        shared=[times.ravel()],
        static=(verb,),
    )
    return with_time_axes(result, status.ndim, times), jnp.asarray(times), status


def _follow_block(block: "Model", start: Array, times: Array, verb: str) -> tuple[Any, Array]:
    space, lanes = block._space(), start.shape[-1]
    total = start.sum(axis=0)
    valid_times = time_requirement("times", times, discrete=block._discrete).holds.all()
    valid = valid_times & (start >= 0).all(axis=0) & (abs(total - 1) <= SUM_TOLERANCE)
    start = jnp.where(valid, start, 1 / len(space)) / jnp.where(valid, total, 1)

    @forward_mode
    def follow(block: "Model", start: Array, times: Array) -> tuple[Any, Array]:
        block = block._with_traffic() if verb == "transient" else block
        limit, status = block._stationary()
        limit, refused = jnp.where(status == Status.OK, limit, jnp.nan), status == Status.INVALID
        if verb == "distribution":
            pmfs, converged = observe_at(block._stepper(), start, times, lambda pmf: pmf, limit)
            result: Any = jax.vmap(space.to_box)(pmfs)
        else:
            observer = block._observer()
            seen, converged = observe_at(block._stepper(), start, times, observer.observe, limit)
            result = observer.report(jnp.moveaxis(seen, 1, 0))
        return result, failed_where(refused, Status.INVALID, failed_where(~converged, Status.NOT_CONVERGED))

    result, status = follow(block, start, jnp.broadcast_to(jnp.where(valid, times[:, None], 0), (len(times), lanes)))
    return result, failed_where(~valid, Status.INVALID, status)


def _stationary_block(block: "Model") -> tuple[Array, Array]:
    pmf, status = block._stationary()
    broken = jnp.isnan(pmf).any(axis=0) & (status == Status.OK)
    return block._space().to_box(pmf), failed_where(broken, Status.OUT_OF_RANGE, status)


def _distribution(space: Space, pmf: Array, times: Array | None, status: Array) -> Distribution:
    beyond = jnp.zeros(pmf.shape[: -len(space.axes)])
    return Distribution(pmf, beyond, times, status, space.axes, space.origin)
