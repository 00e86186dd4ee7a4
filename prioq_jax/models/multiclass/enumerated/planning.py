"""From a model to its chain's system, on the host. Our own rules read no globals, so all is remembered by form."""

from collections.abc import Callable, Iterable
from typing import Any

import jax

from prioq_jax._memo import remembered
from prioq_jax.framework.space import Space
from prioq_jax.markov.padding import Fit
from prioq_jax.models.chain import tracing
from prioq_jax.models.chain.exploration import Structure
from prioq_jax.models.chain.rules import States
from prioq_jax.models.chain.structures import any_point, solver_for
from prioq_jax.models.multiclass.enumerated import tagged
from prioq_jax.models.multiclass.enumerated.events import ClassEvent
from prioq_jax.models.multiclass.enumerated.rules import Rules, axes, counts
from prioq_jax.models.multiclass.enumerated.states import Layout
from prioq_jax.models.multiclass.enumerated.system import EnumeratedSystem

# From a model without a batch, and states.
Events = Callable[[Any, States], Iterable[ClassEvent]]


@remembered
def space_of(layout: Layout) -> Space:
    return Space(axes(len(layout.places)), layout.states())


@remembered
def structure_of(form: Any, layout: Layout) -> Structure:
    point = any_point(form)
    return Structure.on(space_of(layout), lambda s: Rules(point, layout, s).events())


@remembered
def own_system(form: Any, layout: Layout, fit: Fit) -> EnumeratedSystem:
    return system(any_point(form), layout, structure_of(form, layout), _own_events(layout), fit)


def system(model: Any, layout: Layout, structure: Structure, events: Events, fit: Fit) -> EnumeratedSystem:
    solver = solver_for(structure, fit)
    states = tracing.padded_states(structure, solver.size)
    dynamics = tracing.dynamics(model, structure, solver.pattern, events)
    flows = tracing.trace_at_a_point(model, lambda point: Rules(point, layout, states).flows(events(point, states)))
    return EnumeratedSystem(dynamics, solver, flows, *counts(states, len(layout.places)), customer=None)


@remembered
def own_customer(form: Any, layout: Layout, cls: int, fit: Fit) -> tagged.Customer:
    if cls > 0:  # Refuse before the moves are listed, which takes seconds.
        serving, waiting = counts(States(axes(len(layout.places)), layout.states()), len(layout.places))
        tagged.require_few_enough(cls, int(waiting[cls].sum() + layout.preemptive * serving[cls].sum()))
    lines = _lines(any_point(form), layout, structure_of(form, layout), _own_events(layout))
    if cls == 0:
        return tagged.first_class_customer(lines, fit)
    return tagged.until_it_leaves(lines, cls, fit) if layout.preemptive else tagged.until_it_starts(lines, cls, fit)


@remembered
def subclass_customer(form: Any, layout: Layout, structure: Structure, cls: int, fit: Fit) -> tagged.Customer:
    point = any_point(form)
    return tagged.until_it_leaves(_lines(point, layout, structure, type(point).events), cls, fit)


def _own_events(layout: Layout) -> Events:
    return lambda point, s: Rules(point, layout, s).events()


def _lines(point: Any, layout: Layout, structure: Structure, events: Events) -> tagged.Lines:
    with jax.ensure_compile_time_eval():
        found = list(events(point, structure.states))
    return tagged.Lines(structure, found, *counts(structure.states, len(layout.places)))
