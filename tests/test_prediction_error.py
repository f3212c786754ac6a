import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are
from scipy.optimize import lsq_linear
from truth import Linear, reactor, reactor_data

import mhe
from mhe.filters.prediction_error_fit import within_bounds

A, C = np.array([[0.8, 0.3], [-0.2, 0.6]]), np.array([[1.0, 0], [1, 1]])
Q, R = np.diag([0.1, 0.2]), np.diag([0.1, 0.05])
P = solve_discrete_are(A.T, C.T, Q, R)
INNOVATIONS = C @ P @ C.T + R
GAIN = P @ C.T @ np.linalg.inv(INNOVATIONS)


def build(**options):
    x, (u, a, b) = ca.SX.sym("x", 2), map(ca.SX.sym, "uab")
    step = [a * x[0] + 0.3 * x[1] + b * u, -0.2 * x[0] + 0.6 * x[1]]
    model = mhe.Model(x=x, u=u, p=[a, b], p0={"a": 0.3, "b": 0.5}, next=step, y=[x[0], x[0] + x[1]])
    estimate = {"a": mhe.Unknown(sd=0.5), "b": mhe.Unknown(sd=1)}
    return mhe.RPE(model, **{"x0": [0, 0], "P0": 10, "Q": Q, "R": R, "estimate": estimate, **options})


def data(rows, b=1.0, seed=0):
    rng = np.random.default_rng(seed)
    u, x = rng.normal(size=rows), np.zeros((rows + 1, 2))
    for k, push in enumerate(b * u):
        x[k + 1] = A @ x[k] + [push, 0] + np.sqrt(Q) @ rng.normal(size=2)
    return x[:-1] @ C.T + rng.normal(size=(rows, 2)) @ np.sqrt(R), u


def test_the_gradient_matches_finite_differences_on_a_nonlinear_model():
    model, tuning = reactor()
    log = reactor_data(15)
    # A parameter in the output too, and an integration that does not change with the point.
    tuning |= {"x0": [0.87, 324], "P0": 0, "gain_sd": 0, "discretization": mhe.Shooting(steps=2)}

    def last(numbers):
        estimate = {"UA": mhe.Unknown(sd=0, value=numbers[0]), "T": mhe.Bias(sd=0, value=numbers[1])}
        estimator = mhe.RPE(model, **tuning, estimate=estimate, gain=numbers[2:])
        return estimator.run(log.y, log.u).innovation[-1, 0], estimator.gradient[0]

    point, nudges = np.array([5.2e4, 0.3, -0.001, 0.5]), np.array([1, 1e-4, 1e-6, 1e-4])
    slopes = [(last(point - nudge)[0] - last(point + nudge)[0]) / (2 * nudge.sum()) for nudge in np.diag(nudges)]
    assert last(point)[1] == pytest.approx(slopes, rel=1e-5)


def test_the_gradient_lists_the_gain_by_row():
    y, u = data(10)

    def last(gain):
        estimator = build(P0=0, gain_sd=0, gain=gain, estimate=None)
        return estimator.run(y, u).innovation[-1], estimator.gradient

    slopes = [(last(GAIN - nudge)[0] - last(GAIN + nudge)[0]) / 2e-6 for nudge in 1e-6 * np.eye(4).reshape(4, 2, 2)]
    assert last(GAIN)[1] == pytest.approx(np.transpose(slopes), rel=1e-6)


@pytest.mark.parametrize(("stated", "missing"), [({"Q": 0.001, "R": 1}, 0), ({"Q": 10, "R": 0.001}, 0.03)])
def test_it_converges_to_the_parameters_and_the_kalman_gain_from_a_wrong_tuning(stated, missing, sized):
    rows = sized(3000, 750)
    y, u = data(rows)
    wider = np.sqrt(3000 / rows)  # as the standard errors are
    y[np.random.default_rng(1).random(y.shape) < missing] = np.nan
    estimator = build(**stated)
    history = estimator.run(y, u)
    assert history.mean[-1, 2:] == pytest.approx([0.8, 1], abs=0.02 * wider)
    assert abs(history["b"][-1] - 1) < 3 * history.sd("b")[-1] < 0.04 * wider
    assert estimator.gain == pytest.approx(GAIN, abs=0.08 * wider)
    assert history.innovation_cov[-1] == pytest.approx(INNOVATIONS, rel=0.12 * wider)


def test_with_a_held_gain_it_settles_on_the_kalman_filter():
    problem = Linear.random(1, samples=80, missing=0)
    means, covariances, _ = problem.filtered()
    history = problem.estimator(mhe.RPE, gain_sd=0).run(problem.y, problem.u)
    assert history.x[[0, -1]] == pytest.approx(means[[0, -1]], abs=0.1)
    assert history.x[-1] == pytest.approx(means[-1], abs=1e-3)
    assert history.P[-1] == pytest.approx(covariances[-1], abs=1e-6)


def test_forgetting_or_drift_follows_a_change():
    y, u = data(450, b=np.where(np.arange(450) < 300, 1.0, 2.0))
    walking = {"a": mhe.Unknown(sd=0.5), "b": mhe.Unknown(sd=0, drift=0.03)}
    fixed, forgetful, drifting = (
        build(**options).run(y, u)["b"][-50:].mean() for options in ({}, {"forgetting": 0.97}, {"estimate": walking})
    )
    assert fixed < 1.6 and forgetful == pytest.approx(2, abs=0.15) and drifting == pytest.approx(2, abs=0.15)


def test_a_quiet_plant_does_not_wind_up_the_covariance():
    history = build(forgetting=0.8).run(np.zeros((400, 2)), np.zeros(400))
    assert history.ok.all() and history.sd("b").max() <= 1 + 1e-9


def test_the_predictor_stays_stable_under_wild_steps():
    y, u = data(150, seed=3)
    estimator, notes = build(gain_sd=30, forgetting=0.7), []
    for estimate in estimator.replay(y, u):
        found = np.array([[estimate["a"], 0.3], A[1]])
        assert np.abs(np.linalg.eigvals(found - found @ estimator.gain @ C)).max() < 1
        notes.append(estimate.status)
    assert "ok; step shortened to keep the predictor stable" in notes


def test_an_unstable_gain_is_replaced():
    history = build(gain=10 * np.eye(2), gain_sd=0).run(*data(200))
    assert "gain was unstable" in history.status[1] and history["b"][-1] == pytest.approx(1, abs=0.15)


def test_bounds_on_the_unknowns_hold():
    history = build(estimate={"a": mhe.Unknown(sd=0.5), "b": mhe.Unknown(sd=1, bounds=(0, 0.7))}).run(*data(150))
    assert history["b"].max() == 0.7 and history.at_bound.count(("b",)) > 50


@given(seed=st.integers(0, 1000))
def test_a_step_beyond_one_bound_moves_to_the_nearest_point_in_the_covariances_metric(seed):
    rng = np.random.default_rng(seed)
    factor, step = rng.normal(size=(3, 3)) + 3 * np.eye(3), rng.normal(size=3)
    whiten, limit = np.linalg.inv(factor), np.array([0.3, np.inf, np.inf])
    nearest = lsq_linear(whiten, whiten @ step, (-limit, limit), "bvls").x
    assert within_bounds(step, factor @ factor.T, -limit[:1], limit[:1]) == pytest.approx(nearest, abs=1e-8)


def test_a_continuous_model_with_gaps_and_an_error_code():
    model, tuning = reactor()
    log = reactor_data(200, p={"UA": 5.5e4})
    y = log.y.copy()
    y[50:55], y[80] = np.nan, 1e30
    with pytest.warns(mhe.EstimationWarning, match="was not used"):
        history = mhe.RPE(model, **tuning, estimate={"UA": mhe.Unknown(sd=1e4)}).run(y, log.u, log.t)
    assert np.flatnonzero(~history.ok).tolist() == [80]
    assert history["UA"][-1] == pytest.approx(5.5e4, rel=0.03)
    assert history["cA"][-1] == pytest.approx(log["cA"][-1], abs=0.02)


def test_an_unseen_unstable_state_is_flagged():
    model = mhe.Model.linear(np.diag([0.5, 1.1]), C=[[1, 0]])
    with pytest.warns(mhe.EstimationWarning, match="no steady Kalman gain"):
        assert not mhe.RPE(model, x0=[0, 0], P0=1, Q=1, R=1).run([1.0, 2.0]).ok[1]


@pytest.mark.parametrize("split", [1, 20])
def test_checkpoint(tmp_path, split):
    y, u = data(40)
    first = build(forgetting=0.99)
    first.run(y[:split], u[:split])
    first.save(tmp_path / "saved")
    resumed = build(forgetting=0.99).restore(tmp_path / "saved").run(y[split:], u[split:])
    assert resumed.values == pytest.approx(build(forgetting=0.99).run(y, u).values[split:])
    with pytest.raises(mhe.InputError, match="forgetting"):
        build().restore(tmp_path / "saved")


@pytest.mark.parametrize(
    "options", [{"forgetting": 0}, {"forgetting": 1.1}, {"gain": [1, 2]}, {"gain": GAIN * np.nan}, {"gain_sd": -1}]
)
def test_bad_arguments(options):
    with pytest.raises(mhe.InputError, match=f"^{next(iter(options))}: expected"):
        build(**options)


def test_too_many_gains_are_refused():
    with pytest.raises(mhe.InputError, match=r"mhe\.reduce"):
        mhe.RPE(mhe.Model.linear(np.eye(50)), x0=np.zeros(50), P0=1, Q=1, R=1)
