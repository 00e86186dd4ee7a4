"""The long run in all four cases of finite and infinite buffers, from the solver that suits each."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.framework.vanishing import VANISHING
from prioq_jax.markov import cuts
from prioq_jax.markov.series import EXCESS, MASS
from prioq_jax.markov.sums import convolved, counting, lumped, padded, resized, tail_sums, total
from prioq_jax.models.slotted import cycles, levels, rules
from prioq_jax.models.slotted.arrivals import Arrivals
from prioq_jax.models.slotted.batches import Batches, Counts

# Rates such as 0.7 and 0.3 add up to 1 but for rounding.
_ROUNDING = 1e-15


class Fate(NamedTuple):
    """Of an offered packet, each [B]."""

    lost: Array
    admitted: Array
    wait: Array  # 0 for one that is lost


class Queue(NamedTuple):
    arrivals: Arrivals
    buffer_high: float
    buffer_low: float

    def highs_waiting(self) -> tuple[Array, Array]:
        """Their stationary law with a finite buffer, and whether it is unique."""
        highs, top = self.arrivals.highs, int(self.buffer_high)
        return cuts.stationary(highs.rise[: max(top, 1)], highs.none, top)

    def free_slots(self) -> Array:
        """The share of the slots that the highs leave to the lows."""
        if math.isinf(self.buffer_high):
            return 1 - self.arrivals.rate_high
        return self.highs_waiting()[0][0] * self.arrivals.highs.none

    def empty(self) -> Array:
        """P(an empty system), with an infinite low buffer."""
        return self.free_slots() - self.arrivals.rate_low

    def is_stable(self) -> Array:
        stable = jnp.ones(self.arrivals.rate_low.shape, bool)
        if math.isinf(self.buffer_high):
            stable &= self.free_slots() > _ROUNDING
        if math.isinf(self.buffer_low):
            stable &= (self.empty() > _ROUNDING * self.free_slots()) | (self.arrivals.rate_low == 0)
        return stable

    def fates(self) -> tuple[tuple[Fate, Fate], Array]:
        """Of the highs and the lows, at a stable point; and the status."""
        if math.isinf(self.buffer_high):
            high, unique = _never_lost(_mean_wait(self.arrivals.highs, self.free_slots())), jnp.array(True)
        else:
            waiting, unique = self.highs_waiting()
            high = _high_fate(waiting, self.arrivals.highs.ahead)
        if math.isinf(self.buffer_low):
            low = _never_lost(self._unbounded_low_wait())
        else:
            batches, by_level = self._levels(keep_phases=False)
            low, unique = _low_fate(batches, by_level), unique & by_level.unique
        return (high, low), failed_where(~unique, Status.NOT_UNIQUE)

    def excess(self, count: int) -> Array:
        """E[(lows waiting − count)⁺] with an infinite low buffer."""
        cycle = cycles.cycle(self.arrivals, self.buffer_high, count + 1)
        lows = cycle.ring.plain(cycle.with_highs_too(cycle.starts(self.empty())))
        return lows[MASS] + lows[EXCESS]

    def waiting(self, most_highs: int, most_lows: int) -> tuple[Array, Array]:
        """The stationary law [highs, lows, B] of the packets waiting, and the status.

        An infinite axis has one more entry than its most, for all greater counts. A finite one must be asked in full.
        """
        if math.isfinite(self.buffer_high) and math.isfinite(self.buffer_low):
            batches, by_level = self._levels(keep_phases=True)
            assert by_level.phases is not None
            joint, unique = levels.without_units(by_level.phases, batches.unit).swapaxes(0, 1), by_level.unique
        else:
            cycle = cycles.cycle(self.arrivals, self.buffer_high, most_lows + 1, most_highs + cycles.MOST_HIGHS)
            if math.isinf(self.buffer_low):
                start, unique = cycle.starts(self.empty()), jnp.array(True)
            else:
                start, unique = cycle.starts_up_to(most_lows)
            phases, rest = cycle.by_highs(start, most_highs + 1)
            phases = jnp.concatenate([phases, rest[None]]) if math.isinf(self.buffer_high) else phases
            by_lows = cycle.ring.plain(phases)[:, :EXCESS].swapaxes(0, 1)
            joint = lumped(by_lows, most_lows + 1 + math.isinf(self.buffer_low)).swapaxes(0, 1)
        return self._exact_for_one_class(joint), failed_where(~unique, Status.NOT_UNIQUE)

    def present(self, most_highs: int, most_lows: int) -> tuple[Array, Array]:
        """The same of the packets present."""
        cut_high, cut_low = math.isinf(self.buffer_high), math.isinf(self.buffer_low)
        waiting, status = self.waiting(most_highs - 1 + cut_high, most_lows - 1 + cut_low)
        present = rules.joining(self.arrivals, most_highs + cut_high, most_lows + cut_low)(waiting)
        return present if cut_low else rules.drop_unserved_low(present), status

    def _exact_for_one_class(self, joint: Array) -> Array:
        """Remove the trace of lows that stands in for none."""
        highs = joint.sum(axis=1) if math.isinf(self.buffer_high) else self.highs_waiting()[0]
        exact = jnp.where(counting(joint[0]) == 0, highs[:, None], 0)
        change = joint - lax.stop_gradient(joint)
        return jnp.where(self.arrivals.rate_low == 0, lax.stop_gradient(exact) + jnp.nan_to_num(change), joint)

    def _levels(self, *, keep_phases: bool) -> tuple[Batches, levels.Levels]:
        top = int(self.buffer_low)
        if math.isinf(self.buffer_high):
            cycle = cycles.cycle(self.arrivals, math.inf, top + 1)
            clear, unique = cycle.starts_up_to(top)
            blocked = cycle.ring.times(cycle.slots, clear)[:EXCESS]
            if not top:
                blocked = cycle.ring.plain(padded(blocked, after=1))[:EXCESS]
            return cycle.batches, levels.Levels(clear[: top + 1], lumped(blocked, top + 1), None, unique)
        batches = self.arrivals.batches(int(self.buffer_high) + 1)
        if not top:
            return batches, levels.without_low_buffer(*self.highs_waiting())
        return batches, levels.solve(batches, self.arrivals.highs, int(self.buffer_high), top, keep_phases=keep_phases)

    def _unbounded_low_wait(self) -> Array:
        cycle = cycles.cycle(self.arrivals, self.buffer_high, 1)
        wait = cycle.ring.slope(cycle.with_highs_too(cycle.starts(self.empty())))
        # A low would wait for ever, or for longer than a float can count. It is stable only since none comes.
        return jnp.where(self.free_slots() > VANISHING, wait, jnp.inf)


def _never_lost(wait: Array) -> Fate:
    return Fate(jnp.zeros_like(wait), jnp.ones_like(wait), wait)


def _mean_wait(batch: Counts, spare: Array) -> Array:
    """In an infinite queue of one class: the formula of Pollaczek and Khinchine."""
    ahead = batch.ahead
    return total(counting(ahead) * ahead) / spare


def _high_fate(waiting: Array, ahead: Array) -> Fate:
    """A high waits a slot for each one before it, and is lost if those are more than the buffer holds."""
    places = convolved(waiting, ahead, len(waiting))
    lost = total(waiting * resized(tail_sums(ahead)[1:], len(waiting))[::-1])
    return Fate(lost, total(places), total(counting(places) * places))


def _low_fate(batches: Batches, by_level: levels.Levels) -> Fate:
    top, unit = len(by_level.clear) - 1, batches.unit
    clear, blocked = (levels.without_units(x, unit) for x in (by_level.clear, by_level.blocked))
    ahead_clear, ahead_blocked = batches.lows_ahead
    lost = clear * levels.chance_of_no_room(ahead_clear, top) + blocked * levels.chance_of_no_room(ahead_blocked, top)
    queued = clear * levels.chance_of_room(ahead_clear, top) + blocked * levels.chance_of_room(ahead_blocked, top)
    # With no high about, one low more than the buffer holds gets in.
    admitted = total(queued) + total(clear) * total(batches.without_highs)
    return Fate(total(lost), admitted, total(counting(clear) * (by_level.clear + by_level.blocked)))
