"""Solve a window whose arrival cost has several modes: once from each, keeping the best."""

from dataclasses import replace
from math import inf

import numpy as np

from mhe.checks import Array
from mhe.results import Outcome
from mhe.solvers.kernel import Kernel
from mhe.solvers.protocol import Solver


def solve_from_modes(solver: Solver, kernel: Kernel) -> Outcome:
    """A local solver never leaves the mode that it starts in, so each mode gets a start, as does the last solution."""
    w, sweep, mixture, count = kernel.window, kernel.sweep, kernel.mixture, kernel.window.count
    assert mixture is not None
    modes = mixture.modes
    if len(modes) == 1 and mixture.cost(w.x[0]) < mixture.cost(modes[0]) + 2 + sweep.n:
        return solver.solve(kernel)
    start, first_table = sweep.start[:count].copy(), w.table[:count].copy()
    best, lowest, iterations = Outcome(False, "no start led to a solution"), inf, 0
    for mode in (None, *modes):
        if mode is not None:
            w.table[:count] = first_table
            kernel.kept.clear()
            if not _roll_out(kernel, mode):
                continue
        kernel.accepted = False
        outcome = solver.solve(kernel)
        iterations += outcome.iterations
        cost = _cost(kernel) if outcome.ok else inf
        if cost < lowest - 1e-6 or (mode is None and not outcome.ok):
            best, lowest, table = outcome, cost, w.table[:count].copy()
    w.table[:count] = table if best.ok else first_table
    sweep.start[:count], kernel.accepted = start, False
    return replace(best, iterations=iterations)


def _roll_out(kernel: Kernel, mode: Array) -> bool:
    w, sweep, count, n = kernel.window, kernel.sweep, kernel.window.count, kernel.sweep.n
    for k in range(count):
        if k and kernel.integrate(k - 1, k):
            return False
        w.x[k] = np.clip(sweep.F[k - 1] if k else mode, w.lower[k, :n], w.upper[k, :n])
    sweep.start[:count], w.costate[:count] = w.x[:count], 0
    if not kernel.linearise():
        return False
    weights = w.weight[:count].copy()
    kernel.reweight(w.x)
    w.weight[:count] = weights  # a path that has not seen the readings is no judge of them
    return True


def _cost(kernel: Kernel) -> float:
    """The objective, with the process noise that the path really needs: one step leaves gaps in the dynamics."""
    w, count = kernel.window, kernel.window.count
    if not kernel.linearise():
        return inf
    scale = np.sqrt(np.diagonal(w.noise[: count - 1], 0, 1, 2)) + kernel.sweep.floor
    gaps = (w.x[1:count] - kernel.sweep.F[: count - 1]) / scale
    correlation = w.noise[: count - 1] / scale[:, :, None] / scale[:, None, :]
    noise = gaps[:, None, :] @ np.linalg.pinv(correlation, 1e-10, hermitian=True) @ gaps[:, :, None] if count > 1 else 0
    return kernel.cost(w.x, np.zeros((count, kernel.sweep.n))) + float(np.sum(noise)) / 2
