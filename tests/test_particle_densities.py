"""The parts of the particle arrival costs: moving the points, finding their clusters, and the mixture's algebra."""

import cProfile
import pstats
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import multivariate_normal, truncnorm
from test_implementations import needs_compiler, python_calls
from truth import reactor, reactor_data

import mhe
from mhe._recursions.box import Box
from mhe._recursions.cloud import Cloud, explicit_twin
from mhe._recursions.clusters import Clusters
from mhe.models.system import System


@pytest.mark.parametrize(("rate", "explicit"), [(1, True), (1e4, False)], ids=["mild", "stiff"])
def test_points_take_explicit_steps_unless_the_model_is_stiff(rate, explicit, uncompiled):
    x, u, k, c = (ca.SX.sym(name) for name in "xukc")
    model = mhe.Model(x=[x], u=[u], p=[k, c], p0={"k": rate, "c": 2}, ode=[k * (c * u - x)], y=[x])
    unknowns = {"k": mhe.Unknown(0.1), "u": mhe.Disturbance(0.1)}
    system = System(model, dt=0.2, x0=1, P0=1, Q=1, R=1, estimate=unknowns)
    start, speed, push = points = np.random.default_rng(0).uniform(0.5, 1.5, (3, 20)) * [[1], [rate], [1]]
    cloud, rest = Cloud(system, 20, explicit_twin(system)), 2 * (3 + push)
    moved = cloud.move(points, np.zeros(0), np.array([3.0]), 0.2)
    assert_allclose(moved, [rest + (start - rest) * np.exp(-0.2 * speed), speed, push], rtol=1e-4)
    assert (cloud.waiting == 0) == explicit


def test_a_stated_discretisation_is_kept():
    model, tuning = reactor()
    assert explicit_twin(System(model, **tuning, discretization=mhe.Collocation(1, steps=1))) is None


@pytest.mark.parametrize(("apart", "share"), [(6, 0.5), (1e3, 0.3), (60, 0.01)])
def test_two_clusters_are_found_however_far_apart_or_light(apart, share):
    rng = np.random.default_rng(0)
    far = rng.random(3000) < share
    points = rng.normal(size=(2, 3000)) + apart * np.outer([0.6, 0.8], far)
    fit = Clusters(points, np.full(3000, 1 / 3000))
    found = fit.frame.actual(fit.mixture.means.T).T
    assert_allclose(found[found[:, 0].argsort()], [points[:, side].mean(axis=1) for side in (~far, far)], atol=0.02)


@pytest.mark.parametrize(("lower", "upper"), [(0, np.inf), (-np.inf, -90), (0.5, 4), (-2, 1.5), (81, 82)])
def test_a_draw_within_bounds_has_the_truncated_gaussians_moments_and_mass(lower, upper):
    box, exact = Box(np.array([lower]), np.array([upper])), truncnorm((lower - 1) / 2, (upper - 1) / 2, 1, 2)
    points, logs = box.draw(np.ones((1, 20_000)), np.array([[2.0]]), np.random.default_rng(0))
    assert_allclose([points.mean(), points.std()], [exact.mean(), exact.std()], rtol=0, atol=0.04 * exact.std())
    assert_allclose(logs, multivariate_normal(1, 4).logpdf(exact.mean()) - exact.logpdf(exact.mean()))


def test_a_mixtures_cost_slope_and_peaks_are_those_of_its_density():
    rng, origin = np.random.default_rng(1), np.array([1e6, -3])
    means = origin + np.repeat([[0, 0], [9, 4]], [30, 20], axis=0) + 0.3 * rng.normal(size=(50, 2))
    covs, weights = np.repeat([[[1, 0.6], [0.6, 1]], [[2, -1], [-1, 3]]], [30, 20], axis=0), rng.random(50)
    mixture, parts = mhe.Mixture(weights, means, covs), list(map(multivariate_normal, means - origin, covs))

    def cost(offset):
        return -np.log(2 * np.pi * weights @ [part.pdf(offset) for part in parts])

    at, nudges = np.array([1.0, 0.5]), 1e-5 * np.eye(2)
    assert mixture.cost(origin + at) == pytest.approx(cost(at))
    mean, cov = mixture.local(origin + at)
    slope = [(cost(at + nudge) - cost(at - nudge)) / 2e-5 for nudge in nudges]
    assert_allclose(np.linalg.solve(cov, origin + at - mean), slope, rtol=1e-6)
    assert_allclose(mixture.modes - origin, [minimize(cost, start).x for start in ([0, 0], [9, 4])], atol=0.02)


@pytest.mark.parametrize("arrival", ["enkf", "particle", "mixture", "kde"])
def test_a_continuous_models_checkpoint_continues_bit_for_bit(arrival, tmp_path):
    (model, tuning), data = reactor(), reactor_data(16)
    first, second = (mhe.MHE(model, horizon=1, arrival=arrival, samples=400, **tuning) for _ in range(2))
    first.run(data.y[:8], data.u[:8])
    first.save(tmp_path / "state")
    second.restore(tmp_path / "state")
    assert_array_equal(*(estimator.run(data.y[8:], data.u[8:]).values for estimator in (first, second)))


@pytest.mark.parametrize(
    ("kind", "most"), [(mhe.ParticleArrival, 200), (mhe.MixtureArrival, 330), (mhe.KDEArrival, 1100)]
)
def test_a_sample_makes_few_calls(kind, most):
    (model, tuning), data, profile = reactor(), reactor_data(50), cProfile.Profile()

    @dataclass
    class Counted:
        follower: object = None

        def start(self, system, prior):
            return Counted(kind().start(system, prior))

        def advance(self, prior, leaving):
            return profile.runcall(self.follower.advance, prior, leaving)

    estimator = mhe.MHE(model, horizon=1, arrival=Counted(), **tuning)
    if not estimator._engine:
        pytest.skip("needs a C compiler")
    estimator.run(data.y[:20], data.u[:20])
    profile.clear()
    estimator.run(data.y[20:], data.u[20:])
    assert pstats.Stats(profile).total_calls < 30 * most


@needs_compiler
@pytest.mark.parametrize(("arrival", "most"), [("enkf", 150), ("particle", 150), ("mixture", 180), ("kde", 660)])
def test_a_whole_sample_makes_few_python_calls(arrival, most, no_collections):
    (model, tuning), data = reactor(), reactor_data(50)
    estimator = mhe.MHE(model, horizon=1, arrival=arrival, **tuning)
    rows = zip(data.y, data.u, strict=True)
    calls = [python_calls(lambda y=y, u=u: (estimator.update(y), estimator.predict(u))) for y, u in rows]
    assert np.mean([len(names) for names in calls[20:]]) < most
