"""A trace's losses in a plain queue, at many speeds and sizes.

This is `replay` without priorities, which is far quicker. A packet then finds a place exactly if the one that was
admitted so many before it has left, so no departure is an event of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.discipline.by_class import ByClass, added
from prioq_jax.machinery.backend import is_cpu
from prioq_jax.machinery.compilation.executables import run_compiled
from prioq_jax.machinery.lanes import as_one_routine, row, with_row
from prioq_jax.machinery.padding import filled_up
from prioq_jax.replaying.events import SAME_TIME
from prioq_jax.replaying.intervals import STRETCHES, stretches_of
from prioq_jax.traffic.trace import Trace, class_count

_RING = 2**12


class Dropped(NamedTuple):
    lost: Any  # [classes, stretches, settings...]
    longest_line: Any  # [settings...]: the most who waited at once


class _TailDropLine(NamedTuple):
    departures: Array  # a ring, by the order of admission
    admitted: Array
    busy_until: Array
    longest_line: Array


def dropped(trace: Trace, service_rates: np.ndarray, buffers: np.ndarray, room: int) -> Dropped:
    """The settings are [buffers, rates]. Without sizes, service is fixed. Traces of one `room` share a kernel."""
    work = np.ones(len(trace)) if trace.sizes is None else trace.sizes / trace.sizes.mean()
    packets = filled_up(np.stack([trace.times, work, trace.classes], axis=1), room)
    bounds = np.searchsorted(stretches_of(len(trace)), np.arange(STRETCHES + 1))
    settings = np.stack(np.broadcast_arrays(service_rates, buffers[:, None]), axis=-1)
    lost, longest_line = run_compiled(_dropped_at_each, class_count(trace), packets, bounds, settings.reshape(-1, 2))
    by_stretch = np.swapaxes(lost, 1, 2).reshape(-1, STRETCHES, *settings.shape[:2])
    return Dropped(by_stretch, np.reshape(longest_line, settings.shape[:2]))


def _dropped_at_each(classes: int, packets: Array, bounds: Array, settings: Array) -> tuple[ByClass, Array]:
    def dropped_at(packets: Array, bounds: Array, setting: Array) -> tuple[ByClass, Array]:
        service_rate, buffer = setting

        def with_packet(number: Array, before: tuple[_TailDropLine, ByClass]) -> tuple[_TailDropLine, ByClass]:
            queue, lost = before
            time, work, cls = row(packets, number)
            departure = jnp.maximum(queue.busy_until, time) + work / service_rate
            departures = with_row(queue.departures, queue.admitted & (_RING - 1), departure)

            def finds_at_most(present: Array) -> Array:
                return row(departures, (queue.admitted - present - 1) & (_RING - 1)) <= time * SAME_TIME

            has_place = finds_at_most(buffer.astype(int))
            longest_line = queue.longest_line + (has_place & ~finds_at_most(queue.longest_line))
            busy_until = jnp.where(has_place, departure, queue.busy_until)
            after = _TailDropLine(departures, queue.admitted + has_place, busy_until, longest_line)
            return after, added(lost, cls, ~has_place)

        def through_stretch(queue: _TailDropLine, ends: tuple[Array, Array]) -> tuple[_TailDropLine, ByClass]:
            return lax.fori_loop(*ends, with_packet, (queue, (jnp.int64(0),) * classes))

        empty = _TailDropLine(jnp.zeros(_RING), jnp.int64(0), jnp.float64(0), jnp.int64(0))
        last, lost = lax.scan(through_stretch, empty, (bounds[:-1], bounds[1:]))
        return lost, last.longest_line

    if not is_cpu():
        return jax.vmap(dropped_at, in_axes=(None, None, 0))(packets, bounds, settings)
    return lax.map(lambda setting: as_one_routine(dropped_at)(packets, bounds, setting), settings)
