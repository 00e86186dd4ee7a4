"""Follow one customer: the system's state, and how many of its own class are ahead of it."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.markov.censoring import Censored
from prioq_jax.markov.first_passage import Absorbing, Passage
from prioq_jax.markov.moves import Moves, sum_by, take
from prioq_jax.models.chain.exploration import Structure
from prioq_jax.models.multiclass.events import Departure, Happening


class Tagged:
    """The pattern of that chain for one class, which has `present` [S] customers, `in_service` [S] of them served."""

    def __init__(
        self,
        structure: Structure,
        happenings: Sequence[Happening],
        cls: int,
        present: np.ndarray,
        in_service: np.ndarray,
    ) -> None:
        first_of_state = np.cumsum(present) - present
        self.size = present.sum()
        self._waiting = np.arange(self.size) >= np.repeat(first_of_state + in_service, present)

        # What each move of the system does to this class's line.
        def by_move(values: Sequence[object]) -> np.ndarray:
            events = zip(values, structure.sources_by_event, strict=True)
            return np.concatenate([np.broadcast_to(value, len(present))[sources] for value, sources in events])  # type: ignore[call-overload]

        nobody = Departure(cls, first=0, among=0)
        departures = [each.leaves if each.leaves and each.leaves.cls == cls else nobody for each in happenings]
        _, first, among, served = map(by_move, zip(*departures, strict=True))
        self._joining = np.flatnonzero(by_move([each.joins == cls for each in happenings]))
        self._found = structure.sources[self._joining]
        self._joined = (first_of_state + present - 1)[structure.targets[self._joining]]

        # Each move, for each place in line: the one who leaves is ahead, or is the tagged one, or is neither.
        places = present[structure.sources]
        move = np.repeat(np.arange(len(places)), places)
        place = np.arange(len(move)) - np.repeat(np.cumsum(places) - places, places)
        source, target = (first_of_state[ends[move]] + place for ends in (structure.sources, structure.targets))
        offset, among = place - first[move], among[move]
        ahead, itself = np.clip(offset, 0, among), (offset >= 0) & (offset < among)
        choices = np.maximum(among, 1)
        shares = np.concatenate([ahead, choices - ahead - itself]) / np.tile(choices, 2)
        possible = shares > 0
        self._sources, self._targets = np.tile(source, 2)[possible], np.concatenate([target - 1, target])[possible]
        self._moves, self._shares = np.tile(move, 2)[possible], shares[possible]
        self._ends = [
            (source[end], move[end], 1 / choices[end]) for end in (itself & served[move], itself & ~served[move])
        ]

    def sojourn(self, pmf: Array, rates: Array, rates_per_arrival: Array) -> Absorbing:
        """From the stationary law [S, B], and the system's rates [M, B]: as they are, and with arrival rates of 1."""
        moves = Moves(self.size, self._sources, self._targets, take(rates, self._moves) * self._shares[:, None])
        start = sum_by(self._joined, self.size, take(pmf, self._found) * take(rates_per_arrival, self._joining))
        success, failure = (sum_by(at, self.size, take(rates, move) * share[:, None]) for at, move, share in self._ends)
        return Absorbing(moves, start, jnp.zeros_like(pmf[0]), success, failure)

    def wait(self, sojourn: Absorbing) -> Passage:
        """All the time that is not spent in service, after a preemption too."""
        return self._waits.passage(sojourn)

    @functools.cached_property
    def _waits(self) -> Censored:
        return Censored(self._sources, self._targets, self._waiting, can_fail=self._ends[1][0])
