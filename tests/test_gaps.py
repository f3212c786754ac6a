"""A gap of k periods gives what k empty rows give. The logs are simulated."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from truth import SOLVERS, kalman_bank

import mhe

x, v, u = (ca.SX.sym(name) for name in "xvu")
F = np.array([[-0.1, 0.4], [-0.3, -0.2]])
A = expm(F)
B = np.linalg.solve(F, (A - np.eye(2)) @ [0, 1])
MODELS = {
    "continuous": mhe.Model(x=[x, v], u=[u], ode=ca.DM(F) @ ca.vertcat(x, v) + ca.vertcat(0, u), y=[x]),
    "discrete": mhe.Model(x=[x, v], u=[u], next=ca.DM(A) @ ca.vertcat(x, v) + ca.DM(B) * u, y=[x]),
}
TUNING = {"dt": 1, "x0": [1, 0], "P0": 1, "Q": np.array([0.02, 0.1]), "R": 0.09}
TIMES = np.array([0, 1, 2, 8, 9, 11, 36, 37])
Y, U = np.random.default_rng(0).normal(size=(2, 8)) * 0.4 + [[0.6], [0]]
HELD = U[np.searchsorted(TIMES, np.arange(38), side="right") - 1]
KINDS = {
    **{solver: (mhe.MHE, {"solver": solver, "horizon": 3}) for solver in SOLVERS},
    **{arrival: (mhe.MHE, {"arrival": arrival, "horizon": 2}) for arrival in ("qr", "ukf")},
    "horizon 0": (mhe.MHE, {"horizon": 0}),
    "consensus": (mhe.ConsensusMHE, {"sensors": {"n": ["y_0"]}, "links": []}),
    **{kind.__name__: (kind, {}) for kind in (mhe.FIE, mhe.KF, mhe.EKF, mhe.UKF)},
}
each_time = pytest.mark.parametrize("time", MODELS)


def filled(times=TIMES, y=Y):
    rows = np.full(times.max() + 1, np.nan)
    rows[times] = y
    return rows


def kalman(rows):
    return kalman_bank(rows, [1, 0], 1, A, [[1, 0]], TUNING["Q"], 0.09, HELD[: len(rows), None] * B)[:2]


@each_time
@pytest.mark.usefixtures("each_implementation")
@pytest.mark.parametrize("name", KINDS)
def test_a_gap_gives_the_kalman_filter_over_empty_rows(name, time):
    (kind, options), (mean, cov) = KINDS[name], kalman(filled())
    found = kind(MODELS[time], **TUNING, **options).run(Y, U, TIMES)
    assert_allclose(found.x, mean[TIMES], atol=2e-4)
    assert_allclose(found.P, cov[TIMES], atol=2e-4)


@each_time
@pytest.mark.parametrize("name", ["EnKF", "ParticleFilter", "enkf", "particle"])
def test_samples_spread_over_a_gap(name, time):
    kind, options = (mhe.MHE, {"arrival": name, "horizon": 1}) if name.islower() else (getattr(mhe, name), {})
    found, (mean, cov) = kind(MODELS[time], **TUNING, samples=1500, **options).run(Y, U, TIMES), kalman(filled())
    assert_allclose(found.x, mean[TIMES], atol=0.15)
    assert_allclose(found.sd("v"), cov[TIMES, 1, 1] ** 0.5, rtol=0.15)


@each_time
@pytest.mark.parametrize("kind", [mhe.EKF, mhe.FIE])
def test_smoothing_across_gaps(kind, time):
    found = kind(MODELS[time], **TUNING).smooth(Y, U, TIMES)
    rows = mhe.EKF(MODELS["discrete"], **TUNING).smooth(filled(), HELD)
    assert_array_equal(found.t, TIMES)
    assert_allclose(found.x, rows.x[TIMES], atol=2e-4)
    assert_allclose(found.P, rows.P[TIMES], atol=2e-4)


@each_time
def test_simulation_takes_the_noise_of_every_period(time):
    options = {"dt": 1, "Q": TUNING["Q"], "seed": 3}
    gapped, rows = MODELS[time].simulate([1, 0], U, t=TIMES, **options), MODELS[time].simulate([1, 0], HELD, **options)
    assert_allclose(gapped.x, rows.x[TIMES], atol=1e-5)


@each_time
def test_tuning_across_gaps(time):
    y = MODELS["discrete"].simulate([1, 0], np.zeros(95), dt=1, Q=TUNING["Q"], R=0.09, seed=0).y[:, 0]
    times = np.flatnonzero(np.arange(95) % 10 < 5)
    gapped = mhe.tune(MODELS[time], y[times], np.zeros(50), times, **TUNING, fit=["R"])
    rows = mhe.tune(MODELS[time], filled(times, y[times]), np.zeros(95), **TUNING, fit=["R"])
    assert_allclose(gapped.R, rows.R, rtol=1e-3)


@pytest.mark.usefixtures("each_implementation")
@pytest.mark.parametrize(("solver", "time"), list(zip(SOLVERS, [*MODELS] * 2, strict=True)))
@pytest.mark.parametrize("late", [2, 3, 5, 9])
def test_a_late_reading_near_a_gap_counts_as_on_time(late, solver, time):
    times, estimator = np.array([0, 1, 2, 8, 9, 11]), mhe.MHE(MODELS[time], **TUNING, solver=solver, horizon=5)
    y = np.where(times == late, np.nan, Y[:6])
    estimator.run(y, U[:6], times)
    found, rows = estimator.update(0.9, t=late), filled(times, y)
    rows[late] = 0.9
    mean, cov = kalman(rows)
    assert_allclose(found.x, mean[-1], atol=2e-4)
    assert_allclose(found.P, cov[-1], atol=2e-4)
    assert set(times) <= set(estimator.window().t) <= {*times, late}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.usefixtures("uncompiled")
def test_a_late_reading_between_the_periods_of_a_gap(solver):
    walk = mhe.Model(x=[x], ode=[0], y=[x])
    estimator = mhe.MHE(walk, dt=1, x0=0, P0=1, Q=0.2, R=0.5, solver=solver)
    estimator.run([0.3, 0.1, 1.0], t=[0, 1, 8])
    found = estimator.update(0.7, t=4.5)
    mean, cov, _ = kalman_bank(filled(np.array([0, 2, 9, 16]), [0.3, 0.1, 0.7, 1.0]), 0, 1, [[1]], [[1]], 0.1, 0.5)
    assert_allclose([found.x[0], found.P[0, 0]], [mean[-1, 0], cov[-1, 0, 0]], atol=1e-5)


@pytest.mark.parametrize("name", ["sqp", "rti", "advanced-step", "qr", "ukf", "FIE", "EKF"])
@pytest.mark.parametrize("long", [False, True])
def test_a_checkpoint_inside_a_gap(name, long, tmp_path):
    (kind, options), span = KINDS[name], (300 if name in ("sqp", "rti") else 30) if long else 2
    first, second = (kind(MODELS["continuous"], **TUNING, **options) for _ in range(2))
    first.run(Y[:3], U[:3])
    first.predict(U[2], dt=span)
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")
    one, other = (estimator.run(Y[3:], U[3:], span + 5 + np.arange(5)) for estimator in (first, second))
    assert_array_equal(one.values, other.values)


@pytest.mark.parametrize("name", ["sqp", "rti", "EKF"])
def test_a_huge_gap_ends_in_the_stationary_distribution(name):
    (kind, options), decay = KINDS[name], mhe.Model(x=[x], ode=[-0.1 * x], y=[x])
    found = kind(decay, dt=1, x0=3, P0=1, Q=0.2, R=1, **options).run([3, None], t=[0, 1e9])
    assert_allclose([found.x[-1, 0], found.P[-1, 0, 0]], [0, 0.2 / (1 - np.exp(-0.2))], atol=1e-3)


@each_time
@pytest.mark.parametrize("name", ["sqp", "FIE", "EKF", "UKF", "consensus"])
def test_an_absurd_gap_is_refused_and_changes_nothing(name, time):
    kind, options = KINDS[name]
    first, second = (kind(MODELS[time], **TUNING, **options) for _ in range(2))
    for estimator in (first, second):
        estimator.run(Y[:3], U[:3])
    with pytest.raises(mhe.InputError, match="gap"):
        first.run([0.0, 0.0], [5.0, 5.0], t=[3, 1e15])
    with pytest.raises(mhe.InputError, match="gap"):
        first.predict(5.0, dt=1e15)
    assert_array_equal(first.run(Y[3:5], U[3:5]).values, second.run(Y[3:5], U[3:5]).values)
