"""On a linear Gaussian model, everything must equal the Kalman filter and smoother."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from truth import SOLVERS, WALK_MEANS, WALK_READINGS, WALK_SMOOTHED, WALK_VARIANCES, Linear, walk

import mhe


def assert_kalman(problem, history, tolerance=1e-6):
    means, covs, innovations = problem.filtered()
    assert history.ok.all()
    assert_allclose(history.x, means, atol=tolerance)
    assert_allclose(history.P, covs, atol=tolerance)
    assert_allclose(history.innovation, innovations, atol=tolerance)


@pytest.mark.parametrize("horizon", [0, 1, 4, 14])
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_gives_the_kalman_filter_and_smoother(solver, horizon):
    problem = Linear.random(horizon % 2, samples=horizon + 10, feedthrough=horizon != 4)
    estimator = problem.estimator(solver=solver, horizon=horizon)
    assert_kalman(problem, estimator.run(problem.y, problem.u))
    window, (means, covs) = estimator.window(), problem.smoothed()
    assert_allclose(window.t, np.arange(horizon + 10)[-horizon - 1 :])
    assert_allclose(window.x, means[-horizon - 1 :], atol=1e-6)
    assert_allclose(window.P, covs[-horizon - 1 :], atol=1e-6)


@given(seed=st.integers(0, 10**6), horizon=st.integers(0, 8), arrival=st.sampled_from(["ekf", "qr"]))
def test_random_systems(sized, seed, horizon, arrival):
    problem = Linear.random(sized(seed % 2, seed), samples=14)
    assert_kalman(problem, problem.estimator(horizon=horizon, arrival=arrival).run(problem.y, problem.u))


@pytest.mark.parametrize("n", [14, 60])
def test_the_kernel_for_large_models(n):
    problem = Linear.random(n, n=n, ny=4, samples=12)
    assert_kalman(problem, problem.estimator(horizon=3).run(problem.y, problem.u))


@pytest.mark.parametrize("kind", [mhe.KF, mhe.EKF, mhe.FIE])
def test_filters_and_their_smoothers(kind):
    problem = Linear.random(5, samples=20)
    assert_kalman(problem, problem.estimator(kind).run(problem.y, problem.u))
    smoothed, (means, covs) = problem.estimator(kind).smooth(problem.y, problem.u), problem.smoothed()
    assert_allclose(smoothed.x, means, atol=1e-6)
    assert_allclose(smoothed.P, covs, atol=1e-6)


def test_full_information_outgrows_its_arrays():
    problem = Linear.random(6, samples=140)
    estimator = problem.estimator(mhe.FIE)
    assert_kalman(problem, estimator.run(problem.y, problem.u))
    assert_allclose(estimator.window().x, problem.smoothed()[0], atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("arrival", ["ekf", "qr"])
def test_singular_prior(solver, arrival):
    problem = Linear.random(7, samples=12)
    problem.tuning["P0"] = np.outer([1, 2, 0], [1, 2, 0.0])
    assert_kalman(problem, problem.estimator(solver=solver, arrival=arrival, horizon=2).run(problem.y, problem.u))


@pytest.mark.parametrize("horizon", [0, 1, 2, 10])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("continuous", [False, True])
def test_no_reading_counts_twice(solver, horizon, continuous):
    estimator = walk(solver=solver, horizon=horizon, continuous=continuous)
    history = estimator.run(WALK_READINGS)
    assert_allclose(history["x"], WALK_MEANS, atol=1e-8)
    assert_allclose(history.P.ravel(), WALK_VARIANCES, atol=1e-8)
    assert_allclose(estimator.window()["x"], WALK_SMOOTHED[-horizon - 1 :], atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_process_noise_is_not_ignored(solver):
    assert walk(solver=solver, horizon=1, Q=4).run(WALK_READINGS)["x"][-1] == pytest.approx(1742 / 373)


ESTIMATORS = [
    *(pytest.param(mhe.MHE, {"solver": s, "horizon": h}, id=f"{s}-{h}") for s in SOLVERS for h in (0, 1, 5)),
    *(pytest.param(kind, {}, id=kind.__name__) for kind in (mhe.KF, mhe.EKF, mhe.FIE)),
]


@pytest.mark.parametrize(("kind", "options"), ESTIMATORS)
class TestCommonCalls:
    def test_missing_reading(self, kind, options):
        history = walk(kind, **options).run([2, None, 3])
        assert_allclose(history["x"], [1, 1, 17 / 7], atol=1e-8)
        assert_allclose(history.P.ravel(), [1 / 2, 3 / 2, 5 / 7], atol=1e-8)

    def test_two_predictions_are_a_sample_without_readings(self, kind, options):
        estimator = walk(kind, **options)
        estimator.update(2)
        estimator.predict()
        estimator.predict()
        estimate = estimator.update({"x": 3})
        assert (estimate.t, estimate["x"], estimate.sd("x") ** 2) == pytest.approx((2, 17 / 7, 5 / 7))

    def test_noise_scales_with_the_interval(self, kind, options):
        history = walk(kind, continuous=True, **options).run([2, 3], t=[100, 102.5])
        assert_allclose(history.t, [100, 102.5])
        assert (history["x"][1], history.P[1, 0, 0]) == pytest.approx((2.5, 0.75))

    def test_a_second_reading_is_more_evidence(self, kind, options):
        estimator = walk(kind, **options)
        estimator.update(2)
        assert estimator.update(4)["x"] == pytest.approx(2)
        for _ in range(7):
            estimator.predict()
        assert estimator.update(None).P[0, 0] == pytest.approx(1 / 3 + 7)

    def test_a_log_can_be_run_in_parts(self, kind, options):
        estimator = walk(kind, **options)
        estimator.run(WALK_READINGS[:2])
        assert_allclose(estimator.run(WALK_READINGS[2:])["x"], WALK_MEANS[2:], atol=1e-8)

    def test_the_estimate_is_filtered_not_predicted(self, kind, options):
        model = mhe.Model.linear([[1, 1], [0, 1]], C=[[1, 0]])
        history = kind(model, x0=[0, 0], P0=100, Q=0, R=1e-8, **options).run([0, 2, 4, 6])
        assert_allclose(history.x[-1], [6, 2], atol=1e-5)

    def test_a_flat_prior_costs_no_accuracy(self, kind, options):
        assert walk(kind, P0=1e14, Q=0, **options).run([10, 10, 10, 10, 60])["x"][-1] == pytest.approx(20, abs=1e-7)


@pytest.mark.parametrize("kind", [mhe.KF, mhe.EKF, mhe.FIE])
def test_the_smoother_remembers_inputs(kind):
    estimator = kind(mhe.Model.linear(1, 1, 1), x0=0, P0=1, Q=1, R=1)
    assert_allclose(estimator.smooth([2, 14], [10, 0]).x.ravel(), [8 / 5, 64 / 5])


@pytest.mark.parametrize("solver", SOLVERS)
def test_no_arrival_cost_uses_the_window_alone(solver):
    history = walk(solver=solver, arrival="none", horizon=2, Q=0).run([50, -20, 1, 2, 6])
    assert (history["x"][-1], history.P[-1, 0, 0]) == pytest.approx((3, 1 / 3), abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_fixed_arrival_cost_is_centred_on_the_last_solution(solver):
    # Readings 2, 4 leave x(1) = 2.8. With variance 1 about that, readings 4 and 3 give 3.4, and then 3.16.
    assert walk(solver=solver, arrival="fixed", horizon=1).run([2, 4, 3])["x"][-1] == pytest.approx(3.16)


def test_forgetting_inflates_the_past():
    history = walk(arrival=mhe.EKFArrival(forgetting=0.5), horizon=0).run([2, 4])
    assert history["x"][1] == pytest.approx(1 + 3 * 2 / 3)
