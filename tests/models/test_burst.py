"""Burst in the long run."""

import jax
import numpy as np
import pytest
from mpmath import mpf

import prioq_jax as pq
from tests.oracles import burst, plain
from tests.support import assert_close, assert_measures, assert_reference, reference_cases

SMALL = {"gap": {0: 0.25, 2: 0.25, 30: 0.25, 40: 0.25}, "size_high": {1: 0.5, 3: 0.5}, "size_low": {2: 0.75, 4: 0.25}}
SMALL |= {"share_high": 0.375, "buffer": 4, "buffer_high": 2}


@reference_cases("burst")
def test_reference_values(case):
    assert_reference(case)


@pytest.mark.parametrize(
    ("number", "counts"), [(1, [88, 158, 211, 249, 275, 293]), (2, [127, 228, 305, 361, 400, 427])]
)
@pytest.mark.slow
def test_the_state_counts_of_table_2(number, counts):
    pmfs = (pq.Burst(**burst.example(number, buffer_high)).distribution().pmf for buffer_high in range(6))
    assert [np.count_nonzero(np.asarray(pmf)) for pmf in pmfs] == counts


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"gap": {0: 2.0**-150, 2: 2.0**-150, 30: 0.5, 40: 0.5}},
        {"gap": {0: 0.5, 2: 0.5, 30: 0, 40: 0}},
        {"gap": {0: 0, 2: 1, 30: 0, 40: 0}, "size_high": {1: 0, 3: 1}, "size_low": {2: 0, 4: 1}},
        {"gap": {0: 0, 2: 1, 30: 0, 40: 0}, "size_high": {1: 1, 3: 0}, "size_low": {2: 1, 4: 0}},
        {"buffer": 0, "buffer_high": 0},
    ],
    ids=["gaps of 0", "tiny losses", "overload", "never empties", "never queues", "no buffer"],
)
def test_edges_match_the_enumerated_chain(changes):
    queue = pq.Burst(**SMALL | changes)
    assert_measures(queue.solve(), burst.measures(**SMALL | changes))
    pmf = queue.distribution().pmf
    assert_close(pmf, plain.as_box(burst.chain(**SMALL | changes).stationary(), pmf.shape))


def test_absent_lows_do_not_fill_the_buffer_of_highs_that_never_pause():
    parameters = SMALL | {"gap": {0: 0, 2: 1, 30: 0, 40: 0}, "size_high": {1: 0, 3: 1}, "share_high": 1}
    highs = {name: value for name, value in burst.measures(**parameters).items() if name.startswith("high")}
    assert_measures(pq.Burst(**parameters).solve(), highs)


def test_fixed_gaps_and_sizes():
    """Three jobs come every two slots, and the server passes two."""
    solution = pq.Burst(gap=2, size_high=3, size_low=3, share_high=[0, 1], buffer=3, buffer_high=2).solve()
    assert_close([solution.low.loss[0], solution.high.loss[1]], [1 / 3, 1 / 3])
    assert_close(solution.low.throughput + solution.high.throughput, [1, 1])


@pytest.mark.parametrize(("share", "inward"), [(0, 1), (1, -1), (0.375, 1)])
@pytest.mark.slow
def test_limits_and_gradients_in_the_share(share, inward):
    near, moved = (burst.measures(**SMALL | {"share_high": share + inward * mpf(x)}) for x in ("1e-18", "2e-18"))
    queue = pq.Burst(**SMALL | {"share_high": share})
    assert_measures(queue.solve(), near, floor=1e-6)
    slopes = jacobian(queue)
    for name in near:
        exact = (moved[name] - near[name]) * 1e18 * inward
        assert_close(slopes[name].share_high, exact, 1e-4 if share == 1 else 1e-7, 1e-2, name)


@pytest.mark.parametrize(("law", "gains", "loses"), [("gap", 0, 30), ("size_high", 3, 1), ("size_low", 2, 4)])
@pytest.mark.slow
def test_gradients_in_the_laws(law, gains, loses):
    step, slopes = mpf("1e-20"), jacobian(pq.Burst(**SMALL))
    shifted = SMALL[law] | {gains: SMALL[law][gains] + step, loses: SMALL[law][loses] - step}
    before, after = burst.measures(**SMALL), burst.measures(**SMALL | {law: shifted})
    for name in before:
        by_value = dict(zip(SMALL[law], getattr(slopes[name], law).probabilities, strict=True))
        assert_close(by_value[gains] - by_value[loses], (after[name] - before[name]) / step, 1e-7, label=name)


@jax.jit
def jacobian(queue):
    return jax.jacrev(lambda queue: queue.solve().to_dict())(queue)


def test_a_simulation_of_jobs_agrees():
    parameters = SMALL | {"gap": {0: 0.25, 2: 0.5, 30: 0.125, 40: 0.125}}
    queue, (offered, waits) = pq.Burst(**parameters), burst.simulate(**parameters, bursts=60_000, seed=1)
    for cls, measures in enumerate(queue.solve().classes):
        assert_close(1 - len(waits[cls]) / offered[cls], measures.loss, 0.04)
        assert_close(waits[cls].mean(), measures.mean_wait, 0.02)
    assert_close([np.mean(waits[0] > slots) for slots in (0, 1)], queue.waiting_time("high").sf([0, 1]), 0.05)


def test_a_large_queue_with_equal_classes_loses_as_one_class_does():
    sizes = pq.Pmf.uniform(1, 8)
    queue = pq.Burst(
        gap=pq.Pmf.uniform(0, 12), size_high=sizes, size_low=sizes, share_high=0.3, buffer=12, buffer_high=12
    )
    merged = burst.measures(
        gap=burst.uniform(0, 12), size_high={1: 1}, size_low=burst.uniform(1, 8), share_high=0, buffer=12, buffer_high=0
    )
    solution = queue.solve()
    assert_close([solution.high.loss, solution.low.loss], [merged["low_loss"]] * 2)
    assert_close(solution.high.mean_queue + solution.low.mean_queue, merged["low_mean_queue"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"buffer_high": 5}, "buffer_high is part of buffer"),
        ({"gap": 0}, "gap must have a mean above 0"),
        ({"size_low": 0}, "size_low must take values of 1 or more"),
        ({"share_high": 1.2}, "share_high must be between 0 and 1; got 1.2"),
        ({"buffer": 900_000, "buffer_high": 900_000}, "past the limit of 40,000 states"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        pq.Burst(**SMALL | changes)


@pytest.mark.parametrize("threshold", [0, 0.25, 1, 2.5, 3])
@pytest.mark.slow
def test_a_real_cap_on_the_highs_and_its_gradient(threshold):
    parameters = SMALL | {"buffer_high": 3, "threshold_high": threshold}
    exact = burst.measures(**parameters)
    assert_measures(pq.Burst(**parameters).solve(), exact)
    step = mpf("1e-20") * (-1 if threshold == 3 else 1)
    moved = burst.measures(**parameters | {"threshold_high": threshold + step})
    slopes = jax.jacfwd(lambda x: pq.Burst(**parameters | {"threshold_high": x}).solve().to_dict())(float(threshold))
    for name in ("high_loss", "low_loss", "low_mean_wait"):
        assert_close(slopes[name], (moved[name] - exact[name]) / step, 1e-7, label=name)


@pytest.mark.slow
def test_a_whole_cap_is_that_buffer_in_every_verb():
    capped, smaller = pq.Burst(**SMALL | {"buffer_high": 3, "threshold_high": 2}), pq.Burst(**SMALL)
    assert_close(capped.waiting_time("high").sf([0, 2]), smaller.waiting_time("high").sf([0, 2]))
    assert_measures(capped.transient([1, 4]), smaller.transient([1, 4]).to_dict())
    assert jax.grad(lambda x: capped.replace(buffer_high=0, threshold_high=x).solve().high.loss)(0.0) == 0
    with pytest.raises(ValueError, match=r"threshold_high must be at most buffer_high, which is 3; got 3\.5"):
        capped.replace(threshold_high=3.5)
