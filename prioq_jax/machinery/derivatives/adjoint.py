"""A loop of unknown length that reverse mode can go back through, in memory that grows as its logarithm.

The way back needs each state again. A stack keeps a few, at distances that are powers of a *fan*, and the others are
computed anew from the nearest one. So a loop of fanᵈ rounds is run d more times.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from prioq_jax.machinery.derivatives.closures import Closure, without_derivatives
from prioq_jax.machinery.derivatives.linear_maps import apply_linear
from prioq_jax.machinery.lanes import row, with_row
from prioq_jax.machinery.pytrees import with_replaced, zeros_for

# From the number of a round and the state, to the next state and the terms that are added to the sums.
Advance = Callable[[Array, Any], tuple[Any, Any]]


class Loop(NamedTuple):
    rounds: Array
    state: Any  # real arrays
    sums: Any
    notes: Any  # what the stopping rule remembers. They have no derivatives.


class Checkpoints(NamedTuple):
    """How reverse mode goes back through a loop."""

    most_rounds: int
    fan: int

    @property
    def digits(self) -> int:
        return math.floor(math.log(self.most_rounds, self.fan)) + 1

    @property
    def depth(self) -> int:
        """The most states that are kept at once."""
        return (self.fan - 1) * self.digits + 1


def summing_loop(
    advance: Advance,
    state: Any,
    goes_on: Callable[[Loop], Array],
    *,
    take_notes: Callable[[Loop], Any] = lambda loop: loop.notes,
    notes: Any = None,
    checkpoints: Checkpoints | None = None,
) -> Loop:
    """Advance and take notes while the loop `goes_on`. Without `checkpoints` its derivatives are in forward mode."""
    no_rounds = jnp.zeros((), int)
    traced = Closure.of(advance, no_rounds, state)

    def one_round(before: Loop) -> Loop:
        after = _after_round(traced, before)
        return after._replace(notes=lax.stop_gradient(take_notes(lax.stop_gradient(after))))

    def run() -> Loop:
        return lax.while_loop(goes_on, one_round, _beginning(traced, state)._replace(notes=notes))

    if checkpoints is None:
        return run()
    last = without_derivatives(run)
    state, sums = _with_derivatives(checkpoints, traced, state, last.rounds, (last.state, last.sums))
    return last._replace(state=state, sums=sums)


def _beginning(advance: Closure, state: Any) -> Loop:
    no_rounds = jnp.zeros((), int)
    terms = jax.eval_shape(advance, no_rounds, state)[1]
    return Loop(no_rounds, state, zeros_for(terms), None)


def _after_round(advance: Closure, before: Loop) -> Loop:
    state, terms = advance(before.rounds, before.state)
    return Loop(before.rounds + 1, state, jax.tree.map(operator.add, before.sums, terms), before.notes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(checkpoints: Checkpoints, advance: Closure, first: Any, rounds: Array, outcome: Any) -> Any:
    """The `outcome`, which is the state and the sums after so many rounds."""
    return outcome


@functools.partial(_with_derivatives.defjvp, symbolic_zeros=True)
def _push_forward(checkpoints: Checkpoints, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    advance, first, rounds, outcome = primals
    given, structure = jax.tree.flatten((advance, first, rounds))
    outcome_structure, shapes = jax.tree.structure(outcome), list(map(jnp.shape, jax.tree.leaves(outcome)))
    varied = [k for k, tangent in enumerate(tangents[0].captured) if type(tangent) is not SymbolicZero]

    def with_varied(advance: Closure, values: Sequence[Array]) -> Closure:
        return Closure(with_replaced(advance.captured, varied, values), advance.jaxpr, advance.outputs)

    def forward(given: Sequence[Array], directions: Sequence[Array]) -> list[Array]:
        advance, first, rounds = jax.tree.unflatten(structure, given)

        def replay(*inputs: Array) -> list[Array]:
            moved = with_varied(advance, inputs[: len(varied)])
            beginning = _beginning(moved, jax.tree.unflatten(jax.tree.structure(first), inputs[len(varied) :]))
            last = lax.fori_loop(0, rounds, lambda _, loop: _after_round(moved, loop), beginning)
            return jax.tree.leaves((last.state, last.sums))

        inputs = [*(advance.captured[k] for k in varied), *jax.tree.leaves(first)]
        return jax.jvp(replay, inputs, list(directions))[1]

    def backward(given: Sequence[Array], cotangents: Sequence[Array | None]) -> list[Array]:
        advance, first, rounds = jax.tree.unflatten(structure, given)
        filled = [jnp.zeros(shape) if own is None else own for own, shape in zip(cotangents, shapes, strict=True)]
        of_last_state, of_sums = jax.tree.unflatten(outcome_structure, filled)
        values = [advance.captured[k] for k in varied]

        def undo(number: Array, state: Any, later: tuple[Any, Any]) -> tuple[Any, Any]:
            pull_back = jax.vjp(lambda values, state: with_varied(advance, values)(number, state), values, state)[1]
            of_values, of_state = pull_back((later[1], of_sums))
            return jax.tree.map(operator.add, later[0], of_values), of_state

        nothing_yet = [jnp.zeros_like(value) for value in values]
        return jax.tree.leaves(_go_back(checkpoints, advance, first, rounds, undo, (nothing_yet, of_last_state)))

    moving = [tangents[0].captured[k] for k in varied] + jax.tree.leaves(tangents[1])
    directions = [jnp.zeros(x.shape) if type(x) is SymbolicZero else x for x in moving]
    changes = apply_linear(forward, backward, given, directions)
    return _with_derivatives(checkpoints, *primals), jax.tree.unflatten(outcome_structure, changes)


class _Stack(NamedTuple):
    top: Array
    rounds: Array  # [depth]: before which round each state was taken
    states: Any  # [depth, ...]

    @property
    def latest(self) -> tuple[Array, Any]:
        return jax.tree.map(lambda kept: row(kept, self.top), (self.rounds, self.states))

    def pushed(self, number: Array, state: Any) -> "_Stack":
        top = self.top + 1
        return _Stack(top, *jax.tree.map(lambda kept, x: with_row(kept, top, x), self[1:], (number, state)))


def _go_back(
    checkpoints: Checkpoints, advance: Closure, first: Any, rounds: Array, undo: Callable[..., Any], cotangents: Any
) -> Any:
    """Fold `undo(number, state, cotangents)` over the rounds, from the last to the first."""
    leaps = checkpoints.fan ** jnp.arange(checkpoints.digits)

    def with_state_before(wanted: Array, stack: _Stack) -> _Stack:
        def leap_ahead(stack: _Stack) -> _Stack:
            here, state = stack.latest
            there = here + jnp.where(leaps <= wanted - here, leaps, 1).max()
            return stack.pushed(there, lax.fori_loop(here, there, lambda k, state: advance(k, state)[0], state))

        return lax.while_loop(lambda stack: stack.latest[0] < wanted, leap_ahead, stack)

    def undo_latest(undone: Array, later: tuple[_Stack, Any]) -> tuple[_Stack, Any]:
        stack = with_state_before(rounds - 1 - undone, later[0])
        return stack._replace(top=stack.top - 1), undo(*stack.latest, later[1])

    states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (checkpoints.depth, *leaf.shape)), first)
    bottom = _Stack(jnp.zeros((), int), jnp.zeros(checkpoints.depth, int), states)
    return lax.fori_loop(0, rounds, undo_latest, (bottom, cotangents))[1]
