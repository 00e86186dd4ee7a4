"""`fit`, its parts, and saved fits in studies."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import prioq_jax as pq
from prioq_jax.files.fits import read_fit
from prioq_jax.fitting import check, targets
from prioq_jax.fitting.processes import starts
from prioq_jax.fitting.saved import facts_of, save_fit
from prioq_jax.fitting.shapes import phase_type_for, service_for
from prioq_jax.fitting.streams import streams_of
from prioq_jax.fitting.tail_drop import dropped
from prioq_jax.fitting.traffic import FittedTraffic
from prioq_jax.markov.long_run import folding
from tests.support import ROOT, assert_close, central_difference
from tests.sweep_support import prioq  # noqa: F401

# The bursts are mostly the lows'.
SOURCE = pq.Arrivals.modulated(switching=[[0, 10], [50, 0]], rates=[[200, 200], [300, 1800]])
SAVED = ROOT / "tests" / "data" / "fits" / "format-1.toml"


def test_one_pass_gives_the_solvers_loss_at_every_buffer_and_its_derivative():
    random = np.random.default_rng(0)
    silent, marked = random.random((3, 3)) * (1 - np.eye(3)), random.random((3, 3))

    @jax.jit
    def losses(speeds):
        lanes = np.ones(len(speeds))
        full = folding.time_when_full(silent[..., None] * lanes, marked[..., None] * lanes, speeds, 12)
        return (marked.sum(axis=1) @ full).T

    arrivals = pq.Arrivals(silent=silent, marked=[marked])
    speeds = arrivals.rates / np.array([0.3, 0.9, 1, 1.5])
    queue = pq.MultiClass(arrivals=arrivals, service_rates=speeds[:, None], buffer=0)
    exact = [queue.replace(buffer=buffer).solve().high.loss_rate for buffer in folding.buffers(12)]
    assert_close(losses(speeds).T, exact)
    assert_close(jax.jvp(losses, [speeds], [np.ones(4)])[1][1], central_difference(losses, speeds[1]), rtol=1e-6)


def test_the_quick_replay_loses_what_the_full_one_does():
    random = np.random.default_rng(0)
    times, sizes = np.cumsum(random.choice([0, 1, 3], 3000)), random.permutation(np.resize([1, 3], 3000))
    speeds, buffers = np.array([0.5, 1, 0.77]), np.array([0, 3, 40])
    quick = dropped(pq.Trace(times, np.arange(3000) % 2, sizes), speeds, buffers, 4096).lost.sum(axis=(0, 1))
    for buffer, lost in zip(buffers, quick, strict=True):
        queue = pq.MultiClass(rates=[1], service_rates=speeds[:, None], buffer=buffer)
        assert pq.replay(queue, pq.Trace(times, sizes=sizes)).high.lost.tolist() == lost.tolist()


def test_the_check_has_the_intervals_of_the_full_replay():
    random = np.random.default_rng(0)
    trace = pq.Trace(np.cumsum(random.pareto(1.5, 3001)), sizes=random.uniform(size=3001))
    (whole,) = streams_of(trace, pq.Service.exponential(), random)
    quick = check.replayed_losses(whole, 4096)
    for row in (0, 3, 6):
        speeds = whole.rate / check.LOADS[:, None]
        full = pq.replay(pq.MultiClass(rates=[1], service_rates=speeds, buffer=check.BUFFERS[row]), trace).high
        assert_close(quick[:, row], [full.loss, *full.loss_interval])


def test_any_numbers_give_a_process_with_the_right_rates():
    for guess in starts(5, 3, np.random.default_rng(0)):
        silent, marked = jax.jit(type(guess).process)(guess, np.array([0.1, 0, 0.9]))
        assert_close(pq.Arrivals(silent=silent, marked=list(marked)).rates, [0.1, 0, 0.9], rtol=1e-6)


def test_the_check_uses_other_loads_and_buffers():
    assert not set(check.LOADS) & set(targets.LOADS) and not set(check.BUFFERS) & set(targets.BUFFERS)


@pytest.mark.parametrize("sizes", [[9, 9], [64, 64, 1500], [40, *[1500] * 30], range(900, 1100), [1, 2, 3, 9, 1000]])
def test_the_service_has_the_variance_of_the_sizes_and_is_saved_whole(sizes, tmp_path):
    sizes = np.array(sizes, float)
    service = service_for(sizes)
    np.testing.assert_allclose(service._scv(), sizes.var() / sizes.mean() ** 2, atol=1e-12)
    traffic = FittedTraffic(SOURCE, service, (pq.Service.exponential(), phase_type_for(sizes)), (218, 0.5), "bytes", 3)
    save_fit(tmp_path / "fit.toml", traffic, facts_of(pq.Trace(sizes, sizes=sizes)))
    assert read_fit(tmp_path / "fit.toml").traffic == traffic


@pytest.mark.parametrize(
    ("trace", "arguments", "message"),
    [
        (SOURCE.sample(1500), {}, "1,500 arrivals, and a fit with 8 phases needs at least 2,000.* or phases=6"),
        (SOURCE.sample(10), {"phases": 1}, "needs at least 1,000"),
        (pq.Trace(np.zeros(3000)), {}, "the same time"),
        (SOURCE.sample(3000), {"phases": 0}, "phases"),
        ([0, 1, 2], {}, "needs a Trace"),
    ],
    ids=range(5),
)
def test_a_mistake_is_named(trace, arguments, message):
    with pytest.raises(ValueError, match=message):
        pq.fit(trace, **arguments)


@pytest.mark.slow
def test_a_fit_finds_the_losses_of_a_known_source_and_is_repeatable(capsys):
    trace = SOURCE.sample(400_000)
    fitted = pq.fit(trace, phases=2, progress=True)
    assert "done" in capsys.readouterr().err
    assert_close(fitted.arrivals.rates, np.bincount(trace.classes) / trace.times[-1])
    assert fitted.service == pq.Service.fixed()

    # Priority and push-out were no part of the fit, and the classes' losses differ by who brings the bursts.
    queue = pq.PushOut(
        arrivals=SOURCE, buffer=15, alpha=np.array([[0], [0.5]]), service_rate=np.array([800, 1100, 1500])
    )
    truth, modelled = queue.solve(), queue.replace(arrivals=fitted.arrivals).solve()
    assert_close(modelled.high.loss, truth.high.loss, rtol=0.25)
    assert_close(modelled.low.loss, truth.low.loss, rtol=0.25)

    seen = fitted.check.where(fitted.check.replayed >= 1e-2)
    assert 1 / 1.3 < (seen.modelled / seen.replayed).min() < (seen.modelled / seen.replayed).max() < 1.3
    assert "can confirm nothing below a loss of 0.0003" in repr(fitted)
    legend = pq.plot.fit(fitted, "high alone").get_legend()
    assert any("can confirm nothing" in entry.get_text() for entry in legend.get_texts())
    assert pq.fit(trace, phases=2).arrivals == fitted.arrivals


def test_a_released_fit_serves_a_study_and_its_trace_is_read_alike(prioq):  # noqa: F811
    Path("fits").mkdir()
    Path("fits/link.toml").write_bytes(SAVED.read_bytes())
    head = 'model = "PushOut"\ntraffic = "link.toml"\nmeasures = ["low_loss"]\n'
    Path("fits/study.toml").write_text(f"{head}[parameters]\nbuffer = 12\n[sweep]\nservice_rate = [900, 1200]")
    drawn = SOURCE.sample(2000)
    pd.DataFrame({"time": drawn.times, "dscp": 46 * (drawn.classes == 0), "len": 100}).to_csv("log.csv", index=False)
    assert prioq("sweep", "fits/study.toml", "--trace", "log.csv", "--out", "losses.csv").err == ""

    result = pd.read_csv("losses.csv")
    queue = pq.PushOut(**read_fit(SAVED).traffic.with_one_shape(), buffer=12, service_rate=np.array([900, 1200]))
    assert_close(queue.arrivals.rates, np.array([6112, 13888]) / 28.088276821382223)
    assert_close(result.low_loss, queue.solve().low.loss)
    assert_close(result.replay_low_loss, pq.replay(queue, pq.Trace(drawn.times, drawn.classes, np.ones(2000))).low.loss)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ('model = "PushOut"\ntraffic = "absent.toml"', "there is no file absent.toml"),
        ('model = "PushOut"\ntraffic = "study.toml"', "no saved fit"),
        ('model = "PushOut"\ntraffic = "later.toml"', "fit_format is 3, and this release reads 1 to 2"),
        ('model = "Slotted"\ntraffic = "link.toml"', "Slotted takes no fitted traffic"),
        ('model = "PushOut"\ntraffic = "link.toml"\n[sweep]\nrate_low = [1]', "rate_low cannot be given too"),
    ],
)
def test_a_mistake_in_a_study_is_named(study, message, prioq):  # noqa: F811
    Path("link.toml").write_bytes(SAVED.read_bytes())
    Path("later.toml").write_text("fit_format = 3\nmore = 1")
    Path("study.toml").write_text(study)
    run = prioq("sweep", "study.toml")
    assert run.status == 1 and message in run.err


def test_the_command_checks_its_destinations_before_it_reads(prioq):  # noqa: F811
    assert "there is no folder absent" in prioq("fit", "link.pcap", "--out", "absent/link.toml").err
    assert "did you mean '.png'" in prioq("fit", "link.pcap", "--plot", "fit.pgn").err
    Path("study.toml").write_text('model = "PushOut"')
    assert "--by says how to read the file of --trace" in prioq("sweep", "study.toml", "--by", "dscp").err
