"""Sweeps on a real Dask cluster of processes on this machine."""

import os
import socket

import pytest
import xarray as xr

import prioq_jax as pq
from prioq_jax.files.result_reading import read_result
from prioq_jax.sweeping.store import Store
from tests.support import assert_close
from tests.sweep_support import MANY_CHUNKS, STUDIES, Toy, local_chain, prioq  # noqa: F401

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    # Dask serves its health checks at the dashboard's address even when there is no dashboard.
    no_dashboard = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs=no_dashboard,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_class_that_workers_cannot_import_is_sent_to_them(client):
    grid = pq.sweep(local_chain()(load=1, places=1), {"load": [1, 3]}, gradients=["load"], client=client)
    assert_close(grid.loss, [1 / 2, 3 / 4])
    assert_close(grid.d_loss_d_load, [1 / 4, 1 / 16])


def test_the_command_uses_a_scheduler(client, prioq, monkeypatch):  # noqa: F811
    monkeypatch.delattr("prioq_jax.sweeping.run.solve_here")
    run = prioq("sweep", STUDIES / "format-1.toml", "--out", "result.nc", "--scheduler", client.scheduler.address)
    assert run.status == 0, run.err
    xr.testing.assert_allclose(xr.load_dataset("result.nc"), read_result(STUDIES / "format-1.zarr"), rtol=1e-10, atol=0)


def test_a_scheduler_that_does_not_answer(prioq, monkeypatch):  # noqa: F811
    monkeypatch.setattr("prioq_jax.cli.sweeping._SECONDS_TO_CONNECT", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        run = prioq("sweep", STUDIES / "format-1.toml", "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert run.status == 1
    assert "no Dask scheduler answers" in run.err


def test_a_worker_killed_midway_costs_no_point(client, tmp_path, monkeypatch):
    psutil = pytest.importorskip("psutil")
    worker, written, write = psutil.Process(min(client.run(os.getpid).values())), [], Store.write

    def write_and_kill(self, region, results):
        write(self, region, results)
        written.append(region)
        if len(written) == 3:
            worker.kill()

    monkeypatch.setattr(Store, "write", write_and_kill)
    result = pq.sweep(Toy(load=1), MANY_CHUNKS, client=client, store=tmp_path / "result.zarr")
    assert len(written) == 16
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE
    xr.testing.assert_identical(result, pq.sweep(Toy(load=1), MANY_CHUNKS))
