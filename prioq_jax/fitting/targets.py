"""The replayed losses that a fit aims at, and how much each counts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.fitting.streams import TraceStream
from prioq_jax.fitting.tail_drop import dropped
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.markov.long_run import folding
from prioq_jax.replaying.replay import room_for
from prioq_jax.traffic.trace import class_counts

LOADS = np.array([0.12, 0.25, 0.38, 0.46, 0.55, 0.66, 0.78, 0.93])
BUFFERS = folding.buffers(15)

# A few phases cannot match everything, so the loads and buffers that people size for count most.
_BY_LOAD = np.where(LOADS < 0.3, 0.4, 1)
_BY_BUFFER = np.select([BUFFERS < 2, (BUFFERS < 4) | (BUFFERS > 400)], [0.15, 0.5], 1)[:, None]
_FOR_A_CLASS = 0.6
# A smaller loss is mostly that of the trace's few worst bursts.
_SMALL_LOSS, _FOR_A_SMALL_LOSS = 5e-4, 0.2
LOSSES_IN_THE_NOISE = 10


class _ReplayedLosses(NamedTuple):
    lost: np.ndarray
    offered: int
    weight: float


class Targets(NamedTuple):
    """A row [buffers, loads] for each stream; and then, of several classes, for each within all the traffic."""

    losses: Values
    weights: Values
    noise: Values  # [rows, 1, 1]: a loss that the trace cannot tell from none
    members: Values  # [streams, K]: whether a stream has a class
    shares: Values  # [K]: of all arrivals

    @classmethod
    def of(cls, streams: list[TraceStream]) -> "Targets":
        whole = streams[0]
        counts = class_counts(whole.trace)
        room = room_for(whole.trace)
        lost = [dropped(own.trace, own.rate / LOADS, BUFFERS, room).lost.sum(axis=1) for own in streams]
        rows = [
            _ReplayedLosses(by_class.sum(axis=0), len(own.trace), own.weight)
            for by_class, own in zip(lost, streams, strict=True)
        ]
        if len(whole.members) > 1:
            rows += [
                _ReplayedLosses(own, count, _FOR_A_CLASS * whole.weight)
                for own, count in zip(lost[0], counts, strict=True)
            ]
        offered = np.array([max(row.offered, 1) for row in rows])[:, None, None]
        losses = np.array([row.lost for row in rows]) / offered
        by_row = np.array([row.weight * (row.offered > 0) for row in rows])[:, None, None]
        return cls(
            losses=losses,
            weights=by_row * _BY_BUFFER * _BY_LOAD * weight_of(losses),
            noise=LOSSES_IN_THE_NOISE / offered,
            members=np.array([own.members for own in streams], float),
            shares=counts / counts.sum(),
        )

    def misfit(self, modelled: Array, power: Values) -> Array:
        """A mean of the logarithms of modelled over replayed loss. With a high `power`, the worst ones dominate."""
        squares = (self.weights * jnp.log((modelled + self.noise) / (self.losses + self.noise))) ** 2
        return squares.mean() + ((squares + 1e-8) ** (power / 2)).mean() ** (2 / power)


def weight_of(losses: np.ndarray) -> np.ndarray:
    return _FOR_A_SMALL_LOSS + (1 - _FOR_A_SMALL_LOSS) * losses**2 / (losses**2 + _SMALL_LOSS**2)
