import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import PCA
from truth import Linear, reactor, reactor_data

import mhe

SNAPSHOTS = np.random.default_rng(0).normal(size=(30, 3)) * [3, 1, 0.01] + [5, 6, 7]
MODEL = mhe.Model.linear(0.5 * np.eye(3))


@given(seed=st.integers(0, 1000), kept=st.integers(1, 3))
def test_components_match_scikit_learn(seed, kept):
    rng = np.random.default_rng(seed)
    X, scale = rng.normal(size=(12, 3)) @ rng.normal(size=(3, 3)) + 100, rng.uniform(0.1, 10, 3)
    reduction, pca = mhe.reduce(MODEL, X, kept, scale=scale), PCA(kept, svd_solver="full").fit(X / scale)
    assert reduction.expand(reduction.project(X)) == pytest.approx(
        pca.inverse_transform(pca.transform(X / scale)) * scale
    )
    assert reduction.explained[:kept] == pytest.approx(np.cumsum(pca.explained_variance_ratio_))


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_keeping_every_component_changes_nothing(kind):
    (model, tuning), log = reactor(kind), reactor_data()
    reduction = mhe.reduce(model, log, 2, scale={"cA": 0.01, "T": 2})
    estimate = {"UA": mhe.Unknown(sd=1e3)}
    small = {"x0": reduction.project(tuning["x0"]), **{key: reduction.covariance(tuning[key]) for key in ("P0", "Q")}}
    found = reduction.expand(mhe.EKF(reduction.model, **{**tuning, **small}, estimate=estimate).run(log.y, log.u))
    expected = mhe.EKF(model, **tuning, estimate=estimate).run(log.y, log.u)
    assert found.mean == pytest.approx(expected.mean, rel=1e-5)
    assert found.sd("cA") == pytest.approx(expected.sd("cA"), rel=1e-3)
    assert found.innovation == pytest.approx(expected.innovation, abs=1e-3)


def test_a_discrete_model_keeps_its_mean():
    problem = Linear.random(0)
    model = mhe.Model.linear(problem.A, problem.B, problem.C, problem.D)
    reduction = mhe.reduce(model, SNAPSHOTS, 3)
    assert reduction.model.simulate(reduction.project([1, 2, 3]), problem.u).y == pytest.approx(
        model.simulate([1, 2, 3], problem.u).y
    )


def test_a_conserved_total_is_dropped_exactly_from_a_dae():
    a, b, c, rate = map(ca.SX.sym, ("a", "b", "c", "rate"))
    model = mhe.Model(
        x=[a, b, c], z=[rate], alg=[rate - a**2], ode=[-rate, rate - b, b], y=[c], bounds={"rate": (0, 9)}
    )
    runs = [model.simulate(start, dt=0.2, samples=20) for start in ([2, 0, 0], [0.5, 1.5, 0])]
    reduction = mhe.reduce(model, runs, variance=1 - 1e-10)
    assert reduction.model.states == ("mode_0", "mode_1") and reduction.model.bounds == {"rate": (0, 9)}
    modes = reduction.model.simulate(reduction.project({"a": 1, "b": 0.5, "c": 0.5}), dt=0.2, samples=20).x
    assert reduction.expand(modes) == pytest.approx(model.simulate([1, 0.5, 0.5], dt=0.2, samples=20).x, abs=1e-6)


def test_the_covariance_includes_what_was_left_out(uncompiled):
    reduction = mhe.reduce(MODEL, SNAPSHOTS, 1)
    spread = np.cov(SNAPSHOTS.T)
    estimate = mhe.KF(reduction.model, x0=[0], P0=reduction.covariance(spread), Q=0, R=1).update(None)
    assert pytest.approx(spread) == reduction.expand(estimate).P
    assert reduction.expand(estimate)["x_1"] == pytest.approx(SNAPSHOTS[:, 1].mean())


def test_the_full_states_bounds_become_constraints():
    reduction = mhe.reduce(MODEL.replace(bounds={"x_0": (4, None)}), SNAPSHOTS)
    tuning = {"horizon": 2, "x0": [0, 0], "P0": 100, "Q": 1, "R": 1}
    assert reduction.expand(mhe.MHE(reduction.model, **tuning).update([0, 6, 7])).x[0] < 1
    bounded = mhe.MHE(reduction.model, **tuning, constraints=reduction.constraints)
    assert reduction.expand(bounded.update([0, 6, 7])).x[0] == pytest.approx(4, abs=1e-6)


@pytest.mark.parametrize(
    ("snapshots", "options", "message"),
    [
        (SNAPSHOTS.T, {}, "snapshots: expected a row a sample"),
        (SNAPSHOTS[:1], {}, "at least 2 rows"),
        (SNAPSHOTS * [1, np.nan, 1], {}, "x_1 is NaN"),
        (np.full((9, 3), 0.1), {}, "do not vary"),
        (SNAPSHOTS[:3], {"states": 3}, "2 directions only"),
        (SNAPSHOTS, {"states": 4}, "states: expected"),
        (SNAPSHOTS, {"states": 1, "variance": 0.9}, "one or the other"),
        (SNAPSHOTS, {"variance": 99}, "at most 1"),
        (SNAPSHOTS, {"scale": [1, 0, 1]}, "0 for x_1"),
    ],
)
def test_bad_arguments(snapshots, options, message):
    with pytest.raises(mhe.InputError, match=message):
        mhe.reduce(MODEL, snapshots, **options)


def test_a_result_of_another_model_is_refused():
    with pytest.raises(mhe.InputError, match="result of the reduced model"):
        mhe.reduce(MODEL, SNAPSHOTS).expand(mhe.KF(MODEL, x0=[0, 0, 0], P0=1, Q=1, R=1).update(None))
