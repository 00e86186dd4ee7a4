"""The solvers themselves, on chains that are no queues."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy

from prioq_jax.machinery.derivatives.forward_mode import forward_mode
from prioq_jax.machinery.padding import Extent, Padding
from prioq_jax.markov.long_run.gth import SparseSolver, ordering
from prioq_jax.markov.long_run.linear_level_reduction import LevelRates, LevelSolver
from prioq_jax.markov.long_run.stationary import stationary
from prioq_jax.markov.transients.uniformisation import STRIDE, Clock
from tests.oracles.plain import PlainChain, derivative
from tests.support import assert_close


@pytest.fixture(params=["single states", "tiles"])
def tiling(request, monkeypatch):
    if request.param == "tiles":
        monkeypatch.setattr(ordering, "_MOST_SCALAR_STATES", 0)


def exact_stationary(size, sources, targets, rates):
    edges = list(zip(sources.tolist(), targets.tolist(), rates, strict=True))
    pmf = PlainChain(0, lambda state: [(to, mpmath.mpf(rate)) for at, to, rate in edges if at == state]).stationary()
    return [pmf.get(state, 0) for state in range(size)]


def test_nearly_decomposable_chains_keep_their_digits_and_gradients(tiling):
    random, size = np.random.default_rng(0), 70
    sources = np.concatenate([np.arange(size), random.integers(size, size=90), np.arange(1, size)])
    targets = np.concatenate([np.roll(np.arange(size), -1), random.integers(size, size=90), np.full(size - 1, 0)])
    rates = 10 ** random.uniform([0, -3, -25], 0, (len(sources), 3))
    rates[5:9, 0] = 0
    solver = SparseSolver.of(size, sources, targets, Padding.EXACT)

    def rarest_and_all(rates):
        pmf = stationary(solver, rates)
        return pmf[:, 1].min(), pmf

    gradient, pmf = jax.jit(jax.grad(rarest_and_all, has_aux=True))(rates)
    for lane in range(3):
        assert_close(pmf[:, lane], exact_stationary(size, sources, targets, rates[:, lane]))

    def rarest(rate):
        return min(exact_stationary(size, sources, targets, [*rates[:3, 1], rate, *rates[4:, 1]]))

    assert_close(gradient[3, 1], derivative(rarest, rates[3, 1]), 1e-7)


def test_a_range_beyond_float64_neither_overflows_nor_spoils_the_rest(tiling):
    size, below = 400, np.arange(399)
    solver = SparseSolver.of(size, np.append(below, below + 1), np.append(below + 1, below), Padding.EXACT)
    pmf = jax.jit(lambda rates: stationary(solver, rates))(np.repeat([[10.0, 1.0], [1.0, 10.0]], size - 1, axis=0))
    expected = 0.9 * 0.1 ** np.arange(size)
    assert_close(pmf.T, [expected[::-1], expected])


@pytest.mark.parametrize("padding", [Padding.EXACT, Padding.SNUG])
@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_the_inverse_of_a_killed_chain_with_a_hub_and_repeated_moves(padding, backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    random, size = np.random.default_rng(1), 150
    sources = np.concatenate([random.integers(size, size=400), np.arange(size), np.arange(size)])
    targets = np.concatenate([random.integers(size, size=400), np.arange(size), np.zeros(size, int)])
    sources, targets = np.tile(sources, 2), np.tile(targets, 2)
    solver = SparseSolver.of(size, sources, targets, padding)
    rates = np.zeros((len(solver.pattern.sources), 2))
    rates[: len(sources)] = random.uniform(size=(len(sources), 2))
    killing, vector = random.uniform(size=(2, solver.size, 2))

    @jax.jit
    def solve(solver, rates):
        inverse = solver.invert(rates, jnp.asarray(killing))
        return inverse.of_row(vector), inverse.of_column(vector)

    of_row, of_column = solve(solver, rates)
    for lane in range(2):
        moves = np.zeros((size, size))
        np.add.at(moves, (sources, targets), rates[: len(sources), lane])
        times = np.linalg.inv(np.diag(moves.sum(axis=1) + killing[:size, lane]) - moves)
        assert_close(of_row[:size, lane], vector[:size, lane] @ times)
        assert_close(of_column[:size, lane], times @ vector[:size, lane])
    assert not of_row[size:].any()


def grid_moves(side):
    """Two queues in tandem."""
    state = np.arange(side**2).reshape(side, side)
    pairs = [(state[:-1], state[1:]), (state[1:, :-1], state[:-1, 1:]), (state[:, 1:], state[:, :-1])]
    return (np.concatenate([ends.ravel() for ends in own]) for own in zip(*pairs, strict=True))


def test_batches_of_tiles_give_what_a_sparse_lu_does():
    random, size = np.random.default_rng(2), 70**2
    sources, targets = grid_moves(70)
    solver = SparseSolver.of(size, sources, targets, Padding.EXACT, by_tiles=True)
    assert solver.plan.updates.columns[0].shape[1] > 1 < solver.plan.substitutions.columns[0].shape[1]
    rates, (killing, vector) = random.uniform(0.5, 1, len(sources)), random.uniform(0, 0.1, (2, size))

    @jax.jit
    def solve(solver):
        inverse = solver.invert(rates[:, None], killing[:, None])
        return inverse.of_row(vector[:, None]), inverse.of_column(vector[:, None]), inverse.of_first_state()

    moves = scipy.sparse.csc_array((rates, (sources, targets)), shape=(size, size))
    factors = scipy.sparse.linalg.splu(scipy.sparse.diags_array(moves.sum(axis=1) + killing, format="csc") - moves)
    expected = [factors.solve(vector, "T"), factors.solve(vector), factors.solve(np.eye(size, 1)[:, 0], "T")]
    assert_close(np.array(solve(solver))[..., 0], expected)


def test_a_wide_grid_is_not_first_planned_state_by_state(monkeypatch):
    monkeypatch.delattr(ordering, "_least_fill_first")
    assert ordering.choose_order(120**2, *grid_moves(120), ordering.Geometry(), by_tiles=False).tile > 1


@pytest.mark.parametrize("jumps", [1, 3])
def test_level_reduction_inverts_the_generator_from_both_sides(jumps):
    random, levels, phases = np.random.default_rng(jumps), 6, 5

    def rising(count, longest):
        fits = np.add.outer(np.arange(count), np.arange(1, longest + 1)) < count
        return (random.uniform(size=fits.shape) * fits)[..., None]

    down = random.uniform(size=(phases, 1)) * (np.arange(phases) > 0)[:, None]
    rates = LevelRates(down, rising(phases, 2), random.uniform(size=(2, 1)), rising(levels, jumps))
    solver = LevelSolver(Extent.exactly(levels), phases)
    killing, vector = random.uniform(size=(2, solver.size, 1))

    @jax.jit
    def solve(rates):
        inverse = solver.invert(rates, jnp.asarray(killing))
        generator = jax.vmap(lambda state: solver.net_inflow(rates, state[:, None])[:, 0])(np.eye(solver.size))
        return generator, inverse.of_row(vector), inverse.of_column(vector)

    generator, of_row, of_column = solve(rates)
    times = np.linalg.inv(np.diagflat(killing) - generator)
    assert_close(of_row, times.T @ vector)
    assert_close(of_column, times @ vector)


def test_a_chain_too_dense_to_eliminate_is_refused(monkeypatch):
    monkeypatch.setattr(ordering, "_MOST_SCALAR_STATES", 0)
    monkeypatch.setattr(ordering, "_MOST_MULTIPLICATIONS", 10**5)
    with pytest.raises(ValueError, match="500 states is too densely connected"):
        SparseSolver.of(500, *np.random.default_rng(0).integers(500, size=(2, 5000)), Padding.EXACT)


@pytest.mark.parametrize(("mean", "first"), [(1e-9, 0), (3.0, 16), (700.0, 16), (1e6, 1_000_000), (4e6, 3_990_000)])
def test_poisson_weights_are_accurate(mean, first):
    exact = [mpmath.exp(n * mpmath.log(mean) - mean - mpmath.loggamma(n + 1)) for n in range(first, first + STRIDE)]
    assert_close(Clock(jnp.full((1, 1), mean), random=True).exactly(jnp.array(first)).ravel(), exact, 1e-11)


def test_forward_mode_serves_every_order_and_mode():
    def plain(vector, scale):
        return (scale * jnp.sin(vector).prod(axis=0) ** 2).sum()

    def through_a_loop(vector, scale):
        def multiply(state):
            return state[0] + 1, state[1] * jnp.sin(vector[state[0]]) ** 2

        return jax.lax.while_loop(lambda state: state[0] < len(vector), multiply, (0, scale))[1]

    def wrapped(vector, scale):
        return forward_mode(through_a_loop)(vector, scale).sum()

    # More inputs than are pushed forward at once.
    vector, scale = np.random.default_rng(0).uniform(1, 2, (19, 2)), np.array([2.0, 3.0])
    for transform in (jax.grad, lambda function: jax.jacrev(jax.grad(function), argnums=1)):
        assert_close(jax.jit(transform(wrapped))(vector, scale), transform(plain)(vector, scale))
