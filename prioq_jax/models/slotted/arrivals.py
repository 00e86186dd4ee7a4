"""The arrivals of one slot: from a switch, which includes Poisson streams, or from a table."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.markov.lanes import row
from prioq_jax.markov.sums import convolved_up_to, counting, lumped, padded, products, resized, tail_sums, total
from prioq_jax.models.core.vanishing import VANISHING

# A switch brings at most this many of a class. At the highest rate, more come once in 1e39 slots.
LARGEST_BATCH = 256
HIGHEST_RATE = 100
# A table has a row for none, for one and for two highs at least, so that no array is empty.
_FEWEST_ROWS = 3


class Counts(NamedTuple):
    """The law of a count, split by whatever further axes there are.

    P(k) for k ≥ 1 is kept over the mean, which leaves it finite and smooth as the mean goes to 0.
    """

    none: Array  # [..., B]: P(0)
    some: Array  # [K, ..., B]: P(1), P(2), ... over `unit`
    unit: Array  # [B]: the mean

    @property
    def pmf(self) -> Array:
        return jnp.concatenate([self.none[None], self.unit * self.some])

    @property
    def ahead(self) -> Array:
        """The chance that an arrival has 0, 1, ... of its own batch ahead of it."""
        return tail_sums(self.some)

    @property
    def rise(self) -> Array:
        """P(2 or more), P(3 or more), ...: the chance that a queue with one departure grows by 1, 2, ... or more."""
        return self.unit * padded(self.ahead[1:], after=len(self.some) < 2)


@dataclasses.dataclass(frozen=True)
class Batches:
    """The law of the lows, split by the number of highs that come with them."""

    lows: Counts  # [K, highs, B]

    @functools.cached_property
    def without_highs(self) -> Counts:
        return Counts(self.lows.none[0], self.lows.some[:, 0], self.lows.unit)

    @functools.cached_property
    def with_highs(self) -> Counts:
        return Counts(total(self.lows.none[1:]), total(jnp.moveaxis(self.lows.some, 1, 0)[1:]), self.lows.unit)

    @functools.cached_property
    def lows_ahead(self) -> tuple[Array, Array]:
        """P(more than 0, 1, ... lows stay behind) in units: if no high waits, so that a low may leave, and if one does."""
        alone, behind_highs = self.without_highs.ahead, self.with_highs.ahead
        return behind_highs + padded(alone[1:], after=1), behind_highs + alone

    def spread(self, count: int, before: Callable[[Any], Array]) -> Array:
        """Σ over k < count of the highs `before(k)` [highs, ..., B] joined by those that come with k + 1 lows, in units.

        The last entry of `before` is a ceiling.
        """
        return join_each(self.lows.some[:count], before)


@dataclasses.dataclass(frozen=True)
class _SwitchBatches(Batches):
    """Each inlet without a low brings a high or not. So Horner's rule over the lows replaces all convolutions but one."""

    inlets: float
    weights: Array  # [K, B]: P(k + 1 lows), in units
    highs_given: Array  # [K, highs, B]: the law of the highs, given k + 1 lows
    chance: Array  # [B]: of a high, at an inlet without a low

    def spread(self, count: int, before: Callable[[Any], Array]) -> Array:
        def add(k: Array, so_far: Array) -> Array:
            earlier = so_far if math.isinf(self.inlets) else _one_more_inlet(so_far, self.chance)
            return earlier + row(self.weights, k) * before(k)

        mixed, rest = lax.fori_loop(1, count, add, self.weights[0] * before(0)), self.highs_given[count - 1]
        return mixed if count == self.inlets else convolved_up_to(mixed, rest, tail_sums(rest))


def join_each(kernels: Array, before: Callable[[Any], Array]) -> Array:
    """Σ over k of `before(k)`, whose last entry is a ceiling, convolved with `kernels[k]`."""
    tails = jnp.moveaxis(tail_sums(jnp.moveaxis(kernels, 1, 0)), 0, 1)

    def add(k: Array, so_far: Array) -> Array:
        return so_far + convolved_up_to(before(k), row(kernels, k), row(tails, k))

    return lax.fori_loop(0, len(kernels), add, jnp.zeros(jax.eval_shape(before, 0).shape))


@dataclasses.dataclass(frozen=True)
class Switch:
    """Each of `inlets` brings a high, a low or nothing; infinitely many bring independent Poisson streams."""

    rate_high: Array
    rate_low: Array
    inlets: float

    @property
    def highs(self) -> Counts:
        return _binomial(self.rate_high, self.inlets)

    @property
    def packets(self) -> Counts:
        return _binomial(self.rate_high + self.rate_low, self.inlets)

    @property
    def largest_batch(self) -> int:
        return int(min(self.inlets, 2 * LARGEST_BATCH))

    def batches(self, most_highs: int, *, per_low: bool = True) -> Batches:
        """More highs than `most_highs` count as that many."""
        lows, length = _binomial(self.rate_low, self.inlets), min(most_highs, self.inlets, LARGEST_BATCH) + 1
        free = 1 - self.rate_low / self.inlets
        rate = self.rate_high / jnp.where(free > 0, free, 1)  # of highs, had no inlet a low
        spare = self.inlets - len(lows.some)
        fewest = _binomial(rate * (1 - len(lows.some) / self.inlets), spare).pmf if spare else jnp.ones_like(rate)[None]
        fewest, chance = resized(lumped(fewest, int(length)), int(length)), _at_most_one(rate / self.inlets)
        if math.isinf(self.inlets):
            given = jnp.broadcast_to(fewest, (len(lows.some) + 1, *fewest.shape))
        else:
            step = lambda highs, _: (_one_more_inlet(highs, chance), highs)  # noqa: E731
            given = lax.scan(step, fewest, length=len(lows.some) + 1, reverse=True)[1]
        given = jnp.pad(given, [(0, 0), (0, max(_FEWEST_ROWS - len(fewest), 0)), (0, 0)])
        joint = Counts(lows.none * given[0], lows.some[:, None] * given[1:], lows.unit)
        return _SwitchBatches(joint, self.inlets, lows.some, given[1:], chance)

    def log_pgf(self, log_high: Array, log_low: Array) -> Array:
        """log E[yᵃzᵇ] for a highs and b lows, from log y and log z."""
        gain = self.rate_high * jnp.expm1(log_high) + self.rate_low * jnp.expm1(log_low)
        return gain if math.isinf(self.inlets) else self.inlets * jnp.log1p(gain / self.inlets)

    def pgf_by_highs(self, log_low: Array, most_highs: int) -> Array:
        """E[zᵇ; a highs] for each a."""
        rate = self.rate_high / (1 + self.rate_low * jnp.expm1(log_low) / self.inlets)
        highs = lumped(_binomial(rate, self.inlets).pmf, most_highs + 1)
        return jnp.exp(self.log_pgf(jnp.zeros_like(log_low), log_low)) * highs

    @property
    def lows_in_multiples(self) -> Array:
        return jnp.zeros(self.rate_low.shape, bool)


@dataclasses.dataclass(frozen=True)
class Table:
    """Any joint law [highs, lows, B]. A class that never comes is taken to come rarely, singly and independently."""

    table: Array

    @classmethod
    def of(cls, table: Array) -> "Table":
        table = jnp.pad(table, [(0, max(_FEWEST_ROWS - len(table), 0)), (0, max(2 - table.shape[1], 0)), (0, 0)])
        return cls(table / table.sum(axis=(0, 1)))

    @property
    def rate_high(self) -> Array:
        return _mean(self.table)

    @property
    def rate_low(self) -> Array:
        return _mean(self.table.swapaxes(0, 1))

    @property
    def highs(self) -> Counts:
        return _per_arrival(self.table.sum(axis=1))

    @property
    def packets(self) -> Counts:
        return _per_arrival(by_sum(self.table))

    @property
    def largest_batch(self) -> int:
        return sum(self.table.shape[:2]) - 2

    def batches(self, most_highs: int, *, per_low: bool = True) -> Batches:
        """More highs than `most_highs` count as that many. Unless `per_low`, the unit is 1."""
        table = lumped(self.table, max(most_highs + 1, _FEWEST_ROWS)).swapaxes(0, 1)
        return Batches(_per_arrival(table) if per_low else Counts(table[0], table[1:], jnp.ones(table.shape[-1])))

    def log_pgf(self, log_high: Array, log_low: Array) -> Array:
        highs, lows = np.indices(self.table.shape[:2])[..., None]
        exponents = highs * log_high + lows * log_low
        largest = lax.stop_gradient(jnp.where(self.table > 0, exponents, -jnp.inf).max(axis=(0, 1)))
        return largest + jnp.log((self.table * jnp.exp(jnp.minimum(exponents - largest, 300))).sum(axis=(0, 1)))

    def pgf_by_highs(self, log_low: Array, most_highs: int) -> Array:
        powers = jnp.exp(jnp.minimum(counting(self.table[0]) * log_low, 700))
        return lumped((self.table * powers).sum(axis=1), most_highs + 1)

    @property
    def lows_in_multiples(self) -> Array:
        """Whether the numbers of lows that can come have a common factor."""
        possible = self.table.sum(axis=0) > 0
        counts = np.arange(len(possible))
        indivisible = counts % counts[2:, None] > 0
        return (~(indivisible[..., None] & possible).any(axis=1)).any(axis=0)


Arrivals = Switch | Table


def by_sum(table: Array) -> Array:
    """The law of a + b, from a table [a, b, B]."""
    height, width = table.shape[:2]
    flat = jnp.pad(table, [(0, 0), (0, height), (0, 0)]).reshape(height * (width + height), -1)
    return flat[: height * (width + height - 1)].reshape(height, width + height - 1, -1).sum(axis=0)


def _mean(table: Array) -> Array:
    return (counting(table) * table).sum(axis=tuple(range(table.ndim - 1)))


def _per_arrival(pmf: Array) -> Counts:
    mean = _mean(pmf)
    trace = jnp.where(mean == 0, VANISHING, 0)
    return Counts(pmf[0], (pmf[1:] + trace * pmf[:-1]) / (mean + trace), mean + trace)


def _binomial(mean: Array, trials: float) -> Counts:
    length = int(min(trials, LARGEST_BATCH))
    chance, earlier = _at_most_one(mean / trials), np.arange(1, length)[:, None]
    successes = products(mean * ((1 - earlier / trials) / (earlier + 1)))
    if math.isinf(trials):
        return Counts(jnp.exp(-mean), jnp.exp(-mean) * successes, mean)
    failures = products(jnp.broadcast_to(1 - chance, (length, len(mean))), reverse=True)
    if trials > length:
        failures *= jnp.exp((trials - length) * jnp.log1p(-chance))
    return Counts(failures[0], successes * failures[1:], mean)


def _at_most_one(chance: Array) -> Array:
    """Undo rounding past 1, and keep the derivative."""
    return chance - lax.stop_gradient(jnp.maximum(chance - 1, 0))


def _one_more_inlet(highs: Array, chance: Array) -> Array:
    stays = jnp.where(counting(highs) == len(highs) - 1, 1, 1 - chance)
    return stays * highs + chance * padded(highs[:-1], before=1)
