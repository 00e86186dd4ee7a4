"""How a kernel is run on every point of a batch."""
