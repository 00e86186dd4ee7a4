"""Real-valued thresholds as exact randomised policies."""

from prioq_jax.framework.parameters.arrays import Values, namespace


def chance_below(count: Values, threshold: Values) -> Values:
    """P(count < threshold), where a threshold of k + f is k + 1 with probability f and k otherwise.

    At a whole threshold the derivative is the one from the right; `clip` would give half of it.
    """
    gap = threshold - count
    where = namespace(count, threshold).where
    return where(gap < 0, 0.0, where(gap < 1, gap, 1.0))


def chance_from(count: Values, threshold: Values) -> Values:
    """P(count ≥ threshold): the complement of `chance_below`, accurate also where it is tiny."""
    gap = threshold - count
    where = namespace(count, threshold).where
    return where(gap < 0, 1.0, where(gap < 1, (count + 1) - threshold, 0.0))
