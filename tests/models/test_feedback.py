"""Feedback in the long run."""

import jax
import numpy as np
import pytest
from mpmath import mpf

import prioq_jax as pq
from tests.oracles import plain
from tests.oracles.feedback import PAPER, System, by_invariant_subspaces, simulate
from tests.support import assert_close, assert_measures, assert_reference, reference_cases

SMALL = {"rate_high": 1, "rate_low": 0.5, "service_rate_high": 1.5, "service_rate_low": 1, "servers": 3}
SMALL |= {"buffer_high": 4, "buffer_low": 10, "drop_above": 6, "drop_probability": 0.3}
SMALL |= {"batch_high": {1: 0.5, 2: 0.25, 4: 0.25}, "batch_low": {1: 0.5, 2: 0.25, 3: 0.25}}
THROTTLED = SMALL | {"peak_rate_low": 3, "throttle_at": 2.5}


@jax.jit
def jacobian(queue):
    return jax.jacfwd(lambda queue: queue.solve().to_dict())(queue)


@reference_cases("feedback")
def test_reference_values(case):
    assert_reference(case)


def test_random_points_match_the_enumerated_chain():
    random = np.random.default_rng(1)
    names = ("rate_high", "rate_low", "peak_rate_low", "service_rate_high", "service_rate_low")
    for _ in range(12):
        parameters = THROTTLED | dict(zip(names, 10 ** random.uniform(-8, 3, 5), strict=True))
        parameters |= {name: random.uniform(0, 11) for name in ("throttle_at", "drop_above")}
        assert_measures(pq.Feedback(**parameters).solve(), System(**parameters).measures())


@pytest.mark.parametrize(
    "changes",
    [
        {"drop_probability": 1},
        {"drop_probability": 1, "drop_above": 0},
        {"drop_above": 10, "throttle_at": 0},
        {"drop_above": np.inf, "throttle_at": np.inf},
        {"rate_low": 0},
        {"rate_high": 1e30},
        {"servers": 1, "buffer_high": 0, "buffer_low": 0, "admission": "partial"},
        {"servers": 1, "buffer_high": 1, "buffer_low": 2, "batch_low": {5: 1}, "batch_high": {2: 0.5, 9: 0.5}},
    ],
    ids=str,
)
def test_edges_match_the_enumerated_chain(changes):
    assert_measures(pq.Feedback(**THROTTLED | changes).solve(), System(**THROTTLED | changes).measures())


def test_distribution_keeps_its_digits_and_its_zeros():
    for changes in ({"rate_low": 1e-60, "rate_high": 1e-20}, {"drop_probability": 1, "drop_above": 2}):
        expected = plain.as_box(System(**THROTTLED | changes).chain().stationary(), (8, 11))
        assert_close(pq.Feedback(**THROTTLED | changes).distribution().pmf, expected)


def test_a_long_overloaded_buffer_does_not_overflow():
    """Without highs the lows form an M/M/1/K queue."""
    queue = pq.Feedback(**SMALL).replace(rate_high=0, servers=1, buffer_low=5000, batch_low=1, drop_probability=0)
    solution = queue.replace(rate_low=[10, 0.88]).solve()
    assert_close(solution.low.loss, [0.9, 0.12 * mpf(0.88) ** 5000])
    assert_close(solution.low.mean_in_system, [5000 - 1 / 9, 0.88 / 0.12])


def test_starved_lows_wait_long_or_for_ever():
    sizes = {"servers": 1, "buffer_high": 1000, "buffer_low": 3, "batch_high": {1: 1}, "batch_low": {1: 1}}
    lows = pq.Feedback(**SMALL | sizes | {"rate_high": [2.25, 15]}).solve().low
    pmf = plain.PlainChain((0, 0), System(**SMALL | sizes | {"rate_high": 2.25}).moves).stationary()
    served = plain.expectation(pmf, lambda highs, lows: highs == 0 and lows > 0)
    assert served < 1e-170
    assert_close(lows.mean_sojourn[0], plain.expectation(pmf, lambda highs, lows: lows) / served)
    assert (lows.throughput[1], lows.mean_sojourn[1]) == (0, np.inf)


def test_lows_that_never_start_coming_stay_absent():
    lows = pq.Feedback(**SMALL | {"rates_by_level": [0, 1e30, 1e30, 1e30], "rate_low": 1e30}).solve().low
    assert_close([lows.mean_in_system, lows.throughput, lows.loss], 0, floor=1e-70)


@pytest.mark.parametrize("absent", [["rate_high"], ["rate_low", "peak_rate_low"]], ids=str)
@pytest.mark.slow
def test_an_absent_class_has_its_limit_and_its_gradient(absent):
    queue = pq.Feedback(**THROTTLED | dict.fromkeys(absent, 0))
    limit, moved = (System(**THROTTLED | dict.fromkeys(absent, mpf(rate))).measures() for rate in ("1e-18", "2e-18"))
    assert_measures(queue.solve(), limit, floor=1e-6)
    for name, slopes in jacobian(queue).items():
        slope = sum(getattr(slopes, leaf) for leaf in absent)
        assert_close(slope, (moved[name] - limit[name]) * 1e18, 1e-4, 0.1, name)


@pytest.mark.parametrize("changes", [{}, {"throttle_at": 3, "rate_low": 1e-30, "drop_above": 7.5}], ids=str)
@pytest.mark.slow
def test_gradients_match_high_precision_differences(changes):
    parameters = THROTTLED | changes
    found, values = jacobian(pq.Feedback(**parameters)), System(**parameters).measures()
    for leaf in parameters.keys() - {"servers", "buffer_high", "buffer_low", "batch_high", "batch_low"}:
        step = parameters[leaf] * mpf("1e-20")
        moved = System(**parameters | {leaf: parameters[leaf] + step}).measures()
        for name, value in values.items():
            floor = 1e-6 * float(value) / parameters[leaf]
            assert_close(getattr(found[name], leaf), (moved[name] - value) / step, 1e-7, floor, f"{name} {leaf}")


def test_the_highs_do_not_notice_the_lows():
    alone, crowded = (pq.Feedback(**THROTTLED | changes).solve() for changes in ({"rate_low": 0}, {"rate_low": 50}))
    assert jax.tree.all(jax.tree.map(np.array_equal, alone.high, crowded.high))


@pytest.mark.parametrize("admission", ["whole", "partial"])
def test_a_simulation_of_customers_agrees(admission):
    parameters = SMALL | {
        "batch_high": {1: 0.5, 2: 0.3, 4: 0.2},
        "rates_by_level": [3, 2.5, 2, 1],
        "admission": admission,
    }
    queue, (offered, sojourns) = pq.Feedback(**parameters), simulate(System(**parameters), horizon=40_000, seed=1)
    for cls, measures in enumerate(queue.solve().classes):
        assert_close(1 - len(sojourns[cls]) / offered[cls], measures.loss, 0.08)
        assert_close(sojourns[cls].mean(), measures.mean_sojourn, 0.03)


def test_the_invariant_subspace_method_agrees():
    parameters = PAPER | {"rate_low": 4.2}
    expected = by_invariant_subspaces(System(**parameters), first=3, last=41)
    # That method subtracts, so it is good only to an absolute error.
    assert_close(pq.Feedback(**parameters).distribution().pmf.T, expected, 1e-8, floor=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rates_by_level": [1, 2]}, "give only one"),
        ({"peak_rate_low": None, "rates_by_level": 2}, "rates_by_level needs a list"),
        ({"admission": "partly"}, "did you mean 'partial'"),
        ({"servers": 0}, "servers must be a whole number, 1 or more"),
        ({"batch_low": {0: 0.5, 1: 0.5}}, "batch_low must take values of 1 or more"),
        ({"batch_high": {1: 0.5, 2: 0.4}}, "batch_high: a Pmf must sum to 1, but its sum is 0.9"),
        ({"servers": 400, "buffer_low": 90_000}, "36,450,405 states.*past the limit"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        pq.Feedback(**THROTTLED | changes)
