"""What equalities and active bounds do to the error bars. The logs are simulated."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import SOLVERS, kalman_bank, moment_about_a_bound

import mhe

x, v = ca.SX.sym("x"), ca.SX.sym("v")
A = np.array([[0.9, 0.1], [0.0, 0.95]])
PAIR = mhe.Model(x=[x, v], next=[0.9 * x + 0.1 * v, 0.95 * v], y=[x])
TUNING = {"x0": [0.4, 0.3], "P0": np.array([0.2, 0.1]), "Q": np.array([0.02, 0.005]), "R": 0.04}
READINGS = 0.4 + 0.2 * np.random.default_rng(0).normal(size=14)


@pytest.mark.parametrize("weight", [None, 50.0])
@pytest.mark.parametrize(
    ("solver", "arrival"), [*((s, "ekf") for s in SOLVERS), *(("sqp", a) for a in ("qr", "ukf", "enkf", "particle"))]
)
def test_an_equality_acts_as_a_reading(solver, arrival, weight):
    y, R = np.c_[READINGS, np.ones(14)], [0.04, 1 / weight if weight else 1e-14]
    mean, cov, _ = kalman_bank(y, TUNING["x0"], TUNING["P0"], A, [[1, 0], [1, 2]], TUNING["Q"], R)
    equality = mhe.Constraint(x + 2 * v, 1, 1, weight=weight)
    found = mhe.MHE(PAIR, **TUNING, horizon=1, solver=solver, arrival=arrival, constraints=[equality]).run(READINGS)
    sampled = arrival in ("enkf", "particle")
    assert_allclose(found.x, mean, atol=0.015 if sampled else 1e-5)
    assert_allclose(found.P, cov, rtol=0.12 if sampled else 1e-3, atol=2e-4 if sampled else 0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_on_a_circle_the_error_bar_is_that_of_the_angle(solver):
    c, s, rng = np.cos(0.2), np.sin(0.2), np.random.default_rng(1)
    model = mhe.Model(x=[x, v], next=[c * x - s * v, s * x + c * v], y=[x, v])
    angle = 0.2 * np.arange(20) + np.cumsum(0.02 * rng.normal(size=20))
    y = np.c_[np.cos(angle), np.sin(angle)] + 0.05 * rng.normal(size=(20, 2))
    options = {"horizon": 3, "solver": solver, "constraints": [x**2 + v**2 == 1]}
    found = mhe.MHE(model, x0=[1, 0], P0=0.01, Q=4e-4, R=0.0025, **options).run(y)
    mean, cov, _ = kalman_bank(np.unwrap(np.arctan2(y[:, 1], y[:, 0])), 0, 0.01, [[1]], [[1]], 4e-4, 0.0025, 0.2)
    tangent = found.x[:, ::-1] * [-1, 1]
    assert_allclose(np.unwrap(np.arctan2(found["v"], found["x"])), mean[:, 0], atol=0.008)
    assert_allclose(np.einsum("ki,kij,kj->k", tangent, found.P, tangent), cov[:, 0, 0], rtol=0.12)
    assert np.all(np.einsum("ki,kij,kj->k", found.x, found.P, found.x) < 0.02 * cov[:, 0, 0])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("reading", [-0.3, -1.0, -2.5])
def test_an_active_bound_narrows_its_variable_and_one_tied_to_it(solver, reading):
    tuning = {**TUNING, "P0": np.array([[0.2, 0.12], [0.12, 0.1]])}
    y = [0.4, 0.5, 3 * reading]
    mean, cov = (part[-1] for part in kalman_bank(y, tuning["x0"], tuning["P0"], A, [[1, 0]], tuning["Q"], 0.04)[:2])
    moment, slope = moment_about_a_bound(mean[0], cov[0, 0], 0), cov[0, 1] / cov[0, 0]
    expected = cov + (moment - cov[0, 0]) * np.outer([1, slope], [1, slope])
    estimator = mhe.MHE(PAIR, **tuning, solver=solver, bounds={"x": (0, None)}, recover=False)
    for found in (estimator.run(y), estimator.window()):
        assert_allclose(found.x[-1], [0, mean[1] - slope * mean[0]], atol=1e-4)
        assert_allclose(found.P[-1], expected, rtol=0.02)


@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
@pytest.mark.parametrize("horizon", [3, 20])
def test_a_constant_on_its_bound_has_the_moment_of_all_its_readings(solver, horizon):
    model, y = mhe.Model(x=[x], next=[x], y=[x]), READINGS - 0.6
    mean, cov, _ = kalman_bank(y, 0.1, 1, [[1]], [[1]], 0, 0.04)
    options = {"horizon": horizon, "solver": solver, "bounds": {"x": (0, None)}}
    found = mhe.MHE(model, x0=0.1, P0=1, Q=0, R=0.04, **options).run(y)
    assert found["x"][-1] == pytest.approx(0, abs=1e-4)
    assert found.sd("x")[-1] == pytest.approx(moment_about_a_bound(mean[-1, 0], cov[-1, 0, 0], 0) ** 0.5, rel=0.1)


@pytest.mark.parametrize("solver", ["sqp", "rti"])
def test_a_short_window_on_a_busy_bound_stays_near_the_full_one(solver):
    model = mhe.Model(x=[x, v], next=[0.8 * x + 0.2 * v, v], y=[x], bounds={"x": (None, 1)})
    y = 1.15 + 0.2 * np.random.default_rng(0).normal(size=30)
    tuning = {"x0": [0.8, 0.8], "P0": 0.04, "Q": [1e-3, 1e-5], "R": 0.04, "solver": solver}
    short, full = (mhe.MHE(model, horizon=horizon, **tuning).run(y) for horizon in (3, 30))
    assert sum(map(bool, full.at_bound)) >= 5
    assert np.abs((short["v"] - full["v"]) / full.sd("v")).max() < 0.3
