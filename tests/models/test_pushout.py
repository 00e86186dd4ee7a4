"""PushOut in the long run."""

import jax
import numpy as np
import pytest
from mpmath import mpf

import prioq_jax as pq
from tests.oracles import plain, pushout
from tests.support import assert_close, assert_measures, assert_reference, reference_cases

SMALL = {"rate_high": 0.9, "rate_low": 0.8, "buffer": 8, "alpha": 0.7, "threshold": 2.5, "service_rate": 1.5}
LEAVES = [name for name in SMALL if name != "buffer"]


@jax.jit
def jacobian(queue):
    return jax.jacfwd(lambda queue: queue.solve().to_dict())(queue)


@reference_cases("pushout")
def test_reference_values(case):
    assert_reference(case)


@pytest.mark.parametrize("buffer", [0, 1, 8])
def test_random_points_match_the_enumerated_chain(buffer):
    random = np.random.default_rng(buffer)
    for _ in range(25):
        parameters = dict(zip(("rate_high", "rate_low", "service_rate"), 10 ** random.uniform(-9, 3, 3), strict=True))
        parameters |= {"alpha": random.choice([0, 1, random.uniform()]), "threshold": random.choice([0, 3, 2.3, 99])}
        assert_measures(pq.PushOut(buffer=buffer, **parameters).solve(), pushout.measures(buffer=buffer, **parameters))


@pytest.mark.parametrize("changes", [{}, {"rate_high": 1e-30}, {"rate_low": 1e-30, "alpha": 1}, {"rate_high": 1e9}])
def test_distribution_matches_the_enumerated_chain(changes):
    distribution = pq.PushOut(**SMALL | changes).distribution()
    assert distribution.axes == ("busy", "high_waiting", "low_waiting")
    assert_close(distribution.pmf, plain.as_box(pushout.chain(**SMALL | changes).stationary(), (2, 9, 9)))


@pytest.mark.parametrize(
    ("high", "low", "buffer"),
    [
        (0.2, 0.9, 30),
        (0.5, 0.5, 30),
        (1.0, 0.5, 30),
        (1e-9, 2.0, 30),
        (0.53, 0.4, 1000),
        (0.6, 9.4, 1000),
        (9, 1, 1000),
    ],
)
def test_theorem_4(high, low, buffer):
    solution = pq.PushOut(rate_high=high, rate_low=low, buffer=buffer).solve()
    assert_close([solution.high.loss, solution.low.loss], pushout.theorem_4(high, low, buffer))


@pytest.mark.parametrize(("high", "low", "alpha"), [(0.2, 0.9, 1), (0.2, 0.9, 0.3), (1.2, 0.2, 0.5), (0.4, 0.6, 0.999)])
def test_theorem_3_with_the_gegenbauer_recursion(high, low, alpha):
    solution = pq.PushOut(rate_high=high, rate_low=low, buffer=30, alpha=alpha).solve()
    assert_close([solution.high.loss, solution.low.loss], pushout.gegenbauer_losses(high, low, 30, alpha))


def test_heavy_overload_of_a_long_buffer_keeps_the_total_queue():
    """Together the classes form an M/M/1/K queue, which at load 10 is short of full by 1/9 on average."""
    for high, alpha in [(0, 1), (0.5, 1), (5, 0), (5, 0.5), (9.99, 1), (10, 0), (10, 1)]:
        solution = pq.PushOut(rate_high=high, rate_low=10 - high, buffer=1000, alpha=alpha).solve()
        assert_close(solution.high.mean_queue + solution.low.mean_queue, 1000 - 1 / 9)
        assert_close(solution.high.throughput + solution.low.throughput, 1)
        assert_close(solution.high.loss_rate + solution.low.loss_rate, 9)


def test_the_unit_of_time_does_not_matter():
    fast = pq.PushOut(**SMALL | {name: SMALL[name] * 1e9 for name in SMALL if "rate" in name}).solve()
    slow = pq.PushOut(**SMALL).solve()
    assert_close([fast.low.loss, fast.low.mean_wait * 1e9], [slow.low.loss, slow.low.mean_wait], 1e-13)


@pytest.mark.parametrize(
    "changes", [{}, {"threshold": 3}, {"alpha": 0}, {"rate_high": 1e-25, "alpha": 1, "threshold": 0}], ids=str
)
def test_gradients_match_high_precision_differences(changes):
    parameters = SMALL | changes
    found, values = jacobian(pq.PushOut(**parameters)), pushout.measures(**parameters)
    for leaf in LEAVES:
        step = mpf(parameters[leaf] or 1) * mpf("1e-20")
        moved = pushout.measures(**parameters | {leaf: parameters[leaf] + step})
        for name, value in values.items():
            # A derivative is known to a part in 1e7 of itself, or to rounding error in the value.
            scale = float(value) / (parameters[leaf] or 1)
            assert_close(getattr(found[name], leaf), (moved[name] - value) / step, 1e-7, 1e-7 * scale, f"{name} {leaf}")


@pytest.mark.parametrize("absent", [["rate_high"], ["rate_low"], ["rate_high", "rate_low"]], ids=str)
def test_a_class_without_traffic_has_its_limit_and_its_gradient(absent):
    queue, nearly = pq.PushOut(**SMALL | dict.fromkeys(absent, 0)), SMALL | dict.fromkeys(absent, mpf("1e-18"))
    limit, moved = pushout.measures(**nearly), pushout.measures(**nearly | {absent[0]: mpf("2e-18")})
    assert_measures(queue.solve(), limit, floor=1e-6)
    for name, slopes in jacobian(queue).items():
        assert_close(getattr(slopes, absent[0]), (moved[name] - limit[name]) * 1e18, 1e-7, 1e-6, name)


def test_a_bad_point_leaves_the_gradient_of_a_shared_parameter_intact():
    def total(rate_low, alphas):
        return jax.numpy.nansum(pq.PushOut(**SMALL | {"rate_low": rate_low, "alpha": alphas}).solve().low.loss)

    gradient = jax.jit(jax.grad(total))
    assert_close(gradient(0.8, np.array([0.7, 1.5, np.nan])), gradient(0.8, np.array([0.7, 0.7, 0.7])) / 3)


def test_the_program_does_not_grow_with_the_buffer():
    def operations(buffer):
        return jax.jit(pq.PushOut.solve).lower(pq.PushOut(**SMALL | {"buffer": buffer})).as_text().count("\n")

    assert operations(3000) == operations(30)


def test_a_batch_of_many_chunks_comes_back_in_order():
    alphas = np.linspace(0, 1, 20_001)
    losses = pq.PushOut(**SMALL | {"alpha": alphas}).solve().high.loss
    assert np.all(np.diff(losses) < 0)
    for k in (0, 8191, 8192, 20_000):
        assert_close(losses[k], pushout.measures(**SMALL | {"alpha": alphas[k]})["high_loss"])
