"""The burst queue's kernels, which get the rules as tables."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.contract import DelayKind, System
from prioq_jax.framework.parameters.pmf import Pmf, outcomes
from prioq_jax.framework.results.solution import ClassMeasures, Solved, split_by_class
from prioq_jax.framework.results.status import Status
from prioq_jax.framework.results.transient import Observer, class_observer
from prioq_jax.framework.vanishing import vanishing, with_limits
from prioq_jax.machinery.derivatives.slopes import held_unless, ratio
from prioq_jax.machinery.indexing import Indices, sum_by, take, take_or_zero
from prioq_jax.machinery.pytrees import pytree
from prioq_jax.machinery.sums import padded
from prioq_jax.markov.first_passage.time_laws import Tabulated, TimeLaw
from prioq_jax.markov.long_run.stationary import stationary
from prioq_jax.markov.moves import Stepper
from prioq_jax.models.burst.tables import BurstTables


@pytree
class BurstSystem(System):
    gap: Pmf
    size_high: Pmf
    size_low: Pmf
    share_high: Array
    threshold_high: Array | None
    gap_rows: Indices  # for each gap of the law, its row in the tables
    tables: BurstTables

    def work(self) -> Work:
        if self.tables.half_steps is None:
            return Work(self.tables.after_burst.size + self.tables.after_gap.size, most_lanes=1)
        solver = self.tables.half_steps.solver
        return Work(solver.footprint, most_lanes=solver.lanes, least_lanes=solver.lanes, tapes_only_laws=True)

    def _gap_chances(self) -> Array:
        return sum_by(self.gap_rows, len(self.tables.after_gap), outcomes(self.gap)[1])

    def _chance_of_caps(self, first: Array, last: Array) -> Array:
        """That a burst's cap is in each of these runs [R]. At the highest cap the derivative is from the left."""
        if self.threshold_high is None:
            return jnp.ones((1, len(self.share_high)))
        lower = jnp.minimum(jnp.floor(self.threshold_high), self.tables.highest_cap - 1)
        has_lower, has_upper = ((first[:, None] <= cap) & (cap <= last[:, None]) for cap in (lower, lower + 1))
        threshold = held_unless(self.tables.highest_cap > 0, self.threshold_high)
        return has_lower * (lower + 1 - threshold) + has_upper * (threshold - lower)

    @property
    def _cap_count(self) -> int:
        return len(self.tables.high.admitted)

    def _cap_chances(self) -> Array:
        caps = jnp.arange(self._cap_count)
        return self._chance_of_caps(caps, caps)

    def _burst_chances(self, high_shares: Array, share_low: Array) -> Array:
        """Of each kind of high burst [kinds, B] at each size, and then of a low one at each size."""
        high = high_shares[:, None] * outcomes(self.size_high)[1]
        return jnp.concatenate([high.reshape(-1, len(share_low)), share_low * outcomes(self.size_low)[1]])

    def _high_jobs(self) -> Array:
        """The chance [cap, k, B] that a high burst meets that cap, and has a k-th job."""
        return self._cap_chances()[:, None] * _reaches(self.size_high)

    def _low_jobs(self) -> Array:
        return _reaches(self.size_low)[None]

    # The long run.

    def _long_run(self, share_high: Array, share_low: Array) -> Array:
        """The stationary laws [2, S, B] of the state that a burst leaves, and of the one that it finds."""
        by_run_of_caps = self._chance_of_caps(*jnp.divmod(jnp.arange(self._cap_count**2), self._cap_count))
        chances = jnp.concatenate([self._burst_chances(share_high * by_run_of_caps, share_low), self._gap_chances()])
        steps = self.tables.half_steps
        assert steps is not None
        return 2 * take_or_zero(stationary(steps.solver, take_or_zero(chances, steps.outcomes)), steps.nodes)

    def stationary(self) -> tuple[Array, Status]:
        return self._long_run(self.share_high, 1 - self.share_high)[0], Status.OK

    def solve(self) -> Solved:
        shares = jnp.stack([self.share_high, 1 - self.share_high])
        per_job = with_limits(BurstSystem._per_job, self, shares, scale=1.0, divided=("waiting", "present"))
        measures = ClassMeasures.per_offered(
            offered=shares * self._sizes / _mean(self.gap), capacity=1, served=per_job["admitted"], **per_job
        )
        return Solved(split_by_class(measures))

    @property
    def _sizes(self) -> Array:
        return jnp.stack([_mean(self.size_high), _mean(self.size_low)])

    def _per_job(self, shares: Array) -> dict[str, Array]:
        """By class: the chances of loss and of admission, and the times spent."""
        highs, lows = self.tables.high, self.tables.low
        share_high, share_low = shares
        found = self._long_run(share_high, share_low)[1]

        def per_burst(jobs: Array, *by_job: Indices) -> Array:
            return ((jnp.stack(by_job).astype(float) @ found) * jobs).sum(axis=(1, 2))

        *high, overtaken = per_burst(self._high_jobs(), ~highs.admitted, highs.admitted, highs.own_wait, highs.low_wait)
        *low, low_wait = per_burst(self._low_jobs(), ~lows.admitted, lows.admitted, lows.low_wait)
        low.append(low_wait + ratio(overtaken * share_high, share_low))
        lost, admitted, waiting = (jnp.stack(pair) / self._sizes for pair in zip(high, low, strict=True))
        return {"lost": lost, "admitted": admitted, "waiting": waiting, "present": waiting + admitted}

    # Transients.

    def chances(self) -> tuple[Array, Array]:
        """Of each row of the tables `after_burst` and `after_gap`."""
        return self._burst_chances(self.share_high * self._cap_chances(), 1 - self.share_high), self._gap_chances()

    def ticks_worth_a_solve(self) -> float:
        return math.inf if self.tables.half_steps is None else super().ticks_worth_a_solve()

    def stepper(self) -> Stepper:
        bursts, gaps = self.chances()
        after_burst, after_gap = self.tables.after_burst, self.tables.after_gap

        def moved(pmf: Array, after: Indices, chances: Array) -> Array:
            return sum_by(after.ravel(), len(pmf), (chances[:, None] * pmf).reshape(after.size, -1))

        cost = after_gap.size + after_burst.size
        return Stepper(lambda pmf: moved(moved(pmf, after_gap, gaps), after_burst, bursts), cost=cost)

    def observer(self) -> Observer:
        """The loss at time k is that of the next burst."""
        tables = self.tables
        gaps = self._gap_chances()[:, None]
        highs = (tables.high, self._high_jobs(), self.size_high, self.share_high)
        lows = (tables.low, self._low_jobs(), self.size_low, 1 - self.share_high)
        lost, offered = [], []
        for jobs, chances, law, share in (highs, lows):
            by_state_found = jnp.einsum("cks,ckb->sb", ~jobs.admitted, chances)
            lost.append(vanishing(share) * (gaps * take(by_state_found, tables.after_gap)).sum(axis=0))
            offered.append(vanishing(share) * _mean(law))
        return class_observer(tables.waiting, jnp.stack(lost), jnp.stack(offered)[:, None])

    # Delays.

    def delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Status]:
        found = self._long_run(self.share_high, 1 - self.share_high)[1]
        jobs = self.tables.high
        weights = jobs.admitted[..., None] * found * self._high_jobs()[:, :, None]
        waits = sum_by(jobs.own_wait.ravel(), self.tables.distinct_waits, weights.reshape(jobs.own_wait.size, -1))
        return Tabulated(padded(waits, before=int(kind == "sojourn_time"))), Status.OK


def _mean(law: Pmf) -> Array:
    values, chances = outcomes(law)
    return values @ chances


def _reaches(law: Pmf) -> Array:
    """The chance [k, B] that a burst has a k-th job."""
    sizes, chances = outcomes(law)
    return jnp.matmul(np.arange(sizes[-1])[:, None] < sizes, chances)
