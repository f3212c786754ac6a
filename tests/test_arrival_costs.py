"""The filter-based arrival costs, and priors with several modes."""

import warnings
from functools import cache

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import SOLVERS, WALK_MEANS, WALK_READINGS, Linear, walk

import mhe
from mhe.arrival_cost import EnKFArrival, KDEArrival, MixtureArrival

SAMPLING = ["enkf", "particle", "mixture", "kde"]
every = pytest.mark.parametrize("arrival", ["ukf", *SAMPLING])
x, u = ca.SX.sym("x"), ca.SX.sym("u")


def distance(problem, **options):
    """The RMS distance from the Kalman filter's means, in its standard deviations."""
    means, covs, _ = problem.filtered()
    history = problem.estimator(**options).run(problem.y, problem.u)
    assert history.ok.all()
    return np.sqrt(np.mean((history.x - means) ** 2 / np.diagonal(covs, 0, 1, 2)))


@every
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_gives_the_kalman_filter(arrival, solver):
    options = {} if arrival == "ukf" else {"samples": 400}
    found = distance(Linear.random(1, n=2, samples=8), arrival=arrival, solver=solver, horizon=1, **options)
    assert found < (1e-6 if arrival == "ukf" else 0.12)


@pytest.mark.parametrize("arrival", SAMPLING)
def test_the_error_falls_as_the_samples_grow(arrival):
    problem = Linear.random(1, n=2, samples=16)
    few, many = (distance(problem, arrival=arrival, horizon=0, samples=count) for count in (150, 6000))
    assert many < min(0.04, few / 2)


@every
@pytest.mark.parametrize("horizon", [0, 1, 2])
def test_no_reading_counts_twice(arrival, horizon):
    history = walk(arrival=arrival, horizon=horizon).run(WALK_READINGS)
    tolerance = 1e-8 if arrival == "ukf" else 0.15
    assert_allclose(history.x[:, 0], WALK_MEANS, atol=tolerance)
    assert_allclose(history.P[-1, 0, 0], 21 / 34, rtol=tolerance)


@every
def test_late_and_repeated_readings_reach_the_filter(arrival):
    def last(estimator):
        estimator.update([2])
        estimator.predict()
        estimator.predict()
        estimator.update([3])
        estimator.update([3.5])
        estimator.update([4], t=1)
        return estimator.run([np.nan] * 4).x[-1]

    assert_allclose(
        last(walk(arrival=arrival, horizon=1)), last(walk(mhe.FIE)), atol=1e-8 if arrival == "ukf" else 0.12
    )


@every
def test_a_rejected_reading_does_not_poison_the_prior(arrival):
    history = walk(arrival=arrival, horizon=1, Q=0.01, loss=mhe.Tukey()).run([0, 0, 0, 60, 0, 0, 0])
    assert np.abs(history.x).max() < 0.15


@every
def test_what_is_known_exactly_stays_so(arrival):
    model = mhe.Model.linear(np.eye(2), C=[[1, 1]])
    history = mhe.MHE(model, x0=[0, 5], P0=[1, 0], Q=[1, 0], R=1, horizon=1, arrival=arrival).run(
        np.add(WALK_READINGS, 5)
    )
    assert_allclose(history.x[:, 1], 5, atol=1e-6)
    assert_allclose(history.x[:, 0], WALK_MEANS, atol=0.1)


@cache
def two_peaks():
    """x² is read, so the sign shows only once the input starts to move x. The prior favours the wrong sign."""
    model, tuning = mhe.Model(x=[x], u=[u], next=[x + u], y=[x**2]), {"x0": [1], "P0": 4, "Q": 4e-4, "R": 0.04}
    inputs = np.repeat([0, -0.1], [7, 6])
    data = model.simulate([-2], inputs, Q=4e-4, R=0.04, seed=0)
    grid = np.linspace(-8, 8, 3201)
    density, modes, negative = np.exp(-((grid - 1) ** 2) / 8), [], []
    for reading, held in zip(data.y[:, 0], inputs, strict=True):
        density = density * np.exp(-((reading - grid**2) ** 2) / 0.08)
        density /= density.sum()
        modes.append(grid[density.argmax()])
        negative.append(density[grid < 0].sum())
        density = np.interp(grid - held, grid, np.convolve(density, np.exp(-(grid[1500:1701] ** 2) / 8e-4), "same"))
    return model, tuning, data, np.array(modes), np.array(negative)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("arrival", ["kde", "mixture"])
def test_the_true_mode_is_kept_where_the_ekf_cost_loses_it(arrival, solver):
    model, tuning, data, modes, negative = two_peaks()
    assert 0.2 < negative[6] < 0.4 and negative[-3] > 0.99
    kept = mhe.MHE(model, horizon=2, solver=solver, arrival=arrival, samples=500, **tuning).run(data.y, data.u)
    lost = mhe.MHE(model, horizon=2, solver=solver, arrival="ekf", **tuning).run(data.y, data.u)
    assert_allclose(kept.x[[5, 6, -3, -2, -1], 0], modes[[5, 6, -3, -2, -1]], atol=0.02)
    assert lost.x[-1, 0] > 1 and modes[-1] == pytest.approx(data.x[-1, 0], abs=0.1)


def test_the_particles_weigh_both_peaks_as_the_grid_does():
    model, tuning, data, _, negative = two_peaks()
    pf = mhe.ParticleFilter(model, samples=10_000, **tuning)
    pf.run(data.y[:7], data.u[:7])
    assert pf.weights[pf.particles[:, 0] < 0].sum() == pytest.approx(negative[6], abs=0.06)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_users_own_mixture_is_solved_from_every_mode(solver):
    class Peaks:
        def advance(self, prior, leaving):
            return mhe.Mixture([0.98, 0.01, 0.01], [[0], [5], [-5]], [[[0.25]]] * 3)

    estimate = walk(arrival=Peaks(), horizon=0, solver=solver).run([0, 4]).x[-1]
    assert_allclose(estimate, (5 / 0.25 + 4) / (1 / 0.25 + 1), atol=1e-5)


@pytest.mark.parametrize("arrival", ["particle", "mixture", "kde"])
def test_a_collapsed_set_recovers_with_a_warning(arrival):
    readings = [0, 0, *[500.0] * 10]
    with pytest.warns(mhe.EstimationWarning, match="collapsed"):
        history = walk(arrival=arrival, horizon=1, samples=200).run(readings)
    assert history.ok.all()
    assert_allclose(history.x[-1], walk(mhe.KF).run(readings).x[-1], atol=0.15)


@every
def test_a_failure_of_the_model_does_not_stick(arrival):
    model = mhe.Model(x=[x], u=[u], next=[ca.sqrt(u) * x], y=[x])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mhe.EstimationWarning)
        estimator = mhe.MHE(model, x0=[0], P0=1, Q=0.1, R=0.1, horizon=1, arrival=arrival)
        history = estimator.run(np.ones(9), [1, 1, 1, -1, 1, 1, 1, 1, 1])
    assert history.ok.tolist() == [k != 4 for k in range(9)]
    assert_allclose(history.x[-1], 1, atol=0.03)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: KDEArrival(bandwidth=1), "bandwidth"),
        (lambda: MixtureArrival(components=0), "components"),
        (lambda: EnKFArrival(seed="a"), "seed"),
        (lambda: Linear.random(0).estimator(arrival="enkf", samples=3), "more than the 3 states"),
        (lambda: mhe.Mixture([1], [0], [1]), "shapes"),
        (lambda: mhe.Mixture([-1, 2], [[0], [1]], [[[1]], [[1]]]), "weights"),
        (lambda: mhe.Mixture([1], [[0]], [[[0]]]), "positive definite"),
    ],
)
def test_bad_options_are_named(build, message):
    with pytest.raises(mhe.InputError, match=message):
        build()
