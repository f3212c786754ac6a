"""Misuse of the ways to state a problem, time stamps, and those ways in the estimators that offer only some."""

import copy
import pickle
from datetime import UTC, datetime, timedelta

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mhe

pytestmark = pytest.mark.usefixtures("uncompiled")
x, u, k, t = (ca.SX.sym(name) for name in "xukt")
TANK = mhe.Model(x=[x], u=[u], p=[k], p0=[0.5], ode=[u - k * x], y={"a": x, "b": 2 * x})
UNIT = {"dt": 1, "x0": 0, "P0": 1, "Q": 0.1, "R": 1}
Y, U = np.array([[0.1, 0.3], [0.9, 1.5], [1.8, 3.9], [2.0, 4.4], [1.1, 2.6]]), np.array([0, 2, 1.5, 0, 1.0])
START = datetime(2026, 3, 1, tzinfo=UTC)


@pytest.mark.parametrize("kind", [mhe.MHE, mhe.EKF, mhe.ParticleFilter])
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.retune(Q=x**2), "symbolic.*mhe.Noise"),
        (lambda e: e.retune(Q=0.5, R={"a": -1}), "variance of a is -1"),
        (lambda e: e.retune(p={"k": 1, "kk": 2}), "kk"),
        (lambda e: e.retune(p={"k": np.nan}), "finite"),
        (lambda e: e.retune(bounds={"x": (1, 0)}), "bounds"),
        (lambda e: e.reset(mean={"x": 1, "level": 2}), "level"),
        (lambda e: e.reset(sd={"x": -1}), "at least 0"),
        (lambda e: e.reset(), "name the states"),
        (lambda e: e.update([1, 2], R=[1, 0]), "variance of b is 0"),
        (lambda e: e.update([1, 2], u=[1, 2], R=3), "u: expected"),
        (lambda e: e.update([mhe.Below(1), 2], R=[[1, 0.5], [0.5, 1]]), "correlates"),
        (lambda e: e.update([1, 2], t=START), "started without a time stamp"),
        (lambda e: e.predict(1, Q=-1), "variance of x is -1"),
        (lambda e: e.predict(np.nan, Q=mhe.Diffusion(1)), "u is NaN"),
        (lambda e: e.predict(1, end=2), "interpolate=True"),
        (lambda e: e.predict(1, timedelta(0)), "above 0"),
        (lambda e: e.run(Y, U, R=np.ones((4, 2))), "5 rows"),
        (lambda e: e.run(Y, U, R={"a": [1, 1, np.nan, 1, 1]}), "a is nan in row 2"),
        (lambda e: e.run(Y, U, R=2), "retune"),
        (lambda e: e.forecast(), "samples"),
        (lambda e: e.forecast([1, 2, 3, 4], samples=2), "rows"),
        (lambda e: e.forecast(samples=10**9), "1000000"),
    ],
)
def test_misuse_says_what_is_wrong_and_changes_nothing(kind, call, message):
    options = UNIT | ({"samples": 50} if kind is mhe.ParticleFilter else {})
    estimator, untouched = kind(TANK, **options), kind(TANK, **options)
    for each in (estimator, untouched):
        each.run(Y[:2], U[:2])
    with pytest.raises(mhe.InputError, match=message):
        call(estimator)
    assert_allclose(*(each.run(Y[2:], U[2:]).values for each in (estimator, untouched)), atol=1e-9)


def network(model=TANK, **options):
    return mhe.ConsensusMHE(model, sensors={"all": ["a", "b"]}, links=[], **UNIT | options)


def units(**options):
    tuning = {key: value for key, value in UNIT.items() if key != "dt"}
    return mhe.PartitionedMHE({"tank": mhe.Unit(TANK, constraints=[x <= 99], **tuning)}, dt=1, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mhe.EKF(TANK, estimate={"u": mhe.Noise(1, bounds=(0, 1))}, **UNIT), "EKF cannot take a Noise with"),
        (lambda: mhe.UKF(TANK, estimate={"k": mhe.Unknown(1, 1, loss="l1")}, **UNIT), "UKF cannot take a loss"),
        (lambda: mhe.tune(TANK, Y, U, estimate={"u": mhe.Noise(1, loss="l1")}, **UNIT), "tune.*cannot take a loss"),
        (lambda: mhe.EKF(TANK, **UNIT).retune(bounds={"x": (0, 1)}), "EKF cannot change bounds"),
        (lambda: mhe.UKF(TANK, **UNIT).retune(bounds={"x": (0, 1)}), "bounds=True"),
        (lambda: mhe.RPE(TANK, **UNIT).reset(sd={"x": 1}), "RPE cannot reset"),
        (lambda: mhe.MSUMV(TANK, **UNIT).update([mhe.Above(1), 1]), "MSUMV cannot take a reading that is"),
        (lambda: mhe.ObserverMHE(TANK, **UNIT | {"Q": mhe.Diffusion(1)}), "ObserverMHE cannot take a Diffusion"),
        (lambda: network().run(Y, U, R=np.ones((5, 2))), "ConsensusMHE cannot change R"),
        (lambda: network(TANK.replace(t=t)), "ConsensusMHE cannot take a model that depends on the time"),
        (lambda: mhe.ParticleFilter(TANK, **UNIT | {"R": stats.t(3)}).retune(R=1), "distributions"),
        (lambda: mhe.MHE(mhe.Model.linear(1), **UNIT | {"Q": mhe.Diffusion(1)}), "discrete-time"),
        (lambda: mhe.MHE(TANK, estimate={"k": mhe.Unknown(1)}, **UNIT).retune(p={"k": 1}), "reset"),
        (lambda: mhe.MHE(TANK, interpolate=["v"], **UNIT), "interpolate.*v"),
        (lambda: mhe.tune(TANK, experiments=[{"y": Y, "u": U}, {"y": Y}], **UNIT), r"experiments\[1\]: u"),
        (lambda: mhe.tune(TANK, Y, experiments=[{"y": Y, "u": U}], **UNIT), "leave those"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(call, message):
    with pytest.raises(mhe.InputError, match=message):
        call()


def ramp_response(start, inputs):
    """TANK's level after a period in which the inflow goes linearly between the two `inputs`."""
    low, slope, decay = inputs[0], inputs[1] - inputs[0], np.exp(-0.5)
    return start * decay + (2 * low - 4 * slope) * (1 - decay) + 2 * slope


@pytest.mark.parametrize(
    "build",
    [
        lambda: mhe.RPE(TANK, interpolate=True, **UNIT),
        lambda: mhe.MSUMV(TANK, interpolate=True, **UNIT),
        lambda: mhe.ObserverMHE(TANK, interpolate=True, **UNIT),
        lambda: network(interpolate=True, constraints=[x <= 99]),
        lambda: units(interpolate=["tank.u"]),
        lambda: mhe.FIE(TANK, interpolate="u", constraints=[x <= 99], **UNIT),
    ],
)
def test_every_estimator_interpolates_forecasts_and_can_be_copied(build):
    estimator, levels = build(), [0.0]
    for inputs in zip(U, [*U[1:], U[-1]], strict=True):
        levels.append(ramp_response(levels[-1], inputs))
    assert_allclose(TANK.simulate([0], U, dt=1, interpolate=True)["b"], 2 * np.array(levels[:-1]), atol=1e-8)
    assert_allclose(estimator.run(np.full((3, 2), np.nan), U[:3]).x[:, 0], levels[:3], atol=1e-4)
    assert_allclose(estimator.forecast(U[2:]).x[:, 0], levels[3:], atol=1e-4)
    twins = copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))
    expected = estimator.run(Y[3:], U[3:]).mean
    for twin in twins:
        assert_allclose(twin.run(Y[3:], U[3:]).mean, expected, atol=1e-12)


def test_the_unknown_input_filter_takes_changing_noise():
    results = []
    for kind in (mhe.MSUMV, mhe.KF):
        estimator = kind(TANK, estimate={"u": mhe.Noise(0.3)}, **UNIT | {"Q": mhe.Diffusion(0.2)})
        estimator.run(Y[:2], U[:2], R=[[1, 2], [3, 0.5]])
        estimator.predict(2, 0.4, Q=3)
        estimator.retune(R={"b": 0.1}, p={"k": 0.1})
        results.append(estimator.run(Y[2:], U[2:]).values)
    assert_allclose(*results, atol=1e-6)


@pytest.mark.parametrize(
    "stamped",
    [
        lambda seconds: [START + timedelta(seconds=s) for s in seconds],
        lambda seconds: pd.Timestamp(START).tz_convert("Asia/Tokyo") + pd.to_timedelta(seconds, "s"),
        lambda seconds: np.datetime64("2026-03-01") + (1000 * np.array(seconds)).astype("timedelta64[ms]"),
    ],
)
def test_time_stamps_are_the_seconds_since_the_first(stamped, tmp_path):
    seconds, results = [0, 1, 1.5, 2.5, 3.5, 4.5], []
    for times in (seconds, stamped(seconds)):
        estimator = mhe.MHE(TANK, **UNIT | {"dt": times[1] - times[0]})
        estimator.run(Y[:3], U[:3], times[:3])
        estimator.save(tmp_path / "state")
        estimator = mhe.MHE(TANK, **UNIT).restore(tmp_path / "state")
        estimator.run(Y[3:], U[3:], times[3:5])
        estimator.predict(1, times[5] - times[4])
        results.append(estimator.update({"a": 3}, t=times[2]))
        assert_allclose(TANK.simulate([0], U, t=times[:5]).t, seconds[:5])
    assert results[1].t == 4.5
    assert_allclose(results[0].mean, results[1].mean)


def test_simulated_time_and_angles():
    model = mhe.Model(x=[x], t=t, ode=[100 * t], y={"angle": x}, periodic={"angle": 360}, derived={"late": x - t})
    log = model.simulate([0], t=[1, 2, 4])
    assert_allclose(np.column_stack([log["x"], log.y, log["late"]]), [[0, 0, -1], [150, 150, 148], [750, 30, 746]])


def test_tune_finds_the_noise_that_the_filter_finds_likeliest():
    """With diffusion, a noisy and interpolated input, a detection limit, and two experiments of their own length."""
    rng, stated, logs = np.random.default_rng(0), {"dt": 1, "P0": 0.5, "R": 0.05, "interpolate": True}, []
    for rows, start in ((40, 0), (25, 3)):
        inputs = rng.normal(0, 1, rows)
        y = TANK.simulate([start], inputs, dt=1, interpolate=True, Q=mhe.Diffusion(0.3), R=0.05, seed=rng).y.astype(
            object
        )
        y[y[:, 0] < -0.5, 0] = mhe.Below(-0.5)
        logs.append({"y": y, "u": inputs, "x0": [start]})

    def cost(Q, noise, rate):
        model, noises = TANK.replace(p0=[rate]), {"Q": mhe.Diffusion(Q), "estimate": {"u": mhe.Noise(noise)}}
        return -sum(
            mhe.KF(model, x0=log["x0"], **noises, **stated).run(log["y"], log["u"]).log_likelihood for log in logs
        )

    estimate = {"k": mhe.Unknown(1), "u": mhe.Noise(0.2)}
    for fit, own in ((["x.noise"], lambda v: cost(v**2, 0.2, 0.5)), (["u_noise.sd"], lambda v: cost(0.1, v, 0.5))):
        found = mhe.tune(TANK, experiments=logs, Q=mhe.Diffusion(0.1), estimate=estimate, fit=fit, hold=["k"], **stated)
        value = found.fitted[fit[0]].value
        assert found.log_likelihood == pytest.approx(-own(value), abs=1e-3)
        assert own(value) < min(own(0.97 * value), own(1.03 * value))
    assert found.arguments["estimate"]["u"].sd == pytest.approx(value)
    assert mhe.EKF(**found.arguments).run(logs[0]["y"], logs[0]["u"]).ok.all()


def test_experiments_share_a_constant_that_the_filter_estimates():
    """Readings of a constant offset plus each experiment's own level are one Gaussian."""
    model, y = mhe.Model(x=[x], p=[k], p0=[0], ode=[0], y=[x + k]), np.array([3.0, 3.4, 2.5, 1.0, 1.9])
    same = np.equal.outer(*[[0, 0, 0, 1, 1]] * 2)

    def cost(sd):
        return -stats.multivariate_normal(cov=4 + same + sd**2 * np.eye(5)).logpdf(y)

    tuning = UNIT | {"Q": 0, "estimate": {"k": mhe.Unknown(2)}}
    found = mhe.tune(model, experiments=[{"y": y[:3]}, {"y": y[3:]}], fit=["R"], **tuning)
    assert found.log_likelihood == pytest.approx(-optimize.minimize_scalar(cost, bounds=(0.01, 3)).fun, abs=1e-3)


def test_a_noise_is_no_unobservable_unknown():
    model = TANK.replace(p=[k, t], p0=[0.5, 1])  # nothing depends on the second parameter
    estimator = mhe.EKF(model, estimate={"t": mhe.Unknown(1), "k": mhe.Noise(0.1)}, interpolate=True, **UNIT)
    assert mhe.diagnostics.observability(estimator, Y, U).unobservable == ("t",)
