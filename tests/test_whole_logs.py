"""The EKF crosses a log in blocks of rows, and smooths in batches. Neither may show in the results."""

import cProfile
import pstats

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from truth import Linear, reactor, reactor_data, walk

import mhe
from mhe._base import kalman


@pytest.mark.parametrize("nodes", [1, 4, 100])
def test_the_smoother_is_exact_across_its_batches(nodes, monkeypatch):
    monkeypatch.setattr(kalman, "BATCHED_NUMBERS", 9 * nodes)
    problem = Linear.random(0, samples=23)
    smoothed, (means, covs) = problem.estimator(mhe.KF).smooth(problem.y, problem.u), problem.smoothed()
    assert_allclose(smoothed.x, means, atol=1e-10)
    assert_allclose(smoothed.P, covs, atol=1e-10)


@pytest.mark.parametrize("stamped", [False, True])
def test_a_run_equals_its_rows_taken_singly(stamped):
    (model, tuning), data = reactor(), reactor_data(60)
    data.y[7], data.y[20], data.y[30:] = np.nan, 9999, data.y[30:] + 6
    t = 0.05 * np.cumsum(np.resize([1, 1, 0.9, 1, 1.1, 1, 3], 60)) if stamped else None
    whole, singly = (mhe.EKF(model, **tuning) for _ in range(2))
    for rows in (slice(45), slice(45, None)):
        log = data.y[rows], data.u[rows], t[rows] if stamped else None
        got, right = whole.run(*log), mhe.History.of(list(singly.replay(*log)))
        assert_array_equal(got.values, right.values)
        assert (got.status, got.t.tolist(), whole.t) == (right.status, right.t.tolist(), singly.t)
        assert not right.trusted.all()


def test_a_subclass_sees_every_row():
    class Doubling(mhe.KF):
        def update(self, y, u=None, t=None):
            return super().update(2 * y, u, t)

    assert_allclose(walk(Doubling).smooth([1, 2, 1.5, 2.5]).x[:, 0], [57 / 34, 103 / 34, 58 / 17, 143 / 34])


def test_smoothed_algebraic_variables_go_with_the_smoothed_states():
    x, z, u = (ca.SX.sym(name) for name in "xzu")
    model, held = mhe.Model(x=[x], z=[z], u=[u], alg=[z - x**2 - u], ode=[1 - z], y=[x]), np.linspace(0, 0.5, 8)
    smoothed = mhe.EKF(model, dt=0.1, x0=1, P0=1, Q=0.01, R=0.1).smooth(1 + 0.3 * np.sin(np.arange(8)), held)
    assert_allclose(smoothed["z"], smoothed["x"] ** 2 + held, rtol=1e-9)


def test_smoothing_makes_few_calls_a_row():
    (model, tuning), data = reactor(), reactor_data(300)
    estimator, profile = mhe.EKF(model, **tuning), cProfile.Profile()
    if not estimator._compiled:
        pytest.skip("needs a C compiler")
    profile.runcall(estimator.smooth, data.y, data.u)
    assert pstats.Stats(profile).total_calls < 10 * len(data.y)
