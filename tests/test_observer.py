"""Observer-bounded MHE: the region holds the truth, and the estimate stays in the region."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from truth import SOLVERS, WALK_MEANS, WALK_READINGS, Linear, walk

import mhe
from mhe.case_studies import observer as demo
from mhe.observer import ObserverMHE, SetObserver

DEAF = {"horizon": 0, "arrival": mhe.FixedArrival(1e-8)}


class NearTheReading:
    """A user's own observer: within 1 of the last reading."""

    def start(self, system):
        return self

    def predict(self, u, dt):
        return [-np.inf], [np.inf]

    def update(self, y, u):
        return y - 1, y + 1


@given(seed=st.integers(0, 1000))
def test_a_linear_models_region_holds_the_truth_under_the_worst_noise(sized, seed):
    problem, rng = Linear.random(seed % 3, samples=sized(50, 15)), np.random.default_rng(seed)
    estimator = problem.estimator(ObserverMHE, observer=SetObserver(1), P0=1, Q=0.01, R=0.04, **DEAF)
    x = problem.tuning["x0"] + rng.choice([-1, 1], 3)
    for u, pattern in zip(problem.u, problem.y, strict=True):
        y = problem.C @ x + problem.D @ u + rng.choice([-0.2, 0.2], 2) + 0 * pattern
        estimate, (lower, upper) = estimator.update(y, u), estimator.region
        assert (lower - 1e-9 <= x).all() and (x <= upper + 1e-9).all()
        assert (lower <= estimate.x).all() and (estimate.x <= upper).all()
        estimator.predict(u)
        x = problem.A @ x + problem.B @ u + rng.choice([-0.1, 0.1], 3)
    assert (upper - lower).max() < 10


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_wide_region_changes_nothing_and_a_narrow_one_binds(solver):
    history = walk(ObserverMHE, observer=SetObserver(10), horizon=2, solver=solver).run(WALK_READINGS)
    assert_allclose(history["x"], WALK_MEANS, atol=1e-6)
    history = walk(ObserverMHE, observer=NearTheReading(), horizon=2, solver=solver).run([4.0, 3.0, -5.0])
    assert_allclose(history["x"][[0, 2]], [3, -4], atol=1e-6)
    assert history.status[2].endswith("held by the observer: x") and history.at_bound[2] == ()


def test_the_region_holds_a_reactor_through_ignition():
    x, y, u = demo.simulate(130, seed=1)
    estimator = ObserverMHE(demo.MODEL, observer=SetObserver(demo.REACH), solver="rti", **demo.TUNING)
    lower, upper = np.array([estimator.region for _ in estimator.replay(y, u)]).transpose(1, 0, 2)
    assert x[:, 1].max() > 400 and ((lower <= x) & (x <= upper)).all() and (upper - lower)[:, 1].max() < 6


def test_the_region_of_a_constant_unknown_holds_it_and_never_widens():
    x, y, u = demo.simulate(60, seed=2)
    unknown = {"UA": mhe.Unknown(sd=2e3, value=4.8e4)}
    estimator = ObserverMHE(demo.MODEL, observer=SetObserver(demo.REACH), estimate=unknown, **demo.TUNING)
    lower, upper = np.array([estimator.region for _ in estimator.replay(y, u)]).transpose(1, 0, 2)
    truth = np.column_stack([x, np.full(60, 5e4)])
    assert ((lower <= truth) & (truth <= upper)).all() and (upper - lower)[:, 2].max() < 2 * demo.REACH * 2e3 + 1


def test_noise_beyond_its_bound_is_reported_and_passes():
    estimator = walk(ObserverMHE, **DEAF)
    estimator.run(np.zeros(5))
    with pytest.warns(mhe.EstimationWarning, match="contradict"):
        history = estimator.run(np.full(30, 200.0))
    assert "contradict" in history.status[0] and "contradict" not in history.status[-1]
    lower, upper = estimator.region
    assert lower < 200 < upper and abs(history["x"][-1] - 200) < 10


def test_a_late_reading_and_a_checkpoint(tmp_path):
    first = walk(ObserverMHE, horizon=3)
    first.run([2, np.nan, 3])
    assert first.update([4], t=1)["x"] == pytest.approx(38 / 13)
    first.save(tmp_path / "state")
    second = walk(ObserverMHE, horizon=3).restore(tmp_path / "state")
    assert second.run([5])["x"][0] == first.run([5])["x"][0] == pytest.approx(143 / 34)
    assert_allclose(second.region, first.region)
    with pytest.raises(mhe.InputError, match="reach=3"):
        walk(ObserverMHE, horizon=3, observer=SetObserver(2)).restore(tmp_path / "state")


def test_bad_observers_are_named():
    for make, message in [
        (lambda: SetObserver(0), "reach"),
        (lambda: walk(ObserverMHE, observer="luenberger"), "observer: unknown name"),
        (lambda: walk(ObserverMHE, observer=NearTheReading()).update(None), "ordered limits"),
    ]:
        with pytest.raises(mhe.InputError, match=message):
            make()


def test_forgetting_gives_the_fading_memory_filter():
    """With horizon 0, the variance before each reading is P / forgetting + Q."""
    mean, variance, expected = 0.0, 1.0, []
    for y in WALK_READINGS:
        mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1) / 0.8 + 1
        expected.append(mean)
    assert_allclose(walk(horizon=0, arrival=mhe.EKFArrival(forgetting=0.8)).run(WALK_READINGS)["x"], expected)
