"""After a failure: a finite estimate now, and a window that the next sample can work with."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mhe._base.checks import Array
from mhe._base.kalman import HUGE, propagate
from mhe._base.priors import Gaussian
from mhe._base.results import Outcome
from mhe._window.problem import Problem
from mhe.solvers.challenge import OUTLYING
from mhe.solvers.kernel import Kernel

RESTARTED = "the window was restarted after a failure"
# After a failed solve, a reading this many standard deviations from its prediction is taken to be the cause.
IMPLAUSIBLE = 1000


def after_solve(
    kernel: Kernel,
    restart: Callable[[float, Gaussian, Array, Array], bool],
    solve: Callable[[], Outcome],
    failure: Outcome,
) -> Outcome:
    """Leave a fallback in the last node, unless the window cannot even be linearised.

    The first failure in a window keeps it, and falls back to a Kalman update. A second one points to the window
    itself, which then starts again from its prediction for the last node.
    """
    window, sweep = kernel.window, kernel.window.sweep
    usable = kernel.rewind() and kernel.refresh()
    if not usable or window.failed[:-1].any():
        y, whiten, read = window.y[-1].copy(), window.whiten[-1].copy(), window.marks.read
        astray = not np.abs(sweep.surprise[-1]).max() < OUTLYING
        prior = Gaussian(window.x[-1].copy(), _sound(kernel.problem, sweep.predicted[-1], astray))
        if not restart(float(window.t[-1]), prior, window.z[-1], window.u[-1]):
            return failure
        window.add_readings(0, y, lambda present: whiten)
        window.marks.read = read
        kernel.begin()
        if usable and (retry := solve()).ok:
            return replace(retry, note=RESTARTED)
        kernel.rewind()
        kernel.factor()
    if not np.abs(sweep.surprise[-1, : len(window.y[-1])]).max() < IMPLAUSIBLE:
        window.remove_readings(-1)
        kernel.factor()
        failure = replace(failure, note=f"{failure.note}; the readings were left out")
    step = sweep.shift[-1] - sweep.ahead[-1]
    window.record_failure(window.x[-1] + (step if np.isfinite(step).all() else 0))
    return failure


def after_prediction(
    problem: Problem, starts: list[Array], cov: Array, z: Array, u: Array, dt: float
) -> tuple[Gaussian, bool]:
    """A prior for a new window, from the first of `starts` that the model can move on, or else the first one held.

    If the model fails only with the estimated unknowns, these go back to their prior.
    Also returns whether that was the first, moved on: a true prediction, and not a fallback.
    """
    system = problem.system
    mover = system.mover(1, derive=True)
    mover.z[0], mover.u[:], mover.dt[0] = z, u, dt
    noise = system.noise(dt, starts[0], z, u)
    attempts = [(start, cov) for start in starts]
    if system.first_unknown < system.n:
        known = np.arange(system.n) < system.first_unknown
        anew = np.where(np.outer(known, known), _sound(problem, cov, astray=True), system.P0 * np.outer(~known, ~known))
        attempts.append((np.where(known, starts[0], system.mean), anew))
    for start, spread in attempts:
        mover.x[0], mover.steps[0] = start, 0
        if mover.run():
            with np.errstate(all="ignore"):
                moved = _sound(problem, propagate(mover.jacobian[0], spread, noise))
            return Gaussian(mover.out[0], moved), start is starts[0]
    return Gaussian(starts[0].copy(), _sound(problem, cov + noise)), False


def _sound(problem: Problem, cov: Array, astray: bool = False) -> Array:
    """`cov`, or the initial one if it is lost. It is widened if it has collapsed, or the readings lie `astray`."""
    if not ((np.abs(cov) < HUGE).all() and (cov.diagonal() >= 0).all()):
        return problem.system.P0 + problem.system.Q
    collapsed = (cov.diagonal() < problem.resolution**2) & (problem.widening > problem.resolution**2)
    return cov + np.diag(problem.widening * (not problem.linear and (astray or collapsed.any())))
