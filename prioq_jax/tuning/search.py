"""The best real parameters of a model whose sizes are fixed.

A scan of the whole box picks the starts, and descents from them treat whole numbers as real. Then the best point
walks over *cells*: a whole-number parameter is held at one value, and a real threshold between two neighbouring whole
numbers, where every measure is smooth. The walk ends when no neighbouring cell holds a better point.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from prioq_jax.models.core.model import Model
from prioq_jax.tuning.descent import NEWTON_STEPS, OPTIMIZER_STEPS, Descender
from prioq_jax.tuning.goals import Goal, Problems, columns
from prioq_jax.tuning.newton import ROUNDING, Box
from prioq_jax.tuning.paths import Paths, Score
from prioq_jax.tuning.variables import Variable, present_value

_MOST_STARTS = 8
_MOST_ROUNDS = 200
# Up to this many combinations of whole numbers are all tried: when each is one solve, and when each is a descent.
_MOST_SOLVES, _MOST_DESCENTS = 4096, 64
# Problems that are searched together, which bounds the memory of their paths.
_GROUP = 1024


def best_paths(
    model: Model,
    variables: Sequence[Variable],
    goals: tuple[Goal, ...],
    limits: Sequence[np.ndarray],
    batch: tuple[int, ...],
    optimizer: Any,
) -> Paths:
    """For each problem of the flattened batch, the path to its best point."""
    count = math.prod(batch)
    lanes = 1024 if jax.default_backend() != "cpu" else 8 if count < 64 else 128
    descender = Descender(tuple(variable.name for variable in variables), goals, optimizer, lanes)
    problems = Problems.of(model, goals, limits, batch)
    ends = [(variable.lower, variable.upper, present_value(model, variable)) for variable in variables]
    lower, upper, present = (columns(arrays, batch) for arrays in zip(*ends, strict=True))
    groups = [slice(first, first + _GROUP) for first in range(0, count, _GROUP)]
    searches = (_Search(descender, variables, problems.take(k), lower[k], upper[k]).run(present[k]) for k in groups)
    return Paths.stacked(list(searches))


class _Search:
    def __init__(
        self, descender: Descender, variables: Sequence[Variable], problems: Problems, lower: Any, upper: Any
    ) -> None:
        self.descender, self.problems, self.lower, self.upper = descender, problems, lower, upper
        self.everyone, self.size = np.arange(len(lower)), len(variables)
        self.strides = np.array([variable.stride for variable in variables])
        self.whole = self.strides > 0
        self.kinked = np.array([variable.is_threshold for variable in variables]) & ~self.whole

    def run(self, present: np.ndarray) -> Paths:
        counts = (self.upper[0] - self.lower[0]) // np.maximum(self.strides, 1) * self.whole + 1
        if self.whole.all() and counts.prod() <= _MOST_SOLVES:
            return self._try_all(self._lattice(counts))
        paths = self._descend_from_scan(present)
        if self.whole.any():
            x = self._rounded(paths.ends[:, : self.size])
            starts = x[:, None] + self._offsets()
            if counts.prod() <= _MOST_DESCENTS:
                starts = np.where(self.whole, self._lattice(counts), x[:, None])
            paths = paths.continued(self.everyone, self._best_in_cells(self.everyone, starts))
        return self._on_whole_numbers(self._walk(paths))

    def _lattice(self, counts: np.ndarray) -> np.ndarray:
        return self.lower[0] + self.strides * np.indices(counts.astype(int).tolist()).reshape(self.size, -1).T

    def _rounded(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.whole, self.lower + self.strides * np.round((x - self.lower) / self.strides.clip(1)), x)

    def _try_all(self, lattice: np.ndarray) -> Paths:
        found = []
        for group in np.array_split(self.everyone, math.ceil(len(self.everyone) * len(lattice) / 2**18)):
            owners = np.repeat(group, len(lattice))
            tried = self.descender.measure(self.problems.take(owners), np.tile(lattice, (len(group), 1)))
            found.append(self._best(owners, tried))
        return Paths.stacked(found)

    def _descend_from_scan(self, present: np.ndarray) -> Paths:
        """Start from the points of the scan that are better than those around them."""
        design, neighbours = _scan(self.size)
        lower, upper = self.lower[:, None], self.upper[:, None]
        with np.errstate(all="ignore"):
            wide = (lower > 0) & (upper > 100 * lower)
            x = np.where(wide, lower * (upper / lower) ** design, lower + design * (upper - lower))
        x = np.concatenate([np.where(design == 1, upper, x.clip(lower, upper)), present[:, None]], axis=1)
        owners = np.repeat(self.everyone, x.shape[1])
        scanned = self._descend(owners, x.reshape(-1, self.size)).ends.reshape(*x.shape[:2], -1)

        score = Score.of(scanned, self.problems.limits[:, None])
        ranks = np.lexsort((score.objective, score.violation)).argsort(axis=1)
        valleys = np.pad(ranks[:, :-1] < ranks[:, neighbours].min(axis=2), [(0, 0), (0, 1)])
        promising = valleys | (ranks < min(2 * self.size - 1, _MOST_STARTS // 2))
        order = np.where(promising, ranks, ranks.shape[1]).argsort(axis=1).argsort(axis=1)
        owners, chosen = np.nonzero(promising & (order < _MOST_STARTS))
        explore = 0 if self.descender.optimizer is None else OPTIMIZER_STEPS
        return self._best(owners, self._descend(owners, x[owners, chosen], explore=explore, finish=NEWTON_STEPS))

    def _walk(self, paths: Paths) -> Paths:
        """A point's own cell is among those tried, since a fresh descent mends one that misjudged the curvature."""
        walking = self.everyone
        for _ in range(_MOST_ROUNDS):
            here, limits = paths.ends[walking], self.problems.limits[walking]
            sequels = self._best_in_cells(walking, here[:, None, : self.size] + self._offsets())
            old, new = Score.of(here, limits), Score.of(sequels.ends, limits)
            crossed = (np.floor(sequels.ends) != np.floor(here))[:, : self.size][:, self.whole | self.kinked].any(
                axis=1
            )
            taken = np.where(crossed, new.beats(old), ~old.beats(new))
            paths = paths.continued(walking[taken], sequels.take(taken))
            walking = walking[taken & (crossed | new.beats(old, by=1e-8))]
            if not len(walking):
                break
        return Paths(paths.points, paths.converged & ~np.isin(self.everyone, walking))

    def _offsets(self) -> np.ndarray:
        """To the cell itself, and to its neighbours along up to three axes at once."""
        choices = [(0, -step, step) if step else (0,) for step in self.strides + self.kinked]
        axes = 3 if (self.whole | self.kinked).sum() <= 4 else 1
        moves = (
            dict(zip(moving, steps, strict=True))
            for count in range(axes + 1)
            for moving in itertools.combinations(range(self.size), count)
            for steps in itertools.product(*(choices[k][1:] for k in moving))
        )
        return np.array([[move.get(k, 0) for k in range(self.size)] for move in moves])

    def _best_in_cells(self, rows: np.ndarray, starts: np.ndarray) -> Paths:
        """For each problem of `rows`, the best descent from its starts [rows, start, n], each kept within its cell."""
        lower, upper = self.lower[rows, None], self.upper[rows, None]
        exists = np.where(self.kinked, np.floor(starts) == np.floor(starts.clip(lower, upper)), True).all(axis=2)
        exists &= np.where(self.whole, starts == starts.clip(lower, upper), True).all(axis=2)
        owners, x = rows[np.nonzero(exists)[0]], starts.clip(lower, upper)[exists]
        # A cell stops short of its upper end, where the derivative is that of the next cell.
        floor, ceiling = np.floor(x), np.nextafter(np.floor(x) + 1, 0)
        least = np.where(self.whole, x, np.where(self.kinked, floor, -np.inf))
        most = np.where(self.whole, x, np.where(self.kinked, ceiling, np.inf))
        return self._best(owners, self._descend(owners, x, least, most, finish=NEWTON_STEPS), favour_first=True)

    def _on_whole_numbers(self, paths: Paths) -> Paths:
        """A threshold at the upper end of its cell is the next whole number, but for rounding."""
        x = paths.points[..., : self.size]
        whole = np.nextafter(x, np.inf)
        x[:] = np.where(self.kinked & (whole == np.ceil(x)) & (whole <= self.upper[:, None]), whole, x)
        return paths

    def _descend(
        self, owners: np.ndarray, x: np.ndarray, least: Any = -np.inf, most: Any = np.inf, **steps: int
    ) -> Paths:
        box = Box(np.maximum(self.lower[owners], least), np.minimum(self.upper[owners], most))
        return self.descender.descend(self.problems.take(owners), x, box, **steps)

    def _best(self, owners: np.ndarray, paths: Paths, *, favour_first: bool = False) -> Paths:
        score = Score.of(paths.ends, self.problems.limits[owners])
        if favour_first:
            favour = ROUNDING * (np.diff(owners, prepend=-1) > 0) * abs(np.nan_to_num(score.objective))
            score = score._replace(objective=score.objective - favour)
        return paths.take(score.best_of_each(owners))


@functools.cache
def _scan(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points [K, size] that cover the unit cube and its faces, and each one's nearest others."""
    if size <= 3:
        side = {1: 13, 2: 9, 3: 6}[size]
        design = np.indices([side] * size).reshape(size, -1).T / (side - 1)
    else:
        from scipy.stats import qmc

        design = (1.2 * qmc.Sobol(size, scramble=False).random(256) - 0.1).clip(0, 1)
    distances = np.linalg.norm(design[:, None] - design, axis=2)
    nearest = distances.argsort(axis=1, kind="stable")[:, 1 : 2 * size + 1]
    return design, nearest
