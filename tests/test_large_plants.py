"""The large plants against check values and conservation laws.

The Tennessee Eastman base case is Downs and Vogel's. The other figures come from a separate implementation of the same
equations, and are not published values.
"""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mhe
from mhe.models import plants
from mhe.models.plants import air_separation, ldpe, side_rectifier, smb, tennessee_eastman


def evaluate(model, x, inputs):
    """The consistent z, the outputs and the rates at x."""
    u = list(inputs.values())
    point = model.simulate(x, [u], dt=1)
    return point.z[0], point.y[0], model.dynamics(x, point.z[0], u, list(model.p0.values()))[0].full().ravel()


def eigenvalues(model, x, inputs):
    symbols, n = [model.x, model.z, model.u, model.p], len(x)
    jacobian = ca.jacobian(ca.vertcat(*model.dynamics(*symbols)), ca.vertcat(model.x, model.z))
    values = x, evaluate(model, x, inputs)[0], list(inputs.values()), list(model.p0.values())
    J = ca.Function("J", symbols, [jacobian])(*values).full()
    return np.linalg.eigvals(J[:n, :n] - J[:n, n:] @ np.linalg.solve(J[n:, n:], J[n:, :n]))


@pytest.mark.parametrize(
    ("name", "options", "sizes"),
    [
        ("smb", {}, (352, 0, 6)),
        ("side-rectifier", {}, (106, 53, 10)),
        ("tennessee-eastman", {}, (50, 4, 41)),
        ("ldpe", {}, (294, 0, 10)),
        ("air-separation", {}, (240, 80, 12)),
        ("air-separation", {"stages": 190}, (1140, 380, 12)),
    ],
)
def test_sizes(name, options, sizes):
    model = plants.load(name, **options)
    assert (len(model.states), len(model.algebraics), len(model.outputs)) == sizes


@pytest.mark.parametrize(
    ("name", "argument", "value"),
    [
        ("smb", "case", 4),
        ("smb", "cells", 0),
        ("ldpe", "cells", 2.5),
        ("air-separation", "stages", 3),
        ("air-separation", "stages", 10**6),
        ("side-rectifier", "sensors", [54]),
        ("side-rectifier", "sensors", [4, 4]),
        ("side-rectifier", "sensors", 4),
    ],
)
def test_bad_options_are_named(name, argument, value):
    with pytest.raises(mhe.InputError, match=argument):
        plants.load(name, **{argument: value})


@pytest.mark.parametrize(
    ("case", "cells", "period", "means"),
    [
        (1, 10, 1552, [0.02709, 0.26926, 0.34050, 0.02368]),
        (2, 5, 120, [0.01378, 0.10886, 0.21898, 0.00506]),
        (2, 10, 120, [0.00427, 0.11094, 0.24039, 0.00039]),
        (3, 10, 180, [0.09297, 0.53875, 1.24956, 0.12225]),
    ],
)
def test_moving_bed_products_in_period_160(case, cells, period, means):
    model = smb.build(case, cells)
    arguments = model.x, model.z, model.u, list(model.p0.values())
    problem = {"x": model.x, "p": model.u, "ode": model.dynamics(*arguments)[0], "quad": model.output(*arguments)}
    options = {"reltol": 1e-6, "abstol": 1e-7, "quad_err_con": True, "linear_solver": "csparse"}
    advance, end = ca.integrator("period", "cvodes", problem, 0, period, options), {"xf": 0}
    for u in smb.schedule(period * np.arange(160), case):
        end = advance(x0=end["xf"], p=u)
    assert_allclose(end["qf"].full().ravel()[:4] / period, means, atol=2e-5, rtol=1e-4)


@given(switches=st.integers(-20, 1000), seed=st.integers(0, 1000))
def test_a_port_switch_only_turns_the_ring(switches, seed):
    model, x = smb.build(cells=2), np.random.default_rng(seed).random(64)
    flows = dict(zip(model.inputs, smb.schedule([0])[0], strict=True))
    _, y, rate = evaluate(model, x, flows)
    _, turned_y, turned_rate = evaluate(model, np.roll(x, 8 * switches), {**flows, "switches": switches})
    assert_allclose(turned_rate, np.roll(rate, 8 * switches), atol=1e-12)
    assert_allclose(turned_y[:4], y[:4])
    # What builds up in the 0.5 m cells is the feed, less both products.
    stored = 0.5 * (rate.reshape(-1, 2, 2).sum(axis=0).T @ [1, 0.34 / 0.66])
    assert_allclose(stored, 0.001 - 0.009 * y[:2] - 0.004 * y[2:4], atol=1e-12)


def test_side_rectifier_boiling_points():
    model = side_rectifier.build()
    x = np.resize([1, 0, 0, 1, 0, 0, 1 / 3, 1 / 3], 106)
    assert_allclose(evaluate(model, x, side_rectifier.INPUTS)[0][:4], [337.684, 351.407, 370.283, 350.1425], atol=6e-4)


def test_side_rectifier_steady_state():
    table = {
        1: (0.00000, 0.00185, 370.233),
        7: (0.00001, 0.06647, 368.537),
        13: (0.00199, 0.61108, 357.195),
        20: (0.04837, 0.70692, 354.047),
        26: (0.24513, 0.52679, 350.343),
        34: (0.72599, 0.27372, 340.939),
        42: (0.99012, 0.00988, 337.794),
        48: (0.00284, 0.95131, 351.985),
        53: (0.00988, 0.98765, 351.281),
    }
    model, rows, expected = side_rectifier.build(), np.array(list(table)) - 1, np.array(list(table.values()))
    x = side_rectifier.steady_state(model)
    assert_allclose(x.reshape(-1, 2)[rows], expected[:, :2], atol=6e-6)
    assert_allclose(evaluate(model, x, side_rectifier.INPUTS)[0][rows], expected[:, 2], atol=6e-4)
    lags = -1 / eigenvalues(model, x, side_rectifier.INPUTS).real
    assert_allclose([lags.min(), lags.max()], [0.040, 1370], rtol=0.013)


def test_air_separation_steady_state():
    table = {
        1: (0.63533, 0.34917, 100.531),
        10: (0.99522, 0.00335, 96.630),
        40: (1.00000, 0.00000, 96.586),
        41: (0.00000, 0.99429, 92.595),
        60: (0.00357, 0.93806, 92.339),
        65: (0.31389, 0.63926, 86.487),
        80: (0.91335, 0.05803, 80.145),
    }
    model, rows, expected = air_separation.build(), np.array(list(table)) - 1, np.array(list(table.values()))
    x = air_separation.steady_state(model)
    T, y, _ = evaluate(model, x, air_separation.INPUTS)
    assert_allclose(x.reshape(-1, 3)[rows, 1:], expected[:, :2], atol=6e-6)
    assert_allclose(T[rows], expected[:, 2], atol=6e-4)
    assert_allclose(y[-4:], [2, 3, 0.99245, 0.97650], atol=6e-6)
    lags = -1 / eigenvalues(model, x, air_separation.INPUTS).real
    assert_allclose([lags.min(), lags.max()], [0.014, 21.2], rtol=0.036)


@given(stages=st.integers(4, 12), efficiency=st.floats(0.5, 1), seed=st.integers(0, 1000))
def test_air_separation_conserves_oxygen_at_any_size(stages, efficiency, seed):
    model = air_separation.build(stages).replace(p0={"efficiency": efficiency})
    state = np.random.default_rng(seed).uniform(0.1, 0.5, (2 * stages, 3))
    # The top stage holds no oxygen, so that only the reboiler's products carry any off.
    state[-1, 2], state[stages, 0] = 0, 3
    _, y, rate = evaluate(model, state.ravel(), air_separation.INPUTS)
    stored = state[:, 0] @ rate[2::3] + state[:, 2] @ rate[::3]
    assert stored == pytest.approx(0.2095 - 0.18 * y[-2] - 0.02 * state[stages, 2], abs=1e-10)


def test_ldpe_steady_state():
    model = ldpe.build()
    x = ldpe.steady_state(model)
    _, _, M, _, chains, T, jacket = x.reshape(3, 14, 7).transpose(2, 0, 1)
    celsius = np.array([T[:, 0], T.max(axis=1), T[:, -1]]) - 273.15
    assert_allclose(celsius, [[218.3, 207.5, 205.7], [294.6, 278.5, 266.8], [196.0, 196.3, 196.7]], atol=0.06)
    assert list(T.argmax(axis=1) + 1) == [3, 4, 4]
    assert_allclose(jacket[:, 0] - 273.15, [221.92, 214.90, 211.11], atol=0.006)
    assert_allclose(1 - M[:, -1] * 28.05 / 520, [0.133572, 0.220982, 0.302409], atol=1e-6)
    assert evaluate(model, x, ldpe.INPUTS)[1][-1] == pytest.approx(0.302409, abs=1e-6)
    assert (520 - 28.05 * M[-1, -1]) / chains[-1, -1] == pytest.approx(25849, abs=1)
    rates = eigenvalues(model, x, ldpe.INPUTS).real
    assert_allclose([rates.min(), rates.max()], [-792, -0.0161], rtol=0.004)


def test_tennessee_eastman_base_case():
    published = [
        *(0.250521, 3664.04, 4509.27, 9.34774, 26.9024, 42.3388, 2705.00, 75.000, 120.400, 0.337117, 80.1094),
        *(50.000, 2633.73, 25.1602, 50.000, 3102.21, 22.9487, 65.7310, 230.308, 341.434, 94.5993, 77.2970),
        *(32.1876, 8.89327, 26.3833, 6.88201, 18.7763, 1.65673),
        *(32.9575, 13.8229, 23.9781, 1.25654, 18.5793, 2.26334, 4.84364, 2.29858),
        *(0.0178655, 0.835702, 0.0985769, 53.7240, 43.8280),
    ]
    model, x = tennessee_eastman.build(), tennessee_eastman.base_state()
    z, y, rate = evaluate(model, x, tennessee_eastman.INPUTS)
    assert_allclose(y, published, rtol=5e-6)
    assert z[3] == pytest.approx(86.1201, abs=1e-4)
    assert np.abs(rate).max() < 1.5e-3
    modes = eigenvalues(model, x, tennessee_eastman.INPUTS)
    assert_allclose(np.sort(modes[(modes.real > 1e-6) & (modes.imag > 0)]), [0.025 + 0.155j, 3.065 + 5.084j], atol=7e-4)
    assert modes.real.min() == pytest.approx(-1968, abs=0.5)


def test_tennessee_eastman_under_continuous_control():
    model, x = tennessee_eastman.build(), tennessee_eastman.base_state()
    targets, u = evaluate(model, x, tennessee_eastman.INPUTS)[1], ca.SX(x[38:])
    y, integrals, errors = model.output(model.x, model.z, u, model.p), ca.SX.sym("integral", 6), []
    loops = [(10, 9, -8, 8), (7, 12, -3, 0), (8, 15, -2.3, 0), (3, 23, 9, 1), (6, 7, -0.2, 0.5), (5, 8, 1, 1)]
    for i, (valve, reading, gain, repeats) in enumerate(loops):
        errors.append(targets[reading - 1] - y[reading - 1])
        u[valve - 1] += gain * (errors[-1] + repeats * integrals[i])
    rate, alg = model.dynamics(model.x, model.z, u, model.p)
    closed = model.replace(x=[model.x, integrals], u=None, ode=[rate, *errors], alg=alg)
    run = closed.simulate([*x, *np.zeros(6)], dt=0.5, samples=97, p={"A_in_AC_feed": 0.475})
    assert run.y[:, 6].max() == pytest.approx(2749, abs=1)
    assert_allclose(run.y[-1, [0, 10, 39]], [0.39893, 78.980, 54.040], rtol=2e-5)
