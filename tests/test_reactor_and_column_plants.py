"""The stirred tanks and Column A, against steady states, eigenvalues and responses found without this library."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mhe
from mhe.models.plants import column_a, cstr, van_de_vusse


def linearised(model, x, u):
    """The rate, and its derivatives by the states, the inputs and the parameters."""
    rate = model.dynamics(model.x, model.z, model.u, model.p)[0]
    symbols = [model.x, model.u, model.p]
    function = ca.Function("f", symbols, [rate, *(ca.jacobian(rate, symbol) for symbol in symbols)])
    return [part.full() for part in function(x, u, list(model.p0.values()))]


def settled(model, x, u):
    for _ in range(8):
        rate, A, _, _ = linearised(model, x, u)
        x = x - np.linalg.solve(A, rate).ravel()
    return x


@pytest.mark.parametrize(
    ("coolant", "state", "eigenvalues"),
    [
        (290, (0.951941, 312.6562), (-2.1508, -1.0918)),
        (300, cstr.COLD_STATE, (-1.0489 - 0.5388j, -1.0489 + 0.5388j)),
        (300, (0.499918, 350.0055), (-0.4542, 2.8344)),
        (300, (0.208761, 369.7049), (1.3573 - 1.5402j, 1.3573 + 1.5402j)),
        (305, (0.135196, 378.0652), (0.2934 - 3.4219j, 0.2934 + 3.4219j)),
    ],
)
def test_exothermic_tank_steady_states(coolant, state, eigenvalues):
    model = cstr.build()
    x = settled(model, np.array(state), coolant)
    assert_allclose(x, state, rtol=5e-6)
    assert_allclose(np.sort_complex(np.linalg.eigvals(linearised(model, x, coolant)[1])), eigenvalues, atol=1e-4)


def test_exothermic_tank_ignites_into_a_limit_cycle():
    late = cstr.build().simulate(cstr.COLD_STATE, np.full(1200, 305.0), dt=0.02)["T"][900:]
    assert_allclose([late.min(), late.max()], [362, 405], atol=1)


def test_van_de_vusse_operating_point_and_start_up():
    model, u = van_de_vusse.build(), van_de_vusse.NOMINAL_INPUT
    x = settled(model, np.array([2, 1, 110, 110]), u)
    assert_allclose(x, van_de_vusse.NOMINAL_STATE, atol=5e-6)
    assert_allclose(
        np.sort(np.linalg.eigvals(linearised(model, x, u)[1])), [-117.813, -37.44, -20.516, -13.659], atol=1e-3
    )
    end = model.simulate([1, 0.5, 100, 100], [u, u], dt=0.1).x[-1]
    assert_allclose(end, [2.714352, 0.834758, 106.345363, 104.271316], atol=2e-6)


def test_column_profile_time_constants_and_gains():
    model, x, u = column_a.build(), column_a.nominal_state(), column_a.NOMINAL_INPUT
    published = [0.010000, 0.035531, 0.122854, 0.298607, 0.498725, 0.629039, 0.815827, 0.935848, 0.990000]
    assert_allclose(x[np.array([1, 5, 10, 15, 21, 25, 30, 35, 41]) - 1], published, atol=3e-6)
    rate, A, B, E = linearised(model, x, u)
    assert len(x) == 82 and np.abs(rate).max() < 1e-10
    assert_allclose(-1 / np.sort(np.linalg.eigvals(A).real)[:-4:-1], [193.97, 12.05, 3.51], atol=0.01)
    gains = -np.linalg.solve(A, np.hstack([B, E[:, :1]]))[[40, 0]]
    assert_allclose(gains, [[0.8754, -0.8618, 0.3939, 0.8812], [1.0846, -1.0982, 0.5861, 1.1188]], atol=1e-4)


def test_column_feed_step():
    run = column_a.build().simulate(column_a.nominal_state(), [[2.70629, 3.20629, 1.01]] * 3, t=[0, 500, 20000])
    assert_allclose(run.y[1:, [-1, -2]], [[0.992422, 0.016848], [0.992495, 0.017162]], atol=2e-6)


def test_column_sensors_can_be_moved():
    assert column_a.build(temperatures=[1, 41]).outputs == ("T1", "T41", "M1", "M41", "xB", "xD")
    with pytest.raises(mhe.InputError, match="temperatures"):
        column_a.build(temperatures=[42])
