"""Long-run distributions and occupation times from any subtraction-free solver, with implicit derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from prioq_jax.markov.lanes import Function

# Every state leaks at this rate, beside a fastest rate of 1. The time spent in each state before leaking away is then
# proportional to its long-run probability, no pivot is ever 0, and no value passes 1e304: nothing needs rescaling.
LEAK = 1e-304
# What the way in from the start leaves in states that the chain never returns to.
RESIDUE = 1e-296


class Inverse(NamedTuple):
    """Products of a vector [S, B] with the inverse of diag(leak) − Q."""

    of_row: Callable[[Array], Array]
    of_column: Callable[[Array], Array]
    # The first row, where that is cheaper than `of_row`.
    of_first_state: Callable[[], Array] | None = None


class Solver(Protocol):
    """A pattern of moves, and a pytree. Its `rates` are a pytree of arrays [..., B], in which Q is linear."""

    @property
    def size(self) -> int: ...

    def net_inflow(self, rates: Any, vector: Array) -> Array:
        """The row vector times Q."""

    def invert(self, rates: Any, leak: Array) -> Inverse:
        """Factor without subtraction. The result need not be differentiable."""


def inverse(solver: Solver, rates: Any, leak: Array) -> Inverse:
    """The solver's inverse, differentiable in the rates, the leak and the vector at the cost of one more solve."""
    factored = solver.invert(*lax.stop_gradient((rates, leak)))

    def outflow(vector: Array) -> Array:
        return leak * vector - solver.net_inflow(rates, vector)

    def of_row(vector: Array) -> Array:
        return lax.custom_linear_solve(
            outflow, vector, lambda _, v: factored.of_row(v), lambda _, v: factored.of_column(v)
        )

    return Inverse(of_row, lambda vector: jax.linear_transpose(of_row, vector)(vector)[0])


def saving_only_distributions(function: Function) -> Function:
    """In reverse mode, keep the stationary laws that `function` solves for, and compute all else again."""
    policy = jax.checkpoint_policies.save_only_these_names("stationary")
    return jax.checkpoint(function, policy=policy, prevent_cse=False)  # type: ignore[return-value]


def stationary(solver: Solver, rates: Any) -> Array:
    """The long-run share of time [S, B] in each state. Where zero rates split the chain, it starts in state 0."""
    leaves = jax.tree.leaves(lax.stop_gradient(rates))
    peaks = [leaf.max(axis=tuple(range(leaf.ndim - 1)), initial=0) for leaf in leaves]
    fastest = functools.reduce(jnp.maximum, peaks)
    return _stationary(solver, jax.tree.map(lambda leaf: leaf / jnp.where(fastest > 0, fastest, 1), rates))


@jax.custom_jvp
def _stationary(solver: Solver, rates: Any) -> Array:
    shape = (solver.size, jax.tree.leaves(rates)[0].shape[-1])
    of_row, _, of_first_state = solver.invert(rates, jnp.full(shape, LEAK))
    times = of_first_state() if of_first_state else of_row(jnp.zeros(shape).at[0].set(1))
    pmf = times / times.sum(axis=0)
    return jnp.where(pmf < RESIDUE, 0, pmf)


@_stationary.defjvp
def _push_forward(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    solver, rates = primals
    pmf = checkpoint_name(_stationary(solver, rates), "stationary")
    # With the checkpoint, reverse mode factors on its way back, and keeps no factors of a whole batch.
    return pmf, jax.checkpoint(_response, prevent_cse=False)(solver, rates, pmf, tangents[1])


def _response(solver: Solver, rates: Any, pmf: Array, change: Any) -> Array:
    """How the stationary law answers a change in the rates."""
    # The change in flow has both signs and sums to 0. Draining it at each lane's likeliest state, which the chain
    # reaches soon, keeps the derivatives of small probabilities accurate; a fixed state would not.
    drain = jnp.arange(solver.size)[:, None] == jnp.argmax(lax.stop_gradient(pmf), axis=0)
    shift = inverse(solver, rates, drain + LEAK).of_row(solver.net_inflow(change, pmf))
    return shift - pmf * shift.sum(axis=0)
