"""Run a kernel on every point of a batch: broadcast, mask, cut into blocks, and put the results back in shape.

A kernel is a hashable function `kernel(block, *each, *shared, *static) -> (result, status)`. Its `block` is the model
with every leaf laid out as [*core, B], so that each of the B vector lanes is one point. It returns a pytree of arrays
[..., B] and a `Status` per lane. It never sees an invalid point, and the failed points become NaN here.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from prioq_jax import _float64
from prioq_jax.framework.parameters.arrays import Values, is_traced
from prioq_jax.framework.results.status import Status, failed_where, warn_of_failures

if TYPE_CHECKING:
    from prioq_jax.framework.model import Model

Kernel = Callable[..., tuple[Any, Values]]

# Sizes below count float64 values.
_CPU_CACHE = 2**17
_CPU_BLOCK_MEMORY = 2**25
_ACCELERATOR_BLOCK_MEMORY = 2**27
_CHUNK_MEMORY = 2**20
_POINT_MEMORY = 2**29
_RESULT_MEMORY = 2**31
_VECTOR_LANES = 8


class Work(NamedTuple):
    """What one point costs, from which the blocks are sized."""

    footprint: int  # float64 values that the kernel keeps at hand
    most_lanes: int = 128  # on a CPU
    output: int = 32  # float64 values in the result
    least_lanes: int = _VECTOR_LANES  # on a CPU, even if the block then outgrows the cache


class PerPoint(NamedTuple):
    """An argument [*batch, *core] that is broadcast with the model's leaves."""

    values: Values
    core_ndim: int = 0


class _Job(NamedTuple):
    kernel: Kernel
    static: tuple[Hashable, ...]
    lanes: int


def map_points(
    kernel: Kernel,
    model: "Model",
    work: Work,
    *,
    subject: str,
    each: Sequence[PerPoint] = (),
    shared: Sequence[Values] = (),
    static: tuple[Hashable, ...] = (),
) -> tuple[Any, Array]:
    """The kernel's result with leaves [*batch, ...], and the status [*batch]. `subject` names the call in messages."""
    _float64.require()
    leaves, structure = jax.tree.flatten((model, [argument.values for argument in each]))
    cores = [*model._core_ndims(), *(argument.core_ndim for argument in each)]
    shapes = [np.shape(leaf)[: np.ndim(leaf) - core] for leaf, core in zip(leaves, cores, strict=True)]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"{subject}: the batch shapes {sorted(set(shapes) - {()})} do not broadcast") from None
    count = math.prod(batch)
    _refuse_oversize(subject, work, count)
    job = _Job(kernel, static, _lanes(work, count))

    if is_traced(leaves, shared) or _inside_jit():
        result, status = _run_traced(job, batch, tuple(cores), structure, leaves, tuple(shared))
    else:
        points = [_flatten(np, leaf, core, batch) for leaf, core in zip(leaves, cores, strict=True)]
        capacity = 1 if job.lanes < _lanes(work, math.inf) else _blocks_per_chunk(work, job.lanes)
        flat = _run_in_chunks(job, capacity, structure, points, tuple(shared), count)
        result, status = jax.device_put(jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), flat))
    warn_of_failures(status, subject)
    return result, status


def _lanes(work: Work, count: float) -> int:
    """One of a few widths, so that batches of any size share a few compilations."""
    if jax.default_backend() == "cpu":
        in_cache = min(max(_CPU_CACHE // work.footprint, work.least_lanes), work.most_lanes)
        widest = min(in_cache, _CPU_BLOCK_MEMORY // work.footprint)
    else:
        widest = min(2**14, _ACCELERATOR_BLOCK_MEMORY // work.footprint)
    widest = 2 ** int(math.log2(max(widest, 1)))
    return next(width for width in (1, _VECTOR_LANES, 2**8, widest) if count <= width <= widest or width == widest)


def _blocks_per_chunk(work: Work, lanes: int) -> int:
    return min(max(_CHUNK_MEMORY // (lanes * work.output), 1), 64)


def _refuse_oversize(subject: str, work: Work, count: int) -> None:
    if work.footprint > _POINT_MEMORY:
        raise ValueError(
            f"{subject} needs {work.footprint / 2**27:.3g} GiB for one point, past the limit of "
            f"{_POINT_MEMORY // 2**27} GiB; use smaller sizes"
        )
    if count * work.output > _RESULT_MEMORY:
        raise ValueError(
            f"{subject} would return {count * work.output / 2**27:.3g} GiB for {count} points, past the limit of "
            f"{_RESULT_MEMORY // 2**27} GiB; use a smaller batch, or sweep with a store"
        )


def _inside_jit() -> bool:
    return isinstance(jax.device_put(np.float64(0)), jax.core.Tracer)


def _flatten(xp: Any, leaf: Values, core_ndim: int, batch: tuple[int, ...]) -> Values:
    core = np.shape(leaf)[np.ndim(leaf) - core_ndim :]
    return xp.broadcast_to(xp.asarray(leaf, dtype=float), batch + core).reshape(math.prod(batch), *core)


def _pad(xp: Any, points: Values, count: int) -> Values:
    """Repeat the last point, which adds no iterations to a loop that runs until every lane is done."""
    filler = points[-1:] if len(points) else xp.zeros((1, *points.shape[1:]))
    return xp.concatenate([points, xp.broadcast_to(filler, (count - len(points), *points.shape[1:]))])


def _run_in_chunks(job: _Job, capacity: int, structure: Any, points: list[Values], shared: Any, count: int) -> Any:
    """Concrete batches go through one compiled function of fixed capacity, whatever their size."""
    size, outputs = capacity * job.lanes, None
    for first in range(0, max(count, 1), size):
        used = min(size, count - first)
        chunk = jax.tree.unflatten(structure, [_pad(np, leaf[first : first + size], size) for leaf in points])
        part = _run_blocks(job, chunk, shared, np.int32(-(-used // job.lanes)))
        if outputs is None:
            outputs = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), part)
        for whole, piece in zip(jax.tree.leaves(outputs), jax.tree.leaves(part), strict=True):
            whole[first : first + used] = np.asarray(piece)[:used]
    return outputs


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run_traced(
    job: _Job, batch: tuple[int, ...], cores: tuple[int, ...], structure: Any, leaves: list[Array], shared: Any
) -> Any:
    count = math.prod(batch)
    size = max(count + -count % job.lanes, job.lanes)
    points = [_pad(jnp, _flatten(jnp, leaf, core, batch), size) for leaf, core in zip(leaves, cores, strict=True)]
    flat = _run_blocks(job, jax.tree.unflatten(structure, points), shared, np.int32(size // job.lanes))
    return jax.tree.map(lambda leaf: leaf[:count].reshape(batch + leaf.shape[1:]), flat)


@functools.partial(jax.jit, static_argnums=0)
def _run_blocks(job: _Job, points: tuple["Model", list[Array]], shared: Any, wanted: ArrayLike) -> Any:
    """Solve points [n, *core], where n is a whole number of blocks. Only the first `wanted` blocks are solved."""
    model, each = points
    count = max(map(len, jax.tree.leaves(points)), default=job.lanes)
    valid = model._valid_points(count)
    blocks = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf.reshape(len(leaf) // job.lanes, job.lanes, *leaf.shape[1:]), 1, -1),
        (model._harmless_unless(valid), *each),
    )

    @jax.jit
    def solve(block: tuple[Any, ...]) -> tuple[Any, Array]:
        result, status = job.kernel(*block, *shared, *job.static)
        return result, jnp.broadcast_to(jnp.asarray(status, np.int8), (job.lanes,))

    def solve_if_wanted(numbered: tuple[Array, Any]) -> Any:
        number, block = numbered
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solve, block))
        # The branch also keeps the kernel whole. When JAX linearises a loop, it strips the custom derivatives, which
        # second derivatives need, from whatever it can see into.
        return lax.cond(number < wanted, solve, lambda _: blank, block)

    solved = lax.map(solve_if_wanted, (jnp.arange(count // job.lanes), blocks))
    result, status = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 1).reshape(count, *leaf.shape[1:-1]), solved)
    status = failed_where(~valid, Status.INVALID, status)
    return jax.tree.map(functools.partial(_blank_failures, status), result), status


def _blank_failures(status: Array, leaf: Array) -> Array:
    status = jnp.expand_dims(status, range(1, leaf.ndim))
    # Whole-number leaves are statuses of parts of a result, so they take on the point's.
    return jnp.where(status == Status.OK, leaf, jnp.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else status)
