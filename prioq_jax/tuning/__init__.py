"""State the targets, get the settings: `tune` and `dimension`, for any model."""

from prioq_jax.tuning.dimensioning import Unreachable, dimension
from prioq_jax.tuning.tuner import tune

__all__ = ["Unreachable", "dimension", "tune"]
