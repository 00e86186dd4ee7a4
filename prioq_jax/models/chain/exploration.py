"""Find the states that a chain's rules reach, and the moves between them. This runs once per shape, on the host."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
from scipy.sparse import csgraph, csr_array

from prioq_jax._names import unknown
from prioq_jax.framework.parameters.arrays import is_traced
from prioq_jax.framework.space import Space
from prioq_jax.markov.elimination import SparseSolver
from prioq_jax.models.chain.rules import Event, States, describe, label

MOST_STATES = 200_000
_MOST_STEPS_FROM_START = 20_000

Rules = Callable[[States], Iterable[Event]]


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """The reachable states, the initial one first, and every possible move, event by event."""

    space: Space
    sources_by_event: list[np.ndarray]
    sources: np.ndarray  # [M]
    targets: np.ndarray  # [M]

    @property
    def states(self) -> States:
        return States(self.space.axes, self.space.states)

    @functools.cached_property
    def solver(self) -> SparseSolver:
        return SparseSolver(len(self.space), self.sources, self.targets)


def explore(initial: Mapping[str, int], rules: Rules) -> Structure:
    variables, first = tuple(initial), np.array([list(initial.values())])
    if not variables or first.dtype.kind not in "biu":
        raise ValueError(f"initial must give a whole number for each state variable, as in {{'n': 0}}; got {initial}")
    space = Space(variables, _reachable(variables, first.astype(np.int64), rules))
    sources, reached = zip(*successors(variables, space.states, rules), strict=True)
    structure = Structure(space, list(sources), np.concatenate(sources), space.find(np.concatenate(reached)))
    _refuse_several_closed_classes(structure)
    return structure


def successors(variables: tuple[str, ...], rows: np.ndarray, rules: Rules) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each event, the rows in which it can happen and the states that it leads to."""
    # Rules that use jax.numpy compile for each length, so they are shown only a few lengths.
    # Never just one, on which `and` and `if` would pass for array operations.
    padded = np.resize(rows, (8 ** max(-(-(len(rows) - 1).bit_length() // 3), 1), len(variables)))
    with jax.ensure_compile_time_eval():
        given = rules(States(variables, padded))
        events = list(given) if isinstance(given, Iterable) else []
    if not events or not all(isinstance(event, Event) for event in events):
        raise ValueError("events must yield one or more Event objects")
    found = []
    for number, event in enumerate(events):
        sources = np.flatnonzero(_per_state(event, number, "when", event.when, len(padded), "b")[: len(rows)])
        reached = rows[sources]
        for variable, change in event.move.items():
            if variable not in variables:
                raise ValueError(f"{label(event, number)}: {unknown('state variable', variable, variables)}")
            reached[:, variables.index(variable)] += _per_state(event, number, "move", change, len(padded), "bi")[
                sources
            ]
        found.append((sources, reached))
    return found


def _per_state(event: Event, number: int, field: str, value: Any, count: int, kinds: str) -> np.ndarray:
    if isinstance(value, jax.Array) and is_traced(value):
        raise ValueError(
            f"{label(event, number)}: `{field}` depends on a real parameter, but the states must be the same at every "
            "point. Declare that parameter as an int, or make the condition a factor of the rate"
        )
    array = np.asarray(value)
    if array.dtype.kind not in kinds or array.shape not in ((), (count,)):
        wanted = "true or false" if kinds == "b" else "a whole number"
        raise ValueError(
            f"{label(event, number)}: `{field}` must be {wanted} for each state; got {array.dtype} {array.shape}"
        )
    return array if array.ndim else np.full(count, array)


def _reachable(variables: tuple[str, ...], first: np.ndarray, rules: Rules) -> np.ndarray:
    layers, seen, as_bytes = [first], {first.tobytes()}, f"V{first.nbytes}"
    for steps in itertools.count():
        reached = np.concatenate([rows for _, rows in successors(variables, layers[-1], rules)])
        new = set(reached.view(as_bytes).ravel().tolist()) - seen
        if not new:
            break
        seen |= new
        layers.append(np.frombuffer(b"".join(sorted(new)), np.int64).reshape(len(new), -1))
        if len(seen) > MOST_STATES or steps >= _MOST_STEPS_FROM_START:
            farthest = layers[-1][np.argmax(abs(layers[-1] - first).max(axis=1))]
            raise ValueError(
                f"the state space is unbounded or too large: the search stopped at {len(seen):,} states, having "
                f"reached {describe(variables, farthest)}. The limits are {MOST_STATES:,} states and "
                f"{_MOST_STEPS_FROM_START:,} events from the start. Bound each move with `when`; a rate of 0 does not"
            )
    return np.concatenate(layers)


def _refuse_several_closed_classes(structure: Structure) -> None:
    space, sources, targets = structure.space, structure.sources, structure.targets
    graph = csr_array((np.ones(len(sources)), (sources, targets)), shape=(len(space), len(space)))
    count, component = csgraph.connected_components(graph, connection="strong")
    closed = np.setdiff1d(np.arange(count), component[sources[component[sources] != component[targets]]])
    if len(closed) > 1:
        one, other = (describe(space.axes, space.states[np.argmax(component == k)]) for k in closed[:2])
        raise ValueError(
            f"the chain has {len(closed)} closed classes, so its long run depends on chance: neither of ({one}) and "
            f"({other}) can be reached from the other. Add an event that leads out of them"
        )
