"""The kernels. Square arrays are [lower, total, B], and time is in mean gaps between services at full servers."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.discipline.admission import Arrival
from prioq_jax.discipline.reception import reception
from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.contract import DelayKind
from prioq_jax.framework.results.solution import ClassMeasures, LossParts, Solved, split_by_class
from prioq_jax.framework.results.status import Status
from prioq_jax.machinery.derivatives.forward_mode import forward_mode
from prioq_jax.machinery.derivatives.noise import noise_as_nan
from prioq_jax.machinery.derivatives.slopes import ratio, with_slope_of
from prioq_jax.machinery.indexing import sum_by
from prioq_jax.machinery.lanes import Function, row, rows, zero_after
from prioq_jax.machinery.matrices import shifted
from prioq_jax.machinery.padding import Extent
from prioq_jax.machinery.pytrees import pytree
from prioq_jax.markov.first_passage.absorbing import Absorbing
from prioq_jax.markov.first_passage.time_laws import TimeLaw
from prioq_jax.markov.long_run.skip_free import skip_free_stationary
from prioq_jax.markov.resolvent import KILLING_RATE
from prioq_jax.queues.flows import misses_customers
from prioq_jax.queues.inputs import QueueSystem
from prioq_jax.queues.level_reduction.rates_by_total import LevelReduction, TaggedOutcome
from prioq_jax.queues.two_groups.line import GroupLine
from prioq_jax.queues.two_groups.triangle import Elimination, Followed

# Past this share of a class's customers, the killing has cut its wait short.
_MOST_KILLED = 1e-12


class _ByTotal(NamedTuple):
    """All that depends on the number present alone, which is a birth–death chain."""

    in_line: Array  # [places + 1, B]: the probability of each length of the line
    joins: Array  # [K, places + 1, B]: an arrival's chance, while there is room
    displaces: Array  # [K, B]: its chance at a full line, if there is anybody to displace
    spares: Array  # the complement
    turned_away: Array  # [K, B]: the share that a threshold refuses before the line is full
    served_at_once: Array  # [K, B]: the share that never enters the line


class _OnArrival(NamedTuple):
    """What becomes of one class's arrivals at first."""

    refused: Array
    admitted: Array
    waiting_so_far: Array  # the mean number who wait, of this class and those above


@pytree
class TwoGroupSystem(QueueSystem):
    servers: Extent
    buffer: Extent
    solver: LevelReduction | Elimination | None  # None where no class but the last is asked about
    followed: Followed | None  # for the delay of any class but the first

    @property
    def _is_preemptive(self) -> bool:
        return self.inputs.station.preemptive

    @property
    def _service_rate(self) -> Array:
        return self.inputs.service_rates[0]

    @property
    def _patience(self) -> Array:
        return self.inputs.parameters["abandon_rates"][0]

    @property
    def _places(self) -> Extent:
        return self.servers + self.buffer if self._is_preemptive else self.buffer

    @property
    def _pace(self) -> Array:
        """The rate of services at full servers."""
        return self.servers.size * self._service_rate

    def _squares(self) -> tuple[Array, Array]:
        """The counts `lower` and `total`. One class needs only the levels of nobody, and of a tagged customer."""
        totals = jnp.arange(self._places.capacity + 1)
        return (totals[:2] if len(self.inputs.rates) == 1 else totals)[:, None, None], totals[None, :, None]

    def work(self) -> Work:
        counts = 8 * (self.servers.capacity + self.buffer.capacity + 1) + 256
        squares = 0 if self.solver is None else self.solver.footprint(self._places.capacity)
        lanes = self.solver.solver.lanes if isinstance(self.solver, Elimination) else 32
        return Work(counts + squares, most_lanes=lanes, least_lanes=min(lanes, 8), passes=2)

    # The long run.

    def solve(self) -> Solved:
        measures = forward_mode(self._checked(TwoGroupSystem._measures, forward_only=True))
        return Solved(split_by_class(measures(self)))

    def _checked(self, function: Function, *, forward_only: bool = False) -> Function:
        """Level reduction is differentiated step by step, which cancels nothing. Elimination is not."""
        return noise_as_nan(function, forward_only=forward_only) if isinstance(self.solver, Elimination) else function

    def _measures(self) -> ClassMeasures:
        totals = self._totals()
        arrivals, outcome = self._by_class(totals)
        served = totals.served_at_once + outcome.served
        loads = self.inputs.rates / self._pace

        killed = KILLING_RATE * outcome.waiting
        mean_queue = jnp.diff(arrivals.waiting_so_far, axis=0, prepend=0)
        is_missing = misses_customers(loads * outcome.waiting, mean_queue, arrivals.waiting_so_far[-1])
        is_starved = is_missing | (killed > _MOST_KILLED)
        waiting = jnp.where(is_missing, ratio(mean_queue, loads), outcome.waiting) / self._pace

        parts = LossParts(arrivals.refused, outcome.pushed_out, self._patience * waiting)
        removed = parts.pushed_out + parts.abandoned
        # What arrivals find has a better derivative than a sum over all the states that they start in.
        served = with_slope_of(served, arrivals.admitted - removed, 2 * removed < arrivals.admitted)
        return ClassMeasures.per_offered(
            offered=self.inputs.rates,
            capacity=self._pace,
            lost=parts.refused + removed,
            parts=parts,
            admitted=jnp.where(is_starved, 0, arrivals.admitted),
            served=served + jnp.where(is_starved, killed, 0),
            waiting=waiting,
            present=waiting + served / self._service_rate,
        )

    def _by_class(self, totals: _ByTotal) -> tuple[_OnArrival, TaggedOutcome]:
        """With the classes on the first axis."""
        classes = len(self.inputs.rates)
        solver = self.solver

        def from_last_class(joint: Array, cls: Array) -> tuple[Array, tuple[_OnArrival, TaggedOutcome]]:
            assert solver is not None
            line = self._line(totals, split=cls)
            arrivals, start = self._arrivals(totals, joint, cls)
            outcome = solver.outcome_of(line, start)
            # Otherwise XLA would hold the factors of both chains at once.
            line = dataclasses.replace(line, displacing=line.displacing + zero_after(outcome.served))
            return self._joint(totals, line), (arrivals, outcome)

        joint = self._joint_without_lower_group(totals)
        later = None
        if solver is not None:
            joint, later = lax.scan(from_last_class, joint, jnp.arange(1, classes), reverse=True)
        arrivals, start = self._arrivals(totals, joint, 0)
        first = jax.tree.map(lambda leaf: leaf[None], (arrivals, self._first_class_outcome(start)))
        return first if later is None else jax.tree.map(lambda *parts: jnp.concatenate(parts), first, later)

    def _totals(self) -> _ByTotal:
        servers = self.servers.size
        most = servers + self.buffer.size
        present = jnp.arange(self.servers.capacity + self.buffer.capacity + 1)[:, None]
        passes, fails = self._odds(present)
        has_room = present < most
        joins = passes * has_room
        births = (self.inputs.rates[:, None] * joins).sum(axis=0)
        in_service = present.clip(1, servers)
        deaths = in_service * self._service_rate + (present - servers).clip(0) * self._patience
        pmf = skip_free_stationary(deaths / self._pace, (births / self._pace)[:, None])

        line_begins = 0 if self._is_preemptive else servers
        length = self._places.capacity + 1
        return _ByTotal(
            in_line=rows(pmf, line_begins, length),
            joins=rows(joins.swapaxes(0, 1), line_begins, length).swapaxes(0, 1),
            displaces=row(passes.swapaxes(0, 1), most),
            spares=row(fails.swapaxes(0, 1), most),
            turned_away=(pmf * fails * has_room).sum(axis=1),
            served_at_once=(pmf * passes * (present < line_begins)).sum(axis=1),
        )

    def _odds(self, present: Array) -> list[Array]:
        """Each class's chances [K, present, B] of being let in and of being refused, if all who are there are lows."""
        classes, lanes = self.inputs.rates.shape
        busy = jnp.minimum(present, self.servers.size)
        waiting = (*[0] * (classes - 1), present - busy)
        arrival = Arrival.of_mean_size(
            self.inputs.station, jnp.arange(classes)[:, None, None], waiting, (busy,), classes - 1
        )
        odds = reception(self.inputs.discipline, arrival).odds
        return [jnp.broadcast_to(chance, (classes, len(present), lanes)) for chance in odds]

    def _line(self, totals: _ByTotal, split: Array | int) -> GroupLine:
        """With the classes before `split` as the upper group."""
        loads = self.inputs.rates / self._pace
        is_upper = (jnp.arange(len(loads)) < split)[:, None]
        return GroupLine(
            upper_arrivals=((loads * is_upper)[:, None] * totals.joins).sum(axis=0),
            lower_arrivals=((loads * ~is_upper)[:, None] * totals.joins).sum(axis=0),
            displacing=(loads * is_upper * totals.displaces).sum(axis=0),
            patience=self._patience / self._pace,
            servers=jnp.asarray(self.servers.size),
            places=self._places,
            preemptive=self._is_preemptive,
        )

    def _joint(self, totals: _ByTotal, line: GroupLine) -> Array:
        """The stationary probabilities. The solver leaves out the states with a free server."""
        assert self.solver is not None
        times = self.solver.times(line)
        return ratio(times, times.sum(axis=(0, 1))) * totals.in_line.sum(axis=0)

    def _joint_without_lower_group(self, totals: _ByTotal) -> Array:
        lower, _ = self._squares()
        return (lower == 0) * totals.in_line

    def _arrivals(self, totals: _ByTotal, joint: Array, cls: Array | int) -> tuple[_OnArrival, Array]:
        """From the law of the split just below the class. Also the square of states that they start in when tagged."""
        lower, total = self._squares()
        line = self._line(totals, split=cls)
        top = self._places.size
        when_full = row(joint.swapaxes(0, 1), top)
        can_displace = line.can_displace(lower[:, 0], jnp.asarray(top))
        displacing = when_full * can_displace * row(totals.displaces, cls)
        with_victim, without = (when_full * can_displace).sum(axis=0), (when_full * ~can_displace).sum(axis=0)
        # In this form the derivative of a loss holds no terms that cancel.
        is_full = row(totals.in_line, top)
        refused = row(totals.spares, cls) * is_full + row(totals.displaces, cls) * without
        with_victim = with_slope_of(with_victim, is_full - without, without < with_victim)
        joins = row(totals.joins, cls)
        admitted = (totals.in_line * joins).sum(axis=0) + row(totals.displaces, cls) * with_victim
        arrivals = _OnArrival(
            refused=row(totals.turned_away, cls) + refused,
            admitted=row(totals.served_at_once, cls) + admitted,
            waiting_so_far=(joint * (total - lower - line.served_places).clip(0)).sum(axis=(0, 1)),
        )
        return arrivals, shifted(shifted(joint * joins, 0, 1), 1, 1) + (total == top) * displacing[:, None]

    def _turns_awaited(self) -> Array:
        """By a tagged customer of the first class, whom nobody overtakes: a square."""
        lower, total = self._squares()
        return (total - lower + 1 - (self.servers.size if self._is_preemptive else 0)).clip(0)

    def _first_class_outcome(self, start: Array) -> TaggedOutcome:
        turns = self._turns_awaited()
        patience = self._patience / self._pace
        by_state = start / (1 + turns * patience)
        waiting = (by_state * turns).sum(axis=(0, 1))
        return TaggedOutcome(by_state.sum(axis=(0, 1)), jnp.zeros_like(waiting), waiting)

    # Delays.

    def delay_work(self, cls: int) -> Work:
        solving = self.work()
        states = self.buffer.capacity + 1 if self.followed is None else self.followed.triangle.pattern.size
        solver = None if self.followed is None else self.followed.solver
        return solving.with_passage(states, solver.footprint if solver else 0)

    def delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Status]:
        totals = self._totals()
        start = self._checked(lambda system: system._start_of_delay(cls))(self)
        if self.followed is None:
            wait = self._first_class_wait(start, totals.served_at_once[0])
        else:
            wait = self.followed.tagged(self._line(totals, cls), start, totals.served_at_once[cls])
        wait = wait.sped_up(self._pace)
        if self.followed is not None and self.followed.waits is not None:
            return self.followed.waits.passage(wait) if kind == "waiting_time" else wait.passage(), Status.OK
        return wait.passage() if kind == "waiting_time" else wait.passage_and_stage(self._service_rate), Status.OK

    def _start_of_delay(self, cls: int) -> Array:
        totals = self._totals()
        is_last = cls == len(self.inputs.rates) - 1
        joint = self._joint_without_lower_group(totals) if is_last else self._joint(totals, self._line(totals, cls + 1))
        return self._arrivals(totals, joint, cls)[1]

    def _first_class_wait(self, start: Array, served_at_once: Array) -> Absorbing:
        """Its state is the number who wait ahead of it."""
        lanes = len(served_at_once)
        length = max(self.buffer.capacity, 1)
        turns = self._turns_awaited().clip(max=length)
        by_turns = sum_by(turns.ravel(), length + 1, start.reshape(-1, lanes))
        weights = by_turns.at[0].add(served_at_once)
        return Absorbing.countdown(weights, 1.0, self.buffer.size, self._patience / self._pace)
