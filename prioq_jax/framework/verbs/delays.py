"""`waiting_time()`, `sojourn_time()` and `service_level()`. The model supplies the law; the rest is here."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax._pytrees import pytree, static
from prioq_jax.framework.batching.points import PerPoint, map_points
from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.contract import Definition, DelayKind, System
from prioq_jax.framework.parameters.arrays import Values, as_float64, is_traced
from prioq_jax.framework.parameters.kinds import Requirement
from prioq_jax.framework.results.records import class_index, class_names
from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.framework.results.tables import Tabular, cell
from prioq_jax.framework.verbs.times import with_time_axes
from prioq_jax.markov.first_passage import TimeLaw, quantiles
from prioq_jax.markov.forward_mode import forward_mode
from prioq_jax.markov.padding import Fit

_TYPICAL_PASSES = 8
_VALUES_PER_ARGUMENT = 32


@pytree
class Delay(Tabular):
    """The delay of the customers of one class that are served.

    `mean`, `variance` and `status` have the shape of the batch. The methods add the axes of their argument after it.
    """

    mean: Array
    variance: Array
    status: Array
    _model: Any
    _kind: DelayKind = static()
    _cls: int = static()

    def cdf(self, t: Values) -> Array:
        """P(delay ≤ t)."""
        return self._evaluate("cdf", _checked_times(t))

    def sf(self, t: Values) -> Array:
        """P(delay > t), with its relative accuracy kept far into the tail."""
        return self._evaluate("sf", _checked_times(t))

    def quantile(self, p: Values) -> Array:
        """The least t with P(delay ≤ t) ≥ p, for 0 ≤ p < 1. In discrete time it is whole, so its derivative is 0."""
        levels = as_float64("p", p)
        Requirement((levels >= 0) & (levels < 1), levels, "p must be 0 or more, and below 1; got {}").enforce()
        return self._evaluate("quantile", levels)

    def _evaluate(self, function: str, arguments: Values) -> Array:
        if not arguments.size:
            return jnp.zeros(self.status.shape + arguments.shape)
        moments = (self.mean, self.variance, self.status)
        values, status = map_points(
            _function_block,
            self._model,
            functools.partial(_prepare, self._model, self._cls, arguments.size),
            subject=f"{self._title()}.{function}()",
            each=[PerPoint(lax.stop_gradient(value) if is_traced(value) else value) for value in moments],
            shared=[arguments.ravel()],
            static=(function, self._kind, self._cls),
        )
        return with_time_axes(values, status.ndim, arguments)

    def _title(self) -> str:
        return _subject(self._model, self._kind, self._cls)

    def _rows(self) -> list[list[str]]:
        return [["", "value"], ["mean", cell(self.mean)], ["variance", cell(self.variance)]]


def delay(model: Definition, kind: DelayKind, cls: str | int) -> Delay:
    index = _offered_class(model, kind, cls)
    prepare = functools.partial(_prepare, model, index, 0)
    subject = _subject(model, kind, index)
    (mean, variance), status = map_points(_moments_block, model, prepare, subject=subject, static=(kind, index))
    # With every leaf the shape of the batch, the leaves stay aligned when `vmap` puts another axis in front.
    return Delay(mean, variance, status, model._broadcast_to(status.shape), kind, index)


def tail_at(model: Definition, kind: DelayKind, cls: str | int, function: str, time: float) -> tuple[Array, Array]:
    """A delay's "cdf" or "sf" at one time, and the status. It spares the kernel for the moments."""
    index = _offered_class(model, kind, cls)
    return map_points(
        _tail_block,
        model,
        functools.partial(_prepare, model, index, 1),
        subject=f"{_subject(model, kind, index)}.{function}()",
        each=[PerPoint(as_float64("t", [time]), 1)],
        static=(function, kind, index),
    )


def service_level(model: Definition, cls: str | int, t: Values) -> tuple[Array, Array]:
    """The share of offered customers who are served after a wait of at most each t, and the status."""
    index = _offered_class(model, "waiting_time", cls)
    times = _checked_times(t)
    values, status = map_points(
        _service_level_block,
        model,
        functools.partial(_prepare, model, index, max(times.size, 1)),
        subject=f"{type(model).__name__}.service_level({class_names(model._class_count)[index]!r})",
        each=[PerPoint(times.ravel() if times.size else np.zeros(1), 1)],
        static=(index,),
    )
    return with_time_axes(values if times.size else values[..., :0], status.ndim, times), status


def _checked_times(t: Values) -> Values:
    times = as_float64("t", t)
    Requirement(times == times, times, "t must be a number; got {}").enforce()
    return times


def _offered_class(model: Definition, kind: DelayKind, cls: str | int) -> int:
    if not model._delays():
        raise ValueError(f"{type(model).__name__} has no delay distributions; solve() gives its measures")
    index = class_index(cls, model._class_count)
    if (kind, index) not in model._delays():
        names = class_names(model._class_count)
        offered = ", ".join(f"{verb}({names[k]!r})" for verb, k in model._delays())
        raise ValueError(
            f"{type(model).__name__} has no {kind} distribution for class {names[index]!r}. "
            f"It has {offered}, and solve() gives every class's mean_wait and mean_sojourn"
        )
    return index


def _prepare(model: Definition, cls: int, arguments: int, fit: Fit) -> tuple[System, Work]:
    system = model._delay_system(fit, cls)
    work = system.delay_work(cls)
    footprint = work.footprint + _VALUES_PER_ARGUMENT * arguments
    return system, Work(footprint, work.most_lanes, arguments or work.output, passes=_TYPICAL_PASSES)


def _subject(model: Definition, kind: DelayKind, cls: int) -> str:
    return f"{type(model).__name__}.{kind}({class_names(model._class_count)[cls]!r})"


def _moments_block(system: System, kind: DelayKind, cls: int) -> tuple[Any, Array]:
    @forward_mode
    def moments(system: System) -> tuple[Any, Array]:
        law, status = system.delay_law(kind, cls)
        mean, variance, converged = law.moments()
        return (mean, variance), _status_of(mean, converged, status)

    return moments(system)


def _tail_block(system: System, times: Array, function: str, kind: DelayKind, cls: int) -> tuple[Array, Array]:
    @forward_mode
    def tail(system: System, times: Array) -> tuple[Array, Array]:
        law, status = system.delay_law(kind, cls)
        (value,), converged = _tail(law, function, times)
        return value, _status_of(value, converged, status)

    return tail(system, times)


def _service_level_block(system: System, times: Array, cls: int) -> tuple[Array, Array]:
    @forward_mode
    def in_time(system: System, times: Array) -> tuple[Array, Array]:
        law, status = system.delay_law("waiting_time", cls)
        served = system.share_served(cls)
        tails = law.tails(jnp.where(times >= 0, times, 0))
        served = jnp.asarray(tails.weight) if served is None else served
        # Where nobody is served, the wait has no law, but the share is 0.
        values = jnp.where((times < 0) | (served == 0), 0, jnp.where(jnp.isnan(times), jnp.nan, served * tails.cdf))
        own = _status_of(values.sum(axis=0), tails.converged, status)
        return values, jnp.where((served == 0) & (own == Status.UNDEFINED), np.int8(Status.OK), own)

    return in_time(system, times)


def _function_block(
    system: System,
    mean: Array,
    variance: Array,
    status: Array,
    arguments: Array,
    function: str,
    kind: DelayKind,
    cls: int,
) -> tuple[Array, Array]:
    @forward_mode
    def evaluate(system: System, arguments: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        law, _ = system.delay_law(kind, cls)
        if function != "quantile":
            return _tail(law, function, arguments)
        valid = (arguments >= 0) & (arguments < 1)
        values, converged = quantiles(law, jnp.where(valid, arguments, 0.5), mean, variance)
        return jnp.where(valid, values, jnp.nan), converged

    arguments = jnp.broadcast_to(arguments[:, None], (len(arguments), len(mean)))
    values, converged = evaluate(system, arguments, mean, variance)
    return values, jnp.where(status == Status.OK, failed_where(~converged, Status.NOT_CONVERGED), status)


def _tail(law: TimeLaw, function: str, times: Array) -> tuple[Array, Array]:
    """The "cdf" or "sf" at times [T, B], and convergence."""
    tails = law.tails(jnp.where(times >= 0, times, 0))
    values, before_zero = (tails.cdf, 0.0) if function == "cdf" else (tails.sf, 1.0)
    return jnp.select([times >= 0, times < 0], [values, before_zero], jnp.nan), tails.converged


def _status_of(value: Array, converged: Array, status: Values) -> Array:
    """Where nobody is served, a delay's figures are 0/0."""
    own = failed_where(~converged, Status.NOT_CONVERGED, failed_where(jnp.isnan(value), Status.UNDEFINED))
    return jnp.where(status == Status.OK, own, status)
