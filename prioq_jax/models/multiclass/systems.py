"""From a model and its traits to the system that its method calls for."""

import dataclasses
from typing import Any

import jax
import numpy as np

from prioq_jax.framework.contract import System
from prioq_jax.framework.parameters.arrays import is_traced
from prioq_jax.markov.padding import Fit
from prioq_jax.models.multiclass.enumerated import planning
from prioq_jax.models.multiclass.enumerated.tagged import require_few_enough
from prioq_jax.models.multiclass.methods import Method, Traits, require_solvable
from prioq_jax.models.multiclass.two_groups import triangle
from prioq_jax.models.multiclass.two_groups.doors import Doors
from prioq_jax.models.multiclass.two_groups.system import TwoGroupSystem
from prioq_jax.models.multiclass.unlimited.impatient import places_for_tails
from prioq_jax.models.multiclass.unlimited.system import UnlimitedSystem

# With preemption the servers count towards the side of a square.
_TYPICAL_SERVERS, _TYPICAL_SERVERS_IN_LINE = 256, 64
_TYPICAL_BUFFER = 64
_TYPICAL_BUFFER_FOR_ONE_CLASS = 256
# The places of an unlimited line that a delay is followed through. Where the rates are traced, the kernel chooses.
_TYPICAL_LINE, _LONGEST_LINE = 512, 2**17
_LINES_FOR_UNKNOWN_RATES = (768, 16_384)


def system_for(model: Any, traits: Traits, fit: Fit, followed: int | None = None) -> System:
    """For `solve()`, or for the delays of the class that is `followed`."""
    require_solvable(traits)
    if traits.method is Method.UNLIMITED:
        return _unlimited(model, traits, followed)
    if traits.method is Method.ENUMERATED:
        return _enumerated(model, traits, fit, followed)
    return _two_groups(model, traits, fit, followed)


def _enumerated(model: Any, traits: Traits, fit: Fit, followed: int | None) -> System:
    form = jax.tree.structure(model)
    layout = traits.layout(reduced=True)
    customer = None if followed is None else planning.own_customer(form, layout, followed, fit)
    system = planning.own_system(form, layout, fit).with_parameters(model._real_values())
    return dataclasses.replace(system, customer=customer)


def _two_groups(model: Any, traits: Traits, fit: Fit, followed: int | None) -> TwoGroupSystem:
    is_alone = traits.method is Method.ONE_CLASS
    typical_buffer = _TYPICAL_BUFFER_FOR_ONE_CLASS if is_alone else _TYPICAL_BUFFER
    servers = fit.extent(traits.servers, _TYPICAL_SERVERS_IN_LINE if traits.preemptive else _TYPICAL_SERVERS)
    buffer = fit.extent(int(traits.buffer), typical_buffer)
    places = traits.places_in_line
    capacity = (servers + buffer if traits.preemptive else buffer).capacity
    tagged = None
    if followed:
        require_few_enough(followed, triangle.state_count(places))
        tagged = triangle.followed(places, capacity, traits.servers * traits.preemptive, fit.for_iterating)
    solver: Doors | triangle.Elimination | None = None if is_alone else Doors()
    if traits.method is Method.TWO_GROUPS and followed != traits.classes - 1:
        solver = triangle.elimination(places, capacity, fit)
    return TwoGroupSystem(
        **model._real_values(),
        servers=servers,
        buffer=buffer,
        solver=solver,
        followed=tagged,
        preemptive=traits.preemptive,
        counts_present=model.admit_counts == "present",
    )


def _unlimited(model: Any, traits: Traits, followed: int | None) -> UnlimitedSystem:
    may_abandon = not traits.nobody_gives_up and traits.shares_service_rate and traits.shares_patience
    is_known = not is_traced(model.abandon_rates)
    # With a traced list it cannot be told whether anybody gives up. Unequal service rates rule that out anyway.
    if not (may_abandon or traits.nobody_gives_up) and (is_known or traits.shares_service_rate):
        raise ValueError(
            "with buffer=math.inf, customers can give up only if service_rates and abandon_rates are each one number; "
            "otherwise give a finite buffer"
        )
    needs_line = followed is not None and (may_abandon or (traits.preemptive and traits.servers > 1 and followed > 0))
    return UnlimitedSystem(
        **model._real_values(),
        servers=np.int64(traits.servers),  # type: ignore[arg-type]
        preemptive=traits.preemptive,
        has_one_server=traits.servers == 1,
        may_be_patient=not (is_known and np.all(model.abandon_rates > 0)),
        may_abandon=may_abandon,
        capacities=_line_capacities(model, traits, followed or 0) if needs_line else (),
    )


def _line_capacities(model: Any, traits: Traits, cls: int) -> tuple[int, ...]:
    if is_traced(model.rates, model.service_rates, model.abandon_rates):
        return _LINES_FOR_UNKNOWN_RATES
    ahead = np.sum(model.rates[..., : cls + 1], axis=-1)
    pace = traits.servers * np.asarray(model.service_rates[..., 0])
    places = np.asarray(places_for_tails(np.asarray(ahead), pace, np.asarray(model.abandon_rates[..., 0])))
    places = places + traits.servers * traits.preemptive
    longest = np.max(places, initial=1, where=places <= _LONGEST_LINE)
    return (Fit.LOOSE.capacity(int(longest) + 1, _TYPICAL_LINE),)
