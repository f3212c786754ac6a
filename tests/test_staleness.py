"""RTI keeps old linearisations only while that leaves its estimate near the textbook iteration's."""

import casadi as ca
import numpy as np
import pytest

import mhe

x, v, u, k = (ca.SX.sym(name) for name in "xvuk")
NOISE = {"dt": 0.2, "Q": mhe.sd(0.02, 0.05), "R": mhe.sd(0.2)}
# The input switches a sharp bend on.
BENDING = mhe.Model(x=[x, v], u=[u], p=[k], p0=[1.0], ode=[v, -k * x - 0.3 * v - u * ca.sin(6 * x)], y=[x])


def replay(y, inputs, **options):
    """The history, and how many nodes were linearised on the way to each row: 3 at the least, once there are."""
    estimator, estimates, renewed = mhe.MHE(BENDING, x0=[1, 0], P0=0.01, recover=False, **NOISE, **options), [], [1]
    window = estimator._window
    for reading, held in zip(y, inputs, strict=True):
        estimates.append(estimator.update(reading))
        estimator.predict(held)
        renewed.append((window.x == window.sweep.point).all(axis=1).sum())
    return mhe.History.of(estimates), np.array(renewed[:-1])


def distance(history, other):
    return np.abs((history.mean - other.mean) / np.sqrt(np.diagonal(other.cov, 0, 1, 2))).max(axis=1)


@pytest.mark.usefixtures("each_implementation")
@pytest.mark.parametrize("estimate", [None, {"k": mhe.Unknown(0.02)}], ids=["states", "unknown"])
def test_it_keeps_them_where_the_model_is_straight_and_renews_them_where_it_bends(estimate):
    inputs = np.repeat([0.002, 3.0], 50)
    y = BENDING.simulate([1, 0], inputs, seed=1, **NOISE).y
    (thrifty, some), (textbook, every) = (replay(y, inputs, solver=s, estimate=estimate) for s in ("rti", mhe.RTI(0)))
    ekf = mhe.EKF(BENDING, x0=[1, 0], P0=0.01, estimate=estimate, **NOISE).run(y, inputs)
    assert (every[10:] == 11).all()
    assert np.mean(some[15:50] == 3) > 0.8
    assert np.mean(some[54:66] == 3) < 0.3
    assert distance(thrifty, textbook).max() < 0.15 < 0.5 < distance(ekf, textbook).max()


@pytest.mark.usefixtures("each_implementation")
@pytest.mark.parametrize(("sd", "most"), [(None, 5), (1e-5, 5), (0.02, 11)])
def test_a_node_leaves_without_a_renewal_only_if_no_unknown_would_gather_its_error(sd, most):
    inputs, estimate = np.full(40, 0.0002), sd and {"k": mhe.Unknown(sd)}
    y = BENDING.simulate([1, 0], inputs, seed=2, **NOISE).y
    (thrifty, renewed), (textbook, _) = (replay(y, inputs, solver=s, estimate=estimate) for s in ("rti", mhe.RTI(0)))
    assert set(renewed[12:]) == {3, most}
    assert np.diff(np.flatnonzero(renewed > 3)).max() <= 10
    assert distance(thrifty, textbook).max() < 0.01


@pytest.mark.usefixtures("each_implementation")
def test_the_newer_nodes_alone_are_renewed_unless_an_unknown_remembers_its_errors():
    inputs, partial = np.full(80, 0.6), []
    y = BENDING.simulate([1, 0], inputs, seed=1, **NOISE).y
    for estimate in (None, {"k": mhe.Unknown(0.02)}):
        (thrifty, renewed), (textbook, _) = (
            replay(y, inputs, solver=solver, horizon=20, estimate=estimate) for solver in ("rti", mhe.RTI(0))
        )
        partial.append(np.isin(renewed[25:], range(4, 20)).mean())
        assert distance(thrifty, textbook).max() < 0.15
    assert partial[0] > 0.1 and partial[1] == 0


@pytest.mark.parametrize("tolerance", [-0.1, float("nan"), "tight"])
def test_a_bad_tolerance_is_refused(tolerance):
    with pytest.raises(mhe.InputError, match="RTI: tolerance"):
        mhe.RTI(tolerance)
