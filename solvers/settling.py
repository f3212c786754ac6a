"""Two terms of the objective that are no squares, each solved as a sequence of squares, under any solver.

A loss ρ(w/σ) on a noise is met by reweighting: its variance becomes σ² r/ρ′(r) at the present r = w/σ. A reading beyond
a limit costs −log Φ(d), where d is the depth of h beyond it in standard deviations. It is met by Newton's method: its
stand-in is the reading whose square has the same slope and curvature at the present d.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from mhe._base.checks import Array
from mhe._base.readings import tail
from mhe._base.results import Outcome
from mhe._window.objective import node_values
from mhe._window.window import Window
from mhe.solvers import jumps
from mhe.solvers.kernel import Kernel

# They have settled once fitting them again moves the path by less than this many standard deviations.
TOLERANCE, HURRIED_TOLERANCE = 1e-4, 1e-2
# Each pass is one sweep of the linearised window, and each round one whole solve.
PASSES, ROUNDS = 100, 10


def solve_settled(kernel: Kernel, solve: Callable[[], Outcome], hurried: bool) -> Outcome:
    """Settle the terms on the linearised window, `solve`, and unless `hurried` repeat that until nothing moves."""
    window, tolerance, iterations = kernel.window, HURRIED_TOLERANCE if hurried else TOLERANCE, 0
    window.marks.settling = bool(kernel.problem.drift_losses or window.side.any())
    if not window.marks.settling:
        return solve()
    if kernel.problem.drift_losses:
        _look_for_jumps(kernel)
    _settle(kernel, tolerance)
    for _ in range(ROUNDS):
        outcome = solve()
        iterations += outcome.iterations
        if hurried or kernel.problem.linear or kernel.spent or not outcome.ok:
            break
        if not kernel.linearise():
            return Outcome(False, kernel.reason, iterations)
        if _settle(kernel, tolerance) < 10 * tolerance:
            break
    if outcome.ok and kernel.problem.drift_losses:
        # L1 weights a calm stretch far above its precision, which must not pass into the covariance.
        window.set_drifts(np.maximum(jumps.variances(window), jumps.calm(window)))
    kernel.factor()
    return replace(outcome, iterations=iterations)


def _look_for_jumps(kernel: Kernel) -> None:
    """Reweighting only goes downhill, and under a loss that is not convex a jump lies beyond a ridge.

    So the likeliest jump is tried beside those that there are, and in their place.
    """
    window, usual = kernel.window, jumps.calm(kernel.window)
    present, starts = jumps.variances(window), list[Array]()

    def try_one_more() -> None:
        if kernel.step() < inf and (start := jumps.with_likeliest_jump(window, usual)) is not None:
            starts.append(start)

    def settled(start: Array) -> tuple[float, Array]:
        window.set_drifts(start)
        _settle(kernel, HURRIED_TOLERANCE)
        return jumps.trial_cost(window, usual), jumps.variances(window)

    try_one_more()
    if (jumps.JUMPED_WEIGHT * present > usual).any():
        window.set_drifts(usual)
        try_one_more()
    window.set_drifts(min(map(settled, [present, *starts]), key=lambda pair: pair[0])[1] if starts else present)


def _settle(kernel: Kernel, tolerance: float) -> float:
    """Returns how far that has moved the solution of the linearised window, in standard deviations."""
    if kernel.step() == inf:
        return 0.0
    window, first = kernel.window, kernel.moves()
    usual, before, limited = jumps.calm(window) if kernel.problem.drift_losses else None, first, window.side.any()
    for _ in range(PASSES):
        if usual is not None:
            window.set_drifts(jumps.reweighted(window, jumps.trial_noise(window), usual))
        if limited:
            _fit_stand_ins(window, window.sweep.trial)
        if kernel.step() == inf:
            break
        change, before = np.abs((moves := kernel.moves()) - before).max(), moves
        if change < tolerance:
            break
    return float(np.abs(before - first).max())


def _fit_stand_ins(window: Window, x: Array) -> None:
    nodes, sensors = beyond = np.nonzero(window.side)
    h, side, spread = node_values(window, x)[beyond], window.side[beyond], window.limit_sd[beyond]
    _, slope, curvature = tail(side * (h - window.limit[beyond]) / spread)
    window.set_stand_ins(nodes, sensors, h + side * spread * slope / curvature, spread / np.sqrt(curvature))
