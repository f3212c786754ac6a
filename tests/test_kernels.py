"""The compiled, traced and NumPy kernels must agree with each other, and with a dense solution of the same QP."""

import os
import subprocess
import sys

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear
from threadpoolctl import threadpool_info, threadpool_limits
from truth import Linear, reactor, reactor_data

import mhe
from mhe.models import compiler, implicit
from mhe.solvers import products, sweep_native

needs_compiler = pytest.mark.skipif(compiler.command() is None, reason="there is no C compiler")


def estimates(solver):
    (model, tuning), data = reactor(), reactor_data(30)
    data.y[::7] = np.nan
    options = {"estimate": {"UA": mhe.Unknown(1e4, drift=10)}, "bounds": {"cA": (0, 0.8)}, "horizon": 6}
    times = np.cumsum(np.where(np.arange(30) % 9 == 4, 0.4, 0.05))
    return mhe.MHE(model, solver=solver, **options, **tuning).run(data.y, data.u, times)


@pytest.mark.parametrize("solver", ["rti", "sqp"])
@pytest.mark.parametrize("change", ["no compiler", "sparse LU", "BLAS", "NumPy sweep", "called back", "all NumPy"])
def test_kernels_agree(solver, change, monkeypatch):
    expected = estimates(solver)
    if change in ("no compiler", "all NumPy"):
        monkeypatch.setenv("MHE_COMPILE", "0")
    for changes, module, limit in (
        (("sparse LU", "all NumPy"), implicit, "LARGEST_FUSED"),
        (("BLAS",), sweep_native, "LARGEST_UNROLLED"),
        (("NumPy sweep",), sweep_native, "LARGEST_NATIVE"),
        (("called back",), compiler, "LARGEST_COMPILED"),
    ):
        if change in changes:
            monkeypatch.setattr(module, limit, 0)
    other = estimates(solver)
    assert any(expected.at_bound)
    assert other.at_bound == expected.at_bound
    assert_allclose(other.mean, expected.mean, rtol=2e-5)
    assert_allclose(other.P, expected.P, rtol=2e-3)


@pytest.mark.parametrize("sweep", ["compiled", "NumPy"])
@given(seed=st.integers(0, 10**6), width=st.floats(0.05, 1.5))
def test_bounded_least_squares(sweep, seed, width):
    problem, m, n = Linear.random(seed, samples=8, missing=0, feedthrough=False), 8, 3
    problem.tuning["Q"] += 0.05 * np.eye(n)
    problem.tuning["P0"] += 0.05 * np.eye(n)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep_native, "LARGEST_NATIVE", 100 * (sweep == "compiled"))
        estimator = problem.estimator(solver="rti", bounds={f"x_{i}": (-width, width) for i in range(n)})
    estimator.run(problem.y, problem.u)
    covs = [problem.tuning["P0"], *[problem.tuning["Q"]] * (m - 1), *[problem.tuning["R"]] * m]
    whiten = np.linalg.inv(np.linalg.cholesky(block_diag(*covs)))
    rows = np.vstack([np.eye(m * n) - np.kron(np.eye(m, k=-1), problem.A), np.kron(np.eye(m), problem.C)])
    right = np.concatenate([problem.tuning["x0"], (problem.u[:-1] @ problem.B.T).ravel(), problem.y.ravel()])
    best = lsq_linear(whiten @ rows, whiten @ right, (-width, width), method="bvls", tol=1e-14).x
    assert_allclose(estimator.window().x.ravel(), best, atol=1e-6)


def test_many_active_bounds_in_a_large_model(monkeypatch):
    monkeypatch.setattr(sweep_native, "LARGEST_NATIVE", 0)
    problem = Linear.random(1, n=40, ny=6, samples=5, missing=0, feedthrough=False)
    problem.tuning["Q"] += 0.05 * np.eye(40)
    options = {"horizon": 4, "bounds": {f"x_{i}": (0, 2) for i in range(40)}}
    fast, exact = (problem.estimator(solver=s, **options).run(problem.y, problem.u) for s in ("rti", "ipopt"))
    assert len(fast.at_bound[-1]) > 10
    assert_allclose(fast.x, exact.x, atol=1e-5)


def test_the_product_for_large_models_skips_only_rounding():
    rng, n = np.random.default_rng(0), 330
    distance, scale = np.abs(np.subtract.outer(np.arange(n), np.arange(n))), 10.0 ** rng.uniform(-6, 6, n)
    A = rng.normal(size=(n, n)) * 0.3**distance * np.outer(scale, 1 / scale)
    L, out = scale[:, None] * rng.normal(size=(n, n)), np.empty((n, n))
    products.propagate(A, L @ L.T, np.diag(scale**2), 1e-9 * scale, out)
    assert np.array_equal(out, out.T)
    assert_allclose(out / np.outer(scale, scale), A @ L @ L.T @ A.T / np.outer(scale, scale) + np.eye(n), atol=1e-8)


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


def test_a_large_step_keeps_blas_to_one_thread_and_gives_it_back(monkeypatch):
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    seen = []

    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if "scipy_openblas" in pool["prefix"]]

    class Watching(mhe.RTI):
        def solve(self, kernel):
            seen.extend(threads())
            return super().solve(kernel)

    if not threads():
        pytest.skip("NumPy here uses another BLAS")
    with threadpool_limits(2):
        mhe.MHE(mhe.Model.linear(np.eye(60)), x0=np.zeros(60), P0=1, Q=1, R=1, solver=Watching()).update(np.ones(60))
        assert (set(seen), set(threads())) == ({1}, {2})
