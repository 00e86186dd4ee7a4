"""The best real parameters of a model whose sizes are fixed.

A scan of the whole box picks the starts, and descents from them treat whole numbers as real. Then the best point
walks over *cells*: a whole-number parameter is held at one value, and a real threshold between two neighbouring whole
numbers, where every measure is smooth. The walk ends when no neighbouring cell holds a better point.
A parameter in which the measures are a staircase is zoomed in on before that, without its slopes. A replay has no
slopes at all, so a search with a trace only scans and zooms.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import optax

from prioq_jax.framework import inspection
from prioq_jax.framework.batching import effort
from prioq_jax.framework.batching.threads import cores
from prioq_jax.framework.batching.work import Work
from prioq_jax.machinery.backend import is_cpu
from prioq_jax.machinery.compilation.executables import Optimisation
from prioq_jax.machinery.padding import Padding
from prioq_jax.tuning.cases import Cases
from prioq_jax.tuning.descent import NEWTON_STEPS, OPTIMIZER_STEPS, Descender, Settings
from prioq_jax.tuning.evidence import seconds_to_replay
from prioq_jax.tuning.excess import excess
from prioq_jax.tuning.goals import Goal, exact_footprint, trace_of
from prioq_jax.tuning.measuring import Problems
from prioq_jax.tuning.newton import Box
from prioq_jax.tuning.scan import promising, scan_points
from prioq_jax.tuning.sensitivity import Sensitivity, is_as_good, prices_of, probes, pulls_at
from prioq_jax.tuning.sizes import SECONDS_TO_SPEND
from prioq_jax.tuning.trajectories import Paths, Score
from prioq_jax.tuning.variables import Bounds, Variable
from prioq_jax.tuning.zoom import combed, zoomed

# Its momentum carries a start over ridges that Newton steps would stop at. In one parameter the scan sees past them.
_ADAM = optax.adam(0.05)
_MOST_ROUNDS = 200
# Up to this many combinations of whole numbers are all tried: when each is one solve, and when each is a descent.
_MOST_SOLVES, _MOST_DESCENTS = 4096, 64
# Problems that are searched together, which bounds the memory of their paths.
_GROUP = 1024
# From this footprint on a solver takes one point at a time, so a lane that has ended would only add work.
_SOLVED_ALONE = 2**17
# Roughly what one problem costs at one size, derivatives included.
SOLVES_IN_A_SEARCH = 1024
REPLAYS_IN_A_SEARCH = 128
# A replay jitters, so more points in a zoom and further starts find better ones. They get a part of the time to spend.
_SHARE_FOR_MORE, _MOST_DENSITY = 8, 4


def settings_for(
    cases: Cases, goals: Sequence[Goal], variables: int, optimizer: Any, problems: int, sizes: int
) -> Settings:
    """For a search of so many problems at each of so many sizes, of which the cases' are typical."""
    footprint, is_replayed = exact_footprint(goals, cases), trace_of(goals) is not None
    if is_replayed and optimizer is not None:
        raise ValueError("a replay has no derivative for an optimizer to follow; with a trace, leave optimizer out")
    is_alone = is_replayed or footprint > _SOLVED_ALONE
    lanes = _lanes_for(problems, cases.count, is_alone=is_alone)
    points = SOLVES_IN_A_SEARCH * problems * cases.count
    model = cases.models[0]
    if sizes > 1 or is_replayed:
        padding = effort.padding_among_many(points, footprint)
    else:
        padding = effort.padding_by_history(("tune", type(model)), inspection.form(model), points, footprint)
    # With few lanes there is little to vectorise, whatever the padding.
    optimisation = effort.optimisation_for(Padding.LOOSE if lanes <= 8 else padding, points * sizes * footprint)
    default = _ADAM if variables > 1 else None
    if is_replayed:
        # A thread for each core would hold a large exact solver's memory once for each.
        return Settings(None, False, lanes, padding, Optimisation.LIGHT, 1 if footprint > _SOLVED_ALONE else cores())
    # A thread holds a whole chunk, whose values come once more for each slope.
    chunk = Work(lanes * cases.count * (1 + variables) * max(footprint, 1), most_lanes=1)
    threads = chunk.threads(SOLVES_IN_A_SEARCH * problems // lanes) if lanes > 8 else 1
    explorer = default if optimizer is None else optimizer
    return Settings(explorer, optimizer is not None, lanes, padding, optimisation, threads)


def _lanes_for(problems: int, scenarios: int, *, is_alone: bool) -> int:
    """Wide chunks share the cost of a call, and narrow ones wait less for their slowest descent."""
    if not is_cpu():
        return 1024
    if is_alone:
        return 1
    if problems < 64 or scenarios > 8:
        return 8
    return 128 if problems < 512 else 256


class Searches:
    """A batch of problems whose sizes are fixed. Its results have the problems in a flat list."""

    def __init__(self, descender: Descender, variables: Sequence[Variable], problems: Problems, bounds: Bounds) -> None:
        count = len(problems.picks)
        self._seconds_to_replay = seconds_to_replay(descender.goals) * count * descender.scenarios
        self._groups = [slice(first, first + _GROUP) for first in range(0, count, _GROUP)]
        self._searches = [
            _Search(descender, variables, problems.take(k), *(own[k] for own in bounds)) for k in self._groups
        ]

    def best_paths(self) -> Paths:
        """For each problem, the path to its best point."""
        if self._seconds_to_replay:
            affordable = SECONDS_TO_SPEND / self._seconds_to_replay
            return Paths.stacked([search.run_without_slopes(affordable) for search in self._searches])
        return Paths.stacked([search.run() for search in self._searches])

    def sensitivity(self, ends: np.ndarray) -> Sensitivity:
        """At the ends of those paths."""
        pairs = zip(self._searches, self._groups, strict=True)
        parts = [search.sensitivity(ends[k], has_slopes=not self._seconds_to_replay) for search, k in pairs]
        return Sensitivity(*map(np.concatenate, zip(*parts, strict=True)))


class _Search:
    """Rows of points and paths belong to the problems that an array `owners` lists, in ascending order."""

    def __init__(
        self,
        descender: Descender,
        variables: Sequence[Variable],
        problems: Problems,
        lower: Any,
        upper: Any,
        present: Any,
    ) -> None:
        self.descender = descender
        self.problems = problems
        self.lower, self.upper, self.present = lower, upper, present
        self.everyone = np.arange(len(lower))
        self.size = len(variables)
        self.strides = np.array([variable.stride for variable in variables])
        self.whole = self.strides > 0
        self.kinked = np.array([variable.is_threshold for variable in variables]) & ~self.whole
        self.stepwise = np.array([variable.is_stepwise for variable in variables]) & ~self.whole
        self.counts = np.where(self.whole, (upper[0] - lower[0]) // self.strides.clip(1) + 1, 1)

    def run(self) -> Paths:
        if self.whole.all() and self.counts.prod() <= _MOST_SOLVES:
            return self._try_all()
        owners, descents = self._descend_from_scan()
        paths = self._best(owners, descents)
        if self.whole.any():
            paths = paths.continued(self.everyone, self._best_whole(owners, descents.ends, paths.ends))
        if self.stepwise.any():
            only_stepwise = self.stepwise.all()
            held = (
                self._best_as_they_are if only_stepwise else functools.partial(self._best_in_cells, held=self.stepwise)
            )
            paths = zoomed(paths, self.lower, self.upper, self.problems.limits, self.stepwise, held)
        return self._on_whole_numbers(self._walk(paths))

    def run_without_slopes(self, affordable: float) -> Paths:
        """For each problem, so many points are `affordable`."""
        if self.whole.all() and self.counts.prod() <= min(max(affordable, REPLAYS_IN_A_SEARCH), _MOST_SOLVES):
            return self._try_all()
        x = scan_points(self.lower, self.upper, self.present)
        scanned = self._measure(*_rows(self.everyone, x))
        score = Score.of(scanned.ends.reshape(*x.shape[:2], -1), self.problems.limits[:, None])
        zooms = affordable // (_SHARE_FOR_MORE * self.size**2 * REPLAYS_IN_A_SEARCH)
        density = int(np.clip(zooms, 1, _MOST_DENSITY))
        owners, chosen = promising(score, self.size, most=int(max(zooms // density, 1)))

        def best_of(starts: np.ndarray, points: np.ndarray) -> Paths:
            paths = self._measure(owners[starts], points)
            return paths.take(Score.of(paths.ends, self.problems.limits[owners[starts]]).best_of_each(starts))

        boxes = (self.lower[owners], self.upper[owners], self.problems.limits[owners])
        ends = zoomed(scanned.take(owners * x.shape[1] + chosen), *boxes, np.ones(self.size, bool), best_of, density)
        limits = self.problems.limits
        paths = combed(self._best(owners, ends), self.lower, self.upper, limits, self._best_as_they_are, density)
        return self._step_over_whole_numbers(paths)

    def sensitivity(self, ends: np.ndarray, *, has_slopes: bool) -> Sensitivity:
        x, limits = ends[:, : self.size], self.problems.limits
        has_slopes &= not self.whole.all()
        pulls = np.full(limits.shape, np.nan)
        if has_slopes and limits.size:
            box = Box(self.lower, self.upper)
            is_at_a_kink = self.stepwise | (self.kinked & (abs(x - np.round(x)) < 1e-9))
            pulls = pulls_at(self.descender.points(self.problems, x, box), box, self.whole, is_at_a_kink)
        alternatives = self._alternatives(ends, np.nansum(pulls, axis=1), has_slopes)
        return Sensitivity(prices_of(pulls, ends[:, self.size], limits), alternatives)

    def _alternatives(self, ends: np.ndarray, pulls: np.ndarray, has_slopes: bool) -> np.ndarray:
        """Move each parameter, and tune the real ones among the others again, since the optimum may be a ridge."""
        x, limits = ends[:, : self.size], self.problems.limits
        best = Score.of(ends, limits)
        values = probes(x, self.lower, self.upper, self.strides)
        owners, axes, sides = np.nonzero(~np.isnan(values) & (best.violation == 0)[:, None, None])
        found = np.full(x.shape, np.nan)
        if not len(owners):
            return found
        values, is_moved = values[owners, axes, sides], axes[:, None] == np.arange(self.size)
        starts = np.where(is_moved, values[:, None], x[owners])
        if has_slopes:
            least, most = (np.where(is_moved | self.whole, starts, end) for end in (-np.inf, np.inf))
            tried = self._descend(owners, starts, least, most, finish=NEWTON_STEPS * (self.size > 1))
        else:
            tried = self._measure(owners, starts)
        ties = is_as_good(Score.of(tried.ends, limits[owners]), Score(*(own[owners] for own in best)), pulls[owners])
        found[owners[ties], axes[ties]] = values[ties]
        return found

    def _step_over_whole_numbers(self, paths: Paths) -> Paths:
        """Until no neighbouring one is better."""
        walking = self.everyone if self.whole.any() else self.everyone[:0]
        while len(walking):
            here, limits = paths.ends[walking], self.problems.limits[walking]
            sequels = self._best_as_they_are(*_rows(walking, here[:, None, : self.size] + _offsets(self.strides)))
            better = Score.of(sequels.ends, limits).beats(Score.of(here, limits))
            paths = paths.continued(
                walking[better], sequels.take(better)._replace(converged=paths.converged[walking[better]])
            )
            walking = walking[better]
        return paths

    def _measure(self, owners: np.ndarray, x: np.ndarray) -> Paths:
        """At the nearest points that are allowed. Those that then fall together are measured once."""
        allowed = self._rounded(owners, x.clip(self.lower[owners], self.upper[owners]))
        distinct, places = np.unique(np.column_stack([owners, allowed]), axis=0, return_inverse=True)
        return self.descender.measure(self.problems.take(distinct[:, 0].astype(int)), distinct[:, 1:]).take(places)

    def _best_as_they_are(self, owners: np.ndarray, x: np.ndarray) -> Paths:
        return self._best(owners, self._measure(owners, x))

    def _rounded(self, owners: np.ndarray, x: np.ndarray) -> np.ndarray:
        lower = self.lower[owners]
        return np.where(self.whole, lower + self.strides * np.round((x - lower) / self.strides.clip(1)), x)

    def _lattice(self) -> np.ndarray:
        return self.lower[0] + self.strides * np.indices(self.counts.astype(int).tolist()).reshape(self.size, -1).T

    def _try_all(self) -> Paths:
        lattice = self._lattice()
        found = []
        for group in np.array_split(self.everyone, math.ceil(len(self.everyone) * len(lattice) / 2**18)):
            owners = np.repeat(group, len(lattice))
            tried = self.descender.measure(self.problems.take(owners), np.tile(lattice, (len(group), 1)))
            # As in a descent, equals are told apart by how much of the limits they use.
            used = excess(tried.ends[:, self.size + 1 :], self.problems.limits[owners]).max(axis=1, initial=-1).round(9)
            found.append(self._best(owners, tried.take(np.lexsort((-used, owners)))))
        return Paths.stacked(found)

    def _descend_from_scan(self) -> tuple[np.ndarray, Paths]:
        x = scan_points(self.lower, self.upper, self.present)
        scanned = self._descend(*_rows(self.everyone, x)).ends.reshape(*x.shape[:2], -1)
        owners, chosen = promising(Score.of(scanned, self.problems.limits[:, None]), self.size)
        direct = self._descend(owners, x[owners, chosen], finish=NEWTON_STEPS)
        if self.descender.optimizer is None:
            return owners, direct
        # An optimizer may as well carry a start out of a narrow valley as into a better one, so both ways are taken.
        explored = self._descend(owners, x[owners, chosen], explore=OPTIMIZER_STEPS, finish=NEWTON_STEPS)
        plain, bold = (Score.of(paths.ends, self.problems.limits[owners]) for paths in (direct, explored))
        better = plain.beats(bold, by=1e-8)
        return owners, explored.continued(better, direct.take(better))

    def _best_whole(self, owners: np.ndarray, ends: np.ndarray, best: np.ndarray) -> Paths:
        """Try the whole numbers around the end of each descent; and if there are few in all, every one."""
        x = self._rounded(owners, ends[:, : self.size])
        starts = [_rows(owners, x[:, None] + _offsets(self.strides))]
        if self.counts.prod() <= _MOST_DESCENTS:
            starts.append(_rows(self.everyone, np.where(self.whole, self._lattice(), best[:, None, : self.size])))
        table = np.vstack([np.column_stack(pair) for pair in starts])
        table = table[np.unique(np.round(table, 6), axis=0, return_index=True)[1]]
        return self._best_in_cells(table[:, 0].astype(int), table[:, 1:])

    def _walk(self, paths: Paths) -> Paths:
        """A point's own cell is among those tried, since a fresh descent mends one that misjudged the curvature."""
        walking = self.everyone[~self._cornered(paths)]
        offsets = _offsets(self.strides + self.kinked)
        for _ in range(_MOST_ROUNDS):
            if not len(walking):
                break
            here = paths.ends[walking]
            limits = self.problems.limits[walking]
            sequels = self._best_in_cells(*_rows(walking, here[:, None, : self.size] + offsets))
            old = Score.of(here, limits)
            new = Score.of(sequels.ends, limits)
            crossed = (np.floor(sequels.ends) != np.floor(here))[:, np.flatnonzero(self.whole | self.kinked)].any(1)
            taken = np.where(crossed, new.beats(old), ~old.beats(new))
            paths = paths.continued(walking[taken], sequels.take(taken))
            paths.converged[walking] |= ~new.beats(old, by=1e-10)
            walking = walking[taken & (crossed & self.whole.any() | new.beats(old, by=1e-8))]
        return Paths(paths.points, paths.converged & ~np.isin(self.everyone, walking))

    def _cornered(self, paths: Paths) -> np.ndarray:
        """A lone real parameter that has run into a limit has nowhere to walk."""
        past = excess(paths.ends[:, self.size + 1 :], self.problems.limits).max(axis=1, initial=-np.inf)
        return (self.size == 1) & ~self.whole[0] & paths.converged & (past > -1e-7) & (past < 0)

    def _best_in_cells(self, owners: np.ndarray, starts: np.ndarray, held: Any = False) -> Paths:
        """Each owner's best descent, where each is kept within the cell of its start, if that is in the box."""
        x = starts.clip(self.lower[owners], self.upper[owners])
        inside = np.where(self.kinked, np.floor(x) == np.floor(starts), x == starts).all(axis=1)
        owners, x = owners[inside], x[inside]
        # A cell stops short of its upper end, where the derivative is that of the next cell.
        least = np.select([self.whole | held, self.kinked], [x, np.floor(x)], -np.inf)
        most = np.select([self.whole | held, self.kinked], [x, np.nextafter(np.floor(x) + 1, 0)], np.inf)
        return self._best(owners, self._descend(owners, x, least, most, finish=NEWTON_STEPS))

    def _on_whole_numbers(self, paths: Paths) -> Paths:
        """Make a threshold whole that is all but whole, unless a measure depends on the difference."""
        x = paths.ends[:, : self.size]
        whole = np.round(x)
        near = self.kinked & (abs(x - whole) < 1e-5) & (whole >= self.lower) & (whole <= self.upper)
        owners = np.flatnonzero((near & (x != whole)).any(axis=1))
        if not len(owners):
            return paths
        x, least, most = (np.where(near, whole, otherwise)[owners] for otherwise in (x, -np.inf, np.inf))
        sequels = self._descend(owners, x, least, most, finish=NEWTON_STEPS)
        here = paths.ends[owners]
        old, new = (Score.of(points, self.problems.limits[owners]) for points in (here, sequels.ends))
        alike = np.isclose(sequels.ends, here, rtol=1e-4, atol=0)[:, self.size :].all(axis=1)
        taken = alike & ~old.beats(new, by=1e-8)
        return paths.continued(owners[taken], sequels.take(taken)._replace(converged=paths.converged[owners[taken]]))

    def _descend(
        self, owners: np.ndarray, x: np.ndarray, least: Any = -np.inf, most: Any = np.inf, **steps: int
    ) -> Paths:
        box = Box(np.maximum(self.lower[owners], least), np.minimum(self.upper[owners], most))
        return self.descender.descend(self.problems.take(owners), x, box, **steps)

    def _best(self, owners: np.ndarray, paths: Paths) -> Paths:
        return paths.take(Score.of(paths.ends, self.problems.limits[owners]).best_of_each(owners))


def _rows(owners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Several points for each owner, [R, K, n], as a flat list."""
    return np.repeat(owners, points.shape[1]), points.reshape(-1, points.shape[2])


def _offsets(strides: np.ndarray) -> np.ndarray:
    """From a cell to itself, and to its neighbours: along up to three axes at once, unless that makes too many."""
    axes = np.flatnonzero(strides).tolist()
    most = 3 if len(axes) <= 4 else 2 if len(axes) <= 8 else 1
    moves = (
        dict(zip(moving, signs, strict=True))
        for count in range(most + 1)
        for moving in itertools.combinations(axes, count)
        for signs in itertools.product((-1, 1), repeat=count)
    )
    return strides * np.array([[move.get(k, 0) for k in range(len(strides))] for move in moves])
