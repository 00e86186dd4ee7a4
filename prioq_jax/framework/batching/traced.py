"""Solve a batch as a part of whatever JAX is tracing."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from prioq_jax.framework.batching.blocks import Job, Shared, core_shapes, listed, made_up, solve_blocks
from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.results.status import Status
from prioq_jax.machinery.backend import is_cpu
from prioq_jax.machinery.compilation.executables import run_compiled
from prioq_jax.machinery.derivatives.forward_mode import is_real, jvp_in
from prioq_jax.markov.long_run.stationary import saving_only_distributions

_saving_nothing = functools.partial(jax.checkpoint, prevent_cse=False)


class Passes(NamedTuple):
    """The blocks for all the points, and if those go without the rare branches, the ones for the points left over."""

    first: Job
    rare: Job | None

    @classmethod
    def of(cls, job: Job, work: Work, points: int, directions: float = 0) -> "Passes":
        """With a derivative in so many numbers a point."""
        has_a_tape = directions > work.untaped_directions
        work = work.differentiated(directions) if directions else work
        has_rare_pass = work.has_rare_pass(points)
        lanes = (work.usual() if has_rare_pass else work).lanes(points)
        checkpoint: Any = saving_only_distributions if work.tapes_only_laws else None
        if has_a_tape and not is_cpu() and lanes < points:
            checkpoint = _saving_nothing  # One block fills an accelerator, so there is no room for several tapes.
        first = job._replace(lanes=lanes, checkpoint=checkpoint)
        return cls(first, first._replace(lanes=work.lanes(points)) if has_rare_pass else None)


def run_traced(job: Job, shared: Shared, leaves: list[Values], valid: Values, work: Work) -> Any:
    """If a derivative is taken, now or later, the blocks are made narrow enough for it."""
    inputs, structure = jax.tree.flatten((leaves, shared, valid))
    count = np.size(valid)
    passes = Passes.of(job, work, count)

    def run(passes: Passes, *inputs: Values) -> Any:
        return run_compiled(solve_batch, passes, *jax.tree.unflatten(structure, inputs))

    if passes == Passes.of(job, work, count, directions=math.inf):
        return run(passes, *inputs)

    cores = core_shapes(leaves, job.core_ndims)
    # A point depends on its own part of each leaf, and on the whole of what is shared.
    numbers_at_a_point = [*map(math.prod, cores), *map(np.size, inputs[len(leaves) :])]

    def push_forward(primals: tuple[Values, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        varied = [k for k, leaf in enumerate(primals) if is_real(leaf) and type(tangents[k]) is not SymbolicZero]
        narrower = Passes.of(job, work, count, directions=sum(numbers_at_a_point[k] for k in varied))
        return jvp_in(varied, lambda *inputs: run(narrower, *inputs), primals, tangents)

    differentiable = jax.custom_jvp(lambda *inputs: run(passes, *inputs))
    differentiable.defjvp(push_forward, symbolic_zeros=True)
    return differentiable(*inputs)


def solve_batch(passes: Passes, leaves: list[Array], shared: Shared, valid: Array) -> Any:
    # Under a user's `jit` the tables are constants, which XLA would spend seconds on folding, and complain of that.
    shared = shared._replace(system=lax.optimization_barrier(shared.system))
    if not is_cpu():
        # So it would with a constant that fills a wide block. Each goes alone, so that it gains no derivative.
        leaves = list(map(lax.optimization_barrier, leaves))
    points = listed(jnp, passes.first, leaves, valid)
    if passes.rare is None:
        solved = _solve_leading(passes.first, shared, points, valid.size)
    else:
        solved = _solve_leading(passes.first, shared.without_rare_branches(), points, valid.size)
        with_rare_points = functools.partial(_with_rare_points, passes.rare, shared, points)
        solved = lax.cond(_is_left(solved).any(), with_rare_points, lambda solved: solved, solved)
    return jax.tree.map(lambda leaf: leaf.reshape(valid.shape + leaf.shape[1:]), solved)


def _solve_leading(job: Job, shared: Shared, points: list[Array], wanted: int | Array) -> Any:
    """The blocks that hold the first `wanted` points. The results have a row for every point."""
    count = len(points[-1])
    size = max(count + -count % job.lanes, job.lanes)
    blocks = np.int32(size // job.lanes) if isinstance(wanted, int) else -(-wanted // job.lanes)
    solved = solve_blocks(job, shared, [made_up(jnp, leaf, size) for leaf in points], blocks)
    return jax.tree.map(lambda leaf: leaf[:count], solved)


def _is_left(solved: tuple[Any, Array]) -> Array:
    return solved[1] == Status.NOT_CONVERGED


def _with_rare_points(job: Job, shared: Shared, points: list[Array], solved: Any) -> Any:
    """Those that did not converge are moved to the front, so that few blocks hold them, and are solved again."""
    is_left = _is_left(solved)
    (left,) = jnp.nonzero(is_left, size=len(is_left))
    again = _solve_leading(job, shared, [leaf[left] for leaf in points], is_left.sum())
    places = jnp.maximum(jnp.cumsum(is_left) - 1, 0)

    def merged(usual: Array, rare: Array) -> Array:
        return jnp.where(jnp.expand_dims(is_left, range(1, usual.ndim)), rare[places], usual)

    return jax.tree.map(merged, solved, again)
