"""What arrivals and departures do in each state, at one point."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.parameters.thresholds import on_ramp
from prioq_jax.framework.results.records import class_names
from prioq_jax.models.chain.rules import States
from prioq_jax.models.multiclass.enumerated.events import ClassEvent, Departure
from prioq_jax.models.multiclass.enumerated.states import Layout, lowest_class
from prioq_jax.models.multiclass.enumerated.system import Flows


def variables(classes: int) -> tuple[list[str], list[str]]:
    """The names of the counts in service, and of those waiting."""
    names = class_names(classes)
    return [f"{name}_in_service" for name in names], [f"{name}_waiting" for name in names]


def axes(classes: int) -> tuple[str, ...]:
    return tuple(itertools.chain(*variables(classes)))


def counts(s: States, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Those in service and those waiting, each [K, S]."""
    serving, waiting = (np.stack([s[variable] for variable in group]) for group in variables(classes))
    return serving, waiting


class _Test(NamedTuple):
    """The chances of passing a threshold, and of failing it."""

    passes: Values = 1.0
    fails: Values = 0.0


class _Arrival(NamedTuple):
    """What an arrival of one class meets, in each state."""

    on_entry: _Test  # for every arrival
    on_queueing: _Test
    finds_no_server: np.ndarray
    finds_room: np.ndarray
    may_push: np.ndarray


@dataclasses.dataclass
class Rules:
    point: Any  # a MultiClass without a batch
    layout: Layout
    s: States

    def __post_init__(self) -> None:
        self.classes = range(len(self.layout.places))
        self.serve, self.wait = variables(len(self.classes))
        self.serving, self.waiting = counts(self.s, len(self.classes))
        self.has_free_server = self.serving.sum(axis=0) < self.layout.servers
        self.has_room = self.waiting.sum(axis=0) < self.layout.buffer
        next_up = np.argmax(self.waiting > 0, axis=0)
        self.is_next = [(next_up == k) & (self.waiting[k] > 0) for k in self.classes]

    def events(self) -> Iterator[ClassEvent]:
        for k in self.classes:
            yield from self._arrivals(k)
            if self._counted_as(k) == k:
                yield self._service(k)
            yield ClassEvent(
                when=self.waiting[k] > 0,
                rate=self.waiting[k] * self._parameter("abandon_rates", k),
                move={self.wait[k]: -1},
                leaves=Departure(k, self.serving[k], self.waiting[k], gives_up=True),
            )

    def flows(self, events: Iterable[ClassEvent]) -> Flows:
        """From these rules' events, or those that a subclass has made of them."""
        losses = [(event.leaves, event.when * event.rate) for event in events if event.leaves]
        by_class = []
        for k in self.classes:
            own = [(leaves, rate) for leaves, rate in losses if leaves.cls == k and not leaves.served]
            arrival = self._arrival(k)
            refused, admitted = self._chances(arrival, self._parameter("push_out", k))
            pushed_out = sum(rate for leaves, rate in own if not leaves.gives_up)
            abandoned = sum(rate for leaves, rate in own if leaves.gives_up)
            by_class.append(jnp.broadcast_arrays(refused, admitted, pushed_out, abandoned, self._servers(k, arrival)))
        return Flows(*(jnp.stack(field).astype(float) for field in zip(*by_class, strict=True)))

    def _parameter(self, name: str, k: int) -> Values:
        return self.point._entries(name, getattr(self.point, name))[k]

    def _counted_as(self, k: int) -> int:
        """The class under which a customer is counted once it is in service."""
        return 0 if self.layout.pools_servers else k

    def _arrivals(self, k: int) -> Iterator[ClassEvent]:
        serve, wait = self.serve, self.wait
        met = self._arrival(k)
        rate = self.point.rates[k] * met.on_entry.passes
        arrival = functools.partial(ClassEvent, joins=k, rate=rate)
        yield arrival(when=self.has_free_server, move={serve[self._counted_as(k)]: +1})
        yield arrival(when=met.finds_room, rate=rate * met.on_queueing.passes, move={wait[k]: +1})
        last_served, last_waiting = lowest_class(self.serving), lowest_class(self.waiting)
        for j in self.classes[k + 1 :]:
            yield arrival(
                when=met.may_push & (last_waiting == j),
                rate=rate * self._parameter("push_out", k),
                move={wait[k]: +1, wait[j]: -1},
                leaves=Departure(j, first=self.serving[j] + self.waiting[j] - 1),
            )
            if self.layout.preemptive:
                preempts = ~self.has_free_server & (last_served == j)
                has_place = self.has_room & (self.waiting[j] < self.layout.places[j])
                swap = {serve[k]: +1, serve[j]: -1}
                yield arrival(when=preempts & has_place, move=swap | {wait[j]: +1})
                yield arrival(when=preempts & ~has_place, move=swap, leaves=Departure(j, first=self.serving[j] - 1))

    def _service(self, k: int) -> ClassEvent:
        move: dict[str, Any] = dict.fromkeys(self.serve, 0) | {self.serve[k]: -1}
        for j in self.classes:
            move[self.serve[self._counted_as(j)]] += self.is_next[j].astype(int)
            move[self.wait[j]] = -self.is_next[j].astype(int)
        return ClassEvent(
            when=self.serving[k] > 0,
            rate=self.serving[k] * self._parameter("service_rates", k),
            move=move,
            leaves=Departure(k, 0, self.serving[k], served=True),
        )

    def _arrival(self, k: int) -> _Arrival:
        preempts = self.layout.preemptive & (lowest_class(self.serving) > k)
        finds_no_server = ~self.has_free_server & ~preempts
        is_eligible = finds_no_server & (self.waiting[k] < self.layout.places[k])
        in_line = self.waiting.sum(axis=0)
        counts_all = self.point.admit_counts == "present"
        return _Arrival(
            on_entry=self._test(k, in_line + self.serving.sum(axis=0)) if counts_all else _Test(),
            on_queueing=_Test() if counts_all else self._test(k, in_line),
            finds_no_server=finds_no_server,
            finds_room=is_eligible & self.has_room,
            may_push=is_eligible & ~self.has_room & (lowest_class(self.waiting) > k),
        )

    def _test(self, k: int, count: np.ndarray) -> _Test:
        if self.point.admit_below is None:
            return _Test()
        return _Test(*on_ramp(count, self.point.admit_below[k], self._parameter("admit_ramp", k)))

    @staticmethod
    def _chances(met: _Arrival, push_out: Values) -> tuple[Values, Values]:
        """Of being refused, and of being admitted."""
        is_blocked = met.finds_no_server & ~met.finds_room & ~met.may_push
        refused = met.finds_room * met.on_queueing.fails + met.may_push * (1 - push_out) + is_blocked
        admitted = met.finds_room * met.on_queueing.passes + met.may_push * push_out + ~met.finds_no_server
        return met.on_entry.fails + met.on_entry.passes * refused, met.on_entry.passes * admitted

    def _servers(self, k: int, met: _Arrival) -> Values:
        """Those that the class holds. Where they are pooled, the work that it begins per unit of time has that mean."""
        if not self.layout.pools_servers:
            return self.serving[k]
        load = self.point.rates[k] / self._parameter("service_rates", k)
        return self.has_free_server * met.on_entry.passes * load + self.is_next[k] * self.layout.servers
