"""Late readings, outliers, biases and failures."""

from functools import cache

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from truth import SOLVERS, WALK_MEANS, WALK_READINGS, Linear, reactor, reactor_data, walk

import mhe


@pytest.mark.parametrize("solver", SOLVERS)
class TestLateReadings:
    def test_a_reading_goes_where_it_was_taken(self, solver):
        estimator = walk(solver=solver, horizon=1)
        estimator.run([2, None, 3])
        estimate = estimator.update(4, t=1)
        assert (estimate.t, estimate["x"]) == pytest.approx((2, 38 / 13))
        assert estimator.update(4, t=1)["x"] == pytest.approx(38 / 13)
        estimator.predict()
        assert estimator.update(5)["x"] == pytest.approx(143 / 34)

    @pytest.mark.parametrize("arrival", ["ekf", "qr"])
    @pytest.mark.parametrize("first", [True, False])
    def test_later_estimates_equal_the_on_time_ones(self, solver, arrival, first):
        problem = Linear.random(3, samples=11, missing=0)
        problem.y[np.arange(11) % 5 != 1, 1] = np.nan
        estimator, (means, covs, _) = problem.estimator(solver=solver, arrival=arrival, horizon=3), problem.filtered()
        for k, (y, u) in enumerate(zip(problem.y, problem.u, strict=True)):
            if k % 5 == 4 and first:
                estimator.update([None, problem.y[k - 3, 1]], t=k - 3)
            estimate = estimator.update([y[0], None], u)
            if k % 5 == 4 and not first:
                estimate = estimator.update([None, problem.y[k - 3, 1]], t=k - 3)
            if k % 5 in (4, 0):
                assert_allclose(estimate.x, means[k], atol=1e-6)
                assert_allclose(estimate.P, covs[k], atol=1e-6)
            estimator.predict(u)

    def test_between_samples_the_interval_is_split(self, solver):
        late = walk(continuous=True, solver=solver, horizon=2)
        late.run([2, 4, 3])
        late.update(6, t=0.25)
        on_time = walk(mhe.KF, continuous=True).run([2, 6, 4, 3, 5, 1, 2], t=[0, 0.25, 1, 2, 3, 4, 5])
        assert_allclose(late.window().t, [0, 0.25, 1, 2])
        assert_allclose(late.run([5, 1, 2]).x, on_time.x[-3:], atol=1e-8)
        assert_allclose(late.window().t, [3, 4, 5])

    def test_one_older_than_the_window_is_reported(self, solver):
        estimator = walk(solver=solver, horizon=1)
        estimator.run(WALK_READINGS[:3])
        with pytest.raises(mhe.LateReadingError, match="older than the window"):
            estimator.update(100, t=0)
        assert estimator.run([5])["x"][0] == pytest.approx(143 / 34)

    def test_estimates_stored_under_an_active_bound_are_corrected(self, solver):
        model = mhe.Model.linear(np.eye(2), bounds={"x_1": (0, None)})
        estimator = mhe.MHE(model, horizon=2, x0=[0, 0], P0=1, Q=1, R=1, solver=solver)
        estimator.run([[2, -5], [None, -5], [3, -5]])
        estimator.update([4, None], t=1)
        rest = [5, 1, 2, 7]
        expected = walk(mhe.KF).run([2, 4, 3, *rest])["x"][3:]
        assert_allclose(estimator.run([[y, -5] for y in rest]).x[:, 0], expected, atol=1e-7)


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), solver=st.sampled_from(["sqp", "rti", "advanced-step"]), qr=st.booleans())
def test_any_order_of_delivery_gives_the_kalman_filter(seed, solver, qr):
    """Readings on and between samples, repeated and partial, each delivered up to two samples late."""
    rng, x, u = np.random.default_rng(seed), ca.SX.sym("x", 2), ca.SX.sym("u")
    model = mhe.Model(x=x, u=[u], ode=[x[1], u], y=[x[0], x[0] + x[1]])
    tuning = {"dt": 1, "x0": [0, 0], "P0": 1, "Q": [0.3, 0], "R": [0.5, 2]}
    clock, inputs = np.cumsum([0, *rng.choice([0.5, 1, 2], 11)]), rng.normal(size=12)
    readings = []
    for k in rng.integers(0, 9, 20):
        between = rng.choice([0, 0, 0.2, 0.4])
        y = np.where(rng.random(2) < 0.4, np.nan, rng.normal(size=2))
        readings.append((clock[k] + between, y, k + rng.integers(between > 0, 3)))
    estimator = mhe.MHE(model, horizon=2, solver=solver, arrival="qr" if qr else "ekf", **tuning)
    for k in range(11):
        for t, y, delivered in readings:
            if delivered == k:
                estimator.update(y, t=t)
        estimator.predict(inputs[k], clock[k + 1] - clock[k])
    on_time = mhe.KF(model, **tuning)
    for t, y in sorted([*((t, y) for t, y, _ in readings), *((t, None) for t in clock)], key=lambda pair: pair[0]):
        if t > on_time.t + 1e-9:
            on_time.predict(inputs[np.searchsorted(clock, on_time.t + 1e-9) - 1], t - on_time.t)
        expected = on_time.update(y)
    estimate = estimator.update(None)
    assert_allclose(estimate.x, expected.x, atol=1e-7)
    assert_allclose(estimate.P, expected.P, atol=1e-7)


def test_a_filter_refuses_a_late_reading():
    estimator = walk(mhe.EKF)
    estimator.run([1, 2])
    with pytest.raises(mhe.LateReadingError):
        estimator.update(1, t=0)


LOSSES = {
    mhe.Huber(1): lambda r: np.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5),
    mhe.Fair(1): lambda r: abs(r) - np.log(1 + abs(r)),
    mhe.L1(): abs,
    mhe.Cauchy(2): lambda r: 2 * np.log(1 + r**2 / 4),
    mhe.Tukey(5): lambda r: 1 - np.maximum(1 - r**2 / 25, 0) ** 3,
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_one_bad_reading_does_not_drag_the_estimate(solver, loss):
    readings = np.array([10, 10, 10, 10, 60.0])
    best = minimize_scalar(lambda x: LOSSES[loss](readings - x).sum(), bounds=(8, 12), options={"xatol": 1e-9}).x
    # L1 is rounded at its corner, and the one-step solvers reweight only the newest reading.
    tolerance = 1e-4 if isinstance(loss, mhe.Huber) or solver in ("sqp", "ipopt") else 0.1
    tolerance = 5e-3 if isinstance(loss, mhe.L1) else tolerance
    history = walk(solver=solver, loss=loss, P0=1e8, Q=0).run(readings)
    assert history["x"][-1] == pytest.approx(best, abs=tolerance)
    assert history.rejected == [(), (), (), (), ("x",)]
    assert history.status[-1] == "ok; rejected: x"


@cache
def reactor_errors(seeds, rows, spiked=True, **options):
    """The size of each state's error over simulated logs. If `spiked`, a twentieth of the readings are 20 sd off."""
    (model, tuning), errors = reactor(), []
    for seed in range(seeds):
        data, rng = reactor_data(rows, seed), np.random.default_rng(seed)
        y = data.y + spiked * 10 * (rng.random(data.y.shape) < 0.05) * rng.choice([-1, 1], data.y.shape)
        errors.append((mhe.MHE(model, **options, **tuning).run(y, data.u).x - data.x)[30:])
    return np.linalg.norm(np.vstack(errors), axis=0)


@pytest.mark.parametrize("solver", ["sqp", "rti"])
@pytest.mark.parametrize("loss", ["huber", "cauchy", "tukey"])
def test_outliers_cost_little_accuracy(solver, loss, sized):
    logs = sized((3, 150), (1, 100))
    clean, plain = reactor_errors(*logs, spiked=False), reactor_errors(*logs)
    robust = reactor_errors(*logs, solver=solver, loss=loss)
    assert (robust < 1.3 * clean).all()
    assert plain[1] > 2 * clean[1]


@pytest.mark.parametrize("arrival", ["ekf", "qr"])
def test_a_rejected_reading_stays_out_of_the_arrival_cost(arrival):
    readings = [0, 0, 0, 1e4, 0, 0, 0, 0, 0]
    spiked = walk(loss="tukey", horizon=1, arrival=arrival, Q=0.01).run(readings)
    missing = walk(mhe.KF, Q=0.01).run([None if y else y for y in readings])
    assert_allclose(spiked.x, 0, atol=1e-9)
    assert_allclose(spiked.P, missing.P, atol=1e-9)


def test_a_loss_applies_to_the_sensor_that_it_names():
    estimator = mhe.MHE(mhe.Model.linear(np.eye(2)), x0=[0, 0], P0=1, Q=1, R=1, loss={"y_1": mhe.Huber(1)})
    estimate = estimator.update([20, 20])
    assert_allclose(estimate.x, [10, 1], atol=1e-5)
    assert estimate.rejected == ("y_1",)


@pytest.mark.parametrize("kind", [mhe.MHE, mhe.EKF])
def test_biases_and_disturbances_take_one_line(kind):
    model = mhe.Model.linear(0.5, 1, [[1], [1]])
    unknowns = {"y_1": mhe.Bias(5), "u_0": mhe.Disturbance(5)}
    estimator = kind(model, x0=0, P0=100, Q=1e-6, R=1e-4, estimate=unknowns)
    # The input reads 1 but is 1.5, so x settles at 3; the second sensor reads 2 high.
    history = estimator.run(np.tile([3.0, 5], (20, 1)), np.ones(20))
    assert (history["y_1_bias"][-1], history["u_0_disturbance"][-1]) == pytest.approx((2, 0.5), abs=1e-3)


class FailsAt:
    def __init__(self, *times):
        self.times = times

    def solve(self, kernel):
        window = kernel.window
        if window.t[window.count - 1] in self.times:
            window.x[:] = np.nan
            return mhe.Outcome(False, "forced")
        return mhe.SQP().solve(kernel)


@pytest.mark.parametrize("horizon", [0, 1, 5])
@pytest.mark.parametrize("times", [(1,), (0,), (1, 2)])
def test_one_failure_does_not_stick(horizon, times):
    with pytest.warns(mhe.EstimationWarning, match="forced"):
        history = walk(solver=FailsAt(*times), horizon=horizon).run(WALK_READINGS)
    assert history.ok.tolist() == [t not in times for t in range(4)]
    assert_allclose(history["x"], WALK_MEANS)


def test_a_failure_raises_on_request():
    estimator = walk(solver=FailsAt(0), on_failure="raise")
    with pytest.raises(mhe.EstimationError, match="forced"):
        estimator.update(2)
    estimator.predict()
    assert estimator.update(4)["x"] == pytest.approx(14 / 5)


RECOVERING = [*((mhe.MHE, {"solver": s, "horizon": h}) for s in SOLVERS for h in (0, 4)), (mhe.EKF, {}), (mhe.FIE, {})]


@pytest.mark.parametrize(("kind", "options"), RECOVERING, ids=str)
class TestRecovery:
    @pytest.mark.parametrize("where", ["ode", "y"])
    def test_after_nan_from_the_model(self, kind, options, where):
        x, u = ca.SX.sym("x"), ca.SX.sym("u")
        model = mhe.Model(
            x=[x], u=[u], **{"ode": [1 - x], "y": [x], where: [ca.sqrt(u) * (x if where == "y" else 1 - x)]}
        )
        with pytest.warns(mhe.EstimationWarning, match="failed"):
            history = kind(model, dt=1, x0=1, P0=1, Q=0.1, R=0.1, **options).run(np.ones(7), [1, 1, -1, 1, 1, 1, 1])
        assert np.flatnonzero(~history.ok).tolist() == [2 if where == "y" else 3]
        assert_allclose(history["x"], 1)
        assert np.isfinite(history.P).all()

    def test_after_a_lost_covariance(self, kind, options):
        x, u = ca.SX.sym("x"), ca.SX.sym("u")
        estimator = kind(mhe.Model(x=[x], u=[u], next=[u * x], y=[x]), x0=0, P0=1, Q=1, R=1, **options)
        with pytest.warns(mhe.EstimationWarning):
            history = estimator.run(np.zeros(6), [1, 1e200, 1, 1, 1, 1])
        assert history.ok.tolist() == [True, True, False, True, True, True]
        assert np.isfinite(history.P).all()
        assert_allclose(history["x"], 0, atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_limits_that_contradict_each_other_fail_only_while_they_do(solver):
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    model = mhe.Model(x=[x], u=[u], next=[x], y=[x], bounds={"x": (0, 1)})
    estimator = mhe.MHE(model, x0=0.5, P0=1, Q=1, R=1, solver=solver, constraints=[x >= u])
    with pytest.warns(mhe.EstimationWarning):
        history = estimator.run(np.full(5, 0.5), [0, 0, 2, 0, 0])
    assert history.ok.tolist() == [True, True, False, True, True]
    assert_allclose(history["x"], 0.5, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_absurd_reading_is_survived(solver, recwarn):
    (model, tuning), data = reactor(), reactor_data(40)
    data.y[20] = 1e30
    history = mhe.MHE(model, solver=solver, horizon=5, **tuning).run(data.y, data.u)
    assert not history.ok[20:22].all()
    assert history.ok[22:].all()
    assert_allclose(history["T"][22:], data["T"][22:], atol=1.5)
