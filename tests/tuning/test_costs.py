"""Weighted objectives, the loss of all classes, prices, equal limits, and parameters that do not matter."""

import pickle

import numpy as np
import pytest
import scipy.optimize

import prioq_jax as pq
from prioq_jax.tuning.newton import Box, Point
from prioq_jax.tuning.sensitivity import pulls_at
from tests.support import assert_close
from tests.sweep_support import prioq, toy_loss  # noqa: F401
from tests.traffic.cases import CALM_AND_BUSY
from tests.tuning.bowl import SPANS, Bowl, cost, risk

QUEUE = pq.PushOut(rate_high=0.2, rate_low=0.9, buffer=30)


def test_the_total_loss_is_that_of_one_class_and_comes_only_when_asked_for():
    assert_close(QUEUE.solve().total_loss, toy_loss(1.1, 31))
    assert "total_loss" not in QUEUE.solve().to_dict()
    swept = pq.sweep(QUEUE, {"rate_low": [0, 0.3]}, measures=["total_loss"])
    assert_close(swept.total_loss, [toy_loss(0.2, 31), toy_loss(0.5, 31)])


@pytest.mark.slow
def test_the_total_loss_of_a_replay_and_of_a_chain():
    trace = CALM_AND_BUSY.sample(3000)
    replayed = pq.replay(QUEUE.replace(buffer=3), trace)
    assert_close(replayed.total_loss, (replayed.high.lost + replayed.low.lost) / 3000)
    assert_close(
        pq.sweep(QUEUE, {"buffer": [3]}, measures=["total_loss"], trace=trace).replay_total_loss, [replayed.total_loss]
    )

    class Own(pq.Chain):
        initial = {"n": 0}

        def events(self, s):
            yield pq.Event(when=s.n == 0, rate=1.0, move={"n": +1})
            yield pq.Event(when=s.n == 1, rate=3.0, move={"n": -1})

        def measures(self, s):
            return {"total_loss": s.n}

    assert_close(Own().solve().total_loss, 0.25)
    assert not hasattr(Bowl().solve(), "total_loss")


def test_a_cost_of_speed_and_of_loss_for_several_weights():
    weights = np.array([30.0, 100.0])
    best = pq.tune(QUEUE, vary={"service_rate": (1, 3)}, minimize={"service_rate": 1, "total_loss": weights})
    for weight, speed in zip(weights, best.values["service_rate"], strict=True):
        found = scipy.optimize.minimize_scalar(lambda x, w=weight: x + w * toy_loss(1.1 / x, 31), (1.15, 1.3, 3))
        assert_close(speed, found.x, 1e-6)
    assert "The objective is service_rate + 30 … 100 × total_loss." in repr(best)


@pytest.mark.parametrize(
    ("objective", "message"),
    [({}, "objective is empty"), ({"low_los": 1}, "low_loss"), ({"low_loss": np.nan}, "weight of low_loss must be")],
)
def test_mistakes_in_a_sum(objective, message):
    with pytest.raises(ValueError, match=message):
        pq.tune(QUEUE, vary={"alpha": (0, 1)}, minimize=objective)


@pytest.mark.slow
def test_a_sum_in_a_study(prioq, tmp_path):  # noqa: F811
    head = 'model = "PushOut"\nparameters = { rate_high = 0.2, rate_low = 0.9, buffer = 30 }\n[tune]\n'
    tune = "vary.service_rate = { from = 1, to = 3 }\nmaximize = { service_rate = -1, Total_Loss = -100 }"
    (tmp_path / "study.toml").write_text(head + tune)
    assert "1.327511" in prioq("tune", "study.toml").out


@pytest.mark.parametrize("sign", [1, -1])
def test_equal_limits_are_met_along_a_curve_and_priced_by_the_side_that_binds(sign):
    levels = np.linspace(0.25, 1.6, 28)
    aim = {"minimize": "cost"} if sign > 0 else {"maximize": {"cost": -1}}
    best, higher, lower = (
        pq.tune(Bowl(), vary=SPANS, **aim, at_most={"risk": level}, at_least={"risk": level})
        for level in (levels, levels + 1e-5, levels - 1e-5)
    )
    assert best.feasible.all() and best.converged.all()
    assert_close(best.solution.risk, levels, 1e-9)
    x = np.linspace(0, 1, 200_001)[:, None]
    with np.errstate(invalid="ignore"):
        y = np.sqrt((levels - risk(x, 0, 0.7, 0.6, 0.5)) / 0.6)
    assert_close(best.solution.cost, np.where(y <= 1, cost(x, y, 0.7, 0.6, 0.5), np.inf).min(axis=0), 2e-5)
    assert_close(best.prices["risk"], sign * (higher.solution.cost - lower.solution.cost) / 2e-5, 1e-3, floor=0.1)


@pytest.mark.slow
def test_a_rate_is_calibrated_to_a_measured_loss():
    measured = {"high_loss": np.array([1e-40, 1e-12, 1e-3, 0.5])}
    best = pq.tune(QUEUE, vary={"rate_high": (0, 5)}, minimize="rate_high", at_most=measured, at_least=measured)
    assert best.feasible.all()
    assert_close(best.solution.high.loss, measured["high_loss"], 1e-9)


@pytest.mark.slow
def test_prices_on_a_queue_against_differences():
    def tuned(high_loss=1e-5, low_wait=1.5):
        limits = {"high_loss": high_loss, "low_mean_wait": low_wait, "low_loss": 0.9}
        vary = {"service_rate": (1, 4), "threshold": (0, 7), "buffer": range(7, 9)}
        return pq.tune(QUEUE, vary=vary, minimize={"service_rate": 1, "low_loss": 30}, at_most=limits)

    def objective(best):
        return best.values["service_rate"] + 30 * best.solution.low.loss

    prices = tuned().prices
    assert prices["low_loss"] == 0
    assert_close(prices["high_loss"], (objective(tuned(1.01e-5)) - objective(tuned(0.99e-5))) / 2e-7, 1e-3)
    by_wait = (objective(tuned(low_wait=1.001)) - objective(tuned(low_wait=0.999))) / 0.002
    assert_close(tuned(low_wait=1).prices["low_mean_wait"], by_wait, 1e-3)
    assert by_wait < 0


@pytest.mark.slow
def test_there_is_no_price_without_a_real_parameter():
    best = pq.tune(QUEUE, vary={"threshold": range(30)}, minimize="low_loss", at_most={"high_loss": 1e-6})
    assert np.isnan(best.prices["high_loss"]) and "price" not in repr(best)
    assert np.isnan(pickle.loads(pickle.dumps(best)).prices["high_loss"])


def test_a_parameter_that_does_not_matter_is_pointed_out():
    ask = {"vary": {"threshold": (0, 29)}, "minimize": "low_loss", "at_most": {"high_loss": 0.5}}
    assert "threshold does not matter" in repr(pq.tune(QUEUE.replace(alpha=0), **ask))
    for limit in (1e-3, 1e-6, 1e-10):
        assert "matter" not in repr(pq.tune(QUEUE, **ask | {"at_most": {"high_loss": limit}}))


@pytest.mark.slow
def test_so_is_a_ridge_and_a_size():
    ask = {"minimize": "low_loss", "at_most": {"high_loss": np.logspace(-8, -3, 4)}}
    curve = pq.tune(QUEUE, vary={"threshold": (0, 29), "alpha": (0, 1)}, **ask)
    assert "threshold does not matter in 4 of 4 problems" in repr(curve)
    assert "matter" not in repr(pq.tune(Bowl(), vary=SPANS, minimize="cost", at_most={"risk": 0.7}))
    port = pq.MultiClass(rates=[0.3, 0.5], service_rates=1, buffer=5, class_buffers=[2, 2])
    assert "buffer does not matter" in repr(pq.tune(port, vary={"buffer": range(2, 7)}, minimize="total_loss"))


def test_a_batch_of_optima_gives_back_the_pulls_that_it_was_built_from():
    random, count = np.random.default_rng(0), 60
    rows, pulls = random.normal(size=(count, 2, 3)), random.uniform(0.1, 2, (count, 2))
    pulls[:20, 1] = 0  # Of these, ten have a limit that is slack, and ten one that binds without pulling.
    past = np.where(np.arange(count)[:, None] < [0, 10], -1.0, 0)
    objective = -np.einsum("pm,pmn->pn", pulls, rows)
    # Each goal is alike in two scenarios, which then share its pull in any way, or else the second is far from worst.
    slopes = np.concatenate([objective[:, None], rows], axis=1)[:, :, None].repeat(2, axis=2)
    gaps = np.zeros((count, 3, 2))
    gaps[::2, :, 1] = -1
    missed = 1.0 * (np.arange(count) == count - 1)
    points = Point(np.full((count, 3), 0.5), None, None, past, None, missed, None, gaps, slopes)
    found = pulls_at(points, Box(0, 1), np.zeros(3, bool), np.zeros((count, 3), bool))
    assert_close(found[:-1], pulls[:-1], 1e-9, floor=0.1)
    assert np.isnan(found[-1]).all()
