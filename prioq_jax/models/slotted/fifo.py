"""The steady state that a switch's arrivals have without priorities."""

import math
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.markov import cuts
from prioq_jax.markov.sums import convolved, lumped, padded
from prioq_jax.models.core.status import Status, failed_where
from prioq_jax.models.core.vanishing import vanishing
from prioq_jax.models.slotted import rules
from prioq_jax.models.slotted.arrivals import Switch

if TYPE_CHECKING:
    from prioq_jax.models.slotted.model import Slotted


def solve_block(block: "Slotted", size: int) -> tuple[Any, Status]:
    """The law, its status, and the probability that `size` left out."""
    stable = block._unchecked(buffer_high=math.inf, buffer_low=math.inf)._queue.is_stable()
    rates = block._idle_unless(stable)
    pmf, left_out = _steady_state(Switch(rates.rate_high, rates.rate_low, block.inlets), *block._limits, size)
    return (pmf, failed_where(~stable, Status.UNSTABLE), left_out[None]), Status.OK


def _steady_state(switch: Switch, buffer_high: float, buffer_low: float, size: int) -> tuple[Array, Array]:
    """The law [highs, lows, B] of fewer than `size` packets present, and the chance of the last of those counts.

    Each packet is high or low independently. Those that do not fit a finite buffer are dropped.
    """
    packets = switch.packets
    waiting, _ = cuts.stationary(packets.rise, packets.none, size - 1)
    total, load = convolved(waiting, packets.pmf, size), vanishing(packets.unit)
    high, low = switch.rate_high / load, switch.rate_low / load

    def add_packet(highs: Array, chance: Array) -> tuple[Array, Array]:
        return low * highs + high * padded(highs[:-1], before=1), chance * highs

    by_total = lax.scan(add_packet, jnp.zeros_like(total).at[0].set(1), total)[1]
    highs, lows = np.ogrid[:size, :size]
    joint = padded(by_total, after=size)[jnp.add(highs, lows), highs]
    if math.isfinite(buffer_high):
        joint = lumped(joint, int(buffer_high) + 2)
    if buffer_low + 2 <= size:
        joint = rules.drop_unserved_low(lumped(joint.swapaxes(0, 1), int(buffer_low) + 2).swapaxes(0, 1))
    return joint, total[-1]
