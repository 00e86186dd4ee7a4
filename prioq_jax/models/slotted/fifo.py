"""The steady state that a switch's arrivals have without priorities."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.framework.vanishing import vanishing
from prioq_jax.markov import cuts
from prioq_jax.markov.sums import convolved, lumped, padded
from prioq_jax.models.slotted import rules
from prioq_jax.models.slotted.arrivals import Switch

if TYPE_CHECKING:
    from prioq_jax.models.slotted.model import Slotted


@dataclasses.dataclass(frozen=True)
class Fifo:
    """The start "fifo", with fewer than `size` packets.

    A kernel builds it from the two rates. As an argument it would cost a derivative for each of its entries.
    """

    size: int

    def law(self, block: "Slotted") -> Array:
        """[highs, lows, B]. Each packet is high or low independently; those that do not fit a buffer are dropped."""
        switch, total, _ = _packets(block, self.size)
        load = vanishing(switch.rate_high + switch.rate_low)
        high, low = switch.rate_high / load, switch.rate_low / load

        def add_packet(highs: Array, chance: Array) -> tuple[Array, Array]:
            return low * highs + high * padded(highs[:-1], before=1), chance * highs

        by_total = lax.scan(add_packet, jnp.zeros_like(total).at[0].set(1), total / total.sum(axis=0))[1]
        highs, lows = np.ogrid[: self.size, : self.size]
        joint = padded(by_total, after=self.size)[jnp.add(highs, lows), highs]
        if math.isfinite(block.buffer_high):
            joint = lumped(joint, int(block.buffer_high) + 2)
        if block.buffer_low + 2 <= self.size:
            joint = rules.drop_unserved_low(lumped(joint.swapaxes(0, 1), int(block.buffer_low) + 2).swapaxes(0, 1))
        return joint


def check_block(block: "Slotted", size: int) -> tuple[Any, Status]:
    """Whether there is a steady state, and the probability that `size` leaves out of it."""
    _, total, stable = _packets(block, size)
    return (None, failed_where(~stable, Status.UNSTABLE), total[-1:]), Status.OK


def _packets(block: "Slotted", size: int) -> tuple[Switch, Array, Array]:
    """The arrivals, light ones where they are not stable; the law of all packets present; and stability."""
    stable = block._unchecked(buffer_high=math.inf, buffer_low=math.inf)._queue.is_stable()
    rates = block._idle_unless(stable)
    switch = Switch(rates.rate_high, rates.rate_low, block.inlets)
    waiting, _ = cuts.stationary(switch.packets.rise, switch.packets.none, size - 1)
    return switch, convolved(waiting, switch.packets.pmf, size), stable
