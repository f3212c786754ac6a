"""Solve a window whose arrival cost has several modes: once from each, keeping the best."""

from dataclasses import replace
from math import inf

from mhe._base.checks import Array
from mhe._base.priors import Mixture
from mhe._base.results import Outcome
from mhe.solvers.interior import SAME_COST
from mhe.solvers.kernel import Kernel
from mhe.solvers.protocol import Solver


def solve_from_modes(solver: Solver, kernel: Kernel, mixture: Mixture) -> Outcome:
    """A local solver never leaves the mode that it starts in, so each mode gets a start, as does the last solution."""
    window, modes = kernel.window, mixture.modes
    # A draw from a Gaussian costs n/2 more than its peak, give or take √(n/2).
    if len(modes) == 1 and mixture.cost(window.x[0]) < mixture.cost(modes[0]) + 2 + len(modes[0]):
        return solver.solve(kernel)
    start = window.sweep.start.copy()
    first = best_solution = window.solution()
    best, lowest, iterations = Outcome(False, "no start led to a solution"), inf, 0
    for mode in (None, *modes):
        if mode is not None:
            window.return_to(first)
            kernel.kept.clear()
            if not _roll_out(kernel, mode):
                continue
        outcome = solver.solve(kernel)
        iterations += outcome.iterations
        cost = kernel.settled_cost() if outcome.ok else inf
        if cost < lowest - SAME_COST:
            best, lowest, best_solution = outcome, cost, window.solution()
        elif mode is None and not outcome.ok:
            best = outcome
    window.return_to(best_solution)
    window.sweep.start[:], kernel.accepted = start, False
    return replace(best, iterations=iterations)


def _roll_out(kernel: Kernel, mode: Array) -> bool:
    """Start from the path without noise from `mode`. It has not seen the readings, so it does not reweight them."""
    window = kernel.window
    path = window.x.copy()
    for k in range(window.count):
        if k and not kernel.integrate(k - 1, k):
            return False
        path[k] = window.sweep.F[k - 1] if k else mode
        window.set_path(path)
    kernel.begin()
    return kernel.rewind()
