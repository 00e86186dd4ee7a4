from prioq_jax.models.chain.model import Chain
from prioq_jax.models.chain.rules import Event

__all__ = ["Chain", "Event"]
