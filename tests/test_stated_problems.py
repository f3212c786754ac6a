"""Each way to state a problem, and each change during a run, under every solver and filter that takes it.

The truth is a Kalman filter on the exactly discretised model, written here without the library.
"""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import mhe

DT, TURN = 0.5, 20.0
MODEL_FEATURES = ("time", "periodic", "interpolate", "diffusion", "noise")
CHANGES = ("one R", "one Q", "retune Q", "retune R", "retune p", "reset")
EVERY = MODEL_FEATURES + CHANGES
ESTIMATORS = {
    "sqp": (mhe.MHE, {"horizon": 3}),
    "rti": (mhe.MHE, {"horizon": 3, "solver": "rti"}),
    "advanced step": (mhe.MHE, {"horizon": 3, "solver": mhe.AdvancedStep()}),
    "ipopt": (mhe.MHE, {"horizon": 3, "solver": "ipopt"}),
    "qr arrival": (mhe.MHE, {"horizon": 3, "arrival": "qr"}),
    "ukf arrival": (mhe.MHE, {"horizon": 3, "arrival": "ukf"}),
    "no horizon": (mhe.MHE, {"horizon": 0}),
    "fie": (mhe.FIE, {}),
    "kf": (mhe.KF, {}),
    "ukf": (mhe.UKF, {}),
    "augmented ukf": (mhe.UKF, {"form": "augmented"}),
}
SAMPLERS = {
    "enkf": (mhe.EnKF, {"samples": 4000}),
    "particles": (mhe.ParticleFilter, {"samples": 4000}),
    "guided particles": (mhe.ParticleFilter, {"samples": 4000, "proposal": "mhe", "horizon": 2}),
    "enkf arrival": (mhe.MHE, {"horizon": 3, "arrival": "enkf", "samples": 4000}),
    "particle arrival": (mhe.MHE, {"horizon": 3, "arrival": "particle", "samples": 4000}),
}


def build(features, kind=mhe.MHE, options=None):
    a, b, u, decay, feed, t = (ca.SX.sym(name) for name in ("a", "b", "u", "decay", "feed", "t"))
    timed = "time" in features
    model = mhe.Model(
        x=[a, b], u=[u], p=[decay, feed], p0=[0.8, 0.2], t=t if timed else None,
        ode=[-decay * a + b + u + timed * ca.sin(t), -0.5 * b + feed],
        y={"level": a + 0.3 * u + timed * 0.1 * t, "angle": b},
        periodic={"angle": TURN} if "periodic" in features else None, derived={"outflow": decay * a - u},
    )  # fmt: skip
    return kind(
        model, dt=DT, x0=[1, -1], P0=[1, 0.5], R=[0.2, 0.3], interpolate="interpolate" in features,
        Q=mhe.Diffusion([0.05, 0.2]) if "diffusion" in features else [0.05, 0.2],
        estimate={"feed": mhe.Unknown(0.5, drift=0.1), **({"u": mhe.Noise(0.4)} if "noise" in features else {})},
        **options or {},
    )  # fmt: skip


class Exact:
    """Over [a, b, noise of u, feed]. The input, its slope, sin t and cos t join them for the exponential."""

    def __init__(self, features):
        self.features, self.t, self.decay, self.log_likelihood = features, 0.0, 0.8, 0.0
        self.Q, self.R, self.noise = np.diag([0.05, 0.2]), np.diag([0.2, 0.3]), 0.16 * ("noise" in features)
        self.mean, self.cov = np.array([1, -1, 0, 0.2]), np.diag([1, 0.5, self.noise, 0.25])

    def predict(self, u, dt, end, Q=None):
        J, Q = np.zeros((8, 8)), self.Q if Q is None else np.diag(Q)
        J[0, [0, 1, 2, 4, 6]], J[1, [1, 3]] = (-self.decay, 1, 1, 1, "time" in self.features), (-0.5, 1)
        J[4, 5], J[6, 7], J[7, 6] = 1, 1, -1
        A = expm(J * dt)[:4] * np.array([1, 1, 0, 1])[:, None]
        noise = np.diag([0, 0, self.noise, 0.01 * dt / DT])
        loan = expm(np.block([[-J[:2, :2], Q], [np.zeros((2, 2)), J[:2, :2].T]]) * dt)
        noise[:2, :2] = loan[2:, 2:].T @ loan[:2, 2:] if "diffusion" in self.features else Q * dt / DT
        slope = (end - u) / dt * ("interpolate" in self.features)
        self.mean = A @ [*self.mean, u, slope, np.sin(self.t), np.cos(self.t)]
        self.cov, self.t = A[:, :4] @ self.cov @ A[:, :4].T + noise, self.t + dt

    def update(self, y, u, R=None):
        seen = ~np.isnan(y)
        C = np.array([[1, 0, 0.3, 0], [0, 1, 0, 0]])[seen]
        miss = (y - [0.3 * u + 0.1 * self.t * ("time" in self.features), 0])[seen] - C @ self.mean
        S = C @ self.cov @ C.T + (self.R if R is None else np.diag(R))[np.ix_(seen, seen)]
        gain = self.cov @ C.T @ np.linalg.inv(S)
        self.mean, self.cov = self.mean + gain @ miss, self.cov - gain @ C @ self.cov
        self.log_likelihood += multivariate_normal(cov=S).logpdf(miss)

    def check(self, result, tolerance):
        spread = np.sqrt(self.cov.diagonal())
        for name, i in (("a", 0), ("b", 1), ("feed", 3)):
            assert_allclose(np.ravel(result[name])[-1], self.mean[i], 0, tolerance * spread[i], err_msg=f"t = {self.t}")
            assert_allclose(np.ravel(result.sd(name))[-1], spread[i], tolerance, err_msg=f"t = {self.t}")


def log_of(features, rows=12):
    """The readings, the same as a periodic sensor gives them, and the inputs."""
    rng = np.random.default_rng(3)
    y, u = rng.normal(0, 0.5, (rows, 2)) + np.array([1, 0]), rng.normal(0, 0.7, rows + 1)
    y[2, 0] = y[7, 1] = np.nan
    return y, y + np.outer(rng.integers(-2, 3, rows), [0, TURN]) * ("periodic" in features), u


def live_through(features, estimator, tolerance, renew=lambda estimator: estimator):
    """A run with a gap, an uneven period and late readings, with each change while others are still in the window."""
    exact, (y, wrapped, u), ramps = Exact(features), log_of(features), "interpolate" in features
    stated = mhe.Diffusion if "diffusion" in features else list
    late = isinstance(estimator, mhe.MHE) and estimator._window.length > 0

    def move(start, dt, end, **noise):
        estimator.predict(start, dt, **noise, **({"end": end} if ramps else {}))

    for k in range(len(y)):
        R = [0.02, 3.0] if k == 1 and "one R" in features else None
        estimate = estimator.update(wrapped[k], u[k], R=R)
        exact.update(y[k], u[k], R)
        exact.check(estimate, tolerance)
        assert estimate.ok
        assert_allclose(
            estimate["outflow"], exact.decay * estimate["a"] - u[k] - estimate.p.get("u_noise", 0), atol=1e-12
        )
        if k == 3 and "retune Q" in features:
            estimator.retune(Q=stated([0.3, 0.01]))
            exact.Q = np.diag([0.3, 0.01])
        if k == 4 and "retune p" in features:
            estimator.retune(p={"decay": 0.3})
            exact.decay = 0.3
        if k == 5 and "retune R" in features:
            estimator.retune(R={"angle": 0.05})
            exact.R = np.diag([0.2, 0.05])
        if k == 6 and "reset" in features:
            estimator.reset(mean={"b": 0.5}, sd={"b": 0.7})
            exact.mean[1], exact.cov[1], exact.cov[:, 1], exact.cov[1, 1] = 0.5, 0, 0, 0.49
        estimator = renew(estimator) if k in (5, 6) else estimator
        between = u[k] + (u[k + 1] - u[k]) * np.linspace(0, 1, 4) * ramps
        if k == 2:  # a gap of three periods
            move(u[k], 3 * DT, u[k + 1])
            for i in range(3):
                exact.predict(between[i], DT, between[i + 1])
        elif k in (4, 6):  # a reading from inside the interval, which comes after its end where that is possible
            reading, when = np.array([np.nan, 0.2]), exact.t + DT / 3
            given = reading + TURN * ("periodic" in features)
            if late:
                move(u[k], DT, u[k + 1])
                estimator.update(given, t=when)
            else:
                move(u[k], DT / 3, between[1])
                estimator.update(given)
                move(between[1], 2 * DT / 3, u[k + 1])
            exact.predict(u[k], DT / 3, between[1])
            exact.update(reading, between[1])
            exact.predict(between[1], 2 * DT / 3, between[3])
        else:
            Q, dt = [1.0, 0.0] if k == 8 and "one Q" in features else None, 0.6 * DT if k == 0 else DT
            move(u[k], dt, u[k + 1], Q=Q and stated(Q))
            exact.predict(u[k], dt, u[k + 1], Q)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_everything_at_once(name, each_implementation):
    live_through(EVERY, build(EVERY, *ESTIMATORS[name]), 2e-4)


@pytest.mark.parametrize("name", SAMPLERS)
def test_everything_at_once_by_sampling(name):
    live_through(EVERY, build(EVERY, *SAMPLERS[name]), 0.25)


@pytest.mark.parametrize("feature", EVERY)
@pytest.mark.parametrize("name", ["sqp", "kf"])
def test_each_alone(name, feature, uncompiled):
    live_through([feature], build([feature], *ESTIMATORS[name]), 2e-4)


@pytest.mark.parametrize("name", ["sqp", "rti"])
def test_the_engine_follows_changes_on_a_plain_model(name):
    features = [change for change in CHANGES if change != "retune p"]
    live_through(features, build(features, *ESTIMATORS[name]), 2e-4)


@pytest.mark.parametrize("way", ["checkpoint", "deepcopy", "pickle"])
@pytest.mark.parametrize("name", ["sqp", "ukf arrival", "kf", "ukf", "guided particles"])
def test_a_twin_carries_on_with_what_was_retuned(name, way, tmp_path):
    chosen = (ESTIMATORS | SAMPLERS)[name]

    def renew(estimator):
        if way == "checkpoint":
            estimator.save(tmp_path / "state")
            return build(EVERY, *chosen).restore(tmp_path / "state")
        twin = copy.deepcopy(estimator) if way == "deepcopy" else pickle.loads(pickle.dumps(estimator))
        estimator.retune(R=50, Q=mhe.Diffusion(9))  # which the twin must not feel
        estimator.run([[9, 9]], [9])
        return twin

    live_through(EVERY, build(EVERY, *chosen), 0.25 if name in SAMPLERS else 2e-4, renew)


def exact_log(features, y, u, t, R):
    exact = Exact(features)
    exact.t = t[0]
    for k in range(len(y)):
        periods = max(round((t[k] - t[k - 1]) / DT), 1) if k else 0
        between = u[k - 1] + (u[k] - u[k - 1]) * np.linspace(0, 1, periods + 1) * ("interpolate" in features)
        for i in range(periods):
            exact.predict(between[i], (t[k] - t[k - 1]) / periods, between[i + 1])
        exact.update(y[k], u[k], None if R is None else R[k])
    return exact


@pytest.mark.parametrize("features", [MODEL_FEATURES, MODEL_FEATURES[:3]], ids=["noises", "drive"])
@pytest.mark.parametrize("variances", [False, True])
@pytest.mark.parametrize("name", ["sqp", "rti", "fie", "kf", "ukf"])
def test_a_log_has_the_likelihood_of_the_exact_filter(name, variances, features):
    (y, wrapped, u), t = log_of(features), 2 + DT * np.array([0, 1, 2, 3, 3.4, 4.4, 7.4, 8.4, 9.4, 10.4, 11, 12])
    R = np.linspace([0.1, 0.9], [0.6, 0.2], len(y)) if variances else None
    exact, history = exact_log(features, y, u, t, R), build(features, *ESTIMATORS[name]).run(wrapped, u[:-1], t, R=R)
    exact.check(history, 2e-4)
    assert_allclose(history.log_likelihood, exact.log_likelihood, atol=1e-3)
    assert_allclose(history["level"], history["a"] + 0.3 * (u[:-1] + history.p.get("u_noise", 0)) + 0.1 * t)
    if name == "fie":
        smoothed = [build(features, kind).smooth(wrapped, u[:-1], t, R=R) for kind in (mhe.FIE, mhe.KF)]
        exact.check(smoothed[0], 2e-4)
        for part in ("mean", "cov", "innovation"):
            assert_allclose(*(getattr(each, part) for each in smoothed), atol=1e-4)


@pytest.mark.parametrize("name", ["sqp", "rti", "ukf arrival", "kf", "ukf"])
def test_a_forecast_is_the_prediction_and_changes_nothing(name):
    (y, wrapped, u), plan = log_of(EVERY), [0.5, -1.0, 2.0]
    estimator, other = (build(EVERY, *ESTIMATORS[name]) for _ in range(2))
    exact = exact_log(EVERY, y[:6], u, DT * np.arange(6), None)
    for each in (estimator, other):
        each.run(wrapped[:6], u[:6])
    ahead = estimator.forecast(plan, samples=5)
    for start, end in zip([*plan, 2, 2], [*plan[1:], 2, 2, 2], strict=True):
        exact.predict(start, DT, end)
    exact.check(ahead, 2e-4)
    assert_allclose(ahead.t, DT * np.arange(6, 11))
    assert np.array_equal(*(each.run(wrapped[6:], u[6:-1]).values for each in (estimator, other)), equal_nan=True)


def test_one_run_starts_the_next_with_its_joint_covariance(uncompiled):
    (y, _, u), first = log_of(()), build((), mhe.KF)
    first.run(y[:5], u[:5])
    now = first.forecast(samples=1)
    tuning = {"dt": DT, "Q": [0.05, 0.2], "R": [0.2, 0.3], "estimate": {"feed": mhe.Unknown(9, drift=0.1)}}
    for kind in (mhe.MHE, mhe.UKF):
        history = kind(first.model, x0=now.mean[0], P0=now.cov[0], **tuning).run(y[5:], u[5:-1])
        exact_log((), y, u, DT * np.arange(len(y)), None).check(history, 2e-4)


@pytest.mark.parametrize("form", ["ode", "dae", "switch", "discrete"])
def test_nonlinear_models_see_the_time_within_an_interval(form, each_implementation):
    """Against SUNDIALS, across a gap and a reset. The noises are too small to let a wrong path follow the readings."""
    a, b, z, u, t = (ca.SX.sym(name) for name in "abzut")
    equations = {
        "ode": {"ode": [u - a**2 + ca.sin(3 * t), a - b**2]},
        "dae": {"ode": [u - z, a - b], "z": [z], "alg": [z + z**3 - a - u - 0.1 * t]},
        "switch": {"ode": [ca.if_else(t > 2.3, 2, u) - a**2, a - b]},
        "discrete": {"next": [a / 2 + ca.sin(t + a) + u, (a + b) / 2], "dt": DT},
    }
    model, ramps = mhe.Model(x=[a, b], u=[u], t=t, y=[b + 0.1 * t * u], **equations[form]), form != "discrete"
    inputs, times = np.random.default_rng(0).uniform(1, 1.5, 7), 1 + DT * np.array([0, 1, 2, 5, 6, 7, 8])
    truth = model.simulate([1, 1], inputs, t=times, interpolate=ramps)
    tuning = {"dt": DT, "x0": [1, 1], "P0": 1e-8, "Q": mhe.Diffusion(1e-8) if ramps else 1e-8, "R": 1e-4}
    solver = "sqp" if each_implementation == "C" else "ipopt"
    estimator = mhe.MHE(model, horizon=3, solver=solver, interpolate=ramps, estimate={"u": mhe.Noise(1e-4)}, **tuning)
    first = estimator.run(truth.y[:5], inputs[:5], times[:5])
    estimator.reset(sd={"b": 1e-4})
    assert_allclose([*first.x, *estimator.run(truth.y[5:], inputs[5:], times[5:]).x], truth.x, atol=2e-5)
