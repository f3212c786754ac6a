"""Linear reconciliation against published tables, closed forms and a dense singular value decomposition."""

import json

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, sparse

import mhe
from mhe.reconciliation import structure

NAN = np.nan
BYPASS = np.array([[1, -1, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 1, 0, -1, 0], [0, 0, 0, 1, 1, -1]])
READINGS = np.array([101.91, 64.45, 34.65, 64.20, 36.44, 98.88])


def series(n):
    return np.eye(n - 1, n) - np.eye(n - 1, n, 1)


def by_svd(A, y, V):
    """x = Z t on the null space Z of A, fitted to the readings: (x, covariance, χ², degrees of freedom)."""
    seen, Z = ~np.isnan(y), linalg.null_space(A, rcond=1e-10)
    W = np.linalg.inv(np.linalg.cholesky(V[np.ix_(seen, seen)]))
    U, s, Vt = np.linalg.svd(W @ Z[seen])
    rank = int((s > 1e-9).sum())
    gain = Z @ Vt[:rank].T / s[:rank]
    x = gain @ U[:, :rank].T @ W @ y[seen]
    chi2 = np.sum((W @ (x - y)[seen]) ** 2)
    x[np.linalg.norm(Z @ Vt[rank:].T, axis=1) > 1e-8] = NAN
    return x, gain @ gain.T, chi2, seen.sum() - rank


def random_problem(seed, n):
    """Sparse balances with dependent rows, unmeasured variables and some correlated errors."""
    rng = np.random.default_rng(seed)
    m = int(rng.integers(n // 3, 2 * n // 3 + 1))
    A = np.zeros((m + 1, n))
    for j in range(n):
        A[rng.choice(m + 1, 2, replace=False), j] = [1, -1] if seed % 2 else rng.uniform(0.5, 2, 2) * [1, -1]
    A = A[1:]
    A = rng.permutation(np.vstack([A, (rng.uniform(0.5, 2, (3, m)) * (rng.random((3, m)) < 3 / m)) @ A]))
    sd = rng.uniform(0.3, 3, n)
    V = np.diag(sd**2)
    if seed % 3 == 0:
        V[0, 2] = V[2, 0] = 0.5 * sd[0] * sd[2]
    y = 3 * rng.normal(size=n)
    y[1:][rng.random(n - 1) < rng.uniform(0, 0.6)] = NAN
    return A, y, V


@pytest.mark.parametrize(
    ("unmeasured", "expected", "redundant"),
    [
        ([], [100.22, 64.50, 35.72, 64.50, 35.72, 100.22], [0, 1, 2, 3, 4, 5]),  # the paper misprints 35.72 as 34.70
        ([2, 3], [100.49, 64.25, 36.24, 64.25, 36.24, 100.49], [0, 1, 4, 5]),
        ([2, 3, 4, 5], [101.91, 64.45, 37.46, 64.45, 37.46, 101.91], []),
        ([1, 2, 3, 4], [100.39, NAN, NAN, NAN, NAN, 100.39], [0, 5]),
    ],
)
def test_tables_of_kim_and_han(unmeasured, expected, redundant):
    y = READINGS.copy()
    y[unmeasured] = NAN
    result = mhe.reconcile(BYPASS, y, sd=1)
    assert_allclose(result.x, expected, atol=0.0051)
    assert_array_equal(result.observable, ~np.isnan(expected))
    assert_array_equal(np.isnan(result.sd), np.isnan(expected))
    assert np.flatnonzero(result.redundant).tolist() == redundant


def test_vdi_2048(measured):
    case = json.loads(measured("reconciliation/vdi2048.json").read_text())["seen"]
    sd, names = np.array(case["half_width_95"]) / 1.96, case["names"]
    V = np.diag(sd**2)
    for pair in case["correlations"]:
        i, j = names.index(pair["a"]), names.index(pair["b"])
        V[i, j] = V[j, i] = pair["r"] * sd[i] * sd[j]
    sheet = mhe.Flowsheet(
        {},
        {name: {"sd": s} for name, s in zip(names, sd, strict=True)},
        equations={f"row {i}": dict(zip(names, row, strict=True)) for i, row in enumerate(case["A"])},
        correlations=[(pair["a"], pair["b"], pair["r"]) for pair in case["correlations"]],
    )
    for result in mhe.reconcile(case["A"], case["measured"], cov=V), mhe.reconcile(sheet, case["measured"]):
        assert_allclose(result.x, case["reconciled"], rtol=1e-12)
        assert_allclose(1.96 * result.sd, case["reconciled_half_width_95"], rtol=1e-12)
        assert result.global_test.statistic == pytest.approx(20.3096, abs=1e-4)
        assert (result.global_test.dof, result.global_test.passed, result.redundant[-1]) == (3, False, False)


def test_steam_network(measured):
    case = json.loads(measured("reconciliation/serth_heenan_steam.json").read_text())["seen"]
    result = mhe.reconcile(case["A"], case["measured"], sd=case["sd"])
    assert_allclose(result.x, case["reconciled_by_compiler"], atol=1e-3)
    sd = case["sd_rounded_in_script"]
    assert_allclose(1 - mhe.reconcile(case["A"], case["measured"], sd=sd).sd / sd, case["adjustability"], atol=1e-7)
    assert result.global_test.statistic == pytest.approx(10.687, abs=1e-3)
    assert (result.global_test.dof, result.global_test.passed, result.gross_errors) == (11, True, [])


def test_splitter_without_outlet_meters():
    A = [[1, -1, 0, 0, 0], [0, 1, -1, 0, 0], [0, 0, 1, -1, -1]]
    result = mhe.reconcile(A, [99, 100, 101, None, NAN], sd=1, names=["a", "b", "c", "top", "bottom"])
    assert_allclose(result.x, [100, 100, 100, NAN, NAN])
    assert result.unobservable == ["top", "bottom"]
    assert "unobservable: top, bottom" in repr(result)
    assert (result.meters_for("top"), result.meters_for("a")) == (["top", "bottom"], [])
    assert result.to_frame().loc["b", "sd"] == pytest.approx(3**-0.5)


def agrees_with_svd(A, y, V):
    x, cov, chi2, dof = by_svd(A, y, V)
    result = mhe.reconcile(sparse.coo_matrix(A), y, cov=V)
    assert_allclose(result.x, x, atol=1e-7)
    seen = result.observable
    assert_allclose(result.cov[np.ix_(seen, seen)], cov[np.ix_(seen, seen)], atol=1e-7, rtol=1e-7)
    assert_allclose(result.sd[seen] ** 2, cov.diagonal()[seen], atol=1e-7, rtol=1e-7)
    assert (result.global_test.statistic, result.global_test.dof) == (pytest.approx(chi2, abs=1e-7), dof)
    return result


@given(st.integers(0, 10**6), st.integers(4, 14))
def test_classes_and_extra_meters_follow_their_definitions(seed, n):
    A, y, V = random_problem(seed, n)
    result, each = agrees_with_svd(A, y, V), np.arange(n)
    for j in np.flatnonzero(~np.isnan(y)):
        if np.isfinite(y).sum() > 1:
            assert result.redundant[j] == np.isfinite(by_svd(A, np.where(each == j, NAN, y), V)[0][j])
    for j in np.flatnonzero(~result.observable):
        helpful = [f"x_{k}" for k in each if np.isfinite(by_svd(A, np.where(each == k, 1, y), V)[0][j])]
        assert result.meters_for(j) == helpful


@pytest.mark.parametrize("seed", range(6))
def test_sparse_path(seed):
    agrees_with_svd(*random_problem(seed, 200))


def test_dense_finish_finds_dependent_and_contradictory_rows(monkeypatch):
    monkeypatch.setattr(structure, "BUDGET", -(10**9))
    A, y, V = random_problem(8, 160)
    agrees_with_svd(A, y, V)
    with pytest.raises(mhe.InputError, match=r"balance 3, balance 159$"):
        mhe.reconcile(np.vstack([series(160), series(160)[3]]), np.ones(160), sd=1, rhs=np.eye(160)[-1])


@given(st.integers(0, 10**6), st.sampled_from([8, 20, 160]))
def test_units_do_not_matter(seed, n):
    A, y, V = random_problem(seed, n)
    rng = np.random.default_rng(seed)
    unit, rows = 10 ** rng.uniform(-9, 9, n), 10 ** rng.uniform(-9, 9, (len(A), 1))
    one, other = mhe.reconcile(A, y, cov=V), mhe.reconcile(rows * A / unit, y * unit, cov=V * np.outer(unit, unit))
    assert_allclose(other.x / unit, one.x, atol=1e-7)
    assert_allclose(other.sd / unit, one.sd, atol=1e-7)
    assert_array_equal(other.redundant, one.redundant)
    assert other.global_test.dof == one.global_test.dof
    assert_allclose(other.measurement_test.statistic, one.measurement_test.statistic, atol=1e-6)


@pytest.mark.parametrize("n", [3, 201])
def test_very_loose_meters_between_very_exact_ones(n):
    exact = np.arange(n) % 2 == 0
    sd, y = np.where(exact, 1e-6, 1e5), np.where(exact, 5 + 1e-6 * np.cos(np.arange(n)), 1e4)
    result = mhe.reconcile(series(n), y, sd=sd)
    assert_allclose(result.x, y[exact].mean(), rtol=0, atol=1e-10)
    assert_allclose(result.sd, 1e-6 / np.sqrt(exact.sum()), rtol=1e-4)
    assert (result.global_test.dof, result.gross_errors) == (n - 1, [])


def test_empty_cases():
    for A in np.zeros((0, 2)), np.zeros((1, 2)):
        result = mhe.reconcile(A, [1, NAN], sd=2)
        assert_allclose([result.x, result.sd], [[1, NAN], [2, NAN]])
        assert (result.global_test.dof, result.gross_errors, result.likelihood_ratio_test.flagged) == (0, [], [])
        assert result.nodal_test.passed
    assert not mhe.reconcile(BYPASS, [NAN] * 6, sd=1).observable.any()
    assert mhe.reconcile([[2]], [NAN], sd=1, rhs=[3]).x == [1.5]


def test_every_form_of_the_arguments_agrees_and_none_is_written():
    names, sd = list("abcdef"), np.arange(1.0, 7)
    y = np.where(np.arange(6) == 2, NAN, READINGS)
    expected = by_svd(BYPASS, y, np.diag(sd**2))[0]
    y.flags.writeable = sd.flags.writeable = False
    x, scalars = ca.MX.sym("x", 6), [ca.SX.sym(name) for name in names]
    backwards = pd.Series(y, names)[::-1]
    V = pd.DataFrame(np.diag(sd**2), names, names).iloc[::-1, ::-1]
    for result in (
        mhe.reconcile(BYPASS.tolist(), y, np.where(np.isnan(y), 0, sd)),
        mhe.reconcile(sparse.csc_array(BYPASS), y[:, None], cov=sparse.diags_array(sd**2)),
        mhe.reconcile(ca.DM(BYPASS), y, cov=mhe.sd(sd)),
        mhe.reconcile(ca.Function("g", [x], [ca.DM(BYPASS) @ x]), y, sd=sd),
        mhe.reconcile(ca.Function("g", scalars, ca.vertsplit(ca.DM(BYPASS) @ ca.vertcat(*scalars))), y, sd=sd),
        mhe.reconcile(pd.DataFrame(BYPASS, columns=names), backwards, cov=V),
        mhe.reconcile(BYPASS, backwards.dropna().to_dict(), sd=dict(enumerate(sd)), names=names),
    ):
        assert_allclose(result.x, expected)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_bounds(unit):
    result = mhe.reconcile([[1, -1, -1]], np.array([10, 13, 0.5]) * unit, sd=unit, bounds=(0, None))
    assert_allclose(result.x / unit, [11.5, 11.5, 0], atol=1e-8)
    assert result.at_bound.tolist() == [False, False, True]
    assert result.global_test.statistic == pytest.approx(3.5**2 / 3)
    # Bounds on streams that are unobservable still limit their sum.
    hidden = mhe.reconcile([[1, -1, -1]], [10 * unit, NAN, NAN], sd=unit, bounds={1: (0, 3 * unit), 2: (0, 4 * unit)})
    assert_allclose(hidden.x / unit, [7, NAN, NAN])


@given(st.integers(0, 10**6))
def test_bounds_meet_the_optimality_conditions(seed):
    A, _, V = random_problem(seed, 9)
    y = 3 * np.random.default_rng(seed).normal(size=9)
    x = mhe.reconcile(A, y, cov=V, bounds=(-1, 2)).x
    assert np.abs(A @ x).max() < 1e-7 and x.min() >= -1 and x.max() <= 2
    normals = np.hstack([A.T, -A.T, np.eye(9)[:, x < -1 + 1e-6], -np.eye(9)[:, x > 2 - 1e-6]])
    assert optimize.nnls(normals, np.linalg.solve(V, x - y))[1] < 1e-5


@pytest.mark.parametrize(
    ("loss", "expected"),
    [(None, 20), (mhe.Huber(1), 10.25), ("l1", 10.0025), ("tukey", 10), ({"x_0": "huber"}, 20 + 10 / 4 - 1.345 / 4)],
)
def test_robust_losses(loss, expected):
    result = mhe.reconcile(series(5), [10, 10, 10, 10, 60], sd=1, loss=loss)
    assert_allclose(result.x, expected, atol=1e-7)
    assert result.gross_errors == [4]
    if loss == "tukey":
        assert_allclose([result.weights, result.sd], [[1, 1, 1, 1, 0], [0.5] * 5], atol=1e-6)


@pytest.mark.parametrize("loss", [mhe.Huber(), mhe.Fair(), mhe.L1(), mhe.Cauchy(), mhe.Tukey()])
def test_each_loss_finds_its_least_cost(loss):
    y, sd = np.array([3.1, 2.2, 4.0, 2.9, 9e6, -40]), np.array([1, 2, 1, 0.5, 1, 3])
    grid = np.linspace(1, 5, 4001)
    cost = sum(loss.cost(ca.DM((grid - reading) / s)).full().ravel() for reading, s in zip(y, sd, strict=True))
    assert_allclose(mhe.reconcile(series(6), 1e6 * y, sd=1e6 * sd, loss=loss).x / 1e6, grid[cost.argmin()], atol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sd": [1, 0, 1]}, "standard deviation of x_1 is 0"),
        ({"sd": -1}, "standard deviation of x_0 is -1"),
        ({"sd": {0: 1, 1: 1}}, "x_2 has a reading but no standard deviation"),
        ({"sd": [1, 1]}, "sd: expected 3 values"),
        ({"sd": None}, "sd: give"),
        ({"cov": 1}, "not both"),
        ({"sd": None, "cov": np.diag([1, 1, -2])}, "variance of x_2 is -2"),
        ({"sd": None, "cov": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "among x_0, x_1: expected a positive definite"),
        ({"sd": None, "cov": [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]]}, "symmetric"),
        ({"sd": None, "cov": np.eye(2)}, "cov: expected one variance"),
        ({"measured": [1, np.inf, 1]}, "x_1 is inf"),
        ({"measured": {"x1": 1}}, "Did you mean 'x_1'"),
        ({"measured": None}, "measured"),
        ({"constraints": [[1, NAN, 0]]}, "balance 0 holds NaN"),
        ({"constraints": lambda x: x}, "casadi.Function"),
        (
            {"constraints": [[1, -1, 0], [0, 1, -1], [1, 0, -1], [1, 1, 1]], "rhs": [0, 0, 1, 5]},
            "0, balance 1, balance 2$",
        ),
        ({"bounds": {0: (0, 1), 2: (2, 3)}}, "within the bounds of x_0, x_2"),
        ({"bounds": (1, 0)}, "above the upper bound"),
        ({"bounds": {7: (0, 1)}}, "index"),
        ({"level": 0.95}, "level"),
        ({"loss": "hubert"}, "Did you mean 'huber'"),
        ({"names": ["a", "a", "b"]}, "3 different names"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(mhe.InputError, match=message):
        mhe.reconcile(**{"constraints": series(3), "measured": [1, 2, 3], "sd": 1, **change})
