"""Two classes and fixed or listed service times, in O(buffer³) operations on cells.

A service begins on the *boundary* if no high waits (a corner), or if the buffer was full just before (an edge). Until
the next such beginning the number of lows does not fall. So mass is followed from the boundary through these levels,
tick by tick, and the chain on the boundary is then solved as a dense one.

A level is numbered by its *room*, the highs at its edge, which is buffer − 1 − lows. Its cells are numbered by all who
wait, on which alone admission depends, so that all levels have the same moves. Mass is [waiting, m, R, B] for R rows at
once, and matrices [..., to, from, B] multiply it from the left.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.machinery.derivatives.linear_maps import pulled_back
from prioq_jax.machinery.lanes import row
from prioq_jax.machinery.matrices import matmul, shifted
from prioq_jax.machinery.padding import Extent, Looping, loop_over, scan_over
from prioq_jax.machinery.pytrees import pytree
from prioq_jax.markov.long_run.block_gauss_jordan import dense_inverse, nested_inverses
from prioq_jax.markov.resolvent import KILLING_RATE, Inverse
from prioq_jax.markov.transients.discrete_times import while_it_lasts
from prioq_jax.queues.one_server.timed_server import TimedServer

_LEAST_ROWS, _MOST_ROWS = 32, 128
# In float64 values: the mass of a level at all its ticks.
_LEVEL_MEMORY = 2**24


def rows_at_once(capacity: int, phases: int, most_ticks: int) -> int:
    """Larger steps are worth a second core. But all rows go through the levels of the one that has the most."""
    level = capacity * phases
    return max(min(level // 4, _LEVEL_MEMORY // (level * most_ticks), _MOST_ROWS), _LEAST_ROWS)


def _transposable_loop(extent: Extent, step: Any, carry: Any, rows: Any, *, into: Any = None, **how: bool) -> Any:
    return scan_over(extent, step, carry, rows, **how)


@pytree
class TimedTriangle(TimedServer):
    def may_drain(self) -> Array:
        lows, highs = jnp.indices(self.grid.shape)
        return (highs == 0) | (lows + highs == self.grid.buffer.size - 1)

    def invert(self, killing: Array, returns: Array) -> Inverse:
        walk = _LevelWalk.of(self)
        size, phases, lanes = self.grid.buffer.size, self.grid.phases, self.grid.lanes
        _, exists = walk.boundary_cells()
        idle = (jnp.arange(walk.capacity)[:, None] == size - 1) & (jnp.arange(2) == 0)
        through_idle = jnp.einsum("rs,tu,ijb->brsituj", idle, idle, returns)
        moves = walk.boundary_moves()
        exits = jnp.where(exists[..., None, None, None], walk.on_boundary(self._by_level(killing)), 1)
        on_boundary = dense_inverse(moves + through_idle.reshape(moves.shape), exits.reshape(-1, lanes))

        def of_row(vector: Array, loop: Looping = loop_over) -> Array:
            sources = self._by_level(vector)
            inner = sources * ~walk.is_boundary()[..., None, None, None]

            def follow(boundary: Array, _: None) -> tuple[Array, Array]:
                starts = inner + walk.from_boundary(boundary)
                entering, visits = walk.follow(lambda room: row(starts, room), size, loop)
                entering += walk.on_boundary(sources)
                return on_boundary.of_row(entering.reshape(-1, lanes)).reshape(entering.shape), starts + visits

            # The first pass finds how often the boundary is met, and the second what follows from that.
            nothing = jnp.zeros((walk.capacity, 2, phases, 1, lanes))
            return self._by_counts(lax.scan(follow, nothing, length=2)[1][1])

        return Inverse(of_row, pulled_back(lambda vector: of_row(vector, _transposable_loop)))

    def _by_level(self, vector: Array) -> Array:
        """From [lows, highs, 1, m, B] to [room, waiting, m, 1, B]."""
        buffer = self.grid.buffer
        room, waiting = jnp.indices((buffer.capacity, buffer.capacity))
        lows = buffer.size - 1 - room
        return _picked(vector, lows, waiting - lows, (lows >= 0) & (lows <= waiting) & (waiting < buffer.size))

    def _by_counts(self, mass: Array) -> Array:
        size = self.grid.buffer.size
        lows, highs = jnp.indices(self.grid.shape)
        return _picked(mass, size - 1 - lows, lows + highs, lows + highs < size)


def _picked(cells: Array, first: Array, second: Array, exists: Array) -> Array:
    return jnp.where(exists[..., None, None, None], cells[first * exists, second * exists], 0).swapaxes(2, 3)


class _TickMoves(NamedTuple):
    """The chances of a tick, [cell, to, from, B]."""

    stay: Array
    high: Array
    low: Array


class _LevelWalk(NamedTuple):
    buffer: Extent
    ticks: Extent
    ending: Array  # [tick, B]: the chance that a service has so many
    below_full: _TickMoves  # by the number waiting afterwards
    filling: _TickMoves  # from the last cell that is not full; it has no `stay`
    full: _TickMoves  # by the number of highs afterwards; it has no `low`
    inner_visits: Callable[[Array, Array], Array]

    @property
    def capacity(self) -> int:
        return self.buffer.capacity

    @classmethod
    def of(cls, server: TimedServer) -> "_LevelWalk":
        grid = server.grid
        buffer = grid.buffer
        marked = (grid.process.marked / server.tick_rate).swapaxes(1, 2)
        counts = jnp.arange(buffer.capacity + 1)

        def arriving(k: int, chances: Array) -> Array:
            return chances[..., None, None, :] * marked[k]

        def when_full(chances: Array) -> Array:
            return chances[jnp.maximum(buffer.size - counts, 0), counts]

        def staying(refused: list[Array]) -> Array:
            return server.per_tick(refused).swapaxes(1, 2)

        joins = [chances[0, :-1] for chances in grid.joins]
        fills = (counts[:-1] == buffer.size - 1)[:, None]
        rising = (shifted(arriving(k, chances * ~fills), 0, 1) for k, chances in enumerate(joins))
        below_full = _TickMoves(staying([refused[0, :-1] for refused in grid.refused]), *rising)
        filling = _TickMoves(None, *(arriving(k, row(chances, buffer.size - 1)) for k, chances in enumerate(joins)))  # type: ignore[arg-type]
        pushing = shifted(arriving(0, when_full(grid.pushes[0])), 0, 1)
        full = _TickMoves(staying(list(map(when_full, grid.refused))), pushing, None)  # type: ignore[arg-type]
        leaving = (arriving(0, joins[0] * fills) + arriving(1, joins[1])).sum(axis=1)
        return cls(
            buffer,
            Extent(server.ticks, server.most_ticks),
            server.tick_count.exactly(0, server.most_ticks),
            below_full,
            filling,
            full,
            _inner_visits(server, below_full, leaving),
        )

    # The boundary is [room, 2, m, R, B]: each level's corner, and its edge.

    def boundary_cells(self) -> tuple[Array, Array]:
        """The number waiting there, and whether there is such a cell. Without room, the edge is the corner."""
        room = jnp.arange(self.capacity)
        last = self.buffer.size - 1
        waiting = jnp.stack([last - room, last + 0 * room], axis=1)
        return waiting, (room[:, None] <= last) & (room[:, None] >= jnp.arange(2))

    def _marks(self) -> Array:
        """[room, 2, waiting]."""
        waiting, exists = self.boundary_cells()
        return exists[..., None] & (waiting[..., None] == jnp.arange(self.capacity))

    def is_boundary(self) -> Array:
        return self._marks().any(axis=1)

    def on_boundary(self, mass: Array) -> Array:
        return jnp.einsum("lsn,ln...->ls...", self._marks().astype(float), mass)

    def from_boundary(self, boundary: Array) -> Array:
        return jnp.einsum("lsn,ls...->ln...", self._marks().astype(float), boundary)

    def boundary_moves(self) -> Array:
        """[B, from, to]: the chances of each next beginning on the boundary."""
        _, phases, _, lanes = self.below_full.stay.shape
        states = self.capacity * 2 * phases
        marks = self._marks().astype(float)
        at_once = rows_at_once(self.capacity, phases, self.ticks.capacity)

        def from_rows(first: Array) -> Array:
            def starts(room: Array) -> Array:
                own = (room * 2 * phases + jnp.arange(2 * phases)).reshape(2, phases, 1)
                return jnp.einsum("sn,smr->nmr", row(marks, room), own == first + jnp.arange(at_once))[..., None]

            levels = jnp.minimum((first + at_once - 1) // (2 * phases) + 1, self.buffer.size)
            return self.follow(starts, levels, loop_over)[0].reshape(states, at_once, lanes).T

        firsts = jnp.arange(0, states, at_once)
        in_use = Extent(-(-self.buffer.size * 2 * phases // at_once) + 0 * firsts[0], len(firsts))
        rows = loop_over(in_use, lambda _, first: (None, from_rows(first)), None, firsts)[1]
        return rows.swapaxes(0, 1).reshape(lanes, -1, states)[:, :states]

    def follow(self, starts: Callable[[Array], Array], levels: Any, loop: Looping) -> tuple[Array, Array]:
        """From the services that begin in each of so many levels, to the next on the boundary; and those on the way."""
        last = self.buffer.size - 1
        nothing = jnp.zeros(jnp.broadcast_shapes(jax.eval_shape(starts, last).shape, self.ending.shape[1:]))

        def step(mass: Array) -> Array:
            return _after_tick(self.below_full, mass)

        def tick_with_inflow(before: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[Any, Array]:
            (mass, ends), (ending, below) = before, now
            return (step(mass) + matmul(self.below_full.low, shifted(below, 0, 1)), ends + ending * mass), mass

        def tick_anew(before: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[Any, Array]:
            (mass, ends), (ending, earlier) = before, now
            return (step(mass), ends + ending * mass), mass + earlier

        def through_level(by_tick: tuple[Array, Array], room: Array) -> tuple[Any, Any]:
            # Each loop reads one array and writes the other, since XLA copies one that a loop both reads and writes.
            whole, part = by_tick
            first = (starts(room) + nothing, nothing)
            (_, ends), part = loop(self.ticks, tick_with_inflow, first, (self.ending, whole), into=part)
            visits = self.inner_visits(shifted(ends, 0, -1), last - room)
            (_, ends), whole = loop(self.ticks, tick_anew, (visits, ends), (self.ending, part), into=whole)
            without_highs, with_one = row(ends, last - room), row(shifted(ends, 0, -1), last - room)
            return (whole, part), (visits, without_highs, with_one, lax.dynamic_index_in_dim(whole, last, 1, False))

        no_ticks = jnp.zeros((self.ticks.capacity, *nothing.shape))
        rooms = Extent(jnp.asarray(levels), self.capacity)
        by_level = loop(rooms, through_level, (no_ticks, no_ticks), jnp.arange(self.capacity), reverse=True)[1]
        visits, without_highs, with_one, nearly_full = by_level
        full = self._ends_when_full(nearly_full, loop)
        has_room = (jnp.arange(self.capacity) > 0)[:, None, None, None]
        corners = shifted(without_highs, 0, 1) + with_one + ~has_room * (full[0] + full[1])
        exists = self.boundary_cells()[1][..., None, None, None]
        return jnp.stack([corners, full[1:]], axis=1) * exists, visits

    def _ends_when_full(self, nearly_full: Array, loop: Looping) -> Array:
        """[highs, m, R, B], from the mass [room, tick, m, R, B] that one more arrival would fill the buffer for."""

        def tick(before: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[Any, None]:
            (mass, ends), (number, ending) = before, now
            near = jnp.pad(lax.dynamic_index_in_dim(nearly_full, number, 1, False), [(0, 1)] + [(0, 0)] * 3)
            filled = matmul(self.filling.low, near) + matmul(self.filling.high, shifted(near, 0, 1))
            return (_after_tick(self.full, mass) + filled, ends + ending * mass), None

        nothing = jnp.zeros((self.capacity + 1, *nearly_full.shape[2:]))
        return loop(self.ticks, tick, (nothing, nothing), (jnp.arange(self.ticks.capacity), self.ending))[0][1]


def _after_tick(moves: _TickMoves, mass: Array) -> Array:
    return matmul(moves.stay, mass) + matmul(moves.high, shifted(mass, 0, 1))


def _inner_visits(server: TimedServer, moves: _TickMoves, leaving: Array) -> Callable[[Array, Array], Array]:
    """The map from mass and a level's lows, to the services that begin in that level before one on the boundary.

    The cells are eliminated from the fullest one, so that each level has a first part of the same factors.
    """
    cells, phases, lanes = leaving.shape
    states = cells * phases
    each_state = jnp.eye(states).reshape(cells, phases, states, 1) * jnp.ones(lanes)
    served = while_it_lasts(lambda mass: _after_tick(moves, mass), server.tick_count, each_state, ticks=server.ticks)
    exits = (served.ticks * leaving[:, :, None]).sum(axis=(0, 1)) + served.at_end[0].sum(axis=0) + KILLING_RATE
    exits = jnp.where(jnp.arange(states)[:, None] < server.grid.buffer.size * phases, exits, 1)
    matrix = shifted(served.at_end, 0, -1).reshape(states, states, lanes).T
    within_first = nested_inverses(matrix[:, ::-1, ::-1], exits[::-1], phases)

    def visits(mass: Array, lows: Array) -> Array:
        inner = jnp.where(jnp.arange(cells)[:, None, None, None] > lows, mass, 0)
        rows = inner.reshape(states, -1, lanes).T[..., ::-1]
        return within_first(rows, (cells - 1 - lows) * phases)[..., ::-1].T.reshape(mass.shape)

    return visits
