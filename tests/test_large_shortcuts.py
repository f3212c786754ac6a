"""What a large model is spared leaves its estimate as it was. All data are simulated."""

from functools import cache

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from test_implementations import assert_same, dense_problem, needs_compiler, python_calls
from truth import Linear

import mhe
from mhe.solvers import marginal

pytestmark = pytest.mark.usefixtures("little_compiled")
CELLS = 44


@cache
def tube(waves=False):
    """A stiff tubular reactor with an unknown rate; or fast waves on a string, which a long element would damp."""
    c, feed, rate = ca.SX.sym("c", CELLS), ca.SX.sym("feed"), ca.SX.sym("rate")
    flow, mixing = 12 * (ca.vertcat(feed, c[:-1]) - c), 40 * ca.diff(ca.vertcat(c[0], c, c[-1]), 2)
    place, speed = ca.vertsplit(c, CELLS // 2)
    string = ca.vertcat(10 * speed, 10 * rate * ca.diff(ca.vertcat(feed, place, 0), 2))
    model = mhe.Model(x=c, u=feed, p=rate, p0=[0.5], ode=string if waves else flow + mixing - rate * c**2, y=c[3::10])
    noise, u = {"dt": 1, "Q": 0.002**2, "R": 0.01**2}, 1 + 0.5 * np.sin(np.arange(16))
    y = model.simulate(np.full(CELLS, 0.6), u, seed=0, **noise).y
    unknown = {"rate": mhe.Unknown(0.001 if waves else 0.1)}
    return model, {"x0": np.full(CELLS, 0.6), "P0": 0.02**2, "estimate": unknown, "horizon": 4, **noise}, y, u


def test_bounds_on_a_banded_model_give_the_bounded_least_squares_solution():
    rng, n, m = np.random.default_rng(0), 101, 3
    A = sum(np.roll(np.diag(rng.uniform(0.1, 0.4, n)), shift, axis=1) for shift in (-1, 0, 2))
    C, tuning = np.eye(n)[::9], {"x0": np.zeros(n), "P0": np.eye(n), "Q": 0.1 * np.eye(n), "R": 0.01 * np.eye(12)}
    problem = Linear(A, np.ones((n, 1)), C, None, tuning, np.zeros((m, 1)), rng.normal(size=(m, 12)))
    model = mhe.Model.linear(A, problem.B, C, bounds={f"x_{i}": (-0.4, 0.4) for i in range(n)})
    estimator = mhe.MHE(model, solver="rti", horizon=m, **tuning)
    estimator.run(problem.y, problem.u)
    best = lsq_linear(*dense_problem(problem, m), (-0.4, 0.4), "trf", 1e-14).x
    assert 30 < (np.abs(best) > 0.4 - 1e-7).sum() < n
    assert_allclose(estimator.window().x.ravel(), best, atol=1e-5)


@pytest.mark.parametrize("waves", [False, True], ids=["tube", "waves"])
def test_second_derivatives_take_fewer_elements_only_where_those_suffice(waves, each_implementation, monkeypatch):
    model, tuning, y, u = tube(waves)

    def curvature():
        estimator = mhe.MHE(model, solver="rti", **tuning)
        estimator.update(y[0]), estimator.predict(u[0])
        return estimator._window.sweep.dA[0], estimator._kernel.curvature.intervals.steps[0]

    ours, few = curvature()
    monkeypatch.setattr(marginal, "LARGEST_FINE", 100)
    fine, many = curvature()
    assert many >= 4 and few == (many if waves else many / 4)
    assert np.linalg.norm(ours - fine) < 0.1 * np.linalg.norm(fine)


@needs_compiler
def test_the_estimate_is_near_that_of_the_textbook_iteration_on_both_implementations(monkeypatch):
    model, tuning, y, u = tube()
    thrifty, textbook = (mhe.MHE(model, solver=solver, **tuning).run(y, u) for solver in ("rti", mhe.RTI(0)))
    assert_same(thrifty, textbook, 0.1)
    monkeypatch.setenv("MHE_COMPILE", "0")
    assert_same(thrifty, mhe.MHE(model, solver="rti", **tuning).run(y, u), 0.01)


@pytest.mark.parametrize(("beyond", "tolerance", "narrowed"), [(0.03, 0.05, False), (0.03, 0, True), (1, 0.05, True)])
def test_only_a_slight_narrowing_of_the_prior_is_left_out(beyond, tolerance, narrowed, each_implementation):
    x = ca.SX.sym("x", CELLS)
    model = mhe.Model(x=x, next=0.5 * x + 1e-6 * x**2, y=[x[0]], bounds={"x_0": (0, None)})
    options = {"solver": mhe.RTI(tolerance), "horizon": 1, "objective": "joint"}
    estimator = mhe.MHE(model, x0=np.zeros(CELLS), P0=1, Q=0.01, R=1, **options)
    estimator.run([-beyond, None])
    estimator.predict()
    # The reading halves the variance of x_0, and the interval makes a quarter of that.
    assert (estimator._window.prior.cov[0, 0] < 0.5 / 4 + 0.01 - 1e-4) == narrowed


@needs_compiler
def test_a_model_that_is_interpreted_for_its_length_keeps_no_copy_of_its_window():
    model, tuning, y, u = tube()
    estimator = mhe.MHE(model, solver="rti", **tuning)
    assert estimator.system.calls_back
    assert "_keep" not in python_calls(lambda: (estimator.update(y[0]), estimator.predict(u[0])))
