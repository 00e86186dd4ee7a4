"""The public interface as plain data, so that a release's can be recorded and held against the present one."""

import dataclasses
import enum
import inspect
import math

import jax
import typer

import prioq_jax as pq
from prioq_jax.cli import app

EXAMPLES = {
    "PushOut": {"rate_high": 0.2, "rate_low": 0.9, "buffer": 2},
    "Slotted": {"rate_high": 0.2, "rate_low": 0.3, "buffer_high": 2, "buffer_low": 2},
    "Feedback": {"rate_high": 1, "rate_low": 1, "service_rate_high": 1, "service_rate_low": 1}
    | {"servers": 1, "buffer_high": 1, "buffer_low": 1},
    "Burst": {"gap": 3, "size_high": 1, "size_low": 1, "share_high": 0.5, "buffer": 1, "buffer_high": 1},
    "MultiClass": {"rates": [1, 1, 1], "service_rates": 1, "buffer": 1},
}


def signatures():
    """Every public name, with the parameters of those that can be called: [name, kind, default]."""
    found = {}
    for prefix, module in (("", pq), ("plot.", pq.plot)):
        for name in module.__all__:
            value = getattr(module, name)
            found[prefix + name] = _parameters(value)
            if inspect.isclass(value):
                found |= {f"{name}.{member}": _parameters(getattr(value, member, None)) for member in _members(value)}
    return found


def flags():
    """Each command's arguments and options."""
    main = typer.main.get_command(app)
    return {
        name: [opt for p in command.params for opt in p.opts] for name, command in {"": main, **main.commands}.items()
    }


def measures():
    """The flat names of each model's results, and the axes of its distribution. Nothing is solved."""
    found = {}
    for name, parameters in EXAMPLES.items():
        model = getattr(pq, name)(**parameters)
        verbs = {"solve": lambda model: model.solve(), "transient": lambda model: model.transient([1])}
        if name == "Slotted":
            verbs["loss_estimates"] = lambda model: model.loss_estimates()
            verbs["tail"] = lambda model: model.replace(buffer_low=math.inf).tail()
        found |= {f"{name}.{verb}": list(jax.eval_shape(call, model).to_dict()) for verb, call in verbs.items()}
        found[f"{name}.distribution"] = list(jax.eval_shape(lambda model: model.distribution(), model).axes)
    return found | {"Status": [f"{status.name}={status.value}" for status in pq.Status]}


def _members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("prioq_jax")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if not name.startswith("_"))


def _parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, enum.Enum | Exception)):
        return []
    listed = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)] for p in listed]
