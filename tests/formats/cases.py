"""An estimator of every kind, each with the calls that it gets. All readings are simulated.

Stored files were written from these cases, so a case must never change; add another. Only released names are used, and
`RandomState`, whose stream NumPy never changes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from inspect import signature
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

import mhe

RELEASE = Path(__file__).with_name("0.1.0")
SOLVERS = ["sqp", "rti", "advanced-step", "ipopt"]
ROWS, HORIZON = 11, 3
# Checkpoints are written in this row, when the window has slid.
STOP = 5


class Call(NamedTuple):
    """An update at `row` with the readings y, or without them a prediction from that row."""

    row: int
    u: Any
    y: Any = None
    t: float | None = None


@dataclass
class Case:
    """`slack` is how far, in standard deviations, a restored run may be from the truth.

    The truth is the Kalman filter of A, B, C, D and `LINEAR` if `kalman`, and otherwise an uninterrupted run.
    """

    build: Callable[[], Any]
    calls: list[Call]
    slack: float
    kalman: bool = False
    stop: int = STOP

    def stops(self):
        """How many calls precede each checkpoint."""
        done = next(i for i, call in enumerate(self.calls) if call.row == self.stop and call.y is None)
        return {"update": done, "predict": done + 1}


def make(estimator, calls):
    """Make the calls, and return the estimates."""
    estimates = []
    for call in calls:
        if call.y is None:
            estimator.predict(call.u)
        else:
            estimates.append(estimator.update(call.y, call.u, call.t))
    return estimates


def window(estimator):
    """None if the estimator keeps none. A learned one keeps none while its network answers."""
    return estimator.window() if type(estimator) in (mhe.MHE, mhe.FIE, mhe.ObserverMHE) else None


def in_turn(y, u, late=()):
    """A log as calls. `late` are further updates, by the row after whose own update they come."""
    calls = []
    for k, (readings, held) in enumerate(zip(y, u, strict=True)):
        calls += [Call(k, held, readings), *(call for at, call in late if at == k), Call(k, held)]
    return calls[:-1]


# A linear plant with feedthrough and correlated sensors

A, B = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0.5], [1.0]])
C, D = np.array([[1.0, 0], [0.5, 1]]), np.array([[0.0], [0.3]])
LINEAR = {
    "dt": 1,
    "x0": np.array([1.0, -1]),
    "P0": np.array([[2, 0.3], [0.3, 1]]),
    "Q": np.diag([0.04, 0.09]),
    "R": np.array([[0.5, 0.1], [0.1, 0.4]]),
}


def linear_log(rows, seed=0):
    random, x, y = np.random.RandomState(seed), np.array([2.0, 0]), []
    u = random.normal(size=(rows, 1))
    for held in u:
        y.append(C @ x + D @ held + np.linalg.cholesky(LINEAR["R"]) @ random.normal(size=2))
        x = A @ x + B @ held + np.sqrt(LINEAR["Q"]) @ random.normal(size=2)
    return np.array(y), u


@cache
def linear_model():
    return mhe.Model.linear(A, B, C, D)


def linear(kind=mhe.MHE, **options):
    return lambda: kind(linear_model(), **LINEAR | options)


def linear_cases():
    y, u = linear_log(ROWS)
    whole = in_turn(y, u)
    gappy = y.copy()
    gappy[[3, 4], 1] = gappy[7] = np.nan
    calls = in_turn(gappy, u)
    # One late reading comes before the checkpoint, and one reaches back across it. Row 5 is read twice.
    late = [(at, Call(k, u[k], [np.nan, y[k, 1]], k)) for at, k in ((5, 3), (6, 4))]
    late = in_turn(gappy, u, [*late, (5, Call(5, u[5], y[5] + 0.4))])
    spiked = gappy.copy()
    spiked[[1, 5, 8], 0] += 15
    spiked = in_turn(spiked, u)
    moving = partial(linear, horizon=HORIZON)
    exact = partial(Case, calls=calls, slack=1e-5, kalman=True)
    sampled = partial(Case, calls=calls, slack=0.4, kalman=True)
    rerun = partial(Case, calls=calls, slack=0.05)
    # At active limits, the release's arrival cost left these windows up to 0.9 deviations from the full one.
    limited = partial(Case, calls=calls, slack=1.0)

    for solver in SOLVERS:
        yield f"mhe-{solver}", exact(moving(solver=solver))
        yield f"late-{solver}", exact(moving(solver=solver), calls=late)
        yield f"bounds-{solver}", limited(moving(solver=solver, bounds={"x_0": (None, 2.5), "x_1": (-1, 1)}))
    for arrival in ("qr", "ukf"):
        yield f"arrival-{arrival}", exact(moving(arrival=arrival))
    for arrival in ("enkf", "particle", "kde", "mixture"):
        yield f"arrival-{arrival}", sampled(moving(arrival=arrival, samples=150, seed=1))
    for arrival in ("fixed", "none"):
        yield f"arrival-{arrival}", rerun(moving(arrival=arrival))
    yield "forgetting", rerun(moving(arrival=mhe.EKFArrival(forgetting=0.8)))
    yield "horizon-0", exact(linear(horizon=0))
    yield "filling", exact(linear(horizon=8))
    yield "soft", limited(moving(constraints=[mhe.Constraint("x_0", upper=2.5, weight=20)]))
    yield "huber-rti", rerun(moving(loss="huber", solver="rti"), calls=spiked)
    yield "cauchy-sqp", rerun(moving(loss="cauchy"), calls=spiked)
    yield "fie", exact(linear(mhe.FIE), calls=late)
    yield "kf", exact(linear(mhe.KF))
    yield "ekf", exact(linear(mhe.EKF))
    yield "ukf", exact(linear(mhe.UKF))
    yield "ukf-square-root", exact(linear(mhe.UKF, form="augmented", square_root=True))
    yield "enkf", sampled(linear(mhe.EnKF, samples=150, seed=1))
    for proposal in ("prior", "ekf", "ukf", "mhe"):
        yield f"particle-{proposal}", sampled(linear(mhe.ParticleFilter, proposal=proposal, samples=200, seed=1))
    yield "msumv", exact(linear(mhe.MSUMV, steps=3))
    yield "rpe", rerun(linear(mhe.RPE, forgetting=0.99, estimate={"y_1": mhe.Bias(1)}))
    yield "observer", exact(moving(mhe.ObserverMHE, observer=mhe.SetObserver(6)), calls=late)
    deaf = {"horizon": 0, "arrival": mhe.FixedArrival(1e-6), "x0": [-0.5, -2]}
    yield "observer-binding", rerun(linear(mhe.ObserverMHE, observer=mhe.SetObserver(2), **deaf), stop=0)
    yield "consensus", rerun(moving(mhe.ConsensusMHE, sensors={"a": ["y_0"], "b": ["y_1"]}, links=[("a", "b")]))
    yield "partitioned", rerun(partitioned)
    # The network answers in row 5. The solver takes over at the missing readings of row 7.
    learned = linear(mhe.LearnedMHE, horizon=1, network=RELEASE / "network.npz")
    yield "learned", exact(learned, calls=whole[:14] + calls[14:], slack=0.1)


def partitioned():
    x, u, v = (ca.SX.sym(name) for name in "xuv")
    tuning = {"x0": [1], "P0": 1, "Q": 0.1, "R": 0.5}
    source = mhe.Unit(mhe.Model(x=[x], u=[u], next=[0.9 * x + 0.5 * u], y={"x": x}), **tuning)
    sink = mhe.Unit(mhe.Model(x=[x], u=[v], next=[0.8 * x + 0.2 * v], y={"x": x}), coupling={"v": "a.x"}, **tuning)
    return mhe.PartitionedMHE({"a": source, "b": sink}, horizon=HORIZON)


# Two tanks, as a DAE. A negative pump signal makes the model fail.

TANKS = {"dt": 0.5, "x0": [1.2, 0.8], "P0": 0.04, "Q": 1e-4, "R": 4e-4}


@cache
def tanks_model():
    upper, lower, flow, pump, valve = (ca.SX.sym(name) for name in ("upper", "lower", "flow", "pump", "valve"))
    return mhe.Model(
        x=[upper, lower],
        z=[flow],
        z0=[1],
        u=[pump],
        p=[valve],
        p0=[0.9],
        ode=[ca.sqrt(pump) - flow, flow - valve * ca.sqrt(lower)],
        alg=[flow**3 + flow - 2 * upper],
        y={"flow": flow, "level": lower},
    )


def tanks(kind=mhe.MHE, **options):
    return lambda: kind(tanks_model(), **TANKS, **options)


def tank_cases():
    u = np.resize([1.0, 1, 1, 2, 2, 2, 0.5, 0.5], (ROWS, 1))
    y = tanks_model().simulate([1, 1], u, dt=0.5, p={"valve": 1.0}).y
    y = np.round(y + 0.02 * np.random.RandomState(0).normal(size=y.shape), 3)
    calls, moving = in_turn(y, u), partial(tanks, horizon=HORIZON)
    between = [(at, Call(k, None, [np.nan, y[k : k + 2, 1].mean()], 0.5 * k + 0.25)) for at, k in ((5, 3), (6, 4))]
    failing = u.copy()
    failing[STOP - 1] = -1
    valve = {"valve": mhe.Unknown(0.2, drift=0.002)}

    for solver in SOLVERS:
        yield f"dae-{solver}", Case(moving(solver=solver, estimate=valve), calls, 0.5)
    # The valve is wrong in these three, so a run with recovery leaves the path that the release took.
    steady = partial(moving, **({"recover": False} if "recover" in signature(mhe.MHE).parameters else {}))
    yield "dae-shooting", Case(steady(discretization="shooting"), calls, 0.05)
    yield "dae-limit", Case(steady(bounds={"flow": (None, 1.2)}), calls, 0.05)
    yield "dae-late", Case(steady(), in_turn(y, u, between), 0.05)
    yield "dae-ekf", Case(tanks(mhe.EKF, estimate=valve), calls, 0.05)
    yield "dae-msumv", Case(tanks(mhe.MSUMV, unknown=["valve"], steps=3, Qd=1e-4), calls, 0.05)
    yield "failed-prediction", Case(moving(), in_turn(y, failing), 0.1, stop=STOP - 1)
    yield "failed-step", Case(moving(), in_turn(y, failing), 0.1)
    yield "failed-ekf", Case(tanks(mhe.EKF), in_turn(y, failing), 0.05, stop=STOP - 1)


def scalar_cases():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    # x² is read, so the prior keeps two peaks until the input moves x, after the checkpoint.
    model, held = mhe.Model(x=[x], u=[u], next=[x + u], y=[x**2]), np.repeat([0, -0.1], [6, ROWS - 6])
    y = (np.cumsum(held) - held - 2) ** 2 + 0.2 * np.random.RandomState(0).normal(size=ROWS)
    tuning = {"horizon": 2, "x0": [1], "P0": 4, "Q": 4e-4, "R": 0.04, "samples": 200, "seed": 1}
    for arrival in ("kde", "mixture"):
        build = partial(mhe.MHE, model, arrival=arrival, **tuning)
        yield f"two-peaks-{arrival}", Case(build, in_turn(y[:, None], held[:, None]), 0.4)
    # The limits contradict each other in the row of the checkpoint.
    model = mhe.Model(x=[x], u=[u], next=[x], y=[x], bounds={"x": (0, 9)})
    build = partial(mhe.MHE, model, horizon=HORIZON, x0=4, P0=1, Q=0.1, R=1, constraints=[x >= u])
    yield "failed-solve", Case(build, in_turn(y[:, None], 20.0 * (np.arange(ROWS)[:, None] == STOP)), 0.05)


CASES = dict([*linear_cases(), *tank_cases(), *scalar_cases()])
