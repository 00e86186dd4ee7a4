"""The base of every model: the verbs. What a model supplies for them is in `contract`."""

from jax import Array

from prioq_jax.framework.contract import Definition
from prioq_jax.framework.parameters.arrays import Values
from prioq_jax.framework.results.distribution import Distribution
from prioq_jax.framework.results.solution import Solution
from prioq_jax.framework.results.transient import Transient
from prioq_jax.framework.verbs import delays, long_run, transients
from prioq_jax.framework.verbs.delays import Delay
from prioq_jax.framework.verbs.starts import Start


class Model(Definition):
    """The verbs, the same on every model."""

    def solve(self) -> Solution:
        """The long-run losses, throughputs and means at each point."""
        return long_run.solve(self)

    def distribution(self, time: Values = None, start: Start = "empty") -> Distribution:
        """The joint distribution of the state: the stationary one, or that at `time` from `start`."""
        if time is not None:
            return transients.distribution_at(self, time, start)
        if not (isinstance(start, str) and start == "empty"):
            raise ValueError("start has no effect on the stationary distribution; give a time too, or leave start out")
        return long_run.stationary_distribution(self)

    def transient(self, times: Values, start: Start = "empty") -> Transient:
        """Means, variances, P(empty) and losses at `times`, in any order.

        `start` is "empty", a count for each class, or a `Distribution`; another model's stationary one gives a step
        in load.
        """
        return transients.transient(self, times, start)

    def waiting_time(self, cls: str | int) -> Delay:
        """The time spent waiting by the served customers of class "high", "low" or an index."""
        return delays.delay(self, "waiting_time", cls)

    def sojourn_time(self, cls: str | int) -> Delay:
        """The time from arrival to departure of the served customers of class "high", "low" or an index."""
        return delays.delay(self, "sojourn_time", cls)

    def service_level(self, cls: str | int, t: Values) -> Array:
        """The share of a class's offered customers who are served after a wait of at most `t`.

        The axes of `t` follow those of the batch.
        """
        return delays.service_level(self, cls, t)[0]
