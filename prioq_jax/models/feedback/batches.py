"""One class's batches, as they meet each number of customers present."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.framework.parameters.pmf import Pmf, outcomes
from prioq_jax.markov.moves import sum_by


class Batches(NamedTuple):
    """Methods give an array [capacity + 1, ..., B], by the number present."""

    sizes: np.ndarray  # [K]
    chances: Array  # [K, B]
    taken: np.ndarray  # [capacity + 1, K]: how many of each size find room

    @classmethod
    def of(cls, law: Pmf, capacity: int, admission: str) -> "Batches":
        sizes, chances = outcomes(law)
        room = capacity - np.arange(capacity + 1)[:, None]
        return cls(sizes, chances, np.where(sizes <= room, sizes, room if admission == "partial" else 0))

    @property
    def mean_size(self) -> Array:
        return self.sizes @ self.chances

    def per_customer(self, per_batch: np.ndarray) -> Array:
        """A total for each batch [capacity + 1, K], as an average over the customers that are offered."""
        return per_batch @ self.chances / self.mean_size

    def admitted(self) -> Array:
        return self.per_customer(self.taken)

    def blocked(self) -> Array:
        return self.per_customer(self.sizes - self.taken)

    def batch_blocked(self) -> Array:
        return jnp.matmul(self.taken < self.sizes, self.chances)

    def jumps(self) -> Array:
        """The chance that a batch adds 1, 2, ... customers."""
        steps = np.arange(1, self.taken.max(initial=1) + 1)
        return (self.taken[:, None] == steps[:, None]) @ self.chances

    def places(self, pmf: Array) -> Array:
        """How many of a batch take each place 0, 1, ... in line, when `pmf` is the law of the number present."""
        at_least = jnp.cumsum(self.jumps()[:, ::-1], axis=1)[:, ::-1] * pmf[:, None]
        place = np.add.outer(np.arange(len(pmf)), np.arange(at_least.shape[1])).ravel()
        return sum_by(place, place.max() + 1, at_least.reshape(len(place), -1))[: len(pmf) - 1]
