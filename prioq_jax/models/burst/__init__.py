from prioq_jax.models.burst.model import Burst

__all__ = ["Burst"]
