"""A model that lacks its swept parameters."""

import dataclasses
import inspect
import reprlib
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.addressing import with_values
from prioq_jax.sweeping.columns import plain


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Template:
    """A pytree, so that new values of the fixed numbers compile nothing."""

    leaves: dict[str, Any]
    static: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})
    cls: type[Model] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, model_class: type[Model], given: Mapping[str, Any], swept: list[str]) -> Self:
        leaves: dict[str, Any] = {}
        static: dict[str, Any] = {}
        for name, parameter in model_class._parameters.items():
            value = given.get(name, _default(model_class, name))
            if name in swept or value is None:
                continue
            if value is inspect.Parameter.empty:
                raise ValueError(f"{model_class.__name__} needs {name}: {parameter.doc}")
            stored = (static if parameter.static else leaves)[name] = parameter.coerce(name, value)
            if not parameter.static and any(np.ndim(leaf) > parameter.core_ndim for leaf in jax.tree.leaves(stored)):
                raise ValueError(f"{name} holds a batch, {reprlib.repr(value)}; give it one value, or make it an axis")
        return cls(leaves, tuple(static.items()), model_class)

    @property
    def fixed(self) -> dict[str, Any]:
        values = self.leaves | dict(self.static)
        return {name: values[name] for name in self.cls._parameters if name in values}

    def record(self) -> dict[str, Any]:
        """The fixed values for JSON. Those at their default are left out, since a release may add more of them."""
        record = {}
        for name, value in self.fixed.items():
            default = _default(self.cls, name)
            has_default = default is not None and default is not inspect.Parameter.empty
            if not (has_default and plain(value) == plain(self.cls._parameters[name].coerce(name, default))):
                record[name] = plain(value)
        return record

    def filled(self, swept: Mapping[str, Any]) -> Model:
        """The checked model with these values for parameters, and for single entries."""
        whole = {name: value for name, value in swept.items() if name in self.cls._parameters}
        model = self.cls(**self.fixed, **whole)
        entries = {name: value for name, value in swept.items() if name not in whole}
        return with_values(model, entries) if entries else model


def _default(cls: type[Model], name: str) -> Any:
    # From the signature, since a field's mark for "no default" loses its identity when the class is sent to a worker.
    return inspect.signature(cls).parameters[name].default
