"""The result of `waiting_time()` and `sojourn_time()`. The model supplies the law; the rest is here."""

from typing import Any, Literal, Protocol

import jax.numpy as jnp
from jax import Array, lax

from prioq_jax.framework.batching.blocks import PerPoint, Work, map_points
from prioq_jax.framework.parameters.arrays import Values, as_float64
from prioq_jax.framework.parameters.kinds import Requirement
from prioq_jax.framework.results.records import class_names, result, static
from prioq_jax.framework.results.status import Status, failed_where
from prioq_jax.framework.results.tables import Tabular, cell
from prioq_jax.framework.verbs.transients import with_time_axes
from prioq_jax.markov.first_passage import TimeLaw, quantiles
from prioq_jax.markov.forward_mode import forward_mode

DelayKind = Literal["waiting_time", "sojourn_time"]


class _HasDelays(Protocol):
    def _delay_law(self, kind: DelayKind, cls: int) -> tuple[TimeLaw, Values]: ...


@result
class Delay(Tabular):
    """The delay of the customers of one class that are served.

    `mean`, `variance` and `status` have the shape of the batch. The methods add the axes of their argument after it.
    """

    mean: Array
    variance: Array
    status: Array
    _model: Any
    _kind: DelayKind = static()
    _cls: int = static()

    def cdf(self, t: Values) -> Array:
        """P(delay ≤ t)."""
        return self._evaluate("cdf", self._checked_times(t))

    def sf(self, t: Values) -> Array:
        """P(delay > t), with its relative accuracy kept far into the tail."""
        return self._evaluate("sf", self._checked_times(t))

    def quantile(self, p: Values) -> Array:
        """The least t with P(delay ≤ t) ≥ p, for 0 ≤ p < 1. In discrete time it is whole, so its derivative is 0."""
        levels = as_float64("p", p)
        Requirement((levels >= 0) & (levels < 1), levels, "p must be 0 or more, and below 1; got {}").enforce()
        return self._evaluate("quantile", levels)

    @staticmethod
    def _checked_times(t: Values) -> Values:
        times = as_float64("t", t)
        Requirement(times == times, times, "t must be a number; got {}").enforce()
        return times

    def _evaluate(self, function: str, arguments: Values) -> Array:
        if not arguments.size:
            return jnp.zeros(self.status.shape + arguments.shape)
        work = self._model._delay_work(self._kind, self._cls)
        values, status = map_points(
            _function_block,
            self._model,
            Work(work.footprint + 32 * arguments.size, work.most_lanes, arguments.size),
            subject=f"{self._title()}.{function}()",
            each=[PerPoint(self.mean), PerPoint(self.variance), PerPoint(self.status)],
            shared=[arguments.ravel()],
            static=(function, self._kind, self._cls),
        )
        return with_time_axes(values, status.ndim, arguments)

    def _title(self) -> str:
        return _subject(self._model, self._kind, self._cls)

    def _rows(self) -> list[list[str]]:
        return [["", "value"], ["mean", cell(self.mean)], ["variance", cell(self.variance)]]


def delay(model: Any, kind: DelayKind, cls: int) -> Delay:
    work, subject = model._delay_work(kind, cls), _subject(model, kind, cls)
    (mean, variance), status = map_points(_moments_block, model, work, subject=subject, static=(kind, cls))
    # With every leaf the shape of the batch, the leaves stay aligned when `vmap` puts another axis in front.
    return Delay(mean, variance, status, model._broadcast_to(status.shape), kind, cls)


def _subject(model: Any, kind: DelayKind, cls: int) -> str:
    return f"{type(model).__name__}.{kind}({class_names(model._class_count)[cls]!r})"


def _moments_block(block: _HasDelays, kind: DelayKind, cls: int) -> tuple[Any, Array]:
    @forward_mode
    def moments(block: _HasDelays) -> tuple[Any, Array]:
        law, status = block._delay_law(kind, cls)
        mean, variance, converged = law.moments()
        own = failed_where(~converged, Status.NOT_CONVERGED, failed_where(jnp.isnan(mean), Status.UNDEFINED))
        return (mean, variance), jnp.where(status == Status.OK, own, status)

    return moments(block)


def _function_block(
    block: _HasDelays,
    mean: Array,
    variance: Array,
    status: Array,
    arguments: Array,
    function: str,
    kind: DelayKind,
    cls: int,
) -> tuple[Array, Array]:
    @forward_mode
    def evaluate(block: _HasDelays, arguments: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        law, _ = block._delay_law(kind, cls)
        if function == "quantile":
            valid = (arguments >= 0) & (arguments < 1)
            values, converged = quantiles(law, jnp.where(valid, arguments, 0.5), mean, variance)
            return jnp.where(valid, values, jnp.nan), converged
        tails = law.tails(jnp.where(arguments >= 0, arguments, 0))
        values, before_zero = (tails.cdf, 0.0) if function == "cdf" else (tails.sf, 1.0)
        return jnp.select([arguments >= 0, arguments < 0], [values, before_zero], jnp.nan), tails.converged

    arguments = jnp.broadcast_to(arguments[:, None], (len(arguments), len(mean)))
    values, converged = evaluate(block, arguments, *lax.stop_gradient((mean, variance)))
    return values, jnp.where(status == Status.OK, failed_where(~converged, Status.NOT_CONVERGED), status)
