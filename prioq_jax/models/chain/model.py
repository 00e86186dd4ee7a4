"""A finite Markov chain that is defined by rules."""

import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.framework.batching.blocks import Work, map_points
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import is_traced
from prioq_jax.framework.parameters.kinds import Parameter
from prioq_jax.framework.results.solution import Solved
from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.framework.results.transient import Courses, Observer
from prioq_jax.framework.space import Space
from prioq_jax.framework.verbs.delays import DelayKind
from prioq_jax.markov.forward_mode import forward_mode
from prioq_jax.markov.moves import Moves, Stepper, take, uniformised
from prioq_jax.markov.stationary import stationary
from prioq_jax.models.chain.annotations import parameter_for
from prioq_jax.models.chain.exploration import Structure, explore, successors
from prioq_jax.models.chain.rules import Event, States, describe, explaining_mistakes, label

# How far the probabilities of a step's events may sum past 1, or short of it, by rounding alone.
_ROUNDING = 1e-14


class Chain(Model):
    """Subclass this to define a model of your own, with `solve`, `distribution`, `transient`, sweeps and tuning.

    Annotate the parameters, give the `initial` state, and write `events` and `measures`. Both see one point's
    parameters as `self`, and many states at once as `s`. For discrete time, set `discrete = True`: rates are then the
    probabilities of a step's events, which exclude each other, and whatever is left is the chance of staying put.

    >>> class Queue(Chain):
    ...     load: float
    ...     places: int
    ...     initial = {"n": 0}
    ...
    ...     def events(self, s):
    ...         yield Event(when=s.n < self.places, rate=self.load, move={"n": +1})
    ...         yield Event(when=s.n > 0, rate=1.0, move={"n": -1})
    ...
    ...     def measures(self, s):
    ...         return {"loss": s.n == self.places}
    >>> print(f"{Queue(load=0.1, places=200).solve().loss:.10e}")
    9.0000000000e-201
    """

    initial: ClassVar[Any]
    discrete: ClassVar[bool] = False

    def events(self, s: States) -> Iterable[Event]:
        """Yield everything that can happen: the same events, in the same order, whatever the states are."""
        raise NotImplementedError(f"{type(self).__name__} must define events(self, s)")

    def measures(self, s: States) -> Mapping[str, Any]:
        """Named values in each state, whose expectations `solve` and `transient` report."""
        return {}

    def derived(self, means: Mapping[str, Any]) -> Mapping[str, Any]:
        """Further named results, such as ratios, computed from the expectations of the measures."""
        return {}

    def __init_subclass__(cls) -> None:
        for name, annotation in inspect.get_annotations(cls).items():
            if name in ("initial", *dir(Chain)) and "ClassVar" not in str(annotation):
                raise TypeError(f"{cls.__name__}.{name} cannot be a parameter; rename it, or leave its annotation off")
        super().__init_subclass__()
        cls._discrete = cls.discrete

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self._check_rules()

    @classmethod
    def _parameter_of(cls, field: dataclasses.Field[Any]) -> Parameter:
        return field.metadata.get("parameter") or parameter_for(cls, field)

    # The rules, evaluated.

    @property
    def _structure(self) -> Structure:
        return _structure_of(jax.tree.structure(self))

    def _at_each_point(self, function: Callable[..., Any], *more: Any) -> Any:
        """Forward mode keeps a 0/0 in a state that `when` rules out, or at another point, out of the gradient."""
        lanes = None if jax.tree.leaves((self, more)) else 1
        return forward_mode(jax.vmap(function, in_axes=-1, out_axes=-1, axis_size=lanes))(self, *more)

    def _point_rates(self) -> Array:
        structure = self._structure
        events = zip(self.events(structure.states), structure.sources_by_event, strict=True)
        return jnp.concatenate([take(_by_state(structure, event.rate), sources) for event, sources in events])

    def _checked_moves(self) -> tuple[Moves, Array]:
        """The moves, and the lanes in which the rules give impossible rates; those get harmless ones."""
        structure, rates = self._structure, self._at_each_point(type(self)._point_rates)
        moves = Moves(len(structure.space), structure.sources, structure.targets, rates)
        bad = ~((rates >= 0) & (rates < np.inf)).all(axis=0)
        if self.discrete:
            bad |= (moves.outflow() > 1 + _ROUNDING).any(axis=0)
        return moves._replace(weights=jnp.where(bad, 1 / len(structure.sources_by_event), rates)), bad

    def _check_rules(self) -> None:
        """Raise, for concrete parameters, what would otherwise only be a status."""
        _ = self._structure
        if is_traced(self):
            return
        batch, first_bad = self._batch_shape(), 0
        if batch:
            bad, _ = map_points(_bad_lanes, self, self._work(), subject=type(self).__name__)
            if is_traced(bad) or not np.any(bad):
                return
            first_bad = int(np.argmax(bad))
        index = np.unravel_index(first_bad, batch)
        with jax.ensure_compile_time_eval():
            _refuse_impossible_rates(jax.tree.map(operator.itemgetter(index), self._broadcast_to(batch)))

    # The long run.

    @property
    def _class_count(self) -> int:
        return 0

    def _space(self) -> Space:
        return self._structure.space

    def _work(self) -> Work:
        solver = self._structure.solver
        return Work(solver.footprint, most_lanes=solver.lanes, least_lanes=solver.lanes)

    def _stationary(self) -> tuple[Array, Array]:
        moves, bad = self._checked_moves()
        return stationary(self._structure.solver, moves.weights), failed_where(bad, Status.INVALID)

    def _rewards(self) -> dict[str, Array]:
        """Each measure by state: [S, B]."""
        structure = self._structure
        return self._at_each_point(
            lambda point: {name: _by_state(structure, x) for name, x in point.measures(structure.states).items()}
        )

    def _with_derived(self, means: dict[str, Array]) -> dict[str, Array]:
        def at_point(point: Self, means: dict[str, Array]) -> dict[str, Array]:
            return {name: jnp.asarray(value, float) for name, value in point.derived(means).items()}

        named = means | (self._at_each_point(at_point, means) if means else {})
        for name in named.keys() & _RESERVED:
            raise ValueError(f"a measure cannot be called {name!r}, since results use that name; rename it")
        return named

    def _solve(self) -> Solved:
        pmf, status = self._stationary()
        means = {name: (pmf * reward).sum(axis=0) for name, reward in self._rewards().items()}
        named = self._with_derived(means)
        undefined = functools.reduce(operator.or_, map(jnp.isnan, named.values()), False)
        return Solved((), failed_where(undefined & (status == Status.OK), Status.UNDEFINED, status), named)

    # Time.

    def _start_state(self, counts: tuple[int, ...] | None) -> tuple[int, ...]:
        return tuple(self._space().states[0]) if counts is None else super()._start_state(counts)

    def _stepper(self) -> Stepper:
        moves = self._checked_moves()[0]
        if not self.discrete:
            return uniformised(moves)
        stay, transport = 1 - moves.outflow(), moves.transport()
        stay -= jax.lax.stop_gradient(jnp.where(stay < _ROUNDING, stay, 0))
        return Stepper(lambda pmf: stay * pmf + transport(pmf))

    def _observer(self) -> Observer:
        rewards = self._rewards()
        if not rewards:
            raise ValueError(f"{type(self).__name__} has no measures to follow; define some, or use distribution(time)")
        stacked = jnp.stack(list(rewards.values()))

        def report(seen: Array) -> Courses:
            return (), None, jax.vmap(self._with_derived)(dict(zip(rewards, seen, strict=True)))

        return Observer(lambda pmf: (stacked * pmf).sum(axis=1), report)

    def _delays(self) -> list[tuple[DelayKind, int]]:
        return []


_RESERVED = {"classes", "high", "low", "named", "ok", "overall", "status", "times", "to_dict", "total"}


def any_point(form: Any) -> Any:
    """A chain with arbitrary leaves. `form` is its tree structure: the class, sizes, options and lengths of lists."""
    blank = jax.tree.unflatten(form, [0.0] * form.num_leaves)
    return jax.tree.unflatten(form, [np.full(blank._core_shape(name), 0.25) for name, _ in blank._named_leaves()])


@functools.lru_cache(maxsize=32)
def _structure_of(form: Any) -> Structure:
    point = any_point(form)
    if not isinstance(getattr(point, "initial", None), Mapping):
        raise ValueError(
            f"{type(point).__name__} must set `initial` to a dict of its state variables, as in {{'n': 0}}"
        )
    variables, first = tuple(point.initial), np.array([list(point.initial.values())])

    def try_out(traced: Chain) -> None:
        """With the real parameters traced, a condition or a move that depends on one shows itself."""
        with explaining_mistakes(f"{type(point).__name__}.events"):
            successors(variables, first, traced.events)
        with explaining_mistakes(f"{type(point).__name__}.measures"):
            traced.measures(States(variables, np.repeat(first, 2, axis=0)))

    with np.errstate(all="ignore"):
        jax.eval_shape(try_out, point)
        return explore(point.initial, point.events)


def _by_state(structure: Structure, values: Any) -> Array:
    values = jnp.asarray(values, float)
    if values.shape not in ((), (len(structure.space),)):
        raise ValueError(f"a rate or a measure must be one number, or one for each state; got the shape {values.shape}")
    return jnp.broadcast_to(values, len(structure.space))


def _bad_lanes(block: Chain) -> tuple[Array, Status]:
    return block._checked_moves()[1].astype(float), Status.OK


def _refuse_impossible_rates(point: Chain) -> None:
    structure, space = point._structure, point._space()
    total = np.zeros(len(space))
    with np.errstate(all="ignore"):
        events = list(point.events(structure.states))
    for number, (event, sources) in enumerate(zip(events, structure.sources_by_event, strict=True)):
        rates = np.asarray(_by_state(structure, event.rate))[sources]
        total[sources] += rates
        for k in np.flatnonzero(~((rates >= 0) & (rates < np.inf)))[:1]:
            raise ValueError(
                f"{label(event, number)} of {point!r} has the rate {rates[k]:g} in the state "
                f"{describe(space.axes, space.states[sources[k]])}; a rate must be finite and not negative"
            )
    if point.discrete and total.max() > 1 + _ROUNDING:
        raise ValueError(
            f"the events of {point!r} have probabilities that sum to {total.max():.15g} in the state "
            f"{describe(space.axes, space.states[total.argmax()])}; they exclude each other, so the most is 1"
        )
