"""The package as a whole: what importing it does, what it offers, and which way its imports point."""

import ast
import os
import subprocess
import sys

import jax
import pytest

import prioq_jax as pq
from tests.support import ROOT

# A part may import those of a lower rank.
RANKS = {"compilation": 1, "markov": 1, "framework": 2, "models": 3, "sweeping": 4, "tuning": 4, "plot": 5, "cli": 6}
RANKS |= {"__main__": 7, "__init__": 7}


def run_python(code, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"} | variables
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@pytest.mark.parametrize("imports", ["prioq_jax as pq, jax", "jax, prioq_jax as pq"])
def test_importing_turns_on_float64_and_nothing_else(imports):
    code = f"""import os, sys, {imports}
print(jax.config.jax_enable_x64, pq.PushOut.__name__, "JAX_ENABLE_X64" in os.environ)
print(*{{"xarray", "zarr", "pandas", "matplotlib", "rich", "typer", "optax"}} & set(sys.modules))"""
    assert run_python(code) == ["True", "PushOut", "False"]


def test_the_users_choice_of_float32_stands_but_solving_refuses():
    assert run_python("import prioq_jax, jax; print(jax.config.jax_enable_x64)", JAX_ENABLE_X64="0") == ["False"]
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="needs float64"):
        pq.PushOut(rate_high=1, rate_low=1, buffer=1).solve()


def test_every_public_name_loads_and_is_documented():
    assert all(getattr(pq, name).__doc__ for name in pq.__all__)
    with pytest.raises(AttributeError, match="no attribute 'Pushout'"):
        _ = pq.Pushout


def test_imports_point_one_way_and_stay_out_of_jax_internals():
    for path in (ROOT / "prioq_jax").rglob("*.py"):
        own = path.relative_to(ROOT / "prioq_jax").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    name = ".".join(filter(None, [getattr(node, "module", None), alias.name]))
                    package, part, *_ = [*name.split("."), ""]
                    assert (package, part) != ("jax", "_src"), path
                    if package == "prioq_jax" and part != own and part in RANKS:
                        assert RANKS[part] < RANKS.get(own, 0), f"{path} imports {name}"


def test_the_wheel_runs_a_study_outside_the_checkout(tmp_path):
    def run(*words, **variables):
        subprocess.run([sys.executable, *words], cwd=tmp_path, env=os.environ | variables, check=True)

    run("-m", "build", "--wheel", "--no-isolation", "--outdir", ".", ROOT)
    run("-m", "pip", "install", "--no-deps", "--no-index", "--target", "site", *tmp_path.glob("*.whl"))
    assert (tmp_path / "site" / "prioq_jax" / "py.typed").exists()
    run("site/bin/prioq", "sweep", ROOT / "sweeps" / "pushout-figure-1.toml", "--out", "losses.csv", PYTHONPATH="site")
    assert "8.5472278706" in (tmp_path / "losses.csv").read_text()
