"""The stationary queue with two finite buffers, in time linear in the low one and without a subtraction.

The chain counts the packets that wait during a slot. Its level is the number of lows and its phase the number of
highs. It goes down a level only from phase 0, in a slot without arrivals, so the flow across the cut below a level
gives that level's phase 0. The other phases form a leaky chain that is the same at every level but the last.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.framework.vanishing import VANISHING
from prioq_jax.markov import cuts
from prioq_jax.markov.lanes import row, with_row
from prioq_jax.markov.sums import convolved_up_to, counting, padded, products, resized, tail_sums, total
from prioq_jax.models.slotted.batches import Batches, Counts


class Levels(NamedTuple):
    """Stationary probabilities by the number of lows waiting. All levels but the first are in units of the low rate."""

    clear: Array  # [level, B]: no high waits
    blocked: Array  # [level, B]: some do
    phases: Array | None  # [level, phase, B], if asked for
    unique: Array  # [B]


def solve(batches: Batches, highs: Counts, buffer_high: int, buffer_low: int, *, keep_phases: bool) -> Levels:
    """For a `buffer_low` of 1 or more."""
    lanes = len(highs.none)
    empty_slot, depth = batches.none[0], min(len(batches.some), buffer_low)
    rise_clear, rise_blocked = (rise[:depth] for rise in batches.lows_ahead)
    # Without lows, highs in overload could keep the chain in one level for more slots than a float can count.
    leak = (batches.unit + jnp.where(batches.unit == 0, VANISHING, 0)) * rise_blocked[0]
    level_chain = cuts.Leaky.of(batches.none[2:], tail_sums(batches.none[2:]), empty_slot, leak, buffer_high)

    def earlier(level: Array | int, history: Array, k: Array) -> Array:
        """The phases of the level k + 1 below."""
        return row(history, lax.rem(level - 1 - k + depth, depth))

    def add_level(below: tuple[Any, ...], level: Array) -> tuple[Any, tuple[Any, ...]]:
        # The levels so far have mass 1. Where the new one would be divided by `empty_slot`, they are multiplied.
        history, newest, shares, rising, unique = below
        history = with_row(history, lax.rem(level - 1 + depth, depth), newest)
        inflow = batches.spread(depth, lambda k: earlier(level, history, k), shares)
        phases, blocked = level_chain.visits(rising[0], empty_slot * inflow[2:])
        unit, old = jnp.where(level == 0, 1, batches.unit), jnp.where(level == 0, 0, empty_slot)
        mass = old + unit * (rising[0] + blocked)
        scale = 1 / jnp.where(mass > 0, mass, 1)
        kept, clear, blocked = old * scale, rising[0] * scale, blocked * scale
        rising = kept * padded(rising[1:], after=1) + unit * clear * rise_clear + unit * blocked * rise_blocked
        shares = jnp.concatenate([(unit * scale)[None], kept * shares[:-1]])
        state = (history, padded(phases, after=1), shares, rising, unique & (mass > 0))
        return state, (kept, clear, blocked, scale * phases if keep_phases else None)

    nothing = jnp.zeros((depth, buffer_high + 2, lanes))
    seed = padded(jnp.ones((1, lanes)), after=depth - 1)
    first = (nothing, nothing[0], nothing[:, 0], seed, jnp.ones(lanes, bool))
    (history, newest, shares, rising, unique), lower = lax.scan(add_level, first, jnp.arange(buffer_low))
    history = with_row(history, (buffer_low - 1) % depth, newest)

    # The last level takes in every batch that reaches it. Only its phase 0 can leave, so each cut gives one phase.
    everything, within = lax.scan(
        lambda so_far, k: (so_far + row(shares, k) * earlier(buffer_low, history, k),) * 2,
        nothing[0],
        jnp.arange(depth),
    )
    inflow = batches.spread(depth, lambda k: row(within, k))
    if depth < len(batches.some):
        more = batches.more_than(depth)
        inflow += convolved_up_to(everything, more, tail_sums(more))
    mass = empty_slot + batches.unit * rising[0]
    scale = 1 / jnp.where(mass > 0, mass, 1)
    rise, clear = highs.rise[: max(buffer_high, 1)], rising[0] * scale
    last = cuts.climb(rise, highs.none, clear * rise, empty_slot * scale * tail_sums(inflow[2:]), batches.unit)

    kept, *by_level, phases = lower
    weights = products(kept, reverse=True)[1:] * (empty_slot * scale * last.below)
    top = jnp.concatenate([(clear * last.below)[None], last.states])
    clear, blocked = (
        jnp.concatenate([weights * x, y[None]]) for x, y in zip(by_level, (top[0], total(top[1:])), strict=True)
    )
    phases = jnp.concatenate([weights[:, None] * phases, top[None]]) if keep_phases else None
    return Levels(clear, blocked, phases, unique & (mass > 0) & last.unique)


def without_low_buffer(highs_waiting: Array, unique: Array) -> Levels:
    return Levels(highs_waiting[:1], total(highs_waiting[1:])[None], highs_waiting[None], unique)


def without_units(by_level: Array, unit: Array) -> Array:
    return by_level * jnp.where(counting(by_level) == 0, 1, unit)


def chance_of_no_room(ahead: Array, buffer: int) -> Array:
    """For 0 to `buffer` waiting, P(as many as there are free places, or more, are ahead), from the law `ahead`."""
    return resized(tail_sums(ahead), buffer + 1)[::-1]


def chance_of_room(ahead: Array, buffer: int) -> Array:
    """P(fewer than the free places are ahead), for 0 to `buffer` waiting."""
    return tail_sums(padded(resized(ahead, buffer)[::-1], after=1))
