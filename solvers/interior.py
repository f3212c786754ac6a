"""Get out of the false minima that lie on bounds. _engine/interior.c is the twin of this file.

A concentration estimated at zero switches its own reactions off, so the linearisation there shows no reason to leave.
That matters only while the state is still vague: its uncertainty then reaches to where the model behaves otherwise.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from mhe._base.results import Outcome
from mhe.solvers.kernel import Kernel

# More states than this on their bounds are trace components, and a second start would only double the work.
MOST_MOVED = 12
# A state within this many standard deviations of a bound is on it.
ON_BOUND = 1e-3
# The move inwards, in standard deviations: about the mean of a Gaussian cut at its centre, or less if that fails.
LONG_MOVE, SHORT_MOVE = 0.5, 0.1
# A flat prior's standard deviation is no measure, so it counts as at most this many magnitudes.
WIDEST = 4
# Two solves of one minimum differ by less than this share of the cost.
SAME_COST = 1e-6
# After a second solve has found the same minimum, the next waits for this share of the horizon.
WAITING_SHARE = 0.5


def move_inside(kernel: Kernel) -> bool:
    """Shift the path so that vague states are off their bounds. False if there are none."""
    window, problem = kernel.window, kernel.problem
    if problem.linear or not window.marks.constrained:
        return False
    n, typical = problem.system.n, problem.system.typical
    spread = np.sqrt(np.abs(window.sweep.cov[-1].diagonal()))
    lower, upper = window.lower[:, :n].copy(), window.upper[:, :n].copy()
    on_bound = (spread > problem.vague) & (np.array([window.x - lower, upper - window.x]) < ON_BOUND * spread)
    # One node a state is enough, as the dynamics take the others along.
    below, above = on_bound & (on_bound.cumsum(axis=1) == 1)
    if not 0 < np.count_nonzero(below) + np.count_nonzero(above) <= MOST_MOVED:
        return False
    room = np.minimum(np.minimum(spread, WIDEST * typical), (upper - lower) / 2)
    for share in (LONG_MOVE, SHORT_MOVE):
        window.set_limits(slice(None), lower + share * below * room, upper - share * above * room)
        moved = kernel.step() < inf
        window.set_limits(slice(None), lower, upper)
        if moved:
            kernel.accept()
            return True
    return False


def better_inside(kernel: Kernel, outcome: Outcome, solve: Callable[[Kernel], Outcome]) -> Outcome:
    """Solve again from inside the bounds, where that could matter, and keep the solution with the lower cost."""
    window, accepted, lag = kernel.window, kernel.accepted, kernel.window.marks.lag
    first, start = window.solution(), window.sweep.start.copy()
    waiting, window.marks.inside_wait = window.marks.inside_wait, max(window.marks.inside_wait - 1, 0)
    if waiting or kernel.spent or not move_inside(kernel):
        return outcome
    kernel.begin()
    other = solve(kernel) if kernel.linearise() else Outcome(False)
    cost, second = kernel.settled_cost() if other.ok and not kernel.spent else inf, window.solution()
    window.return_to(first)
    window.marks.lag = lag
    iterations = outcome.iterations + other.iterations
    gain = (kernel.settled_cost() - cost) / (1 + abs(cost))
    if abs(gain) <= SAME_COST and window.marks.slid:
        window.marks.inside_wait = int(WAITING_SHARE * window.length)
    if gain > SAME_COST:
        window.return_to(second)
        kernel.settled_cost()
        outcome = other
    window.sweep.start[:], kernel.accepted = start, accepted
    return replace(outcome, iterations=iterations)
