"""Elimination by levels, for a chain that falls one level at a time. Time and memory are linear in the levels.

The state is a level and a phase. The phase moves on its own: down by one, or up by a jump. The level jumps up at
rates that do not depend on the phase, and falls only in the first few phases, the *gates*. So a passage down a level
ends in a gate, or by leaking away, and its matrix has that many columns, however many phases there are.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.markov.dense import expected_times, matmul
from prioq_jax.markov.lanes import row
from prioq_jax.markov.stationary import Inverse


class LevelRates(NamedTuple):
    phase_down: Array  # [phases, B]
    phase_up: Array  # [phases, H, B]: by 1, ..., H phases; 0 for a jump past the last phase
    fall: Array  # [gates, B]: from any level but 0. There are fewer gates than phases.
    rise: Array  # [levels, L, B]: by 1, ..., L levels; 0 for a jump past the last level


class _Upper(NamedTuple):
    """The phases above the gates, eliminated from the last one down. Each is [phase, ..., B]."""

    sojourn: Array  # one over the pivot
    descent: Array  # the chance of reaching the phase below before leaving the level
    visits: Array  # [H, B]: the rate of reaching each of the next phases, by a jump to it or past it


class _Level(NamedTuple):
    """A level with all above it censored. The last of the gates + 1 columns is the leak."""

    upper: _Upper
    to_gates: Array  # [upper phases, gates + 1, B]: the first gate that is reached
    gate_times: Array  # [gates, gates, B]: the time in each gate before the fall
    passage: Array  # [phases, gates + 1, B]: the phase in which the level below is reached


@dataclasses.dataclass(frozen=True)
class LevelSolver:
    """Vectors are [levels × phases, B], the phase varying fastest."""

    levels: int
    phases: int

    @property
    def size(self) -> int:
        return self.levels * self.phases

    def net_inflow(self, rates: LevelRates, vector: Array) -> Array:
        pmf = vector.reshape(self.levels, self.phases, -1)
        fall = jnp.pad(rates.fall, ((0, self.phases - len(rates.fall)), (0, 0))) * _above_first(self.levels)
        flows = [(fall, 0, -1), (rates.phase_down, 1, -1)]
        flows += [(rates.rise[:, k, None], 0, k + 1) for k in range(rates.rise.shape[1])]
        flows += [(rates.phase_up[:, k], 1, k + 1) for k in range(rates.phase_up.shape[1])]
        net = sum(_shifted(pmf * rate, axis, by) - pmf * rate for rate, axis, by in flows)
        return jnp.reshape(net, vector.shape)

    def invert(self, rates: LevelRates, leak: Array) -> Inverse:
        levels = _censor_levels(rates, leak.reshape(self.levels, self.phases, -1))

        def of_row(vector: Array) -> Array:
            return _occupy(rates, levels, vector.reshape(self.levels, self.phases, -1)).reshape(vector.shape)

        return Inverse(of_row, lambda vector: jax.linear_transpose(of_row, vector)(vector)[0])


def skip_free_stationary(down: Array, up: Array) -> Array:
    """The stationary law [S, B] of the phase alone: across each cut, the flow down equals the flow up."""
    past = jnp.cumsum(up[:, ::-1], axis=1)[:, ::-1]  # the rate of a jump by k + 1 or more

    def extend(crossing: Array, state: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        # crossing[k] is the flow over the k-th cut from here, out of the states so far, which have mass 1.
        down, past = state
        share, rest = crossing[0] / (down + crossing[0]), down / (down + crossing[0])
        return rest * _shifted(crossing, 0, -1) + share * past, (share, rest)

    def unwind(mass: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return mass * state[1], mass * state[0]

    shares = lax.scan(extend, past[0], (down[1:], past[1:]))[1]
    return jnp.vstack(lax.scan(unwind, jnp.ones_like(down[0]), shares, reverse=True))


def _censor_levels(rates: LevelRates, leak: Array) -> _Level:
    (gates, lanes), phases, jumps = rates.fall.shape, len(rates.phase_down), rates.rise.shape[1]
    among_gates, to_upper = _from_gates(rates)
    is_leak = jnp.arange(gates + 1)[:, None] == gates
    into_last_gate = jnp.zeros((phases, gates + 1, lanes)).at[gates, gates - 1].set(rates.phase_down[gates])
    # These pivots depend on no other level, so all levels get theirs at once.
    uppers = jax.vmap(_eliminate_upper, (None, 0))(rates, leak[:, gates:] + rates.rise.sum(axis=1, keepdims=True))

    def censor(passages: Array, level: tuple[Array, Array, Array, _Upper]) -> tuple[Array, _Level]:
        # passages[k] is [phases, gates + 1, B]: from k + 1 levels up, down to this one.
        rise, fall, leak, upper = level
        returns = sum(rise[k] * passages[k] for k in range(jumps)) + is_leak * leak[:, None] + into_last_gate
        to_gates = _upper_rewards(upper, returns[gates:])
        moves = among_gates + returns[:gates] + matmul(to_upper, to_gates[: to_upper.shape[1]])
        leaks = moves[:, gates:]
        times = expected_times(moves[:, :gates], fall[:, None] + leaks)
        from_gates = jnp.concatenate([times * fall, matmul(times, leaks)], axis=1)

        def onward(passage: Array) -> Array:
            return matmul(passage[..., :gates, :], from_gates) + is_leak * passage[..., gates:, :]

        passage = jnp.concatenate([from_gates, onward(to_gates)])
        return jnp.concatenate([passage[None], onward(passages[:-1])]), _Level(upper, to_gates, times, passage)

    falls = rates.fall * _above_first(len(leak))
    return lax.scan(
        censor, jnp.zeros((jumps, phases, gates + 1, lanes)), (rates.rise, falls, leak, uppers), reverse=True
    )[1]


def _occupy(rates: LevelRates, levels: _Level, sources: Array) -> Array:
    """The time [levels, phases, B] in each state, of mass that starts as `sources`."""
    (count, phases, lanes), gates, jumps = sources.shape, len(rates.fall), rates.rise.shape[1]
    to_upper = _from_gates(rates)[1]

    def through(vector: Array, passage: Array) -> Array:
        return _padded((vector[:, None] * passage[:, :gates]).sum(axis=0), phases)

    def descend(from_above: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        entering = level[0] + from_above
        return through(entering, level[1]), entering

    def ascend(risen: Array, level: tuple[Array, ...]) -> tuple[Array, Array]:
        # risen[k] is [phases, B]: the flow from lower levels into the level k above this one.
        number, entering, rise, (upper, to_gates, gate_times) = level
        back = risen[-1]
        for k in reversed(range(1, jumps)):
            back = risen[k - 1] + through(back, row(levels.passage, jnp.minimum(number + k, count - 1)))
        entering = entering + back
        at_gates = entering[:gates] + through(entering[gates:], to_gates)[:gates]
        in_gates = (at_gates[:, None] * gate_times).sum(axis=0)
        inflow = entering[gates:] + _padded((in_gates[:, None] * to_upper).sum(axis=0), phases - gates)
        times = jnp.concatenate([in_gates, _upper_times(upper, inflow)])
        return _shifted(risen, 0, -1) + rise[:, None] * times, times

    entering = lax.scan(descend, jnp.zeros((phases, lanes)), (sources, levels.passage), reverse=True)[1]
    return lax.scan(ascend, jnp.zeros((jumps, phases, lanes)), (jnp.arange(count), entering, rates.rise, levels[:3]))[1]


def _from_gates(rates: LevelRates) -> tuple[Array, Array]:
    """The gates' own moves: among themselves [gates, gates + 1, B], and to the first few upper phases."""
    (gates, lanes), (phases, jumps, _) = rates.fall.shape, rates.phase_up.shape
    jump = jnp.arange(min(phases, gates + jumps)) - jnp.arange(gates)[:, None]
    up = rates.phase_up[jnp.arange(gates)[:, None], jnp.clip(jump - 1, 0, jumps - 1)]
    moves = ((jump >= 1) & (jump <= jumps))[..., None] * up + (jump == -1)[..., None] * rates.phase_down[:gates, None]
    return jnp.concatenate([moves[:, :gates], jnp.zeros((gates, 1, lanes))], axis=1), moves[:, gates:]


def _eliminate_upper(rates: LevelRates, exits: Array) -> _Upper:
    def eliminate(above: tuple[Array, Array], phase: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], _Upper]:
        # Both [H, B], for the next phases up: the chance of descending from each, and of leaving the level first.
        (descents, escapes), (down, up, exit_rate) = above, phase
        visits = [up[-1]]
        for k in reversed(range(len(up) - 1)):
            visits.insert(0, up[k] + visits[0] * descents[k + 1])
        leaving = exit_rate + sum(visit * escape for visit, escape in zip(visits, escapes, strict=True))
        sojourn = 1 / (down + leaving)
        window = _pushed(down * sojourn, descents), _pushed(leaving * sojourn, escapes)
        return window, _Upper(sojourn, down * sojourn, jnp.stack(visits))

    gates, nothing = len(rates.fall), jnp.zeros(rates.phase_up.shape[1:])
    return lax.scan(
        eliminate, (nothing, nothing), (rates.phase_down[gates:], rates.phase_up[gates:], exits), reverse=True
    )[1]


def _upper_rewards(upper: _Upper, rewards: Array) -> Array:
    """From each upper phase, the reward earned at the rates [phase, columns, B] until these phases are left."""

    def down(above: Array, phase: tuple[Array, _Upper]) -> tuple[Array, Array]:
        reward, this = phase
        earned = (reward + sum(this.visits[k] * above[k] for k in range(len(above)))) * this.sojourn
        return _pushed(earned, above), earned

    def up(below: Array, phase: tuple[Array, Array]) -> tuple[Array, Array]:
        total = phase[0] + phase[1] * below
        return total, total

    until_descent = lax.scan(
        down, jnp.zeros((upper.visits.shape[1], *rewards.shape[1:])), (rewards, upper), reverse=True
    )[1]
    return lax.scan(up, jnp.zeros(rewards.shape[1:]), (until_descent, upper.descent))[1]


def _upper_times(upper: _Upper, inflow: Array) -> Array:
    """The time in each upper phase of mass that flows in, which is the transpose of `_upper_rewards`."""
    return jax.linear_transpose(lambda rewards: _upper_rewards(upper, rewards), inflow)(inflow)[0]


def _above_first(levels: int) -> Array:
    return (jnp.arange(levels) > 0)[:, None, None]


def _pushed(first: Array, window: Array) -> Array:
    return jnp.concatenate([first[None], window[:-1]])


def _padded(vector: Array, length: int) -> Array:
    return jnp.pad(vector, ((0, length - len(vector)), (0, 0)))


def _shifted(array: Array, axis: int, by: int) -> Array:
    return lax.pad(array, 0.0, [(by, -by, 0) if k == axis else (0, 0, 0) for k in range(array.ndim)])
