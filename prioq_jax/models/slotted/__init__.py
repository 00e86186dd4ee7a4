from prioq_jax.models.slotted.model import Slotted

__all__ = ["Slotted"]
