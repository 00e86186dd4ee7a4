"""Run a kernel on every point of a model's batch, in the way that suits the batch."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from prioq_jax.framework.batching import effort
from prioq_jax.framework.batching.blocks import Job, Kernel, Shared
from prioq_jax.framework.batching.concrete import run_concrete
from prioq_jax.framework.batching.eager_derivatives import run_differentiably
from prioq_jax.framework.batching.traced import run_traced
from prioq_jax.framework.batching.work import Work
from prioq_jax.framework.contract import Definition, System
from prioq_jax.framework.parameters.arrays import Values, is_traced, namespace
from prioq_jax.framework.parameters.kinds import all_hold
from prioq_jax.framework.results.status import Status, warn_of_failures
from prioq_jax.machinery.derivatives.missing import without_slopes_in
from prioq_jax.machinery.padding import Padding
from prioq_jax.support import float64
from prioq_jax.support.memory import require_point_fits

# In float64 values. Beyond this, padding could cost more memory than a machine has to spare.
_LARGEST_PADDED = 2**26

Prepare = Callable[[Padding], tuple[System, Work]]


class PerPoint(NamedTuple):
    """An argument [*batch, *core] that is broadcast with the model's leaves."""

    values: Values
    core_ndim: int = 0


def map_points(
    kernel: Kernel,
    model: Definition,
    prepare: Prepare | tuple[System, Work],
    *,
    subject: str,
    each: Sequence[Any] = (),
    shared: Sequence[Values] = (),
    static: tuple[Hashable, ...] = (),
    kept: tuple[Status, ...] = (),
    has_adjoint: bool = False,
) -> tuple[Any, Array]:
    """The kernel's result with leaves [*batch, ...], and the status [*batch]. `subject` names the call in messages.

    `prepare` gives the system and the kernel's work for a padding. A kernel that needs exact sizes gives them itself.
    `each` holds `PerPoint`s, or pytrees of them. At a failure that is `kept`, the kernel blanks what it must.
    """
    float64.require()
    parameters = model._real_values()
    arguments, nesting = jax.tree.flatten(list(each), is_leaf=lambda node: isinstance(node, PerPoint))
    leaves, structure = jax.tree.flatten((parameters, jax.tree.unflatten(nesting, [own.values for own in arguments])))
    kinds = tuple((name, model._parameters[name]) for name in parameters)
    core_ndims = tuple(model._parameters[name].core_ndim for name, _ in model._named_leaves())
    core_ndims += tuple(argument.core_ndim for argument in arguments)
    batch = _batch_shape(subject, leaves, core_ndims)
    count = math.prod(batch)

    imposed = effort.imposed_padding()
    padding = imposed or effort.padding_by_history(
        (type(model), kernel), jax.tree.structure(model), count, model._footprint()
    )
    system, work = _prepared(prepare, padding)
    work.refuse_oversize(subject, count, model._past_the_limits)
    job = Job(kernel, static, structure, core_ndims, kinds, kept=kept)
    data = Shared(system.with_parameters(dict.fromkeys(parameters)), tuple(shared))
    optimisation = effort.optimisation_for(padding, work.footprint * work.passes, has_tiles=work.has_tiles)

    def require_room(needed: float) -> None:
        require_point_fits(subject, needed, model._past_the_limits)

    def run(leaves: list[Values], varied: tuple[int, ...]) -> Any:
        traced = is_traced(leaves, shared) or effort.is_inside_jit()
        if not traced:
            leaves = list(map(np.asarray, leaves))
        # These may depend on sizes, which the kernel does not see. It checks the single parameters itself.
        valid = all_hold(model._unchecked(**jax.tree.unflatten(structure, leaves)[0])._requirements())
        valid = namespace(valid).broadcast_to(valid, batch)
        if traced:
            return run_traced(job, data, leaves, valid, work)
        solved = run_concrete(job._replace(varied=varied), data, leaves, valid, work, optimisation, require_room)
        return solved if varied else jax.device_put(solved)

    if is_traced(leaves) and not is_traced(shared) and not imposed and padding is Padding.LOOSE:
        result, status = run_differentiably(run, leaves, core_ndims, has_adjoint=has_adjoint)
    else:
        result, status = run(leaves, ())
    warn_of_failures(status, subject, kept)
    if is_traced(doubtful := [parameters[name] for name in model._may_lack_slopes_in]) and Status.NO_DERIVATIVE in kept:
        lacks_a_slope = (status == Status.NO_DERIVATIVE) | (status == Status.UNSTABLE)
        result = without_slopes_in(doubtful, result, lacks_a_slope)
    return result, status


def _prepared(prepare: Prepare | tuple[System, Work], padding: Padding) -> tuple[System, Work]:
    if not callable(prepare):
        return prepare
    system, work = prepare(padding)
    return (system, work) if padding is Padding.EXACT or work.footprint <= _LARGEST_PADDED else prepare(Padding.EXACT)


def _batch_shape(subject: str, leaves: list[Values], core_ndims: tuple[int, ...]) -> tuple[int, ...]:
    shapes = [np.shape(leaf)[: np.ndim(leaf) - ndim] for leaf, ndim in zip(leaves, core_ndims, strict=True)]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"{subject}: the batch shapes {sorted(set(shapes) - {()})} do not broadcast") from None
