"""The steady state that a switch's arrivals have without priorities."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.markov import skip_free
from prioq_jax.markov.sums import convolved, lumped, padded
from prioq_jax.models.core.vanishing import vanishing
from prioq_jax.models.slotted import rules
from prioq_jax.models.slotted.arrivals import Switch


def steady_state(switch: Switch, buffer_high: float, buffer_low: float, size: int) -> tuple[Array, Array]:
    """The law [highs, lows, B] of fewer than `size` packets present, and the chance of the last of those counts.

    Each packet is high or low independently. Those that do not fit a finite buffer are dropped.
    """
    packets = switch.packets
    waiting, _ = skip_free.stationary(packets.rise, packets.none, size - 1)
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
