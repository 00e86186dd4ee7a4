"""The time until a chain is absorbed in success, given that it is: moments, tails and quantiles."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.markov.forward_mode import is_varied
from prioq_jax.markov.moves import Moves, Pattern, Stepper
from prioq_jax.markov.roots import first_whole, implicit_root, increasing_root
from prioq_jax.markov.uniformisation import NEGLIGIBLE, STRIDE, Clock, follow_witness, most_ticks, uniformised

_TRUNCATION = 1e-17
_WITNESS_SPENT = 1e-14


class Moments(NamedTuple):
    mean: Array  # [B]; NaN if success is impossible
    variance: Array
    converged: Array


class Tails(NamedTuple):
    cdf: Array  # [T, B]
    sf: Array
    density: Array  # of the continuous part; unused for a discrete law
    converged: Array  # [B]
    weight: Array | float = 1.0  # [B]: that of success, before all else was conditioned away


class TimeLaw(Protocol):
    """The law of a non-negative time, lane by lane."""

    @property
    def discrete(self) -> bool: ...

    def moments(self) -> Moments: ...

    def tails(self, times: Array) -> Tails: ...


@dataclasses.dataclass(frozen=True)
class Tabulated:
    """A law on 0, 1, 2, ..., given by weights [N, B] that need not sum to 1."""

    weights: Array
    discrete = True

    def moments(self) -> Moments:
        pmf = self.weights / self.weights.sum(axis=0)
        values = jnp.arange(len(self.weights))[:, None]
        mean = (values * pmf).sum(axis=0)
        return Moments(mean, ((values - mean) ** 2 * pmf).sum(axis=0), jnp.ones(mean.shape, bool))

    def tails(self, times: Array) -> Tails:
        reached = jnp.arange(len(self.weights))[:, None, None] <= times
        below, above = ((self.weights[:, None] * side).sum(axis=0) for side in (reached, ~reached))
        total = below + above
        return Tails(below / total, above / total, jnp.zeros(times.shape), jnp.ones(times.shape[1], bool))


@dataclasses.dataclass(frozen=True)
class Passage:
    """A phase-type law. Mass that the chain loses other than by success is conditioned away.

    Everything is a sum over the chance of success at each tick, so nothing is subtracted and far tails stay accurate.
    """

    chain: Stepper
    start: Array  # [S, B]: weights that need not sum to 1
    at_once: Array  # [B]: the weight of success at time 0
    success: Array  # [S, B]: the chance of success at the next tick
    in_use: Array | bool = True  # [S, 1]: false for a state that only pads

    @property
    def discrete(self) -> bool:
        return self.chain.rate is None

    def moments(self) -> Moments:
        def add(sums: Array, ticks: Array, successes: Array) -> tuple[Array, Array]:
            counts = ticks + jnp.arange(1.0, STRIDE + 1)[:, None]
            sums += jnp.stack([(counts**power * successes).sum(axis=0) for power in range(3)])
            # The margin allows for a last sliver of mass that lingers far longer than the rest.
            return sums, 1e-4 * sums[2] / (ticks + STRIDE) ** 2

        sums, converged = self._run(add, jnp.zeros((3, len(self.at_once))))
        mean, square = sums[1:] / (sums[0] + self._scaled(self.at_once))
        variance = square - mean**2
        variance -= lax.stop_gradient(jnp.minimum(variance, 0))
        if self.chain.rate is None:
            return Moments(mean, variance, converged)
        return Moments(mean / self.chain.rate, (variance + mean) / self.chain.rate**2, converged)

    def tails(self, times: Array) -> Tails:
        clock = Clock.of(self.chain, times)

        def add(sums: tuple[Array, ...], ticks: Array, successes: Array) -> tuple[tuple[Array, ...], Array]:
            _, succeeded, covered, below, above, density = sums
            for chance, success in zip(clock.exactly(ticks), successes, strict=True):
                below = below + chance * succeeded
                covered = covered + chance
                above = above + covered * success
                density = density + chance * success
                succeeded = succeeded + success
            return (ticks + STRIDE, succeeded, covered, below, above, density), above.min(axis=0)

        zeros = jnp.zeros(times.shape)
        sums, converged = self._run(add, (jnp.array(0), self._scaled(self.at_once), zeros, zeros, zeros, zeros))
        ticks, succeeded, covered, below, above, density = sums
        cdf = below / succeeded + clock.chance_from(ticks, covered)
        sf = above / succeeded
        # The smaller of the two is the accurate one.
        is_early = cdf < sf
        cdf = jnp.where(is_early, cdf, 1 - sf)
        sf = jnp.where(is_early, 1 - cdf, sf)
        density = density / succeeded * (1 if self.chain.rate is None else self.chain.rate)
        return Tails(cdf, sf, density, converged, weight=succeeded * self._unit)

    @property
    def _unit(self) -> Array:
        total = lax.stop_gradient(self.start.sum(axis=0) + self.at_once)
        return jnp.where(total > 0, total, 1)

    def _scaled(self, weights: Array) -> Array:
        return weights / self._unit

    def _run(self, add: Callable[[Any, Array, Array], tuple[Any, Array]], sums: Any) -> tuple[Any, Array]:
        """Feed `add` the successes [STRIDE, B] of each stride, until the mass left is nothing beside its scale."""

        def tick(mass: Array, _: None) -> tuple[Array, Array]:
            return self.chain.step(mass), (mass * self.success).sum(axis=0)

        def stride(state: tuple[Any, ...]) -> tuple[Any, ...]:
            ticks, mass, witness, sums, _ = state
            mass, successes = lax.scan(tick, mass, length=STRIDE)
            witness = follow_witness(self.chain, witness, varied)
            sums, scale = add(sums, ticks, successes)
            left = (mass.sum(axis=0) > _TRUNCATION * scale + NEGLIGIBLE) | (witness.sum(axis=0) > _WITNESS_SPENT)
            return ticks + STRIDE, mass, witness, sums, ~left

        start = self._scaled(self.start)
        varied = is_varied(self.chain.step(start))
        in_use = jnp.broadcast_to(self.in_use, start.shape)
        states = jnp.maximum(in_use.sum(axis=0).max(), 1)
        witness = in_use / states.astype(float)
        limit = most_ticks(states)
        first = (jnp.array(0), start, witness, sums, jnp.zeros(len(self.at_once), bool))
        last = lax.while_loop(lambda now: ~now[-1].all() & (now[0] < limit), stride, first)
        return last[-2:]


class Absorbing(NamedTuple):
    """A continuous-time chain that ends in success or in failure."""

    moves: Moves
    start: Array  # [S, B]: weights that need not sum to 1
    at_once: Array  # [B]: the weight of success at time 0
    success: Array  # [S, B]: rates
    failure: Array | float = 0.0
    in_use: Array | bool = True  # [S, 1]: false for a state that only pads

    @classmethod
    def countdown(cls, weights: Array, rate: Array, most_stages: Array | int) -> "Absorbing":
        """k stages of one `rate` [B], with weight `weights[k]`, which is 0 beyond `most_stages`."""
        start = weights[1:] if len(weights) > 1 else jnp.zeros_like(weights)
        later = np.arange(1, len(start))
        moves = Moves(Pattern.of(len(start), later, later - 1), jnp.broadcast_to(rate, start[1:].shape))
        success = jnp.zeros_like(start).at[0].set(rate)
        return cls(moves, start, weights[0], success, in_use=jnp.arange(len(start))[:, None] < most_stages)

    @classmethod
    def birth_death(
        cls, down: Array, up: Array, start: Array, at_once: Array, success: Array, failure: Array, in_use: Array
    ) -> "Absorbing":
        """On a line of states, with all rates [S, B]. Nothing moves down from the first, or up from the last in use."""
        later = np.arange(1, len(start))
        pattern = Pattern.of(len(start), np.append(later, later - 1), np.append(later - 1, later))
        moves = Moves(pattern, jnp.concatenate([down[1:] * in_use[1:], up[:-1] * in_use[1:]]))
        return cls(moves, start * in_use, at_once, success * in_use, failure * in_use, in_use)

    def sped_up(self, factor: Array) -> "Absorbing":
        """With all its rates multiplied."""
        return self._replace(
            moves=self.moves.scaled(factor), success=self.success * factor, failure=self.failure * factor
        )

    def passage(self) -> Passage:
        """The law of the time to success."""
        chain = uniformised(self.moves, self.success + self.failure)
        return Passage(chain, self.start, self.at_once, self.success / jnp.asarray(chain.rate), self.in_use)

    def passage_and_stage(self, stage_rate: Array) -> Passage:
        """The law of the time to success, followed by an exponential stage of this rate [B]."""
        chain = uniformised(self.moves, self.success + self.failure, at_least=stage_rate)
        rate = jnp.asarray(chain.rate)
        stage_ends = stage_rate / rate

        def step(mass: Array) -> Array:
            before = mass[:-1]
            in_stage = mass[-1]
            entering = (before * self.success).sum(axis=0) / rate
            return jnp.vstack([chain.step(before), (1 - stage_ends) * in_stage + entering])

        start = jnp.vstack([self.start, self.at_once])
        success = jnp.vstack([jnp.zeros_like(self.start), stage_ends])
        in_use = jnp.vstack([jnp.broadcast_to(self.in_use, (len(self.start), 1)), True])
        return Passage(Stepper(step, rate), start, jnp.zeros_like(self.at_once), success, in_use)


@dataclasses.dataclass(frozen=True)
class Either:
    """One law in the `chosen` lanes and another in the rest. A law that no lane of the block has is not built."""

    chosen: Array  # [B]
    law: Callable[[], TimeLaw]
    otherwise: Callable[[], TimeLaw]
    discrete = False

    def moments(self) -> Moments:
        return self._ask(lambda law: law.moments())

    def tails(self, times: Array) -> Tails:
        return self._ask(lambda law: law.tails(times))

    def _ask(self, question: Callable[[TimeLaw], Any]) -> Any:
        def answer_if(needed: Array, law: Callable[[], TimeLaw]) -> Any:
            answer = jax.jit(lambda: question(law()))
            blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(answer))
            return lax.cond(needed.any(), answer, lambda: blank)

        answers = answer_if(self.chosen, self.law), answer_if(~self.chosen, self.otherwise)
        return jax.tree.map(lambda one, other: jnp.where(self.chosen, one, other), *answers)


def quantiles(law: TimeLaw, levels: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
    """The least times [T, B] at which the cdf reaches `levels` [T, B] in [0, 1), and convergence [B]."""
    mean, spread = lax.stop_gradient((mean, jnp.sqrt(lax.stop_gradient(variance))))
    # Cantelli's inequality bounds the quantile, and an exponential law suggests where to look first.
    high = 1.001 * (mean + spread * jnp.sqrt(levels / (1 - levels)))
    guess = jnp.clip(mean - spread * (1 + jnp.log1p(-levels)), mean * levels / 2, high)
    upper = levels > 0.5

    def gap(tails: Tails) -> tuple[Array, Array]:
        """How far the level is passed, in the logarithm of the smaller tail, where Newton's method is at home."""
        tail = jnp.where(upper, tails.sf, tails.cdf)
        return jnp.where(upper, jnp.log((1 - levels) / tail), jnp.log(tail / levels)), tails.density / tail

    if law.discrete:
        # Rounding must not push the answer up by one where the cdf meets the level exactly.
        times = first_whole(lambda times: ~(gap(law.tails(times))[0] < -1e-13), high, guess)
        return times, law.tails(times).converged

    in_atom = ~(gap(law.tails(jnp.zeros(levels.shape)))[0] < 0)
    high, guess = jnp.where(in_atom, 0, high), jnp.where(in_atom, 0, guess)
    times, found = increasing_root(lambda times: gap(law.tails(times)), 0 * high, high, guess, rtol=1e-11)
    tails = law.tails(times)
    passed = jnp.where(upper, (1 - levels) - tails.sf, tails.cdf - levels)
    times = implicit_root(times, jnp.where(in_atom, 0, passed), jnp.where(in_atom, 1, tails.density))
    return times, found.all(axis=0) & tails.converged
