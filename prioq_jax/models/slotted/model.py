"""The slotted priority queue: its parameters, and which solver answers each verb."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.framework.batching.blocks import Work, map_points
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.parameters.kinds import Probabilities, Requirement, Size, declare, rate
from prioq_jax.framework.results.distribution import Distribution
from prioq_jax.framework.results.solution import ClassMeasures, Solved
from prioq_jax.framework.results.status import Status, failed_where, warn_of_failures
from prioq_jax.framework.results.transient import Courses, Observer, Transient, class_observer
from prioq_jax.framework.space import Space
from prioq_jax.framework.vanishing import vanishing
from prioq_jax.framework.verbs.delays import DelayKind
from prioq_jax.framework.verbs.transients import Start
from prioq_jax.markov.first_passage import TimeLaw
from prioq_jax.markov.forward_mode import forward_mode
from prioq_jax.markov.lanes import as_one_routine
from prioq_jax.markov.moves import Stepper
from prioq_jax.models.slotted import delays, estimates, rules, tails, unbounded
from prioq_jax.models.slotted.arrivals import HIGHEST_RATE, LARGEST_BATCH, Arrivals, Switch, Table
from prioq_jax.models.slotted.estimates import FIGURES, LossEstimates
from prioq_jax.models.slotted.long_run import Fate, Queue
from prioq_jax.models.slotted.tails import Tail

_LARGEST_BUFFER = 100_000
_MOST_STATES = 20_000_000
# Power series cost the square of their length, in time and in memory.
_LONGEST_SERIES = 4096


class Slotted(Model):
    """Slotted time, one packet served per slot, batch arrivals of two classes, and a buffer for each class.

    In each slot one packet leaves, high first; then a batch arrives; then the server is handed out. Give the rates of
    a switch with `inlets` inlets (infinitely many bring Poisson streams), or any joint law as `arrivals[highs, lows]`.
    See Van Velthoven, Van Houdt and Blondia, "The Impact of Buffer Finiteness on the Loss Rate in a Priority Queueing
    System", and Walraevens, Fiems and Bruneel, "Transient Analysis of a Discrete-Time Priority Queue".

    A distribution's axes are `high_in_system` and `low_in_system`. Transients and a start count the same packets.

    >>> queue = Slotted(rate_high=0.4, rate_low=0.2, inlets=16, buffer_high=25, buffer_low=8)
    >>> print(f"{queue.solve().high.loss_rate:.9e}")
    2.133971772e-20
    """

    rate_high: Values = declare(rate("high arrivals per slot"), default=None)
    rate_low: Values = declare(rate("low arrivals per slot"), default=None)
    inlets: float = declare(Size("each brings one packet a slot at most", 1, 2**53, infinite=True), default=math.inf)
    arrivals: Values = declare(Probabilities("the chance of [highs, lows] in a slot", core_ndim=2), default=None)
    buffer_high: float = declare(Size("waiting places for highs", 0, _LARGEST_BUFFER, infinite=True), default=math.inf)
    buffer_low: float = declare(Size("waiting places for lows", 0, _LARGEST_BUFFER, infinite=True), default=math.inf)

    _discrete = True
    _reports = ("tail", "loss_estimates")

    def distribution(self, time: Values = None, start: Start = "empty", *, cut: Any = None) -> Distribution:
        """The joint distribution of the packets present: the stationary one, or that at `time` from `start`.

        An infinite axis ends at the count `cut`: one number or a pair (highs, lows), by default 127. The result's
        `beyond` is the probability of the rest.
        """
        if time is None and not (isinstance(start, str) and start == "empty"):
            return super().distribution(time, start)  # which refuses it
        if self._is_finite and cut is not None:
            raise ValueError("cut applies to infinite buffers, and both of these are finite; leave it out")
        if self._is_finite and not unbounded.is_fifo(start):
            return super().distribution(time, start)
        return unbounded.distribution(self, time, start, cut)

    def transient(self, times: Values, start: Start = "empty") -> Transient:
        """Means, variances, P(empty) and losses after `times` slots, in any order.

        `start` is "empty", a count for each class, a `Distribution`, or "fifo": the steady state that the same
        arrivals have without priorities. The loss at a time is that of the batch that comes next.
        """
        if self._is_finite and not unbounded.is_fifo(start):
            return super().transient(times, start)
        return unbounded.transient(self, times, start)

    def tail(self) -> Tail:
        """The asymptote of P(k lows waiting), for an infinite low buffer."""
        if math.isfinite(self.buffer_low):
            raise ValueError("tail() needs an infinite low buffer; use replace(buffer_low=math.inf).tail()")
        fields, status = map_points(tails.solve_block, self, self._series_work(1), subject="Slotted.tail()")
        return Tail(**fields, status=status)

    def transition_rate_low(self) -> Array:
        """The low rate below which the tail, with two infinite buffers, is no longer geometric."""
        if self.arrivals is not None:
            raise ValueError("a table has no low rate to vary; for a family of tables, see where tail().power changes")
        if self.inlets == 1:
            raise ValueError("with one inlet no packet ever waits, so there is no tail; use 2 inlets or more")
        return map_points(tails.transition_block, self, Work(8), subject="Slotted.transition_rate_low()")[0]

    def loss_estimates(self) -> LossEstimates:
        """The lows lost per slot with two finite buffers, and five estimates that take a buffer to be infinite."""
        if not self._is_finite:
            raise ValueError("loss_estimates() needs two finite buffers; give buffer_high and buffer_low")
        work = self._series_work(int(self.buffer_low) + 1)
        (figures, statuses), status = map_points(estimates.solve_block, self, work, subject="Slotted.loss_estimates()")
        for name in FIGURES[1:]:
            warn_of_failures(jnp.where(status == Status.OK, statuses[name], 0), f"Slotted.loss_estimates().{name}")
        return LossEstimates(**figures, statuses=statuses, status=status)

    # The form.

    def _check_form(self) -> None:
        rates = [name for name in ("rate_high", "rate_low") if getattr(self, name) is not None]
        if self.arrivals is None and len(rates) < 2:
            raise ValueError("Slotted needs rate_high and rate_low, or a table of arrivals")
        if self.arrivals is not None and (rates or math.isfinite(self.inlets)):
            raise ValueError(f"arrivals is the whole law of a slot, so leave out {', '.join(rates or ['inlets'])}")
        if self.arrivals is not None and max(self.arrivals.shape[-2:]) > _LONGEST_SERIES:
            raise ValueError(f"arrivals has shape {self.arrivals.shape}, past the limit of {_LONGEST_SERIES} a side")

    def _requirements(self) -> Iterator[Requirement]:
        if self.arrivals is not None:
            return
        load = self.rate_high + self.rate_low
        message = f"rate_high + rate_low must be at most inlets = {self.inlets}, as each brings one packet; got {{}}"
        yield Requirement(load <= self.inlets * (1 + 1e-15), load, message)
        if self.inlets > LARGEST_BATCH:
            for name in ("rate_high", "rate_low"):
                message = f"{name} is {{}}, past the limit of {HIGHEST_RATE} a slot; give a table of arrivals"
                yield Requirement(getattr(self, name) <= HIGHEST_RATE, getattr(self, name), message)

    @property
    def _is_finite(self) -> bool:
        return math.isfinite(self.buffer_high) and math.isfinite(self.buffer_low)

    @property
    def _limits(self) -> tuple[float, float]:
        return self.buffer_high, self.buffer_low

    @property
    def _buffers(self) -> tuple[int, int]:
        return int(self.buffer_high), int(self.buffer_low)

    @property
    def _batch_sizes(self) -> tuple[int, int]:
        """How many different numbers of highs, and of lows, can come."""
        return (int(min(self.inlets, LARGEST_BATCH)) + 1,) * 2 if self.arrivals is None else self.arrivals.shape[-2:]

    def _work(self) -> Work:
        if not self._is_finite:
            return self._series_work(1 if math.isinf(self.buffer_low) else int(self.buffer_low) + 1)
        (phases, levels), (highs, lows) = self._buffers, self._batch_sizes
        footprint = (phases + 2) * (min(highs, phases + 2) + min(lows, levels + 1)) + min(highs, phases + 2) * lows
        if self.arrivals is not None:
            return Work(footprint + 4 * levels)
        return Work(footprint + 8 * levels, most_lanes=32, least_lanes=32)

    def _series_work(self, length: int, output: int = 32) -> Work:
        if length > _LONGEST_SERIES + 1:
            raise ValueError(
                f"{length - 1} lows are past the limit of {_LONGEST_SERIES} that holds beside an infinite buffer; "
                "use a smaller buffer_low or cut, or solve with two finite buffers"
            )
        phases = 1 if math.isinf(self.buffer_high) else int(self.buffer_high) + 2
        highs, lows = self._batch_sizes
        highs = highs if math.isinf(self.buffer_high) else min(highs, phases)
        return Work(4 * length**2 + highs * (lows + 2 * (phases + 4) * (length + 2)) + output, 32, output)

    def _box_size(self) -> int:
        return math.prod(size + 2 for size in self._buffers)

    def _delay_work(self, kind: DelayKind, cls: int) -> Work:
        phases = delays.MOST_HIGHS_AHEAD if math.isinf(self.buffer_high) else int(self.buffer_high) + 2
        if cls == 0:
            return Work(64 * phases, 16)
        if self._is_finite:
            return Work(24 * self._box_size(), 16)
        if math.isinf(self.buffer_high) and math.isinf(self.buffer_low):
            return Work(32 * phases, 8)
        levels = int(min(self.buffer_low, delays.MOST_LOWS_PER_CYCLE if math.isinf(self.buffer_low) else math.inf))
        return Work(self._series_work(levels + 1).footprint + 4 * phases * (phases + 6 * levels), 8)

    # On a block.

    @property
    def _batch(self) -> Arrivals:
        return Switch(self.rate_high, self.rate_low, self.inlets) if self.arrivals is None else Table.of(self.arrivals)

    @property
    def _queue(self) -> Queue:
        return Queue(self._batch, self.buffer_high, self.buffer_low)

    def _where_stable(
        self, function: Callable[[Queue], tuple[Any, Values]], *, loops: bool = False
    ) -> tuple[Any, Array]:
        """A result and its status. The function sees no unstable point; with `loops`, it is made of nothing else."""

        def guarded(block: Self) -> tuple[Any, Array]:
            if block._is_finite:
                value, status = function(block._queue)
                return value, jnp.broadcast_to(jnp.asarray(status, np.int8), jax.tree.leaves(block)[0].shape[-1:])
            stable = block._queue.is_stable()
            value, status = function(block._idle_unless(stable)._queue)
            return value, failed_where(~stable, Status.UNSTABLE, status)

        # A table has many inputs, which suits reverse mode; a switch has two.
        if self.arrivals is not None:
            return jax.checkpoint(guarded)(self)
        return (forward_mode(guarded, compile_with=as_one_routine) if loops else forward_mode(guarded))(self)

    def _idle_unless(self, kept: Array) -> Self:
        if self.arrivals is None:
            return jax.tree.map(lambda rate: jnp.where(kept, rate, 1e-3), self)
        return self._unchecked(arrivals=jnp.where(kept, self.arrivals, jnp.zeros_like(self.arrivals).at[0, 0].set(1)))

    def _solve(self) -> Solved:
        def measures(offered: Array, fate: Fate) -> ClassMeasures:
            endless = jnp.isinf(fate.wait)
            wait = jnp.where(endless, 0, fate.wait)
            counts = {"lost": fate.lost, "admitted": fate.admitted, "served": fate.admitted}
            finite = ClassMeasures.per_offered(offered=offered, waiting=wait, present=wait + fate.admitted, **counts)
            times = {name: jnp.where(endless, jnp.inf, getattr(finite, name)) for name in ("mean_wait", "mean_sojourn")}
            return dataclasses.replace(finite, **times)

        (high, low), status = self._where_stable(Queue.fates, loops=self._is_finite)
        return Solved((measures(self._batch.rate_high, high), measures(self._batch.rate_low, low)), status)

    def _space(self) -> Space:
        if self._box_size() > _MOST_STATES:
            raise ValueError(
                f"these buffers make {self._box_size():,} states, past the limit of {_MOST_STATES:,} for anything "
                "but solve(); use smaller buffers"
            )
        return rules.space(*self._buffers)

    def _stationary(self) -> tuple[Array, Array]:
        present, status = self._where_stable(lambda queue: queue.present(*(n + 1 for n in self._buffers)))
        return rules.as_vector(present), status

    def _stepper(self) -> Stepper:
        top_high, top_low = self._buffers
        join = rules.joining(self._batch, top_high + 1, top_low + 1)
        return Stepper(lambda pmf: rules.as_vector(rules.drop_unserved_low(join(rules.depart(pmf, top_low)))))

    def _observer(self, can_lose: Values = True) -> Observer:
        lost = jnp.expand_dims(jnp.asarray(can_lose), -1) * rules.loss_chances(self._batch, *self._buffers)
        observer = class_observer(self._space().states.T, lost, jnp.ones_like(lost[:, :1]))
        rates = vanishing(self._batch.rate_high), vanishing(self._batch.rate_low)

        def report(seen: Array) -> Courses:
            # The observer works per offered packet, so that a class without traffic has its limit.
            (high, low), total, named = observer.report(seen)
            loss = (rates[0] * high.loss + rates[1] * low.loss) / sum(rates)
            return (high, low), total and dataclasses.replace(total, loss=loss), named

        return Observer(observer.observe, report)

    def _delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Array]:
        # The highs do not notice the lows, even unstable ones.
        model = self._unchecked(buffer_low=0) if cls == 0 else self
        stable = model._queue.is_stable()
        status = failed_where(~stable, Status.UNSTABLE)
        if cls == 1 and self.buffer_low:
            # Lows that the highs starve have no wait, or one that no iteration would see the end of.
            free = self._queue.free_slots()
            starved = failed_where(free == 0, Status.UNDEFINED, failed_where(free < 1e-6, Status.NOT_CONVERGED))
            status = jnp.where(stable, starved, status)
        queue = model._idle_unless(status == Status.OK)._queue
        law, missing, own = delays.high_wait(queue) if cls == 0 else delays.low_wait(queue)
        return delays.Later(law, int(kind == "sojourn_time"), missing), jnp.where(status == Status.OK, own, status)
