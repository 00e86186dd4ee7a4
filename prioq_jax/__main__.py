"""`python -m prioq_jax` is the command `prioq`."""

from prioq_jax.cli import main

if __name__ == "__main__":
    main()
