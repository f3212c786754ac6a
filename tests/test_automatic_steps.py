"""The default discretisation picks a scheme for each interval, and stays within its share of the process noise."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import mhe
from mhe.models.system import System

pytestmark = pytest.mark.usefixtures("each_implementation")
a, b, speed = (ca.SX.sym(name) for name in ("a", "b", "speed"))
MODEL = mhe.Model(x=[a, b], u=[speed], ode=[ca.sin(b) - 0.3 * a, speed * (ca.cos(a) - b)], y=[a])
TUNING = {"dt": 1, "x0": [1, 1], "P0": 0.1, "Q": 0.01**2, "R": 0.01}


def exact(start, u):
    def rates(_, x):
        return [np.sin(x[1]) - 0.3 * x[0], u * (np.cos(x[0]) - x[1])]

    return solve_ivp(rates, (0, 1), start, "LSODA", rtol=1e-11, atol=1e-12).y[:, -1]


def crossed(start, u, discretization="auto"):
    mover = System(MODEL, discretization=discretization, **TUNING).mover(1, derive=True)
    mover.x[0], mover.u[:], mover.dt[0] = start, u, 1
    assert mover.run()
    return mover


@pytest.mark.parametrize(("u", "explicit"), [(0.5, True), (8, True), (300, False), (1e6, False)])
@pytest.mark.parametrize("start", [[2.0, -1.0], [1.1759, 0.3847]], ids=["moving", "near rest"])
def test_the_stiffness_of_the_interval_decides(start, u, explicit):
    mover = crossed(start, u)
    slope = np.column_stack([(exact(start + d, u) - exact(start - d, u)) / 2e-4 for d in 1e-4 * np.eye(2)])
    assert mover.explicit[0] == explicit
    assert_allclose(mover.out[0], exact(start, u), atol=0.02 * 0.01)
    assert_allclose(mover.jacobian[0], slope, atol=0.02)


def test_an_interval_that_turns_stiff_changes_its_scheme():
    mover = crossed([2.0, -1.0], 0.5)
    mover.u[:] = 1e4
    assert mover.run()
    assert not mover.explicit[0]
    assert_allclose(mover.out[0], exact([2.0, -1.0], 1e4), atol=0.02 * 0.01)


def test_collocation_is_obeyed_with_its_tight_tolerance():
    mover = crossed([2.0, -1.0], 0.5, "collocation")
    assert not mover.explicit[0]
    assert_allclose(mover.out[0], exact([2.0, -1.0], 0.5), atol=2e-5)


@pytest.mark.parametrize(("writer", "reader"), [("auto", "collocation"), ("collocation", "auto")])
def test_a_checkpoint_passes_between_the_default_and_collocation(writer, reader, tmp_path):
    u = np.full(8, 2.0)
    y = MODEL.simulate([1, 1], u, seed=0, dt=1, Q=TUNING["Q"], R=TUNING["R"]).y
    first, second = (mhe.MHE(MODEL, discretization=name, **TUNING) for name in (writer, reader))
    first.run(y[:4], u[:4]), first.save(tmp_path / "saved")
    continued = second.restore(tmp_path / "saved").run(y[4:], u[4:])
    assert_allclose(continued.mean, first.run(y[4:], u[4:]).mean, atol=0.05 * 0.01)


@given(start=st.tuples(st.floats(-3, 3), st.floats(-3, 3)), u=st.floats(0, 6))
def test_an_interval_after_one_that_took_a_single_element_gets_as_many_as_it_needs(start, u):
    estimator = mhe.MHE(MODEL, **TUNING | {"x0": start}, objective="joint")
    estimator.predict([0.0], dt=1e-3)
    window, start = estimator._window, estimator._window.x[-1].copy()
    estimator.predict([u])
    assert window.steps[0] == window.explicit[0] == 1
    assert_allclose(window.x[-1], exact(start, u), atol=0.02 * 0.01)
