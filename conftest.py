"""Shared by the tests and by the examples in docstrings."""

import pytest

import prioq_jax  # noqa: F401  (turns on float64 before any test makes an array)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each holds memory maps, and a long run would reach the system's limit on those."""
    yield
    import jax

    jax.clear_caches()
