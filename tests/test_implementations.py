"""C and NumPy must agree with each other, and with a dense solution of the same problem."""

import ctypes
import sys
import threading
import time

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear
from threadpoolctl import threadpool_info, threadpool_limits
from truth import Linear, reactor, reactor_data, walk

import mhe
from mhe._engine import algebra, compiler, libraries, structures, toolchain
from mhe.models import implicit
from mhe.models.plants import batch_reactor
from mhe.solvers.kernel import Kernel

needs_compiler = pytest.mark.skipif(compiler.command() is None, reason="there is no C compiler")
BATCH = {"dt": 0.25, "x0": [0, 0, 4], "P0": 0.25, "Q": 1e-6, "R": 0.0625}


def tank(solver, **options):
    """An unknown, an active bound, missing readings, uneven times and a spike."""
    (model, tuning), data = reactor(), reactor_data(30)
    data.y[::7], data.y[17] = np.nan, data.y[17] + 6
    options |= {"estimate": {"UA": mhe.Unknown(1e4, drift=10)}, "bounds": {"cA": (0, 0.8)}, "horizon": 6}
    times = np.cumsum(np.where(np.arange(30) % 9 == 4, 0.4, 0.05))
    return mhe.MHE(model, solver=solver, **options, **tuning), data.y, data.u, times


def batch(solver, **options):
    """Vague states on their bounds, which bring in the start from inside and the truncated arrival cost."""
    model = batch_reactor.build()
    y = model.simulate([0.5, 0.05, 0], dt=0.25, samples=25, Q=1e-6, R=0.0625, seed=3, clip=True).y
    return mhe.MHE(model, solver=solver, **{"horizon": 2, **BATCH, **options}), y, None, None


def limited(solver):
    """Feedthrough, correlated sensors, and hard, soft and dependent limits."""
    problem = Linear.random(2, samples=30)
    model = mhe.Model.linear(problem.A, problem.B, problem.C, problem.D)
    a, b, c = ca.vertsplit(model.x)
    limits = [a + b <= 0.5, 2 * a + 2 * b <= 1, mhe.Constraint(c + 0.1 * c**3, -0.3, 0.3, weight=20)]
    tuning = problem.tuning | {"Q": problem.tuning["Q"] + 0.05 * np.eye(3), "bounds": {"x_0": (-0.5, None)}}
    return mhe.MHE(model, solver=solver, horizon=4, constraints=limits, **tuning), problem.y, problem.u, None


CASES = {
    "tank": tank,
    "tank, Huber": lambda solver, **options: tank(solver, loss="huber", **options),
    "batch": batch,
    "batch, horizon 0": lambda solver: batch(solver, horizon=0),
    "limits": limited,
}


def history(case):
    estimator, *log = case
    return estimator.run(*log)


def assert_same(one, other, tolerance=1e-3):
    """In standard deviations."""
    sd = np.sqrt(np.diagonal(one.cov, 0, 1, 2))
    assert (one.at_bound, one.rejected) == (other.at_bound, other.rejected)
    assert np.abs((one.mean - other.mean) / sd).max() < tolerance
    assert np.abs((one.cov - other.cov) / sd[:, :, None] / sd[:, None]).max() < tolerance
    assert_allclose(one.nis, other.nis, rtol=10 * tolerance, atol=tolerance)


@needs_compiler
@pytest.mark.parametrize("solver", ["rti", "sqp", mhe.SQP(max_iterations=3)], ids=["rti", "sqp", "capped"])
@pytest.mark.parametrize("case", CASES)
def test_c_and_numpy_agree(solver, case, monkeypatch):
    compiled = history(CASES[case](solver))
    monkeypatch.setenv("MHE_COMPILE", "0")
    monkeypatch.setattr(ctypes, "byref", None)  # no C is called without it
    plain = CASES[case](solver)
    assert type(plain[0]._kernel) is Kernel
    assert any(compiled.at_bound)
    assert_same(compiled, history(plain))


@needs_compiler
@pytest.mark.parametrize(
    ("module", "limit"), [(implicit, "LARGEST_FUSED"), (algebra, "LARGEST_UNROLLED"), (compiler, "LARGEST_COMPILED")]
)
def test_the_code_for_large_models_agrees(module, limit, monkeypatch):
    expected = history(tank("sqp", loss="huber"))
    monkeypatch.setattr(module, limit, 0)
    assert_same(expected, history(tank("sqp", loss="huber")))


@needs_compiler
@pytest.mark.parametrize("forgetting", [1, 0.8])
@pytest.mark.parametrize("case", [tank, batch])
def test_the_default_arrival_cost_equals_its_c_twin(case, forgetting):
    asked = []

    class InPython(mhe.EKFArrival):
        def advance(self, prior, leaving):
            asked.append(leaving.t)
            return super().advance(prior, leaving)

    compiled, plain = (
        history(case("rti", arrival=kind(forgetting), recover=False)) for kind in (mhe.EKFArrival, InPython)
    )
    assert len(asked) > 20
    assert_same(compiled, plain, 1e-8)


@pytest.mark.parametrize("solver", ["rti", "sqp"])
@pytest.mark.parametrize("case", CASES)
def test_a_log_in_blocks_equals_a_row_at_a_time(solver, case):
    (whole, *log), (single, *_) = CASES[case](solver), CASES[case](solver)
    blocks, rows = whole.run(*log), mhe.History.of(list(single.replay(*log)))
    assert np.array_equal(blocks.t, rows.t)
    assert np.array_equal(blocks.values, rows.values, equal_nan=True)
    assert blocks.outcomes == rows.outcomes
    assert whole.t == single.t


@needs_compiler
@pytest.mark.filterwarnings("ignore::mhe.EstimationWarning")
@pytest.mark.parametrize("solver", ["rti", "sqp"])
def test_plain_arrays_give_what_lists_do_through_failures_and_refusals(solver):
    """Arrays go straight to C. Among the readings are a code, and some that drive the model out of its domain."""
    level, feed = ca.SX.sym("level"), ca.SX.sym("feed")
    model = mhe.Model(x=[level], u=[feed], next=[ca.sqrt(level) + feed], y=[level])
    arrays, lists = (mhe.MHE(model, x0=1, P0=1, Q=0.5, R=0.01, horizon=3, solver=solver) for _ in range(2))
    y, statuses = np.array([1, 1.1, np.nan, 1e30, 1, -2, -2, 1, 1, 1.2, 1]), set()
    for k, row in enumerate(np.column_stack([y, y])):
        with pytest.raises(mhe.InputError, match="y"):
            arrays.update(np.array([np.inf]))
        with pytest.raises(mhe.InputError, match="u"):
            arrays.predict(np.array([np.nan]))
        found, expected = arrays.update(row[::2]), lists.update([y[k]])
        assert np.array_equal(found.values, expected.values, equal_nan=True)
        assert (found.t, found.outcome) == (expected.t, expected.outcome)
        arrays.predict(np.array([0.01 * k])), lists.predict([0.01 * k])
        statuses.add(found.status[:20])
    assert sum(status.startswith("failed") for status in statuses) >= 2
    assert np.array_equal(arrays.forecast(samples=2).mean, lists.forecast(samples=2).mean)


def python_calls(action):
    calls = []
    sys.setprofile(lambda frame, event, _: calls.append(frame.f_code.co_name) if event == "call" else None)
    try:
        action()
    finally:
        sys.setprofile(None)
    return calls[1:]


@needs_compiler
@pytest.mark.parametrize("solver", ["rti", "sqp"])
@pytest.mark.parametrize("case", ["tank", "tank, Huber", "batch"])
def test_an_ordinary_sample_makes_few_python_calls(solver, case, no_collections):
    estimator, y, u, _ = CASES[case](solver, recover=False)
    held = np.zeros(0) if u is None else u[0]
    calls = [python_calls(lambda row=row: (estimator.update(row), estimator.predict(held))) for row in y]
    # An outcome is built the first time that it is seen, which takes a few more.
    counts = [len(names) for names in calls if "__missing__" not in names]
    assert len(counts) >= len(y) / 2
    assert max(counts) <= 4


@needs_compiler
def test_a_log_is_crossed_without_a_python_call_a_row(no_collections):
    estimator, y = walk(solver="rti"), np.zeros((5000, 1))
    assert len(python_calls(lambda: estimator.run(y))) < 500


@needs_compiler
def test_other_threads_run_while_the_engine_works():
    problem = Linear.random(0, n=8, samples=4000, feedthrough=False)
    estimator, ticks, interval = problem.estimator(horizon=50), [], sys.getswitchinterval()
    engine, block, done = estimator._engine, estimator._engine._run, threading.Event()

    def watched(*arguments):
        before = len(ticks)
        block(*arguments)
        seen.append(len(ticks) - before)

    def tick():
        while not done.is_set():
            ticks.append(time.sleep(0))

    seen, engine._run, other = [], watched, threading.Thread(target=tick)
    sys.setswitchinterval(1e3)  # only a call that releases the GIL lets the other thread in
    other.start()
    try:
        estimator.run(problem.y, problem.u)
    finally:
        done.set()
        sys.setswitchinterval(interval)
        other.join()
    assert sum(seen) > 0


@needs_compiler
def test_structures_that_are_laid_out_otherwise_are_refused(monkeypatch):
    text, words = libraries._text("sweep.c")
    packed = text.replace("typedef struct Rows {", "typedef struct Rows {\n    char spare;")
    monkeypatch.setattr(libraries, "_text", lambda name: (packed, words))
    monkeypatch.setattr(compiler, "_broken", set(toolchain.candidates()) - {compiler.command()})
    with pytest.warns(mhe.EstimationWarning, match="structure Rows"):
        assert algebra.library(1, 1) is None
    with pytest.raises(TypeError, match="stride"):
        structures.build("Rows", data=None)


def dense_problem(problem, m):
    """The whole least-squares problem as ‖M x − r‖², without its limits."""
    n = len(problem.A)
    covs = [problem.tuning["P0"], *[problem.tuning["Q"]] * (m - 1), *[problem.tuning["R"]] * m]
    whiten = np.linalg.inv(np.linalg.cholesky(block_diag(*covs)))
    rows = np.vstack([np.eye(m * n) - np.kron(np.eye(m, k=-1), problem.A), np.kron(np.eye(m), problem.C)])
    right = np.concatenate([problem.tuning["x0"], (problem.u[:-1] @ problem.B.T).ravel(), problem.y.ravel()])
    return whiten @ rows, whiten @ right


def bounded_window(seed, n, m, width, repeat=False):
    problem = Linear.random(seed, n=n, samples=m, missing=0, feedthrough=False)
    problem.tuning["Q"] += 0.05 * np.eye(n)
    problem.tuning["P0"] += 0.05 * np.eye(n)
    model = mhe.Model.linear(problem.A, problem.B, problem.C, bounds={f"x_{i}": (-width, width) for i in range(n)})
    again = [3 * model.x[0] <= 3 * width, model.x[0] + model.x[1] >= -2 * width] if repeat else []
    estimator = mhe.MHE(model, solver="rti", horizon=m, constraints=again, **problem.tuning)
    estimator.run(problem.y, problem.u)
    return estimator.window().x.ravel(), lsq_linear(*dense_problem(problem, m), (-width, width), "bvls", 1e-14).x


@given(seed=st.integers(0, 3), width=st.floats(0.05, 1.5), repeat=st.booleans())
def test_bounded_least_squares(each_implementation, seed, width, repeat):
    """With `repeat`, some limits follow from the others."""
    assert_allclose(*bounded_window(seed, 3, 8, width, repeat), atol=1e-6)


@pytest.mark.parametrize(("n", "m"), [(3, 70), (40, 5), (70, 3)])
def test_many_active_bounds(each_implementation, n, m, request):
    if n > algebra.LARGEST_UNROLLED:
        request.getfixturevalue("little_compiled")
    ours, best = bounded_window(1, n, m, 0.1)
    assert (np.abs(best) > 0.1 - 1e-9).sum() > 80
    assert_allclose(ours, best, atol=1e-6)


@pytest.mark.parametrize("kind", [mhe.MHE, mhe.KF])
def test_the_product_for_large_models_skips_only_rounding(kind, little_compiled):
    rng, n = np.random.default_rng(0), 200
    distance, scale = np.abs(np.subtract.outer(np.arange(n), np.arange(n))), 10.0 ** rng.uniform(-6, 6, n)
    A = rng.normal(size=(n, n)) * 0.3**distance * (distance < 45)
    A[:, -1] = 0.1  # as an unknown does, one column reaches every row
    A, L = A * np.outer(scale, 1 / scale), scale[:, None] * rng.normal(size=(n, n))
    estimator = kind(mhe.Model.linear(A, C=np.eye(1, n)), x0=np.zeros(n), P0=L @ L.T, Q=scale**2, R=1)
    cov = estimator.run([None, None]).P[-1]
    assert np.array_equal(cov, cov.T)
    assert_allclose(cov / np.outer(scale, scale), A @ L @ L.T @ A.T / np.outer(scale, scale) + np.eye(n), atol=1e-8)


def test_a_large_step_keeps_blas_to_one_thread_and_gives_it_back(monkeypatch, little_compiled):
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
