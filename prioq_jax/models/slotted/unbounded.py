"""`distribution()` and `transient()` where a count has no bound: an infinite buffer, or the FIFO start.

Arrays need a size before the answer is known. So each kernel measures what its size left out. With concrete values
the size grows until that is nothing; with traced ones, such a point fails as NOT_CONVERGED.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.markov.clock import NEGLIGIBLE
from prioq_jax.markov.forward_mode import forward_mode
from prioq_jax.markov.sums import by_sum
from prioq_jax.models.core import course
from prioq_jax.models.core.arrays import Values, is_traced
from prioq_jax.models.core.blocks import PerPoint, Work, map_points
from prioq_jax.models.core.course import Start
from prioq_jax.models.core.distribution import Distribution
from prioq_jax.models.core.parameters import SUM_TOLERANCE, Size
from prioq_jax.models.core.status import Status, failed_where, warn_of_failures
from prioq_jax.models.core.transient import Transient
from prioq_jax.models.slotted import clock, curves, fifo, rules
from prioq_jax.models.slotted.arrivals import Switch

if TYPE_CHECKING:
    from prioq_jax.models.slotted.model import Slotted

Result = TypeVar("Result", Transient, Distribution)

DEFAULT_CUT = 127
_UNSEEN = 1e-14
_SETTLED = 1e-12
_MOST_IN_FIFO = 4096
_MOST_STATES = 2**20
_LARGEST_START = 10_000


def from_any_start(model: "Slotted", start: Start, follow: Callable[[Start], Result]) -> Result:
    """`follow(start)`, which need not know the start "fifo"."""
    if not isinstance(start, str) or start == "empty":
        return follow(start)
    if start != "fifo":
        raise ValueError(f'start must be "empty", "fifo", a count for each class, or a Distribution; got {start!r}')
    if model.arrivals is not None:
        raise ValueError('start "fifo" needs rate_high and rate_low; with a table, give counts or a Distribution')

    def attempt(sizes: tuple[int, ...]) -> tuple[Any, Array]:
        work = Work(6 * sizes[0] ** 2, 8, math.prod(min(sizes[0], n + 2) for n in model._limits))  # type: ignore[arg-type]
        return map_points(_fifo_block, model, work, subject='Slotted start "fifo"', static=sizes)

    pmf, status = _grown(attempt, (512 if is_traced(model) else 128,), lambda sizes: sizes[0] <= _MOST_IN_FIFO, 2)
    pmf = jnp.where(status[..., None, None] == Status.OK, pmf, jnp.zeros(pmf.shape[-2:]).at[0, 0].set(1))
    result = follow(Distribution(pmf, np.zeros(()), None, status, rules.AXES, (0, 0)))
    warn_of_failures(status, 'Slotted start "fifo"')
    status = jnp.where(status == Status.OK, result.status, status)
    times = {name: getattr(result, name) for name in ("time", "times") if hasattr(result, name)}
    blank = _blank(dataclasses.replace(result, **dict.fromkeys(times)), status)  # type: ignore[arg-type]
    return dataclasses.replace(blank, status=status, **times)


def distribution(model: "Slotted", time: Values, start: Start, cut: Any) -> Distribution:
    cuts = _checked_cuts(model, cut)
    if time is not None:
        return from_any_start(model, start, lambda start: _distribution_at(model, time, start, cuts))
    work = model._series_work(cuts[1] + 1, 8 * math.prod(n + 2 for n in cuts))
    (pmf, beyond), status = map_points(_stationary_block, model, work, subject="Slotted.distribution()", static=(cuts,))
    return Distribution(pmf, beyond, None, status, rules.AXES, (0, 0))


def transient(model: "Slotted", times: Values, start: Start) -> Transient:
    times = course.checked_times("times", times, discrete=True)
    if math.isinf(min(model._limits)):
        box = _start_box(start)
        largest_batch = None if model.arrivals is None else sum(model.arrivals.shape[-2:]) - 2
        size = curves.length(min(_latest(times), clock.MOST_SLOTS), sum(box.shape[-2:]) - 2, largest_batch)
        result, status = map_points(
            _curves_block,
            model,
            Work(32 * size + 3 * math.prod(box.shape[-2:]) + 32 * times.size, 32, 16 * times.size),
            subject="Slotted.transient()",
            each=[PerPoint(box, 2)],
            shared=[times.ravel()],
            static=(size, _latest(times) > clock.NEVER_LATE),
        )
    else:
        room = 64 * math.ceil(min(1 + _latest(times) / 32, 8))
        result, status = _follow(model, "transient", times, start, [n + room for n in _most_at_start(start)], None)
    return Transient(*course.with_time_axes(result, status.ndim, times), jnp.asarray(times), status)  # type: ignore[call-arg]


def _distribution_at(model: "Slotted", time: Values, start: Start, cuts: tuple[int, int]) -> Distribution:
    times = course.checked_times("time", time, discrete=True)
    room = 16 if _latest(times) < 15 else 64
    sizes = [max(most, cut) + room for most, cut in zip(_most_at_start(start), cuts, strict=True)]
    result, status = _follow(model, "distribution", times, start, sizes, cuts)
    pmf, beyond = course.with_time_axes(result, status.ndim, times)
    return Distribution(pmf, beyond, jnp.asarray(times), status, rules.AXES, (0, 0))


def _follow(
    model: "Slotted", verb: str, times: Values, start: Start, sizes: list[int], cuts: tuple[int, int] | None
) -> tuple[Any, Array]:
    """Step the joint law, with a finite buffer that is never felt in place of each infinite one."""

    def attempt(sizes: tuple[int, ...]) -> tuple[Any, Array]:
        vector = course._start_vector(model._unchecked(buffer_high=sizes[0], buffer_low=sizes[1]), start)
        output = times.size * (16 if cuts is None else math.prod(n + 1 for n in cuts))
        return map_points(
            _joint_block,
            model,
            Work(24 * vector.shape[-1] + 2 * output, 8, output),
            subject=f"Slotted.{verb}()",
            each=[PerPoint(vector, 1)],
            shared=[times.ravel()],
            static=(sizes, cuts, _latest(times) > clock.NEVER_LATE, isinstance(start, Distribution)),
        )

    first = tuple(size if math.isinf(limit) else int(limit) for size, limit in zip(sizes, model._limits, strict=True))
    result, status = _grown(attempt, first, lambda sizes: math.prod(n + 2 for n in sizes) <= _MOST_STATES, 4)
    warn_of_failures(status, f"Slotted.{verb}()")
    return _blank(result, status), status


def _grown(
    attempt: Callable[[tuple[int, ...]], tuple[Any, Array]],
    sizes: tuple[int, ...],
    allowed: Callable[[tuple[int, ...]], bool],
    factor: int,
) -> tuple[Any, Array]:
    """An attempt gives its result, its own status, and for each size the probability that this left out."""
    while True:
        (result, status, left_out), _ = attempt(sizes)
        too_small = left_out > _UNSEEN
        if not is_traced(too_small) and np.any(too_small):
            grows = np.asarray(too_small).reshape(-1, len(sizes)).any(axis=0)
            sizes = tuple(size * (factor if grow else 1) for size, grow in zip(sizes, grows, strict=True))
            if allowed(sizes):
                continue
        return result, failed_where(too_small.any(axis=-1), Status.NOT_CONVERGED, status)


def _blank(result: Any, status: Array) -> Any:
    def blank(leaf: Array) -> Array:
        return jnp.where(jnp.expand_dims(status, range(status.ndim, leaf.ndim)) == Status.OK, leaf, jnp.nan)

    return jax.tree.map(blank, result)


def _latest(times: Values) -> float:
    return math.inf if is_traced(times) else float(times.max())


def _checked_cuts(model: "Slotted", cut: Any) -> tuple[int, int]:
    """The last count on each axis."""
    cut = DEFAULT_CUT if cut is None else cut
    cuts = Size("", high=100_000, core_ndim=1).coerce("cut", cut if isinstance(cut, tuple | list) else (cut, cut))
    if len(cuts) != 2:
        raise ValueError(f"cut must be one count, or a pair (highs, lows); got {cut!r}")
    highs, lows = (cut if math.isinf(limit) else int(limit) + 1 for cut, limit in zip(cuts, model._limits, strict=True))
    return highs, lows


def _most_at_start(start: Start) -> tuple[int, ...]:
    if isinstance(start, Distribution):
        return tuple(n - 1 for n in course.start_box(start, rules.AXES).shape[-2:])
    counts = (0, 0) if isinstance(start, str) else course.start_counts(start)
    if len(counts) != 2 or min(counts) < 0 or max(counts) > _LARGEST_START:
        raise ValueError(f"start needs 2 counts from 0 to {_LARGEST_START}, for {', '.join(rules.AXES)}; got {counts}")
    return counts


def _start_box(start: Start) -> Values:
    if isinstance(start, Distribution):
        return course.start_box(start, rules.AXES)
    return np.pad([[1.0]], [(count, 0) for count in _most_at_start(start)])


# Kernels.


def _checked(start: Array, times: Array) -> tuple[Array, Array, Array]:
    """A start [..., B] and times [T, B] that are harmless in the lanes where they were not valid; and those lanes."""
    flat = start.reshape(-1, start.shape[-1])
    valid = (flat >= 0).all(axis=0) & (abs(flat.sum(axis=0) - 1) <= SUM_TOLERANCE)
    valid_times = course.time_requirement("times", times, discrete=True).holds.all()
    flat = jnp.where(valid, flat, np.eye(len(flat), 1))
    times = jnp.broadcast_to(jnp.where(valid_times, times, 0)[:, None], (len(times), len(valid)))
    return (flat / flat.sum(axis=0)).reshape(start.shape), times, ~(valid & valid_times)


def _fifo_block(block: "Slotted", size: int) -> tuple[Any, Status]:
    def solve(block: "Slotted") -> Any:
        stable = block._unchecked(buffer_high=math.inf, buffer_low=math.inf)._queue.is_stable()
        switch = block._idle_unless(stable)._batch
        assert isinstance(switch, Switch)
        pmf, left_out = fifo.steady_state(switch, *block._limits, size)
        return pmf, failed_where(~stable, Status.UNSTABLE), left_out[None]

    return solve(block), Status.OK


def _stationary_block(block: "Slotted", cuts: tuple[int, int]) -> tuple[Any, Array]:
    present, status = block._where_stable(lambda queue: queue.present(*cuts))
    return _within(present, cuts), status


def _within(present: Array, cuts: tuple[int, int]) -> tuple[Array, Array]:
    highs, lows = (cut + 1 for cut in cuts)
    return present[:highs, :lows], present[highs:].sum(axis=(0, 1)) + present[:highs, lows:].sum(axis=(0, 1))


def _curves_block(block: "Slotted", start: Array, times: Array, size: int, may_be_late: bool) -> tuple[Any, Array]:
    @forward_mode
    def follow(block: "Slotted", start: Array, times: Array) -> tuple[Any, Array]:
        late = clock.is_late(block._batch, by_sum(start), times) if may_be_late else jnp.zeros(times.shape, bool)
        too_late = ~late & (times > clock.MOST_SLOTS)
        moments = curves.follow(block._batch, start, jnp.where(late | too_late, 0, times).max(axis=1), size)
        if may_be_late:
            limit = curves.stationary(block._idle_unless(block._queue.is_stable())._queue)
            moments = _where_late(late, limit, moments)
        return moments.courses(), too_late.any(axis=0)

    start, times, invalid = _checked(start, times)
    courses, too_late = follow(block, start, times)
    return courses, failed_where(invalid, Status.INVALID, failed_where(too_late, Status.NOT_CONVERGED))


def _where_late(late: Array, limit: Any, stepped: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(jnp.expand_dims(late, range(1, x.ndim)), x, y), limit, stepped)


class _Joint(NamedTuple):
    pmfs: tuple[Array, ...]  # each [S, B]: the law, and if it may start near its limit, one that starts empty
    slots: Array
    felt: Array  # [2, B]: the expected slots so far at the ceiling of each stand-in
    settled: Array  # [B]


def _joint_block(
    block: "Slotted",
    start: Array,
    times: Array,
    sizes: tuple[int, int],
    cuts: tuple[int, int] | None,
    may_be_late: bool,
    may_be_settled: bool,
) -> tuple[Any, Status]:
    infinite = np.isinf(block._limits)[:, None]

    @forward_mode
    def follow(block: "Slotted", start: Array, times: Array) -> Any:
        bounded = block._unchecked(buffer_high=sizes[0], buffer_low=sizes[1])
        space, step, observer = bounded._space(), bounded._stepper().step, bounded._observer(~infinite)
        at_ceiling = (infinite & (space.states >= sizes).T).astype(float)

        def observe(pmf: Array) -> Any:
            return observer.observe(pmf) if cuts is None else _within(space.to_box(pmf), cuts)

        late, limit, felt_at_limit = jnp.zeros(times.shape, bool), observe(start), jnp.zeros((2, 1))
        stable = block._queue.is_stable()
        if may_be_late:
            late = clock.is_late(block._batch, by_sum(space.to_box(start)), times)
            if cuts is None:
                pmf, _ = bounded._stationary()
                limit, felt_at_limit = observe(pmf), at_ceiling @ pmf
            else:
                limit, _ = _stationary_block(block, cuts)
        hopeless = (times > clock.MOST_SLOTS) & ~stable

        def advance(before: _Joint) -> _Joint:
            pmfs = tuple(pmf / pmf.sum(axis=0) for pmf in map(step, before.pmfs))
            settled = before.settled
            if may_be_late:
                settled |= stable & jnp.stack([_agree(observe(pmf), limit, before.slots) for pmf in pmfs]).all(axis=0)
            return _Joint(pmfs, before.slots + 1, before.felt + at_ceiling @ pmfs[0], settled)

        def goes_on(now: _Joint) -> Array:
            return (now.slots < clock.MOST_SLOTS) & ~(now.settled | (now.felt > spoiling).any(axis=0)).all()

        # A count comes down by one a slot, so for a while a ceiling cannot show within a cut.
        slots = jnp.where(late | hopeless, 0, times).max(axis=1)
        unseen = False if cuts is None else slots.max() < np.subtract(sizes, cuts)[:, None]
        spoiling = jnp.where(unseen, jnp.inf, _UNSEEN)
        witness = (jnp.zeros_like(start).at[0].set(1),) if may_be_late and may_be_settled else ()
        first = _Joint((start, *witness), jnp.zeros(()), at_ceiling @ start, jnp.zeros(len(stable), bool))
        seen, reached, felt, settled = clock.at_slots(
            advance, lambda now: (observe(now.pmfs[0]), *now[1:]), goes_on, first, slots
        )
        seen = _where_late(late | settled, limit, seen)
        felt = jnp.where(unseen, 0, felt.max(axis=0)) + jnp.where((late | settled).any(axis=0), felt_at_limit, 0)
        unreached = (~late & ~settled & (reached[:, None] < times)).any(axis=0)
        if cuts is None:
            seen = observer.report(jnp.moveaxis(seen, 1, 0))
        return seen, unreached, felt

    start, times, invalid = _checked(start, times)
    result, unreached, felt = follow(block, start, times)
    status = failed_where(invalid, Status.INVALID, failed_where(unreached, Status.NOT_CONVERGED))
    return (result, status, felt), Status.OK


def _agree(seen: Any, limit: Any, slots: Array) -> Array:
    seen, limit = (jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(y)]) for y in (seen, limit))
    return (abs(seen - limit) <= (_SETTLED + 2e-16 * slots) * limit + NEGLIGIBLE).all(axis=0)
