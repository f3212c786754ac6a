"""Learned MHE: against the Kalman filter, against the solver, and at the edges of what it knows."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import Linear

import mhe
from mhe.learned import LearnedMHE

PROBLEM = Linear.random(2, samples=400, missing=0)
MODEL = mhe.Model.linear(PROBLEM.A, PROBLEM.B, PROBLEM.C, PROBLEM.D)
TUNING = {**PROBLEM.tuning, "horizon": 15}


@pytest.fixture(scope="module")
def network():
    return LearnedMHE.fit(MODEL, [(PROBLEM.y, PROBLEM.u)], hidden=3, **TUNING).network


def answered(history):
    return np.array([status.startswith("ok; learned") for status in history.status])


def test_a_linear_model_gives_the_kalman_filter(network):
    history, (means, covs, innovations) = (
        LearnedMHE(MODEL, network=network, **TUNING).run(PROBLEM.y, PROBLEM.u),
        PROBLEM.filtered(),
    )
    assert answered(history)[300:].mean() == pytest.approx(network.coverage) and network.coverage > 0.7
    assert_allclose(history.x, means, atol=1e-3)
    assert_allclose(history.P, covs, atol=1e-3)
    assert_allclose(history.innovation, innovations, atol=2e-3)
    held_out = (history.x - means)[300:][answered(history)[300:]]
    assert_allclose(list(network.error.values()), np.sqrt((held_out**2).mean(axis=0)), rtol=1e-3)


@pytest.mark.parametrize("event", ["missing", "far", "skipped", "long", "twice", "input"])
def test_the_solver_takes_over_without_losing_or_repeating_a_reading(network, event):
    def drive(estimator):
        estimator.run(PROBLEM.y[:60], PROBLEM.u[:60])
        y, u = PROBLEM.y[60], PROBLEM.u[60]
        estimator.predict(PROBLEM.u[59] + 50 * (event == "input"), dt=3 if event == "long" else None)
        if event == "skipped":
            estimator.predict(u)
        if event == "twice":
            estimator.update(y + 0.1, u)
        return estimator.update({"missing": [np.nan, y[1]], "far": y + 100}.get(event, y), u)

    own, exact = drive(LearnedMHE(MODEL, network=network, **TUNING)), drive(mhe.KF(MODEL, **PROBLEM.tuning))
    assert own.ok and "learned" not in own.status
    assert ("outside the trained range" in own.status) == (event in ("far", "input"))
    assert_allclose(own.values, exact.values, atol=2e-3, rtol=1e-4)


def test_bounds_constraints_and_algebraic_variables_hold():
    x, z = ca.SX.sym("x"), ca.SX.sym("z")
    model = mhe.Model(x=[x], z=[z], ode=[-0.1 * x], alg=[z - 2 * x], y=[x], bounds={"x": (0, None)})
    tuning = {"dt": 1, "x0": [0.5], "P0": 1, "Q": 0.1, "R": 0.3, "horizon": 1, "constraints": z <= 1.6}
    y = np.random.default_rng(0).normal(0.2, 0.6, 250)
    history = LearnedMHE.fit(model, [(y, None)], hidden=4, **tuning).run(y)
    own = answered(history)
    assert history.x.min() == 0 and history["z"].max() <= 1.6 + 1e-6
    assert ("x",) in [names for names, learned in zip(history.at_bound, own, strict=True) if learned]
    assert_allclose(history["z"], 2 * history["x"], atol=1e-8)


@pytest.mark.parametrize("between", [False, True])
def test_the_network_and_a_checkpoint_survive_their_files(network, tmp_path, between):
    first = LearnedMHE(MODEL, network=pickle.loads(pickle.dumps(network)), **TUNING)
    first.save_network(tmp_path / "network")
    assert first.run(PROBLEM.y[:60], PROBLEM.u[:60]).status[-1] == "ok; learned"
    if between:
        first.predict(PROBLEM.u[59])
    first.save(tmp_path / "state")
    second = LearnedMHE(MODEL, network=tmp_path / "network", **TUNING).restore(tmp_path / "state")
    y = PROBLEM.y[60:99].copy()
    y[0 if between else 5] = np.nan
    assert_array_equal(second.run(y, PROBLEM.u[60:99]).values, first.run(y, PROBLEM.u[60:99]).values)
    assert second.network.error == network.error
    with pytest.raises(mhe.InputError, match="different estimator"):
        LearnedMHE(MODEL, network=tmp_path / "state", **TUNING)


def test_another_model_or_a_damaged_file_is_refused(network, tmp_path):
    LearnedMHE(MODEL, network=network, **TUNING).save_network(tmp_path / "network")
    other = mhe.Model.linear(0.9 * PROBLEM.A, PROBLEM.B, PROBLEM.C, PROBLEM.D)
    for given in (network, tmp_path / "network"):
        for model, tuning in ((other, TUNING), (MODEL, {**TUNING, "Q": 1})):
            with pytest.raises(mhe.InputError, match=r"another model|from a different"):
                LearnedMHE(model, network=given, **tuning)
    arrays = dict(np.load(tmp_path / "network"))
    np.savez(tmp_path / "cut.npz", **{**arrays, "state.outer": arrays["state.outer"][1:]})
    with pytest.raises(mhe.InputError, match="damaged"):
        LearnedMHE(MODEL, network=tmp_path / "cut.npz", **TUNING)


def test_the_network_keeps_no_window(network):
    estimator = LearnedMHE(MODEL, network=network, **TUNING)
    estimator.run(PROBLEM.y[:60], PROBLEM.u[:60])
    with pytest.raises(mhe.LateReadingError):
        estimator.update([0, 0], t=58)
    with pytest.raises(mhe.InputError, match="no window"):
        estimator.window()


@pytest.mark.parametrize(
    ("logs", "options", "message"),
    [
        ([], {}, "logs: expected a list"),
        ([PROBLEM.y], {}, r"logs\[0\]: expected a simulation or a pair"),
        ([(PROBLEM.y, None)], {}, r"logs\[0\]: u"),
        ([(PROBLEM.y[:40], PROBLEM.u[:40])], {}, "15 samples can be trained on"),
        (
            [(PROBLEM.y[:150], PROBLEM.u[:150]), (PROBLEM.y[:30], PROBLEM.u[:30] + 99)],
            {"hidden": 1},
            "no held-out sample",
        ),
        ([(PROBLEM.y, PROBLEM.u)], {"held_out": 1}, "held_out"),
    ],
)
def test_bad_logs_are_named(logs, options, message):
    with pytest.raises(mhe.InputError, match=message):
        LearnedMHE.fit(MODEL, logs, **options, **TUNING)
