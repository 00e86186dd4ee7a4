"""The feedback-controlled queue: its parameters, rules and measures."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.framework.batching.blocks import Work
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.parameters.kinds import Option, Size, Threshold, declare, positive, probability, rate
from prioq_jax.framework.parameters.pmf import Law
from prioq_jax.framework.parameters.thresholds import chance_below, chance_from
from prioq_jax.framework.results.records import result
from prioq_jax.framework.results.solution import ClassMeasures, Solved
from prioq_jax.framework.results.status import Status
from prioq_jax.framework.results.transient import Observer, class_observer
from prioq_jax.framework.space import Move, Space
from prioq_jax.framework.vanishing import ratio, vanishing, with_limits
from prioq_jax.framework.verbs.delays import DelayKind
from prioq_jax.markov.first_passage import Absorbing, TimeLaw
from prioq_jax.markov.level_reduction import LevelRates, LevelSolver
from prioq_jax.markov.moves import Moves, Stepper, sum_by, uniformised
from prioq_jax.markov.skip_free import skip_free_stationary
from prioq_jax.markov.stationary import stationary
from prioq_jax.models.feedback.batches import Batches

_LARGEST_BATCH = 100
_MOST_STORED = 2**27


@result
class BatchMeasures(ClassMeasures):
    """The measures of every class, and those of its batches.

    Attributes:
        batch_loss: the fraction of batches that lose any customer.
        blocking: the fraction of customers that find no room, whatever the dropping coin says.
        batch_blocking: the fraction of batches in which some customer finds no room.
    """

    batch_loss: Array
    blocking: Array
    batch_blocking: Array


class Feedback(Model):
    """Batch Poisson arrivals at many servers, with the lows throttled and dropped as their number grows.

    Highs take one of `servers` units each, preemptively, and wait in order. The lows share the other units equally,
    and count as waiting while none is free. Throttled traffic is not offered, so it is not lost. See Tran, Do and Pap,
    "Analysis of a queue with two priority classes and feedback controls".

    Distributions, transients and starts count `high_in_system` and `low_in_system`.

    >>> queue = Feedback(
    ...     rate_high=4, rate_low=2, service_rate_high=2, service_rate_low=1, servers=10, buffer_high=10, buffer_low=50,
    ...     batch_high={1: 0.5, 2: 0.5}, batch_low={1: 0.5, 2: 0.5}, drop_above=42, drop_probability=0.01,
    ... )
    >>> print(f"{queue.solve().low.loss:.8e}")
    1.11869370e-11
    """

    rate_high: Values = declare(rate("high batches per unit of time"))
    rate_low: Values = declare(rate("low batches per unit of time, once throttled"))
    service_rate_high: Values = declare(positive("highs served per unit of time by one unit"))
    service_rate_low: Values = declare(positive("lows served per unit of time by one unit"))
    servers: int = declare(Size("service units", low=1, high=500))
    buffer_high: int = declare(Size("waiting places for highs", high=5_000))
    buffer_low: int = declare(Size("the most lows that can be present", high=100_000))
    batch_high: Values = declare(Law("the size of a high batch", low=1), default=1)
    batch_low: Values = declare(Law("the size of a low batch", low=1), default=1)
    peak_rate_low: Values = declare(rate("low batches per unit of time below throttle_at"), default=None)
    throttle_at: Values = declare(Threshold("the number of lows from which they come at rate_low"), default=0.0)
    rates_by_level: Values = declare(rate("the rate of low batches with 0, 1, ... lows present", 1), default=None)
    drop_above: Values = declare(Threshold("low batches may be dropped while more lows are present"), default=0.0)
    drop_probability: Values = declare(probability("the chance that such a batch is dropped whole"), default=0.0)
    admission: str = declare(Option("what a batch that does not fit gets", ("whole", "partial")), default="whole")

    def _check_form(self) -> None:
        if self.peak_rate_low is not None and self.rates_by_level is not None:
            raise ValueError("peak_rate_low and rates_by_level both set the throttling; give only one")
        for name, jump in zip(("batch_high", "batch_low"), self._longest_jumps, strict=True):
            if jump > _LARGEST_BATCH:
                raise ValueError(f"{name} can add {jump} customers, past the limit of {_LARGEST_BATCH}; cut its tail")
        if (footprint := self._work().footprint) > _MOST_STORED:
            raise ValueError(
                f"servers, buffer_high and buffer_low give {self._box_size():,} states, which need "
                f"{footprint / 2**27:.3g} GiB a point, past the limit of {_MOST_STORED // 2**27} GiB; use smaller sizes"
            )

    # The rules.

    @property
    def _highs(self) -> Batches:
        return Batches.of(self.batch_high, self.servers + self.buffer_high, self.admission)

    @property
    def _lows(self) -> Batches:
        return Batches.of(self.batch_low, self.buffer_low, self.admission)

    def _low_rates(self) -> Array:
        """Low batches offered per unit of time at each level: [buffer_low + 1, B]."""
        level = np.arange(self.buffer_low + 1)[:, None]
        if self.peak_rate_low is not None:
            peak, throttled = chance_below(level, self.throttle_at), chance_from(level, self.throttle_at)
            return peak * self.peak_rate_low + throttled * self.rate_low
        rates = jnp.broadcast_to(self.rate_low, (len(level), len(self.rate_low)))
        if self.rates_by_level is None:
            return rates
        return jnp.concatenate([self.rates_by_level[: len(level)], rates[len(self.rates_by_level) :]])

    def _dropping(self) -> tuple[Array, Array]:
        """The chance that a low batch is dropped at each level, and that it is kept."""
        below = np.arange(self.buffer_low + 1)[:, None] - 1
        dropped = self.drop_probability * chance_from(below, self.drop_above)
        return dropped, (1 - self.drop_probability) + self.drop_probability * chance_below(below, self.drop_above)

    def _rates(self, low_rates: Array) -> LevelRates:
        """The level is the number of lows, and the phase the number of highs."""
        highs = np.arange(self._phases)[:, None]
        return LevelRates(
            phase_down=np.minimum(highs, self.servers) * self.service_rate_high,
            phase_up=self.rate_high * self._highs.jumps(),
            fall=(self.servers - highs[: self.servers]) * self.service_rate_low,
            rise=(low_rates * self._dropping()[1])[:, None] * self._lows.jumps(),
        )

    def _space(self) -> Space:
        by_level = Space.box(lows=self.buffer_low + 1, highs=self._phases)
        return Space(("high_in_system", "low_in_system"), by_level.states[:, ::-1])

    def _moves(self, rates: LevelRates, fall: Array) -> Moves:
        space = self._space()
        highs, lows = space.states.T
        rules: list[Move] = [
            ((-1, 0), highs > 0, rates.phase_down[highs]),
            ((0, -1), (lows > 0) & (highs < self.servers), fall),
        ]
        rules += [
            ((k + 1, 0), highs + k + 1 < self._phases, up[highs]) for k, up in enumerate(rates.phase_up.swapaxes(0, 1))
        ]
        rules += [((0, k + 1), lows + k < self.buffer_low, up[lows]) for k, up in enumerate(rates.rise.swapaxes(0, 1))]
        return space.moves(rules, len(self.rate_low))

    def _low_service(self) -> Array:
        """The rate [S, B] at which lows leave, if there are any."""
        return np.maximum(self.servers - self._space()["high_in_system"], 0)[:, None] * self.service_rate_low

    # The long run.

    @property
    def _phases(self) -> int:
        return self.servers + self.buffer_high + 1

    @property
    def _longest_jumps(self) -> tuple[int, int]:
        return min(self.batch_high.support[-1], self._phases - 1), min(self.batch_low.support[-1], self.buffer_low)

    def _box_size(self) -> int:
        return self._phases * (self.buffer_low + 1)

    def _work(self) -> Work:
        per_state = 2 * self.servers + sum(self._longest_jumps) + 10
        return Work(self._box_size() * per_state, least_lanes=64, most_lanes=64)

    def _joint(self, rates: LevelRates) -> Array:
        return stationary(LevelSolver(self.buffer_low + 1, self._phases), rates)

    def _stationary(self) -> tuple[Array, Status]:
        return self._joint(self._rates(self._low_rates())), Status.OK

    def _high_marginal(self) -> Array:
        """The highs never notice the lows, so they have a chain of their own."""
        rates = self._rates(self._low_rates())
        return skip_free_stationary(rates.phase_down, rates.phase_up)

    def _rates_with_lows(self, nudge: Array) -> Array:
        """The low rates or, where the first low would never come, `nudge` times the service rate at every level."""
        rates = self._low_rates()
        nudged = nudge * lax.stop_gradient(self.service_rate_low) + (rates - lax.stop_gradient(rates))
        return jnp.where(rates[0] == 0, nudged, rates)

    def _solve(self) -> Solved:
        return Solved((self._high_measures(), self._low_measures()))

    def _high_measures(self) -> BatchMeasures:
        pmf, batches = self._high_marginal(), self._highs
        blocked, admitted, batch_blocked = (
            (pmf * chance).sum(axis=0) for chance in (batches.blocked(), batches.admitted(), batches.batch_blocked())
        )
        departures_awaited = np.maximum(np.arange(1, self._phases) - self.servers, 0) @ batches.places(pmf)
        waiting = departures_awaited / (batches.mean_size * self.servers * self.service_rate_high)
        return BatchMeasures.per_offered(
            offered=self.rate_high * batches.mean_size,
            lost=blocked,
            admitted=admitted,
            served=admitted,
            waiting=waiting,
            present=waiting + admitted / self.service_rate_high,
            batch_loss=batch_blocked,
            blocking=blocked,
            batch_blocking=batch_blocked,
        )

    def _low_measures(self) -> BatchMeasures:
        batches, (dropped, kept), lows = self._lows, self._dropping(), jnp.arange(self.buffer_low + 1)

        def per_low(nudge: Array) -> dict[str, Array]:
            low_rates = self._rates_with_lows(nudge)
            pmf = self._joint(self._rates(low_rates)).reshape(len(lows), self._phases, -1)
            by_level = pmf.sum(axis=1)
            arrivals = (by_level * low_rates).sum(axis=0)
            # Batches see a level in proportion to its rate, not to the time spent in it.
            seen = by_level * ratio(low_rates, arrivals)
            chances = {
                "lost": dropped + kept * batches.blocked(),
                "admitted": kept * batches.admitted(),
                "batch_loss": dropped + kept * batches.batch_blocked(),
                "blocking": batches.blocked(),
                "batch_blocking": batches.batch_blocked(),
            }
            return {name: (seen * chance).sum(axis=0) for name, chance in chances.items()} | {
                "offered": (by_level * self._low_rates()).sum(axis=0) * batches.mean_size,
                "waiting": ratio(lows @ pmf[:, self.servers :].sum(axis=1), arrivals * batches.mean_size),
                "present": ratio(lows @ by_level, arrivals * batches.mean_size),
            }

        found = with_limits(per_low, self._low_rates()[0])
        return BatchMeasures.per_offered(served=found["admitted"], **found)

    # Time.

    def _stepper(self) -> Stepper:
        return uniformised(self._moves(self._rates(self._low_rates()), self._low_service()))

    def _with_traffic(self) -> Self:
        return self._unchecked(
            rate_high=vanishing(self.rate_high, self.service_rate_high),
            rates_by_level=vanishing(self._low_rates(), self.service_rate_low),
            peak_rate_low=None,
        )

    def _observer(self) -> Observer:
        counts, (dropped, kept) = self._space().states.T, self._dropping()
        high, low = self.rate_high * self._highs.mean_size, self._low_rates() * self._lows.mean_size
        lost = (high * self._highs.blocked())[counts[0]], (low * (dropped + kept * self._lows.blocked()))[counts[1]]
        return class_observer(counts, jnp.stack(lost), jnp.stack(jnp.broadcast_arrays(high, low[counts[1]])))

    def _delays(self) -> list[tuple[DelayKind, int]]:
        return [("waiting_time", 0), ("sojourn_time", 0), ("sojourn_time", 1)]

    def _delay_work(self, kind: DelayKind, cls: int) -> Work:
        return Work(self._work().footprint if cls == 1 else 32 * self._phases, most_lanes=16)

    def _delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Status]:
        if cls == 1:
            return self._low_sojourn().passage(), Status.OK
        departures_awaited = np.maximum(np.arange(1, self._phases) - self.servers, 0)
        weights = sum_by(departures_awaited, self.buffer_high + 1, self._highs.places(self._high_marginal()))
        wait = Absorbing.countdown(weights, self.servers * self.service_rate_high)
        return wait.passage(then=self.service_rate_high if kind == "sojourn_time" else None), Status.OK

    def _low_sojourn(self) -> Absorbing:
        """The queue from just after a low is admitted. Of the j lows present, it is the one to leave once in j."""
        first_low = vanishing(0 * self._low_rates()[0])
        rates, lows = self._rates(self._rates_with_lows(first_low)), self._space()["low_in_system"]
        share = self._low_service() * ((lows > 0) / np.maximum(lows, 1))[:, None]
        moves = self._moves(rates, share * np.maximum(lows - 1, 0)[:, None])
        admitted = np.maximum(lows[moves.targets] - lows[moves.sources], 0)[:, None]
        start = moves._replace(weights=moves.weights * admitted).transport()(self._joint(rates))
        return Absorbing(moves, start, at_once=jnp.zeros_like(self.rate_low), success=share)
