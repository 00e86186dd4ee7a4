"""The stationary distribution of any chain that has a resolvent, with implicit derivatives."""

import functools
from collections.abc import Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from prioq_jax.machinery.derivatives.linear_maps import apply_linear, sealed
from prioq_jax.machinery.derivatives.noise import dithered
from prioq_jax.machinery.lanes import Function
from prioq_jax.machinery.pytrees import pytree
from prioq_jax.markov.resolvent import KILLING_RATE, RESIDUE, Inverse, Solver, inverse


class Invertible(Protocol):
    """A chain as a pytree, whose rates are about 1 at most."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its vectors: [S, B]."""

    def net_inflow(self, vector: Array) -> Array:
        """The row vector times Q, differentiable in the chain."""

    def invert(self, killing: Array) -> Inverse:
        """It needs derivatives only for second ones of the long run, and then in forward mode."""

    def may_drain(self) -> Array | bool:
        """The states [S, 1] at which `invert` takes any rate of killing."""


@pytree
class _RatesOnPattern:
    solver: Solver
    rates: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.solver.size, jax.tree.leaves(self.rates)[0].shape[-1]

    def net_inflow(self, vector: Array) -> Array:
        return self.solver.net_inflow(self.rates, vector)

    def invert(self, killing: Array) -> Inverse:
        return inverse(self.solver, self.rates, killing)

    def may_drain(self) -> bool:
        return True


def stationary(solver: Solver, rates: Any) -> Array:
    """The long-run share of time [S, B] in each state, from rates in any unit of time."""
    leaves = jax.tree.leaves(lax.stop_gradient(rates))
    peaks = [leaf.max(axis=tuple(range(leaf.ndim - 1)), initial=0) for leaf in leaves]
    fastest = functools.reduce(jnp.maximum, peaks)
    chain = _RatesOnPattern(solver, jax.tree.map(lambda leaf: leaf / jnp.where(fastest > 0, fastest, 1), rates))
    return with_derivatives(chain, long_run(chain))


def long_run(chain: Invertible) -> Array:
    """Without derivatives. Where zero rates split the chain, it starts in state 0."""
    return sealed(_long_run, chain, like=jax.ShapeDtypeStruct(chain.shape, float))


def _long_run(chain: Invertible) -> Array:
    times = chain.invert(jnp.full(chain.shape, KILLING_RATE)).from_first_state(chain.shape)
    pmf = times / times.sum(axis=0)
    return jnp.where(pmf < RESIDUE, 0, pmf)


def with_derivatives(chain: Invertible, pmf: Array) -> Array:
    """The chain's `long_run`, whose derivatives then take one more factoring, whatever their number."""
    return _responding(chain, checkpoint_name(pmf, "stationary"))


def saving_only_distributions(function: Function) -> Function:
    """In reverse mode, keep the stationary laws that `function` solves for, and compute all else again."""
    policy = jax.checkpoint_policies.save_only_these_names("stationary")
    return jax.checkpoint(function, policy=policy, prevent_cse=False)  # type: ignore[return-value]


@jax.custom_jvp
def _responding(chain: Invertible, pmf: Array) -> Array:
    return pmf


@_responding.defjvp
def _push_forward(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    pmf = _responding(*primals)
    # With the checkpoint, reverse mode factors on its way back, and keeps no factors of a whole batch.
    return pmf, jax.checkpoint(_response, prevent_cse=False)(primals[0], pmf, tangents[0])


def _response(chain: Invertible, pmf: Array, change: Any) -> Array:
    """How the stationary law answers a change in the chain."""
    # The change in flow has both signs and sums to 0. Draining it at each lane's likeliest state, which the chain
    # reaches soon, keeps the derivatives of small probabilities accurate; a fixed state would not.
    likeliest = jnp.argmax(jnp.where(chain.may_drain(), lax.stop_gradient(pmf), -1), axis=0)
    drain = jnp.arange(len(pmf))[:, None] == likeliest
    given, structure = jax.tree.flatten((chain, drain + KILLING_RATE))

    def inverse_of(given: Sequence[Array]) -> Inverse:
        chain, killing = jax.tree.unflatten(structure, given)
        return chain.invert(killing)

    def forward(given: Sequence[Array], inflows: Sequence[Array]) -> list[Array]:
        return [inverse_of(given).of_row(dithered(*inflows))]

    def backward(given: Sequence[Array], rewards: Sequence[Array]) -> list[Array]:
        return [dithered(inverse_of(given).of_column(*rewards))]

    inflow = jax.jvp(lambda chain: chain.net_inflow(pmf), [chain], [change])[1]
    (shift,) = apply_linear(forward, backward, given, [inflow], like=[inflow])
    return shift - pmf * shift.sum(axis=0)
