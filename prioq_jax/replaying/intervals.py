"""A 95% interval for a loss, from its counts in stretches of a trace.

Losses come in bursts, so they hold less evidence than as many separate ones. How much the stretches differ shows the
size of a burst, and the interval is that of a Poisson count of bursts.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.machinery.derivatives.slopes import ratio

STRETCHES = 32
# Student's quantile for so many stretches.
_QUANTILE = 2.04


def stretches_of(count: int) -> np.ndarray:
    """The number of each arrival's stretch."""
    return (np.arange(count) / (count / STRETCHES)).astype(int)


def loss_interval(lost: Array, offered: Array, longest_line: Array) -> tuple[Array, Array]:
    """From counts [..., stretches, B]. `longest_line` [B] is the most who waited at once."""
    all_lost, all_offered = lost.sum(axis=-2), offered.sum(axis=-2)
    surprises = lost - offered * ratio(all_lost, all_offered)[..., None, :]
    variance = (surprises**2).sum(axis=-2) * STRETCHES / (STRETCHES - 1)
    # A few bursts say little about the size of the next, but the queue's longest climb shows what the traffic can do.
    bursts = ratio(all_lost**2, variance)
    unseen = jnp.maximum(ratio(variance, all_lost), 1 + longest_line / (4 + 2 * bursts))
    lower = _gamma_quantile(all_lost, variance, -_QUANTILE)
    upper = _gamma_quantile(all_lost + unseen, variance + unseen**2, _QUANTILE)
    return ratio(lower, all_offered), jnp.minimum(upper / all_offered, 1)


def _gamma_quantile(mean: Array, variance: Array, deviations: float) -> Array:
    """The cube root of a gamma variable is nearly normal."""
    spread = ratio(variance, 9 * mean**2)
    return mean * jnp.maximum(1 - spread + deviations * jnp.sqrt(spread), 0) ** 3
