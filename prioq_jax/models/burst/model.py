"""The burst queue: its parameters and measures."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.framework.batching.blocks import Work
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.parameters.kinds import Requirement, Size, declare, probability
from prioq_jax.framework.parameters.pmf import Law, Pmf, outcomes
from prioq_jax.framework.results.solution import ClassMeasures, Solved
from prioq_jax.framework.results.status import Status
from prioq_jax.framework.results.transient import Observer, class_observer
from prioq_jax.framework.space import Space
from prioq_jax.framework.vanishing import ratio, vanishing, with_limits
from prioq_jax.framework.verbs.delays import DelayKind
from prioq_jax.markov.first_passage import Tabulated, TimeLaw
from prioq_jax.markov.moves import Moves, Stepper, sum_by, take
from prioq_jax.markov.stationary import stationary
from prioq_jax.models.burst.rules import Form, half_steps, rules

_MOST_STATES = 40_000
_MOST_MOVES = 5_000_000


class Burst(Model):
    """A slotted queue whose jobs come in bursts of one class, one job a slot, with a cap on the waiting highs.

    An earlier burst books its places ahead, so its jobs go before those of any later burst of its class. See
    Yamashita, "Delay and overflow of discrete-time priority queue with burst arrivals and partial buffer sharing".

    Distributions are those of the chain that is embedded just after a burst has booked its places, and their time
    counts bursts. The axes are `high_remaining` and `total_remaining`, the slots for which high jobs and any jobs
    keep arriving, and `high_waiting` and `total_waiting`, the jobs that wait at the end of those spans. Transients and
    a start (highs, lows) count those waiting jobs.

    >>> from prioq_jax import Pmf
    >>> sizes = Pmf.uniform(2, 5)
    >>> queue = Burst(gap=Pmf.uniform(1, 9), size_high=sizes, size_low=sizes, share_high=0.5, buffer=5, buffer_high=2)
    >>> print(f"{queue.solve().high.loss:.10f}")
    0.0295971170
    """

    gap: Values = declare(Law("slots from the start of one burst to the start of the next"))
    size_high: Values = declare(Law("jobs in a high burst", low=1))
    size_low: Values = declare(Law("jobs in a low burst", low=1))
    share_high: Values = declare(probability("the chance that a burst is high"))
    buffer: int = declare(Size("the most jobs that can wait"))
    buffer_high: int = declare(Size("the most highs among them"))

    _discrete = True

    def _check_form(self) -> None:
        if self.buffer_high > self.buffer:
            raise ValueError(
                f"buffer_high is part of buffer, so it must be at most {self.buffer}; got {self.buffer_high}"
            )
        states = self._form.state_count
        moves = states * sum(map(len, self._form[:3]))
        if states > _MOST_STATES or moves > _MOST_MOVES:
            raise ValueError(
                f"buffer, buffer_high and the laws give {states:,} states and {moves:,} moves, past the limit of "
                f"{_MOST_STATES:,} states or {_MOST_MOVES:,} moves; use a smaller buffer or shorter bursts"
            )

    def _requirements(self) -> Iterator[Requirement]:
        mean = self.gap.mean
        yield Requirement(mean > 0, mean, "gap must have a mean above 0, or all bursts come at once; got {}")

    @property
    def _form(self) -> Form:
        return Form(
            tuple(np.unique(self._capped_gaps).tolist()),
            self.size_high.support,
            self.size_low.support,
            self.buffer,
            self.buffer_high,
        )

    @property
    def _capped_gaps(self) -> np.ndarray:
        """All gaps that are long enough to empty any queue act alike."""
        return np.minimum(self.gap.support, self.buffer + max(self.size_high.support + self.size_low.support))

    def _space(self) -> Space:
        return rules(self._form).space

    def _work(self) -> Work:
        solver = half_steps(self._form).solver
        return Work(solver.footprint, most_lanes=solver.lanes, least_lanes=solver.lanes)

    def _chances(self, share_high: Array, share_low: Array) -> tuple[Array, Array]:
        """Of each gap [gaps, B], and of each class and size [high sizes + low sizes, B]."""
        distinct, group = np.unique(self._capped_gaps, return_inverse=True)
        bursts = jnp.concatenate([share_high * outcomes(self.size_high)[1], share_low * outcomes(self.size_low)[1]])
        return sum_by(group, len(distinct), outcomes(self.gap)[1]), bursts

    def _long_run(self, share_high: Array, share_low: Array) -> Array:
        """The stationary laws [2, S, B] of the state that a burst leaves, and of the one that it finds."""
        solver, nodes, rows = half_steps(self._form)
        halves = stationary(solver, take(jnp.concatenate(self._chances(share_high, share_low)), rows))
        return 2 * sum_by(nodes, 2 * len(self._space()), halves).reshape(2, len(self._space()), -1)

    def _stationary(self) -> tuple[Array, Status]:
        return self._long_run(self.share_high, 1 - self.share_high)[0], Status.OK

    def _solve(self) -> Solved:
        shares, (*_, highs, lows) = jnp.stack([self.share_high, 1 - self.share_high]), rules(self._form)
        sizes = jnp.stack([_mean(self.size_high), _mean(self.size_low)])

        def per_job(nudge: Array) -> tuple[Array, ...]:
            """By class: the chances of loss and of admission, and the wait."""
            share_high, share_low = shares + nudge * (shares == 0)
            found = self._long_run(share_high, share_low)[1]

            def per_burst(law: Pmf, *by_job: np.ndarray) -> Array:
                return ((np.stack(by_job).astype(float) @ found) * _reaches(law)).sum(axis=1)

            *high, overtaken = per_burst(
                self.size_high, ~highs.admitted, highs.admitted, highs.own_wait, highs.low_wait
            )
            *low, low_wait = per_burst(self.size_low, ~lows.admitted, lows.admitted, lows.low_wait)
            low.append(low_wait + ratio(overtaken * share_high, share_low))
            return tuple(jnp.stack(pair) / sizes for pair in zip(high, low, strict=True))

        lost, admitted, waiting = with_limits(per_job, shares)
        fates = {
            "lost": lost,
            "admitted": admitted,
            "served": admitted,
            "waiting": waiting,
            "present": waiting + admitted,
        }
        return Solved(ClassMeasures.per_offered(offered=shares * sizes / _mean(self.gap), **fates)._by_class())

    # Time.

    def _start_state(self, counts: tuple[int, ...] | None) -> tuple[int, ...]:
        if counts is not None and len(counts) == 2:
            counts = (0, 0, counts[0], sum(counts))
        return super()._start_state(counts)

    def _stepper(self) -> Stepper:
        gap, burst = (moves.transport() for moves in self._half_moves())
        return Stepper(lambda pmf: burst(gap(pmf)))

    def _half_moves(self) -> tuple[Moves, Moves]:
        space, after_gap, after_burst, *_ = rules(self._form)
        gaps, bursts = self._chances(self.share_high, 1 - self.share_high)

        def moves(after: np.ndarray, chances: Array) -> Moves:
            sources = np.tile(np.arange(len(space)), len(after))
            return Moves(len(space), sources, after.ravel(), jnp.repeat(chances, len(space), axis=0))

        return moves(after_gap, gaps), moves(after_burst, bursts)

    def _observer(self) -> Observer:
        """The loss at time k is that of the next burst."""
        (space, _, _, *jobs), gap = rules(self._form), self._half_moves()[0]
        lost, offered = [], []
        for job, law, share in zip(
            jobs, (self.size_high, self.size_low), (self.share_high, 1 - self.share_high), strict=True
        ):
            by_state_found = (~job.admitted).T @ _reaches(law)
            lost.append(
                vanishing(share) * gap._replace(weights=gap.weights * take(by_state_found, gap.targets)).outflow()
            )
            offered.append(vanishing(share) * _mean(law))
        counts = np.stack([space["high_waiting"], space["total_waiting"] - space["high_waiting"]])
        return class_observer(counts, jnp.stack(lost), jnp.stack(offered)[:, None])

    def _delays(self) -> list[tuple[DelayKind, int]]:
        return [("waiting_time", 0), ("sojourn_time", 0)]

    def _delay_work(self, kind: DelayKind, cls: int) -> Work:
        return self._work()

    def _delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Status]:
        found, jobs = self._long_run(self.share_high, 1 - self.share_high)[1], rules(self._form).high
        slots = jobs.own_wait.ravel() + (kind == "sojourn_time")
        weights = jobs.admitted[..., None] * found * _reaches(self.size_high)[:, None]
        return Tabulated(sum_by(slots, slots.max() + 1, weights.reshape(len(slots), -1))), Status.OK


def _mean(law: Pmf) -> Array:
    values, chances = outcomes(law)
    return values @ chances


def _reaches(law: Pmf) -> Array:
    """The chance [k, B] that a burst has a k-th job."""
    sizes, chances = outcomes(law)
    return jnp.matmul(np.arange(sizes[-1])[:, None] < sizes, chances)
