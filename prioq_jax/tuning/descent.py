"""Many descents side by side, in one compiled loop that holds one copy of the solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.framework.batching.effort import imposing
from prioq_jax.framework.batching.threads import run_all
from prioq_jax.machinery.compilation import programs
from prioq_jax.machinery.compilation.executables import Optimisation, run_compiled
from prioq_jax.machinery.compilation.programs import Program
from prioq_jax.machinery.padding import Padding
from prioq_jax.tuning import first_order, newton
from prioq_jax.tuning.cases import Cases
from prioq_jax.tuning.discrete_quantiles import smooth_measures
from prioq_jax.tuning.first_order import FirstOrder
from prioq_jax.tuning.goals import Goal
from prioq_jax.tuning.measuring import Problems, by_scenario, worst
from prioq_jax.tuning.newton import Box, Newton, Point, choose
from prioq_jax.tuning.trajectories import Paths

OPTIMIZER_STEPS = 60
NEWTON_STEPS = 150


class Settings(NamedTuple):
    optimizer: Any
    searches_lines: bool  # whether the optimizer may evaluate the measures itself
    lanes: int
    padding: Padding
    optimisation: Optimisation
    threads: int


class _Measures(NamedTuple):
    """The goals [lanes, scenarios, goals] from the problems and the points x. They hold the sizes as data."""

    in_lanes: Program
    alone: Program | None  # for one lane, if the optimizer may search along lines


class Descender:
    """Descents in some real parameters of one model, in chunks of `lanes`."""

    def __init__(
        self, cases: Cases, names: tuple[str, ...], goals: tuple[Goal, ...], problems: Problems, settings: Settings
    ) -> None:
        def measures_at(problems: Problems, x: Array) -> Array:
            posed = cases.with_real_values(problems.parameters).with_numbers(dict(zip(names, x.T, strict=True)))
            return by_scenario(
                goals, posed, (len(x),), problems.picks, functools.partial(smooth_measures, problems.limits)
            )

        def traced_for(lanes: int) -> Program:
            with imposing(settings.padding):
                return programs.trace(measures_at, problems.take(np.zeros(lanes, int)), np.zeros((lanes, len(names))))

        self.optimizer = settings.optimizer
        self.goals = goals
        self.scenarios = cases.count
        self._settings = settings
        self._measures = _Measures(traced_for(settings.lanes), traced_for(1) if settings.searches_lines else None)

    def measure(self, problems: Problems, x: np.ndarray) -> Paths:
        """The points x [R, n] as they are. It compiles sooner than `descend`, having no derivatives."""

        def measured(*chunk: Any) -> np.ndarray:
            goals = programs.run(self._measures.in_lanes, *chunk, optimisation=self._settings.optimisation)
            return worst(np.asarray(goals))

        parts = self._in_chunks(measured, problems, x)
        points = np.hstack([x, np.concatenate(parts)[: len(x)]])
        return Paths(points[:, None], np.ones(len(x), bool))

    def descend(self, problems: Problems, x: np.ndarray, box: Box, *, explore: int = 0, finish: int = 0) -> Paths:
        """From each start x [R, n], take `explore` steps of the optimizer, then at most `finish` Newton steps."""

        def descended(*chunk: Any) -> Paths:
            steps, path, converged, _ = self._run(chunk, explore, finish)
            return Paths(np.asarray(path)[: int(steps)].swapaxes(0, 1).copy(), np.asarray(converged))

        return Paths.stacked(self._in_chunks(descended, problems, x, box)).take(slice(len(x)))

    def points(self, problems: Problems, x: np.ndarray, box: Box) -> Point:
        """The points x [R, n] with their slopes. It takes no more compiling than a descent has."""
        parts = self._in_chunks(lambda *chunk: jax.device_get(self._run(chunk, 0, 0)[-1]), problems, x, box)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(x)], *parts)

    def _run(self, chunk: Any, explore: int, finish: int) -> Any:
        arguments = (self._measures, *chunk, explore, explore + finish)
        return run_compiled(
            _descend, (self.optimizer, self.scenarios), *arguments, optimisation=self._settings.optimisation
        )

    def _in_chunks(self, run: Callable[..., Any], problems: Problems, x: np.ndarray, *more: Any) -> list[Any]:
        """Chunks of one width share one compilation, and a slow descent holds up only its own chunk."""
        lanes = self._settings.lanes

        def run_from(first: int) -> Any:
            index = np.minimum(np.arange(first, first + lanes), len(x) - 1)
            return run(*jax.tree.map(lambda leaf: leaf[index], (problems, x, *more)))

        return run_all(run_from, range(0, len(x), lanes), self._settings.threads)


class _Lane(NamedTuple):
    x: Array  # the point to try next
    newton: Newton
    explorer: FirstOrder | None
    converged: Array


def _descend(
    form: tuple[Any, int], measures: _Measures, problems: Problems, x: Array, box: Box, explore: Array, most: Array
) -> tuple[Array, Array, Array, Point]:
    """The number of points tried, the path [step, lane, n + goals], which lanes converged, and their best points."""
    variables = x.shape[1]
    goals = problems.picks.shape[1]
    optimizer, scenarios = form

    def trial_at(x: Array) -> Point:
        # The lanes are independent, so one shift of them all gives each its own Jacobian.
        shifted = jax.jacfwd(lambda shift: (measures.in_lanes(problems, x + shift),) * 2, has_aux=True)
        jacobian, values = shifted(jnp.zeros(variables))
        return jax.vmap(Point.of)(x, values, jacobian, problems.limits, problems.is_pinned, box)

    def by_optimizer(lane: _Lane, trial: Point, box: Box, problem: Problems) -> _Lane:
        if lane.explorer is None:
            return lane

        def measures_at(x: Array) -> Array:
            assert measures.alone is not None
            return worst(measures.alone(problem.take(None), x[None]))[0]

        explorer, x = first_order.advance(optimizer, lane.explorer, trial, problem.limits, box, measures_at)
        return lane._replace(x=x, explorer=explorer)

    def iterate(state: tuple[Array, _Lane, Array]) -> tuple[Array, _Lane, Array]:
        step, lanes, path = state
        trial = trial_at(lanes.x)
        # Branches also keep XLA from copying each stage into every result of the next, which triples its work.
        judged = lax.cond(step > explore, jax.vmap(newton.judge), jax.vmap(newton.restart), lanes.newton, trial, box)
        lanes = lanes._replace(newton=jax.vmap(choose)(lanes.converged, lanes.newton, judged))
        shown = choose(step < explore, trial, lanes.newton.best)
        lanes = lax.cond(step < explore, jax.vmap(by_optimizer), jax.vmap(_by_newton), lanes, trial, box, problems)
        return step + 1, lanes, path.at[step].set(jnp.hstack([shown.x, shown.measures]))

    def first_lane(x: Array, limits: Array, is_pinned: Array, box: Box) -> _Lane:
        explorer = None if optimizer is None else FirstOrder.at(optimizer, x, limits, box)
        return _Lane(x, Newton.at(Point.unsolved(x, scenarios, limits, is_pinned, box)), explorer, jnp.array(False))

    longest = 1 + NEWTON_STEPS + (optimizer is not None) * OPTIMIZER_STEPS
    path = jnp.zeros((longest, len(x), variables + goals))
    first = (jnp.array(0), jax.vmap(first_lane)(x, problems.limits, problems.is_pinned, box), path)
    steps, lanes, path = lax.while_loop(lambda state: (state[0] <= most) & ~state[1].converged.all(), iterate, first)
    return steps, path, lanes.converged, lanes.newton.best


def _by_newton(lane: _Lane, trial: Point, box: Box, _: Problems) -> _Lane:
    state, x, converged = newton.propose(lane.newton, trial, box)
    return _Lane(x, state, lane.explorer, lane.converged | converged)
