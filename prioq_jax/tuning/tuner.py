"""`tune`: read the request, search, and check the answer afresh."""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from prioq_jax.framework.batching.effort import estimated_seconds
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.verbs.starts import Start
from prioq_jax.framework.verbs.transient_setup import Changes, TransientSetup
from prioq_jax.support import float64
from prioq_jax.traffic.trace import Trace
from prioq_jax.tuning import goals as aims
from prioq_jax.tuning import measuring
from prioq_jax.tuning.answer import Optimum, answer_at
from prioq_jax.tuning.cases import Cases
from prioq_jax.tuning.descent import Descender
from prioq_jax.tuning.discrete_quantiles import staircases
from prioq_jax.tuning.evidence import interval_goals, require_an_effect, seconds_to_replay, warn_of_weak_evidence
from prioq_jax.tuning.findings import Findings, Limit
from prioq_jax.tuning.goals import Goal, Limits, Objective
from prioq_jax.tuning.measuring import Problems
from prioq_jax.tuning.scenarios import read_scenarios
from prioq_jax.tuning.search import REPLAYS_IN_A_SEARCH, SOLVES_IN_A_SEARCH, Searches, settings_for
from prioq_jax.tuning.sensitivity import Sensitivity, is_as_good
from prioq_jax.tuning.sizes import Sizes, best_sizes, most_tried_in_full
from prioq_jax.tuning.trajectories import Paths, Score
from prioq_jax.tuning.tuned import Tuned
from prioq_jax.tuning.variables import bounds_of, read_vary


def tune(
    model: Model,
    *,
    vary: Mapping[str, tuple[Values, Values] | range],
    minimize: Objective = None,
    maximize: Objective = None,
    at_most: Limits = None,
    at_least: Limits = None,
    optimizer: Any = None,
    times: Values = None,
    start: Start = "empty",
    changes: Changes = None,
    average: bool = False,
    trace: Trace | None = None,
    scenarios: Any = None,
    scenario_weights: Values = None,
) -> Tuned:
    """Find the settings that make one measure least, or greatest, while others stay within limits.

    Args:
        model: gives every parameter that does not vary. A batch of models is a batch of problems.
        vary: for each parameter, a tuple (lowest, highest) or a `range` of whole numbers. A name such as
            "admit_below[1]" picks one entry of a list.
        minimize: a measure's name, such as "low_loss" or "low_waiting_time_quantile(0.99)", or a function of the
            `Solution` of one point. A dict such as {"service_rate": 1, "total_loss": 100} is a weighted sum.
        maximize: such a measure, in place of `minimize`.
        at_most: a limit for each measure, named or computed in the same way. Arrays of limits broadcast with the model.
        at_least: lower limits, such as {"high_service_level(20)": 0.8}.
        optimizer: an optax optimizer to take the first steps from each start, in place of Adam. It sees each
            parameter scaled to [0, 1]. Quasi-Newton steps then finish on the limits, so its settings matter little.
        times: those of any transient measure, such as "transient_low_loss". Of several, the worst one counts.
        start: where transients and first losses start, as in `transient`.
        changes: parameters that are replaced at given times, as in `transient`.
        average: whether the transient measures are averages from time 0.
        trace: the arrivals for any measure that begins with `replay_`, such as "replay_low_loss". The search then
            uses no derivatives, and every setting sees the same random numbers.
        scenarios: a list of replacements such as [{"rate_low": 0.7}, {"rate_low": 0.9}], or a table with a row for
            each. One setting must meet the limits in them all, and the objective is that of the worst.
        scenario_weights: a number for each scenario, or the name of such a column. The objective is then the weighted
            mean, and the limits still hold in each scenario.

    Returns:
        `.model`, `.values`, `.solution`, `.prices`, `.feasible`, `.converged` and `.history`. If no setting meets the
        limits, `.feasible` is false and the rest describes the closest one.

    >>> import prioq_jax as pq
    >>> queue = pq.PushOut(rate_high=0.2, rate_low=0.9, buffer=30)
    >>> best = pq.tune(queue, vary={"threshold": (0, 29)}, minimize="low_loss", at_most={"high_loss": 1e-6})
    >>> best.feasible, f"{best.solution.high.loss:.3e}"
    (True, '1.000e-06')
    """
    float64.require()
    aims.require_model(model)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ValueError(f"optimizer must be an optax optimizer, such as optax.adam(0.05); got {optimizer!r}")
    setup = TransientSetup(times, start, changes, average)
    context = aims.context_for(model, (minimize, maximize), at_most, at_least, setup, trace)
    request = _TuneCall(
        model, vary, optimizer, _Aims(minimize, maximize, at_most, at_least, context, scenarios, scenario_weights)
    )
    paths = request.search(request.limits)
    answer = request.solved(paths)
    # A whole number or a bound can sit on a limit to the last digit, and a fresh solve may round the other way.
    disputed = (Score.of(paths.ends, request.table).violation == 0) & ~answer.meets(request.table)
    if disputed.any():
        stricter = request.search([limit * (1 - 1e-10 * np.sign(limit)) for limit in request.limits])
        paths = paths.continued(disputed, stricter.take(disputed))
        answer = request.solved(paths)
    return request.result(paths, answer)


class _Aims(NamedTuple):
    minimize: Objective
    maximize: Objective
    at_most: Limits
    at_least: Limits
    context: aims.Context
    scenarios: Any
    scenario_weights: Values


class _TuneCall:
    """A checked call of `tune`. Its paths list the sizes first, then the real parameters, then the goals."""

    def __init__(self, model: Model, vary: Mapping[str, Any], optimizer: Any, targets: _Aims) -> None:
        self.model = model
        self.vary = vary
        self._refusals: dict[Sizes, ValueError] = {}
        self._latest_descender: dict[Sizes, Descender] = {}  # Each holds its size's tables.
        self.variables, self.spans = read_vary(model, vary)
        self.scenarios = read_scenarios(model, targets.scenarios, targets.scenario_weights, vary)
        self._cases = Cases.of(model, self.scenarios)
        example, self.goals, self.limits = self._example(targets)
        require_an_effect(model, self.goals, [*vary, *self.scenarios.replaced])
        self._intervals = interval_goals(model, self.goals)
        bounds = [bound for variable in self.variables for bound in (variable.lower, variable.upper)]
        self.batch = measuring.batch_shape(model, self.goals, [*self.limits, *bounds])
        if 0 in self.batch:
            raise ValueError(f"there is nothing to tune: the batch has the shape {self.batch}")
        self.table = measuring.columns(self.limits, self.batch)
        problems = math.prod(self.batch)
        sizes = math.prod(map(len, self.spans.values()))
        self.settings = settings_for(example, self.goals, len(self.variables), optimizer, problems, sizes)
        solves, replays = (SOLVES_IN_A_SEARCH, REPLAYS_IN_A_SEARCH) if self.variables else (1, 1)
        points = problems * example.count
        solving = estimated_seconds(points * solves, aims.exact_footprint(self.goals, example))
        self.most_in_full = most_tried_in_full(solving + points * replays * seconds_to_replay(self.goals))
        self._cautions = warn_of_weak_evidence(example.models[0], self.goals[1:], self.limits)

    def _sized(self, sizes: Sizes) -> Cases:
        return self._cases.with_numbers(dict(zip(self.spans, sizes, strict=True)))

    def _example(self, targets: _Aims) -> tuple[Cases, tuple[Goal, ...], list[np.ndarray]]:
        """The model at sizes from the ranges where it has the measures; the goals; and their limits."""
        errors = []
        for sizes in itertools.product(*((span[len(span) // 2], span[0], span[-1]) for span in self.spans.values())):
            try:
                cases = self._sized(sizes)
                limited, limits = aims.limit_goals(cases.models[0], targets.at_most, targets.at_least, targets.context)
                objective = aims.objective_goal(cases.models[0], targets.minimize, targets.maximize, targets.context)
                return cases, aims.distinctly_labelled((objective, *limited)), limits
            except ValueError as error:
                errors.append(error)
        raise errors[0]

    def _searches_at(self, sizes: Sizes, limits: list[np.ndarray], among: Any = slice(None)) -> Searches:
        """For some of the problems."""
        cases = self._sized(sizes)
        problems = Problems.of(cases, self.goals, limits, self.batch).take(among)
        bounds = jax.tree.map(lambda leaf: leaf[among], bounds_of(self.model, self.variables, self.batch))
        if sizes not in self._latest_descender:
            names = tuple(variable.name for variable in self.variables)
            self._latest_descender = {sizes: Descender(cases, names, self.goals, problems, self.settings)}
        return Searches(self._latest_descender[sizes], self.variables, problems, bounds)

    def search(self, limits: list[np.ndarray]) -> Paths:
        if not self.spans:
            return self._searches_at((), limits).best_paths()
        count = math.prod(self.batch)
        table = measuring.columns(limits, self.batch)

        @functools.cache
        def at(sizes: Sizes) -> tuple[Paths, Score]:
            points, converged = self._search_at(sizes, limits)
            points = np.concatenate([np.broadcast_to(sizes, (*points.shape[:2], len(sizes))), points], axis=2)
            return Paths(points, converged), Score.of(points[:, -1], table)

        def best(problem: int) -> Paths:
            tried: dict[Sizes, Score] = {}

            def score(sizes: Sizes) -> Score:
                return tried.setdefault(sizes, Score(*(column[problem] for column in at(sizes)[1])))

            winner = best_sizes(list(self.spans.values()), score, self.most_in_full)
            score(winner)  # A lone candidate wins untried.
            if tried.keys() <= self._refusals.keys():
                raise self._refusals[winner]
            solved = [sizes for sizes in tried if sizes != winner and np.isfinite(tried[sizes].violation)]
            ends = np.array([at(sizes)[0].ends[problem] for sizes in [*solved, winner]])
            return Paths(ends[None], at(winner)[0].converged[problem, None])

        return Paths.stacked([best(problem) for problem in range(count)])

    def _search_at(self, sizes: Sizes, limits: list[np.ndarray]) -> Paths:
        count = math.prod(self.batch)
        try:
            if self.variables:
                return self._searches_at(sizes, limits).best_paths()
            measures = measuring.worst(measuring.evaluate_quietly(self.goals, self._sized(sizes), self.batch))
            return Paths(measures[:, None], np.ones(count, bool))
        except ValueError as error:  # Sizes that do not fit together, or are past a limit, cannot be solved.
            self._refusals[sizes] = error
            return Paths(np.full((count, 1, len(self.variables) + len(self.goals)), np.nan), np.zeros(count, bool))

    @property
    def _names(self) -> list[str]:
        return [*self.spans, *(variable.name for variable in self.variables)]

    def solved(self, paths: Paths) -> Optimum:
        found = {name: paths.ends[:, self._names.index(name)].reshape(self.batch) for name in self.vary}
        found = {name: x.astype(int) if isinstance(self.vary[name], range) else x for name, x in found.items()}
        goals = (*self.goals, *itertools.chain(*self._intervals.values()))
        return answer_at(self.model, self._cases, goals, found, self.spans)

    def result(self, paths: Paths, answer: Optimum) -> Tuned:
        names, labels = self._names, [goal.label for goal in self.goals]
        measures, ends = np.split(measuring.worst(answer.goals), [len(labels)], axis=1)
        signs = aims.signs_of(self.goals)
        points = paths.without_pauses().points * np.append(np.ones(len(names)), signs)
        history = np.moveaxis(points, 2, 0).reshape(len(names + labels), *self.batch, -1)
        limited = zip(self.goals[1:], self.limits, strict=True)
        bounds = {name: (span[0], span[-1]) for name, span in self.spans.items()}
        return Tuned(
            model=answer.model,
            values={name: self._shaped(x) for name, x in answer.values.items()},
            solution=answer.solution,
            feasible=self._shaped(answer.meets(self.table)),
            converged=self._shaped(~np.isnan(measures).any(axis=1) & paths.converged),
            history=dict(zip(names + labels, history, strict=True)),
            _objective=labels[0],
            _superlative="least" if self.goals[0].sign > 0 else "greatest",
            _measures=dict(zip(labels, (measures * signs).T.reshape(-1, *self.batch), strict=True)),
            _limits=tuple(Limit(goal.label, goal.sign * limit, is_upper=goal.sign > 0) for goal, limit in limited),
            _bounds=bounds | {variable.name: (variable.lower, variable.upper) for variable in self.variables},
            _thresholds=tuple(variable.name for variable in self.variables if variable.is_threshold),
            _intervals=dict(zip(self._intervals, ends.T.reshape(-1, 2, *self.batch), strict=True)),
            _cautions=tuple(self._cautions),
            _findings=self._findings(paths, answer),
        )

    def _findings(self, paths: Paths, answer: Optimum) -> Findings:
        prices, alternatives = self._sensitivity(paths)
        for k in staircases(self.goals, self.model):
            prices[prices[:, k - 1] != 0, k - 1] = np.nan
        signs = aims.signs_of(self.goals)
        missed = ~answer.meets(self.table)
        prices[missed] = alternatives[missed] = np.nan
        return Findings(
            formula=aims.formula_of(self.goals[0]),
            scenarios=tuple(map(self.scenarios.label, range(len(self.scenarios.replacements)))),
            is_weighted=self.scenarios.weights is not None,
            goals=answer.goals[..., : len(signs)] * signs,
            prices=signs[0] * signs[1:] * prices,
            alternatives=dict(zip(self._names, alternatives.T, strict=True)),
        )

    def _sensitivity(self, paths: Paths) -> Sensitivity:
        found = Sensitivity.unknown(len(self.table), len(self.limits), len(self._names))
        count = len(self.spans)
        if self.variables:
            chosen, which = np.unique(paths.ends[:, :count].astype(int), axis=0, return_inverse=True)
            for k, sizes in enumerate(chosen.tolist()):
                among = np.flatnonzero(which == k)
                own = self._searches_at(tuple(sizes), self.limits, among).sensitivity(paths.ends[among, count:])
                found.prices[among], found.alternatives[among, count:] = own
        # The paths list the other sizes that were tried.
        ties = is_as_good(
            Score.of(paths.points, self.table[:, None]), Score.of(paths.ends[:, None], self.table[:, None])
        )
        is_another = ties[..., None] & (paths.points != paths.ends[:, None])[..., :count]
        others = np.where(is_another, paths.points[..., :count], -1).max(axis=1)
        found.alternatives[:, :count] = np.where(others < 0, np.nan, others)
        return found

    def _shaped(self, flat: np.ndarray) -> Values:
        return flat.reshape(self.batch) if self.batch else flat.item()
