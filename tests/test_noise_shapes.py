"""Limits for readings, and bounds and losses on the noise, against optimisers and integrals of the exact densities."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import mhe
from mhe.case_studies import noise_shapes

x, w = ca.SX.sym("x"), ca.SX.sym("w")
DECAY = mhe.Model(x=[x], p=[w], p0=[0], next=[0.9 * x + w], y={"y": x})
BENT = DECAY.replace(y={"y": x + 0.2 * ca.sin(x)})
UNIT = {"x0": 1, "P0": 1, "Q": 0.3, "R": 0.25}
SOLVERS = ["sqp", "rti", "advanced-step", "ipopt"]
READINGS = [1.2, mhe.Below(0.5), mhe.Below(0.5), 0.7, mhe.Above(1.5), mhe.Below(0.5)]


def minimum(cost, start):
    return optimize.minimize(cost, start, method="BFGS", jac="3-point", options={"gtol": 1e-8}).x


def misfit(reading, h):
    if isinstance(reading, mhe.Below | mhe.Above):
        return -stats.norm.logcdf((1 if isinstance(reading, mhe.Above) else -1) * (h - reading.limit) / 0.5)
    return (reading - h) ** 2 / 0.5


def likeliest(bend):
    def cost(path):
        steps = (path[0] - 1) ** 2 / 2 + ((path[1:] - 0.9 * path[:-1]) ** 2).sum() / 0.6
        return steps + sum(map(misfit, READINGS, path + bend * np.sin(path)))

    return minimum(cost, np.ones(len(READINGS)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_limits_give_the_likeliest_path(solver, each_implementation):
    estimator = mhe.MHE(BENT, solver=solver, **UNIT)
    history = estimator.run(READINGS)
    assert_allclose(estimator.window()["x"], likeliest(0.2), atol=1e-3 if solver in ("sqp", "ipopt") else 0.02)
    assert history.trusted.all()
    assert np.isnan(history.innovation[:, 0]).tolist() == [isinstance(y, mhe.Below | mhe.Above) for y in READINGS]


def test_limits_may_come_late_or_in_a_whole_log_and_survive_a_checkpoint(each_implementation, tmp_path):
    estimator = mhe.MHE(BENT, **UNIT)
    estimator.run([*READINGS[:2], None, READINGS[3]])
    estimator.save(tmp_path / "state")
    estimator = mhe.MHE(BENT, **UNIT).restore(tmp_path / "state")
    estimator.run(READINGS[4:])
    for _ in range(2):  # the same message twice counts once
        estimator.update(READINGS[2], t=2)
    for path in (estimator.window(), mhe.FIE(BENT, **UNIT).smooth(READINGS)):
        assert_allclose(path["x"], likeliest(0.2), atol=1e-3)


def filtered_on_a_grid(readings):
    """The exact mean, sd and log-likelihood under DECAY."""
    grid = np.linspace(-6, 7, 651)
    density, moves, log = stats.norm.pdf(grid, 1), stats.norm.pdf(grid[:, None], 0.9 * grid, 0.3**0.5) * 0.02, 0
    for reading in readings:
        weighed = density * np.exp(-misfit(reading, grid)) / (0.5 * (2 * np.pi) ** 0.5 if np.isscalar(reading) else 1)
        log, weighed = log + np.log(weighed.sum() * 0.02), weighed / weighed.sum()
        density = moves @ weighed / 0.02
    return weighed @ grid, np.sqrt(weighed @ (grid - weighed @ grid) ** 2), log


@pytest.mark.parametrize(
    ("kind", "first", "later"),
    [(mhe.KF, 1e-6, 0.02), (mhe.UKF, 1e-6, 0.02), (mhe.EnKF, 0.08, 0.08), (mhe.ParticleFilter, 0.05, 0.05)],
)
def test_a_filter_has_the_moments_that_a_limit_leaves(kind, first, later):
    for readings, tolerance in (([mhe.Below(0.5)], first), (READINGS, later)):
        history, (mean, sd, log) = kind(DECAY, **UNIT).run(readings), filtered_on_a_grid(readings)
        assert_allclose([history["x"][-1], history.sd("x")[-1]], [mean, sd], atol=tolerance)
        assert_allclose(history.log_likelihood, log, atol=5 * tolerance)


def test_limits_that_have_left_the_window_still_count(each_implementation):
    history, (mean, sd, _) = mhe.MHE(DECAY, horizon=1, **UNIT).run(READINGS), filtered_on_a_grid(READINGS)
    assert_allclose([history["x"][-1], history.sd("x")[-1]], [mean, sd], atol=0.1 * sd)


def test_a_limit_that_the_model_cannot_explain_is_left_out(uncompiled):
    for kind in (mhe.MHE, mhe.EKF, mhe.UKF):
        history = kind(BENT, **UNIT).run([1, mhe.Above(9999), mhe.Below(9999)])
        assert history.rejected == [(), ("y",), ()]
        assert_allclose(history.x, kind(BENT, **UNIT).run([1, None, None]).x, atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("lasting", [True, False], ids=["drift", "noise"])
def test_a_loss_on_the_noise_gives_the_likeliest_path(solver, lasting, each_implementation):
    y = np.array([1.0, 0.7, 0.9, 4.5, 7.0, 9.5, 8.0])
    stated = mhe.Unknown(0.2, drift=0.2, loss="huber") if lasting else mhe.Noise(0.2, loss="huber")

    def path(v):
        return np.array([*np.frompyfunc(lambda state, push: 0.9 * state + push, 2, 1).accumulate(v[:-1])], dtype=float)

    def cost(v):
        r = np.abs(np.diff(v[1:]) if lasting else v[1:]) / 0.2
        noise = np.where(r < 1.345, r**2 / 2, 1.345 * (r - 1.345 / 2)).sum() + lasting * v[1] ** 2 / 0.08
        return (v[0] - 1) ** 2 / 2 + noise + ((y - path(v)) ** 2).sum() / 0.5

    estimator = mhe.MHE(DECAY, x0=1, P0=1, Q=0, R=0.25, estimate={"w": stated}, solver=solver)
    estimator.run(y)
    assert_allclose(estimator.window()["x"], path(minimum(cost, np.zeros(8))), atol=0.05 if solver == "rti" else 1e-3)


def test_particles_draw_a_bounded_noise_from_its_own_density(uncompiled):
    estimate = {"w": mhe.Noise(1, bounds=(0, None))}
    history = mhe.ParticleFilter(DECAY, x0=0, P0=0, Q=0, R=1, estimate=estimate, samples=20_000).run([None, -0.5])
    moments = [integrate.quad(lambda v, k=k: v**k * np.exp(-(v**2 + (v + 0.5) ** 2) / 2), 0, 9)[0] for k in (0, 1)]
    assert_allclose(history["x"][-1], moments[1] / moments[0], rtol=0.02)


@pytest.mark.parametrize("arrival", ["ekf", "ukf", "particle"])
def test_new_bounds_hold_from_now_on(arrival, each_implementation):
    estimator, free = (mhe.MHE(DECAY, horizon=3, arrival=arrival, **UNIT) for _ in range(2))
    for each in (estimator, free):
        each.run([-2, -2.5, -2, -2.2])
    estimator.retune(bounds={"x": (-1, None)})
    assert_allclose(estimator.window().x, free.window().x)
    assert estimator.run([-2, -2]).at_bound == [("x",)] * 2
    assert (estimator.window()["x"] < -1.2).tolist() == [True, True, False, False]
    assert_allclose(estimator.run([-2] * 4)["x"], -1)
    estimator.retune(bounds={"x": (None, None)})
    assert estimator.run([-2] * 6)["x"][-1] == pytest.approx(free.run([-2] * 12)["x"][-1], abs=0.02)


@pytest.mark.parametrize("kind", [mhe.UKF, mhe.EnKF, mhe.ParticleFilter])
def test_a_bounded_filter_takes_new_bounds(kind, uncompiled):
    estimator = kind(DECAY, bounds=True, **UNIT)
    estimator.run([-1, -1.5])
    estimator.retune(bounds={"x": (-1, None)})
    assert (estimator.run([-1.5] * 3)["x"] >= -1).all()


def test_diffusion_follows_a_nonlinear_path():
    """For dx = −x² dt + dβ from 2, Φ(s, 1) = (1 + 2s)²/9, and ∫ Φ² ds = 242/810."""
    model = mhe.Model(x=[x], ode=[-(x**2)], y=[x])
    tuning = {"dt": 1, "Q": mhe.Diffusion(1e-4), "R": 1}
    for kind in (mhe.MHE, mhe.EKF):
        assert_allclose(kind(model, x0=2, P0=0, **tuning).forecast(samples=1).P, 1e-4 * 242 / 810, rtol=0.01)
    draw = np.random.default_rng(5).standard_normal(2)[1]
    assert_allclose(
        model.simulate([2], samples=2, seed=5, **tuning).x[1] - 2 / 3, draw * (1e-4 * 242 / 810) ** 0.5, 0.01
    )


def test_a_jump_is_found_although_reweighting_alone_would_miss_it():
    """Under so small a drift, the calm path is a minimum too. The global one has a single step, at the right place."""
    y = [0.02, -0.03, 0.01, 0.0, 1.01, 0.97, 1.02]
    jumping = {"w": mhe.Unknown(1, drift=1e-4, loss=mhe.Cauchy(1))}
    for solver in ("sqp", "rti"):
        estimator = mhe.MHE(DECAY.replace(y=[w]), x0=0, P0=1, Q=1, R=0.01, estimate=jumping, solver=solver)
        estimator.run(y)
        assert_allclose(estimator.window()["w"], [0] * 4 + [1] * 3, atol=0.02)


def test_the_study(undrawn_figures):
    errors = {name: row["mean_error"] for name, row in noise_shapes.run(quick=True).metrics.items()}
    assert errors["one sign: MHE, noise above 0"] < 0.3 * errors["one sign: EKF, noise of mean 0"]
    assert errors["jumps: MHE"] < 0.7 * min(errors["jumps: EKF"], errors["jumps: UKF"])
