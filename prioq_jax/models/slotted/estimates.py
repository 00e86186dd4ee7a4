"""The six figures of `loss_estimates()`."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from prioq_jax.framework.results.records import result
from prioq_jax.framework.results.status import Status, describe_failures
from prioq_jax.framework.results.tables import Tabular, cell
from prioq_jax.models.slotted import tails
from prioq_jax.models.slotted.long_run import Queue

if TYPE_CHECKING:
    from prioq_jax.models.slotted.model import Slotted

FIGURES = ("exact", "infinite_high", "infinite_low", "infinite_low_tail", "infinite_both", "infinite_both_tail")


@result
class LossEstimates(Tabular):
    """The lows lost per slot, and five estimates that take a buffer to be infinite.

    Attributes:
        exact: the loss rate with both buffers finite.
        infinite_high: the loss rate with an infinite high buffer.
        infinite_low: with an infinite low buffer, the mean number of lows waiting beyond `buffer_low`.
        infinite_low_tail: the same, from the asymptote of `tail()`.
        infinite_both: as `infinite_low`, with an infinite high buffer too.
        infinite_both_tail: the same, from the asymptote of `tail()`.
        statuses: the `Status` of each figure by name. One that does not exist is NaN, and the others stand.
        status: that of `exact`.
    """

    exact: Array
    infinite_high: Array
    infinite_low: Array
    infinite_low_tail: Array
    infinite_both: Array
    infinite_both_tail: Array
    statuses: Mapping[str, Array]
    status: Array

    def to_dict(self) -> dict[str, Array]:
        """Every figure by name."""
        return {name: getattr(self, name) for name in FIGURES}

    def _title(self) -> str:
        return "Lows lost per slot"

    def _rows(self) -> list[list[str]]:
        figures = self.to_dict().items()
        return [["", "value", ""], *([name, cell(x), describe_failures(self.statuses[name])] for name, x in figures)]


def solve_block(block: "Slotted") -> tuple[Any, Array]:
    count = int(block.buffer_low)

    def loss_rate(queue: Queue) -> tuple[Array, Array]:
        (_, low), status = queue.fates()
        return queue.arrivals.rate_low * low.lost, status

    def excess(queue: Queue) -> tuple[Array, Status]:
        return jnp.where(queue.arrivals.rate_low > 0, queue.excess(count), 0), Status.OK

    def excess_of_tail(queue: Queue) -> tuple[Array, Array]:
        tail, some = tails.tail(queue), queue.arrivals.rate_low > 0
        return jnp.where(some, tails.excess(tail, count), 0), jnp.where(some, tail.status, np.int8(Status.OK))

    no_high_limit, no_low_limit = block._unchecked(buffer_high=math.inf), block._unchecked(buffer_low=math.inf)
    no_limit = no_high_limit._unchecked(buffer_low=math.inf)
    found = [
        block._where_stable(loss_rate, loops=True),
        no_high_limit._where_stable(loss_rate),
        *(model._where_stable(figure) for model in (no_low_limit, no_limit) for figure in (excess, excess_of_tail)),
    ]
    statuses = {name: status for name, (_, status) in zip(FIGURES, found, strict=True)}
    figures = {
        name: jnp.where(status == Status.OK, x, jnp.nan) for name, (x, status) in zip(FIGURES, found, strict=True)
    }
    return (figures, statuses), statuses["exact"]
