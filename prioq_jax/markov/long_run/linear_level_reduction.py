"""Linear level reduction of an M/G/1-type chain: one that falls one level at a time.

The state is a level and a phase. The phase moves on its own: down by one, or up by a jump. The level jumps up at
rates that do not depend on the phase, and falls only in the first few phases, the *exit phases*. So the matrix G of a
first passage down a level has only that many columns, and one for the killing. Time and memory are linear in the
levels. See Gaver, Jacobs and Latouche, "Finite birth-and-death models in randomly changing environments", Advances in
Applied Probability, 1984. `queues.level_reduction` has the kernels for single arrivals and a shared buffer.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.machinery.lanes import kept_apart, row
from prioq_jax.machinery.matrices import fusing_matmul, matmul, matvec_at, shifted, vecmat, vecmat_at
from prioq_jax.machinery.padding import Extent, scan_over
from prioq_jax.machinery.pytrees import pytree, static
from prioq_jax.machinery.sums import padded, resized
from prioq_jax.markov.long_run.gauss_jordan import gauss_jordan
from prioq_jax.markov.long_run.skip_free import SkipFree, invert_skip_free
from prioq_jax.markov.resolvent import Inverse

# Where the level below is reached, or the killing: [..., exits + 1, B] from the exit phases, and from the upper phases.
_PassageDown = tuple[Array, Array]


class LevelRates(NamedTuple):
    phase_down: Array  # [phases, B]
    phase_up: Array  # [phases, H, B]: by 1, ..., H phases; 0 for a jump past the last phase
    fall: Array  # [exits, B]: from any level but 0. There are fewer exit phases than phases.
    rise: Array  # [levels, L, B]: by 1, ..., L levels; 0 for a jump past the last level


class _ReducedLevels(NamedTuple):
    """Each level with all above it censored. The last of the exits + 1 columns is the killing."""

    upper: SkipFree  # the phases above the exit phases
    to_exits: Array  # [levels, upper phases, exits + 1, B]: the first exit phase that is reached
    exit_times: Array  # [levels, exits, exits + 1, B]: the time in each exit phase before the fall
    falls: Array  # [levels, exits, B]

    def falling(self, level: Array, entering: Array) -> Array:
        """The mass [phases, B] that falls to the level below, of mass [phases, B] that enters this one."""
        return resized(self.in_exits(level, entering) * row(self.falls, level), len(entering))

    def in_exits(self, level: Array, entering: Array) -> Array:
        """The time [exits, B] in each exit phase, of mass [phases, B] that enters the level."""
        exits = self.falls.shape[1]
        reached = entering[:exits] + vecmat_at(entering[exits:], level, self.to_exits)[:exits]
        return vecmat_at(reached, level, self.exit_times)[:exits]

    def worth_of_falling(self, level: Array, below: Array) -> Array:
        """The transpose of `falling`: what it is worth to enter this level, if `below` is for the one below."""
        return self.worth_of_exits(level, below[: self.falls.shape[1]] * row(self.falls, level))

    def worth_of_exits(self, level: Array, rewards: Array) -> Array:
        """The transpose of `in_exits`."""
        from_exits = matvec_at(level, self.exit_times, rewards)
        return jnp.concatenate([from_exits, matvec_at(level, self.to_exits, from_exits)])


@pytree
class LevelSolver:
    """Vectors are [levels × phases, B], the phase varying fastest."""

    levels: Extent
    phases: int = static()

    @property
    def size(self) -> int:
        return self.levels.capacity * self.phases

    def net_inflow(self, rates: LevelRates, vector: Array) -> Array:
        pmf = self._by_level(vector)
        fall = resized(rates.fall, self.phases) * _above_first(len(pmf))
        flows = [(fall, 0, -1), (rates.phase_down, 1, -1)]
        flows += [(rates.rise[:, k, None], 0, k + 1) for k in range(rates.rise.shape[1])]
        flows += [(rates.phase_up[:, k], 1, k + 1) for k in range(rates.phase_up.shape[1])]
        net = sum(shifted(pmf * rate, axis, by) - pmf * rate for rate, axis, by in flows)
        return jnp.reshape(net, vector.shape)

    def invert(self, rates: LevelRates, killing: Array, paces: Array | None = None) -> Inverse:
        """Each level may fall at a pace [levels] of its own."""
        levels = _censor_levels(self.levels, rates, self._by_level(killing), paces)

        def of_row(vector: Array) -> Array:
            entering = _descend(self.levels, levels, self._by_level(vector))
            return _ascend(self.levels, rates, levels, entering).reshape(vector.shape)

        def of_first_state() -> Array:
            entering = self._by_level(jnp.zeros_like(killing).at[0].set(1))
            return _ascend(self.levels, rates, levels, entering).reshape(killing.shape)

        # JAX's own transpose of `of_row` would first copy every row of the factors, and compile a kernel for each.
        def of_column(vector: Array) -> Array:
            gains = _gains_until_a_fall(self.levels, rates, levels, self._by_level(vector))
            return _gains_in_all(self.levels, levels, gains).reshape(vector.shape)

        return Inverse(of_row, of_column, of_first_state)

    def _by_level(self, vector: Array) -> Array:
        return vector.reshape(self.levels.capacity, self.phases, -1)


def _censor_levels(extent: Extent, rates: LevelRates, killing: Array, paces: Array | None) -> _ReducedLevels:
    exits, lanes = rates.fall.shape
    upper_phases = len(rates.phase_down) - exits
    jumps = rates.rise.shape[1]
    among_exits, to_upper = _from_exits(rates)
    into_last_exit = (
        np.outer(np.eye(upper_phases, 1), np.eye(exits + 1)[exits - 1])[..., None] * rates.phase_down[exits]
    )
    falls = rates.fall * _above_first(len(killing)) * (1 if paces is None else paces[:, None, None])
    # These depend on no other level, so all levels get theirs at once.
    uppers = jax.vmap(lambda ends: invert_skip_free(rates.phase_down[exits:], rates.phase_up[exits:], ends))(
        killing[:, exits:] + rates.rise.sum(axis=1, keepdims=True)
    )

    def censor(passages: list[_PassageDown], level: tuple[Any, ...]) -> tuple[list[_PassageDown], tuple[Array, Array]]:
        # passages[k] leads from k + 1 levels up, down to this one.
        rise, fall, killing, upper = level
        via_exits, via_upper = zip(*passages, strict=True)
        to_exits = upper.rewards(_with_returns(rise, via_upper, killing[exits:], into_last_exit))
        through_upper = fusing_matmul(to_upper, to_exits[: to_upper.shape[1]])
        fall_or_killing = jnp.concatenate([fall, jnp.ones((1, lanes))])
        times = gauss_jordan(
            _with_returns(rise, via_exits, killing[:exits], among_exits + through_upper), fall_or_killing
        )
        from_exits = times * fall_or_killing
        longer = jax.tree.map(lambda passage: _continued(passage, from_exits), passages[:-1])
        return [(from_exits, _continued(to_exits, from_exits)), *longer], (to_exits, times)

    nowhere = (jnp.zeros_like(among_exits), jnp.zeros((upper_phases, exits + 1, lanes)))
    beyond_last = [nowhere] * jumps
    to_exits, times = scan_over(extent, censor, beyond_last, (rates.rise, falls, killing, uppers), reverse=True)[1]
    return _ReducedLevels(uppers, to_exits, times, falls)


def _descend(extent: Extent, levels: _ReducedLevels, sources: Array) -> Array:
    """The mass [levels, phases, B] that starts in each state, or first comes down to its level there."""

    def descend(from_above: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        level, source = numbered
        entering = source + from_above
        return levels.falling(level, entering), entering

    by_level = (jnp.arange(len(sources)), sources)
    return scan_over(extent, descend, jnp.zeros(sources.shape[1:]), by_level, reverse=True)[1]


def _ascend(extent: Extent, rates: LevelRates, levels: _ReducedLevels, entering: Array) -> Array:
    """The time [levels, phases, B] that this mass spends in each state."""
    count, phases, lanes = entering.shape
    exits = len(rates.fall)
    jumps = rates.rise.shape[1]
    to_upper = _from_exits(rates)[1]

    def ascend(risen: Array, numbered: tuple[Array, Array, Array, SkipFree]) -> tuple[Array, Array]:
        # risen[k] is [phases, B]: the flow from lower levels into the level k above this one.
        level, entering, rise, upper = numbered

        def come_down(k: Array, flow: Array) -> Array:
            height = jumps - 1 - k
            return row(risen, height - 1) + levels.falling(jnp.minimum(level + height, count - 1), flow)

        entering = entering + lax.fori_loop(0, jumps - 1, come_down, risen[-1])
        in_exits = levels.in_exits(level, entering)
        in_upper = upper.times(entering[exits:] + resized(vecmat(in_exits, to_upper), phases - exits))
        times = jnp.concatenate([in_exits, in_upper])
        return shifted(risen, 0, -1) + rise[:, None] * times, times

    by_level = (jnp.arange(count), entering, rates.rise, levels.upper)
    return scan_over(extent, ascend, jnp.zeros((jumps, phases, lanes)), by_level)[1]


def _gains_until_a_fall(extent: Extent, rates: LevelRates, levels: _ReducedLevels, rewards: Array) -> Array:
    """From each state [levels, phases, B], what is earned until its level is left downward. It transposes `_ascend`."""
    count, phases, lanes = rewards.shape
    exits = len(rates.fall)
    jumps = rates.rise.shape[1]
    to_upper = _from_exits(rates)[1]

    def collect(above: Array, numbered: tuple[Array, Array, Array, SkipFree]) -> tuple[Array, Array]:
        # above[k] is [phases, B]: what is earned from k + 1 levels up, until the way back to this one.
        level, reward, rise, upper = numbered

        def from_higher(onward: Array, height: Array) -> tuple[Array, Array]:
            onward = levels.worth_of_falling(jnp.minimum(level + height, count - 1), onward)
            return onward, onward

        reward += sum(map(operator.mul, rise, above))
        in_upper = upper.rewards(reward[exits:])
        through_upper = matmul(to_upper, in_upper[: to_upper.shape[1], None])[:, 0]
        gains = levels.worth_of_exits(level, reward[:exits] + through_upper) + padded(in_upper, before=exits)
        after_falls = lax.scan(from_higher, gains, jnp.arange(1, jumps))[1]
        return jnp.concatenate([gains[None], above[:-1] + after_falls]), gains

    by_level = (jnp.arange(count), rewards, rates.rise, levels.upper)
    return scan_over(extent, collect, jnp.zeros((jumps, phases, lanes)), by_level, reverse=True)[1]


def _gains_in_all(extent: Extent, levels: _ReducedLevels, gains: Array) -> Array:
    """With what is earned after the fall. It transposes `_descend`."""

    def add_below(below: Array, numbered: tuple[Array, Array]) -> tuple[Array, Array]:
        level, until_a_fall = numbered
        total = until_a_fall + levels.worth_of_falling(level, below)
        return total, total

    return scan_over(extent, add_below, jnp.zeros(gains.shape[1:]), (jnp.arange(len(gains)), gains))[1]


def _from_exits(rates: LevelRates) -> tuple[Array, Array]:
    """The exit phases' own moves: among themselves [exits, exits + 1, B], and to the first few upper phases."""
    exits, lanes = rates.fall.shape
    phases, jumps, _ = rates.phase_up.shape
    jump = np.arange(min(phases, exits + jumps)) - np.arange(exits)[:, None]
    up = rates.phase_up[np.arange(exits)[:, None], np.clip(jump - 1, 0, jumps - 1)]
    moves = ((jump >= 1) & (jump <= jumps))[..., None] * up + (jump == -1)[..., None] * rates.phase_down[:exits, None]
    return jnp.concatenate([moves[:, :exits], jnp.zeros((exits, 1, lanes))], axis=1), moves[:, exits:]


def _with_killing(moves: Array, killing: Array) -> Array:
    columns = moves.shape[1]
    return moves + np.eye(columns)[-1][:, None] * killing


@kept_apart
def _with_returns(rise: Array, passages: tuple[Array, ...], killing: Array, moves: Array) -> Array:
    """Moves [rows, exits + 1, B] within a level, with the killing and those that lead through the levels above."""
    return _with_killing(sum(map(operator.mul, rise, passages), moves), killing[:, None])


@kept_apart
def _continued(passage: Array, falls: Array) -> Array:
    """A passage [rows, exits + 1, B] to the exit phases of a level, continued by the `falls` from those."""
    return _with_killing(fusing_matmul(passage[:, :-1], falls), passage[:, -1:])


def _above_first(levels: int) -> np.ndarray:
    return (np.arange(levels) > 0)[:, None, None]
