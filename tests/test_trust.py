"""`trusted` and recovery, on simulated logs."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from truth import SOLVERS

import mhe

x, v, u = (ca.SX.sym(name) for name in "xvu")
SWING = mhe.Model(x=[x, v], next=[x + 0.1 * v, 0.95 * v - 0.2 * ca.sin(x)], y={"x": x, "v": v})
TUNING = {"dt": 1, "x0": [0.5, 0], "P0": 0.04, "Q": 1e-3, "R": 0.01}
KINDS = {
    **{solver: (mhe.MHE, {"solver": solver, "horizon": 4}) for solver in SOLVERS},
    **{arrival: (mhe.MHE, {"arrival": arrival, "horizon": 4}) for arrival in ("qr", "ukf", "enkf", "particle")},
    "huber": (mhe.MHE, {"loss": "huber", "horizon": 4}),
    "consensus": (mhe.ConsensusMHE, {"sensors": {"a": ["x"], "b": ["v"]}, "links": [("a", "b")]}),
    **{kind.__name__: (kind, {}) for kind in (mhe.FIE, mhe.EKF, mhe.UKF, mhe.EnKF, mhe.ParticleFilter)},
}


def build(name, **more):
    kind, options = KINDS[name]
    return kind(SWING, **TUNING | options | more)


def readings(samples, seed=0, R=0.01):
    return SWING.simulate([0.6, -0.1], samples=samples, dt=1, Q=1e-3, R=R, seed=seed).y.copy()


@pytest.mark.parametrize("name", KINDS)
def test_a_right_model_is_trusted(name):
    samples = 1000 if name in ("sqp", "rti", "EKF") else 40
    assert np.mean(build(name).run(readings(samples)).trusted) >= 0.99


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.filterwarnings("ignore:.*collapsed:mhe.EstimationWarning")
def test_understated_noise_is_doubted(name):
    assert np.mean(build(name).run(readings(25, R=0.16)).trusted[10:]) <= 0.1


@pytest.mark.usefixtures("each_implementation")
@pytest.mark.parametrize("name", ["rti", "EKF"])
def test_a_biased_sensor_is_doubted_until_it_is_mended(name):
    y = readings(90)
    y[10:45, 1] += 0.6
    trusted = build(name).run(y).trusted
    assert all(trusted[:10])
    assert np.mean(trusted[20:45]) <= 0.2
    assert all(trusted[-5:])


@pytest.mark.parametrize("solver", ["sqp", "rti"])
@pytest.mark.parametrize("loss", ["tukey", "cauchy"])
def test_a_locked_out_sensor_is_doubted_and_a_lone_outlier_is_not(solver, loss):
    y = readings(55)
    y[8, 1] += 3
    y[15:30, 1] += 3
    found = build(solver, loss=loss, recover=False).run(y)
    assert all(found.trusted[:15])
    assert not any(found.trusted[19:30])
    assert "v is locked out" in found.outcomes[20].doubt
    assert all(found.trusted[-5:])


@pytest.mark.parametrize("loss", ["tukey", "cauchy"])
def test_recovery_does_not_side_with_a_sensor_that_is_30_deviations_off(loss):
    y, clean = readings(30), build("sqp").run(readings(30))
    y[15:, 1] += 3
    found = build("sqp", loss=loss).run(y)
    assert np.all(np.abs(found["v"] - clean["v"]) < 4 * found.sd("v"))


@pytest.mark.usefixtures("each_implementation")
def test_the_real_time_iteration_is_doubted_while_it_is_far_off():
    model = mhe.Model(x=[x], next=[x], y=[ca.exp(x)])
    y = np.exp(0.5) + 0.05 * np.random.default_rng(0).normal(size=40)
    found = mhe.MHE(model, x0=5, P0=25, Q=1e-4, R=0.0025, solver="rti").run(y)
    far = np.abs(found["x"] - 0.5) > 4 * found.sd("x")
    assert far[0]
    assert not any(np.array(found.trusted)[far])
    assert all(found.trusted[-5:])


@pytest.mark.parametrize("name", [*SOLVERS, "EKF", "UKF"])
@pytest.mark.usefixtures("uncompiled")
def test_trust_is_withheld_after_a_failure_until_the_readings_agree(name):
    model, (kind, options) = mhe.Model(x=[x], u=[u], next=[0.5 * x + ca.sqrt(u + 0.01 * x)], y=[x]), KINDS[name]
    y, held = model.simulate(2, np.ones(25), dt=1, Q=0.01, R=0.01, seed=0).y, np.ones(25)
    held[10] = -1
    with pytest.warns(mhe.EstimationWarning):
        found = kind(model, x0=2, P0=0.1, Q=0.01, R=0.01, **options).run(y, held)
    assert all(found.trusted[:11])
    assert not any(found.trusted[11:14])
    assert all(found.trusted[-5:])
    assert found.sd("x")[11] > 0.9 * found.sd("x")[10]


CUBIC = mhe.Model(x=[x], next=[x], y=[x**3 + x])


def jumping():
    path = np.where(np.arange(70) < 25, 0.5, -1.5)
    return path**3 + path + 0.1 * np.random.default_rng(0).normal(size=70)


def tracker(**options):
    return mhe.MHE(CUBIC, x0=0.4, P0=1, Q=1e-6, R=0.01, horizon=5, **options)


@pytest.mark.parametrize(
    ("solver", "arrival"), [*((solver, "ekf") for solver in SOLVERS), ("sqp", "qr"), ("sqp", "ukf")]
)
def test_recovery_follows_an_unmodelled_jump(solver, arrival):
    found = tracker(solver=solver, arrival=arrival).run(jumping())
    assert not found.trusted[25]
    assert abs(found["x"][-1] + 1.5) < 4 * found.sd("x")[-1] < 0.05
    assert found.trusted[-1]


@pytest.mark.parametrize("solver", ["sqp", "rti"])
def test_recovery_mostly_leaves_a_mirror_image_that_a_wide_filter_finds_again(solver, sized):
    """Two ranges fit a place on either side of the beacons' line, and only the turns tell them apart."""
    east, north, heading, turn = (ca.SX.sym(name) for name in ("east", "north", "heading", "turn"))
    ranges = [ca.hypot(east - 5, north), ca.hypot(east, north - 6)]
    model = mhe.Model(x=[east, north, heading], u=[turn], ode=[ca.cos(heading), ca.sin(heading), turn], y=ranges)
    noise, turns = {"dt": 0.3, "Q": 1e-4, "R": 0.01}, 0.4 * np.sin(0.15 * np.arange(60)) + 0.2
    recovered = []
    for seed in range(sized(8, 1)):
        truth = model.simulate([1, 1, 2], turns, seed=seed, **noise)
        found = mhe.MHE(model, x0=[4, 4, -1], P0=mhe.sd(3, 3, 2.5), solver=solver, **noise).run(truth.y, turns)
        recovered.append(abs(found["east"][-1] - truth["east"][-1]) < 4 * found.sd("east")[-1] < 0.5)
        assert abs(found["east"][8] - truth["east"][8]) > 3
        assert recovered[-1] or not found.trusted[-1]
    assert np.mean(recovered) > 0.5


def test_without_recovery_the_jump_is_missed_and_doubted():
    found = tracker(recover=False).run(jumping())
    assert abs(found["x"][-1] + 1.5) > 4 * found.sd("x")[-1]
    assert not any(found.trusted[25:])


@pytest.mark.parametrize("solver", ["sqp", "rti"])
def test_a_run_restored_throughout_its_challenges_is_identical(solver, tmp_path):
    y, estimator = jumping()[:65], tracker(solver=solver)
    expected = tracker(solver=solver).run(y)
    estimator.run(y[:25])
    for k in range(25, 65, 5):
        estimator.save(tmp_path / "state")
        estimator = tracker(solver=solver)
        estimator.restore(tmp_path / "state")
        found = estimator.run(y[k : k + 5])
        assert_array_equal(found.values, expected.values[k : k + 5])
        assert found.status == expected.status[k : k + 5]
    assert abs(found["x"][-1] + 1.5) < 0.05


@pytest.mark.parametrize("solver", ["sqp", "rti"])
@pytest.mark.parametrize("shrink", [0, 1e-12])
@pytest.mark.filterwarnings("ignore::mhe.EstimationWarning")
def test_a_collapsed_arrival_cost_is_flagged(solver, shrink):
    class Certain:
        def advance(self, prior, leaving):
            return mhe.Gaussian(prior.mean, shrink * np.eye(2))

    found = build(solver, arrival=Certain()).run(readings(9))
    assert not any(found.trusted[5:])
    assert "collapsed" in found.status[5]


@pytest.mark.usefixtures("each_implementation")
@pytest.mark.parametrize("saturating", [True, False])
def test_an_error_bar_that_collapses_near_a_bound_is_doubted_only_if_the_model_bends_there(saturating):
    """An enzyme uses up an unread substrate. Were the rate linear, the same collapse would be right."""
    s, product = ca.SX.sym("s"), ca.SX.sym("product")
    rate = 0.1 * s / (0.02 + s) if saturating else 2 * s
    model = mhe.Model(x=[s, product], ode=[-rate, rate], y=[product], bounds={"s": (0, None)})
    noise, doubts = {"dt": 1, "Q": 1e-6, "R": 0.01}, []
    for seed in range(4):
        y = model.simulate([0.7, 0], samples=12, seed=seed, clip=True, **noise).y
        doubts += mhe.MHE(model, x0=[0.4, 0], P0=mhe.sd(0.4, 0.01), recover=False, **noise).run(y).status
    assert any("collapsed near a bound" in status for status in doubts) == saturating


@pytest.mark.usefixtures("each_implementation")
def test_a_burnt_out_trace_raises_no_doubt_but_the_same_state_in_bulk_does():
    """What is left of a fuel falls steeply with a temperature that wanders."""
    heat, left, feed = (ca.SX.sym(name) for name in ("heat", "left", "feed"))
    model = mhe.Model(
        x=[heat, left], u=[feed], next=[0.9 * heat, feed * ca.exp(-6 * heat)], y=[heat], bounds={"left": (0, None)}
    )
    y, trusted = model.simulate([0, 0], np.zeros(40), Q=[0.09, 0], R=0.25, seed=0).y, {}
    for size in (1, 1e-40):
        tuning = {"x0": [0, size], "P0": mhe.sd(0.5, 0.1 * size), "Q": mhe.sd(0.3, 1e-3 * size), "R": 0.25}
        history = mhe.MHE(model, solver="rti", recover=False, **tuning).run(y, np.full(40, size))
        trusted[size] = history.trusted.mean()
    assert trusted[1] < 0.8 < trusted[1e-40] == 1
    kalman = mhe.EKF(mhe.Model.linear([[0.9]]), x0=0, P0=0.25, Q=0.09, R=0.25).run(y)
    assert np.abs(history["heat"] - kalman.x[:, 0]).max() < 0.1
