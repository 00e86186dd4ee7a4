"""Other ways to a stationary distribution. Each is timed on a matrix that is already assembled in its own format."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import quantecon
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

# A prepared solver: a call that returns distributions [points, S], not necessarily normalised.
Solver = Callable[[], np.ndarray]

_MOST_DENSE_STATES = 6000
_MOST_BATCHED_STATES = 1500


def prepare(generator: scipy.sparse.csr_array) -> dict[str, Solver]:
    """The peers that can take a chain of this size."""
    solvers = {"SciPy spsolve": _sparse(generator), "SciPy solve_banded": _banded(generator)}
    if generator.shape[0] <= _MOST_DENSE_STATES:
        solvers["SciPy dense LU"] = _dense(generator)
    if generator.shape[0] <= _MOST_BATCHED_STATES:
        dense = generator.toarray()
        solvers["QuantEcon gth_solve"] = lambda: quantecon.markov.gth_solve(dense)[None]
        solvers["vmap of jnp.linalg.solve"] = _vmapped(generator)
    return solvers


def _pinned(generator: scipy.sparse.csr_array) -> tuple[scipy.sparse.csc_array, np.ndarray]:
    """The balance equations with the first one replaced by p₀ = 1, which keeps the band that normalising would fill."""
    matrix = generator.T.tolil()
    matrix[0, :] = 0
    matrix[0, 0] = 1
    return matrix.tocsc(), np.eye(1, generator.shape[0])[0]


def _sparse(generator: scipy.sparse.csr_array) -> Solver:
    matrix, right = _pinned(generator)
    return lambda: scipy.sparse.linalg.spsolve(matrix, right)[None]


def _banded(generator: scipy.sparse.csr_array) -> Solver:
    matrix, right = _pinned(generator)
    entries = matrix.tocoo()
    below, above = (entries.row - entries.col).max(), (entries.col - entries.row).max()
    band = np.zeros((below + above + 1, len(right)))
    band[above + entries.row - entries.col, entries.col] = entries.data
    return lambda: scipy.linalg.solve_banded((below, above), band, right, check_finite=False)[None]


def _normalised(generator: scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The textbook system: the last balance equation gives way to the normalisation."""
    matrix = np.asfortranarray(generator.T.toarray())
    matrix[-1] = 1
    return matrix, np.eye(1, len(matrix), len(matrix) - 1)[0]


def _dense(generator: scipy.sparse.csr_array) -> Solver:
    matrix, right = _normalised(generator)
    return lambda: scipy.linalg.lu_solve(scipy.linalg.lu_factor(matrix, check_finite=False), right)[None]


def _vmapped(generator: scipy.sparse.csr_array) -> Solver:
    matrix, right = _normalised(generator)
    matrices, solve = jnp.stack([matrix] * 8), jax.jit(jax.vmap(lambda each: jnp.linalg.solve(each, right)))
    return lambda: np.asarray(solve(matrices))
