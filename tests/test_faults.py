"""Bad readings, awkward models and interruptions: bounded work, and no call that half happens."""

import itertools
import os
import signal
import sys
from functools import partial

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from truth import SOLVERS, reactor, reactor_data, walk

import mhe
from mhe._engine import libraries
from mhe.estimator import detached

KINDS = [
    *(pytest.param(mhe.MHE, {"solver": solver, "horizon": 4}, id=solver) for solver in SOLVERS),
    pytest.param(mhe.MHE, {"loss": "huber", "horizon": 4}, id="huber"),
    *(pytest.param(kind, {}, id=kind.__name__) for kind in (mhe.EKF, mhe.UKF)),
    *(pytest.param(kind, {"samples": 100}, id=kind.__name__) for kind in (mhe.EnKF, mhe.ParticleFilter)),
]


@pytest.mark.parametrize(("kind", "options"), KINDS)
def test_a_logger_code_is_named_and_acts_as_a_missing_reading(kind, options):
    (model, tuning), data = reactor(), reactor_data(16)
    coded, missing = data.y.copy(), data.y.copy()
    coded[6], coded[8:13], missing[6], missing[8:13] = 9999, 0, np.nan, np.nan
    got, right = (kind(model, **tuning, **options).run(y, data.u) for y in (coded, missing))
    assert got.ok.all()
    assert [k for k, names in enumerate(got.rejected) if names == ("T",)] == [6, 8, 9, 10, 11, 12]
    assert not got.trusted[8:13].any()
    assert got.trusted[-1]
    assert_allclose(got.x, right.x, rtol=2e-3 if "samples" in options else 1e-9, atol=0.05 * ("samples" in options))


def test_a_late_code_is_left_out_and_so_is_one_in_a_whole_log():
    (model, tuning), data = reactor(), reactor_data(12)
    data.y[8] = np.nan
    estimator = mhe.MHE(model, **tuning)
    before, after = estimator.run(data.y, data.u), estimator.update(3276.7, t=data.t[8])
    assert after.rejected == ("T",)
    assert_allclose(after.x, before.x[-1], rtol=1e-6)
    right = mhe.FIE(model, **tuning).smooth(data.y, data.u)
    data.y[8] = -9999
    smoothed = mhe.FIE(model, **tuning).smooth(data.y, data.u)
    assert smoothed.rejected[8] == ("T",)
    assert_allclose(smoothed.x, right.x, rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "options"), [(mhe.MHE, {}), (mhe.MHE, {"solver": "rti"}), (mhe.EKF, {}), (mhe.UKF, {})]
)
def test_a_real_jump_is_followed_once_readings_agree(kind, options):
    x = ca.SX.sym("x")
    model, level = mhe.Model(x=[x], next=[x], y=[x + 0.01 * x**2]), np.repeat([1.0, 9], [10, 50])
    y = level + 0.01 * level**2 + 0.02 * np.random.default_rng(0).normal(size=60)
    history = kind(model, x0=1, P0=1, Q=4e-4, R=4e-4, **options).run(y)
    assert [k for k, names in enumerate(history.rejected) if names] == [10, 11]
    assert_allclose(history["x"][20:], 9, atol=0.08)
    assert history.trusted[-1]
    assert (np.abs(history["x"] - level) < 5 * history.sd("x"))[history.trusted].all()


@pytest.mark.parametrize("kind", [mhe.MHE, mhe.KF, mhe.UKF])
def test_a_linear_model_without_limits_takes_every_reading(kind):
    history = walk(kind).run([2, 9999])
    assert history["x"][1] == pytest.approx(1 + 0.6 * 9998)
    assert history.trusted.tolist() == [True, False]


@pytest.mark.parametrize("kind", [mhe.MHE, mhe.EKF, mhe.UKF])
def test_a_vessel_that_drains_and_fills_again(kind, sized):
    h, feed = ca.SX.sym("h"), ca.SX.sym("feed")
    model = mhe.Model(x=[h], u=[feed], ode=[feed - 0.4 * ca.fmax(h, 0) ** 0.5], y=[h], bounds={"h": (0, None)})
    rows = sized(30, 8)
    u = np.where(np.arange(rows) < 15, 0, 0.2)
    level = np.maximum(1 - 0.2 * np.arange(rows), 0) ** 2
    level[15:] = model.simulate([1e-12], u[15:], dt=1).x[:, 0] if rows > 15 else 0
    history = kind(model, dt=1, x0=1, P0=0.01, Q=1e-4, R=1e-4).run(level + 0.01 * np.sin(7.0 * np.arange(rows)), u)
    assert history.ok.all()
    assert_allclose(history["h"], level, atol=0.03)


def test_a_solve_stops_at_its_limit_on_work(monkeypatch):
    monkeypatch.setattr("mhe.solvers.kernel.MOST_LINEARISATIONS", 1)
    # The engine is built again with that limit, which takes a fifth of the time without optimising.
    load = libraries.load
    monkeypatch.setattr(libraries, "load", lambda c, **macros: load(c, "-O0" if c == "hosted.c" else "-O2", **macros))
    x = ca.SX.sym("x")

    class InStages(mhe.SQP):
        def solve(self, kernel):
            kernel.solve_compiled = lambda solver: None
            return super().solve(kernel)

    estimator = mhe.MHE(
        mhe.Model(x=[x], ode=[-0.01 * x], y=[ca.atan(x)]), dt=1, x0=3, P0=1e4, Q=1, R=1e-4, solver=InStages()
    )
    history = estimator.run([None, None, None, 0])
    assert "limit on work" in history.status[-1]
    assert history.iterations[-1] < 6
    assert np.isfinite(history.x).all()


class Flaky(ca.Callback):
    """−x³, which raises at the calls whose numbers are in `failing`."""

    def __init__(self, failing):
        super().__init__()
        self.failing, self.calls = failing, 0
        self.construct("flaky", {"enable_fd": True})

    def eval(self, arguments):
        self.calls += 1
        return [ca.DM(np.nan) if self.failing(self.calls) else -(arguments[0] ** 3)]


@pytest.mark.parametrize("kind", [mhe.MHE, mhe.EKF])
@pytest.mark.parametrize("failing", [lambda call: call % 97 == 0, lambda call: 300 < call < 400], ids=["rare", "spell"])
@pytest.mark.filterwarnings("ignore::mhe.EstimationWarning")
def test_a_model_that_fails_now_and_then_is_never_trusted_when_wrong(kind, failing):
    x, level = ca.MX.sym("x"), 1 / np.sqrt(1 + 0.2 * np.arange(12))
    rate, options = Flaky(failing), {"horizon": 2} if kind is mhe.MHE else {}
    model = mhe.Model(x=[x], ode=[rate(x)], y=[x])
    history = kind(model, dt=0.1, x0=1, P0=1e-4, Q=1e-8, R=1e-4, discretization="shooting", **options).run(level)
    assert rate.calls > 400
    assert history.trusted.any()
    assert_allclose(history["x"][history.trusted], level[history.trusted], atol=2e-3)


def interrupted_at(line, call):
    """Make `call` with Ctrl-C at the package's `line`-th line. False if it ended before that."""
    count, package = itertools.count(), os.path.dirname(os.path.dirname(mhe.__file__))

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(package) or "tests" in frame.f_code.co_filename:
            return None
        if event == "line" and next(count) == line:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


CALLS = {
    "update": lambda estimator: estimator.update(324.0),
    "predict": lambda estimator: estimator.predict(290),
    "update with an array": lambda estimator: estimator.update(np.array([324.0])),
    "predict with an array": lambda estimator: estimator.predict(np.array([290.0])),
    "gap": lambda estimator: estimator.predict(290, dt=0.15),
    "run": lambda estimator: estimator.run([324.0, 325, 324], [290, 295, 300]),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("kind", "options"),
    [(mhe.MHE, {"horizon": 2}), (mhe.MHE, {"horizon": 2, "arrival": "ukf"}), (mhe.EKF, {}), (mhe.UKF, {})],
    ids=["default", "ukf arrival", "EKF", "UKF"],
)
def test_an_interrupted_call_happens_wholly_or_not_at_all(kind, options, call, sized, no_collections):
    (model, tuning), data = reactor(), reactor_data(5)
    estimator = kind(model, **tuning, **options)
    estimator.run(data.y, data.u)
    estimator.predict(300)
    start = detached(estimator._snapshot())

    def restored():
        """As from a checkpoint, whose file takes longer to read than the call to make."""
        estimator._resume(detached(start))
        return estimator

    def future():
        estimator.predict(310)
        estimate = estimator.update(326.0)
        return estimate.t, estimate.values.tobytes()

    before = future()
    CALLS[call](restored())
    after, line, seen = future(), 0, set()
    while interrupted_at(line, partial(CALLS[call], restored())):
        seen.add(future())
        line += 1 + line // sized(8, 2)
    assert before in seen
    assert seen <= {before, after}


@pytest.mark.parametrize("part", ["solver", "arrival"])
def test_an_exception_from_a_plug_in_changes_nothing(part):
    class Solver(mhe.SQP):
        def solve(self, kernel):
            if failing:
                kernel.window.x[:] = 1e9
                raise ZeroDivisionError
            return super().solve(kernel)

    class Arrival(mhe.EKFArrival):
        def advance(self, prior, leaving):
            if failing:
                raise ZeroDivisionError
            return super().advance(prior, leaving)

    failing, estimator = False, walk(horizon=1, **{part: {"solver": Solver, "arrival": Arrival}[part]()})
    estimator.run([2, 4])
    failing = True
    with pytest.raises(ZeroDivisionError):
        estimator.predict() if part == "arrival" else estimator.update(100)
    failing = False
    assert estimator.t == 1
    assert estimator.run([3, 5])["x"] == pytest.approx([38 / 13, 143 / 34])


@pytest.mark.parametrize("solver", ["sqp", "ipopt"])
def test_ctrl_c_from_inside_foreign_code_reaches_the_caller(solver, request):
    # A shell's background job starts with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    pending = []

    def failing(call):
        if pending and (pending.pop() or solver == "sqp"):
            signal.raise_signal(signal.SIGINT)
        return False

    x, rate = ca.MX.sym("x"), Flaky(failing)
    options = {"solver": solver, "discretization": mhe.Shooting(1), "horizon": 1}
    estimator = mhe.MHE(mhe.Model(x=[x], ode=[rate(x)], y=[x]), dt=0.1, x0=1, P0=1, Q=0.01, R=0.01, **options)
    estimator.run([1, 0.9])
    estimator.predict()
    pending.append(True)
    with pytest.raises(KeyboardInterrupt):
        estimator.update(0.85)
    assert estimator.update(0.85).ok


@pytest.mark.parametrize("name", ["x0", "x", "P0", "Q", "R", "horizon", "bounds"])
@pytest.mark.parametrize("kind", [mhe.MHE, mhe.EKF])
def test_assignment_is_refused(kind, name):
    with pytest.raises(AttributeError, match=rf"{name} cannot be assigned.*{kind.__name__}\(model"):
        setattr(walk(kind), name, 1)


def test_a_checkpoint_needs_the_same_losses_and_constraints(tmp_path):
    def build(k=1.5, power=2, top=9, weight=None):
        model = mhe.Model.linear(1)
        limit = mhe.Constraint(model.x**power, upper=top, weight=weight)
        return mhe.MHE(model, x0=0, P0=1, Q=1, R=1, loss=mhe.Huber(k), constraints=[limit])

    build().save(tmp_path / "state")
    build().restore(tmp_path / "state")
    for change in ({"k": 1.6}, {"power": 4}, {"top": 8}, {"weight": 10}):
        with pytest.raises(mhe.InputError, match=r"other (loss|constraint)"):
            build(**change).restore(tmp_path / "state")


@pytest.mark.filterwarnings("ignore::mhe.EstimationWarning")
@pytest.mark.parametrize("solver", ["sqp", "rti"])
def test_an_unknown_under_which_the_model_fails_goes_back_to_its_prior(solver):
    x, k = ca.SX.sym("x"), ca.SX.sym("k")
    model = mhe.Model(x=[x], p=[k], p0=[1.0], next=[0.5 * x + ca.sqrt(k)], y=[x, k])
    y = np.tile([2.0, 1.0], (30, 1))
    y[0, 1] = -1
    history = mhe.MHE(model, x0=2, P0=1, Q=0.01, R=0.04, estimate={"k": mhe.Unknown(1)}, solver=solver).run(y)
    assert history.ok.tolist() == [True, False] + [True] * 28
    assert_allclose(history.mean[-1], [2, 1], atol=0.05)


@pytest.mark.filterwarnings("ignore::mhe.EstimationWarning")
def test_a_real_time_step_to_where_the_outputs_fail_is_never_ok():
    level = ca.SX.sym("level")
    model = mhe.Model(x=[level], next=[level], y=[ca.log(level)])
    found = mhe.MHE(model, x0=1, P0=1, Q=0.5, R=0.01, solver="rti", recover=False).run([0, -4, -4, -4, 0])
    assert (found["level"] < 0).any()
    assert not found.ok[found["level"] < 0].any()
