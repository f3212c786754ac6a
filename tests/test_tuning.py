import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from truth import Linear, reactor, reactor_data, walk

import mhe
from mhe.diagnostics import consistency, observability
from mhe.models.plants import batch_reactor, cascaded_tanks, tclab

WALK = {"model": walk(mhe.KF).model, "x0": [0], "P0": 1e6, "Q": 1, "R": 1}


def walk_readings(rows, seed=0):
    """Q = 1 and R = 2, so the differences have variance 5 and lag-one covariance −2."""
    rng = np.random.default_rng(seed)
    return np.cumsum(rng.normal(size=rows)) + np.sqrt(2) * rng.normal(size=rows)


def differences_cost(log_sds, y):
    """−log L of the walk with a flat prior, from the joint Gaussian of its differences."""
    q, r = np.exp(2 * log_sds)
    band = np.eye(len(y) - 1, k=1)
    cov = (q + 2 * r) * np.eye(len(y) - 1) - r * (band + band.T)
    return (np.diff(y) @ np.linalg.solve(cov, np.diff(y)) + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2


def test_q_and_r_need_not_be_guessed():
    tuning = mhe.tune(y=walk_readings(4000), **WALK | {"Q": 30, "R": 0.01})
    assert_allclose([tuning.Q[0, 0], tuning.R[0, 0]], [1, 2], rtol=0.1)
    assert tuning.converged and tuning.consistency.passed and not tuning.start_consistency.passed
    assert tuning.whiteness["x"].passed


@settings(max_examples=5)
@given(st.integers(0, 100), st.integers(-5, 5), st.integers(-5, 5), st.integers(-8, 8))
def test_the_maximum_is_that_of_the_joint_gaussian_from_any_start_in_any_units(seed, q, r, power):
    y, unit = walk_readings(100, seed), 10.0**power
    exact = optimize.minimize(differences_cost, [0, 0.3], args=(y,))
    start = {"P0": 1e8 * unit**2, "Q": 10.0**q * unit**2, "R": 10.0**r * unit**2}
    tuning = mhe.tune(y=unit * y, **WALK | start, skip=1)
    assert_allclose([tuning["x.noise"].value / unit, tuning["x.sd"].value / unit], np.exp(exact.x), rtol=0.02)
    assert tuning.log_likelihood + 99 * np.log(unit) == pytest.approx(-exact.fun, abs=0.005)


def test_a_regression_has_the_textbook_answer_and_standard_errors(each_implementation):
    x, u, a, b = (ca.SX.sym(name) for name in "xuab")
    model = mhe.Model(x=[x], u=[u], p=[a, b], p0=[0, 0], next=[x], y={"y": a + b * u})
    inputs = np.linspace(0, 10, 40)
    y = 3 + 2 * inputs + np.random.default_rng(0).normal(size=40)
    tuning = mhe.tune(model, y, inputs, x0=[0], P0=0, Q=0, R=9, estimate=dict.fromkeys("ab", mhe.Unknown(sd=0.01)))
    line, sd = stats.linregress(inputs, y), tuning["y.sd"]
    assert_allclose([tuning.p["a"], tuning.p["b"]], [line.intercept, line.slope], atol=0.01)
    errors = np.sqrt(38 / 40) * np.array([line.intercept_stderr, line.stderr])
    assert_allclose([tuning["a"].error, tuning["b"].error], errors, rtol=0.01)
    assert sd.error == pytest.approx(sd.value / np.sqrt(80), rel=1e-3)
    assert tuning.correlation[1, 2] == pytest.approx(-inputs.mean() / np.sqrt(np.mean(inputs**2)), rel=1e-3)


def test_the_likelihood_is_the_kalman_filters_with_gaps_and_correlations():
    system = Linear.random(4, samples=80)
    model = system.estimator(mhe.KF).model
    tuning = mhe.tune(model, system.y, system.u, **system.tuning, fit=["Q.scale", "R"])
    history = mhe.KF(**tuning.arguments).run(system.y, system.u)
    rows = zip(history.innovation, history.innovation_cov, np.isfinite(system.y), strict=True)
    exact = sum(stats.multivariate_normal(cov=S[np.ix_(on, on)]).logpdf(e[on]) for e, S, on in rows if on.any())
    assert tuning.log_likelihood == pytest.approx(exact, rel=1e-9)
    assert_allclose(tuning.Q, system.tuning["Q"] * tuning["Q.scale"].value ** 2)
    assert tuning.R[0, 1] ** 2 / tuning.R.diagonal().prod() == pytest.approx(
        system.tuning["R"][0, 1] ** 2 / system.tuning["R"].diagonal().prod()
    )


def test_noise_is_per_dt_on_an_uneven_clock():
    model = walk(mhe.KF, continuous=True).model
    t = np.cumsum(np.random.default_rng(0).choice([0.5, 2, 9], 800))
    run = model.simulate([0], t=t, dt=2, Q=4, R=1, seed=1)
    tuning = mhe.tune(model, run.y, t=t, dt=2, x0=[0], P0=1, Q=1, R=3)
    assert abs(tuning["x.noise"].value - 2) < 3 * tuning["x.noise"].error < 0.4


def test_a_reactors_noise_and_constant_are_recovered_within_their_errors():
    (model, given), run = reactor(), reactor_data(900, p={"UA": 5.3e4})
    start = given | {"Q": mhe.sd(0.02, 0.01), "R": 4, "estimate": {"UA": mhe.Unknown(sd=1e4)}}
    tuning = mhe.tune(model, run.y, run.u, **start)
    for name, truth, precision in [
        ("cA.noise", 0.002, 2),
        ("T.noise", 0.1, 0.3),
        ("T.sd", 0.5, 0.04),
        ("UA", 5.3e4, 0.01),
    ]:
        assert abs(tuning[name].value - truth) < 3 * tuning[name].error < 3 * precision * truth


def test_a_dae_with_a_biased_sensor_and_a_drifting_parameter():
    x, z, d = (ca.SX.sym(name) for name in "xzd")
    model = mhe.Model(x=[x], z=[z], p=[d], p0=[9], ode=[d - x], alg=[z**2 - x], z0=[-3], y={"x": x, "z": z})
    wander = 9 + np.cumsum(np.random.default_rng(0).normal(0, 0.1, 300))
    run = model.simulate([9], samples=300, dt=0.5, p={"d": wander}, R=mhe.sd(0.05, 0.02), seed=0)
    unknowns = {"d": mhe.Unknown(sd=1, drift=1), "z": mhe.Bias(sd=1)}
    tuning = mhe.tune(model, run.y + np.array([0, 0.3]), dt=0.5, x0=[9], P0=1, Q=0, R=1, estimate=unknowns)
    for name, truth in {"d.drift": 0.1, "z_bias": 0.3, "x.sd": 0.05, "z.sd": 0.02}.items():
        assert abs(tuning[name].value - truth) < 3 * tuning[name].error < 0.3 * truth
    assert tuning.arguments["estimate"]["z"] == mhe.Bias(
        sd=tuning["z_bias"].error, bounds=None, value=tuning["z_bias"].value
    )


def test_a_poor_prior_that_misleads_the_ekf_is_not_fitted_as_noise():
    model, noise = batch_reactor.build(), {"dt": 0.25, "Q": 1e-6, "R": 0.0625}
    run = model.simulate([0.5, 0.05, 0], samples=120, seed=0, clip=True, **noise)
    tuning = mhe.tune(model, run.y, x0=[0, 0, 4], P0=0.25, **noise, fit=["Q.scale", "R"])
    assert abs(tuning["Q.scale"].value - 1) < 3 * tuning["Q.scale"].error < 2
    assert tuning["pressure.sd"].value == pytest.approx(0.25, rel=0.15) and list(tuning.x0) == [0, 0, 4]


def gains(**options):
    x, u, a, b, c = (ca.SX.sym(name) for name in "xuabc")
    model = mhe.Model(x=[x], u=[u], p=[a, b, c], p0=[1, 1, 1], next=[0.5 * x + a * b * u], y={"y": x})
    run = model.simulate([0], np.sin(np.arange(100.0)), p={"a": 3}, R=0.01, seed=0)
    return mhe.tune(model, run.y, run.u, **{"x0": [0], "P0": 0, "Q": 0, "R": 1} | options)


def test_what_the_log_cannot_settle_is_named():
    tuning = gains(estimate=dict.fromkeys("abc", mhe.Unknown(sd=1)))
    assert [tuning[name].note for name in ("a", "b", "c", "y.sd")] == ["not identifiable"] * 3 + [""]
    assert tuning.p["a"] * tuning.p["b"] == pytest.approx(3, rel=0.02) and tuning.p["c"] == 1
    assert tuning.arguments["estimate"]["c"].sd == 1


def test_held_and_bounded_constants():
    held = gains(estimate=dict.fromkeys("ab", mhe.Unknown(sd=1)), hold="b")
    assert held.p["b"] == 1 and abs(held.p["a"] - 3) < 3 * held["a"].error < 0.1
    bounded = gains(estimate={"a": mhe.Unknown(sd=1, bounds=(0, 2))})["a"]
    assert (bounded.value, bounded.note) == (pytest.approx(2), "at a bound") and 0 < bounded.error < 1


def test_absent_noise_is_found_to_be_zero():
    y = np.resize([1.0, -1], 200)
    tuning = mhe.tune(y=y, **WALK)
    assert tuning["x.noise"].note == "as good as zero" and tuning["x.sd"].value == pytest.approx(1, rel=0.02)
    assert mhe.MHE(**tuning.arguments).run(y).ok.all()


def test_a_vanished_noise_is_as_far_from_its_start_as_the_likelihood_ratio_says():
    y, start = np.random.default_rng(3).normal(size=100), WALK | {"Q": 0.2**2}
    free, held = (mhe.tune(y=y, **start, hold=hold) for hold in ([], ["Q"]))
    noise = next(iter(free.fitted.values()))
    ratio = 2 * (free.log_likelihood - held.log_likelihood)
    assert (noise.start - noise.value) / noise.error == pytest.approx(np.sqrt(ratio), rel=0.02)


def test_outliers_are_left_out_on_request():
    y = walk_readings(600)
    spiked, rows = y.copy(), np.random.default_rng(1).choice(600, 30, replace=False)
    spiked[rows] += np.resize([28, -28], 30)
    clean, robust = mhe.tune(y=y, **WALK), mhe.tune(y=spiked, **WALK, outliers=5)
    assert robust.outliers[rows].all() and robust.outliers.sum() <= 33
    assert_allclose([robust.Q, robust.R], [clean.Q, clean.R], rtol=0.1)
    assert mhe.tune(y=spiked, **WALK).R > 10 * clean.R


def test_the_steps_of_a_coarse_sensor_are_not_outliers():
    y = np.round(np.cumsum(np.random.default_rng(0).normal(0, 0.05, 400)))
    assert np.ptp(y) and not mhe.tune(y=y, **WALK, outliers=5).outliers.any()


def test_trouble_is_reported():
    with pytest.warns(mhe.EstimationWarning, match="stopped after 1 iter"):
        assert not mhe.tune(y=walk_readings(100), **WALK | {"Q": 1e6}, max_iterations=1).converged
    with pytest.warns(mhe.EstimationWarning, match="stuck sensor"):
        mhe.tune(y=np.zeros(30), **WALK | {"Q": 0, "P0": 0})
    x = ca.SX.sym("x")
    with pytest.raises(mhe.EstimationError, match="outputs are not finite at t = 0"):
        mhe.tune(mhe.Model(x=[x], next=[x], y=[ca.log(x)]), np.ones(9), x0=[-1], P0=1, Q=1, R=1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fit": ["x.nosie"]}, "Did you mean 'x.noise'"),
        ({"hold": ["Q", "R"]}, "nothing is left"),
        ({"fit": ["Q", "Q.scale"]}, "cannot go with"),
        ({"fit": 3}, "list of names"),
        ({"y": [1.0, np.nan, 2]}, "more readings"),
        ({"skip": 50}, "more readings"),
        ({"t": np.arange(20) / 2}, "whole periods"),
        ({"outliers": 0.5}, "outliers"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(mhe.InputError, match=words):
        mhe.tune(**{**WALK, "y": walk_readings(20), **options})


@pytest.mark.parametrize(
    ("name", "header", "order", "dt", "unidentifiable"),
    [
        ("apm_steps_1s.txt", 1, [0, 3, 4, 1, 2], 1, ()),
        ("apm_mhe_matlab_3s.txt", 0, [0, 3, 4, 1, 2], 3, ()),
        ("dowling_sine.csv", 1, [0, 1, 2, 3, 4], 1, ("alpha2",)),
        ("dowling_step.csv", 1, [0, 1, 2, 3, 4], 1, ("alpha2",)),
    ],
)
def test_tuning_calibrates_mhe_on_measured_lab_logs(measured, name, header, order, dt, unidentifiable):
    table = np.loadtxt(measured(f"tclab/{name}"), delimiter=",", skiprows=header, usecols=order)
    t, y, u = table[:, 0], table[:, 1:3], table[:, 3:]
    unknowns = {key: mhe.Unknown(sd) for key, sd in {"U": 5, "alpha1": 0.005, "alpha2": 0.005, "tau": 10}.items()}
    given = {"dt": dt, "x0": [*y[0], *y[0]], "P0": 1, "Q": mhe.sd(0.05, 0.05, 0.02, 0.02), "R": mhe.sd(0.15)}
    given |= {"model": tclab.build().replace(p0={"Ta": y[0].mean()}), "estimate": unknowns}
    tuning = mhe.tune(y=y, u=u, t=t, **given)
    guessed, tuned = mhe.MHE(**given), mhe.MHE(**tuning.arguments)
    before, after = guessed.run(y, u, t), tuned.run(y, u, t)
    print(f"{name}: NIS {consistency(before).nis:.2f} before, {consistency(after).nis:.2f} after")
    assert consistency(after).nis == pytest.approx(1, abs=0.2)
    assert tuple(key for key, fitted in tuning.fitted.items() if np.isinf(fitted.error)) == unidentifiable
    assert observability(guessed, before, u).unidentifiable == unidentifiable


def test_the_tanks_spill_what_they_cannot_hold():
    model = cascaded_tanks.build()
    low, high = (model.simulate([5, 5], [u, u], t=[0, 2e4], p={"k3": 0.1}).x[-1] for u in (2.5, 6))
    assert_allclose(low, [(0.04 * 2.5 / 0.05) ** 2, (0.04 * 2.5 / 0.1) ** 2], rtol=1e-3)
    through = 0.05 * np.sqrt(10)
    assert_allclose(high, [10, ((through + 0.5 * (0.24 - through)) / 0.1) ** 2], rtol=0.01)


def test_the_cascaded_tanks_benchmark(measured):
    table = np.loadtxt(measured("cascaded_tanks/dataBenchmark.csv"), delimiter=",", skiprows=1, usecols=range(4))
    u, u_test, y, y_test = table.T
    model = cascaded_tanks.build()
    unknowns = {name: mhe.Unknown(sd=abs(value) / 2 or 0.1) for name, value in model.p0.items()}
    sensor = ["offset", "gain", "bend", "jump", "jump_at", "jump_width"]
    record = {"y": y, "u": u, "fit": ["R", "p", "x0"]}
    flows = mhe.tune(model, **record, dt=4, x0=[5, 5], P0=0, Q=0, R=0.01, estimate=unknowns, hold=sensor)
    whole = mhe.tune(**record, **flows.arguments)
    free_run = model.simulate(whole.x0, u_test, dt=4, p=whole.p).y[:, 0]
    rmse = np.sqrt(np.mean((free_run - y_test) ** 2))
    print(f"free-run RMSE: {whole['level.sd'].value:.3f} on the estimation record, {rmse:.3f} on the test record")
    assert rmse < 0.33
