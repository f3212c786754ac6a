import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg
from truth import Linear, reactor, reactor_data, walk

import mhe
from mhe.diagnostics import consistency, observability, whiteness


def walk_readings(rows=1500):
    rng = np.random.default_rng(1)
    return np.cumsum(rng.normal(size=rows)) + rng.normal(size=rows)


def test_ljung_box_by_hand():
    # Lag 1: −9/10. Lag 2: 8/10. Q = 10 · 12 · (0.81/9 + 0.64/8) = 20.4, and P(χ²₂ > Q) = exp(−Q/2).
    result = whiteness(np.resize([2.0, -2], 10), np.full(10, 4.0))["y_0"]
    assert_allclose(result.autocorrelation, [-0.9, 0.8])
    assert_allclose([result.statistic, result.p_value], [20.4, np.exp(-10.2)])
    assert result.passed is False and "not white" in str(result)


def test_the_right_tuning_passes_and_wrong_ones_fail():
    y = walk_readings()
    right, sluggish, timid = (walk(mhe.KF, **tuning).run(y) for tuning in ({}, {"Q": 0.05}, {"Q": 4, "R": 4}))
    assert whiteness(right)["x"].passed and consistency(right).passed
    assert not whiteness(sluggish)["x"].passed and "too confident" in str(consistency(sluggish))
    assert whiteness(timid)["x"].passed and "too cautious" in str(consistency(timid))
    assert consistency(timid).nis == pytest.approx(0.25, rel=0.1)


def test_false_alarms_come_at_the_stated_rate_with_correlated_and_missing_readings():
    rng, cov = np.random.default_rng(0), np.array([[4, 1.9], [1.9, 1]])
    verdicts = []
    for _ in range(400):
        errors = rng.multivariate_normal([0, 0], cov, 150)
        errors[rng.random(errors.shape) < 0.2] = np.nan
        full = np.broadcast_to(cov, (150, 2, 2))
        tests = [consistency(errors, spread, level=0.1) for spread in (full, np.diagonal(full, 0, 1, 2))]
        verdicts.append([test.passed for test in (*tests, whiteness(errors, full, lags=5, level=0.1)["y_1"])])
    assert_allclose(np.mean(verdicts, axis=0), 0.9, atol=0.04)


def test_a_history_and_bare_arrays_agree():
    history = Linear.random(3, samples=120).estimator(mhe.KF).run(Linear.random(3, samples=120).y, np.zeros(120))
    joint = consistency(history, skip=5)
    assert joint.nis == pytest.approx(np.nansum(history.nis[5:]) / np.isfinite(history.y[5:]).sum())
    arrays = history.innovation, np.diagonal(history.innovation_cov, 0, 1, 2)
    assert consistency(*arrays, names=["a", "b"], skip=5).outputs["b"] == joint.outputs["y_1"]
    assert whiteness(*arrays)["y_0"].statistic == whiteness(history)["y_0"].statistic


def test_too_little_data_gives_no_verdict():
    history = walk(mhe.KF).run([np.nan, np.nan])
    assert consistency(history).passed is None and whiteness(history)["x"].passed is None
    assert whiteness(np.zeros(50), np.ones(50))["y_0"].passed is None


@pytest.mark.parametrize("test", [whiteness, consistency])
@pytest.mark.parametrize(
    ("arguments", "options", "word"),
    [
        (([1.0, 2],), {}, "variances"),
        (([1.0, 2], [1.0]), {}, "shapes"),
        (([1.0, 2], [1.0, 0]), {}, "above 0"),
        (([1.0, 2], [1.0, 1]), {"names": ["a", "b"]}, "names"),
        (([1.0, 2], [1.0, 1]), {"level": 5}, "level"),
    ],
)
def test_bad_innovations_are_refused(test, arguments, options, word):
    with pytest.raises(mhe.InputError, match=word):
        test(*arguments, **options)


def hidden(A, C, rows=30, units=None):
    """The verdict on a linear system whose states are expressed in `units`."""
    units = np.ones(len(A)) if units is None else np.array(units)
    model = mhe.Model.linear(units[:, None] * np.array(A) / units, None, np.array(C) / units)
    estimator = mhe.KF(model, x0=0 * units, P0=units**2, Q=0.01 * units**2, R=1)
    return observability(estimator, np.zeros((rows, len(model.outputs))))


@pytest.mark.parametrize(("pole", "decays"), [(0.5, True), (0.999, True), (1, False), (-1, False), (1.2, False)])
@pytest.mark.parametrize("rows", [3, 400])
def test_a_hidden_state_is_named_with_its_fate(pole, decays, rows):
    result = hidden([[1.1, 0], [1, pole]], [[1, 0]], rows)
    assert [(mode.names, mode.decays) for mode in result.modes] == [(("x_1",), decays)]
    assert result.detectable == decays and not result.observable and not result.unidentifiable


@given(st.integers(0, 1000), st.sampled_from([0.7, 1.0, 1.3]), st.lists(st.integers(-6, 6), min_size=3, max_size=3))
def test_the_kalman_decomposition_is_recovered_in_any_units(uncompiled, seed, pole, powers):
    rng, units = np.random.default_rng(seed), 10.0 ** np.array(powers)
    turn = linalg.qr(rng.normal(size=(3, 3)))[0]
    A = turn @ np.array([[1.05, 0.5, 0], [0, 0.6, 0], [*rng.normal(size=2), pole]]) @ turn.T
    (mode,) = hidden(A, np.array([[1, 0, 0]]) @ turn.T, 200, units).modes
    direction = np.array([mode.direction.get(f"x_{i}", 0) for i in range(3)]) / units
    assert abs(direction @ turn[:, 2]) == pytest.approx(np.linalg.norm(direction), rel=1e-5)
    assert mode.decays == (pole < 1)


def test_lasting_and_decaying_modes_are_told_apart():
    result = hidden([[0.9, 0, 0], [0, 1, 0], [0, 1, 0.5]], [[1, 0, 0]])
    assert [(mode.names, mode.decays) for mode in result.modes] == [(("x_1",), False), (("x_2",), True)]


def lag(kind, **options):
    x, u, a, b, c = (ca.SX.sym(name) for name in "xuabc")
    model = mhe.Model(x=[x], u=[u], p=[a, b, c], p0={"a": 1, "b": 2, "c": 1}, ode=[a * b * u - x], y={"y": c * x})
    run = model.simulate([1], np.sin(np.arange(80) / 3), dt=0.2, p={"a": 1.5}, Q=1e-4, R=1e-4, seed=0)
    return kind(model, dt=0.2, x0=[1], P0=1, Q=1e-4, R=1e-4, **options), run


def test_a_product_of_parameters_is_found_although_the_estimates_moved():
    estimator, run = lag(mhe.MHE, estimate=dict.fromkeys("ab", mhe.Unknown(sd=1)))
    history = estimator.run(run.y, run.u)
    for result in (
        observability(estimator),
        observability(estimator, history, run.u),
        observability(estimator, run.y, run.u),
    ):
        (mode,) = result.modes
        assert mode.direction["a"] / mode.direction["b"] == pytest.approx(
            -history["a"][-1] / history["b"][-1], rel=1e-4
        )
        assert set(result.unidentifiable) == {"a", "b"} and not result.detectable


def test_a_symmetry_between_a_state_and_parameters_is_found():
    estimator, run = lag(mhe.EKF, estimate=dict.fromkeys("ac", mhe.Unknown(sd=1)))
    (mode,) = observability(estimator, estimator.run(run.y, run.u), run.u).modes
    assert set(mode.names) == {"x", "a", "c"} and not mode.decays


def test_the_window_can_be_blind_where_the_log_is_not():
    estimator, run = lag(mhe.MHE, estimate={"a": mhe.Unknown(sd=1)})
    u = np.where(np.arange(80) < 40, 1.0, 0)
    history = estimator.run(run.model.simulate([1], u, dt=0.2).y, u)
    assert observability(estimator, history, u).observable
    assert observability(estimator).unidentifiable == ("a",)
    assert "Not identifiable: a." in str(observability(estimator))


def test_a_sensor_counts_only_where_it_was_read():
    estimator = mhe.KF(mhe.Model.linear(np.eye(2)), x0=[0, 0], P0=1, Q=1, R=1)
    y = np.column_stack([np.zeros(200), np.full(200, np.nan)])
    assert observability(estimator, y).unobservable == ("x_1",)
    y[-1, 1] = 0
    assert observability(estimator, y).observable


def test_the_reactor_is_observable_and_the_estimator_is_left_alone():
    (model, tuning), run = reactor(), reactor_data()
    twins = [mhe.MHE(model, **tuning, estimate={"UA": mhe.Unknown(sd=1e4)}) for _ in range(2)]
    history = twins[0].run(run.y[:30], run.u[:30])
    twins[1].run(run.y[:30], run.u[:30])
    assert observability(twins[0], history, run.u[:30]).observable and observability(twins[0]).observable
    assert_allclose(*(twin.run(run.y[30:], run.u[30:]).mean for twin in twins), rtol=1e-12)


def test_bad_logs_are_refused():
    estimator, run = lag(mhe.EKF)
    for arguments, word in [
        ((), "window"),
        ((run.y,), "inputs"),
        ((run.y, run.u[1:]), "rows"),
        ((walk().run([1.0]),), "other"),
    ]:
        with pytest.raises(mhe.InputError, match=word):
            observability(estimator, *arguments)


def test_a_constraint_is_not_a_sensor():
    model = mhe.Model.linear(np.eye(2), C=[[1, 0]])
    estimator = mhe.MHE(model, x0=[0, 0], P0=1, Q=1, R=1, constraints=[model.x[0] + model.x[1] <= 2])
    history = estimator.run([1.0, 2, 3])
    assert observability(estimator).unobservable == observability(estimator, history).unobservable == ("x_1",)
