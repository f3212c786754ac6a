"""Gauss-Newton SQP, run to convergence or stopped early on request."""

from dataclasses import dataclass, replace
from functools import cache
from math import inf
from time import perf_counter

import numpy as np

from mhe import checks
from mhe.checks import Array
from mhe.results import Outcome
from mhe.solvers.interior import better_inside
from mhe.solvers.ipopt import IPOPT
from mhe.solvers.kernel import Kernel

PATIENCE = 60


@dataclass(frozen=True)
class SQP:
    """Iterate until the distance to the solution is below `tolerance` standard deviations of the estimate.

    Full steps are taken for as long as they shrink. Otherwise the solve starts again with a line search on an exact
    penalty function. If that fails too, IPOPT takes over (unless `fallback` is off), and `status` says so.

    Suboptimal MHE: `max_iterations`, `cost_tolerance` (a fall in cost, relative to 1 + cost) and `time_budget`
    (seconds) each stop the line search early, at the best point so far, which respects the bounds. One step is always
    taken. IPOPT is never called under an iteration cap or a time budget.
    """

    tolerance: float = 1e-5
    max_iterations: int | None = None
    cost_tolerance: float | None = None
    time_budget: float | None = None
    fallback: bool = True

    def __post_init__(self) -> None:
        checks.scalar("SQP: tolerance", self.tolerance, above=0)
        if self.max_iterations is not None:
            checks.whole("SQP: max_iterations", self.max_iterations, minimum=1)
        for name in ("cost_tolerance", "time_budget"):
            if getattr(self, name) is not None:
                checks.scalar(f"SQP: {name}", getattr(self, name), minimum=0)

    def solve(self, kernel: Kernel) -> Outcome:
        outcome = self._converge(kernel)
        if (
            kernel.active is not None
            and kernel.accepted
            and outcome.ok
            and not self._hurried()
            and not self.cost_tolerance
        ):
            return better_inside(kernel, outcome, self._converge)
        return outcome

    def _hurried(self) -> bool:
        return self.max_iterations is not None or self.time_budget is not None

    def _converge(self, kernel: Kernel) -> Outcome:
        hurried = self._hurried()
        spent = 0
        if not hurried and self.cost_tolerance is None:
            converged, spent = self._full_steps(kernel)
            if converged:
                return _converged(spent)
            if not _rewind(kernel):
                return Outcome(False, kernel.reason, spent)
        outcome = self._line_search(kernel, spent)
        if outcome.ok or hurried or not self.fallback or not _rewind(kernel):
            return outcome
        rescue = IPOPT().solve(kernel)
        note = f"solved by IPOPT, as {outcome.note}" if rescue.ok else f"{outcome.note}, and {rescue.note}"
        return replace(rescue, note=note, iterations=outcome.iterations + rescue.iterations)

    def _full_steps(self, kernel: Kernel) -> tuple[bool, int]:
        problem, tolerance = kernel.problem, self.tolerance
        plain = not problem.robust and kernel.mixture is None
        previous = inf
        for iteration in range(1, PATIENCE):
            size = kernel.step() if plain else self._reweighted_step(kernel)
            if not size < 0.9 * previous:
                break
            kernel.accept()
            # What is left is about this step times the rate of contraction; 5 is a margin on that rate.
            if size <= tolerance or (plain and (problem.linear or 5 * size * size <= tolerance * previous < inf)):
                return True, iteration
            if not kernel.linearise():
                break
            if not plain:
                kernel.reweight(kernel.window.x)
            previous = size
        return False, iteration

    def _reweighted_step(self, kernel: Kernel) -> float:
        return kernel.robust_step(0, 0.1 * self.tolerance, 20)

    def _line_search(self, kernel: Kernel, spent: int) -> Outcome:
        deadline = inf if self.time_budget is None else perf_counter() + self.time_budget
        penalty = _Penalty(kernel)
        for iteration in range(1, (self.max_iterations or PATIENCE) + 1):
            began = perf_counter()
            size = self._reweighted_step(kernel)
            if size == inf:
                return Outcome(False, kernel.reason, spent + iteration)
            if size <= self.tolerance or (kernel.problem.linear and not kernel.problem.robust and not kernel.mixture):
                kernel.accept()
                return _converged(spent + iteration)
            fall = penalty.search(deadline)
            late = 2 * perf_counter() - began > deadline
            if fall is None and not late:
                # So near the solution, rounding hides any further fall in cost.
                near = size < 100 * self.tolerance
                return Outcome(near, "" if near else "the line search found no better point", spent + iteration)
            kernel.reweight(kernel.window.x)
            if late or (self.cost_tolerance is not None and fall is not None and fall <= self.cost_tolerance):
                return _stopped(kernel, "time budget" if late else "cost tolerance", iteration)
        if self.max_iterations:
            return _stopped(kernel, "iteration cap", iteration)
        return Outcome(False, f"Gauss-Newton did not converge in {PATIENCE} iterations", spent + iteration)


class _Penalty:
    """cost + Σ ν |violation|, with each ν above its multiplier, so that a Gauss-Newton step leads downhill.

    The noise is carried as Q λ, which needs no inverse of Q; a mismatch in the dynamics counts as a violation.
    """

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        count = kernel.window.count
        self.dynamics, self.limits = np.zeros((count, kernel.sweep.n)), np.zeros((count, kernel.problem.ng))

    def search(self, deadline: float) -> float | None:
        """Move towards the trial point, and linearise there. Return the relative fall, or None if nothing is better."""
        kernel = self.kernel
        w, sweep, count, n = kernel.window, kernel.sweep, kernel.window.count, kernel.sweep.n
        self._raise_weights()
        x, costate = w.x[:count].copy(), w.costate[:count].copy()
        before = self._value(x, costate)
        kernel.accept()
        step, turn = w.x[:count] - x, w.costate[:count] - costate
        promised = max(before - kernel.cost(w.x, w.costate), 0)
        noise = 1e-13 * (1 + abs(before)) + 1e-15 * (self.dynamics * np.abs(x)).sum()
        length = 1.0
        while length > 1e-6:
            w.x[:count] = np.clip(x + length * step, w.lower[:count, :n], w.upper[:count, :n])
            w.costate[:count] = costate + length * turn
            if kernel.linearise():
                after = self._value(sweep.point[:count], w.costate[:count])
                if after <= before - 0.1 * length * promised + noise:
                    return (before - after) / (1 + abs(after))
            if perf_counter() > deadline:
                break
            length /= 2
        w.x[:count], w.costate[:count] = x, costate
        kernel.linearise()
        return None

    def _raise_weights(self) -> None:
        kernel, (count, n) = self.kernel, self.dynamics.shape
        forces = np.zeros((count, len(kernel.problem.lower)))
        if kernel.active is not None:
            np.put(forces, kernel.active.places, kernel.active.forces)
        forces[:, kernel.problem.softness > 0] = 0
        for weights, multipliers in ((self.dynamics, kernel.sweep.costate[:count]), (self.limits, forces[:, n:])):
            needed = 1.5 * np.abs(multipliers)
            np.maximum(needed, (weights + needed) / 2, out=weights)

    def _value(self, x: Array, costate: Array) -> float:
        kernel, count = self.kernel, len(x)
        w = kernel.window
        reached = np.empty_like(x)
        reached[0] = x[0] if kernel.mixture else w.mean + w.cov @ costate[0]
        reached[1:] = kernel.sweep.F[: count - 1] + (w.noise[: count - 1] @ costate[1:, :, None])[:, :, 0]
        violations = (self.dynamics * np.abs(reached - x)).sum() + (self.limits * kernel.excess(x)).sum()
        return kernel.cost(x, costate) + float(violations)


def _rewind(kernel: Kernel) -> bool:
    w = kernel.window
    w.x[: w.count], w.costate[: w.count] = kernel.sweep.start[: w.count], 0
    if not kernel.linearise():
        return False
    if kernel.mixture:
        kernel.reweight(w.x)
    return True


def _stopped(kernel: Kernel, why: str, iterations: int) -> Outcome:
    kernel.factor(0)
    return Outcome(True, f"suboptimal: stopped at the {why}", iterations)


@cache
def _converged(iterations: int) -> Outcome:
    return Outcome(iterations=iterations)
