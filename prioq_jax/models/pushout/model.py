"""The push-out queue: its parameters and rules."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.framework.batching.blocks import Work
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.parameters.kinds import Size, Threshold, declare, positive, probability, rate
from prioq_jax.framework.results.solution import ClassMeasures, Solved
from prioq_jax.framework.results.status import Status
from prioq_jax.framework.results.transient import Observer, class_observer
from prioq_jax.framework.space import Space
from prioq_jax.framework.vanishing import vanishing
from prioq_jax.framework.verbs.delays import DelayKind
from prioq_jax.markov.first_passage import Absorbing, TimeLaw
from prioq_jax.markov.moves import Stepper, sum_by, take, uniformised
from prioq_jax.models.pushout import two_doors

# A waiting low is followed through buffer³/6 states.
_LARGEST_BUFFER_FOR_LOW_DELAY = 150


class PushOut(Model):
    """Poisson arrivals of two classes, one exponential server, non-preemptive priority, and a shared buffer.

    A high that finds the buffer full, with j lows waiting, pushes out the newest low with probability
    `alpha * clip(j - threshold, 0, 1)`. Any other arrival to a full buffer is lost. See Avrachenkov, Vilchevsky and
    Shevlyakov, "Priority Queueing with Finite Buffer Size and Randomized Push-Out Mechanism".

    A distribution's axes are `busy`, `high_waiting` and `low_waiting`. Transients count the customers that wait, and
    so does a start (highs, lows): the server is then busy, unless both are 0.

    >>> queue = PushOut(rate_high=0.2, rate_low=0.9, buffer=30, alpha=1.0)
    >>> print(f"{queue.solve().high.loss:.10e}")
    8.5472278706e-22
    """

    rate_high: Values = declare(rate("high arrivals per unit of time"))
    rate_low: Values = declare(rate("low arrivals per unit of time"))
    buffer: int = declare(Size("waiting places, shared by the classes", high=20_000))
    alpha: Values = declare(probability("the chance that a high pushes a low out of a full buffer"), default=1.0)
    threshold: Values = declare(Threshold("lows are pushed out only while more than this many wait"), default=0.0)
    service_rate: Values = declare(positive("services per unit of time while the server is busy"), default=1.0)

    # The rules.

    def _space(self) -> Space:
        box = Space.box(busy=2, high_waiting=self.buffer + 1, low_waiting=self.buffer + 1)
        return box.where(box["high_waiting"] + box["low_waiting"] <= box["busy"] * self.buffer)

    def _stepper(self) -> Stepper:
        space = self._space()
        busy, highs, lows = space.states.T
        room, full = (busy == 1) & (highs + lows < self.buffer), self._is_full(space)
        rules = [
            ((1, 0, 0), busy == 0, self.rate_high + self.rate_low),
            ((0, 1, 0), room, self.rate_high),
            ((0, 0, 1), room, self.rate_low),
            ((0, 1, -1), full & (lows > 0), self.rate_high * self._policy.pushes(lows[:, None])),
            ((0, -1, 0), highs > 0, self.service_rate),
            ((0, 0, -1), (highs == 0) & (lows > 0), self.service_rate),
            ((-1, 0, 0), (busy == 1) & (highs + lows == 0), self.service_rate),
        ]
        return uniformised(space.moves(rules, len(self.alpha)))

    def _is_full(self, space: Space) -> np.ndarray:
        return (space["busy"] == 1) & (space["high_waiting"] + space["low_waiting"] == self.buffer)

    @property
    def _policy(self) -> two_doors.Policy:
        loads = self.rate_high / self.service_rate, self.rate_low / self.service_rate
        return two_doors.Policy(*loads, self.alpha, self.threshold)

    # The long run.

    def _work(self) -> Work:
        return Work(footprint=24 * (self.buffer + 1), least_lanes=128)

    def _box_size(self) -> int:
        return 2 * (self.buffer + 1) ** 2

    def _solve(self) -> Solved:
        fates = two_doors.fates(self._policy, self.buffer)

        def measures(offered: Array, lost: Array, admitted: Array, served: Array, wait: Array) -> ClassMeasures:
            times = {"waiting": wait / self.service_rate, "present": (wait + served) / self.service_rate}
            return ClassMeasures.per_offered(offered=offered, lost=lost, admitted=admitted, served=served, **times)

        high = measures(self.rate_high, fates.high_lost, fates.high_admitted, fates.high_admitted, fates.high_wait)
        low = measures(self.rate_low, fates.low_lost, fates.low_admitted, fates.low_served, fates.low_wait)
        return Solved((high, low))

    def _stationary(self) -> tuple[Array, Status]:
        idle, by_level = two_doors.probabilities(self._policy, self.buffer)
        _, highs, lows = self._space().states[1:].T
        return jnp.vstack([idle, take(by_level.reshape(-1, len(idle)), lows * (self.buffer + 1) + highs)]), Status.OK

    # Time.

    def _start_state(self, counts: tuple[int, ...] | None) -> tuple[int, ...]:
        if counts is not None and len(counts) == 2:
            counts = (int(any(counts)), *counts)
        return super()._start_state(counts)

    def _with_traffic(self) -> Self:
        high, low = (vanishing(rate, self.service_rate) for rate in (self.rate_high, self.rate_low))
        return self._unchecked(rate_high=high, rate_low=low)

    def _observer(self) -> Observer:
        space = self._space()
        lows, full = space["low_waiting"][:, None], self._is_full(space)[:, None]
        lost_high = self.rate_high * self._policy.spares(lows)
        lost_low = self.rate_low + self.rate_high * self._policy.pushes(lows)
        offered = jnp.stack([self.rate_high, self.rate_low])[:, None]
        return class_observer(space.states.T[1:], full * jnp.stack([lost_high, lost_low]), offered)

    def _delay_work(self, kind: DelayKind, cls: int) -> Work:
        if cls == 1 and self.buffer > _LARGEST_BUFFER_FOR_LOW_DELAY:
            raise ValueError(
                f"buffer is {self.buffer}, past the limit of {_LARGEST_BUFFER_FOR_LOW_DELAY} for the lows' delay "
                "distribution; solve() gives their mean_wait for any buffer"
            )
        return Work(4 * self._box_size() + (3 * self.buffer**3 if cls == 1 else 0), most_lanes=16)

    def _delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Status]:
        pmf, status = self._stationary()
        wait = self._high_wait(pmf) if cls == 0 or self.buffer == 0 else self._low_wait(pmf)
        return wait.passage(then=self.service_rate if kind == "sojourn_time" else None), status

    def _high_wait(self, pmf: Array) -> Absorbing:
        """An admitted high waits for the service in progress and for the highs ahead."""
        space = self._space()
        admitted = jnp.where(self._is_full(space)[:, None], self._policy.pushes(space["low_waiting"][:, None]), 1)
        services = sum_by(space["busy"] + space["high_waiting"], self.buffer + 2, pmf * admitted)
        return Absorbing.countdown(services, self.service_rate)

    def _low_wait(self, pmf: Array) -> Absorbing:
        """A waiting low, with the highs and lows ahead of it and the lows behind it, who are pushed out first."""
        box = Space.box(highs=self.buffer, ahead=self.buffer, behind=self.buffer)
        tagged = box.where(box.states.sum(axis=1) < self.buffer)
        highs, ahead, behind = tagged.states.T
        full = highs + ahead + behind + 1 == self.buffer
        push_rate = self.rate_high * self._policy.pushes((ahead + 1 + behind)[:, None])
        rules = [
            ((1, 0, 0), ~full, self.rate_high),
            ((0, 0, 1), ~full, self.rate_low),
            ((1, 0, -1), full & (behind > 0), push_rate),
            ((-1, 0, 0), highs > 0, self.service_rate),
            ((0, -1, 0), (highs == 0) & (ahead > 0), self.service_rate),
        ]
        found = self._space().find(np.stack([np.ones_like(highs), highs, ahead], axis=1))
        return Absorbing(
            tagged.moves(rules, len(self.alpha)),
            start=(behind == 0)[:, None] * take(pmf, found),
            at_once=pmf[0],
            success=(highs + ahead == 0)[:, None] * self.service_rate,
            failure=(full & (behind == 0))[:, None] * push_rate,
        )
