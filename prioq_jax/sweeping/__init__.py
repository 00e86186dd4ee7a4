"""Solve a model over a grid or a table of points: in memory or into a store, here or on a cluster."""

from prioq_jax.sweeping.run import sweep

__all__ = ["sweep"]
