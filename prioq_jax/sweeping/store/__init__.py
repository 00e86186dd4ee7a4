"""A Zarr store that is filled chunk by chunk, and resumed after any interruption."""

from prioq_jax.sweeping.store.reading import is_store, open_store
from prioq_jax.sweeping.store.writing import Store

__all__ = ["Store", "is_store", "open_store"]
