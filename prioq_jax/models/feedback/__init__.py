from prioq_jax.models.feedback.model import Feedback

__all__ = ["Feedback"]
