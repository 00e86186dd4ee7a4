"""The course of a chain in time: uniformisation and plain stepping, in one loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.markov.forward_mode import is_varied
from prioq_jax.markov.moves import Stepper
from prioq_jax.markov.uniformisation import NEGLIGIBLE, STRIDE, Clock, follow_witness, most_ticks

_TRUNCATION = 1e-17
_SETTLED = 1e-12
_ROUNDING_PER_TICK = 2e-16


class _Progress(NamedTuple):
    ticks: Array
    pmf: Array  # [S, B]
    witness: Array  # [S, B]
    sums: Array  # [T, R, B]
    covered: Array  # [T, B]: the chance of fewer than `ticks` ticks
    done: Array  # [B]


def observe_at(
    chain: Stepper, start: Array, times: Array, observe: Callable[[Array], Array], limit: Array
) -> tuple[Array, Array]:
    """Linear observations [T, R, B] of the distribution at `times` [T, B], and convergence [B].

    Only one distribution is held at a time. A lane ends when the ticks still to come cannot change the smallest
    observation, or when every probability has settled on `limit` [S, B], which may be NaN where there is none.
    """
    clock = Clock.of(chain, times)
    varied = is_varied(chain.step(start))
    # A lane without a limit never settles, but its NaN must not reach the sums.
    limit = jnp.where(jnp.isfinite(limit).all(axis=0), limit, 0)

    def stride(before: _Progress) -> _Progress:
        pmf, seen = lax.scan(lambda pmf, _: (chain.step(pmf), observe(pmf)), before.pmf, length=STRIDE)
        pmf = pmf / pmf.sum(axis=0)
        witness = follow_witness(chain, before.witness, varied)
        ticks = before.ticks + STRIDE
        chances = clock.exactly(before.ticks)
        sums = before.sums + sum(chances[k, :, None] * seen[k] for k in range(STRIDE))
        finished = (clock.bound_from(ticks) <= _TRUNCATION * abs(sums).min(axis=1) + NEGLIGIBLE).all(axis=0)
        tolerance = _SETTLED + _ROUNDING_PER_TICK * ticks
        settled = (abs(pmf - limit) <= tolerance * limit + NEGLIGIBLE) & (~varied | (abs(witness - limit) <= tolerance))
        done = before.done | finished | settled.all(axis=0)
        return _Progress(ticks, pmf, witness, sums, before.covered + chances.sum(axis=0), done)

    at_limit = observe(limit)
    first = _Progress(
        ticks=jnp.array(0),
        pmf=start,
        witness=jnp.full(start.shape, 1 / len(start)),
        sums=jnp.zeros((len(times), *at_limit.shape)),
        covered=jnp.zeros(times.shape),
        done=~jnp.isfinite(start).all(axis=0),
    )
    last = lax.while_loop(lambda now: ~now.done.all() & (now.ticks < most_ticks(len(start))), stride, first)
    return last.sums + clock.chance_from(last.ticks, last.covered)[:, None] * at_limit, last.done
