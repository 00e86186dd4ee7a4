"""The time to absorption that is spent in some states only: the clock stops in the others."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.markov.absorption import Absorbing, Passage
from prioq_jax.markov.elimination import SparseSolver
from prioq_jax.markov.moves import Moves, Stepper, take, uniformised
from prioq_jax.markov.stationary import inverse


class Censored:
    """For a pattern of moves, and a mask [S] of the states in which time is `counted`."""

    def __init__(self, sources: np.ndarray, targets: np.ndarray, counted: np.ndarray) -> None:
        self._counted, self._from_counted, self._to_counted = counted, counted[sources], counted[targets]
        self._sources, self._targets = sources, targets

    @functools.cached_property
    def solver(self) -> SparseSolver:
        """For the moves among the states in which the clock stands."""
        among = ~self._from_counted & ~self._to_counted
        return SparseSolver(len(self._counted), self._sources[among], self._targets[among])

    def passage(self, chain: Absorbing) -> Passage:
        counted, stopped = self._counted[:, None], ~self._counted[:, None]
        among = _only(chain.moves, ~self._from_counted & ~self._to_counted)
        resuming = _only(chain.moves, ~self._from_counted & self._to_counted)
        ends = chain.success + chain.failure
        times = inverse(self.solver, among.weights, jnp.where(stopped, ends + resuming.outflow(), 1))
        resume, succeeds = resuming.transport(), times.of_column(stopped * chain.success)

        def settle(mass: Array) -> Array:
            return counted * mass + resume(times.of_row(stopped * mass))

        running = _only(chain.moves, self._from_counted)
        tick, rate = uniformised(running, counted * ends)
        via_stop = running._replace(weights=running.weights * take(succeeds, running.targets)).outflow()
        success = (counted * chain.success + via_stop) / jnp.asarray(rate)
        at_once = chain.at_once + (chain.start * succeeds).sum(axis=0)
        return Passage(Stepper(lambda mass: settle(tick(mass)), rate), settle(chain.start), at_once, success)


def _only(moves: Moves, kept: np.ndarray) -> Moves:
    return Moves(moves.size, moves.sources[kept], moves.targets[kept], take(moves.weights, np.flatnonzero(kept)))
