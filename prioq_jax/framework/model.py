"""The base of every model: the verbs, and what a model supplies for them."""

import math
from typing import ClassVar, Self

from jax import Array

from prioq_jax.framework.batching.blocks import Work
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.parameters.parameterised import Parameterised
from prioq_jax.framework.results import solution
from prioq_jax.framework.results.distribution import Distribution
from prioq_jax.framework.results.records import class_index, class_names
from prioq_jax.framework.results.solution import Solution, Solved
from prioq_jax.framework.results.transient import Observer, Transient
from prioq_jax.framework.space import Space
from prioq_jax.framework.verbs import delays, transients
from prioq_jax.framework.verbs.delays import Delay, DelayKind
from prioq_jax.framework.verbs.transients import Start
from prioq_jax.markov.first_passage import TimeLaw
from prioq_jax.markov.moves import Stepper


class Model(Parameterised):
    """The verbs, the same on every model."""

    # Whether time counts steps.
    _discrete: ClassVar[bool] = False
    # Methods without arguments that give further results, each with `to_dict()` and `status`; sweeps can report them.
    _reports: ClassVar[tuple[str, ...]] = ()

    def solve(self) -> Solution:
        """The long-run losses, throughputs and means at each point."""
        return solution.solve(self)

    def distribution(self, time: Values = None, start: Start = "empty") -> Distribution:
        """The joint distribution of the state: the stationary one, or that at `time` from `start`."""
        if time is not None:
            return transients.distribution_at(self, time, start)
        if not (isinstance(start, str) and start == "empty"):
            raise ValueError("start has no effect on the stationary distribution; give a time too, or leave start out")
        return transients.stationary_distribution(self)

    def transient(self, times: Values, start: Start = "empty") -> Transient:
        """Means, variances, P(empty) and losses at `times`, in any order.

        `start` is "empty", a count for each class, or a `Distribution`; another model's stationary one gives a step
        in load.
        """
        return transients.transient(self, times, start)

    def waiting_time(self, cls: str | int) -> Delay:
        """The time spent waiting by the served customers of class "high", "low" or an index."""
        return self._delay("waiting_time", cls)

    def sojourn_time(self, cls: str | int) -> Delay:
        """The time from arrival to departure of the served customers of class "high", "low" or an index."""
        return self._delay("sojourn_time", cls)

    def _delay(self, kind: DelayKind, cls: str | int) -> Delay:
        if not self._delays():
            raise ValueError(f"{type(self).__name__} has no delay distributions; solve() gives its measures")
        index, names = class_index(cls, self._class_count), class_names(self._class_count)
        if (kind, index) not in self._delays():
            offered = ", ".join(f"{verb}({names[k]!r})" for verb, k in self._delays())
            raise ValueError(
                f"{type(self).__name__} has no {kind} distribution for class {names[index]!r}. "
                f"It has {offered}, and solve() gives every class's mean_wait and mean_sojourn"
            )
        return delays.delay(self, kind, index)

    # What a model says of its form.

    @property
    def _class_count(self) -> int:
        return 2

    def _entries(self, field: str, value: Values) -> Values:
        """A list-valued parameter in full, where the model lets None or one number stand for a whole list."""
        return value

    def _work(self) -> Work:
        """The cost of `_solve`."""
        raise NotImplementedError

    def _space(self) -> Space:
        raise NotImplementedError

    def _box_size(self) -> int:
        """The number of probabilities in a distribution. Override it where `_space` is too large to build first."""
        return math.prod(self._space().shape)

    def _start_state(self, counts: tuple[int, ...] | None) -> tuple[int, ...]:
        """The state that a user's counts stand for; None is the empty system."""
        axes = self._space().axes
        if counts is not None and len(counts) != len(axes):
            raise ValueError(f"start needs {len(axes)} counts, for {', '.join(axes)}; got {counts}")
        return (0,) * len(axes) if counts is None else counts

    def _delays(self) -> list[tuple[DelayKind, int]]:
        return [(kind, k) for k in range(self._class_count) for kind in ("waiting_time", "sojourn_time")]

    def _delay_work(self, kind: DelayKind, cls: int) -> Work:
        raise NotImplementedError

    # What a model computes on a block, whose leaves are [*core, B]. Each status is per lane.

    def _solve(self) -> Solved:
        raise NotImplementedError

    def _stationary(self) -> tuple[Array, Values]:
        """The stationary probabilities [S, B] of the states of `_space`, and the status."""
        raise NotImplementedError

    def _stepper(self) -> Stepper:
        raise NotImplementedError

    def _observer(self) -> Observer:
        raise NotImplementedError

    def _with_traffic(self) -> Self:
        """The block with a vanishing rate in place of an absent class's, so that the class's loss has its limit."""
        return self

    def _delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Values]:
        """The law of the delay, and the status."""
        raise NotImplementedError
