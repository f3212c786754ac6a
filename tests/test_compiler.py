"""Finding a compiler, and the cache of what it builds."""

import os
import subprocess
import sys

import casadi as ca
import pytest

import mhe
from mhe._engine import compiler

needs_compiler = pytest.mark.skipif(compiler.command() is None, reason="there is no C compiler")
SCRIPT = "import mhe; print(round(mhe.EKF(mhe.Model.linear(1), x0=0, P0=1, Q=1, R=1).run([2, 4]).x[-1, 0], 9))"


def start(**environment):
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, env=os.environ | environment, text=True, stdout=-1, stderr=-1)


@needs_compiler
def test_the_cache_survives_races_and_damage(tmp_path):
    cache = tmp_path / "cache"
    for process in [start(MHE_CACHE=str(cache)) for _ in range(2)]:
        assert process.communicate() == ("2.8\n", "")
    files = sorted(cache.iterdir())
    assert files
    assert all(file.suffix == ".so" for file in files)
    for file in files:
        if file.stat().st_size == min(other.stat().st_size for other in files):
            file.write_bytes(file.read_bytes()[:3000])
            break
    assert start(MHE_CACHE=str(cache)).communicate() == ("2.8\n", "")
    assert min(file.stat().st_size for file in cache.iterdir()) > 3000


@needs_compiler
def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    tmp_path.chmod(0o777)
    monkeypatch.setenv("MHE_CACHE", str(tmp_path))
    x = ca.SX.sym("x")
    with pytest.warns(mhe.EstimationWarning, match="not cached"):
        assert compiler.load_functions([ca.Function("f", [x], [x * 1.234567])])
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name == "nt", reason="nothing is compiled on Windows")
def test_a_broken_compiler_is_reported_and_does_no_harm():
    output, errors = start(CC="false", MHE_COMPILE="1").communicate()
    assert output == "2.8\n"
    assert "interpreted kernels" in errors


def test_names_never_reach_the_compiler():
    x = ca.SX.sym('*/ #error "\n')
    model = mhe.Model(x=[x], ode=[-0.123 * x], y={"*/ }": x})
    assert mhe.MHE(model, dt=1, x0=0, P0=1, Q=1, R=1).update(2)[x.name()] == pytest.approx(1)
