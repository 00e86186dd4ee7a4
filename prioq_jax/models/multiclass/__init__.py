from prioq_jax.models.multiclass.model import MultiClass

__all__ = ["MultiClass"]
