"""What a solved window says of its own estimate: its error bar at the limits, and whether to doubt it.

_engine/assessment.c is the twin of this file.
"""

from math import inf, sqrt

import numpy as np

from mhe._base.checks import Array
from mhe._base.truncation import VAGUE, narrowing
from mhe._base.trust import Doubt, alarm_level, largest_square
from mhe._window.objective import limit_slopes, node_values
from mhe._window.window import Window
from mhe.models.flow import Points
from mhe.solvers.kernel import Kernel
from mhe.solvers.line_search import LineSearch

COST_LEVEL = alarm_level(1)
# A reading that a robust loss weights below this is an outlier, and says nothing about the stated noise.
OUTLYING_WEIGHT = 0.5
# RTI is far from converged while linearising again moves its estimate by over this many standard deviations.
LARGEST_LAG = 0.35
# While linearising again moves it by more than this, `predict` takes another step, up to this many.
CATCHING_UP, MOST_CATCHING_UP = 0.25, 3
# A challenger's path is a filter's, and jagged. A full step from there often ends far off, so it gets this many.
MOST_SMOOTHING = 8
# That move grows as the square of the step before it. The ratio is remembered, and fades by this factor a sample.
BEND_FADING = 0.8
# That is the largest recent ratio, so it overstates the next move about threefold.
FORESEEN_SHARE = 0.35
# A solve that ends this many of its deviations from the linear estimate has found another minimum, or a narrow spot
# in a wide posterior. The record of that fades by this factor a sample.
LARGEST_LEAP, LEAP_FADING = 3.0, 0.8
# While that record is above this, linearising again still changes the answer.
HOLDING_LEAP = 0.02
# Within this many standard deviations of a bound, a rate is often at its steepest, so the linearised model shrinks an
# error bar that has a long tail in truth. The factors by which it does are multiplied up, to at most the last number,
# and fade by the first a sample. The limit is where most such errors showed on simulated reactors, with few alarms.
NEAR_BOUND = 3.0
COLLAPSE_FADING, LARGEST_COLLAPSE, LARGEST_RECORDED = 0.6, 2.5, 20.0
# A linear decay shrinks it rightly, so linearising again must also have lately moved the estimate by this much.
BENDING_LEAP = 0.5


def narrowed(window: Window, k: int, cov: Array) -> Array:
    """Node k's covariance, given the limits that are active there.

    A hard limit with the reaction μ cuts a Gaussian of standard deviation σ at the depth d = μ σ. The result is the
    second moment of what is left, taken about the limit, where the estimate lies: σ² at d = 0, and 2 σ²/d² far out.
    A soft limit acts as a reading.
    """
    problem, n = window.problem, len(cov)
    reactions = np.abs(window.reaction[k])
    # A constant meets its bound at every node, and any of them may bear the force.
    on_bound = np.minimum(window.x[k] - window.lower[k, :n], window.upper[k, :n] - window.x[k]) <= problem.resolution
    constant = np.flatnonzero(on_bound & (problem.system.Q.diagonal() == 0))
    reactions[constant] = np.abs(window.reaction[:, constant]).sum(axis=0)
    reactions[problem.equalities] = 0
    rows = np.flatnonzero(reactions)
    for row, slope in zip(rows, limit_slopes(window, k, rows), strict=True):
        lost = narrowing(cov, slope, reactions[row], problem.softness[row])
        cov = cov - np.outer(lost, lost)
    return cov


def doubt(window: Window) -> Doubt:
    """Twice the cost of the readings is χ² with as many degrees of freedom as there are readings."""
    counted = ~np.isnan(window.y) & (window.weight >= OUTLYING_WEIGHT)
    squares = window.sweep.surprise[:, : counted.shape[1]][counted] ** 2
    # Limits that hold the path act as noise that the sweep knows nothing of, so its cost is then no measure.
    if squares.size and not window.marks.constrained and squares.mean() > largest_square(squares.size, COST_LEVEL):
        return Doubt.WINDOW_COST
    if window.marks.leap > LARGEST_LEAP:
        return Doubt.LEAPT
    if window.marks.collapse > LARGEST_COLLAPSE and window.marks.leap > BENDING_LEAP:
        return Doubt.COLLAPSED
    return Doubt.STILL_MOVING if window.marks.lag > LARGEST_LAG else Doubt.NO_DOUBT


def holds(window: Window) -> bool:
    """Whether the first slide should wait, since it would fix a linearisation in an unknown that is still vague."""
    marks, problem = window.marks, window.problem
    unknowns = problem.directions[problem.directions >= problem.system.first_unknown]
    vague = window.sweep.cov[-1].diagonal()[unknowns] > (VAGUE * window.x[-1, unknowns]) ** 2
    return bool(window.length and not marks.slid and marks.leap > HOLDING_LEAP and vague.any())


def linear_estimate(window: Window, k: int) -> Array:
    """The filter's mean and standard deviations (2, n) at node k, as the factors have them."""
    sweep = window.sweep
    return np.array([sweep.point[k] + sweep.shift[k], np.sqrt(np.abs(sweep.cov[k].diagonal()))])


def catch_up(kernel: Kernel, before: Array, k: int) -> None:
    """After RTI has linearised again, go on stepping while that moves node k's `linear_estimate` from `before`."""
    window, marks = kernel.window, kernel.window.marks
    marks.lag = lag(window, before, linear_estimate(window, k))
    marks.leap = max(LEAP_FADING * marks.leap, min(marks.lag, LARGEST_LEAP))
    marks.bend = max(BEND_FADING * marks.bend, marks.lag / max(marks.step, 1) ** 2)
    _step_while_lagging(kernel, k, MOST_CATCHING_UP)


def smooth_adopted(kernel: Kernel) -> None:
    """Under RTI, bring a challenger's path near a solution before any of it leaves the window."""
    kernel.window.marks.lag = kernel.window.marks.leap = LARGEST_LEAP
    kernel.allow()
    kernel.reweight()
    _step_while_lagging(kernel, -1, MOST_SMOOTHING)


def _step_while_lagging(kernel: Kernel, k: int, most: int) -> None:
    """Take up to `most` damped steps, while they move node k's estimate."""
    window, line = kernel.window, LineSearch(kernel)
    for _ in range(most):
        if not (window.marks.lag > CATCHING_UP and not kernel.spent and kernel.step() < inf):
            break
        before = linear_estimate(window, k)
        kernel.begin()
        found = line.search(inf) is not None
        kernel.reweight()
        kernel.factor()
        if not found:
            break
        window.marks.lag = lag(window, before, linear_estimate(window, k))


def note_leap(window: Window, before: Array) -> None:
    """After a full solve, record how far it has gone from the `linear_estimate` that it started with."""
    leap = min(lag(window, before, linear_estimate(window, -1)), LARGEST_LEAP**2)
    window.marks.leap = max(LEAP_FADING * window.marks.leap, leap)


def note_collapse(window: Window, variances: Array) -> None:
    """After a solve, record how far the model alone has shrunk the `variances` of the estimate before, near bounds."""
    n, sweep, marks = len(variances), window.sweep, window.marks
    gaps = np.minimum(window.x[-1] - window.lower[-1, :n], window.upper[-1, :n] - window.x[-1])
    near = gaps < NEAR_BOUND * np.sqrt(np.abs(sweep.cov[-1].diagonal()))
    shrunk = (variances / (np.abs(sweep.predicted[-1].diagonal()) + window.problem.negligible**2))[near].max(initial=1)
    marks.collapse = min(max(COLLAPSE_FADING * marks.collapse, 1) * sqrt(shrunk), LARGEST_RECORDED)


def foresee_lag(kernel: Kernel, reader: Points) -> None:
    """After an RTI step, judge what it has left undone: from its size, and from the outputs at the new estimate."""
    window, marks = kernel.window, kernel.window.marks
    spread = linear_estimate(window, -1)[1] + window.problem.negligible
    marks.step = (np.abs(window.x[-1] - window.sweep.start[-1]) / spread).max()
    marks.lag = max(marks.lag, FORESEEN_SHARE * marks.bend * marks.step**2)
    reader.x[0], reader.z[0], reader.u[:] = window.x[-1], window.z[-1], window.u[-1]
    if not window.problem.system.node.linear and reader.run():
        error = (reader.out - node_values(window, window.x, window.count - 1))[0, : window.problem.system.ny]
        marks.lag = max(marks.lag, np.abs(window.whiten[-1] @ error).max())


def lag(window: Window, before: Array, after: Array) -> float:
    """How far a new linearisation moved a `linear_estimate`, in its standard deviations."""
    return float((np.abs(after - before) / (after[1] + window.problem.negligible)).max())
