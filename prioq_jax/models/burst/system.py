"""The burst queue's kernels, which get the rules as tables."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax._pytrees import pytree
from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.contract import DelayKind, System
from prioq_jax.framework.parameters.pmf import Pmf, outcomes
from prioq_jax.framework.results.solution import ClassMeasures, Solved, split_by_class
from prioq_jax.framework.results.status import Status
from prioq_jax.framework.results.transient import Observer, class_observer
from prioq_jax.framework.vanishing import vanishing, with_limits
from prioq_jax.markov.first_passage import Tabulated, TimeLaw
from prioq_jax.markov.indexing import Indices, sum_by, take, take_or_zero
from prioq_jax.markov.moves import Stepper
from prioq_jax.markov.slopes import ratio
from prioq_jax.markov.stationary import stationary
from prioq_jax.markov.sums import padded
from prioq_jax.models.burst.tables import Tables


@pytree
class BurstSystem(System):
    gap: Pmf
    size_high: Pmf
    size_low: Pmf
    share_high: Array
    gap_rows: Indices  # for each gap of the law, its row in the tables
    tables: Tables

    def work(self) -> Work:
        solver = self.tables.solver
        return Work(solver.footprint, most_lanes=solver.lanes, least_lanes=solver.lanes)

    def _gap_chances(self) -> Array:
        return sum_by(self.gap_rows, len(self.tables.after_gap), outcomes(self.gap)[1])

    def _burst_chances(self, share_high: Array, share_low: Array) -> Array:
        """Of each class and size [high sizes + low sizes, B]."""
        return jnp.concatenate([share_high * outcomes(self.size_high)[1], share_low * outcomes(self.size_low)[1]])

    # The long run.

    def _long_run(self, share_high: Array, share_low: Array) -> Array:
        """The stationary laws [2, S, B] of the state that a burst leaves, and of the one that it finds."""
        chances = jnp.concatenate([self._burst_chances(share_high, share_low), self._gap_chances()])
        halves = stationary(self.tables.solver, take_or_zero(chances, self.tables.outcomes))
        return 2 * take_or_zero(halves, self.tables.nodes)

    def stationary(self) -> tuple[Array, Status]:
        return self._long_run(self.share_high, 1 - self.share_high)[0], Status.OK

    def solve(self) -> Solved:
        shares = jnp.stack([self.share_high, 1 - self.share_high])
        fates = with_limits(BurstSystem._per_job, self, shares, scale=1.0, divided=("waiting", "present"))
        measures = ClassMeasures.per_offered(
            offered=shares * self._sizes / _mean(self.gap), served=fates["admitted"], **fates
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

        def per_burst(law: Pmf, *by_job: Indices) -> Array:
            return ((jnp.stack(by_job).astype(float) @ found) * _reaches(law)).sum(axis=1)

        *high, overtaken = per_burst(self.size_high, ~highs.admitted, highs.admitted, highs.own_wait, highs.low_wait)
        *low, low_wait = per_burst(self.size_low, ~lows.admitted, lows.admitted, lows.low_wait)
        low.append(low_wait + ratio(overtaken * share_high, share_low))
        lost, admitted, waiting = (jnp.stack(pair) / self._sizes for pair in zip(high, low, strict=True))
        return {"lost": lost, "admitted": admitted, "waiting": waiting, "present": waiting + admitted}

    # Transients.

    def stepper(self) -> Stepper:
        gaps = self._gap_chances()
        bursts = self._burst_chances(self.share_high, 1 - self.share_high)

        def moved(pmf: Array, after: Indices, chances: Array) -> Array:
            return sum_by(after.ravel(), len(pmf), (chances[:, None] * pmf).reshape(after.size, -1))

        return Stepper(lambda pmf: moved(moved(pmf, self.tables.after_gap, gaps), self.tables.after_burst, bursts))

    def observer(self) -> Observer:
        """The loss at time k is that of the next burst."""
        tables = self.tables
        gaps = self._gap_chances()[:, None]
        classes = (tables.high, self.size_high, self.share_high), (tables.low, self.size_low, 1 - self.share_high)
        lost, offered = [], []
        for jobs, law, share in classes:
            by_state_found = (~jobs.admitted).T @ _reaches(law)
            lost.append(vanishing(share) * (gaps * take(by_state_found, tables.after_gap)).sum(axis=0))
            offered.append(vanishing(share) * _mean(law))
        return class_observer(tables.waiting, jnp.stack(lost), jnp.stack(offered)[:, None])

    # Delays.

    def delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Status]:
        found = self._long_run(self.share_high, 1 - self.share_high)[1]
        jobs = self.tables.high
        weights = jobs.admitted[..., None] * found * _reaches(self.size_high)[:, None]
        waits = sum_by(jobs.own_wait.ravel(), self.tables.distinct_waits, weights.reshape(jobs.own_wait.size, -1))
        return Tabulated(padded(waits, before=int(kind == "sojourn_time"))), Status.OK


def _mean(law: Pmf) -> Array:
    values, chances = outcomes(law)
    return values @ chances


def _reaches(law: Pmf) -> Array:
    """The chance [k, B] that a burst has a k-th job."""
    sizes, chances = outcomes(law)
    return jnp.matmul(np.arange(sizes[-1])[:, None] < sizes, chances)
