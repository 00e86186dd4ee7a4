"""Where a transient starts: the empty system, given counts, or a distribution."""

import math
from collections.abc import Mapping

import numpy as np

from prioq_jax._names import unknown
from prioq_jax.framework.contract import Definition
from prioq_jax.framework.parameters.arrays import Values, as_float64, namespace
from prioq_jax.framework.parameters.kinds import Requirement, Size
from prioq_jax.framework.results.distribution import Distribution
from prioq_jax.framework.space import Space

Start = str | tuple[int, ...] | list[int] | Mapping[str, int] | Distribution

_COUNTS = Size("the counts to start from", low=-(10**9), high=10**9, core_ndim=1)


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


def start_vector(model: Definition, start: Start) -> Values:
    """The start as probabilities [*batch, S]."""
    space = model._space()
    if isinstance(start, Distribution):
        return _on_states(space, start)
    if isinstance(start, Mapping):
        if strangers := [axis for axis in start if axis not in space.axes]:
            raise ValueError(unknown("axis in start:", strangers[0], space.axes))
        empty = dict(zip(space.axes, model._start_state(None), strict=True))
        start = list((empty | dict(start)).values())
    counts = None if isinstance(start, str) and start == "empty" else start_counts(start)
    (index,) = space.find(np.array([model._start_state(counts)]))
    if index < 0:
        most = ", ".join(f"{axis} ≤ {space[axis].max()}" for axis in space.axes)
        raise ValueError(f"start {start!r} is not a state that this model can be in; its states have {most}")
    return (np.arange(len(space)) == index).astype(float)


def _on_states(space: Space, start: Distribution) -> Values:
    box = start_box(start, space.axes)
    xp = namespace(box)
    shape = box.shape[-len(space.axes) :]
    flat = box.reshape(*box.shape[: -len(shape)], math.prod(shape))
    places = space.states - start.origin
    inside = ((places >= 0) & (places < shape)).all(axis=1)
    vector = xp.where(inside, flat[..., np.ravel_multi_index(tuple(places.T), shape, mode="clip")], 0)
    outside = flat.sum(axis=-1) - vector.sum(axis=-1)
    message = "start puts a probability of {} on states that this model does not have; its buffers are too small"
    fits = Requirement(~(outside > 1e-13), outside, message)
    fits.enforce()
    return xp.where(fits.holds[..., None], vector, np.nan)
