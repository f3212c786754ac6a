"""Models, their simulation and their discretisation."""

import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from truth import reactor, reactor_data

import mhe
from mhe._engine import compiler
from mhe.models.discretization import Element
from mhe.models.system import System


def crossed(model, x0, dt, u=(), **options):
    """The state after one interval, and its derivative."""
    mover = System(model, dt=dt, x0=x0, **{"P0": 1e-4, "Q": 0, "R": 1, **options}).mover(1, derive=True)
    mover.x[0], mover.u[:], mover.dt[0] = x0, u, dt
    assert mover.run()
    return mover.out[0], mover.jacobian[0]


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_names(kind):
    x, k = kind.sym("x", 2), kind.sym("k")
    model = mhe.Model(x=x, p=[k], p0=[2], ode=-k * x, y=[x[0], x[1] ** 2])
    assert (model.states, model.parameters, model.outputs) == (("x_0", "x_1"), ("k",), ("y_0", "y_1"))
    assert_allclose(model.simulate([1, 2], dt=0.5, samples=2).y[1], [np.exp(-1), 4 * np.exp(-2)], rtol=1e-8)


def test_a_model_is_immutable_and_can_be_sent_to_a_worker():
    model, _ = reactor()
    with pytest.raises(AttributeError, match="immutable"):
        model.bounds = {}
    with pytest.raises(TypeError):
        model.p0["UA"] = 0
    copy = pickle.loads(pickle.dumps(model.replace(p0={"UA": 0})))
    assert (copy.states, copy.bounds, copy.p0, model.p0) == (model.states, model.bounds, {"UA": 0}, {"UA": 5e4})
    assert copy.dynamics([0, 300], [], 250, 0)[0].full().ravel().tolist() == [1, 50]


def test_simulation_is_seeded_and_has_the_stated_noise():
    assert np.array_equal(reactor_data(5, seed=1).y, reactor_data(5, seed=1).y)
    assert not np.array_equal(reactor_data(5, seed=1).y, reactor_data(5, seed=2).y)
    Q = np.array([[1, 0.8], [0.8, 4]])
    data = mhe.Model.linear(np.zeros((2, 2))).simulate([0, 0], samples=2000, Q=Q, R=mhe.sd(0.1, 3), seed=0)
    assert_allclose(np.cov(data.x.T), Q, rtol=0.15)
    assert_allclose(np.std(data.y - data.x, axis=0), [0.1, 3], rtol=0.06)


@pytest.mark.parametrize(
    ("scheme", "options", "order"),
    [
        (mhe.Collocation, {"degree": 1}, 1),
        (mhe.Collocation, {"degree": 2}, 3),
        (mhe.Collocation, {"degree": 3}, 5),
        (mhe.Collocation, {"degree": 2, "scheme": "legendre"}, 4),
        (mhe.Shooting, {}, 4),
    ],
)
@pytest.mark.parametrize("dae", [False, True])
def test_order_of_convergence(scheme, options, order, dae):
    x, z = ca.SX.sym("x"), ca.SX.sym("z")
    model = mhe.Model(
        x=[x], y=[x], **({"z": [z], "ode": [z], "alg": [z - x * (1 - x)]} if dae else {"ode": [x * (1 - x)]})
    )
    exact = 1 / (1 + 9 * np.exp(-2))
    errors = [crossed(model, [0.1], 2, discretization=scheme(**options, steps=m))[0][0] - exact for m in (8, 16)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


def test_derivatives_match_finite_differences():
    (model, _), x0 = reactor(), np.array([0.8, 345])
    scheme = mhe.Collocation(steps=3)
    differences = [
        np.subtract(*(crossed(model, x0 + sign * step, 0.1, 300, discretization=scheme)[0] for sign in (1, -1)))
        for step in 1e-5 * np.diag(x0)
    ]
    assert_allclose(
        crossed(model, x0, 0.1, 300, discretization=scheme)[1], np.transpose(differences) / (2e-5 * x0), rtol=1e-5
    )


def robertson(x, _):
    first, second = 0.04 * x[0] - 1e4 * x[1] * x[2], 3e7 * x[1] ** 2
    return [-first, first - second, second]


def ignition(x, library):
    rate = 7.2e10 * library.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.09 * (305 - x[1])]


STIFF = {
    "Robertson": (robertson, [1, 0, 0], 4),
    "ignition": (ignition, [0.7, 360], 0.5),
    "fast oscillation": (lambda x, _: [40 * x[1], -40 * x[0]], [1, 0], 1),
    "fast decay": (lambda x, library: [-1e7 * (x[0] - library.cos(x[1])), 1], [0, 0], 1),
}


@pytest.mark.parametrize("name", STIFF)
def test_the_default_is_accurate_without_tuning(name):
    rates, x0, dt = STIFF[name]
    x = ca.SX.sym("x", len(x0))
    exact = solve_ivp(lambda _, s: rates(s, np), (0, dt), x0, "LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    assert_allclose(crossed(mhe.Model(x=x, ode=rates(x, ca), y=[x[0]]), x0, dt)[0], exact, rtol=2e-6, atol=1e-7)


def test_shooting_sees_stiffness_even_at_rest():
    x, A = ca.SX.sym("x", 2), np.array([[-200, 1], [0, -1.0]])
    slope = crossed(mhe.Model(x=x, ode=A @ x, y=[x[0]]), [0, 0], 1, discretization="shooting")[1]
    assert_allclose(slope, expm(A), atol=0.01)


def test_a_discretisation_that_cannot_be_accurate_warns():
    x = ca.SX.sym("x", 2)
    model = mhe.Model(x=x, ode=[6000 * x[1], -6000 * x[0]], y=[x[0]])
    with pytest.warns(mhe.EstimationWarning, match="not accurate"):
        mhe.MHE(model, dt=1, x0=[1, 0], P0=1e-4, Q=1e-6, R=1, discretization=mhe.Collocation(2, "legendre")).run([1, 1])


@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
def test_a_users_own_discretisation(solver):
    class Euler:
        steps = 2

        def element(self, rates, x, nz, h):
            return Element(x + h * rates(x, [])[0])

    x = ca.SX.sym("x")
    model = mhe.Model(x=[x], ode=[-x], y=[x])
    estimator = mhe.MHE(model, dt=1, x0=8, P0=1, Q=1, R=1, discretization=Euler(), solver=solver)
    assert_allclose(estimator.run([8, None, None])["x"], [8, 2, 0.5])


@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
def test_a_model_with_a_table_and_a_matrix_solve(solver):
    x = ca.MX.sym("x", 2)
    table = ca.interpolant("table", "bspline", [np.linspace(-5, 5, 11)], 2 * np.linspace(-5, 5, 11))
    mass = ca.vertcat(ca.horzcat(2 + 0 * x[0], 1), ca.horzcat(1, 3))
    model = mhe.Model(x=x, ode=-ca.solve(mass, x, "qr"), y=[table(x[0])])
    linear = mhe.Model.linear(expm(-np.linalg.inv([[2, 1], [1, 3]])), C=[[2, 0]])
    tuning, y = {"dt": 1, "x0": [1, 1], "P0": 1, "Q": 0.1, "R": 0.1}, [2, 1, 1.5, 0.2, 0]
    history = mhe.MHE(model, horizon=2, solver=solver, **tuning).run(y)
    assert_allclose(history.x, mhe.KF(linear, **tuning).run(y).x, atol=2e-5)


def test_the_algebraic_equations_are_solved_from_a_poor_guess():
    x, z = ca.SX.sym("x"), ca.SX.sym("z")
    model = mhe.Model(x=[x], z=[z], ode=[0], alg=[ca.atan(z - x)], y=[z], z0=[6])
    assert_allclose(mhe.MHE(model, dt=1, x0=0, P0=1, Q=1, R=1).run([2, 4])["z"], [1, 2.8])


def test_a_discrete_model_crosses_a_gap_in_whole_periods():
    estimator = mhe.MHE(mhe.Model.linear(0.5), dt=2, x0=16, P0=0, Q=0, R=1)
    assert_allclose(estimator.run([None] * 3, t=[0, 2.1, 8]).x.ravel(), [16, 8, 1])


def test_uneven_intervals_and_missing_readings_rebuild_nothing(monkeypatch):
    (model, tuning), data = reactor(), reactor_data(30)
    estimator = mhe.MHE(model, horizon=5, **tuning)
    monkeypatch.setattr(ca, "Function", None)
    data.y[3::4] = np.nan
    if compiler.command() is None:
        pytest.skip("NumPy maps the model over each new number of nodes")
    assert estimator.run(data.y, data.u, t=np.cumsum(np.resize([0.05, 0.02, 0.3], 30))).ok.all()
