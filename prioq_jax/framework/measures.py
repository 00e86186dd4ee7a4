"""Results by flat name, for code that knows the verbs and no particular model.

high_loss                              from solve(); the group is "solve"
low_waiting_time_quantile(0.99)        from a delay: also _sf(t), _cdf(t), _mean and _variance
high_service_level(20)                 from service_level
tail_decay                             from one of the model's further reports; the group is "tail"
transient_high_mean                    from transient(times, start), with time as a last axis; group "transient"
"""

import functools
import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from prioq_jax._names import unknown
from prioq_jax.framework.batching.effort import shapes_of
from prioq_jax.framework.model import Model
from prioq_jax.framework.parameters.arrays import Values, namespace
from prioq_jax.framework.results.records import class_names
from prioq_jax.framework.results.status import Status
from prioq_jax.framework.verbs.delays import service_level, tail_at
from prioq_jax.framework.verbs.starts import Start

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DELAY = re.compile(
    rf"(?P<cls>[a-z0-9]+)_(?P<kind>waiting_time|sojourn_time)_"
    rf"(?:(?P<moment>mean|variance)|(?P<function>quantile|sf|cdf)\(\s*(?P<argument>{_NUMBER})\s*\))"
)
_SERVICE_LEVEL = re.compile(rf"(?P<cls>[a-z0-9]+)_service_level\(\s*(?P<argument>{_NUMBER})\s*\)")


class DelayMeasure(NamedTuple):
    cls: str | int
    kind: Any
    figure: str  # "mean", "variance", "quantile", "sf", "cdf" or "service_level"
    argument: float | None

    @staticmethod
    def named(name: str) -> "DelayMeasure | None":
        if match := _SERVICE_LEVEL.fullmatch(name):
            return DelayMeasure(_class_named(match["cls"]), "waiting_time", "service_level", float(match["argument"]))
        match = _DELAY.fullmatch(name)
        if not match:
            return None
        return DelayMeasure(
            cls=_class_named(match["cls"]),
            kind=match["kind"],
            figure=match["moment"] or match["function"],
            argument=float(match["argument"]) if match["function"] else None,
        )


def _class_named(name: str) -> str | int:
    numbered = re.fullmatch(r"class(\d+)", name)
    return int(numbered[1]) if numbered else name


def expand(model: Model, names: Iterable[str], *, times: Values = None, start: Start = "empty") -> list[str]:
    """Check names without solving anything, and replace each group by its members."""
    expanded: list[str] = []
    points = math.prod(model._batch_shape())
    shapes_of(lambda model: expanded.extend(measure(model, names, times=times, start=start)[0]), model, points)
    return expanded


def measure(
    model: Model, names: Iterable[str], *, times: Values = None, start: Start = "empty"
) -> tuple[dict[str, Array], Values]:
    """The measures by name, with groups spelled out; and at each point the status of the first one that failed."""
    group_named = functools.cache(lambda group: _flat(model, group, times, start))
    delay = functools.cache(lambda kind, cls: getattr(model, kind)(cls))

    def of_delay(cls: str | int, kind: Any, figure: str, argument: float | None) -> tuple[Array, Values]:
        if figure == "service_level":
            return service_level(model, cls, argument)
        if figure in ("sf", "cdf") and argument is not None:
            return tail_at(model, kind, cls, figure, argument)
        law = delay(kind, cls)
        if argument is None:
            return getattr(law, figure), law.status
        value = law.quantile(argument)
        xp = namespace(value, law.status)
        return value, _first_failure(law.status, xp.where(xp.isnan(value), np.int8(Status.NOT_CONVERGED), np.int8(0)))

    values: dict[str, Array] = {}
    statuses = {}
    for name in names:
        if delay_measure := DelayMeasure.named(name):
            values[name], statuses[name] = of_delay(*delay_measure)
            continue
        group = _group_of(model, name)
        members, statuses[group] = group_named(group)
        if name != group and name not in members:
            others = [*further_groups(type(model)), *delay_examples(model)] if group == "solve" else []
            raise ValueError(unknown("measure", name, [*members, *others]))
        values |= members if name == group else {name: members[name]}
    if not statuses:
        return values, np.zeros(model._batch_shape(), np.int8)
    return values, functools.reduce(_first_failure, statuses.values())


def further_groups(model: type[Model]) -> list[str]:
    """The groups of measures that a model has beside "solve"."""
    has_states = model._space is not Model._space
    return [*model._reports, *["transient"] * has_states]


def delay_examples(model: Model) -> list[str]:
    """One valid name for each delay and each service level that the model has."""
    names = class_names(model._class_count)
    quantiles = [f"{names[k]}_{kind}_quantile(0.99)" for kind, k in model._delays()]
    return quantiles + [f"{names[k]}_service_level(20)" for kind, k in model._delays() if kind == "waiting_time"]


def _first_failure(earlier: Values, later: Values) -> Values:
    xp = namespace(earlier, later)
    return xp.where(xp.equal(earlier, 0), later, earlier)


def _group_of(model: Model, name: str) -> str:
    groups = ("transient", *model._reports)
    return next((group for group in groups if name == group or name.startswith(f"{group}_")), "solve")


def _flat(model: Model, group: str, times: Values, start: Start) -> tuple[dict[str, Array], Array]:
    if group == "transient" and times is None:
        raise ValueError("a transient measure needs times")
    if group == "transient" and group not in further_groups(type(model)):
        raise ValueError(f"{type(model).__name__} has no transients")
    result: Any = model.transient(times, start) if group == "transient" else getattr(model, group)()
    prefix = "" if group == "solve" else f"{group}_"
    return {prefix + name: value for name, value in result.to_dict().items()}, result.status
