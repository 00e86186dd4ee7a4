from prioq_jax.models.pushout.model import PushOut

__all__ = ["PushOut"]
