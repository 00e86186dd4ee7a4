"""K priority classes on many servers: the parameters and the rules."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from prioq_jax._memo import remembered
from prioq_jax.framework.contract import DelayKind, every_delay
from prioq_jax.framework.parameters.arrays import Values, as_float64, namespace
from prioq_jax.framework.parameters.kinds import Option, Real, Size, Threshold, declare, rate
from prioq_jax.framework.parameters.thresholds import chance_below, chance_from
from prioq_jax.framework.results.records import class_names
from prioq_jax.framework.space import Space
from prioq_jax.markov.padding import Fit
from prioq_jax.models.chain import Chain, tracing
from prioq_jax.models.chain.exploration import MOST_STATES, Structure
from prioq_jax.models.chain.model import typical_footprint
from prioq_jax.models.chain.rules import States
from prioq_jax.models.chain.structures import any_point, solver_for
from prioq_jax.models.multiclass import tagged
from prioq_jax.models.multiclass.events import ClassEvent, Departure
from prioq_jax.models.multiclass.states import Layout, lowest_class
from prioq_jax.models.multiclass.system import Flows, MultiClassSystem

_MOST_CLASSES = 8


@dataclasses.dataclass(frozen=True)
class _PerClass(Real):
    """A number for each class, or one for them all."""

    low: float = 0.0
    core_ndim: int = dataclasses.field(default=1, kw_only=True)

    def coerce(self, name: str, value: Any) -> Values:
        array = as_float64(name, value)
        return array if array.ndim else array[None]


class MultiClass(Chain):
    """K Poisson classes with their own exponential service rates, on several servers with a shared buffer.

    Class 0 has the highest priority, and the last axis of each list is the class. An arrival takes a free server or,
    if `preemptive`, that of the newest customer of the lowest class in service below its own; that one returns to the
    head of its line, or is lost if there is no place for it. Otherwise the arrival needs room in its own class. It is
    then admitted with probability `clip(admit_below[k] - waiting, 0, 1)` while the buffer has room; once the buffer is
    full, it pushes out the newest customer of the lowest waiting class below its own with probability `push_out[k]`.

    Flat names call the classes `high`, `class1`, ..., `low`. A distribution's axes are `high_in_service`, ... and then
    `high_waiting`, .... Transients and starts count each class's customers in the system.

    >>> queue = MultiClass(rates=[0.2, 0.6], service_rates=1.0, buffer=3, admit_below=[3, 1.5])
    >>> [f"{each.loss:.4f}" for each in queue.solve().classes]
    ['0.0227', '0.2493']
    """

    rates: Values = declare(rate("arrivals per unit of time, for each class", core_ndim=1))
    service_rates: Values = declare(_PerClass("services per unit of time at one server", open_low=True, harmless=1.0))
    buffer: int = declare(Size("waiting places, shared by the classes"))
    servers: int = declare(Size("identical servers", low=1), default=1)
    preemptive: bool = declare(Option("whether an arrival takes the server of a lower class"), default=False)
    class_buffers: Any = declare(Size("the most of each class that can wait", infinite=True, core_ndim=1), default=None)
    admit_below: Values = declare(
        Threshold("each class is admitted while fewer wait in all", core_ndim=1), default=None
    )
    push_out: Values = declare(_PerClass("the chance that an arrival pushes out a lower class", high=1.0), default=0.0)
    abandon_rates: Values = declare(_PerClass("the rate at which each waiting customer gives up"), default=0.0)

    def _check_form(self) -> None:
        count = self._class_count
        if not 1 <= count <= _MOST_CLASSES:
            raise ValueError(f"rates must list 1 to {_MOST_CLASSES} classes on its last axis; got {count}")
        lengths = {name: self._core_shape(name)[0] for name, _ in self._named_leaves()}
        for name, length in (lengths | {"class_buffers": len(self._places)}).items():
            if length != count and not (length == 1 and isinstance(self._parameters[name], _PerClass)):
                raise ValueError(
                    f"{name} has {length} entries on its last axis, but rates has {count} classes. Give one for each "
                    "class; a batch goes on the axes before"
                )
        if (states := self._layout.state_count()) > MOST_STATES:
            raise ValueError(
                f"{count} classes, servers={self.servers} and buffer={self.buffer} give {states:,} states, past the "
                f"limit of {MOST_STATES:,}; use smaller sizes, or class_buffers"
            )

    def _adopt_rules(self) -> None:
        """Our own read no globals, and the parameters' checks rule out a bad rate. A subclass's may differ."""
        if type(self).events is not MultiClass.events:
            super()._adopt_rules()

    @property
    def _layout(self) -> Layout:
        return Layout(self.servers, self.buffer, tuple(self._places), self.preemptive)

    @property
    def _class_count(self) -> int:
        return self._core_shape("rates")[0]

    @property
    def _places(self) -> list[int]:
        limits = [self.buffer] * self._class_count if self.class_buffers is None else self.class_buffers
        return [min(limit, self.buffer) for limit in limits]

    def _entries(self, field: str, value: Values) -> Values:
        if value is None:
            return (math.inf,) * self._class_count if field == "class_buffers" else np.full(self._class_count, math.inf)
        if isinstance(self._parameters[field], _PerClass) and value.shape[-1] == 1:
            return namespace(value).repeat(value, self._class_count, axis=-1)
        return value

    # The rules, for one point.

    @property
    def _variables(self) -> tuple[list[str], list[str]]:
        names = class_names(self._class_count)
        return [f"{name}_in_service" for name in names], [f"{name}_waiting" for name in names]

    @property
    def initial(self) -> dict[str, int]:
        return dict.fromkeys(itertools.chain(*self._variables), 0)

    def events(self, s: States) -> Iterator[ClassEvent]:
        classes = range(self._class_count)
        serve, wait = self._variables
        serving, waiting = self._counts(s)
        service_rates, push_out, abandon_rates = (
            self._per_class(n) for n in ("service_rates", "push_out", "abandon_rates")
        )
        last_served, last_waiting = lowest_class(serving), lowest_class(waiting)
        next_up = np.argmax(waiting > 0, axis=0)
        for k in classes:
            arrival = functools.partial(ClassEvent, joins=k, rate=self.rates[k])
            queues, may_push, admitted = self._admission(s, k)
            yield arrival(when=serving.sum(axis=0) < self.servers, move={serve[k]: +1})
            yield arrival(when=queues, rate=self.rates[k] * admitted, move={wait[k]: +1})
            for j in classes[k + 1 :]:
                newest = Departure(j, first=serving[j] + waiting[j] - 1)
                swap = {wait[k]: +1, wait[j]: -1}
                yield arrival(
                    when=may_push & (last_waiting == j), rate=self.rates[k] * push_out[k], move=swap, leaves=newest
                )
                if self.preemptive:
                    preempts = (serving.sum(axis=0) == self.servers) & (last_served == j)
                    place = (waiting.sum(axis=0) < self.buffer) & (waiting[j] < self._places[j])
                    swap = {serve[k]: +1, serve[j]: -1}
                    yield arrival(when=preempts & place, move=swap | {wait[j]: +1})
                    yield arrival(when=preempts & ~place, move=swap, leaves=Departure(j, first=serving[j] - 1))

            starts = [(next_up == j) & (waiting[j] > 0) for j in classes]
            move = {serve[j]: 1 * starts[j] - (j == k) for j in classes} | {wait[j]: -1 * starts[j] for j in classes}
            served = Departure(k, 0, serving[k], served=True)
            gives_up = Departure(k, serving[k], waiting[k])
            yield ClassEvent(when=serving[k] > 0, rate=serving[k] * service_rates[k], move=move, leaves=served)
            yield ClassEvent(
                when=waiting[k] > 0, rate=waiting[k] * abandon_rates[k], move={wait[k]: -1}, leaves=gives_up
            )

    def _counts(self, s: States) -> tuple[np.ndarray, np.ndarray]:
        serving, waiting = (np.stack([s[variable] for variable in group]) for group in self._variables)
        return serving, waiting

    def _per_class(self, name: str) -> Values:
        return self._entries(name, getattr(self, name))

    def _finds_no_server(self, s: States, k: int) -> np.ndarray:
        serving = self._counts(s)[0]
        return (serving.sum(axis=0) == self.servers) & ~(self.preemptive & (lowest_class(serving) > k))

    def _admission(self, s: States, k: int) -> tuple[np.ndarray, np.ndarray, Values]:
        """Where an arrival may join the buffer, where it may push out, and its chance of passing the threshold."""
        waiting = self._counts(s)[1]
        eligible = self._finds_no_server(s, k) & (waiting[k] < self._places[k])
        total = waiting.sum(axis=0)
        admitted = 1.0 if self.admit_below is None else chance_below(total, self.admit_below[k])
        return (
            eligible & (total < self.buffer),
            eligible & (total == self.buffer) & (lowest_class(waiting) > k),
            admitted,
        )

    def _flows(self, s: States) -> Flows:
        waiting = self._counts(s)[1].sum(axis=0)
        losses = [event for event in self.events(s) if event.leaves and not event.leaves.served]
        refused = []
        admitted = []
        removed = []
        for k, push_out in enumerate(self._per_class("push_out")):
            queues, may_push, passes = self._admission(s, k)
            fails = 0.0 if self.admit_below is None else chance_from(waiting, self.admit_below[k])
            needs_place = self._finds_no_server(s, k)
            refused.append(queues * fails + may_push * (1 - push_out) + (needs_place & ~queues & ~may_push))
            admitted.append(queues * passes + may_push * push_out + ~needs_place)
            removed.append(sum(event.when * event.rate for event in losses if event.leaves and event.leaves.cls == k))
        return Flows(jnp.stack(refused), jnp.stack(admitted), jnp.stack(removed))

    # The system.

    def _structure(self) -> Structure:
        if type(self).events is not MultiClass.events:  # A subclass's own rules may lead to other states.
            return super()._structure()
        return _structure(jax.tree.structure(self))

    def _system(self, fit: Fit) -> MultiClassSystem:
        is_ours = type(self) is MultiClass
        system = _remembered_system(jax.tree.structure(self), fit) if is_ours else _system(self, fit)
        return system.with_parameters(self._real_values())

    def _footprint(self) -> int:
        return typical_footprint(self._layout.state_count())

    def _start_state(self, counts: tuple[int, ...] | None) -> tuple[int, ...]:
        if counts is not None and len(counts) == self._class_count:
            serving = np.diff(np.minimum(np.cumsum(counts), self.servers), prepend=0)
            counts = (*serving.tolist(), *(counts - serving).tolist())
        return super()._start_state(counts)

    def _delays(self) -> list[tuple[DelayKind, int]]:
        return every_delay(self._class_count)

    def _delay_system(self, fit: Fit, cls: int) -> MultiClassSystem:
        customer = _tagged(jax.tree.structure(self), self._structure(), cls, fit)
        return dataclasses.replace(self._system(fit), customer=customer)


@remembered
def _structure(form: Any) -> Structure:
    point = any_point(form)
    return Structure.on(Space(tuple(point.initial), point._layout.states()), point.events)


def _system(model: MultiClass, fit: Fit) -> MultiClassSystem:
    structure = model._structure()
    solver = solver_for(structure, fit)
    states = tracing.padded_states(structure, solver.size)
    dynamics = tracing.dynamics(model, structure, solver.pattern)
    flows = tracing.trace_at_a_point(model, lambda point: point._flows(states))
    serving, waiting = model._counts(states)
    return MultiClassSystem(dynamics, solver, flows, serving, waiting, customer=None)


@remembered
def _remembered_system(form: Any, fit: Fit) -> MultiClassSystem:
    """Our own rules read no globals, so one trace of them serves every model of a form."""
    return _system(any_point(form), fit)


@remembered
def _tagged(form: Any, structure: Structure, cls: int, fit: Fit) -> tagged.Customer:
    point = any_point(form)
    with jax.ensure_compile_time_eval():
        lines = tagged.Lines(structure, list(point.events(structure.states)), *point._counts(structure.states))
    if cls == 0 and type(point).events is MultiClass.events:
        return tagged.first_class_customer(lines, fit)
    return tagged.any_customer(lines, cls, fit)
