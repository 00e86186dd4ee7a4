"""Queues in tandem with 100,000 states, from the rules to the answer, beside SciPy's solvers."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import linalg

import prioq_jax as pq
from benchmarks.harness import figure, print_table

_LOAD = 0.9


class Tandem(pq.Chain):
    load: float
    places: int
    stations: int

    @property
    def initial(self) -> dict[str, int]:
        return {f"queue_{k}": 0 for k in range(self.stations)}

    def events(self, s: Any) -> Iterator[pq.Event]:
        queues = list(self.initial)
        yield pq.Event(when=s[queues[0]] < self.places, rate=self.load, move={queues[0]: +1})
        for one, following in itertools.pairwise(queues):
            yield pq.Event(when=(s[one] > 0) & (s[following] < self.places), rate=1, move={one: -1, following: +1})
        yield pq.Event(when=s[queues[-1]] > 0, rate=1, move={queues[-1]: -1})


def run() -> None:
    for stations, places, peers in ((2, 316, (_direct, _bicgstab_with_ilu)), (4, 17, (_bicgstab, _gmres))):
        started = time.perf_counter()
        tandem = Tandem(load=_LOAD, places=places, stations=stations)
        ours = np.asarray(tandem.distribution().pmf).ravel()
        rows = [["prioq_jax, with planning and compilation", figure(time.perf_counter() - started), ""]]
        started = time.perf_counter()
        tandem.distribution().pmf.block_until_ready()
        rows.append(["prioq_jax, a further point", figure(time.perf_counter() - started), ""])
        rows += [_peer(solver, stations, places, ours) for solver in peers]
        header = ["solver", "seconds", "the largest relative difference in a probability"]
        print_table(f"{stations} queues in tandem, {len(ours):,} states", header, rows)


def _peer(solver: Callable[..., np.ndarray], stations: int, places: int, ours: np.ndarray) -> list[str]:
    """With the matrix's assembly. The first probability is fixed, and its equation dropped."""
    started = time.perf_counter()
    balance = _generator(stations, places).T.tocsc()
    weights = np.append(1, solver(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    seconds = time.perf_counter() - started
    return [f"SciPy {solver.__doc__}", figure(seconds), f"{abs(weights / weights.sum() / ours - 1).max():.0e}"]


def _generator(stations: int, places: int) -> scipy.sparse.csr_array:
    shape = (places + 1,) * stations
    states = np.indices(shape).reshape(stations, -1).T
    moves = np.diff(np.eye(stations + 2, dtype=int)[:, 1:-1], axis=0)
    rates = scipy.sparse.csr_array((len(states),) * 2)
    for move, rate in zip(moves, [_LOAD, *[1.0] * stations], strict=True):
        reached = states + move
        sources = np.flatnonzero(((reached >= 0) & (reached <= places)).all(axis=1))
        targets = np.ravel_multi_index(tuple(reached[sources].T), shape)
        rates += scipy.sparse.csr_array((np.full(len(sources), rate), (sources, targets)), rates.shape)
    return rates - scipy.sparse.diags_array(rates.sum(axis=1))


def _direct(matrix: Any, right: np.ndarray) -> np.ndarray:
    """spsolve"""
    return linalg.spsolve(matrix, right, permc_spec="MMD_AT_PLUS_A")


def _bicgstab_with_ilu(matrix: Any, right: np.ndarray) -> np.ndarray:
    """bicgstab with spilu"""
    factors = linalg.spilu(matrix, permc_spec="MMD_AT_PLUS_A")
    return linalg.bicgstab(
        matrix, right, rtol=1e-13, maxiter=500, M=linalg.LinearOperator(matrix.shape, factors.solve)
    )[0]


def _bicgstab(matrix: Any, right: np.ndarray) -> np.ndarray:
    """bicgstab"""
    diagonal = scipy.sparse.diags_array(1 / matrix.diagonal())
    return linalg.bicgstab(matrix.tocsr(), right, np.ones(len(right)), rtol=1e-13, maxiter=5000, M=diagonal)[0]


def _gmres(matrix: Any, right: np.ndarray) -> np.ndarray:
    """lgmres"""
    diagonal = scipy.sparse.diags_array(1 / matrix.diagonal())
    return linalg.lgmres(matrix.tocsr(), right, rtol=1e-13, maxiter=150, M=diagonal)[0]
