"""Derivatives at rest and across switches, and optima on kinks, against closed forms and direct minimisation."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize

import mhe

x, v, z, k = (ca.SX.sym(name) for name in "xvzk")
WAYS = {
    "EKF": (mhe.EKF, {}),
    "shooting": (mhe.EKF, {"discretization": mhe.Shooting()}),
    "sqp": (mhe.MHE, {}),
    "ipopt": (mhe.MHE, {"solver": "ipopt"}),
}


def assert_flow(model, way, start, flow, **options):
    """Without noise or readings, one period takes a covariance P to J P Jᵀ, with J the derivative of `flow`."""
    start, (kind, own), n = np.array(start, float), WAYS[way], len(model.states)
    J = np.column_stack([np.subtract(flow(start + d), flow(start - d)) / 2e-5 for d in 1e-5 * np.eye(len(start))])
    own = own | ({"objective": "joint"} if kind is mhe.MHE else {})
    found = kind(model, dt=1, x0=start[:n], P0=1e-4, Q=0, R=1, **own, **options).run([None, None])
    assert_allclose(found.mean[-1], flow(start), atol=2e-3)
    assert_allclose(found.cov[-1] / 1e-4, J @ J.T, rtol=0.02, atol=2e-3)


@pytest.mark.usefixtures("each_implementation")
@pytest.mark.parametrize("way", ["shooting", "sqp"])
def test_a_fast_oscillation_at_rest(way):
    F = np.array([[-0.1, 9], [-9, -0.6]])
    model = mhe.Model(x=[x, v], ode=ca.DM(F) @ ca.vertcat(ca.sin(x), v), y=[x])
    assert_flow(model, way, [0, 0], lambda start: expm(F) @ start)


def graph():
    s = ca.MX.sym("s")
    return mhe.Model(x=[s], ode=[ca.if_else(s < 1, 2, 0.5)], y=[s])


def scalar(rate):
    return lambda: mhe.Model(x=[x], ode=[rate], y=[x])


def slowing(start):
    return 1 + 0.5 * (1 - (1 - start) / 2)


CLOSED_FORMS = {
    "if_else": (scalar(ca.if_else(x < 1, 2, 0.5)), [0.3], slowing),
    "sign": (scalar(1.25 - 0.75 * ca.sign(x - 1)), [0.3], slowing),
    "MX": (graph, [0.3], slowing),
    "DAE": (lambda: mhe.Model(x=[x], z=[z], ode=[z], alg=[2 * z - ca.if_else(x < 1, 4, 1)], y=[x]), [0.3], slowing),
    "on an algebraic state": (
        lambda: mhe.Model(x=[x], z=[z], ode=[ca.if_else(z < 2, 2, 0.5)], alg=[z - 2 * x], y=[x]),
        [0.3],
        slowing,
    ),
    "between algebraic states": (
        lambda: mhe.Model(
            x=[x], z=[z, v], ode=[v], alg=[z**3 + z - 2 * x, v - ca.if_else(z < 1, 2, 0.5)], z0=[0.5, 2], y=[x]
        ),
        [0.3],
        slowing,
    ),
    "sliding on an algebraic state": (
        lambda: mhe.Model(x=[x], z=[z], ode=[0.3 - ca.sign(z)], alg=[z + z**3 - 2 * x], y=[x]),
        [0.3],
        lambda s: 0 * s,
    ),
    "two switches": (
        scalar(ca.if_else(x < 1, 2, ca.if_else(x < 1.2, 1, 0.5))),
        [0.3],
        lambda s: 1.2 + 0.5 * (0.8 - (1 - s) / 2),
    ),
    "band": (scalar(ca.if_else(ca.logic_and(x > 1, x < 1.1), 0.5, 2)), [0.3], lambda s: s + 1.7),
    "sliding": (scalar(0.3 - ca.sign(x)), [0.3], lambda s: 0 * s),
    "root beside the switch": (
        scalar(ca.if_else(x > 0, -ca.sqrt(x), 0)),
        [1.0],
        lambda s: (np.sqrt(s) - 0.5) ** 2,
    ),
    "jump to a root": (
        scalar(ca.if_else(x > 1, -2 * ca.sqrt(x - 1) - 2, -0.5)),
        [2.0],
        lambda s: 1 - 0.5 * (1 - np.sqrt(s - 1) + np.log1p(np.sqrt(s - 1))),
    ),
}


@pytest.mark.parametrize(
    ("name", "way"),
    [
        *((name, "EKF") for name in CLOSED_FORMS),
        *((name, "shooting") for name in ("if_else", "two switches", "sliding")),
        *((name, way) for name in ("if_else", "DAE", "MX", "sliding", "band") for way in ("sqp", "ipopt")),
    ],
)
@pytest.mark.usefixtures("uncompiled")
def test_a_switch_has_the_derivative_of_its_closed_form(name, way):
    build, start, flow = CLOSED_FORMS[name]
    assert_flow(build(), way, start, flow)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.usefixtures("uncompiled")
def test_the_level_of_a_switch_as_an_unknown(way):
    model = mhe.Model(x=[x], p=[k], p0=[1.0], ode=[ca.if_else(x < k, 2, 0.5)], y=[x])

    def flow(point):
        return [point[1] + 0.5 * (1 - (point[1] - point[0]) / 2), point[1]]

    assert_flow(model, way, [0.3, 1], flow, estimate={"k": mhe.Unknown(0.01)})


@pytest.mark.parametrize("way", ["shooting", "sqp"])
@pytest.mark.parametrize("start", [[0.1, 0.4], [1.5, 0.8]], ids=["sticks", "turns back"])
@pytest.mark.usefixtures("uncompiled")
def test_dry_friction(start, way):
    def flow(state):
        def stops(_, s):
            return s[1]

        stops.terminal = True
        first = solve_ivp(lambda _, s: [s[1], -s[0] - 0.7], (0, 1), state, events=stops, rtol=1e-11, atol=1e-12)
        place, left = first.y[0, -1], 1 - first.t[-1]
        return [place, 0] if place < 0.7 else [0.7 + (place - 0.7) * np.cos(left), (0.7 - place) * np.sin(left)]

    assert_flow(mhe.Model(x=[x, v], ode=[v, -x - 0.7 * ca.sign(v)], y=[x]), way, start, flow)


def test_a_mass_that_sticks_can_be_simulated():
    model = mhe.Model(x=[x, v], ode=[v, -x - 0.7 * ca.sign(v)], y=[x])
    assert_allclose(model.simulate([0.1, 0.4], samples=3, dt=1).x[-1], [np.hypot(0.8, 0.4) - 0.7, 0], atol=1e-5)


KINKS = {
    "table": ca.interpolant("table", "linear", [[-9, 1, 11]], [-9, 1, 2])(x),
    "fmin": ca.fmin(x, 0.9 + 0.1 * x),
    "fabs": 0.45 + 0.55 * x - 0.45 * ca.fabs(x - 1),
}


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("name", "solver"), [*((name, "sqp") for name in KINKS), ("fmin", "ipopt"), ("table", "ipopt")]
)
def test_an_optimum_on_kinks_is_the_direct_minimum(name, solver):
    """The sensor is concave and reads above its knee, so the cost is that of a smooth problem with g ≤ both lines."""
    y, A = np.array([1.01, 1.02, 1.03, 1.02, 1.1]), np.array([[0.8, 0.1], [0, 0.9]])

    def cost(point):
        path, g = point[:10].reshape(5, 2), point[10:]
        noise = path[1:] - path[:-1] @ A.T
        return ((path[0] - 0.7) ** 2).sum() / 0.2 + (noise**2).sum() / 0.05 + ((y - g) ** 2).sum() / 0.01

    below = {"type": "ineq", "fun": lambda p: np.r_[p[:10:2] - p[10:], 0.9 + 0.1 * p[:10:2] - p[10:]]}
    best = minimize(cost, np.ones(15), constraints=below, tol=1e-12).x[:10].reshape(5, 2)
    assert np.isclose(best[:, 0], 1, atol=1e-5).sum() >= 2
    model = mhe.Model(x=[x, v], next=[0.8 * x + 0.1 * v, 0.9 * v], y=[KINKS[name]])
    estimator = mhe.MHE(model, x0=[0.7, 0.7], P0=0.2, Q=0.05, R=0.01, solver=solver)
    assert all(estimator.run(y).ok)
    assert_allclose(estimator.window().x, best, atol=5e-3)


@pytest.mark.usefixtures("each_implementation")
def test_a_solve_that_stalls_on_two_kinks_is_a_success():
    model = mhe.Model(x=[x, v], next=[0.8 * x + 0.1 * v, 0.9 * v], y=[KINKS["fmin"]])
    assert all(mhe.MHE(model, x0=[0.7, 0.7], P0=0.2, Q=0.05, R=0.01).run([1.03, 1.01, 1.04]).ok)
