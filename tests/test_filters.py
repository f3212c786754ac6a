"""The unscented, ensemble and particle filters, each through the same suite, against closed forms."""

import warnings
from functools import partial
from itertools import product

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from truth import WALK_MEANS, WALK_READINGS, WALK_VARIANCES, Linear, reactor, reactor_data, walk

import mhe
from mhe._recursions import resampling
from mhe._recursions.box import Box
from mhe._recursions.clusters import Clusters
from mhe.models.plants import batch_reactor

EXACT = {"EKF": mhe.EKF, "UKF": mhe.UKF, "augmented": partial(mhe.UKF, form="augmented", square_root=True)}
SAMPLING = {
    "EnKF": partial(mhe.EnKF, samples=1000),
    **{name: partial(mhe.ParticleFilter, proposal=name, samples=1000) for name in ("prior", "ekf", "ukf", "mhe")},
}
every = pytest.mark.parametrize("kind", (EXACT | SAMPLING).values(), ids=EXACT | SAMPLING)
sampling = pytest.mark.parametrize("kind", SAMPLING.values(), ids=SAMPLING)
x = ca.SX.sym("x")


def slack(kind):
    return 1e-6 if kind in EXACT.values() else 0.15


def distances(problem, history):
    """The RMS distances of the means and covariances from the Kalman filter's, in its standard deviations."""
    means, covs, _ = problem.filtered()
    sd = np.sqrt(np.diagonal(covs, 0, 1, 2))
    gaps = (history.x - means) / sd, (history.P - covs) / sd[:, None] / sd[:, :, None]
    return np.array([np.sqrt(np.mean(gap**2)) for gap in gaps])


@pytest.mark.parametrize("n", [3, 13])
@pytest.mark.parametrize(
    ("form", "points", "root"), list(product(["additive", "augmented"], ["symmetric", "simplex"], [False, True]))
)
def test_every_unscented_form_is_the_kalman_filter(form, points, root, n):
    problem = Linear.random(n, n=n, samples=20)
    problem.tuning["P0"] = np.outer(np.arange(n), np.arange(n))
    history = problem.estimator(mhe.UKF, form=form, points=points, square_root=root).run(problem.y, problem.u)
    for actual, expected in zip((history.x, history.P, history.innovation), problem.filtered(), strict=True):
        assert_allclose(actual, expected, atol=1e-8)


@given(seed=st.integers(0, 10**6), alpha=st.sampled_from([1e-3, 0.5, 1]), kappa=st.sampled_from([0, 2]))
def test_random_systems_and_spreads(sized, seed, alpha, kappa):
    problem = Linear.random(sized(seed % 2, seed), samples=12)
    history = problem.estimator(mhe.UKF, alpha=alpha, kappa=kappa).run(problem.y, problem.u)
    assert distances(problem, history).max() < 1e-6


@sampling
def test_the_sampling_error_falls_as_the_samples_grow(kind):
    problem = Linear.random(1, n=2, samples=16)
    few, many = (distances(problem, problem.estimator(kind, samples=m).run(problem.y, problem.u)) for m in (150, 5000))
    assert (many < 0.05).all()
    assert (many < few / 2.5).all()


@every
def test_the_random_walk_with_a_gap_and_uneven_steps(kind):
    tolerance = slack(kind)
    history = walk(kind).run(WALK_READINGS)
    assert_allclose([history.x[:, 0], history.P[:, 0, 0]], [WALK_MEANS, WALK_VARIANCES], atol=tolerance)
    assert_allclose(history.innovation_cov[:2, 0, 0], [2, 2.5], rtol=tolerance)
    history = walk(kind).run([2, np.nan, 3])
    assert_allclose([history.x[:, 0], history.P[:, 0, 0]], [[1, 1, 17 / 7], [1 / 2, 3 / 2, 5 / 7]], atol=tolerance)
    assert_allclose(walk(kind, continuous=True).run([2, 3], t=[0, 2]).x[-1], 17 / 7, atol=tolerance)
    twice = walk(kind)
    twice.update([1])
    assert_allclose(twice.update([2]).x, 1, atol=tolerance)


def test_the_ukf_draws_new_points_once_q_is_added():
    ukf = walk(mhe.UKF, x0=[1], P0=0.5)
    ukf.predict()
    estimate = ukf.update([4])
    assert_allclose([estimate.x[0], estimate.P[0, 0]], [2.8, 0.6])


@pytest.mark.parametrize("options", [{}, {"alpha": 1e-3}, {"alpha": 1, "beta": 0, "kappa": 2}, {"points": "simplex"}])
def test_the_unscented_moments_of_a_square_are_exact(options):
    ukf = mhe.UKF(mhe.Model(x=[x], next=[x**2], y=[x]), x0=[3], P0=4, Q=0, R=1, **options)
    ukf.predict()
    estimate = ukf.update([None])
    assert_allclose([estimate.x[0], estimate.P[0, 0]], [9 + 4, 4 * 9 * 4 + 2 * 16], rtol=1e-6)


def test_the_square_root_form_survives_a_covariance_that_cannot_be_squared():
    model = mhe.Model.linear(np.eye(2), C=[[1, 1], [1, 1 + 1e-9]])
    ukf = mhe.UKF(model, x0=[0, 0], P0=1, Q=0, R=1e-18, square_root=True)
    # With ε = 1e-9 the readings fix a + b, and add to the prior a reading of b with variance 2.
    assert_allclose(ukf.update([0, 0]).P, 0.4 * np.array([[1, -1], [-1, 1]]), atol=1e-5)


@every
def test_a_dae_keeps_its_branch(kind):
    z = ca.SX.sym("z")
    model = mhe.Model(x=[x], z=[z], ode=[-x], alg=[z**2 - x], z0=[-3], y=[z])
    t = 0.1 * np.arange(4)
    history = kind(model, dt=0.1, x0=[8.5], P0=0.25, Q=1e-4, R=1e-3).run(-3 * np.exp(-t / 2))
    assert_allclose([history.x[-1, 0], history.z[-1, 0]], [9 * np.exp(-0.3), -3 * np.exp(-0.15)], rtol=0.005)


@pytest.mark.parametrize("kind", [mhe.UKF, mhe.EnKF, partial(mhe.ParticleFilter, samples=1000)])
def test_a_constant_unknown_is_learnt_as_by_full_information(kind):
    (model, tuning), data = reactor(), reactor_data(40, p={"UA": 5.3e4})
    tuning["estimate"] = {"UA": mhe.Unknown(sd=5e3)}
    actual, expected = (each(model, **tuning).run(data.y, data.u) for each in (kind, mhe.FIE))
    assert abs(actual["UA"][-1] - expected["UA"][-1]) < 0.7 * expected.sd("UA")[-1] < 2000
    assert actual.sd("UA")[-1] == pytest.approx(expected.sd("UA")[-1], rel=0.3)


@pytest.mark.parametrize("kind", [mhe.UKF, mhe.EnKF, mhe.ParticleFilter])
def test_units_and_the_compiler_change_nothing(kind, monkeypatch):
    def run(unit):
        model = mhe.Model(x=[x], next=[x - 0.1 * x**2 / unit], y=[x], bounds={"x": (0, None)})
        tuning = {"x0": [unit], "P0": unit**2, "Q": 1e-3 * unit**2, "R": 0.1 * unit**2, "bounds": True}
        return kind(model, **tuning).run(unit * np.array([1.5, 1.2, 1.3, 0.9])).x / unit

    expected = run(1.0)
    assert_allclose(run(1e-9), expected, rtol=1e-6)
    monkeypatch.setenv("MHE_COMPILE", "0")
    assert_allclose(run(1e9), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", [mhe.UKF, mhe.EnKF, partial(mhe.ParticleFilter, samples=1000)])
def test_bounds_save_the_filters_where_the_ekf_goes_negative(kind):
    model, noise = batch_reactor.build(1), {"dt": 0.1, "Q": 1e-6, "R": 0.01}
    data = model.simulate([3, 1], samples=40, seed=1, **noise)
    tuning = {"x0": [0.1, 4.5], "P0": 36, **noise}
    history = kind(model, bounds=True, **tuning).run(data.y)
    assert history.x.min() >= 0 > mhe.EKF(model, **tuning).run(data.y).x[-1].min()
    assert_allclose(history.x[-1], data.x[-1], atol=0.1)


def test_a_bound_gives_the_ukf_the_mode_and_the_particles_the_truncated_density():
    estimate = walk(mhe.UKF, bounds={"x": (None, 1)}).update([4])
    assert (estimate.x[0], estimate.at_bound, estimate.P[0, 0]) == (1, ("x",), pytest.approx(0.5))
    exact = stats.truncnorm(-np.inf, -(2**0.5), loc=2, scale=0.5**0.5)
    for proposal in ("prior", "ekf", "mhe"):
        pf = walk(mhe.ParticleFilter, bounds={"x": (None, 1)}, samples=20_000, proposal=proposal)
        estimate = pf.update([4])
        assert_allclose([estimate.x[0], estimate.P[0, 0]], [exact.mean(), exact.var()], atol=0.015)
        assert_allclose(pf.quantile("x", [0.1, 0.9]), exact.ppf([0.1, 0.9]), atol=0.04)
        assert pf.particles.max() <= 1


@given(seed=st.integers(0, 10**6))
def test_projection_is_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    root, points = rng.normal(size=(4, 4)) + np.eye(4), 3 * rng.normal(size=(4, 5))
    lower, upper, inverse = np.array([0, -1, -np.inf, 0]), np.array([np.inf, 1, 0.5, 2]), np.linalg.inv(root)
    expected = [optimize.lsq_linear(inverse, inverse @ point, (lower, upper), "bvls", 1e-14).x for point in points.T]
    assert_allclose(Box(lower, upper).project(points, root @ root.T).T, expected, atol=1e-5)


def test_many_points_are_projected_as_each_alone_in_any_units():
    rng, units = np.random.default_rng(0), np.array([1e-6, 1, 1e6, 1])
    root, points = rng.normal(size=(4, 4)) + np.eye(4), 3 * rng.normal(size=(4, 300))
    lower, upper = np.array([0, -1, -np.inf, 0.5]), np.array([np.inf, 1, 0.5, 0.5])
    alone = np.hstack([Box(lower, upper).project(point[:, None], root @ root.T) for point in points.T])
    root, points = units[:, None] * root, units[:, None] * points
    together = Box(units * lower, units * upper).project(points, root @ root.T)
    assert_allclose(together / units[:, None], alone, atol=1e-8)


def test_projection_clips_what_a_singular_covariance_cannot_reach():
    box, cov = Box(np.zeros(3), np.full(3, np.inf)), np.outer([1.0, -1, 0], [1, -1, 0])
    points = np.array([[-1.0, 3, -1], [-2, 1, 1], [1, 1, -1]]).T
    assert_allclose(box.project(points, cov).T, [[0, 2, 0], [0, 1, 1], [1, 1, 0]], atol=1e-12)


def test_inflation_widens_the_ensemble():
    enkf = walk(mhe.EnKF, Q=0, inflation=1.5)
    before = enkf.members
    enkf.predict()
    assert_allclose(enkf.members - before.mean(), 1.5 * (before - before.mean()), atol=1e-12)


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_resampling_is_unbiased(scheme):
    rng, weights = np.random.default_rng(0), np.array([0.4, 0.3, 0, 0.2, 0.1])
    counts = np.array([np.bincount(resampling.SCHEMES[scheme](weights, 4, rng), minlength=5) for _ in range(3000)])
    assert_allclose(counts.mean(axis=0), [1.6, 1.2, 0, 0.8, 0.4], atol=0.04)
    assert (counts.sum(axis=1) == 4).all() and not counts[:, 2].any()
    assert_allclose(walk(mhe.ParticleFilter, resampling=scheme).run(WALK_READINGS).x[:, 0], WALK_MEANS, atol=0.12)


def test_weights_do_not_underflow():
    assert_allclose(resampling.normalise(np.array([-2000.0, -2001])), [0.73106, 0.26894], atol=1e-5)
    # A second sensor that says nothing about x lowers every log-likelihood by 2,000.
    model = mhe.Model(x=[x], next=[x], y=[x, 0 * x])
    assert_allclose(mhe.ParticleFilter(model, x0=[0], P0=1, Q=1, R=1).update([2, 4000**0.5]).x, 1, atol=0.08)


@pytest.mark.parametrize(("threshold", "resampled"), [(0.2, False), (0.9, True)])
def test_the_effective_size_decides_on_resampling(threshold, resampled):
    pf = walk(mhe.ParticleFilter, threshold=threshold)
    pf.update([2])
    assert pf.effective_samples / 2000 == pytest.approx(0.75**0.5 * np.exp(-2 / 3), rel=0.1)
    pf.predict()
    assert (np.ptp(pf.weights) == 0) == resampled


@pytest.mark.parametrize("proposal", ["prior", "ekf", "ukf", "mhe"])
def test_scipy_noise_against_a_grid(proposal):
    prior, process, sensor = stats.uniform(-2, 4), stats.gamma(3, loc=-1, scale=0.5), stats.t(2, loc=0.2, scale=0.5)
    readings, grid = [1.0, 9.0, 2.0], np.linspace(-15, 15, 3001)
    density, expected = prior.pdf(grid), []
    for reading in readings:
        density = density * sensor.pdf(reading - grid)
        expected.append(grid @ density / density.sum())
        density = np.convolve(density, process.pdf(grid), "same")
    pf = walk(mhe.ParticleFilter, P0=prior, Q=[process], R={"x": sensor}, samples=6000, proposal=proposal)
    # Around the MHE, the skewed prediction is a fitted mixture, whose tails are lighter.
    assert_allclose(pf.run(readings).x[:, 0], expected, atol=0.7 if proposal == "mhe" else 0.15)


def test_guided_proposals_suit_a_sharp_sensor():
    for proposal in ("ekf", "ukf", "mhe"):
        pf = walk(mhe.ParticleFilter, R=1e-8, proposal=proposal, samples=200)
        history = pf.run(WALK_READINGS)
        assert_allclose(history.x[:, 0], WALK_READINGS, atol=5e-5)
        assert pf.effective_samples > 100 and set(history.status) == {"ok"}


@pytest.mark.parametrize("jump", [12, 1e4])
def test_a_collapsed_set_recovers_with_a_warning(jump):
    readings = [0, 0, *[jump] * 14]
    with pytest.warns(mhe.EstimationWarning, match="collapsed"):
        history = walk(mhe.ParticleFilter, samples=300).run(readings)
    kalman = walk(mhe.KF).run(readings)
    assert "collapsed" in history.status[2] and not history.outcomes[-1].note
    assert_allclose(history.x[2], kalman.x[2], rtol=0.15)
    assert_allclose([history.x[-1], history.P[-1, 0]], [kalman.x[-1], kalman.P[-1, 0]], atol=0.2)


def test_the_particles_follow_a_step_that_q_does_not_allow_for():
    readings, tuning = [0] * 5 + [0.6] * 20, {"Q": 1e-6, "R": 0.01}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mhe.EstimationWarning)
        actual, expected = (walk(kind, **tuning).run(readings) for kind in (mhe.ParticleFilter, mhe.KF))
    assert abs(actual.x[-1, 0] - expected.x[-1, 0]) < expected.sd("x")[-1]


def test_clusters_find_two_peaks_among_many_dimensions_and_keep_the_moments():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(6, 1500)), rng.dirichlet(np.full(1500, 3))
    assert len(Clusters(points, weights).mixture.weights) == 1
    points[0, :300] += 12
    turn = rng.normal(size=(7, 6))
    fit = Clusters(turn @ points, weights)
    assert_allclose(sorted(fit.mixture.weights), [weights[:300].sum(), weights[300:].sum()], atol=1e-3)
    cov = fit.frame.root @ fit.mixture.cov @ fit.frame.root.T
    assert_allclose(cov, np.cov(turn @ points, aweights=weights, ddof=0), atol=1e-6)


def test_a_stiff_model_moves_the_particles_by_collocation():
    model = mhe.Model(x=[x], ode=[1e5 * (1 - x)], y=[x])
    history = mhe.ParticleFilter(model, dt=1, x0=[0], P0=1, Q=0.01, R=0.01).run([np.nan, 1.1])
    assert_allclose([history.x[1, 0], history.P[1, 0, 0]], [1.05, 0.005], rtol=0.1)


@every
def test_a_restored_run_on_an_ode_continues_identically(kind, tmp_path):
    (model, tuning), data = reactor(), reactor_data(8)
    first, second = kind(model, **tuning), kind(model, **tuning)
    first.run(data.y[:4], data.u[:4])
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")
    assert_array_equal(*(each.run(data.y[4:], data.u[4:]).values for each in (first, second)))


def test_a_checkpoint_needs_the_same_options(tmp_path):
    walk(mhe.ParticleFilter, R=stats.laplace(scale=0.5**0.5)).save(tmp_path / "state")
    for options in ({}, {"R": stats.norm()}, {"R": stats.laplace(scale=0.5**0.5), "samples": 50}):
        with pytest.raises(mhe.InputError, match="different estimator"):
            walk(mhe.ParticleFilter, **options).restore(tmp_path / "state")


@sampling
def test_the_seed_decides_the_run(kind):
    one, same, other = (walk(kind, seed=seed).run(WALK_READINGS).x for seed in (1, 1, 2))
    assert (one == same).all() and (one != other).all()


@every
@pytest.mark.parametrize("fault", ["model", "reading", "overflow"])
def test_one_failure_does_not_stick(kind, fault):
    u = ca.SX.sym("u")
    model = mhe.Model(x=[x], u=[u], next=[ca.sqrt(u) * x], y=[x + 0.01 * x**3])
    y, inputs = np.full(12, 1.01), np.ones(12)
    y[3], inputs[2] = {"model": (1.01, -1), "reading": (9.9e37, 1), "overflow": (1.01, 1.5e308)}[fault]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)  # an earlier test's garbage may be collected here
        history = kind(model, x0=[0.5], P0=1, Q=0.1, R=0.1).run(y, inputs)
    assert {warning.category for warning in caught} == {mhe.EstimationWarning}
    assert not history.ok[3] and np.isfinite(history.x).all() and np.isfinite(history.P).all()
    assert history.ok[5:].all()
    assert_allclose(history.x[-1], 1, atol=0.1)


@pytest.mark.parametrize("kind", [mhe.UKF, mhe.EnKF, mhe.ParticleFilter])
def test_points_outside_the_models_domain_are_reported(kind):
    model = mhe.Model(x=[x], next=[ca.sqrt(x)], y=[x])
    estimator = kind(model, x0=[1], P0=1.2, Q=0.01, R=0.01)
    estimator.predict()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mhe.EstimationWarning)
        estimate = estimator.update([1])
    assert "NaN" in estimate.status and estimate.x[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (mhe.UKF, {"form": "augmneted"}, "Did you mean 'augmented'"),
        (mhe.UKF, {"alpha": 0}, "alpha"),
        (mhe.UKF, {"kappa": -1}, "kappa"),
        (mhe.UKF, {"beta": -1}, "beta"),
        (mhe.UKF, {"square_root": "no"}, "square_root"),
        (mhe.UKF, {"bounds": (0, 1)}, "bounds"),
        (mhe.EnKF, {"inflation": 0.9}, "inflation"),
        (mhe.EnKF, {"samples": 1}, "samples"),
        (mhe.EnKF, {"seed": -1}, "seed"),
        (mhe.ParticleFilter, {"samples": 10**10}, "samples"),
        (mhe.ParticleFilter, {"resampling": "sytematic"}, "Did you mean 'systematic'"),
        (mhe.ParticleFilter, {"threshold": 2}, "threshold"),
        (mhe.ParticleFilter, {"horizon": 3}, "horizon"),
        (mhe.ParticleFilter, {"R": stats.poisson(2)}, "R.*continuous"),
        (mhe.ParticleFilter, {"R": stats.t}, "R.*continuous"),
        (mhe.ParticleFilter, {"R": stats.norm(scale=-1)}, "R.*valid parameters"),
        (mhe.ParticleFilter, {"Q": [stats.norm(), 1]}, "Q: expected 1"),
    ],
)
def test_bad_options_are_named(kind, options, message):
    with pytest.raises(mhe.InputError, match=message):
        walk(kind, **options)
