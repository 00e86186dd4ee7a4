"""Many descents side by side, in one compiled loop that holds one copy of the solver."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.framework.parameters.addressing import with_values
from prioq_jax.tuning import first_order, newton
from prioq_jax.tuning.discrete_quantiles import smooth_measures
from prioq_jax.tuning.first_order import FirstOrder
from prioq_jax.tuning.goals import Goal, Problems
from prioq_jax.tuning.newton import Box, Newton, Point, choose
from prioq_jax.tuning.trajectories import Paths

OPTIMIZER_STEPS = 60
NEWTON_STEPS = 150


class Descender(NamedTuple):
    """All that fixes the compiled code, apart from the model's sizes."""

    names: tuple[str, ...]
    goals: tuple[Goal, ...]
    optimizer: Any
    lanes: int

    def measure(self, problems: Problems, x: np.ndarray) -> Paths:
        """The points x [R, n] as they are. It compiles sooner than `descend`, having no derivatives."""
        parts = [np.asarray(_measures(self.names, self.goals, *chunk)) for chunk in self._chunks(problems, x)]
        points = np.hstack([x, np.concatenate(parts)[: len(x)]])
        return Paths(points[:, None], np.ones(len(x), bool))

    def descend(self, problems: Problems, x: np.ndarray, box: Box, *, explore: int = 0, finish: int = 0) -> Paths:
        """From each start x [R, n], take `explore` steps of the optimizer, then at most `finish` Newton steps."""
        parts = []
        for chunk in self._chunks(problems, x, box):
            steps, path, converged = map(np.asarray, _descend(self, *chunk, explore, explore + finish))
            parts.append(Paths(path[:steps].swapaxes(0, 1).copy(), converged))
        return Paths.stacked(parts).take(slice(len(x)))

    def _chunks(self, problems: Problems, x: np.ndarray, *more: Any) -> Any:
        """Chunks of one width share one compilation, and a slow descent holds up only its own chunk."""
        for first in range(0, len(x), self.lanes):
            index = np.minimum(np.arange(first, first + self.lanes), len(x) - 1)
            yield jax.tree.map(lambda leaf, index=index: leaf[index], (problems, x, *more))


class _Lane(NamedTuple):
    x: Array  # the point to try next
    newton: Newton
    explorer: FirstOrder | None
    converged: Array


@functools.partial(jax.jit, static_argnums=(0, 1))
def _measures(names: tuple[str, ...], goals: tuple[Goal, ...], problems: Problems, x: Array) -> Array:
    model = with_values(problems.model, dict(zip(names, x.T, strict=True)))
    return smooth_measures(goals, model, problems)


@functools.partial(jax.jit, static_argnums=0)
def _descend(plan: Descender, problems: Problems, x: Array, box: Box, explore: Array, most: Array) -> tuple[Array, ...]:
    """The number of points tried, the path [step, lane, n + goals], and which lanes converged."""
    measures_at = functools.partial(_measures, plan.names, plan.goals)

    def trial_at(x: Array) -> Point:
        # The lanes are independent, so one shift of them all gives each its own Jacobian.
        shifted = jax.jacfwd(lambda shift: (measures_at(problems, x + shift),) * 2, has_aux=True)
        jacobian, measures = shifted(jnp.zeros(len(plan.names)))
        return jax.vmap(Point.of)(x, measures, jacobian, problems.limits, box)

    def by_optimizer(lane: _Lane, trial: Point, box: Box, problem: Problems) -> _Lane:
        if lane.explorer is None:
            return lane
        alone = problem.take(None)
        explorer, x = first_order.advance(
            plan.optimizer, lane.explorer, trial, problem.limits, box, lambda x: measures_at(alone, x[None])[0]
        )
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

    def first_lane(x: Array, limits: Array, box: Box) -> _Lane:
        explorer = None if plan.optimizer is None else FirstOrder.at(plan.optimizer, x, limits, box)
        return _Lane(x, Newton.at(Point.unsolved(x, len(limits))), explorer, jnp.array(False))

    longest = 1 + NEWTON_STEPS + (plan.optimizer is not None) * OPTIMIZER_STEPS
    path = jnp.zeros((longest, len(x), len(plan.names) + len(plan.goals)))
    first = (jnp.array(0), jax.vmap(first_lane)(x, problems.limits, box), path)
    steps, lanes, path = lax.while_loop(lambda state: (state[0] <= most) & ~state[1].converged.all(), iterate, first)
    return steps, path, lanes.converged


def _by_newton(lane: _Lane, trial: Point, box: Box, _: Problems) -> _Lane:
    state, x, converged = newton.propose(lane.newton, trial, box)
    return _Lane(x, state, lane.explorer, lane.converged | converged)
