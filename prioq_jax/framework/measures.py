"""Results by flat name, for code that knows the verbs and no particular model.

high_loss                              from solve(); the group is "solve"
low_waiting_time_quantile(0.99)        from a delay: also _sf(t), _cdf(t), _mean and _variance
tail_decay                             from one of the model's further reports; the group is "tail"
transient_high_mean                    from transient(times, start), with time as a last axis; group "transient"
"""

import functools
import re
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from prioq_jax._names import unknown
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.results.records import class_names
from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.framework.verbs.transients import Start

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DELAY = re.compile(
    rf"(?P<cls>[a-z0-9]+)_(?P<kind>waiting_time|sojourn_time)_"
    rf"(?:(?P<moment>mean|variance)|(?P<function>quantile|sf|cdf)\(\s*(?P<argument>{_NUMBER})\s*\))"
)


def expand(model: Model, names: Iterable[str], *, times: Values = None, start: Start = "empty") -> list[str]:
    """Check names without solving anything, and replace each group by its members."""

    @functools.cache
    def members(group: str) -> list[str]:
        found: list[str] = []
        jax.eval_shape(lambda model: found.extend(_flat(model, group, times, start)[0]), model)
        return found

    expanded = []
    for name in names:
        group = _group_of(model, name)
        if _DELAY.fullmatch(name):
            jax.eval_shape(lambda model, name=name: measure(model, [name]), model)
            expanded.append(name)
        elif name == group:
            expanded += members(group)
        elif name in members(group):
            expanded.append(name)
        else:
            others = [*model._reports, "transient", *delay_examples(model)] if group == "solve" else []
            raise ValueError(unknown("measure", name, [*members(group), *others]))
    return list(dict.fromkeys(expanded))


def measure(
    model: Model, names: Iterable[str], *, times: Values = None, start: Start = "empty"
) -> tuple[dict[str, Array], Array]:
    """The measures that `expand` has named, and at each point the status of the first one that failed."""
    flat = functools.cache(lambda group: _flat(model, group, times, start))
    delay = functools.cache(lambda kind, cls: getattr(model, kind)(int(cls[5:]) if cls.startswith("class") else cls))
    values, overall = {}, jnp.zeros(model._batch_shape(), jnp.int8)
    for name in names:
        if match := _DELAY.fullmatch(name):
            law = delay(match["kind"], match["cls"])
            value = getattr(law, match["moment"] or match["function"])
            values[name] = value(float(match["argument"])) if match["function"] else value
            status = failed_where((law.status == Status.OK) & jnp.isnan(values[name]), Status.NOT_CONVERGED, law.status)
        else:
            members, status = flat(_group_of(model, name))
            values[name] = members[name]
        overall = jnp.where(overall == Status.OK, status, overall)
    return values, overall


def delay_examples(model: Model) -> list[str]:
    """One valid name for each delay that the model has."""
    return [f"{class_names(model._class_count)[k]}_{kind}_quantile(0.99)" for kind, k in model._delays()]


def _group_of(model: Model, name: str) -> str:
    groups = ("transient", *model._reports)
    return next((group for group in groups if name == group or name.startswith(f"{group}_")), "solve")


def _flat(model: Model, group: str, times: Values, start: Start) -> tuple[dict[str, Array], Array]:
    if group == "transient" and times is None:
        raise ValueError("a transient measure needs times")
    result: Any = model.transient(times, start) if group == "transient" else getattr(model, group)()
    prefix = "" if group == "solve" else f"{group}_"
    return {prefix + name: value for name, value in result.to_dict().items()}, result.status
