"""The tests for biased meters and leaks, against closed forms, refits and simulation."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse, stats
from test_reconciliation import BYPASS, by_svd, random_problem, series

import mhe
from mhe.reconciliation import detection

TRUE = np.array([100.0, 64, 36, 64, 36, 100])


def test_three_meters_in_series():
    result = mhe.reconcile(series(3), [100, 100, 112], sd=1)
    assert_allclose(result.x, 104)
    test = result.global_test
    assert (test.statistic, test.dof, test.passed) == (pytest.approx(96), 2, False)
    assert_allclose([test.p_value, test.critical], [np.exp(-48), -2 * np.log(0.05)])
    assert result.gross_errors == [2]
    (suspect,) = result.suspects
    assert_allclose([*suspect.sizes, *suspect.sd, suspect.statistic], [12, 1.5**0.5, 96**0.5])
    assert_allclose(result.cleaned.x, 100)
    assert_allclose(result.measurement_test.statistic, np.array([-4, -4, 8]) / (2 / 3) ** 0.5)
    assert result.measurement_test.critical == pytest.approx(stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2))
    assert_allclose(result.nodal_test.statistic, [0, -12 / 2**0.5])
    assert result.nodal_test.flagged == [1]


def test_meters_that_cannot_be_told_apart_are_a_group():
    result = mhe.reconcile([[1, -1, -2, 0]], [100, 50, 15, 7], sd=[1, 2, 0.5, 1], names=list("abcd"))
    (suspect,) = result.suspects
    assert (suspect.names, result.gross_errors) == (("a", "b", "c"), [0, 1, 2])
    assert str(suspect) == "a (+20) or b (-20) or c (-10)"
    assert result.cleaned.unobservable == ["a", "b", "c"]
    assert result.measurement_test.critical == pytest.approx(1.959964)  # three statistics, but one test


@given(st.integers(0, 10**6), st.sampled_from([8, 14]))
def test_a_meters_statistic_is_the_fall_in_chi_squared_without_it(seed, n):
    A, y, V = random_problem(seed, n)
    result = mhe.reconcile(A, y, cov=V)
    assert (np.isfinite(result.measurement_test.statistic) == result.redundant).all()
    for j in np.flatnonzero(result.redundant) if np.isfinite(y).sum() > 1 else ():
        fall = result.global_test.statistic - by_svd(A, np.where(np.arange(n) == j, np.nan, y), V)[2]
        assert result.measurement_test.statistic[j] ** 2 == pytest.approx(fall, abs=1e-7)
        assert result.likelihood_ratio_test.statistic[j] == pytest.approx(fall, abs=1e-7)


@pytest.mark.parametrize("n", [7, 200])
@pytest.mark.parametrize("overall", [False, True])
def test_a_leak_is_told_from_a_bias(n, overall):
    A = np.vstack([series(n), series(n).sum(axis=0), series(n)[0]]) if overall else series(n)
    y = np.where(np.arange(n) < 3, 100.0, 90)
    result = mhe.reconcile(A, y, sd=1, leaks=True)
    (suspect,) = result.suspects
    assert (suspect.names, suspect.leaks, result.gross_errors) == (("leak at balance 2",), (2,), [])
    assert suspect.sizes == pytest.approx([10])
    assert np.nanargmax(result.likelihood_ratio_test.statistic) == n + 2
    assert_allclose(result.cleaned.x, y)
    y[:] = 100
    y[3] = 110
    assert [suspect.names for suspect in mhe.reconcile(A, y, sd=1, leaks=True).suspects] == [("x_3",)]


def test_several_biases_are_sized_together():
    biases = {5: 30.0, 77: -12.0, 78: 1e7, 150: 9.0}
    y = np.full(200, 50.0)
    y[list(biases)] += list(biases.values())
    result = mhe.reconcile(sparse.csr_array(series(200)), y, sd=1)
    assert result.gross_errors == [78, 5, 77, 150]
    assert {s.meters[0]: s.sizes[0] for s in result.suspects} == pytest.approx(biases, abs=1e-5)


@given(st.integers(0, 10**6))
def test_no_suspect_is_needless_and_none_is_left(seed):
    A, y, V = random_problem(seed, 20)
    y, V = 3 * y, np.diag(V.diagonal())
    result = mhe.reconcile(A, y, cov=V)
    cleaned, critical = result.cleaned, result.measurement_test.critical
    assert not (np.abs(cleaned.measurement_test.statistic) > critical).any()
    assert cleaned.global_test.dof == result.global_test.dof - len(result.suspects)
    assert all(suspect.statistic > critical * 0.999 for suspect in result.suspects)
    for suspect in result.suspects:
        if len(suspect.meters) == 1:
            assert suspect.sizes == pytest.approx((y - cleaned.x)[list(suspect.meters)])


def test_an_early_wrong_choice_is_undone():
    # The true values are zero. Together the two biases look like one in a sound meter, which is taken out first.
    A = np.array([[0, 1, 1, -1, -1, 1], [-1, 0, 1, 1, 1, 1], [-1, -1, 0, 1, -1, -1], [1, -1, 1, -1, -1, 1]])
    result = mhe.reconcile(A, [50, 50, 0, 0, 0, 0], sd=1)
    assert np.argmax(np.abs(result.measurement_test.statistic)) not in (0, 1)
    assert sorted(result.gross_errors) == [0, 1]


def test_the_search_warns_when_it_gives_up(monkeypatch):
    monkeypatch.setattr(detection, "MOST_SUSPECTS", 2)
    with pytest.warns(mhe.EstimationWarning, match="stopped at 2"):
        assert len(mhe.reconcile(series(9), 100 * np.arange(9), sd=1).suspects) == 2


def alarm_rates(A, true, sd, level, runs):
    rng = np.random.default_rng(1)
    results = (mhe.reconcile(A, rng.normal(true, sd), sd=sd, level=level) for _ in range(runs))
    tests = ((r.global_test, r.measurement_test, r.nodal_test, r.likelihood_ratio_test) for r in results)
    return np.mean([[not test.passed for test in four] for four in tests], axis=0)


def test_false_alarms_keep_to_the_level():
    rates = alarm_rates(BYPASS, TRUE, 1.0, 0.2, 800)
    assert rates[0] == pytest.approx(0.2, abs=0.042)  # three standard errors
    assert (rates[1:] < 0.242).all() and (rates[1:] > 0.1).all()


def test_false_alarms_on_the_steam_network(measured):
    case = json.loads(measured("reconciliation/serth_heenan_steam.json").read_text())["seen"]
    rates = alarm_rates(np.array(case["A"]), case["true"], np.array(case["sd"]), 0.05, 1500)
    assert rates[0] == pytest.approx(0.05, abs=0.017)
    assert (rates[1:] < 0.067).all() and (rates[1:] > 0.02).all()
