"""The results of a class with little or no traffic, and their derivatives in its rate."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from prioq_jax.machinery.derivatives.forward_mode import is_real, is_varied
from prioq_jax.machinery.derivatives.slopes import held_unless, with_slope_of
from prioq_jax.markov.long_run.stationary import saving_only_distributions

S = TypeVar("S")
Results = dict[str, Array]

# Far below any real rate, but large enough that its square, which derivatives form, is a float64.
VANISHING = 1e-120
# The derivative of a ratio to a rate cancels to one part in that rate, so it is taken a little way from 0.
_VANISHING_WHEN_VARIED = 1e-10
# A class is rare if fewer of it are present on average. That derivative is then extrapolated from higher rates.
_RARE = 1e-6


def vanishing(rate: Array, scale: ArrayLike = 1.0) -> Array:
    """The rate, or where it is 0, one that is vanishingly small beside `scale`."""
    nudge = jnp.where(is_varied(rate), _VANISHING_WHEN_VARIED, VANISHING)
    return rate + jnp.where(rate == 0, nudge * lax.stop_gradient(jnp.asarray(scale)), 0)


class _Run(NamedTuple):
    """One of the solves that `with_limits` may need."""

    lifts_absent: Any  # a rate of 0 becomes a vanishing one
    nudges: Any  # a rare class's rate is raised by so many times that at which it would be only just rare
    varies_rare: Any  # derivatives in the rare classes' rates
    varies_others: Any  # derivatives in all else


_RUNS = (
    _Run(lifts_absent=False, nudges=0, varies_rare=True, varies_others=True),
    _Run(lifts_absent=True, nudges=0, varies_rare=True, varies_others=True),
    _Run(lifts_absent=True, nudges=0, varies_rare=False, varies_others=True),
    _Run(lifts_absent=True, nudges=1, varies_rare=True, varies_others=False),
    _Run(lifts_absent=True, nudges=2, varies_rare=True, varies_others=False),
)


def with_limits(
    solve: Callable[[S, Array], Results], system: S, rates: Array, scale: ArrayLike, divided: Collection[str]
) -> Results:
    """Results with the shape of `rates`, [B] or by class [K, B], each with its limit where its rate is 0.

    `solve(system, rates)` gives them per offered customer, with those rates in place of the system's own. They include
    the time "present". Those named in `divided` are ratios to the rate; for a rare class their
    derivative in that rate is extrapolated from where it is only just rare. `scale` is a service rate.

    Only a class's own results come from a solve in which it is lifted: however rarely it came, it could fill the
    buffer of a higher class that never lets it leave.
    """
    solve = saving_only_distributions(solve)
    scale = lax.stop_gradient(jnp.asarray(scale))
    absent = rates == 0
    lifted = rates + absent * VANISHING * scale
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), jax.eval_shape(solve, system, rates))

    def only_just_rare(present: Array) -> Array:
        return _RARE / jnp.maximum(present, 1 / scale)

    def run_if_needed(present: Array, run: _Run) -> tuple[Array, Results]:
        is_rare = lifted < only_just_rare(present)
        at = jnp.where(run.lifts_absent, lifted, rates)
        at += is_rare * run.nudges * only_just_rare(present)
        at = held_unless(jnp.where(is_rare, run.varies_rare, run.varies_others), at)
        gated = jax.tree.map(lambda leaf: held_unless(run.varies_others, leaf) if is_real(leaf) else leaf, system)
        is_plain = run.varies_rare & run.varies_others
        needed = jnp.where(is_plain, ~run.lifts_absent | absent.any(), is_varied(rates) & is_rare.any())
        results = lax.cond(needed, solve, lambda *_: blank, gated, at)
        is_news = is_plain & (run.lifts_absent == absent)
        return jnp.where(is_news, lax.stop_gradient(results["present"]), present), results

    # Reverse mode then goes back through a run in one piece, and compiles no copying of all that lies between.
    runs = _Run(*map(np.array, zip(*_RUNS, strict=True)))
    present, by_run = lax.scan(saving_only_distributions(run_if_needed), jnp.zeros(rates.shape), runs)
    nudged = only_just_rare(present)

    def choose(name: str) -> Array:
        exact, limit, in_others, nearby, further = by_run[name]
        value = jnp.where(absent, limit, exact)
        if name not in divided:
            return value
        # A result that grows in proportion to the rate, or faster, cancels nothing.
        cancels = abs(nearby - value) * (lifted / nudged) < _RARE * value
        return with_slope_of(value, in_others + 2 * nearby - further, is_varied(rates) & (lifted < nudged) & cancels)

    return {name: choose(name) for name in by_run}
