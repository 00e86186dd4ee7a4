"""The search for arrivals with which a `Likeness` loses what the trace does, by least squares.

Each step solves the queues themselves, so it takes the few, long steps of Gauss and Newton. The queues get exponential
service for that. Between the stages, the exact solver says what their own service changes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from prioq_jax.fitting.likeness import Likeness
from prioq_jax.fitting.processes import LOGARITHMS_WITHIN, Logarithms, Process
from prioq_jax.fitting.targets import LOSSES_IN_THE_NOISE, weight_of
from prioq_jax.framework import inspection
from prioq_jax.framework.batching.effort import imposing
from prioq_jax.framework.batching.threads import cores, run_all
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.addressing import with_values
from prioq_jax.machinery.compilation import programs
from prioq_jax.machinery.compilation.executables import Optimisation
from prioq_jax.machinery.padding import Padding
from prioq_jax.traffic.service import Service
from prioq_jax.traffic.trace import Trace, class_counts

# The most solves in each stage. The first is from each start, and the others go on from the best.
_TRYING, _REFINING = 6, (16, 8, 8)
# The losses leave most of the numbers free, so these stay near their start.
_PULL_TO_THE_START, _FOR_EXCESS_SPEED = 0.003, 1.0


def stage_count(guesses: list[Logarithms]) -> int:
    return 1 + len(guesses) + len(_REFINING)


def matched_process(
    likeness: Likeness, trace: Trace, guesses: list[Logarithms], announce: Callable[[str], None]
) -> Process:
    announce("compiling")
    misfit = _Misfit(likeness, trace, guesses[0])
    tried = []
    for number, guess in enumerate(guesses, 1):
        announce(f"trying start {number} of {len(guesses)}")
        tried.append(misfit.reduced(np.asarray(ravel_pytree(guess)[0]), _TRYING))
    _, best = min(tried, key=lambda found: found[0])
    for solves in _REFINING:
        announce("refining")
        misfit.correct_at(best)
        _, best = misfit.reduced(best, solves)
    return misfit.process(best)


class _Misfit:
    """The weighted logarithms of modelled over replayed loss, as a function of the `Logarithms` in one flat array."""

    def __init__(self, likeness: Likeness, trace: Trace, example: Logarithms) -> None:
        counts = class_counts(trace)
        self.likeness, self.rate = likeness, len(trace) / trace.times[-1]
        self.replayed = likeness.replayed(trace)[0]
        self.noise = LOSSES_IN_THE_NOISE / counts.clip(1)[:, None, None]
        self.weights = weight_of(self.replayed) * (counts > 0)[:, None, None]
        self.correction = np.ones_like(self.replayed)
        flat, unravel = ravel_pytree(example)
        ends = [jax.tree.map(np.full_like, example, Logarithms(*own)) for own in zip(*LOGARITHMS_WITHIN, strict=True)]
        self.bounds = [np.asarray(ravel_pytree(end)[0]) for end in ends]

        def process_at(x: Array) -> tuple[tuple[Process, Array], tuple[Process, Array]]:
            process = unravel(x).process(counts / counts.sum())
            return ((process, process.excess_speeds),) * 2

        self._with_slopes = jax.jit(jax.jacfwd(process_at, has_aux=True))
        exponential, process = likeness.with_values(service=None), self.process(np.asarray(flat))
        self._losses = [self._traced_losses(queue, process) for queue in exponential.queues]
        self._latest: tuple[bytes, np.ndarray, np.ndarray] = (b"", np.empty(0), np.empty(0))

    def process(self, x: np.ndarray) -> Process:
        return jax.device_get(self._with_slopes(x)[1][0])

    def correct_at(self, x: np.ndarray) -> None:
        if inspection.values(self.likeness.queues[0])["service"] not in (None, Service.exponential()):
            exact = self.likeness.exact_loss(self.process(x).as_arrivals().scaled(self.rate))
            self.correction = np.nan_to_num(exact / np.maximum(self._solved(x)[0], 1e-280), nan=1.0)

    def reduced(self, start: np.ndarray, most_solves: int) -> tuple[float, np.ndarray]:
        """Half the sum of squares that is left, and where."""
        from scipy.optimize import least_squares

        def residuals(x: np.ndarray) -> np.ndarray:
            ratios = (self.correction * self._solved(x)[0] + self.noise) / (self.replayed + self.noise)
            speeds = _FOR_EXCESS_SPEED * np.asarray(self._with_slopes(x)[1][1])
            return np.concatenate([(self.weights * np.log(ratios)).ravel(), speeds, _PULL_TO_THE_START * (x - start)])

        def jacobian(x: np.ndarray) -> np.ndarray:
            losses, slopes = self._solved(x)
            factors = self.weights * self.correction / (self.correction * losses + self.noise)
            speeds = _FOR_EXCESS_SPEED * np.asarray(self._with_slopes(x)[0][1])
            of_losses = np.nan_to_num(factors[..., None] * slopes).reshape(-1, len(x))
            return np.vstack([of_losses, speeds, _PULL_TO_THE_START * np.eye(len(x))])

        if not np.isfinite(residuals(start)).all():
            return np.inf, start
        # From 0, SciPy's first step is at most 1 long. A longer one can shrink a rate until it no longer has a slope.
        found = least_squares(
            lambda step: residuals(start + step),
            np.zeros_like(start),
            lambda step: jacobian(start + step),
            [bound - start for bound in self.bounds],
            ftol=1e-3,
            max_nfev=most_solves,
        )
        return found.cost, start + found.x

    def _solved(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The losses [classes, sizes, loads] with exponential service, and their slopes [..., len(x)]."""
        if x.tobytes() != self._latest[0]:
            (by_x, _), (process, _) = jax.device_get(self._with_slopes(x))

            def solve(program: programs.Program) -> tuple[Any, Any]:
                slopes, losses = programs.run(program, process, optimisation=Optimisation.LIGHT)
                return losses, sum(np.tensordot(a, b, b.ndim - 1) for a, b in zip(slopes, by_x, strict=True))

            by_size = run_all(solve, self._losses, cores())
            losses, slopes = (np.stack(own, axis=1) for own in zip(*by_size, strict=True))
            self._latest = x.tobytes(), losses, slopes
        return self._latest[1:]

    def _traced_losses(self, queue: Model, example: Process) -> programs.Program:
        """From a process to each loss's gradient in it, and the losses [classes, loads]."""

        def losses_of(by_load: Process) -> tuple[Array, Array]:
            marked = list(jnp.moveaxis(by_load.marked, 1, 0))
            arrivals = Process(by_load.silent, marked).as_arrivals().scaled(self.rate)
            losses = jnp.stack([own.loss for own in with_values(queue, {"arrivals": arrivals}).solve().classes])
            return losses.sum(axis=1), losses

        def with_slopes(process: Process) -> tuple[Process, Array]:
            # Each load has a copy of its own, so that one pass gives the gradients of them all.
            copies = jax.tree.map(lambda table: jnp.stack([table] * len(self.likeness.loads)), process)
            return jax.jacrev(losses_of, has_aux=True)(copies)

        with imposing(Padding.LOOSE):
            return programs.trace(with_slopes, example)
