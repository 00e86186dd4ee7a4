import math
import jax.numpy as jnp
from prioq_jax.models.slotted import rules


def from_any_start(model, start, follow):
    return follow(start)


def present(queue, most_highs, most_lows):
    waiting, status = queue.waiting(most_highs - 1, most_lows - 1)
    return rules.drop_unserved_low(rules.joining(queue.arrivals, most_highs, most_lows)(waiting)), status
