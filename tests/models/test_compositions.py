"""The hints to XLA's CPU backend must survive whatever a user wraps around a solve, at the smallest sizes too."""

import jax
import numpy as np
import pytest

import prioq_jax as pq
from tests.support import assert_close

SMALLEST = {
    "PushOut": lambda rate: pq.PushOut(rate_high=rate, rate_low=0.25, buffer=1),
    "Slotted": lambda rate: pq.Slotted(rate_high=rate, rate_low=0.25, inlets=2, buffer_high=0, buffer_low=0),
}


@pytest.mark.parametrize("model", SMALLEST.values(), ids=SMALLEST)
def test_solves_inside_loops_branches_and_maps(model):
    def loss(rate):
        return model(rate).solve().low.loss

    def twice_in_a_loop(rate):
        def step(rate, _):
            return jax.lax.cond(rate > 0, lambda: loss(rate) + loss(rate / 2) / 2, lambda: rate), None

        return jax.lax.scan(step, rate, length=2)[0]

    rates = expected = np.array([0.2, 0.4])
    for _ in range(2):
        expected = loss(expected) + loss(expected / 2) / 2
    assert_close(jax.jit(twice_in_a_loop)(0.2), expected[0])
    assert_close(jax.jit(jax.vmap(twice_in_a_loop))(rates), expected)
