"""The stationary push-out queue in O(buffer²) operations, without a subtraction.

The level is the number of lows waiting, and the phase the number of highs; the server is busy, and time is in mean
service times. Within a level the chain is tridiagonal. It leaves upward from any phase but the *top* one, where the
buffer is full, and downward through two *doors* only: at phase 0 by a service, and at the top by a push-out. It enters
the level below through the same door.

So one pass upward finds, for each level and each door of entry, the phase from which the chain next moves up, and how
often it goes down through each door before that. One pass downward then turns these into probabilities.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.markov.forward_mode import forward_mode
from prioq_jax.markov.lanes import as_one_routine, entry, row, with_row
from prioq_jax.models.core.arrays import Values
from prioq_jax.models.core.thresholds import chance_below, chance_from
from prioq_jax.models.core.vanishing import VANISHING


class Policy(NamedTuple):
    """The loads and the push-out rule, each [B]."""

    load_high: Array
    load_low: Array
    alpha: Array
    threshold: Array

    @property
    def trickle(self) -> Array:
        """Without lows, a level that overloaded highs never leave would have no flow at all to divide by."""
        return jnp.where(self.load_low == 0, VANISHING, 0)

    def pushes(self, lows: Values) -> Array:
        """The chance that a high who finds the buffer full, with this many lows in it, gets in."""
        return self.alpha * chance_from(lows - 1, self.threshold)

    def spares(self, lows: Values) -> Array:
        """The complement of `pushes`, with its own relative accuracy."""
        return (1 - self.alpha) + self.alpha * chance_below(lows - 1, self.threshold)


class Fates(NamedTuple):
    """What happens to an offered customer, each [B]. Waits are in mean service times."""

    high_lost: Array
    high_admitted: Array
    high_wait: Array
    low_lost: Array
    low_admitted: Array
    low_served: Array
    low_wait: Array


class _Phases(NamedTuple):
    """The elimination of phases 0, 1, ..., which is the same at every level. Each is [phase, ..., B]."""

    sojourn: Array  # one over the pivot
    climb: Array  # the chance of reaching this phase from the one below, before leaving the level
    escape: Array  # the chance of leaving the level before reaching the next phase
    # [3, B]: what a visit to the phase yields before the next one is reached: exits by door 0, time, highs' waits.
    gains: Array
    reach: Array  # the chance of reaching the phase from phase 0
    gains_from_0: Array  # [3, B]: the gains, from phase 0, before this phase is reached


class _Level(NamedTuple):
    """For each door of entry, until the next move up. Time is scaled so that the time below the top is 1."""

    down: tuple[Array, Array]  # each [2, B]: passages down through door 0, and through door 1
    top: Array  # [2, B]: time in the top phase
    wait: Array  # [2, B]: time below the top, weighted by the wait of a high who arrives then


class _Sums(NamedTuple):
    """Averages over the levels from some level up, each [B]."""

    high_lost: Array
    high_admitted: Array
    high_wait: Array
    full: Array
    room: Array
    lows: Array
    services: Array
    push_outs: Array


def fates(policy: Policy, buffer: int) -> Fates:
    """The long-run fate of each class, in O(buffer) memory."""

    def solve(policy: Policy) -> Fates:
        levels, _ = _upward(policy, buffer, keep_phases=False)
        return _downward(policy, buffer, levels)[0]

    return forward_mode(solve, compile_with=as_one_routine)(policy)


def probabilities(policy: Policy, buffer: int) -> tuple[Array, Array]:
    """P(idle) [B], and the busy probabilities [lows, highs, B], which mean nothing where the sum passes `buffer`."""

    def solve(policy: Policy) -> tuple[Array, Array]:
        levels, phases = _upward(policy, buffer, keep_phases=True)
        _, (idle, busy, entries, shares) = _downward(policy, buffer, levels)
        at_least = jnp.cumprod(jnp.vstack([busy, shares]), axis=0)  # P(busy, with this many lows or more)
        below_full = at_least[:-1, None] * (entries[:, None] * phases).sum(axis=2)
        return idle, jnp.concatenate([below_full, jnp.broadcast_to(at_least[-1], (1, buffer + 1, len(idle)))])

    return forward_mode(solve)(policy)


def _eliminate_phases(load_high: Array, load_low: Array, buffer: int) -> _Phases:
    def eliminate(below: tuple[Array, ...], phase: Array) -> tuple[tuple[Array, ...], _Phases]:
        escape, climb, reach, gains, gains_from_0 = below
        leaving = load_low + escape
        sojourn = 1 / (load_high + leaving)
        gains = (gains + jnp.stack([0.0, 1.0, phase + 1])[:, None]) * sojourn
        this = _Phases(sojourn, climb, leaving * sojourn, gains, reach, gains_from_0)
        climb = load_high * sojourn
        return (this.escape, climb, reach * climb, gains, gains_from_0 + reach * gains), this

    ones, zeros = jnp.ones_like(load_high), jnp.zeros_like(load_high)
    door = (ones, zeros, ones, jnp.stack([ones, zeros, zeros]), jnp.stack([zeros] * 3))
    return lax.scan(eliminate, door, jnp.arange(buffer + 1.0))[1]


def _upward(policy: Policy, buffer: int, *, keep_phases: bool) -> tuple[_Level, Array]:
    """Each level below the last, and if asked the time in each phase [level, phase, door, B]."""
    load_low, lanes = policy.load_low + policy.trickle, len(policy.load_low)
    phases = _eliminate_phases(policy.load_high, load_low, buffer)

    def censor(buffers: tuple[Array, Array], lows: Array) -> tuple[tuple[Array, Array], tuple[_Level, Array | None]]:
        # Both [phase, door, B]. `returns` is where the chain comes back after going down through a door. The sweeps
        # read one array and write the other, since XLA copies an array that a loop both reads and writes.
        returns, visits = buffers
        top = buffer - lows

        def sweep_up(phase: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            visits, here, gains = state
            here = row(returns, phase) + row(phases.climb, phase) * here
            return with_row(visits, phase, here), here, gains + row(phases.gains, phase)[:, None] * here

        visits, below, gains = lax.fori_loop(
            0, top, sweep_up, (visits, jnp.zeros((2, lanes)), jnp.zeros((3, 2, lanes)))
        )

        push_rate = policy.load_high * policy.pushes(lows)
        top_sojourn, top_gains = 1 / (push_rate + row(phases.escape, top - 1)), row(phases.gains, top - 1)[:, None]
        # Until the level is left: first after a return from below, then after an entry from above.
        returned_top = (row(returns, top) + row(phases.climb, top) * below) * top_sojourn
        served, time, wait = gains + top_gains * returned_top
        pushed = push_rate * returned_top
        is_door_0 = (jnp.arange(2) == 0)[:, None]
        entered_top = jnp.where(is_door_0, row(phases.reach, top), 1) * top_sojourn
        entered = jnp.where(is_door_0, row(phases.gains_from_0, top)[:, None], 0) + top_gains * entered_top
        entered_served, entered_pushed = entered[0], push_rate * entered_top

        # The two doors form a chain that ends by a move up. Its determinant has `load_low` as a factor, which is
        # cancelled here by hand, so that values and derivatives stay right as that load vanishes.
        leaves_0, leaves_1 = pushed[0] + load_low * time[0], served[1] + load_low * time[1]
        scale = 1 / (pushed[0] * time[1] + leaves_1 * time[0])
        down_0 = (entered_served * leaves_1 + entered_pushed * served[1]) * scale
        down_1 = (entered_served * pushed[0] + entered_pushed * leaves_0) * scale
        level = _Level(
            (down_0, down_1),
            top=load_low * entered_top + down_0 * returned_top[0] + down_1 * returned_top[1],
            wait=load_low * entered[2] + down_0 * wait[0] + down_1 * wait[1],
        )
        direct = jnp.where(is_door_0, load_low, 0)

        def sweep_down(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            times, above = state
            phase = top - 1 - count
            by_door = [entry(visits, phase, door) for door in (0, 1)]
            here = down_0 * by_door[0] + down_1 * by_door[1] + direct * row(phases.reach, phase) + above
            return with_row(times, phase + 1, above), here * row(phases.sojourn, phase)

        times, bottom = lax.fori_loop(0, top, sweep_down, (returns, level.top))
        times = with_row(times, 0, bottom)
        return (times, visits), (level, times if keep_phases else None)

    # Below level 0 is the idle state, from which the chain returns to phase 0.
    nothing = jnp.zeros((buffer + 1, 2, lanes))
    first = (with_row(nothing, 0, jnp.ones((2, lanes))), nothing)
    return lax.scan(censor, first, jnp.arange(buffer))[1]  # type: ignore[return-value]


def _downward(policy: Policy, buffer: int, levels: _Level) -> tuple[Fates, tuple[Array, ...]]:
    """Add the levels from the last one down. Everything is conditional on the levels so far, so nothing overflows."""
    load_high, load_low = policy.load_high, policy.load_low

    def sums_of(lows: Array, room: Array, top: Array, wait: Array, services: Array, push_outs: Array) -> _Sums:
        pushing = top * policy.pushes(lows)
        highs = top * policy.spares(lows), room + pushing, wait + (buffer - lows + 1) * pushing
        return _Sums(*highs, top, room, lows * (room + top), services, push_outs)

    def add_level(
        above: tuple[Array, ...], numbered: tuple[Array, _Level]
    ) -> tuple[tuple[Array, ...], tuple[Array, Array]]:
        (door_0, door_1, sums, _), (lows, level) = above, numbered
        door_0 = door_0 + policy.trickle
        scale = 1 / (load_low + door_0 * (1 + level.top[0]) + door_1 * (1 + level.top[1]))
        entries = door_0 * scale, door_1 * scale
        top, wait, *down = (entries[0] * x[0] + entries[1] * x[1] for x in (level.top, level.wait, *level.down))
        per_low = sums * scale  # the higher levels' part, over `load_low`
        sums = load_low * per_low + jnp.stack(sums_of(lows, entries[0] + entries[1], top, wait, *down))
        return (*down, sums, per_low), (jnp.stack(entries), load_low * scale)

    ones, zeros = jnp.ones_like(load_low), jnp.zeros_like(load_low)
    doors = ones, load_high * policy.pushes(jnp.array(buffer))
    last = jnp.stack(sums_of(jnp.array(buffer), zeros, ones, zeros, *doors))
    (to_idle, _, sums, per_low), (entries, shares) = lax.scan(
        add_level, (*doors, last, jnp.zeros_like(last)), (jnp.arange(buffer), levels), reverse=True
    )
    idle, busy = (x / (to_idle + load_high + load_low) for x in (to_idle, load_high + load_low))
    total, lows = _Sums(*(busy * sums)), _Sums(*(busy * per_low))
    outcome = Fates(
        high_lost=total.high_lost,
        high_admitted=idle + total.high_admitted,
        high_wait=total.high_wait,
        low_lost=total.full + lows.push_outs,
        low_admitted=idle + total.room,
        low_served=idle + lows.services,
        low_wait=lows.lows,
    )
    return outcome, (idle, busy, entries, shares)
