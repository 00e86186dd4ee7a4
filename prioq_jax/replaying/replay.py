"""`replay`: the customers of a trace, and the checks that they suit the model."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from prioq_jax.framework.batching.points import PerPoint, map_points
from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import Values, is_traced
from prioq_jax.framework.parameters.kinds import Size
from prioq_jax.machinery.compilation.executables import run_compiled
from prioq_jax.machinery.memo import remembered
from prioq_jax.machinery.padding import Padding, filled_up
from prioq_jax.queues.definition import QueueDefinition
from prioq_jax.queues.traits import Traits
from prioq_jax.replaying.customers import Customers, draws_of, table_of
from prioq_jax.replaying.histogram import WantedDelays
from prioq_jax.replaying.intervals import STRETCHES, stretches_of
from prioq_jax.replaying.loop import Replayed, tally_of
from prioq_jax.replaying.results import Outcome, Replay, result_of
from prioq_jax.replaying.service_times import drawn_work
from prioq_jax.replaying.system import RunSystem, counts_bytes, mean_sizes_of, queue_for, without_derivatives
from prioq_jax.support.warnings import warn_user
from prioq_jax.traffic.kinds import shapes_in
from prioq_jax.traffic.service import Service
from prioq_jax.traffic.trace import Trace, class_count, class_counts, mean_sizes, require_trace, size_unit, sizes_differ

SEED = Size("the seed of the random numbers", high=2**63 - 1)

_TYPICAL_TRACE = 2**17
_SKEWED = 1.25


def replay(model: Model, trace: Trace, seed: int = 0) -> Replay:
    """Put a trace through the rules of a `PushOut` or a `MultiClass`, in place of its arrivals.

    A service takes size / mean size / `service_rate`. The mean size is the class's in `mean_sizes` if the model has
    those, and otherwise that of the whole trace. Without sizes, a service is drawn from the model's `service`.

    The queue starts empty, and runs until it is empty again; means are taken over that time. A departure comes before
    an arrival at the same time. Every point of a batch sees the same random numbers, which `seed` sets.

    Returns:
        A `Solution` whose classes also have `.offered`, `.lost` and `.loss_interval`. It has the delays of the
        served customers too, as `.waiting_time(cls)`, `.sojourn_time(cls)` and `.service_level(cls, t)`.

    >>> import prioq_jax as pq
    >>> queue = pq.PushOut(rate_high=1, rate_low=1, buffer=1, service=pq.Service.fixed())
    >>> replayed = pq.replay(queue, pq.Trace([0, 0.1, 0.2, 1], classes=[1, 1, 0, 1]))
    >>> print(replayed.high.lost, replayed.low.lost, replayed.low.offered)
    0.0 1.0 3.0
    """
    queue = queue_for("replay", model)
    return result_of(queue, TraceRun.checked(queue, trace, seed))


@dataclasses.dataclass(frozen=True)
class TraceRun:
    trace: Trace
    seed: int

    @classmethod
    def checked(cls, queue: QueueDefinition, trace: Trace, seed: int = 0) -> "TraceRun":
        require_trace(trace)
        _check_classes(queue, trace)
        if trace.sizes is not None:
            _check_sizes(queue, trace)
        return cls(trace, SEED.coerce("seed", seed))

    def through(self, queue: QueueDefinition, wanted: WantedDelays | None = None) -> Outcome:
        trace, traits = self.trace, queue._traits
        listed = _listed(trace, self.seed, _Counting.of(queue, trace))
        shape, customers = np.float64(0), listed.customers
        if trace.sizes is None:
            shape, work = _drawn_work(queue, trace, self.seed)
            customers = customers._replace(work=work)
        system = RunSystem.of(queue, len(trace), _longest_line(traits, listed), wanted)
        shared = (listed.offered, listed.all_places > traits.buffer, *customers)
        return map_points(
            _replay_block, queue, (system, system.work()), subject="replay", each=[PerPoint(shape)], shared=shared
        )


def _replay_block(system: RunSystem, shape: Array, offered: Array, may_fill: Array, *customers: Array) -> Any:
    replayed = Replayed(system.inputs.station, system.capacities, system.admits, offered.sum())
    tally, duration = tally_of(replayed, Customers(*customers), system.binning, system.settings(shape))
    return system.outcome(tally, duration, offered[..., None].astype(float), may_fill)


def room_for(trace: Trace) -> int:
    """Traces of similar lengths have the same room, and so share a kernel."""
    return Padding.LOOSE.capacity(len(trace), _TYPICAL_TRACE)


def _check_classes(queue: QueueDefinition, trace: Trace) -> None:
    classes = queue._traits.classes
    if trace.classes.max() >= classes:
        raise ValueError(
            f"the trace has {class_count(trace)} classes, but the model has {classes}; give the model as many, or read "
            "the trace with fewer"
        )
    if class_count(trace) == 1 < classes:
        warn_user(
            "the trace has no classes, so all its arrivals are high; to tell them apart, read it with by", UserWarning
        )
    if 1 < class_count(trace) < classes:
        warn_user(
            f"the trace has {class_count(trace)} classes, so the model's class {queue._class_names[-1]!r} gets no "
            f"arrivals; for {classes} classes, read it with {classes - 1} lists in classes",
            UserWarning,
        )


def _check_sizes(queue: QueueDefinition, trace: Trace) -> None:
    if size_unit(trace) == "seconds" and queue._inputs.values.get("link") is not None and queue._mean_sizes is not None:
        warn_user("the sizes of this trace are durations, and the link takes them for bytes", UserWarning)
    if queue._mean_sizes is None:
        if not is_traced(queue._service_rates) and not queue._traits.shares_service_rate and sizes_differ(trace):
            warn_user(
                "the classes differ in their sizes and in service_rates, and a replay applies both. For the sizes as "
                "they are, give each class's mean_sizes too; or give one service rate, that at the mean size of all",
                UserWarning,
            )
    elif queue._station.scheduler == "lottery" and queue._inputs.values.get("link") is not None:
        own = _class_means(trace)
        for classes in queue._station.shared_ranks:
            errors = [own[k] / mean_sizes_of(queue)[k] for k in classes if k in own]
            if errors and max(errors) > _SKEWED * min(errors):
                listed = ", ".join(f"{size:.4g}" for size in own.values())
                warn_user(
                    f"the lottery shares the link by weights and mean_sizes, and the trace's mean sizes are {listed}; "
                    "give those, or the shares will be others",
                    UserWarning,
                )


def _class_means(trace: Trace) -> dict[int, float]:
    """The mean size of each class that has arrivals."""
    counts, means = class_counts(trace), mean_sizes(trace)
    return {} if means is None else {k: mean for k, mean in enumerate(means) if counts[k]}


class _Counting(NamedTuple):
    """All that the list of a trace's customers depends on, of a queue."""

    classes: int
    mean_sizes: tuple[float, ...] | None
    cell: int | None
    needs_sizes: bool
    needs_draws: bool

    @classmethod
    def of(cls, queue: QueueDefinition, trace: Trace) -> "_Counting":
        station = queue._station
        has_means = queue._mean_sizes is not None or (counts_bytes(queue) and trace.sizes is None)
        means = tuple(mean_sizes_of(queue).tolist()) if has_means else None
        return cls(station.classes, means, station.cell, counts_bytes(queue), station.scheduler == "lottery")


class _ListedTrace(NamedTuple):
    customers: Customers  # without their work, if the trace has no sizes
    offered: np.ndarray  # [K, stretches]
    # In the buffer: those that all customers together would take, and those of the smallest.
    all_places: np.float64
    fewest_places: np.float64


@remembered
def _listed(trace: Trace, seed: int, counting: _Counting) -> _ListedTrace:
    """It takes as long as a replay, so a search that goes through many sizes makes it once."""
    room = room_for(trace)
    means = None if counting.mean_sizes is None else np.array(counting.mean_sizes)[trace.classes]
    sizes: Values = means if trace.sizes is None else trace.sizes
    work = None
    if trace.sizes is not None:
        if not trace.sizes.any():
            raise ValueError("every size in the trace is 0; to draw service times from the model, leave the sizes out")
        work = filled_up(trace.sizes / (trace.sizes.mean() if means is None else means), room)[None]
    customers = Customers(
        table_of(trace, room, seed),
        work,
        sizes=filled_up(sizes, room) if counting.needs_sizes else None,
        draws=draws_of(room, seed) if counting.needs_draws else None,
    )
    places = np.ones(len(trace)) if counting.cell is None else np.ceil(sizes / counting.cell)
    offered = np.bincount(trace.classes * STRETCHES + stretches_of(len(trace)), minlength=counting.classes * STRETCHES)
    with jax.ensure_compile_time_eval():
        customers = jax.device_put(customers)
    return _ListedTrace(customers, offered.reshape(counting.classes, -1), places.sum(), places.min())


def _longest_line(traits: Traits, listed: _ListedTrace) -> float:
    largest_class = listed.offered.sum(axis=1).max()
    # Those who gave up leave holes, so a line may then span the whole trace.
    if not traits.nobody_gives_up or not listed.fewest_places:
        return largest_class
    return min(traits.buffer / listed.fewest_places + 1, largest_class)


def _drawn_work(queue: QueueDefinition, trace: Trace, seed: int) -> tuple[Values, Values]:
    """Each point's row, and the rows of service times at a rate of 1."""
    shapes, room = shapes_in(queue._traffic[1]) or (Service.exponential(),), room_for(trace)
    batch = np.broadcast_shapes(*(shape._batch for shape in shapes))
    Work(1, output=room).refuse_oversize("replay, with service times for each shape,", math.prod(batch))
    work = run_compiled(drawn_work, batch, without_derivatives(shapes), filled_up(trace.classes, room), np.int64(seed))
    return np.arange(float(math.prod(batch))).reshape(batch), work
