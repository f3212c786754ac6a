"""Solve under the marginal objective, whose force depends on the solution. _engine/refinement.c is its twin."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from mhe._base.results import Outcome
from mhe._window.window import Window
from mhe.solvers.kernel import Kernel

# The force is settled once renewing it moves the estimate by less than this many standard deviations.
FORCE_TOLERANCE = 1e-3
# Each round about halves that move, and the force is damped whenever one does less than this.
FORCE_ROUNDS, FORCE_SHRINKING = 12, 0.7
# Once the window slides, new nodes wait for their force while it would move the estimate by less than that, and for
# at most this share of the horizon, so that the force which a node leaves with has seen most of the window.
LONGEST_WAITING_SHARE = 0.25


def solve_marginal(kernel: Kernel, solve: Callable[[], Outcome], hurried: bool) -> Outcome:
    """Once the window slides, most of the force is fixed in the arrival cost, and one round a sample keeps up."""
    window = kernel.window
    window.marks.kept = window.marks.kept + 1 if _may_wait(window) else 0
    if not window.marks.kept:
        kernel.marginalise()
    outcome, share, previous = solve(), 1.0, inf
    for _ in range(0 if hurried or window.marks.slid or not kernel.curvature else FORCE_ROUNDS):
        if not outcome.ok or kernel.spent:
            break
        solution, force = window.solution(), window.force.copy()
        if kernel.linearise():
            kernel.marginalise(share)
            if (size := kernel.step()) <= FORCE_TOLERANCE:
                break
            again = solve()
            outcome = replace(outcome, iterations=outcome.iterations + again.iterations)
            if again.ok and not kernel.spent:
                share, previous = share / 2 if size > FORCE_SHRINKING * previous else share, size
                continue
        window.return_to(solution)
        window.marks.lag = 0
        window.set_force(force, window.offset)
        kernel.refresh()
        break
    return outcome


def _may_wait(window: Window) -> bool:
    waiting = window.marks.kept + 1
    if not (window.marks.slid and len(window.problem.directions) and waiting < LONGEST_WAITING_SHARE * window.length):
        return False
    strongest = np.abs(window.force * np.sqrt(np.abs(window.sweep.cov[-1].diagonal()))).max()
    return bool(0 < waiting * strongest < FORCE_TOLERANCE)
