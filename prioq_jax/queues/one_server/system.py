"""The kernels for `solve()` and the stationary distribution."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.discipline.admission import Arrival
from prioq_jax.discipline.reception import reception
from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.machinery.indexing import Indices, take_or_zero
from prioq_jax.machinery.padding import Extent
from prioq_jax.machinery.pytrees import pytree, static
from prioq_jax.markov.long_run.stationary import long_run, with_derivatives
from prioq_jax.markov.phase_type import side_by_side
from prioq_jax.queues.flows import Flows, FlowSystem
from prioq_jax.queues.inputs import MarkedArrivals
from prioq_jax.queues.one_server.chain import Busy, OneServer, joined
from prioq_jax.queues.one_server.grid import CountGrid, classes_in_groups
from prioq_jax.queues.one_server.law import ArrivalFates, OneServerLaw
from prioq_jax.queues.one_server.line import TimedLine, widest_band
from prioq_jax.queues.one_server.phase_type_server import PhaseTypeServer
from prioq_jax.queues.one_server.timed_server import TimedServer, with_enough_ticks
from prioq_jax.queues.one_server.triangle import TimedTriangle, rows_at_once


class Cells(NamedTuple):
    """What is static beside the buffer."""

    classes: int
    service_phases: int
    arrival_phases: int
    most_ticks: int  # 0 for phase-type service

    def cost(self, buffer: int) -> int:
        """As the footprint of a plain kernel that takes as long."""
        size = self.service_phases * self.arrival_phases
        per_cell = 8 + size**3 // 32
        if self.classes == 1:
            return (buffer + 1) * 4 * per_cell
        # A chain for each split of the classes in two, and one for each class between the first and the last.
        chains = 2 * self.classes - 3
        return chains * (buffer + 1) ** 2 * per_cell * (1 + 3 * buffer * bool(self.most_ticks))

    def work(self, capacity: int) -> Work:
        cells, size = (capacity + 1) ** min(self.classes, 2), self.service_phases * self.arrival_phases
        if not self.most_ticks:
            splits = max(self.classes - 1, 1)
            lanes = max(32 // splits, 1)
            return Work(splits * cells * size * (6 * size + 16), most_lanes=lanes, least_lanes=lanes, passes=8)
        if self.classes == 1:
            bands = capacity * widest_band(capacity, size) * size**2
            return Work(cells * size * (4 * size + 32), most_lanes=32, least_lanes=32, passes=64, tape=bands)
        by_tick = 4 * self.most_ticks * capacity * size * rows_at_once(capacity, size, self.most_ticks)
        return Work(24 * cells * size**2 + by_tick, most_lanes=1, passes=capacity)


@pytree
class OneServerSystem(FlowSystem):
    buffer: Extent
    states: Indices | None  # those of a distribution, among the chain's
    cells: Cells = static()

    def work(self) -> Work:
        return self.cells.work(self.buffer.capacity)

    def ticks_worth_a_solve(self) -> float:
        return 256

    def stationary(self) -> tuple[Array, Values]:
        pmf, _, status = self.with_beginnings()
        return pmf, status

    def with_beginnings(self) -> tuple[Array, Array, Values]:
        """The stationary law, the rates at which a fixed or listed service begins in each state, and the status."""
        assert self.states is not None
        law = self._long_run()
        pmf, beginnings = joined(law.idle, law.busy), joined(0 * law.idle, law.beginnings)
        return take_or_zero(pmf, self.states), take_or_zero(beginnings, self.states), law.status

    def flows(self) -> tuple[Flows, Values]:
        law = self._long_run()
        fates = law.arrivals(self._process)
        nobody = jnp.zeros_like(fates.offered[0])
        pushed_out = jnp.stack([nobody, fates.offered[0] * fates.pushing[0]])[: self.cells.classes]
        served = fates.offered * fates.at_once + law.leaving_the_line
        return self._flows_of(fates, pushed_out, served, law.waiting, law.idle), law.status

    def _flows_of(self, fates: ArrivalFates, pushed_out: Array, served: Array, waiting: Array, idle: Array) -> Flows:
        serving = served / self.inputs.service_rates
        return Flows(
            refused=fates.refused,
            admitted=fates.at_once + fates.joining + fates.pushing,
            offered=fates.offered,
            pushed_out=pushed_out,
            abandoned=jnp.zeros_like(served),
            served=served,
            waiting=waiting,
            serving=serving,
            spare_servers=idle.sum(axis=0) + (1 - jnp.eye(len(serving))) @ serving,
        )

    @property
    def _process(self) -> MarkedArrivals:
        """With the arrivals of each class of the grid."""
        return self.inputs.arrivals

    def _long_run(self) -> OneServerLaw:
        unit, chain = self._chain()
        status: Values = Status.OK
        if isinstance(chain.busy, TimedServer):
            chain, vector, is_enough = with_enough_ticks(chain)
            status = failed_where(~is_enough, Status.NOT_CONVERGED)
        else:
            vector = long_run(chain)
        idle, busy = chain.parts(with_derivatives(chain, vector))
        time, ends = chain.busy.occupied(busy)
        total = idle.sum(axis=0) + time.sum(axis=(0, 1, 2, 3))
        ends = ends.sum(axis=(2, 3))
        return OneServerLaw(chain, unit, idle / total, time / total, ends / total / unit, busy / total / unit, status)

    def _chain(self) -> tuple[Array, OneServer]:
        """A unit of time in which no rate is much above 1, and the chain in that unit."""
        inputs, process, discipline = self.inputs, self._process, self.inputs.discipline
        classes = list(itertools.chain(*classes_in_groups(self.cells.classes)))
        services = [inputs.service(k) for k in classes]
        serving = (1 / law.mean if self.cells.most_ticks else law.leaving.max(axis=0) for law in services)
        unit = lax.stop_gradient(1 / jnp.stack([process.leaving.max(axis=0), *serving]).max(axis=0))
        services = [law.sped_up(unit) for law in services]
        grid = CountGrid.of(process.sped_up(unit), discipline, self.buffer)
        busy: Busy
        if self.cells.most_ticks:
            kind = TimedTriangle if grid.has_lows else TimedLine
            busy = kind(grid, services[0], jnp.zeros((), int), self.cells.most_ticks)
        else:
            is_shared = len(services[0].start) == self.cells.service_phases
            busy = PhaseTypeServer(grid, services if is_shared else side_by_side(services))
        nobody = (0,) * self.cells.classes
        first_comers = (Arrival.of_mean_size(inputs.station, k, nobody, (np.int64(0),)) for k in classes)
        odds = [reception(discipline, arrival).odds for arrival in first_comers]
        at_idle = [[chance * jnp.ones_like(unit) for chance in own] for own in odds]
        return unit, OneServer(busy, *(jnp.stack(chances) for chances in zip(*at_idle, strict=True)))
