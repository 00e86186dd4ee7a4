"""A derivative that has cancelled to its rounding error becomes NaN.

Where a chain's time scales are far apart, the implicit derivative of its long run is a small difference of huge
terms. A derivative is linear in its direction, but its rounding errors are not. So it is taken along the direction and
along an awkward multiple of that, and the two must agree. They share all that does not depend on the direction, such
as the factors of a matrix.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from prioq_jax.machinery.derivatives.forward_mode import is_real, zero_tangent
from prioq_jax.machinery.derivatives.linear_maps import apply_linear
from prioq_jax.machinery.lanes import Function
from prioq_jax.machinery.pytrees import with_replaced

_MULTIPLE = 1.324717957244746
_SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)
# The noise that is allowed: a share of the derivative, or else of the value.
_OF_DERIVATIVE, _OF_VALUE = 1e-7, 1e-9
_SMALLEST_VALUE = 1e-270


class _Linearised(NamedTuple):
    linear: Callable[..., list[Array]]  # a pytree
    scales: list[Array]  # of the inputs
    magnitudes: list[Array]  # of the outputs


def noise_as_nan(
    function: Function, magnitudes: Callable[[Any], Any] = lambda result: result, *, forward_only: bool = False
) -> Function:
    """`function` with checked derivatives. Its results, and the arguments that vary, are pytrees of arrays [..., B].

    A result whose own terms cancel needs `magnitudes`, which gives the size of those terms in its place.

    `forward_only` gives up reverse mode, and is for a function with custom derivatives inside a `lax.scan`. JAX drops
    those when it linearises the loop, and the second derivatives would be wrong.
    """

    def as_arrays(*arguments: Any) -> Any:
        return jax.tree.map(jnp.asarray, function(*arguments))

    checked = jax.custom_jvp(as_arrays)
    differentiate = _by_forward_mode if forward_only else _by_linear_map

    def push_forward(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(primals)
        directions = jax.tree.leaves(tangents)
        varying = [k for k, leaf in enumerate(leaves) if is_real(leaf) and type(directions[k]) is not SymbolicZero]
        if not varying:
            result = checked(*primals)
            return result, jax.tree.map(zero_tangent, result)

        def of_inputs(*inputs: Array) -> tuple[list[Array], Any]:
            result = as_arrays(*jax.tree.unflatten(structure, with_replaced(leaves, varying, inputs)))
            return _real_leaves(result), result

        def sizes_of(result: Any) -> list[Array]:
            return [jnp.maximum(abs(leaf), _SMALLEST_VALUE) for leaf in _real_leaves(magnitudes(result))]

        inputs, steps = [leaves[k] for k in varying], [directions[k] for k in varying]
        result, slopes = differentiate(of_inputs, inputs, steps, sizes_of)
        changes = iter(slopes)
        return result, jax.tree.map(lambda leaf: next(changes) if is_real(leaf) else zero_tangent(leaf), result)

    checked.defjvp(push_forward, symbolic_zeros=True)
    return checked  # type: ignore[return-value]


def dithered(vector: Array) -> Array:
    """[S, B], with its last two bits shaken.

    Huge terms may round to the very same number along both directions. Their difference is then 0 in both, and wrong.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(vector), jnp.uint64)
    rows = jnp.arange(len(vector), dtype=jnp.uint64)[:, None]
    scrambled = (bits ^ rows * _SCRAMBLER) * _SCRAMBLER
    return vector * (1 + jnp.finfo(float).eps * (scrambled >> 62).astype(float))


def _by_linear_map(
    function: Callable[..., Any], inputs: list[Array], directions: list[Array], sizes_of: Callable[[Any], list[Array]]
) -> tuple[Any, list[Array]]:
    _, linear, result = jax.linearize(function, *inputs, has_aux=True)
    given, nesting = jax.tree.flatten(_Linearised(linear, _scales_of(inputs), sizes_of(result)))
    forward, backward = (functools.partial(side, nesting) for side in (_forward, _backward))
    return result, apply_linear(forward, backward, given, directions, like=_real_leaves(result))


def _by_forward_mode(
    function: Callable[..., Any], inputs: list[Array], directions: list[Array], sizes_of: Callable[[Any], list[Array]]
) -> tuple[Any, list[Array]]:
    def along(vectors: list[Array]) -> tuple[list[Array], Any]:
        return jax.jvp(function, inputs, vectors, has_aux=True)[1:]

    pairs, result = jax.vmap(along, out_axes=(0, None))(_with_multiples(directions))
    step = _length_of(directions, _scales_of(inputs))
    return result, _confirmed(pairs, [step * size for size in sizes_of(result)])


def _forward(nesting: Any, given: Sequence[Array], directions: Sequence[Array]) -> list[Array]:
    linear, scales, magnitudes = jax.tree.unflatten(nesting, given)
    step = _length_of(directions, scales)
    return _confirmed(jax.vmap(linear)(*_with_multiples(directions)), [step * size for size in magnitudes])


def _backward(nesting: Any, given: Sequence[Array], cotangents: Sequence[Any]) -> list[Array]:
    linear, scales, magnitudes = jax.tree.unflatten(nesting, given)
    asked = [k for k, cotangent in enumerate(cotangents) if cotangent is not None]

    def asked_changes(*directions: Array) -> list[Array]:
        changes = linear(*directions)
        return [changes[k] for k in asked]

    value = _in_each_lane([jnp.where(cotangents[k] == 0, 0, cotangents[k] * magnitudes[k]) for k in asked])
    pairs = jax.vmap(jax.linear_transpose(asked_changes, *scales))(_with_multiples([cotangents[k] for k in asked]))
    return _confirmed(pairs, [value / scale for scale in scales])


def _with_multiples(vectors: Sequence[Array]) -> list[Array]:
    """Each beside its multiple, on a new first axis."""
    return [jnp.array([1, _MULTIPLE]).reshape(2, *[1] * vector.ndim) * vector for vector in vectors]


def _confirmed(pairs: Sequence[Array], values: list[Array]) -> list[Array]:
    """The first of each pair, with NaN where its noise is too large both for itself and for those values."""
    confirmed = []
    for (slope, multiple), value in zip(pairs, values, strict=True):
        is_noise = abs(multiple / _MULTIPLE - slope) > _OF_DERIVATIVE * abs(slope) + _OF_VALUE * value
        # As a factor, the NaN reaches second derivatives too.
        confirmed.append(slope * jnp.where(is_noise, jnp.nan, 1))
    return confirmed


def _scales_of(inputs: Sequence[Array]) -> list[Array]:
    return [jnp.maximum(abs(leaf), 1) for leaf in inputs]


def _length_of(directions: Sequence[Array], scales: Sequence[Array]) -> Array:
    return _in_each_lane([direction / scale for direction, scale in zip(directions, scales, strict=True)])


def _in_each_lane(leaves: Sequence[Array]) -> Array:
    """The sum of all absolute values: [B]."""
    return sum(abs(leaf).reshape(-1, leaf.shape[-1]).sum(axis=0) for leaf in leaves)  # type: ignore[return-value]


def _real_leaves(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if is_real(leaf)]
