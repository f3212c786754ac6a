"""The Monte Carlo comparison, on a random walk whose errors are known."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mhe

MODEL, TUNING = mhe.Model.linear([[1.0]]), {"x0": [0], "P0": 1, "Q": 1, "R": 1}
SIMULATE = partial(MODEL.simulate, [0], samples=60, Q=1, R=1)
KF = {"KF": partial(mhe.KF, MODEL, **TUNING)}


def test_the_scores_are_those_of_the_steady_kalman_filter():
    estimators = KF | {"$overconfident$": lambda: mhe.KF(MODEL, x0=[0], P0=0.25, Q=0.25, R=0.25)}
    result = mhe.compare(estimators, SIMULATE, 20, skip=5, confidence=0.99)
    for name, metric, exact in [("KF", "rmse", 0.618**0.5), ("KF", "nis", 1), ("$overconfident$", "nees", 4)]:
        mean, low, high = result.interval(name, metric)
        assert low < exact < high < 1.25 * mean
    rmse = result.scores["rmse"][0]
    assert_allclose(result.interval("KF")[1:], stats.t.interval(0.99, 19, rmse.mean(), stats.sem(rmse)))
    assert_allclose(result.interval("KF", minus="$overconfident$"), 0, atol=1e-12)
    assert result.to_frame().loc["KF", "rmse_low"] == result.interval("KF")[1]
    assert len(result.plot().axes) == 6 and "20 seeds" in repr(result)


def test_violations_are_counted():
    bounded = mhe.Model.linear([[1.0]], bounds={"x_0": (0, None)})
    estimators = {"free": partial(mhe.UKF, bounded, **TUNING), "kept": partial(mhe.UKF, bounded, bounds=True, **TUNING)}
    result = mhe.compare(estimators, partial(bounded.simulate, [0], samples=40, Q=0.1, R=1, clip=True), 3)
    assert result.scores["violations"][0].sum() > result.scores["violations"][1].sum() == 0


def test_the_results_do_not_depend_on_the_workers():
    estimators = {"particles": partial(mhe.ParticleFilter, MODEL, samples=300, **TUNING)}
    run = partial(mhe.compare, estimators, partial(SIMULATE, samples=8), [5, 1, 9])
    alone = run()
    assert len(set(alone.scores["rmse"][0])) == 3
    for executor in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with executor:
            shared = run(executor=executor)
        for metric in ("rmse", "nees", "nis"):
            assert_array_equal(shared.scores[metric], alone.scores[metric])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimators": {}}, "estimators"),
        ({"estimators": {"KF": KF["KF"]()}}, "expected a function"),
        ({"estimators": {"KF": partial(mhe.KF, mhe.Model.linear(np.eye(2)), **TUNING | {"x0": [0, 0]})}}, "states"),
        ({"simulate": partial(SIMULATE, seed=1)}, "seed"),
        ({"simulate": lambda seed: None}, "simulate"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"skip": 60}, "skip"),
        ({"scale": 0}, "scale"),
        ({"confidence": 95}, "confidence"),
        ({"executor": 4}, "executor"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(mhe.InputError, match=message):
        mhe.compare(**{"estimators": KF, "simulate": SIMULATE, "seeds": 2} | changes)


def test_lambdas_are_refused_before_a_process_starts():
    with ProcessPoolExecutor(1) as executor, pytest.raises(mhe.InputError, match="lambdas"):
        mhe.compare({"KF": lambda: None}, SIMULATE, executor=executor)
