"""The parameter that each type annotation of a user's chain stands for."""

import dataclasses
import typing
from typing import Any, Literal

from prioq_jax.framework.parameters.kinds import Option, Parameter, Real, Size
from prioq_jax.framework.parameters.pmf import Law, Pmf

_KINDS: dict[Any, Parameter] = {
    float: Real("a real number"),
    list[float]: Real("real numbers", core_ndim=1),
    Pmf: Law("a distribution on whole numbers"),
    int: Size("a whole number"),
    list[int]: Size("whole numbers", core_ndim=1),
    bool: Option("a switch"),
}


def parameter_for(owner: type, field: dataclasses.Field[Any]) -> Parameter:
    annotation = typing.get_type_hints(owner)[field.name] if isinstance(field.type, str) else field.type
    if typing.get_origin(annotation) is Literal:
        return Option("a choice", typing.get_args(annotation))
    if annotation not in _KINDS:
        raise TypeError(
            f"{owner.__name__}.{field.name} is annotated {annotation!r}. A parameter is a float, list[float] or Pmf, "
            "which can be batched and differentiated, or an int, list[int], bool or Literal[...], which can shape the "
            "states. Leave the annotation off anything that is not a parameter"
        )
    return _KINDS[annotation]
