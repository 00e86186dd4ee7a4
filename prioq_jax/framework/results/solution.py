"""The result of `solve()`."""

import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from prioq_jax._pytrees import pytree
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.results.records import ByClass
from prioq_jax.framework.results.status import Status
from prioq_jax.markov.slopes import complementary, ratio


@pytree
class ClassMeasures:
    """Long-run measures of one class.

    Attributes:
        loss: the fraction of offered customers that is never served, for whatever reason.
        loss_rate: customers lost per unit of time, or per slot.
        throughput: customers served per unit of time, or per slot.
        mean_queue: the time-average number waiting.
        mean_in_system: the time-average number present.
        mean_wait: `mean_queue` over the admitted rate, so a customer who is pushed out counts until it leaves.
        mean_sojourn: `mean_in_system` over the admitted rate.
    """

    loss: Array
    loss_rate: Array
    throughput: Array
    mean_queue: Array
    mean_in_system: Array
    mean_wait: Array
    mean_sojourn: Array

    @classmethod
    def per_offered(
        cls, *, offered: Array, lost: Array, admitted: Array, served: Array, waiting: Array, present: Array, **more: Any
    ) -> Any:
        """From the `offered` rate and, per offered customer, the chance of each fate and the time spent.

        Nothing is divided by the rate, so a class without traffic gets its limit. One that is never admitted waits 0,
        unless it is present all the same: then it is starved, and waits for ever.
        """

        def per_entrant(time: Array) -> Array:
            return jnp.where((admitted == 0) & (time > 0), jnp.inf, ratio(time, admitted))

        lost, served = complementary(lost, served)
        return cls(
            loss=jnp.where(lost > 1, lost - jax.lax.stop_gradient(lost - 1), lost),
            loss_rate=offered * lost,
            throughput=offered * served,
            mean_queue=offered * waiting,
            mean_in_system=offered * present,
            mean_wait=per_entrant(waiting),
            mean_sojourn=per_entrant(present),
            **more,
        )


def split_by_class(measures: ClassMeasures) -> tuple[ClassMeasures, ...]:
    """From measures [K, B]."""
    return tuple(jax.tree.map(operator.itemgetter(k), measures) for k in range(len(measures.loss)))


@pytree
class Solution(ByClass[ClassMeasures]):
    """Long-run measures at each point of a batch: `.high`, `.low`, `.classes`, `.status`, `.ok`, `.to_dict()`."""

    classes: tuple[ClassMeasures, ...]
    named: Mapping[str, Array]
    status: Array


class Solved(NamedTuple):
    """What a system's `solve` returns for a block."""

    classes: tuple[ClassMeasures, ...]
    status: Values = Status.OK
    named: Mapping[str, Array] | None = None
