"""The laws of the waits. A packet takes a random place in its batch, and waits for whole slots.

In an infinite buffer the packets that an arrival finds are a geometric sum of *ladder* heights. A chain needs to hold
only the height that is being worked off, so its size does not grow with the load.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.framework.results.status import Status
from prioq_jax.markov.first_passage import Moments, Passage, Tabulated, Tails, TimeLaw
from prioq_jax.markov.moves import Stepper
from prioq_jax.markov.padding import Extent
from prioq_jax.markov.series import MASS
from prioq_jax.markov.sums import (
    by_sum,
    convolved,
    convolved_up_to,
    counting,
    lumped,
    lumped_at,
    padded,
    resized,
    tail_sums,
)
from prioq_jax.markov.uniformisation import NEGLIGIBLE
from prioq_jax.models.slotted.batches import Batches, joined
from prioq_jax.models.slotted.long_run import cycles
from prioq_jax.models.slotted.long_run.queue import Queue

# What an infinite buffer cannot bound is followed this far: the highs ahead of a low, or one cycle's lows.
MOST_HIGHS_AHEAD = 1024
MOST_LOWS_PER_CYCLE = 400
# A low's long waits come from many small batches of highs, not from a few large ones.
_MOST_HIGHS_PER_SLOT = 32
_UNSEEN = 1e-11
_UNSEEN_IN_MOMENTS = 1e-14


@dataclasses.dataclass(frozen=True)
class Later:
    """A law moved by whole `slots`. It leaves out the probability `missing`, and says so where that could show."""

    law: TimeLaw
    slots: int
    missing: Array | float = 0.0
    discrete = True

    def moments(self) -> Moments:
        mean, variance, converged = self.law.moments()
        return Moments(mean + self.slots, variance, converged & (self.missing <= _UNSEEN_IN_MOMENTS))

    def tails(self, times: Array) -> Tails:
        cdf, sf, density, converged, _ = self.law.tails(jnp.maximum(times - self.slots, 0))
        cdf = jnp.where(times < self.slots, 0, cdf)
        sf = jnp.where(times < self.slots, 1, sf)
        # A tail that has underflowed stands, unless much is missing.
        unseen = self.missing <= jnp.where(sf > NEGLIGIBLE, _UNSEEN * sf, _UNSEEN_IN_MOMENTS**2) + NEGLIGIBLE
        return Tails(cdf, sf, density, converged & unseen.all(axis=0))


def high_wait(queue: Queue) -> tuple[TimeLaw, Array | float, Array | Status]:
    """The law, the probability that it leaves out, and the status."""
    highs = queue.arrivals.highs
    if not queue.buffer_high.is_infinite:
        waiting, unique = queue.highs_waiting()
        places = (queue.buffer_high + 1).masked(convolved(waiting, highs.ahead, len(waiting)))
        return Tabulated(places), 0.0, Status.NOT_UNIQUE * ~unique
    start = padded(highs.ahead, after=1)
    ladder = resized(padded(highs.rise / highs.none, before=1), len(start))
    return (
        _countdown(start, lambda ahead: padded(ahead[1:], after=1), ladder, queue.free_slots() / highs.none),
        0.0,
        Status.OK,
    )


def low_wait(queue: Queue) -> tuple[TimeLaw, Array | float, Array | Status]:
    """The law, the probability that it leaves out, and the status."""
    return _behind_all_work(queue) if queue.buffer_high.is_infinite else _behind_bounded_highs(queue)


def _countdown(start: Array, step: Callable[[Array], Array], ladder: Array | None, ends: Array) -> Passage:
    """The slots until nothing is ahead, which is state 0 of [S, B]. There the wait `ends`, or a `ladder` is added."""

    def renew(ahead: Array) -> Array:
        rest = ahead.at[0].set(0)
        return rest if ladder is None else rest + ahead[0] * ladder

    # A state counts as it was a slot before, so that success can be read off it.
    first = renew(start)
    success = jnp.zeros_like(start).at[0].set(ends)
    return Passage(Stepper(lambda ahead: step(renew(ahead))), step(first), start[0] * ends, success)


def _behind_all_work(queue: Queue) -> tuple[TimeLaw, Array, Array | Status]:
    """With no high ever lost, it is all the same to a low whether a packet ahead of it is high or low."""
    arrivals = queue.arrivals
    highs = arrivals.highs
    batches = arrivals.batches(arrivals.highs_that_matter(cycles.MOST_HIGHS))
    status = jnp.asarray(Status.OK)
    if queue.buffer_low.is_infinite:
        packets = arrivals.packets
        start = by_sum(tail_sums(batches.some))
        size = len(start) + MOST_HIGHS_AHEAD
        ladder = resized(padded(packets.rise / packets.none, before=1), size)
        ends = queue.empty() / packets.none
        missing = jnp.zeros_like(ends)
    else:
        waiting, status = queue.waiting(MOST_HIGHS_AHEAD, queue.buffer_low.capacity)
        start = by_sum(_admitted(batches, padded(waiting, after=1), queue.buffer_low.size))
        size = len(start)
        ladder = None
        ends = jnp.ones_like(highs.none)
        missing = waiting[-1].sum(axis=0) / start.sum(axis=0)
    kernel = lumped(highs.pmf, arrivals.highs_that_matter(_MOST_HIGHS_PER_SLOT) + 1)
    tails = tail_sums(kernel)
    law = _countdown(
        resized(start, size), lambda x: convolved_up_to(padded(x[1:], after=1), kernel, tails), ladder, ends
    )
    # The chance that the highs alone reach the ceiling, for each packet that is ahead on average.
    climbs, _ = Queue(arrivals, Extent.exactly(MOST_HIGHS_AHEAD), Extent.exactly(0)).highs_waiting()
    return law, missing + climbs[-1] / queue.free_slots(), status


def _behind_bounded_highs(queue: Queue) -> tuple[TimeLaw, Array | float, Array | Status]:
    """The state is the highs present and the lows ahead."""
    arrivals = queue.arrivals
    top = queue.buffer_high.capacity
    most_present = queue.buffer_high + 1
    missing: Array | float
    if queue.buffer_low.is_infinite:
        cycle = cycles.cycle(arrivals, queue.buffer_high, MOST_LOWS_PER_CYCLE)
        ring = cycle.ring
        empty_slot = cycle.batches.none[0]
        phases = ring.plain(cycle.by_highs(ring.one(), top + 1)[0])
        length = ring.at_one(phases.sum(axis=0))
        rise = ring.plain(cycle.rise) / empty_slot
        start = _admitted(cycle.batches, padded(phases[:, :MASS], after=1), MOST_LOWS_PER_CYCLE - 1)
        ladder = resized(rise[:MASS], start.size // len(length))
        ends = queue.empty() * length / empty_slot
        missing = (phases[:, MASS].sum(axis=0) / length + rise[MASS]) / ends
        status = jnp.asarray(Status.OK)
    else:
        waiting, status = queue.waiting(top, queue.buffer_low.capacity)
        start = _admitted(arrivals.batches(top + 1), padded(waiting, after=1), queue.buffer_low.size)
        ladder = None
        ends = jnp.ones(start.shape[-1])
        missing = 0.0
    start = lumped_at(start, most_present)
    kernel = lumped(arrivals.highs.pmf, top + 2)
    tails = tail_sums(kernel)

    def step(flat: Array) -> Array:
        ahead = flat.reshape(start.shape)
        left = padded(ahead[1:], after=1).at[0].add(padded(ahead[0, 1:], after=1))
        return lumped_at(convolved_up_to(left, kernel, tails), most_present).reshape(flat.shape)

    return _countdown(start.reshape(-1, start.shape[-1]), step, ladder, ends), missing, status


def _admitted(batches: Batches, waiting: Array, buffer_low: Array | int) -> Array:
    """[highs present, lows ahead, B] of an offered low that gets in. The last count of highs is a ceiling."""
    places = waiting.shape[1]
    ahead = tail_sums(batches.some)[:places]
    wide = jnp.pad(waiting, [(0, 0), (len(ahead), 0), (0, 0)])
    joint = joined(ahead, lambda k: lax.dynamic_slice_in_dim(wide, len(ahead) - k, places, axis=1))
    # With no high about, one low more than the buffer holds gets in.
    return joint * (counting(joint[0]) < buffer_low + (counting(joint) == 0))
