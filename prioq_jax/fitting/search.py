"""The stages of a fit: a few starts, and then the best one refined.

The descent has exponential service. Between its stages, the exact solver tells it what the real service changes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prioq_jax.fitting.descent import Descended, Stage, descend
from prioq_jax.fitting.processes import Logarithms, Process
from prioq_jax.fitting.streams import TraceStream
from prioq_jax.fitting.targets import BUFFERS, LOADS, Targets
from prioq_jax.framework.batching.threads import cores, run_all
from prioq_jax.traffic.service import Service

_ROUGHLY = Stage(steps=350, first_step_size=0.1, last_step_size=0.03, power=2.0)
_CLOSELY = (Stage(400, 0.05, 0.02, 4.0), Stage(400, 0.03, 0.01, 8.0), Stage(400, 0.015, 0.002, 8.0))
STAGES = 2 + len(_CLOSELY)


class _Judged(NamedTuple):
    found: Descended
    correction: np.ndarray
    misfit: float  # with the real service


def best_process(
    streams: list[TraceStream], aims: Targets, guesses: list[Logarithms], announce: Callable[[str], None]
) -> Process:
    def judged(found: Descended) -> _Judged:
        correction = np.ones_like(aims.losses)
        for row, stream in enumerate(streams):
            if stream.service != Service.exponential():
                # Without a buffer the service's shape matters little, and a fixed one would need another kernel.
                exact = stream.exact_loss(found.process.as_arrivals(), LOADS, BUFFERS[1:])
                correction[row, 1:] = exact / np.maximum(found.losses[row, 1:], 1e-280)
        # The rows after the streams' are those of the classes within all the traffic.
        correction[len(streams) :] = correction[0]
        misfit = aims.misfit(found.losses * correction, _CLOSELY[-1].power)
        return _Judged(found, correction, float(misfit))

    announce("compiling")
    first = judged(descend(guesses[0], aims, np.ones_like(aims.losses), _ROUGHLY))
    announce(f"trying {len(guesses)} starts")
    tried = run_all(lambda guess: descend(guess, aims, first.correction, _ROUGHLY), guesses, cores())

    refined = [judged(min(tried, key=_misfit_of))]
    for stage in _CLOSELY:
        announce("refining")
        last = refined[-1]
        refined.append(judged(descend(last.found.logarithms, aims, last.correction, stage)))
    # A correction holds only near where it was found, so a stage can end worse than it began.
    return min(refined, key=_misfit_of).found.process


def compile_exact_solver(whole: TraceStream, phases: int) -> None:
    everywhere = np.ones((phases, phases))
    any_process = Process(everywhere - np.eye(phases), everywhere[None])
    whole.exact_loss(any_process.as_arrivals(), LOADS, BUFFERS[1:2])


def _misfit_of(result: Descended | _Judged) -> float:
    return float(np.nan_to_num(result.misfit, nan=np.inf))
