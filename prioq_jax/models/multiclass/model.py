"""K priority classes on many servers: the parameters and the rules."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.framework.batching.blocks import Work
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import Values, as_float64, namespace
from prioq_jax.framework.parameters.kinds import Option, Real, Size, Threshold, declare, rate
from prioq_jax.framework.parameters.thresholds import chance_below, chance_from
from prioq_jax.framework.results.records import class_names
from prioq_jax.framework.results.solution import ClassMeasures, Solved
from prioq_jax.framework.results.transient import Observer, class_observer
from prioq_jax.framework.vanishing import ratio, vanishing, with_limits
from prioq_jax.framework.verbs.delays import DelayKind
from prioq_jax.markov.first_passage import TimeLaw
from prioq_jax.models.chain import Chain
from prioq_jax.models.chain.exploration import MOST_STATES
from prioq_jax.models.chain.model import any_point
from prioq_jax.models.chain.rules import States
from prioq_jax.models.multiclass.events import Departure, Happening
from prioq_jax.models.multiclass.tagged import Tagged

_MOST_CLASSES = 8
_MOST_TAGGED_STATES = 1_000_000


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
        if (states := self._state_count()) > MOST_STATES:
            raise ValueError(
                f"{count} classes, servers={self.servers} and buffer={self.buffer} give {states:,} states, past the "
                f"limit of {MOST_STATES:,}; use smaller sizes, or class_buffers"
            )

    def _check_rules(self) -> None:
        """The parameters' own checks rule out a bad rate."""

    def _state_count(self) -> int:
        """Counted without listing them: the ways to fill the servers, times the ways to fill the buffer."""
        count, servers = self._class_count, self.servers

        def lines(classes: range) -> int:
            # By inclusion and exclusion of the classes that overfill their own places.
            excesses = [self._places[k] + 1 for k in classes]
            subsets = (subset for size in range(len(classes) + 1) for subset in itertools.combinations(excesses, size))
            return sum(
                (-1) ** len(subset) * math.comb(self.buffer - sum(subset) + len(classes), len(classes))
                for subset in subsets
                if sum(subset) <= self.buffer
            )

        # With all servers busy, by the lowest class in service; if it can be preempted, no higher class waits.
        busy = sum(math.comb(servers - 1 + k, k) * lines(range(k * self.preemptive, count)) for k in range(count))
        return math.comb(servers - 1 + count, count) + busy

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

    def events(self, s: States) -> Iterator[Happening]:
        classes, (serve, wait) = range(self._class_count), self._variables
        serving, waiting = self._counts(s)
        service_rates, push_out, abandon_rates = (
            self._per_class(n) for n in ("service_rates", "push_out", "abandon_rates")
        )
        last_served, last_waiting, next_up = _lowest(serving), _lowest(waiting), np.argmax(waiting > 0, axis=0)
        for k in classes:
            arrival = functools.partial(Happening, joins=k, rate=self.rates[k])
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
            served, gives_up = Departure(k, 0, serving[k], served=True), Departure(k, serving[k], waiting[k])
            yield Happening(when=serving[k] > 0, rate=serving[k] * service_rates[k], move=move, leaves=served)
            yield Happening(
                when=waiting[k] > 0, rate=waiting[k] * abandon_rates[k], move={wait[k]: -1}, leaves=gives_up
            )

    def _counts(self, s: States) -> tuple[np.ndarray, np.ndarray]:
        serving, waiting = (np.stack([s[variable] for variable in group]) for group in self._variables)
        return serving, waiting

    def _per_class(self, name: str) -> Values:
        return self._entries(name, getattr(self, name))

    def _finds_no_server(self, s: States, k: int) -> np.ndarray:
        serving = self._counts(s)[0]
        return (serving.sum(axis=0) == self.servers) & ~(self.preemptive & (_lowest(serving) > k))

    def _admission(self, s: States, k: int) -> tuple[np.ndarray, np.ndarray, Values]:
        """Where an arrival may join the buffer, where it may push out, and its chance of passing the threshold."""
        waiting = self._counts(s)[1]
        eligible, total = self._finds_no_server(s, k) & (waiting[k] < self._places[k]), waiting.sum(axis=0)
        admitted = 1.0 if self.admit_below is None else chance_below(total, self.admit_below[k])
        return eligible & (total < self.buffer), eligible & (total == self.buffer) & (_lowest(waiting) > k), admitted

    def _point_flows(self) -> tuple[Array, Array, Array]:
        """By class and state [K, S]: an arrival's chance of refusal and of admission, and the rate of later losses."""
        s, refused, admitted = self._structure.states, [], []
        waiting, happenings = self._counts(s)[1].sum(axis=0), list(self.events(s))
        for k, push_out in enumerate(self._per_class("push_out")):
            queues, may_push, passes = self._admission(s, k)
            fails = 0.0 if self.admit_below is None else chance_from(waiting, self.admit_below[k])
            needs_place = self._finds_no_server(s, k)
            refused.append(queues * fails + may_push * (1 - push_out) + (needs_place & ~queues & ~may_push))
            admitted.append(queues * passes + may_push * push_out + ~needs_place)
        removed = [
            sum(
                each.when * each.rate
                for each in happenings
                if each.leaves and each.leaves.cls == k and not each.leaves.served
            )
            for k in range(self._class_count)
        ]
        return jnp.stack(refused), jnp.stack(admitted), jnp.stack(removed)

    # The long run.

    def _with_traffic(self) -> Self:
        return self._unchecked(rates=vanishing(self.rates, self.service_rates))

    def _solve(self) -> Solved:
        def per_arrival(nudge: Array) -> dict[str, Array]:
            busy = self._unchecked(rates=self.rates + nudge * (self.rates == 0) * lax.stop_gradient(self.service_rates))
            pmf, flows = busy._stationary()[0], busy._at_each_point(MultiClass._point_flows)
            refused, admitted, removed = ((flow * pmf).sum(axis=1) for flow in flows)
            serving, waiting = (ratio(counts @ pmf, busy.rates) for counts in self._counts(self._structure.states))
            fates = {"lost": refused + ratio(removed, busy.rates), "admitted": admitted}
            return fates | {"served": serving * self.service_rates, "waiting": waiting, "present": waiting + serving}

        return Solved(ClassMeasures.per_offered(offered=self.rates, **with_limits(per_arrival, self.rates))._by_class())

    # Time.

    def _start_state(self, counts: tuple[int, ...] | None) -> tuple[int, ...]:
        if counts is not None and len(counts) == self._class_count:
            serving = np.diff(np.minimum(np.cumsum(counts), self.servers), prepend=0)
            counts = (*serving.tolist(), *(counts - serving).tolist())
        return super()._start_state(counts)

    def _observer(self) -> Observer:
        refused, _, removed = self._at_each_point(MultiClass._point_flows)
        serving, waiting = self._counts(self._structure.states)
        return class_observer(serving + waiting, refused * self.rates[:, None] + removed, self.rates[:, None])

    _delays = Model._delays

    def _delay_work(self, kind: DelayKind, cls: int) -> Work:
        states = sum(counts[cls].sum() for counts in self._counts(self._structure.states))
        if states > _MOST_TAGGED_STATES:
            raise ValueError(
                f"following a customer of class {cls} takes {states:,} states, past the limit of "
                f"{_MOST_TAGGED_STATES:,}; solve() gives its mean_wait and mean_sojourn"
            )
        solve = self._work()
        return Work(solve.footprint + 16 * self._class_count * int(states), most_lanes=min(solve.most_lanes, 16))

    def _delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Array]:
        tagged, (pmf, status) = _tagged(jax.tree.structure(self), cls), self._stationary()
        per_arrival = self._unchecked(rates=jnp.ones_like(self.rates))
        sojourn = tagged.sojourn(pmf, *(model._checked_moves()[0].weights for model in (self, per_arrival)))
        return (sojourn.passage() if kind == "sojourn_time" else tagged.wait(sojourn)), status


@functools.lru_cache(maxsize=8)
def _tagged(form: Any, cls: int) -> Tagged:
    point = any_point(form)
    structure = point._structure
    serving, waiting = point._counts(structure.states)
    with jax.ensure_compile_time_eval():
        return Tagged(structure, list(point.events(structure.states)), cls, serving[cls] + waiting[cls], serving[cls])


def _lowest(counts: np.ndarray) -> np.ndarray:
    """The last class that has any customers, or −1."""
    return np.where(counts > 0, np.arange(len(counts))[:, None], -1).max(axis=0)
