"""Constrained nonlinear problems: against IPOPT, published figures, closed forms and a change of units."""

from itertools import product

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import SOLVERS, reactor, reactor_data, walk

import mhe
from mhe.models.plants import batch_reactor

SCHEMES = ["collocation", mhe.Collocation(2, "legendre"), "shooting"]
BATCH = {"dt": 0.25, "x0": [0, 0, 4], "P0": 0.25, "Q": 1e-6, "R": 0.0625}
STRICT = mhe.SQP(fallback=False)


def batch_data(seed, samples=60):
    return batch_reactor.build().simulate(
        [0.5, 0.05, 0], dt=0.25, samples=samples, Q=1e-6, R=0.0625, seed=seed, clip=True
    )


def tank(kind=ca.SX):
    """A DAE: the outflow q solves q |q| + q = k · level."""
    level, heat, q, feed, k = (kind.sym(name) for name in ("level", "heat", "q", "feed", "k"))
    model = mhe.Model(
        x=[level, heat],
        z=[q],
        u=[feed],
        p=[k],
        p0=[2],
        z0=[1],
        ode=[feed - q, 1 - q * heat],
        alg=[q**3 + q - k * level],
        y={"q": q, "heat": heat},
        bounds={"q": (None, 1.05), "heat": (0.93, None)},
    )
    return model, {"dt": 0.3, "x0": [0.5, 1.5], "P0": 0.2, "Q": 1e-3, "R": 0.01}


@pytest.mark.parametrize("scheme", SCHEMES, ids=["radau", "legendre", "shooting"])
def test_sqp_and_ipopt_agree_on_a_bounded_ode(scheme):
    y, model = batch_data(0, 12).y, batch_reactor.build()
    fast, exact = (
        mhe.MHE(model, horizon=5, solver=s, discretization=scheme, **BATCH).run(y) for s in (STRICT, "ipopt")
    )
    assert any(fast.at_bound)
    assert fast.x.min() >= 0
    assert_allclose(fast.x, exact.x, atol=2e-5)
    assert_allclose(fast.P, exact.P, atol=2e-5)


@pytest.mark.parametrize(
    ("scheme", "kind"),
    [*product(SCHEMES, [ca.SX]), ("collocation", ca.MX)],
    ids=["radau", "legendre", "shooting", "MX"],
)
def test_sqp_and_ipopt_agree_on_a_constrained_dae(scheme, kind):
    model, tuning = tank(kind)
    data = model.simulate([1, 1], np.full(15, 1.15), dt=0.3, R=0.01, seed=1)
    level, heat = ca.vertsplit(model.x)
    options = {"constraints": [level * heat <= 1.05], "estimate": {"k": mhe.Unknown(0.3, drift=0.01)}, **tuning}
    fast, exact = (
        mhe.MHE(model, horizon=4, solver=s, discretization=scheme, **options).run(data.y, data.u)
        for s in (STRICT, "ipopt")
    )
    assert fast["q"].max() == pytest.approx(1.05, abs=1e-6)
    assert (fast["level"] * fast["heat"]).max() == pytest.approx(1.05, abs=1e-6)
    assert_allclose(fast["q"] ** 3 + fast["q"], fast["k"] * fast["level"], atol=1e-9)
    assert_allclose(fast.mean, exact.mean, atol=2e-5)


def test_a_short_horizon_is_nearly_as_good_as_full_information(sized):
    model, errors = batch_reactor.build(), {"mhe": [], "fie": []}
    # One run's ratio lies anywhere from 0.6 to 1.7, so several are pooled.
    for seed in range(sized(12, 4)):
        data = batch_data(seed, sized(60, 30))
        short = mhe.MHE(model, horizon=5, **BATCH).run(data.y)
        assert short.x.min() >= 0
        errors["mhe"].append((short.x - data.x)[10:])
        errors["fie"].append((mhe.FIE(model, **BATCH).run(data.y).x - data.x)[10:])
    assert np.linalg.norm(errors["mhe"]) <= 1.3 * np.linalg.norm(errors["fie"])


def test_reference_values_of_the_batch_reactors():
    model = batch_reactor.build()
    y = model.simulate([0.5, 0.05, 0], dt=0.25, samples=121).y
    ekf = mhe.EKF(model, **BATCH).run(y)
    expected = [[-1.14991, -1.14991, 2.85009], [-0.01863, -0.57556, 1.50618], [-0.03081, -0.28231, 1.17283]]
    assert_allclose(ekf.x[[0, 20, 120]], expected, atol=2e-4)
    full = mhe.FIE(model, **{**BATCH, "x0": [1, 0, 4]}).smooth(y[:21])
    assert_allclose(full.x[-1], [0.05191, 0.31801, 0.54944], atol=2e-5)
    model = batch_reactor.build(1)
    y = model.simulate([3, 1], dt=0.1, samples=11).y
    full = mhe.FIE(model, dt=0.1, x0=[0.1, 4.5], P0=36, Q=1e-6, R=0.01).run(y)
    assert_allclose(full.x[-1], [1.5278, 1.7390], atol=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_parameter_is_found_within_its_stated_uncertainty(solver):
    (model, tuning), data = reactor(), reactor_data(50, p={"UA": 5.5e4})
    history = mhe.MHE(model, solver=solver, estimate={"UA": mhe.Unknown(1e4)}, **tuning).run(data.y, data.u)
    assert abs(history.p["UA"][-1] - 5.5e4) < 3 * history.sd("UA")[-1] < 3000


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("factors", [(1e6, 1e-6), (1e-9, 1e5)])
def test_units_do_not_change_the_answer(solver, factors):
    (model, tuning), data, scale = reactor(), reactor_data(10), np.array(factors)
    x = ca.SX.sym("x", 2)
    ode = scale * model.dynamics(x / scale, [], model.u, 5e4)[0]
    scaled = mhe.Model(x=x, u=model.u, ode=ode, y=[x[1]], bounds={"x_0": (0, 0.85 * scale[0])})
    converted = {key: tuning[key] * scale**2 for key in ("P0", "Q")}
    converted |= {"dt": 0.05, "x0": tuning["x0"] * scale, "R": 0.25 * scale[1] ** 2}
    plain = mhe.MHE(model, horizon=4, solver=solver, bounds={"cA": (0, 0.85)}, **tuning).run(data.y, data.u)
    other = mhe.MHE(scaled, horizon=4, solver=solver, **converted).run(data.y * scale[1], data.u)
    assert any(plain.at_bound)
    assert_allclose(other.x / scale, plain.x, rtol=1e-7)


@pytest.mark.parametrize("scheme", SCHEMES, ids=["radau", "legendre", "shooting"])
@pytest.mark.parametrize("solver", SOLVERS)
class TestEverySolverAndScheme:
    def test_the_sensor_sees_the_nodes_own_algebraic_variable(self, solver, scheme):
        x, z = ca.SX.sym("x"), ca.SX.sym("z")
        model = mhe.Model(x=[x], z=[z], ode=[-x], alg=[z - x**2], y=[z], z0=[4])
        estimator = mhe.MHE(model, dt=1, x0=2, P0=1, Q=1e-8, R=1e-8, solver=solver, discretization=scheme)
        history = estimator.run([4, 4 * np.exp(-2)])
        assert (history["x"][1], history["z"][1]) == pytest.approx((0.73576, 0.54134), abs=1e-5)

    def test_the_algebraic_branch_is_kept(self, solver, scheme):
        x, z = ca.SX.sym("x"), ca.SX.sym("z")
        model = mhe.Model(x=[x], z=[z], ode=[0.1 * (9 - x)], alg=[z**2 - x], y=[x], z0=[-3])
        estimator = mhe.MHE(model, dt=1, horizon=2, x0=9, P0=1, Q=0.1, R=0.1, solver=solver, discretization=scheme)
        history = estimator.run(9 + 0.3 * np.sin(np.arange(8)))
        assert_allclose(history["z"], -np.sqrt(history["x"]))
        assert_allclose(estimator.window()["z"], -np.sqrt(estimator.window()["x"]))

    def test_soft_bound(self, solver, scheme):
        soft = [mhe.Constraint("x", upper=1, weight=2)]
        estimator = walk(continuous=True, solver=solver, discretization=scheme, constraints=soft)
        assert estimator.update(4)["x"] == pytest.approx(1.5)
        estimator.predict()
        # Minimising both nodes' terms by hand: 5a − b = 6 and 4b − a = 6.
        assert estimator.update(4)["x"] == pytest.approx(36 / 19)


@pytest.mark.parametrize("solver", SOLVERS)
class TestEverySolver:
    def test_a_step_stops_at_the_bound(self, solver):
        estimator = walk(solver=solver, bounds={"x": (None, 1)}, P0=0.5, Q=0.5)
        estimator.predict()
        estimate = estimator.update(4)
        assert 1 - 1e-7 < estimate["x"] <= 1
        assert estimate.status == "ok; at bound: x"
        estimator.predict()
        assert estimator.update(-4)["x"] < 0

    def test_an_unknown_on_its_bound_is_flagged(self, solver):
        x, gain = ca.SX.sym("x"), ca.SX.sym("gain")
        model = mhe.Model(x=[x], p=[gain], p0=[0.5], next=[gain], y=[x])
        unknown = {"gain": mhe.Unknown(1, bounds=(0, 1))}
        history = mhe.MHE(model, horizon=3, x0=0, P0=1, Q=0.1, R=0.1, estimate=unknown, solver=solver).run([3.0] * 12)
        assert history.at_bound[-1] == ("gain",)
        assert history.p["gain"][-1] == pytest.approx(1)
        assert history.cov[-1, 1, 1] > 0

    def test_equality_constraint(self, solver):
        model = mhe.Model.linear(np.eye(2))
        estimator = mhe.MHE(model, x0=[0.5, 0.5], P0=1, Q=1, R=1, solver=solver, constraints=[ca.sum1(model.x) == 1])
        assert_allclose(estimator.update([2, 1]).x, [0.75, 0.25], atol=1e-8)
        estimator.predict()
        assert estimator.update([-3, 0]).x.sum() == pytest.approx(1)

    def test_a_root_is_never_taken_beyond_its_bound(self, solver, sized):
        x, u = ca.SX.sym("x"), ca.SX.sym("u")
        model = mhe.Model(x=[x], u=[u], ode=[u - ca.sqrt(x)], y=[x], bounds={"x": (0, None)})
        # At the root's infinite slope the integrator takes its most steps, so on NumPy few nodes may lie there.
        horizon, y = sized((3, [-0.3, -0.2, -0.3, 0.1, 0.2, 0.25, 0.25, 0.25]), (1, [-0.3, 0.2, 0.25, 0.25]))
        estimator = mhe.MHE(model, dt=0.2, horizon=horizon, x0=0.1, P0=1, Q=0.01, R=0.01, solver=solver)
        history = estimator.run(y, np.full(len(y), 0.5))
        assert history.x.min() >= 0
        assert history["x"][-1] == pytest.approx(0.25, abs=0.03)


def test_the_line_search_tames_an_overshooting_step():
    x = ca.SX.sym("x")
    model = mhe.Model(x=[x], next=[x], y=[ca.atan(x)])
    estimate = mhe.MHE(model, x0=3, P0=1e4, Q=1, R=1e-4, solver=STRICT).update(0)
    assert estimate["x"] == pytest.approx(0, abs=1e-6)


def test_ipopt_takes_over_where_gauss_newton_cannot_start():
    x = ca.SX.sym("x")
    model = mhe.Model(x=[x], next=[x], y=[x])
    # At x = 0.1 the linearised constraint asks for x ≥ 5, which the bound forbids.
    options = {"x0": 0.1, "P0": 1, "Q": 1, "R": 1, "constraints": [x**2 >= 1], "bounds": {"x": (0, 2)}}
    estimate = mhe.MHE(model, **options).update(0.5)
    assert estimate.ok
    assert "IPOPT" in estimate.status
    assert estimate["x"] == pytest.approx(1)


def test_the_advanced_step_error_is_second_order_in_the_surprise():
    model, y = batch_reactor.build(1), [4.1, 3.3, 3.6, 2.9]
    tuning = {"dt": 0.5, "horizon": 6, "x0": [2.5, 1.5], "P0": 1, "Q": 0.01, "R": 0.04}

    def error(surprise):
        estimates = []
        for solver in ("advanced-step", mhe.SQP(tolerance=1e-10)):
            estimator = mhe.MHE(model, solver=solver, **tuning)
            estimator.run(y)
            estimator.predict()
            estimates.append(estimator.update(estimator.window().x[-1].sum() + surprise).x)
        return np.linalg.norm(estimates[0] - estimates[1])

    surprises = 0.4 / 2.0 ** np.arange(6)
    assert np.polyfit(np.log(surprises), np.log([error(s) for s in surprises]), 1)[0] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_iterations": 1}, "iteration cap"),
        ({"cost_tolerance": 1e3}, "cost tolerance"),
        ({"time_budget": 0}, "time budget"),
    ],
)
def test_suboptimal_estimates_respect_the_bounds_and_say_so(options, reason):
    data = batch_data(2)
    history = mhe.MHE(batch_reactor.build(), solver=mhe.SQP(**options), **BATCH).run(data.y)
    assert history.ok.all()
    assert history.x.min() >= 0
    assert history.iterations.max() <= 2
    assert any(reason in status for status in history.status)
    assert_allclose(history.x[-1], data.x[-1], atol=0.03)


def test_timing_is_given_on_request():
    assert walk().update(1).timing is None
    timing = walk(timing=True, horizon=1).run([1, 2, 3, 4]).timing
    assert {"update", "predict", "linearise", "factorise", "arrival"} <= set(timing)
    assert (timing["update"] > timing["substitute"]).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_false_minimum_on_a_bound_does_not_hold_the_estimate(solver, sized):
    model = batch_reactor.build(1)
    for seed in range(sized(5, 1)):
        data = model.simulate([3, 1], dt=0.1, samples=30, Q=1e-6, R=0.01, seed=seed)
        history = mhe.MHE(model, dt=0.1, x0=[0.1, 4.5], P0=36, Q=1e-6, R=0.01, solver=solver).run(data.y)
        assert_allclose(history.x[20:], data.x[20:], atol=0.25)
