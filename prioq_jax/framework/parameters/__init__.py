"""How a model declares, checks, stores and addresses its parameters."""
