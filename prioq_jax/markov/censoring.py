"""The time to absorption that is spent in some states only: the clock stops in the others."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.markov.elimination import SparseSolver
from prioq_jax.markov.first_passage import Absorbing, Passage
from prioq_jax.markov.moves import Moves, Stepper, sum_by, take, uniformised
from prioq_jax.markov.stationary import inverse


class Censored:
    """For a pattern of moves, a mask [S] of the states in which time is `counted`, and the states that `can_fail`."""

    def __init__(self, sources: np.ndarray, targets: np.ndarray, counted: np.ndarray, can_fail: np.ndarray) -> None:
        self._counted, self._stopped = counted[:, None], np.flatnonzero(~counted)
        self._running, self._resuming = counted[sources], ~counted[sources] & counted[targets]
        self._among = ~counted[sources] & ~counted[targets]
        self._solver = None
        # Otherwise success is certain once the clock stops, and there is nothing to solve.
        if self._resuming.any() or not counted[can_fail].all():
            ends = (np.searchsorted(self._stopped, states[self._among]) for states in (sources, targets))
            self._solver = SparseSolver(len(self._stopped), *ends)

    def passage(self, chain: Absorbing) -> Passage:
        ends, resuming = chain.success + chain.failure, _only(chain.moves, self._resuming)
        if self._solver is None:
            succeeds, times = jnp.where(self._counted, 0, jnp.ones_like(ends)), None
        else:
            leak = take(ends + resuming.outflow(), self._stopped)
            times = inverse(self._solver, _only(chain.moves, self._among).weights, leak)
            succeeds = self._in_all_states(times.of_column(take(chain.success, self._stopped)))
        resume = resuming.transport()

        def settle(mass: Array) -> Array:
            """Move the mass in stopped states on to where the clock runs again."""
            if times is None:
                return self._counted * mass
            return self._counted * mass + resume(self._in_all_states(times.of_row(take(mass, self._stopped))))

        running = _only(chain.moves, self._running)
        tick, rate = uniformised(running, self._counted * ends)
        via_stop = running._replace(weights=running.weights * take(succeeds, running.targets)).outflow()
        success = (self._counted * chain.success + via_stop) / jnp.asarray(rate)
        at_once = chain.at_once + (chain.start * succeeds).sum(axis=0)
        return Passage(Stepper(lambda mass: settle(tick(mass)), rate), settle(chain.start), at_once, success)

    def _in_all_states(self, vector: Array) -> Array:
        return sum_by(self._stopped, len(self._counted), vector)


def _only(moves: Moves, kept: np.ndarray) -> Moves:
    return Moves(moves.size, moves.sources[kept], moves.targets[kept], take(moves.weights, np.flatnonzero(kept)))
