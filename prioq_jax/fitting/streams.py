"""The streams of a trace whose queues a fit is to match: all its traffic, and parts of it on their own."""

from typing import NamedTuple

import numpy as np

from prioq_jax.framework.batching.effort import imposing
from prioq_jax.framework.batching.threads import cores, run_all
from prioq_jax.framework.results.class_names import class_names
from prioq_jax.machinery.padding import Padding
from prioq_jax.models.multiclass import MultiClass
from prioq_jax.traffic.arrivals import Arrivals
from prioq_jax.traffic.service import Service
from prioq_jax.traffic.tables import off_diagonal
from prioq_jax.traffic.trace import Trace, class_count, class_counts, mean_sizes, sizes_differ, with_classes

LEAST_ARRIVALS = 1000
ALL, WORK = "all", "the work"
# Where the classes differ in size, streams that count all packets alike say less of what a port will lose.
_FOR_MERE_COUNTS = 0.5


class TraceStream(NamedTuple):
    name: str
    members: np.ndarray  # [K]: the share of each class's arrivals that it has
    trace: Trace
    rate: float  # arrivals a second
    service: Service
    weight: float = 1.0  # in the misfit

    def queue(self, arrivals: Arrivals, loads: np.ndarray, buffer: int) -> MultiClass:
        """A plain queue for this stream's classes of a process, at loads of its own."""
        silent = off_diagonal(arrivals.silent + np.tensordot(1 - self.members, arrivals.marked, 1))
        own = Arrivals(silent=silent, marked=[np.tensordot(self.members, arrivals.marked, 1)])
        return MultiClass(arrivals=own, service=self.service, service_rates=own.rates / loads[:, None], buffer=buffer)

    def exact_loss(self, arrivals: Arrivals, loads: np.ndarray, buffers: np.ndarray) -> np.ndarray:
        """[buffers, loads]."""

        def loss_at(buffer: int) -> np.ndarray:
            # One kernel serves all the buffers. Others round otherwise, and a fit must not depend on earlier solves.
            with imposing(Padding.ROOMY):
                return np.asarray(self.queue(arrivals, loads, buffer).solve().high.loss)

        return np.array(run_all(loss_at, buffers.tolist(), cores()))


def streams_of(trace: Trace, service: Service, random: np.random.Generator) -> list[TraceStream]:
    """The parts get exponential service, which shows their bursts whatever their sizes are."""
    names, counts, sizes = class_names(class_count(trace)), class_counts(trace), mean_sizes(trace)
    classes = np.arange(len(names))
    # Under priority, the higher classes meet little but each other, so their own bursts decide their loss.
    by_count = {
        "high alone" if k == 0 else f"high to {names[k]} alone": 1.0 * (classes <= k) for k in classes[:-1] if counts[k]
    }
    by_work = {}
    if sizes is not None and sizes_differ(trace):
        heaviest = np.argmax(counts * sizes)
        # A packet is kept in proportion to its class's size, so that those which are left all stand for the same work.
        by_work = {f"{names[heaviest]} alone": 1.0 * (classes == heaviest), WORK: sizes / sizes[counts > 0].max()}
    weight = _FOR_MERE_COUNTS if by_work else 1.0
    streams = [TraceStream(ALL, np.ones(len(names)), trace, len(trace) / trace.times[-1], service, weight)]
    for name, members in (by_count | by_work).items():
        times = trace.times[_is_kept(members[trace.classes], random)]
        if LEAST_ARRIVALS <= len(times) < len(trace):
            own = with_classes(Trace(times, sizes=random.standard_exponential(len(times))), 1)
            rate, own_weight = len(times) / trace.times[-1], 1.0 if name in by_work else weight
            streams.append(TraceStream(name, members.clip(max=1), own, rate, Service.exponential(), own_weight))
    return streams


def _is_kept(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return chances > 0 if np.isin(chances, (0, 1)).all() else random.random(len(chances)) < chances
