"""A chain's kernels. They get its rules as programs, and its states and moves as tables."""

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.contract import System
from prioq_jax.framework.parameters.kinds import SUM_TOLERANCE
from prioq_jax.framework.results.solution import Solved
from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.framework.results.transient import Observer, TransientFields
from prioq_jax.machinery.compilation.programs import Program
from prioq_jax.machinery.derivatives.forward_mode import forward_mode
from prioq_jax.machinery.derivatives.noise import noise_as_nan
from prioq_jax.machinery.indexing import NOWHERE, Indices, take, take_or_zero
from prioq_jax.machinery.pytrees import pytree, static
from prioq_jax.markov.long_run.aggregation_disaggregation import AggregatingSolver
from prioq_jax.markov.long_run.closed_classes import long_run_from_first_state
from prioq_jax.markov.long_run.gth import SparseSolver
from prioq_jax.markov.long_run.stationary import stationary
from prioq_jax.markov.moves import Moves, Pattern, Stepper
from prioq_jax.markov.transients.uniformisation import STEP_ROUNDING, in_steps, uniformised

# Iterating on a dense chain takes as long as thousands of ticks do.
_TICKS_WORTH_AN_ITERATION = 8192


@pytree
class Dynamics(System):
    """The moves, and their rates as a function of the parameters."""

    parameters: Mapping[str, Any]
    pattern: Pattern
    event_rates: Program  # one point's parameters to each event's rates [S]
    rate_cells: Indices  # [M]: each move's place in those, laid end to end
    discrete: bool = static()

    def with_parameters(self, parameters: Mapping[str, Any]) -> Self:
        return dataclasses.replace(self, parameters=dict(self.parameters) | dict(parameters))

    def rates(self) -> Array:
        """[M, B], as the rules give them."""

        def rates_of_moves(rules: tuple[Program, Indices], parameters: Mapping[str, Any]) -> Array:
            event_rates, cells = rules
            return take_or_zero(jnp.concatenate(event_rates(parameters)), cells)

        return at_each_point(rates_of_moves, (self.event_rates, self.rate_cells), self.parameters)

    def checked_moves(self) -> tuple[Moves, Array]:
        """The moves, and the lanes in which the rules give impossible rates; those get harmless ones."""
        rates = self.rates()
        # XLA sums numbers faster than it combines truth values.
        impossible = jnp.where((rates >= 0) & (rates < jnp.inf), 0.0, 1.0).sum(axis=0) > 0
        if self.discrete:
            total = Moves(self.pattern, rates).outflow()
            impossible |= (total > 1 + SUM_TOLERANCE).any(axis=0)
            # As in a Pmf, probabilities that were rounded up are divided by their sum.
            rates /= take(jnp.where(total > 1 + STEP_ROUNDING, total, 1), self.pattern.sources)
        harmless = jnp.where(self.rate_cells == NOWHERE, 0, 1 / self.event_rates.output_count)[:, None]
        return Moves(self.pattern, jnp.where(impossible, harmless, rates)), impossible

    def stepper(self) -> Stepper:
        return self.stepper_of(self.checked_moves()[0])

    def stepper_of(self, moves: Moves) -> Stepper:
        return in_steps(moves) if self.discrete else uniformised(moves)


@pytree
class PlannedChain(System):
    """What every chain has, whatever it measures."""

    dynamics: Dynamics
    solver: SparseSolver | AggregatingSolver | None  # None if the long run is not wanted
    closed_classes: Indices | None  # [S], if there are several

    def with_parameters(self, parameters: Mapping[str, Any]) -> Self:
        return dataclasses.replace(self, dynamics=self.dynamics.with_parameters(parameters))

    def work(self) -> Work:
        assert self.solver is not None
        lanes, is_direct = self.solver.lanes, isinstance(self.solver, SparseSolver)
        work = Work(self.solver.footprint, most_lanes=lanes, least_lanes=lanes)
        return work._replace(tapes_only_laws=is_direct, has_tiles=is_direct)

    def stationary(self) -> tuple[Array, Array]:
        assert self.solver is not None
        if isinstance(self.solver, AggregatingSolver):
            return forward_mode(_by_aggregation)(self.dynamics, self.solver)
        moves, impossible = self.dynamics.checked_moves()
        if self.closed_classes is None:
            pmf = stationary(self.solver, moves.weights)
        else:
            pmf = long_run_from_first_state(self.solver, moves.weights, self.closed_classes)
        return pmf, failed_where(impossible, Status.INVALID)

    def stepper(self) -> Stepper:
        return self.dynamics.stepper()

    def ticks_worth_a_solve(self) -> float:
        if isinstance(self.solver, SparseSolver):
            return super().ticks_worth_a_solve()
        return math.inf if self.solver is None else _TICKS_WORTH_AN_ITERATION

    def is_impossible(self) -> Array:
        return self.dynamics.checked_moves()[1]


def _by_aggregation(dynamics: Dynamics, solver: AggregatingSolver) -> tuple[Array, Array]:
    moves, impossible = dynamics.checked_moves()
    pmf, converged = solver.stationary(moves.weights)
    return pmf, failed_where(impossible, Status.INVALID, failed_where(~converged, Status.NOT_CONVERGED))


class _Averages(NamedTuple):
    signed: dict[str, Array]
    absolute: dict[str, Array]
    status: Array

    def by_magnitude(self) -> "_Averages":
        return self._replace(signed=self.absolute)


@pytree
class ChainSystem(PlannedChain):
    measures: Program  # one point's parameters to each measure [S]
    derived: Program  # those and the measures' means to further results

    def solve(self) -> Solved:
        # A measure of both signs may have a mean of 0, beside which all rounding would look large.
        means, _, status = noise_as_nan(ChainSystem._means, _Averages.by_magnitude)(self)
        named = self._with_derived(means)
        undefined = functools.reduce(operator.or_, map(jnp.isnan, named.values()), False)
        return Solved((), failed_where(undefined & (status == Status.OK), Status.UNDEFINED, status), named)

    def _means(self) -> _Averages:
        pmf, status = self.stationary()
        rewards = self._rewards()
        signed = {name: (pmf * reward).sum(axis=0) for name, reward in rewards.items()}
        absolute = {name: (pmf * abs(reward)).sum(axis=0) for name, reward in rewards.items()}
        return _Averages(signed, lax.stop_gradient(absolute), status)

    def observer(self) -> Observer:
        rewards = self._rewards()
        if not rewards:
            raise ValueError("this chain has no measures to follow; define some, or use distribution(time)")
        stacked = jnp.stack(list(rewards.values()))

        def report(seen: Array) -> TransientFields:
            return (), None, jax.vmap(self._with_derived)(dict(zip(rewards, seen, strict=True)))

        return Observer(lambda pmf: (stacked * pmf).sum(axis=1), report)

    def _rewards(self) -> dict[str, Array]:
        """Each measure by state: [S, B]."""
        return at_each_point(Program.__call__, self.measures, self.dynamics.parameters)

    def _with_derived(self, means: dict[str, Array]) -> dict[str, Array]:
        return means | (at_each_point(Program.__call__, self.derived, self.dynamics.parameters, means) if means else {})


def at_each_point(function: Any, shared: Any, *by_lane: Any) -> Any:
    """`function(shared, *one_point)` in every lane.

    Forward mode keeps a 0/0 in a state that `when` rules out, or at another point, out of the gradient.
    """
    lanes = None if jax.tree.leaves(by_lane) else 1
    in_lanes = jax.vmap(function, in_axes=(None, *[-1] * len(by_lane)), out_axes=-1, axis_size=lanes)
    return forward_mode(in_lanes)(shared, *by_lane)
