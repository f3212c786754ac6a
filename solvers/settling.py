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
from mhe.solvers.kernel import Kernel

# They have settled once fitting them again moves the path by less than this many standard deviations.
TOLERANCE, HURRIED_TOLERANCE = 1e-5, 1e-2
# Each pass is one sweep of the linearised window, and each round one whole solve.
PASSES, ROUNDS = 100, 10
# A weight of 0, as Tukey's loss gives, would make a variance infinite.
LEAST_WEIGHT = 1e-10


def solve_settled(kernel: Kernel, solve: Callable[[], Outcome], hurried: bool) -> Outcome:
    """Settle the terms on the linearised window, `solve`, and unless `hurried` repeat that until nothing moves."""
    window, tolerance, iterations = kernel.window, HURRIED_TOLERANCE if hurried else TOLERANCE, 0
    window.marks.settling = bool(kernel.problem.drift_losses or window.side.any())
    if not window.marks.settling:
        return solve()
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
        window.set_drifts(np.maximum(_present(window), _calm(window)))
    kernel.factor()
    return replace(outcome, iterations=iterations)


def _settle(kernel: Kernel, tolerance: float) -> float:
    """Returns how far that has moved the solution of the linearised window, in standard deviations."""
    if kernel.step() == inf:
        return 0.0
    first = before = kernel.moves()
    for _ in range(PASSES):
        _fit(kernel.window, kernel.window.sweep.trial)
        if kernel.step() == inf:
            break
        change, before = np.abs((moves := kernel.moves()) - before).max(), moves
        if change < tolerance:
            break
    return float(np.abs(before - first).max())


def _fit(window: Window, x: Array) -> None:
    problem = window.problem
    if problem.drift_losses:
        calm, path = _calm(window), x[:, problem.jumping]
        lasting = problem.jumping >= problem.system.first_unknown
        noise = path - lasting * np.vstack([path[:1], path[:-1]])
        weights = problem.drift_losses.evaluate(np.nan_to_num(noise / np.sqrt(calm)))[1]
        window.set_drifts(calm / np.maximum(weights, LEAST_WEIGHT))
    nodes, sensors = beyond = np.nonzero(window.side)
    if nodes.size:
        h, side, spread = node_values(window, x)[beyond], window.side[beyond], window.limit_sd[beyond]
        _, slope, curvature = tail(side * (h - window.limit[beyond]) / spread)
        window.set_stand_ins(nodes, sensors, h + side * spread * slope / curvature, spread / np.sqrt(curvature))


def _calm(window: Window) -> Array:
    """σ² (count, m) of the noise that led to each node; NaN if there was none, or the prior has absorbed it."""
    system, rows, prior = window.problem.system, window.problem.jumping, window.prior
    lasting, spans = rows >= system.first_unknown, window.dt[:-1, None]
    later = np.where(spans > 0, system.Q[rows, rows] * np.where(lasting, spans / system.dt, 1), np.nan)
    apart = ~lasting & (prior.mean[rows] == 0) & (np.count_nonzero(prior.cov[rows], axis=1) == 1) & (not window.mixture)
    return np.vstack([np.where(apart, system.Q[rows, rows], np.nan), later])


def _present(window: Window) -> Array:
    rows = window.problem.jumping
    return np.vstack([window.prior.cov[rows, rows], window.noise[:-1, rows, rows]])
