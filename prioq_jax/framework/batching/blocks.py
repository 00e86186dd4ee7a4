"""Cut a flat list of points into blocks, run a kernel on each, and put the results back in a list.

A kernel is a hashable function `kernel(system, *each, *shared, *static) -> (result, status)`. The system's parameters
and `each` are laid out as [*core, B], so that each of the B vector lanes is one point. It returns a pytree of arrays
[..., B] and a `Status` per lane. It never sees an invalid point, and the failed points become NaN here.
"""

import functools
import math
import operator
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from prioq_jax.framework.contract import System
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.parameters.kinds import Parameter, all_hold
from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.machinery.compilation.executables import traced_once
from prioq_jax.machinery.derivatives.forward_mode import value_and_jacobian

Kernel = Callable[..., tuple[Any, Values]]


class Job(NamedTuple):
    """All that is static in a run."""

    kernel: Kernel
    static: tuple[Hashable, ...]
    structure: Any  # of the points' leaves: the real parameters by name, and `each`
    core_ndims: tuple[int, ...]  # of each leaf
    kinds: tuple[tuple[str, Parameter], ...]  # of the real parameters
    varied: tuple[int, ...] = ()  # the leaves in which each point's Jacobian is wanted beside its result
    kept: tuple[Status, ...] = ()  # the failures at which a point keeps the values that the kernel did not blank
    lanes: int = 1
    checkpoint: Callable[[Any], Any] | None = None  # of a block, if reverse mode is not to keep its whole tape


class Shared(NamedTuple):
    """The data that is the same at every point."""

    system: System  # without its parameters
    arguments: tuple[Values, ...]

    def without_rare_branches(self) -> "Shared":
        return self._replace(system=self.system.without_rare_branches())


def solve_blocks(job: Job, shared: Shared, points: list[Array], wanted: Values) -> Any:
    """Solve the first `wanted` blocks of the points [n, *core], or if that is None, the only one."""
    leaves, valid = _without_invalid_values(job, points[:-1], points[-1])
    count = len(valid) // job.lanes

    def in_blocks(leaf: Array) -> Array:
        return jnp.moveaxis(leaf.reshape(count, job.lanes, *leaf.shape[1:]), 1, -1)

    def solve(block: list[Array]) -> Any:
        return traced_once(_solve_block, job, shared, block)

    def solve_if_wanted(marked: tuple[Any, list[Array]]) -> Any:
        is_wanted, block = marked
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solve, block))
        # The branch also keeps the kernel whole. When JAX linearises a loop, it strips the custom derivatives, which
        # second derivatives need, from whatever it can see into.
        return lax.cond(is_wanted, solve, lambda _: blank, block)

    blocks = list(map(in_blocks, leaves))
    if count == 1:
        only = [leaf[0] for leaf in blocks]
        solved = solve(only) if wanted is None else solve_if_wanted((wanted > 0, only))
        solved = jax.tree.map(lambda leaf: leaf[None], solved)
    else:
        each_block = job.checkpoint(solve_if_wanted) if job.checkpoint else solve_if_wanted
        solved = lax.map(each_block, (jnp.arange(count) < wanted, blocks))
    result, status = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 1).reshape(len(valid), *leaf.shape[1:-1]), solved)
    status = failed_where(~valid, Status.INVALID, status)
    is_kept = functools.reduce(operator.or_, (status == code for code in job.kept), False)
    spoiling = jnp.where(is_kept, np.int8(Status.OK), status)
    return jax.tree.map(functools.partial(_blank_failures, spoiling), result), status


def _without_invalid_values(job: Job, leaves: list[Array], valid: Array) -> tuple[list[Array], Array]:
    """The leaves with harmless values at the invalid points, so that no NaN reaches a gradient; and validity."""
    parameters, each = jax.tree.unflatten(job.structure, leaves)
    given = [(name, kind) for name, kind in job.kinds if parameters[name] is not None]
    valid &= all_hold(need for name, kind in given for need in kind.requirements(name, parameters[name]))

    def harmless(kind: Parameter, leaf: Array) -> Array:
        return jnp.where(jnp.expand_dims(valid, range(1, leaf.ndim)), leaf, kind.stand_in(leaf))

    for name, kind in given:
        parameters[name] = jax.tree.map(functools.partial(harmless, kind), parameters[name])
    return jax.tree.leaves((parameters, each)), valid


def _solve_block(job: Job, shared: Shared, block: list[Array]) -> tuple[Any, Array]:
    def solve(*leaves: Array) -> tuple[Any, Array]:
        parameters, each = jax.tree.unflatten(job.structure, leaves)
        result, status = job.kernel(shared.system.with_parameters(parameters), *each, *shared.arguments, *job.static)
        return result, jnp.broadcast_to(jnp.asarray(status, np.int8), (job.lanes,))

    if not job.varied:
        return solve(*block)
    (result, status), jacobians = value_and_jacobian(solve, job.varied, *block)
    return (result, jacobians), status


def core_shapes(leaves: list[Values], core_ndims: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Each leaf's shape at one point."""
    return [np.shape(leaf)[np.ndim(leaf) - ndim :] for leaf, ndim in zip(leaves, core_ndims, strict=True)]


def listed(xp: Any, job: Job, leaves: list[Values], valid: Values) -> list[Values]:
    """Each leaf as [points, *core], and last, whether each point meets the model's own requirements."""
    flat = []
    for leaf, core in zip(leaves, core_shapes(leaves, job.core_ndims), strict=True):
        spread = xp.broadcast_to(xp.asarray(leaf, dtype=float), valid.shape + core)
        flat.append(spread.reshape(math.prod(valid.shape), *core))
    return [*flat, valid.ravel()]


def made_up(xp: Any, points: Values, count: int) -> Values:
    """Repeat the last point, which adds no iterations to a loop that runs until every lane is done."""
    if len(points) == count:
        return points
    filler = points[-1:] if len(points) else xp.zeros((1, *points.shape[1:]), points.dtype)
    return xp.concatenate([points, xp.broadcast_to(filler, (count - len(points), *points.shape[1:]))])


def _blank_failures(status: Array, leaf: Array) -> Array:
    status = jnp.expand_dims(status, range(1, leaf.ndim))
    # Whole-number leaves are statuses of parts of a result, so they take on the point's.
    return jnp.where(status == Status.OK, leaf, jnp.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else status)
