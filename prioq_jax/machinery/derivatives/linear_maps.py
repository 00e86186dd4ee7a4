"""A linear map with a transpose of its own, which JAX can still batch and differentiate.

`jax.custom_vjp` would give up forward mode, and `jax.custom_derivatives.linear_call` cannot be batched.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

# From the arrays that a map depends on, and those that it is applied to.
Map = Callable[[Sequence[Array], Sequence[Any]], list[Array]]

_linear_map = core.Primitive("linear_map")
_linear_map.multiple_results = True


def apply_linear(
    forward: Map, backward: Map, given: Sequence[Array], vectors: Sequence[Array], like: Sequence[Array] | None = None
) -> list[Array]:
    """`forward(given, vectors)`, whose transpose is `backward`. Neither may close over a tracer.

    Of several results, `backward` gets None for those that nothing depends on, and need compile no work for them.
    If the results are known to be `like` some arrays, reverse mode never traces `forward`.
    """
    shapes = tuple(map(_shape_of, jax.eval_shape(forward, given, vectors) if like is None else like))
    return _linear_map.bind(*given, *vectors, forward=forward, backward=backward, split=len(given), shapes=shapes)


def sealed(function: Callable[[Any], Array], argument: Any, like: Any) -> Array:
    """`function(argument)` without derivatives, as a map of no vectors. It may not close over a tracer.

    It is traced once, when the program is lowered. JAX would go through it again for each step of a derivative.
    """
    given, structure = jax.tree.flatten(jax.lax.stop_gradient(argument))

    def forward(given: Sequence[Array], _: Sequence[Array]) -> list[Array]:
        return [function(jax.tree.unflatten(structure, given))]

    return apply_linear(forward, lambda *_: [], given, [], [like])[0]


def transposed(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """Of a linear map between arrays of one shape."""
    return lambda vector: jax.linear_transpose(function, vector)(vector)[0]


def pulled_back(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same, for a map whose loops and branches hide from JAX that it is linear."""
    return lambda vector: jax.vjp(function, 0 * vector)[1](vector)[0]


def _shape_of(array: Any) -> Any:
    return jax.core.ShapedArray(array.shape, array.dtype)


def _evaluate(*arrays: Array, forward: Map, split: int, **_: Any) -> list[Array]:
    return forward(arrays[:split], arrays[split:])


def _transpose(cotangents: list[Any], *arrays: Any, backward: Map, split: int, **_: Any) -> list[Array | None]:
    asked = [None if type(cotangent) is ad.Zero else cotangent for cotangent in cotangents]
    if all(cotangent is None for cotangent in asked):
        return [None] * len(arrays)
    pulled = backward(arrays[:split], asked)
    wanted = map(ad.is_undefined_primal, arrays[split:])
    return [None] * split + [vector if is_wanted else None for vector, is_wanted in zip(pulled, wanted, strict=True)]


def _differentiate(primals: Sequence[Array], tangents: Sequence[Any], **settings: Any) -> tuple[Any, Any]:
    directions = list(map(ad.instantiate_zeros, tangents))
    return jax.jvp(lambda *arrays: _evaluate(*arrays, **settings), list(primals), directions)


def _batch(
    batch: Any, arrays: Sequence[Array], axes: Sequence[int | None], **settings: Any
) -> tuple[list[Array], list[int | None]]:
    forward, backward, split, shapes = (settings[name] for name in ("forward", "backward", "split", "shapes"))
    if all(axis is None for axis in axes):
        return _linear_map.bind(*arrays, **settings), [None] * len(shapes)
    given_axes, vector_axes, size = tuple(axes[:split]), tuple(axes[split:]), batch.size

    def forward_in_batch(given: Sequence[Array], vectors: Sequence[Array]) -> list[Array]:
        return jax.vmap(forward, (given_axes, vector_axes), axis_size=size)(tuple(given), tuple(vectors))

    def backward_in_batch(given: Sequence[Array], cotangents: Sequence[Array]) -> list[Array]:
        pulled = jax.vmap(backward, (given_axes, 0), axis_size=size)(tuple(given), cotangents)
        return [
            vector.sum(axis=0) if axis is None else jax.numpy.moveaxis(vector, 0, axis)
            for vector, axis in zip(pulled, vector_axes, strict=True)
        ]

    like: Any = [jax.ShapeDtypeStruct((size, *shape.shape), shape.dtype) for shape in shapes]
    return apply_linear(forward_in_batch, backward_in_batch, arrays[:split], arrays[split:], like), [0] * len(shapes)


_linear_map.def_impl(_evaluate)
_linear_map.def_abstract_eval(lambda *_, shapes, **__: shapes)
mlir.register_lowering(_linear_map, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_linear_map] = _transpose
ad.primitive_jvps[_linear_map] = _differentiate
batching.fancy_primitive_batchers[_linear_map] = _batch
