"""The comparison that every model's stationary benchmark makes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from benchmarks import peers
from benchmarks.harness import best_time, best_times, figure, print_table
from tests.oracles.plain import PlainChain


def batch_of(model: Any, points: int) -> Any:
    """Copies of one point, with every leaf batched so that no work can be shared."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (points, *np.shape(leaf))).copy(), model)


def compare(
    title: str, model: Any, points: int, chain: PlainChain, measure: str, reward: Callable[[Any], Any], wrt: str
) -> None:
    """Time `solve()` on a batch, its gradient, and each peer on `chain`, which is the same point enumerated.

    `measure` is the expectation of `reward(state)`; its error is taken against the chain solved in 50 digits.
    """
    exact = float(sum(probability * reward(state) for state, probability in chain.stationary().items()))
    batch, rewards = batch_of(model, points), chain.vector(reward)
    solvers = peers.prepare(chain.generator())

    def total(batch: Any) -> jax.Array:
        return batch.solve().to_dict()[measure].sum()

    in_one = jax.jit(jax.value_and_grad(lambda value, batch: total(batch.replace(**{wrt: value}))))
    in_all = jax.jit(jax.value_and_grad(total))
    gradients = {wrt: lambda: in_one(getattr(batch, wrt), batch), "every parameter": lambda: in_all(batch)}
    ours, *others = best_times([batch.solve, *gradients.values(), *solvers.values()], budget=2.0)

    def row(name: str, seconds: float, value: float | None = None) -> list[str]:
        error = "" if value is None else f"{abs(value / exact - 1):.0e}"
        return [name, figure(seconds * 1e6), figure(seconds * points / ours), error]

    rows = [row("prioq_jax", ours / points, float(batch.solve().to_dict()[measure][0]))]
    rows += [row(f"with the gradient in {name}", others.pop(0) / points) for name in gradients]
    for (name, solver), seconds in zip(solvers.items(), others, strict=True):
        weights = solver()
        rows.append(row(name, seconds / len(weights), weights[0] @ rewards / weights[0].sum()))
    header = ["solver", "µs per point", "time over ours", f"relative error in {measure} = {exact:.1e}"]
    print_table(f"{title}: {len(chain.states):,} states, batch of {points:,}", header, rows)


def scaling(title: str, model: Any, name: str, sizes: Sequence[int], points: int, power: int) -> None:
    """Time per point as a size grows, beside the power of it that the method should cost."""
    rows = []
    for size in sizes:
        seconds = best_time(batch_of(model.replace(**{name: size}), points).solve) / points
        rows.append([f"{size:,}", figure(seconds * 1e6), figure(seconds * 1e9 / size**power)])
    print_table(title, [name, "µs per point", f"ns per point, over {name}{'²' if power == 2 else ''}"], rows)
