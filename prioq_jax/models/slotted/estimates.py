"""The result of `loss_estimates()`."""

from collections.abc import Mapping

from jax import Array

from prioq_jax.models.core.results import result
from prioq_jax.models.core.status import describe_failures
from prioq_jax.models.core.tables import Tabular, cell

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
