"""Independent references. Nothing here imports prioq_jax."""
