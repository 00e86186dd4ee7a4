"""The course of a chain in time: uniformisation and plain stepping, in one loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.markov.clock import NEGLIGIBLE, STRIDE, Clock, most_ticks
from prioq_jax.markov.moves import Stepper

_TRUNCATION = 1e-17
_SETTLED = 1e-12
_ROUNDING_PER_TICK = 2e-16


class _Progress(NamedTuple):
    ticks: Array
    pmfs: tuple[Array, ...]  # each [S, B]: the distribution, and the witness if there is one
    sums: Array  # [T, R, B]
    covered: Array  # [T, B]: the chance of fewer than `ticks` ticks
    done: Array  # [B]


def observe_at(
    chain: Stepper,
    start: Array,
    times: Array,
    observe: Callable[[Array], Array],
    limit: Array,
    witness: Array | None = None,
) -> tuple[Array, Array]:
    """Linear observations [T, R, B] of the distribution at `times` [T, B], and convergence [B].

    Only one distribution is held at a time. A lane ends when the ticks still to come cannot change the smallest
    observation, or when every probability has settled on `limit` [S, B], which may be NaN where there is none.

    A start that is already near the limit settles before its derivative does. If that may be so, give as `witness`
    a start that is far from it: it has to settle too.
    """
    clock = Clock.of(chain, times)
    # A lane without a limit never settles, but its NaN must not reach the sums.
    has_limit = jnp.isfinite(limit).all(axis=0)
    limit = jnp.where(has_limit, limit, 0)

    def tick(pmfs: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        return tuple(map(chain.step, pmfs)), observe(pmfs[0])

    def stride(before: _Progress) -> _Progress:
        pmfs, seen = lax.scan(tick, before.pmfs, length=STRIDE)
        pmfs, ticks = tuple(pmf / pmf.sum(axis=0) for pmf in pmfs), before.ticks + STRIDE
        chances = clock.exactly(before.ticks)
        sums = before.sums + sum(chances[k, :, None] * seen[k] for k in range(STRIDE))
        finished = (clock.bound_from(ticks) <= _TRUNCATION * abs(sums).min(axis=1) + NEGLIGIBLE).all(axis=0)
        tolerance = (_SETTLED + _ROUNDING_PER_TICK * ticks) * limit + NEGLIGIBLE
        settled = jnp.stack([(abs(pmf - limit) <= tolerance).all(axis=0) for pmf in pmfs]).all(axis=0)
        return _Progress(ticks, pmfs, sums, before.covered + chances.sum(axis=0), before.done | finished | settled)

    at_limit = observe(limit)
    first = _Progress(
        ticks=jnp.array(0),
        pmfs=(start,) if witness is None else (start, lax.stop_gradient(witness)),
        sums=jnp.zeros((len(times), *at_limit.shape)),
        covered=jnp.zeros(times.shape),
        done=~jnp.isfinite(start).all(axis=0),
    )
    last = lax.while_loop(lambda now: ~now.done.all() & (now.ticks < most_ticks(len(start))), stride, first)
    return last.sums + clock.chance_from(last.ticks, last.covered)[:, None] * at_limit, last.done
