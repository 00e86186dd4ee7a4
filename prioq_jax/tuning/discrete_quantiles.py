"""Limits on quantiles in discrete time, which move in whole steps and so give a descent no slope to follow."""

import re
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from prioq_jax.framework.model import Model
from prioq_jax.framework.results.records import class_names
from prioq_jax.tuning.goals import TINY, Goal, Problems, evaluate

_QUANTILE = re.compile(r"(?P<cls>[a-z0-9]+)_(?P<kind>\w+_time)_quantile\((?P<level>.*)\)")


def smooth_measures(goals: Sequence[Goal], model: Model, problems: Problems) -> Array:
    """The goals [P, goals], with a smooth stand-in for each limited quantile that is a staircase.

    The p-quantile is at most t exactly when P(delay > t) is at most 1 − p. So t plus the logarithm of their ratio
    meets the limit t at just the same settings.
    """
    stairs = {k: _QUANTILE.fullmatch(goal.label) for k, goal in enumerate(goals) if k and model._discrete}
    plain = [k for k in range(len(goals)) if not stairs.get(k)]
    values = evaluate([goals[k] for k in plain], model, (len(problems.picks),), problems.picks[:, plain])
    columns = dict(zip(plain, values.T, strict=True))
    for k, match in stairs.items():
        if match:
            law = getattr(model, match["kind"])(class_names(model._class_count).index(match["cls"]))
            limit = problems.limits[:, k - 1]
            tail = jnp.diagonal(law.sf(jnp.floor(jnp.where(limit < jnp.inf, limit, 0))))
            columns[k] = jnp.minimum(limit, 1 / TINY) + jnp.log(jnp.maximum(tail, TINY) / (1 - float(match["level"])))
    return jnp.stack([columns[k] for k in range(len(goals))], axis=1)
