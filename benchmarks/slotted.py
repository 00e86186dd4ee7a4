"""Slotted at the examples of its two papers."""

import math

import numpy as np
import scipy.stats

import prioq_jax as pq
from benchmarks.harness import best_time, figure, print_table
from benchmarks.stationary import batch_of, compare, scaling
from tests.oracles import slotted

_SLOTS = 200
# The peer's grid: a tight one, whose error is in the last column of the table.
_GRIDS = {2: (16, 48), math.inf: (24, 80)}


def run() -> None:
    rates, buffers = {"rate_high": 0.4, "rate_low": 0.2}, {"buffer_high": 25, "buffer_low": 20}
    model, table = pq.Slotted(inlets=16, **rates, **buffers), slotted.switch_table(inlets=16, **rates)
    compare(
        "Slotted, 16 inlets, buffers 25 and 20",
        model,
        16_384,
        slotted.chain(table, **buffers, key=None),  # by highs first, which gives the narrowest band
        "low_loss_rate",
        reward=lambda state: slotted.lost(table, {state: 1}, **buffers)[1],
        wrt="rate_low",
    )
    others = {"Poisson": model.replace(inlets=math.inf)}
    others["16 inlets, as a table"] = pq.Slotted(arrivals=slotted.float_table(table), **buffers)
    rows = [[name, figure(best_time(batch_of(other, 2048).solve) / 2048 * 1e6)] for name, other in others.items()]
    print_table("Slotted with other arrivals, buffers 25 and 20", ["arrivals", "µs per point"], rows)
    scaling("Slotted as the low buffer grows", model, "buffer_low", (20, 100, 500, 2000), 1024, 1)

    header = ["inlets", "prioq_jax, µs per point", "NumPy, µs", "time over ours", "largest difference"]
    print_table(f"Slotted curves of {_SLOTS} slots, infinite buffers, batch of 256", header, map(_curves, _GRIDS))


def _curves(inlets: float) -> list[str]:
    batch, times = batch_of(pq.Slotted(rate_high=0.4, rate_low=0.4, inlets=inlets), 256), np.arange(_SLOTS + 1)
    ours, theirs = best_time(lambda: batch.transient(times)) / 256, best_time(lambda: _push_in_numpy(inlets))
    found = batch.transient(times).to_dict()
    difference = max(abs(found[name][0] - curve).max() for name, curve in _push_in_numpy(inlets).items())
    return [f"{inlets:g}", figure(ours * 1e6), figure(theirs * 1e6), figure(theirs / ours), f"{difference:.0e}"]


def _push_in_numpy(inlets: float) -> dict[str, np.ndarray]:
    """Push the joint pmf forward by shifted sums; for Poisson streams, one class at a time."""
    height, width = _GRIDS[inlets]
    if math.isinf(inlets):
        poisson = scipy.stats.poisson.pmf(np.arange(14), 0.4)
        stages = [poisson[:, None], poisson[None]]
    else:
        stages = [slotted.float_table(slotted.switch_table(0.4, 0.4, inlets, most=int(inlets)))]
    stages = [[(a, b, p) for (a, b), p in np.ndenumerate(stage) if p] for stage in stages]
    highs, lows = np.indices((height, width)).reshape(2, -1)
    counts = np.stack([highs, lows, highs + lows])
    features = np.concatenate([counts, counts**2, counts == 0, [highs * lows]]).astype(float)

    pmf = np.pad([[1.0]], [(0, height - 1), (0, width - 1)])
    seen = [features @ pmf.ravel()]
    for _ in range(_SLOTS):
        pmf = slotted.depart(pmf)
        for stage in stages:
            before, pmf = pmf, np.zeros_like(pmf)
            for a, b, p in stage:
                pmf[a:, b:] += p * before[: height - a, : width - b]
        seen.append(features @ pmf.ravel())
    mean, square, empty, _ = np.split(np.transpose(seen), [3, 6, 9])
    fields = {"mean": mean, "variance": square - mean**2, "empty": empty}
    return {f"{cls}_{name}": x[k] for name, x in fields.items() for k, cls in enumerate(("high", "low", "total"))}
