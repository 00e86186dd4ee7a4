"""The limit of a class without traffic."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from prioq_jax.markov.forward_mode import is_varied
from prioq_jax.markov.stationary import saving_only_distributions

T = TypeVar("T")

# Far below any real rate, but large enough that its square, which derivatives form, is a float64.
VANISHING = 1e-120
# The derivative of a ratio to a rate cancels to one part in that rate, so it is taken a little way from 0.
_VANISHING_WHEN_VARIED = 1e-10


def vanishing(rate: Array, scale: ArrayLike = 1.0) -> Array:
    """The rate, or where it is 0, one that is vanishingly small beside `scale`."""
    nudge = jnp.where(is_varied(rate), _VANISHING_WHEN_VARIED, VANISHING)
    return rate + jnp.where(rate == 0, nudge * lax.stop_gradient(jnp.asarray(scale)), 0)


def with_limits(solve: Callable[[Array], T], rates: Array) -> T:
    """Results with the shape of `rates`, [B] or by class [K, B], each with its limit where its rate is 0.

    `solve(nudge)` gives them with `nudge` in place of those rates. Only an absent class's own results come from a
    nudged solve: however rarely it came, it could fill the buffer of a higher class that never lets it leave.
    """
    absent = rates == 0
    solve = jax.jit(solve)
    nudges = jnp.array([0, VANISHING, _VANISHING_WHEN_VARIED])
    needed = jnp.stack([True, absent.any(), absent.any() & is_varied(rates)])
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), jax.eval_shape(solve, nudges[0]))

    @saving_only_distributions
    def run_those(needed: Array) -> T:
        return lax.map(lambda run: lax.cond(run[0], solve, lambda _: blank, run[1]), (needed, nudges))

    def choose(runs: Array) -> Array:
        exact, limit, nearby = runs
        slope = jnp.where(jnp.isfinite(nearby), nearby - lax.stop_gradient(nearby), 0)
        return jnp.where(absent, jnp.where(needed[2], lax.stop_gradient(limit) + slope, limit), exact)

    return jax.tree.map(choose, run_those(needed))


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, or the numerator if the denominator is 0. Its derivative does not square a tiny denominator."""
    return _quotient(numerator, jnp.where(denominator > 0, denominator, 1))


@jax.custom_jvp
def _quotient(numerator: Array, denominator: Array) -> Array:
    return numerator / denominator


@_quotient.defjvp
def _quotient_rule(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = _quotient(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]
