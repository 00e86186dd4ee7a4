"""What a sweep asks at every point, and the compiled function that answers it for a batch."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.framework.measures import expand, measure
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.addressing import address, value_of, with_values
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.results.distribution import Distribution
from prioq_jax.framework.verbs.transients import Start, checked_times, start_counts
from prioq_jax.sweeping.columns import Fixed, Refused, plain
from prioq_jax.sweeping.grid import Shape
from prioq_jax.sweeping.template import Template

# Each compiled kernel holds memory maps, of which a process may have only so many.
KERNELS_KEPT = 96


@dataclasses.dataclass(frozen=True)
class Question:
    """Questions that are equal share their compiled kernels, from one sweep to the next."""

    measures: tuple[str, ...] = dataclasses.field(compare=False)
    gradients: tuple[str, ...] = dataclasses.field(compare=False)
    times: np.ndarray | None = dataclasses.field(compare=False)
    start: Start = dataclasses.field(compare=False)
    record: str  # all of the above, as JSON

    def members(self, model: Model) -> list[str]:
        """The measures by name, with the groups spelled out. Raises if the model cannot answer."""
        for name in self.gradients:
            if value_of(model, name) is None:
                raise ValueError(f"{name} is not set, so there is no gradient in it; give it a value")
        return expand(model, self.measures, times=self.times, start=self.start)

    def variables(self, members: Iterable[str]) -> dict[str, bool]:
        """Each variable of the result but the status, and whether it runs over time."""
        timed = {name: name.startswith("transient_") for name in members}
        return timed | {_slope(name, by): timed[name] for by in self.gradients for name in timed}


def make_question(
    model: type[Model], measures: Any = "solve", gradients: Any = (), times: Values = None, start: Start = "empty"
) -> Question:
    names, gradients = _names("measures", measures), _names("gradients", gradients)
    if not names:
        raise ValueError('measures is empty; name at least one, such as "solve"')
    for name in gradients:
        _check_differentiable(model, name)
    if isinstance(start, Distribution):
        if np.ndim(start.pmf) > len(start.axes):
            raise ValueError("start holds a batch of distributions, and a sweep starts every point from the same one")
        start = jax.tree.map(np.asarray, start)
        shown: Any = {"axes": start.axes, "origin": start.origin, "pmf": fingerprint(np.asarray(start.pmf))}
    else:
        shown = start = start if isinstance(start, str) else start_counts(start)
    if times is not None:
        times = np.atleast_1d(checked_times("times", times, discrete=model._discrete))
        if times.ndim > 1:
            raise ValueError(f"times needs a flat list; got one of shape {times.shape}")
    if not any(name.partition("_")[0] == "transient" for name in names) and (times is not None or shown != "empty"):
        raise ValueError('times and start apply to transients only; add "transient" to measures, or leave them out')
    record = {"measures": names, "gradients": gradients, "times": times if times is None else fingerprint(times)}
    return Question(names, gradients, times, start, json.dumps({**record, "start": shown}))


def fingerprint(values: np.ndarray) -> Any:
    """A few values in full, and many by their shape and a digest."""
    if values.size <= 32:
        return plain(values)
    is_number = values.dtype.kind in "biuf"
    data = values.astype("<f8").tobytes() if is_number else json.dumps(plain(values)).encode()
    return {"shape": list(values.shape), "sha256": hashlib.sha256(data).hexdigest()}


def model_at(template: Template, shape: Shape, leaves: Mapping[str, Any]) -> Model:
    """The checked model with a shape's sizes and options, and these values of its other swept parameters."""
    for _, form in shape:
        if isinstance(form, Refused):
            raise ValueError(form.reason)
    return template.filled({name: form.value if isinstance(form, Fixed) else leaves[name] for name, form in shape})


@functools.lru_cache(KERNELS_KEPT)
def kernel(question: Question, shape: Shape) -> Callable[[Template, dict[str, Any]], tuple[dict[str, Array], Array]]:
    """The variables and the status of a batch. Being traced, a bad value marks its own point and raises nothing."""

    def answer(template: Template, leaves: dict[str, Any]) -> tuple[dict[str, Array], Array]:
        model = model_at(template, shape, leaves)
        members = question.members(model)
        at = {name: value_of(model, name) for name in question.gradients}

        def shifted(shifts: Iterable[Array]) -> tuple[dict[str, Array], Any]:
            # Points are independent, so one shift for them all gives each point's own derivative.
            moved = with_values(model, {name: at[name] + shift for name, shift in zip(at, shifts, strict=True)})
            values, status = measure(moved, members, times=question.times, start=question.start)
            values = {name: jnp.asarray(value, float) for name, value in values.items()}
            return values, (values, status)

        if not at:
            return shifted([])[1]
        slopes, (values, status) = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(len(at)))
        return values | {
            _slope(name, by): jnp.where(jnp.isnan(value), jnp.nan, slopes[name][..., k])
            for name, value in values.items()
            for k, by in enumerate(at)
        }, status

    return jax.jit(answer)


def _slope(name: str, by: str) -> str:
    return f"d_{name}_d_{by}"


def _names(argument: str, given: Any) -> tuple[str, ...]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"{argument} needs a list of names; got {given!r}")
    return tuple(dict.fromkeys(names))


def _check_differentiable(model: type[Model], name: str) -> None:
    place = address(model, name)
    if place.parameter.static:
        raise ValueError(f"{name} is a size or an option, so there is no gradient in it; sweep over it instead")
    if not place.is_number:
        raise ValueError(f"a gradient is taken in one number, and {name} holds several; for a list, write {name}[0]")
