"""Adam's steps through the queue with exponential service, whose losses at all buffers come from one pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from prioq_jax.fitting.processes import LOGARITHMS_WITHIN, Logarithms, Process
from prioq_jax.fitting.targets import BUFFERS, LOADS, Targets
from prioq_jax.machinery.compilation.executables import Optimisation, run_compiled
from prioq_jax.markov.long_run.folding import time_when_full

_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


class Stage(NamedTuple):
    steps: int
    first_step_size: float
    last_step_size: float
    power: float  # of the misfit


class Descended(NamedTuple):
    logarithms: Logarithms
    process: Process
    losses: Array  # as the targets are laid out, but with exponential service
    misfit: Array


def descend(start: Logarithms, targets: Targets, correction: np.ndarray, stage: Stage) -> Descended:
    """`correction` is each loss with its stream's own service, over that with exponential service."""
    found = run_compiled(_descend, None, start, targets, correction, stage, optimisation=Optimisation.LIGHT)
    return jax.device_get(found)


def _descend(_: None, start: Logarithms, targets: Targets, correction: Array, stage: Stage) -> Descended:
    def objective(logarithms: Logarithms) -> tuple[Array, Descended]:
        process = logarithms.process(targets.shares)
        losses = _losses(process, targets)
        misfit = targets.misfit(losses * correction, stage.power)
        return misfit + 0.05 * (process.excess_speeds**2).sum(), Descended(logarithms, process, losses, misfit)

    def step(count: Array, state: tuple[Logarithms, Any, Descended]) -> tuple[Logarithms, Any, Descended]:
        logarithms, moments, _ = state
        gradient, found = jax.grad(objective, has_aux=True)(logarithms)
        direction, moments = _ADAM.update(jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), gradient), moments)
        size = stage.first_step_size * (stage.last_step_size / stage.first_step_size) ** (count / stage.steps)
        moved = (
            jnp.clip(x - size * way, *ends)
            for x, way, ends in zip(logarithms, direction, LOGARITHMS_WITHIN, strict=True)
        )
        return Logarithms(*moved), moments, found

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(objective, start)[1])
    return lax.fori_loop(0, stage.steps, step, (start, _ADAM.init(start), blank))[-1]


def _losses(process: Process, targets: Targets) -> Array:
    """Each stream at each load is a lane."""
    streams, phases = len(targets.members), len(process.silent)
    marked = jnp.einsum("sk,kij->ijs", targets.members, process.marked)
    silent = process.silent[..., None] + jnp.einsum("sk,kij->ijs", 1 - targets.members, process.marked)
    rates = targets.members @ targets.shares
    silent_by_lane, marked_by_lane = (jnp.repeat(moves, len(LOADS), axis=-1) for moves in (silent, marked))
    when_full = time_when_full(silent_by_lane, marked_by_lane, (rates[:, None] / LOADS).ravel(), len(BUFFERS))
    when_full = when_full.reshape(len(BUFFERS), phases, streams, len(LOADS))
    by_stream = jnp.einsum("bisl,is->sbl", when_full, marked.sum(axis=1) / rates)
    if len(targets.shares) == 1:
        return by_stream
    by_class = process.marked.sum(axis=2) / jnp.where(targets.shares > 0, targets.shares, 1)[:, None]
    return jnp.concatenate([by_stream, jnp.einsum("bil,ki->kbl", when_full[:, :, 0], by_class)])
