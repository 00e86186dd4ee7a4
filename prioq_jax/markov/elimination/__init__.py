"""A subtraction-free solver for any sparse chain, whose compile time does not grow with the chain.

`ordering` chooses the order of elimination, `plan` turns it into tables of operations on tiles, and `factors` runs
those tables in a few loops.
"""

import functools

import numpy as np
from jax import Array

from prioq_jax.markov.elimination.gth import factor, solve
from prioq_jax.markov.elimination.plan import make_plan
from prioq_jax.markov.moves import sum_by, take
from prioq_jax.markov.stationary import Inverse

_LANES_FOR_SMALL_CHAINS = 32


class SparseSolver:
    """Plans once, on the host, for the moves from `sources` to `targets`. Its rates are one array [M, B].

    A large chain is eliminated in `groups` of states, if an order is known to be good.
    """

    def __init__(
        self, size: int, sources: np.ndarray, targets: np.ndarray, groups: list[np.ndarray] | None = None
    ) -> None:
        self.size, self.sources, self.targets = size, sources, targets
        self._plan = make_plan(size, sources, targets, groups)
        self.footprint = self._plan.footprint + 2 * len(sources)
        self.lanes = _LANES_FOR_SMALL_CHAINS if self._plan.tile == 1 else 1

    def net_inflow(self, rates: Array, vector: Array) -> Array:
        flows = take(vector, self.sources) * rates * (self.sources != self.targets)[:, None]
        return sum_by(self.targets, self.size, flows) - sum_by(self.sources, self.size, flows)

    def invert(self, rates: Array, leak: Array) -> Inverse:
        of_row = functools.partial(solve, self._plan, factor(self._plan, rates, leak))
        return Inverse(of_row, functools.partial(of_row, transposed=True))
