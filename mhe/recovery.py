"""After a failure: a finite estimate now, and a window that the next sample can work with."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mhe.checks import Array
from mhe.filters.algebra import propagate
from mhe.horizon import Horizon
from mhe.models.batch import FAILED
from mhe.models.system import System
from mhe.priors import Gaussian
from mhe.results import Outcome

RESTARTED = "the window was restarted after a failure"
# After a failed solve, a reading this many standard deviations from its prediction is taken to be the cause.
IMPLAUSIBLE = 1000


def after_solve(horizon: Horizon, solve: Callable[[], Outcome], failure: Outcome) -> tuple[Outcome, bool]:
    """Leave a fallback in the last node. Returns the outcome, and whether the window is linearised and usable.

    The first failure in a window keeps it, and falls back to a Kalman update. A second one points to the window
    itself, which then starts again from its prediction for the last node.
    """
    kernel, system = horizon.kernel, horizon.system
    w, sweep, k = kernel.window, kernel.sweep, kernel.window.count - 1
    w.x[: k + 1], w.costate[: k + 1] = sweep.start[: k + 1], 0
    usable = kernel.refresh()
    if not usable or w.failed[:k].any():
        y = w.y[k].copy()
        horizon.restart(float(w.t[k]), Gaussian(w.x[k].copy(), _sound(system, sweep.predicted[k])), w.z[k], w.u[k])
        if not kernel.refresh():
            return failure, False
        sweep.expect(1)
        horizon.merge(0, y)
        k, sweep.start[0] = 0, w.x[0]
        retry = solve() if usable else failure
        if retry.ok:
            return replace(retry, note=RESTARTED), True
        w.x[0] = sweep.start[0]
        kernel.refresh()
    w.failed[k] = 1
    if not np.abs(sweep.errors[k]).max() < IMPLAUSIBLE:
        w.y[k], w.whiten[k] = np.nan, 0
        kernel.factor(k)
        failure = replace(failure, note=f"{failure.note}; the readings were left out")
    step = sweep.shift[k] - sweep.ahead[k]
    w.x[k] = np.clip(w.x[k] + (step if np.isfinite(step).all() else 0), system.lower, system.upper)
    kernel.hold(True)
    return failure, True


def after_prediction(
    system: System, starts: list[Array], cov: Array, z: Array, u: Array, dt: float
) -> tuple[Gaussian, bool]:
    """A prior for a new window, from the first of `starts` that the model can move on, or else the first one held.

    Also returns whether that was the first, moved on: a true prediction, and not a fallback.
    """
    mover = system.mover(1, derive=True)
    mover.z[0], mover.u[:], mover.dt[0] = z, u, dt
    noise = system.Q * (dt / system.dt)
    for start in starts:
        mover.x[0], mover.steps[0] = start, 0
        if not mover.run() & FAILED:
            with np.errstate(all="ignore"):
                return Gaussian(
                    mover.out[0], _sound(system, propagate(mover.jacobian[0], cov, noise))
                ), start is starts[0]
    return Gaussian(starts[0].copy(), _sound(system, cov + noise)), False


def _sound(system: System, cov: Array) -> Array:
    """`cov`, or the initial covariance if it is lost."""
    sound = (np.abs(cov) < 1e150).all() and (cov.diagonal() >= 0).all()
    return cov.copy() if sound else system.P0 + system.Q
