"""What C does in its own way: held limits, challenges, late readings, gaps, and products of any width."""

import ctypes
import platform

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from test_implementations import assert_same, needs_compiler, python_calls
from truth import reactor, reactor_data

import mhe
from mhe._engine import algebra, compiler, libraries

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore:.*failed:mhe.EstimationWarning")]


def on_both(monkeypatch, action):
    compiled = action()
    monkeypatch.setenv("MHE_COMPILE", "0")
    return compiled, action()


@pytest.mark.parametrize("repeated", [False, True], ids=["bounds", "and dependent constraints"])
@pytest.mark.parametrize("seed", range(3))
def test_held_limits_give_the_bounded_least_squares_solution(seed, repeated):
    rng, rows, A = np.random.default_rng(seed), 30, np.array([[0.9, 0.2], [-0.1, 0.8]])
    model, y = mhe.Model.linear(A, C=[[1, 0.3]]), rng.normal(-0.5, 0.7, rows)
    limits = {"bounds": dict.fromkeys(model.states, (0, 0.4)), "constraints": [2 * model.x[0] >= 0] * repeated}
    estimator = mhe.MHE(model, dt=1, horizon=rows, x0=[0, 0], P0=1, Q=0.25, R=0.25, **limits)
    estimator.run(y[:-1]), estimator.predict()
    estimator._kernel.engine.dual.room = 0  # so that only the held sweep can succeed
    assert estimator.update(y[-1]).ok
    dynamics = np.kron(np.eye(rows - 1, rows, 1), np.eye(2)) - np.kron(np.eye(rows - 1, rows), A)
    system = np.vstack([np.eye(2, 2 * rows), 2 * dynamics, 2 * np.kron(np.eye(rows), [1, 0.3])])
    best = lsq_linear(system, np.r_[np.zeros(2 * rows), 2 * y], (0, 0.4), "bvls", tol=1e-13).x
    assert np.count_nonzero(best == 0) > 20
    assert_allclose(estimator.window().x.ravel(), best, atol=1e-8)


@pytest.mark.parametrize("solver", ["rti", "sqp"])
def test_a_challenge_in_c_is_the_one_in_numpy(solver, monkeypatch):
    """A vague state on a bound, correlated sensors, a missing reading, and a jump."""
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    model = mhe.Model(x=[a, b], ode=[-0.2 * a * a, 0.1 * a * a - 0.05 * b], y=[a + b, b], bounds={"a": (0, None)})
    tuning = {"dt": 0.5, "Q": 1e-4, "R": np.array([[0.01, 0.004], [0.004, 0.01]])}
    parts = [([0.1, 1], 8), ([1, 2.5], 35)]
    y = np.vstack([model.simulate(x, samples=count, seed=1, clip=True, **tuning).y for x, count in parts])
    y[10, 0] = np.nan

    def run():
        estimator = mhe.MHE(model, horizon=5, x0=[0.2, 1], P0=1, solver=solver, **tuning)
        return estimator.run(y), estimator._window.rival_cost.copy()

    (compiled, cost), (plain, plain_cost) = on_both(monkeypatch, run)
    assert any("likelier path" in status for status in compiled.status)
    assert compiled.status == plain.status
    assert_same(compiled, plain)
    assert_allclose(cost, plain_cost, rtol=1e-4)


def eventful(estimator, data, log=None):
    """Late readings on a sample and between two, a gap, and an absurd reading. `log` takes each call instead."""
    estimates, do = [], log or (lambda call: call())
    for k, (y, u) in enumerate(zip(data.y, data.u, strict=True)):
        reading = {3: np.nan * y, 12: np.nan * y, 9: 1e30 + 0 * y}.get(k, y)
        estimates.append(do(lambda reading=reading: estimator.update(reading)))
        if k in (5, 7, 14):
            then = estimator.t - estimator.dt * (1.5 if k == 7 else 2)
            estimates.append(do(lambda k=k, then=then: estimator.update(data.y[k - 2], t=then)))
        do(lambda k=k, u=u: estimator.predict(u, 3.4 * estimator.dt if k == 15 else None))
    return estimates


@pytest.mark.parametrize("loss", [None, "huber"])
@pytest.mark.parametrize("solver", ["rti", "sqp"])
def test_late_readings_gaps_and_absurd_readings_stay_in_c_and_agree(solver, loss, monkeypatch):
    (model, tuning), data, calls = reactor(), reactor_data(20), []

    def build():
        return mhe.MHE(model, horizon=6, solver=solver, loss=loss, **tuning)

    eventful(build(), data, lambda call: calls.extend(python_calls(call)))
    assert not {"_revise", "_move_on", "_assimilate"} & set(calls)
    compiled, plain = on_both(monkeypatch, lambda: mhe.History.of(eventful(build(), data)))
    assert compiled.status == plain.status
    assert_same(compiled, plain)


PRODUCT = """
void times(Count m, Count n, Count k, const double *p, const double *q, double *out) {
    multiply((Product){m, n, k, k, 1, -1, p, q, 1, out});
}

void banded(Count n, const double *A, const double *P, double *pattern, double *out, double *work) {
    find_pattern(n, A, P, pattern);
    band_propagate((Band){n, A, pattern, 0}, P, P, out, work);
    band_times((Band){n, A, pattern, 1}, n, P, out + n * n);
}
"""


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="the widths are chosen by x86's macros")
@pytest.mark.parametrize("without", [(), ("AVX512F",), ("AVX512F", "AVX"), ("AVX512F", "AVX", "SSE2")], ids=len)
def test_products_of_every_shape_in_every_vector_width(without):
    start = (
        "#include <math.h>\n#include <string.h>\n#define STATES 0\n#define OUTPUTS 0\n#define EQUALITIES 0\n"
        + f"#define PATCH {algebra.PATCH}\n#define UNFELT {algebra.UNFELT}\n"
        + "".join(f"#undef __{x}__\n" for x in without)
    )
    library = compiler.load_source(
        start + "".join(map(libraries._expanded, ("common.h", "banded.c"))) + PRODUCT, "-O1", lambda _: None
    )
    library.times.argtypes = [ctypes.c_ssize_t] * 3 + [ctypes.c_void_p] * 3
    rng = np.random.default_rng(0)
    for m, n in np.ndindex(6, 75):
        p, q, out = rng.normal(size=(m + 1, 3)), rng.normal(size=(3, n + 1)), rng.normal(size=(m + 2, n + 1))
        expected = out - np.vstack([p @ q, np.zeros(n + 1)])
        library.times(m + 1, n + 1, 3, p.ctypes.data, q.ctypes.data, out.ctypes.data)
        assert np.abs(out - expected).max() < 1e-13
    library.banded.argtypes = [ctypes.c_ssize_t] + [ctypes.c_void_p] * 5
    for n in range(96, 130, 3):
        A, P = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.005), np.cov(rng.normal(size=(n, 9)) + np.arange(9))
        pattern, out, work = np.zeros((n, n)), np.zeros((2, n, n)), np.full((n, n), np.nan)
        library.banded(n, *(array.ctypes.data for array in (A, P, pattern, out, work)))
        assert_allclose(out, [A @ P @ A.T + P, A.T @ P], atol=1e-11)
        assert 0 < pattern.sum() < 0.5 * algebra.patches(n) ** 2
