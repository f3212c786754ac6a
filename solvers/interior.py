"""Get out of the false minima that lie on bounds.

A concentration estimated at zero switches its own reactions off, so the linearisation there shows no reason to leave.
That matters only while the state is still vague: its uncertainty then reaches to where the model behaves otherwise.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from mhe.results import Outcome
from mhe.solvers.kernel import Kernel

# More states than this on their bounds are trace components, and a second start would only double the work.
MOST_MOVED = 12


def any_vague(kernel: Kernel) -> bool:
    if kernel.problem.linear:
        return False
    variances = kernel.sweep.cov[kernel.window.count - 1].diagonal()
    return True in (variances > kernel.vague_variances).tolist()


def move_inside(kernel: Kernel) -> bool:
    """Shift the path so that vague states are half a standard deviation off their bounds. False if there are none."""
    w, sweep, system, count = kernel.window, kernel.sweep, kernel.problem.system, kernel.window.count
    spread = np.sqrt(np.abs(sweep.cov[count - 1].diagonal()))
    vague = spread**2 > kernel.vague_variances
    lower, upper, x = w.lower[:count, : sweep.n], w.upper[:count, : sweep.n], w.x[:count]
    # One node a state is enough, as the dynamics take the others along.
    below, above = (vague & (gap < 1e-3 * spread) for gap in (x - lower, upper - x))
    below, above = (near & (near.cumsum(axis=0) == 1) for near in (below, above))
    if not 0 < np.count_nonzero(below | above) <= MOST_MOVED:
        return False
    limits = lower.copy(), upper.copy()
    for share in (0.5, 0.1):
        margin = share * np.minimum(np.minimum(spread, 4 * system.typical), (upper - lower) / 2)
        lower += below * margin
        upper -= above * margin
        moved = kernel.step() < inf
        lower[:], upper[:] = limits
        if moved:
            kernel.accept()
            return True
    return False


def better_inside(kernel: Kernel, outcome: Outcome, solve: Callable[[Kernel], Outcome]) -> Outcome:
    """Solve again from inside the bounds, where that could matter, and keep the solution with the lower cost."""
    if not any_vague(kernel):
        return outcome
    w, sweep, count = kernel.window, kernel.sweep, kernel.window.count
    first, start, accepted = w.table[:count].copy(), sweep.start[:count].copy(), kernel.accepted
    if not move_inside(kernel):
        w.table[:count] = first
        return outcome
    sweep.start[:count] = w.x[:count]
    other = solve(kernel) if kernel.linearise() else Outcome(False)
    sweep.start[:count] = start
    cost, second = _cost(kernel) if other.ok else inf, w.table[:count].copy()
    w.table[:count] = first
    iterations = outcome.iterations + other.iterations
    if cost < _cost(kernel) - 1e-6 * (1 + abs(cost)):
        w.table[:count], outcome = second, other
        _cost(kernel)
    kernel.accepted = accepted
    return replace(outcome, iterations=iterations)


def _cost(kernel: Kernel) -> float:
    """The cost at a converged solution. This leaves the kernel linearised and factorised there."""
    if not kernel.linearise():
        return inf
    kernel.reweight(kernel.window.x)
    return kernel.cost(kernel.sweep.trial, kernel.sweep.costate) if kernel.step() < inf else inf
