"""Bad input gets an InputError that names it, and changes nothing."""

import gc
import subprocess
import sys
import tracemalloc

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from truth import reactor, reactor_data, walk

import mhe

x, z, k = (ca.SX.sym(name) for name in "xzk")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ode": [k * x]}, "free symbols k"),
        ({"y": [z]}, "y: free symbols z"),
        ({"ode": [x, x]}, "ode: expected 1"),
        ({"next": [x]}, "exactly one"),
        ({"x": [2 * x]}, "pure symbols"),
        ({"x": [1.0]}, "CasADi symbols"),
        ({"u": [x]}, "more than once"),
        ({"u": [ca.MX.sym("u")]}, "one kind only"),
        ({"z": [z], "alg": [x]}, "index-1"),
        ({"z": [z]}, "alg: expected 1"),
        ({"bounds": {"x": (1, 0)}}, "above the upper"),
        ({"bounds": {"X": (0, 1)}}, "Did you mean 'x'"),
        ({"bounds": {"x": (np.nan, 1)}}, "bounds"),
        ({"bounds": {"x": 0}}, "lower, upper"),
        ({"p": [k], "p0": {"K": 1}}, "p0: unknown name"),
        ({"y": []}, "at least one"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(mhe.InputError, match=message):
        mhe.Model(**{"x": [x], "ode": [-x], "y": [x], **arguments})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q": [[1, 1]]}, r"Q: .*shape \(1, 2\)"),
        ({"Q": [[1, 2], [2, 1]]}, "Q: .*semidefinite"),
        ({"Q": [[1e-12, 1e-2], [1e-2, 1e6]]}, "Q: .*semidefinite"),
        ({"P0": [[1, 0.5], [0, 1]]}, "P0: .*symmetric"),
        ({"P0": {"cA": 1}}, "P0: no value for T"),
        ({"Q": [1, -1]}, "Q: the variance of T"),
        ({"Q": [1, np.nan]}, "Q: .*NaN"),
        ({"R": 0}, "R: the variance of T is 0"),
        ({"x0": [1, 2, 3]}, "x0: expected 2"),
        ({"x0": ["1", "2"]}, "x0: expected real numbers"),
        ({"dt": 0}, "dt"),
        ({"dt": None}, "dt"),
        ({"horizon": -1}, "horizon"),
        ({"horizon": 2.5}, "horizon"),
        ({"horizon": 10**9}, "horizon: .*limit"),
        ({"solver": "ipopd"}, "Did you mean 'ipopt'"),
        ({"solver": mhe.RTI}, "solver"),
        ({"arrival": "kalman"}, "arrival"),
        ({"discretization": "euler"}, "discretization"),
        ({"loss": {"Tc": "huber"}}, "loss: unknown name 'Tc'"),
        ({"estimate": {"ua": mhe.Unknown(1)}}, "Did you mean 'UA'"),
        ({"estimate": {"UA": 3}}, "estimate"),
        ({"bounds": {"T": (400, 300)}}, "above the upper"),
        ({"constraints": [x <= 1]}, "free symbols x"),
        ({"constraints": [mhe.Constraint("T")]}, "comparison"),
        ({"on_failure": "ignore"}, "on_failure"),
        ({"samples": 10}, "samples"),
        ({"horizn": 10}, "Did you mean 'horizon'"),
    ],
)
def test_bad_estimators(arguments, message):
    model, tuning = reactor()
    with pytest.raises(mhe.InputError, match=message):
        mhe.MHE(model, **{**tuning, **arguments})


def test_the_kalman_filter_refuses_a_nonlinear_model():
    model, tuning = reactor()
    with pytest.raises(mhe.InputError, match="use EKF"):
        mhe.KF(model, **tuning)


BAD_CALLS = [
    (lambda e: e.update([1, 2]), "y: expected 1"),
    (lambda e: e.update(np.array([np.inf])), "y: T is inf"),
    (lambda e: e.update({"Temp": 1}), "unknown name"),
    (lambda e: e.update(320, u=np.nan), "u: Tc is NaN"),
    (lambda e: e.update(320, t=9), "ahead"),
    (lambda e: e.predict(np.array([np.nan])), "u: Tc is NaN"),
    (lambda e: e.predict(), "u: expected values for Tc"),
    (lambda e: e.predict(300, dt=-1), "dt"),
    (lambda e: e.run([320, 320], [300, np.nan]), "NaN in row 1"),
    (lambda e: e.run([320, 320], [300]), "u: expected 2 rows"),
    (lambda e: e.run([320, 320]), "u: the model has"),
    (lambda e: e.run([320, 320], [300, 300], t=[2, 1]), "time must increase"),
    (lambda e: e.run([320, 320], [300, 300], t=[0, 1]), "backwards"),
]


@pytest.mark.parametrize("kind", [mhe.MHE, mhe.FIE, mhe.EKF])
def test_a_bad_call_changes_nothing(kind):
    (model, tuning), data = reactor(), reactor_data(14)
    estimator, estimates = kind(model, **tuning), []
    for y, u in zip(data.y, data.u, strict=True):
        for call, message in BAD_CALLS if estimates else ():
            with pytest.raises(mhe.InputError, match=message):
                call(estimator)
        estimates.append(estimator.update(y))
        estimator.predict(u)
    assert np.array_equal(mhe.History.of(estimates).values, kind(model, **tuning).run(data.y, data.u).values)


def test_an_output_that_needs_an_input_asks_for_it():
    estimator = mhe.MHE(mhe.Model.linear(1, 0, 1, 1), x0=0, P0=1, Q=1, R=1)
    with pytest.raises(mhe.InputError, match=r"update\(y, u="):
        estimator.update(12)
    assert estimator.update(12, u=10).x[0] == pytest.approx(1)
    estimator.predict(20)
    assert estimator.update(24).x[0] == pytest.approx(2.8)


@pytest.mark.parametrize("kind", [mhe.MHE, mhe.EKF])
def test_results_own_their_arrays_and_arguments_are_left_alone(kind):
    x0, y = np.zeros(1), np.array([2.0])
    x0.flags.writeable = y.flags.writeable = False
    estimator = walk(kind, x0=x0)
    first = estimator.update(y)
    estimator.predict()
    first.P[:] = 99
    assert (estimator.update(4).x[0], first.x[0]) == pytest.approx((2.8, 1))


def test_labelled_columns_are_matched_by_name():
    estimator = mhe.MHE(mhe.Model.linear(np.eye(2)), x0={"x_1": 0, "x_0": 0}, P0=1, Q=1, R=mhe.sd(y_0=1, y_1=1))
    frame = estimator.run(pd.DataFrame({"y_1": [4.0], "y_0": [2.0]})).to_frame()
    assert list(frame) == ["time", "x_0", "x_0_sd", "x_1", "x_1_sd", "status", "y_0", "y_0_sd", "y_1", "y_1_sd"]
    assert_allclose(frame.iloc[0, :5].astype(float), [0, 1, 0.5**0.5, 2, 0.5**0.5])


def test_a_history_can_be_plotted():
    (axis,) = walk().run([2, 4]).plot().axes
    assert_allclose(axis.lines[0].get_ydata(), [1, 2.8])


@pytest.mark.parametrize("solver", ["rti", "sqp"])
def test_memory_is_flat_and_no_file_is_left(solver, tmp_path, monkeypatch, sized):
    monkeypatch.chdir(tmp_path)
    estimator, y, sizes = (
        walk(solver=solver, bounds={"x": (0, None)}, horizon=sized(10, 3)),
        np.random.default_rng(0).normal(size=(sized(3000, 100), 1)),
        [],
    )
    tracemalloc.start()
    for _ in range(2):
        for reading in y:
            estimator.update(reading)
            estimator.predict()
        gc.collect()
        # Python's cache of attributes keeps up to 4,096 of the names that CasADi's wrapper makes anew in each call.
        getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # The smallest array takes 112 bytes, so keeping one a sample would show.
    assert sizes[1] - sizes[0] < 10_000
    assert not list(tmp_path.iterdir())


def test_importing_loads_only_what_estimation_needs():
    heavy = "{'pandas', 'matplotlib', 'sklearn', 'typer', 'rich', 'dask'}"
    script = f"import sys, mhe; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
