"""Plots of what `tune` returns."""

from typing import TYPE_CHECKING

import numpy as np

from prioq_jax._names import unknown
from prioq_jax.plot import _drawing as drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from prioq_jax.tuning.tuned import Tuned


def tuning(result: "Tuned", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the way to the answer of one problem: the objective, and on the right each limited measure and its limit."""
    _require_tuned(result)
    if np.size(result.feasible) > 1:
        raise ValueError(
            f"this plot shows one problem, not a batch of shape {result.feasible.shape}; use plot.trade_off"
        )
    history = {name: np.ravel(values) for name, values in result.history.items()}
    ax = drawing.axes_or_new(ax)
    objective = history[result._objective]
    handles = ax.plot(objective, marker=".", color="C0", label=result._objective)
    limited: dict[str, list[float]] = {}
    for limit in result._limits:
        if limit.measure != result._objective:
            limited.setdefault(limit.measure, []).append(limit.value.item())
    if limited:
        right = ax.twinx()
        for k, name in enumerate(limited, 1):
            handles += right.plot(history[name], marker=".", color=f"C{k}", label=f"{name} (right)")
            for value in filter(np.isfinite, limited[name]):
                handles.append(right.axhline(value, color=f"C{k}", linestyle=":", label=f"its limit, {value:g}"))
        right.set_ylabel(", ".join(limited))
        if _spans_decades(np.concatenate([np.append(history[name], limited[name]) for name in limited])):
            right.set_yscale("log", nonpositive="mask")
    # Above the axes, since matplotlib cannot keep a legend clear of the lines of two.
    ax.legend(handles=handles, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1.04), frameon=False)
    drawing.whole_ticks(ax.xaxis)
    return drawing.finish(ax, "step", result._objective, log=_spans_decades(objective))


def trade_off(result: "Tuned", x: str | None = None, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the best objective against the limit on the measure `x`, from a batch of problems.

    `x` defaults to the measure that has an array of limits. Further axes of the batch give a curve each, and crosses
    mark the problems whose limits cannot be met. `label` names the curve, for comparing several on the same axes.
    """
    _require_tuned(result)
    batched = {limit.measure: limit.value for limit in result._limits if limit.value.size > 1}
    if not batched:
        raise ValueError("a trade-off needs an array of limits, as in at_most={'high_loss': np.logspace(-9, -3, 25)}")
    x = x or max(batched, key=lambda name: batched[name].size)
    if x not in batched:
        raise ValueError(unknown("array of limits", x, batched))
    limits = np.broadcast_to(batched[x], result.feasible.shape)
    along = int(np.argmax((0,) * (limits.ndim - batched[x].ndim) + batched[x].shape))
    curves = drawing.batch_labels(tuple(np.delete(limits.shape, along)), "beside the limits, the result")
    limits, objective, feasible = (
        np.moveaxis(values, along, -1).reshape(len(curves), -1)
        for values in (limits, result._measures[result._objective], result.feasible)
    )
    ax = drawing.axes_or_new(ax)
    for index, at, best in zip(curves, limits, np.where(feasible, objective, np.nan), strict=True):
        order = at.argsort()
        ax.plot(at[order], best[order], marker="." if len(at) <= 50 else "", label=f"{label or ''}{index}")
    if not feasible.all():
        ax.plot(limits[~feasible], objective[~feasible], "x", color="0.4", markersize=4, label="limits not met")
    if _spans_decades(limits):
        ax.set_xscale("log", nonpositive="mask")
    drawing.add_legend(ax)
    return drawing.finish(
        ax, f"limit on {x}", f"{result._superlative} {result._objective}", log=_spans_decades(objective)
    )


def _require_tuned(result: "Tuned") -> None:
    from prioq_jax.tuning.tuned import Tuned

    drawing.require(result, Tuned, "tune()")


def _spans_decades(values: np.ndarray) -> bool:
    positive = values[(values > 0) & np.isfinite(values)]
    return bool(positive.size and positive.max() > 20 * positive.min() and not (values < 0).any())
