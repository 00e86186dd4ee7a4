"""Every study in sweeps/ runs through its command."""

import math
from pathlib import Path

import jax
import numpy as np
import pytest

import prioq_jax as pq
from prioq_jax.cli import sweeping
from prioq_jax.files.results.reading import read_result
from prioq_jax.files.study import read_study
from tests.support import ROOT
from tests.sweep_support import prioq  # noqa: F401

MOST_POINTS = 200_000


def reduced(path):
    """A large study keeps only the ends of its axes."""
    study = read_study(path)
    if math.prod(map(len, study.axes.values())) > MOST_POINTS:
        study.axes.update({name: [values[0], values[-1]] for name, values in study.axes.items()})
    return study


@pytest.mark.parametrize("path", sorted((ROOT / "sweeps").glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.slow_except("pushout-figure", "pushout-tune", "pushout-dimension")
def test_it_runs(path, prioq, monkeypatch):  # noqa: F811
    monkeypatch.setattr(sweeping, "read_study", reduced)
    study = reduced(path)
    for command in ("tune", "dimension"):
        if getattr(study, command):
            run = prioq(command, path)
            assert run.status == 0, run.err
    if study.axes or not (study.tune or study.dimension):
        run = prioq("sweep", path, "--out", "result.nc")
        assert run.status == 0, run.err
        result = read_result(Path("result.nc"))
        assert result.status.shape == tuple(map(len, study.axes.values()))
        # A figure may run into overload, or to where an approximation does not exist, but nothing may break.
        assert np.isin(result.status, [pq.Status.OK, pq.Status.UNSTABLE, pq.Status.UNDEFINED]).all(), run.err
        assert all(values.where(result.status == 0, 0).notnull().all() for values in result.values())
    jax.clear_caches()
