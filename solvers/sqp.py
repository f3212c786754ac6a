"""Gauss-Newton SQP, run to convergence or stopped early on request. _engine/sqp.c is the twin of this file."""

from dataclasses import dataclass, replace
from math import inf
from time import perf_counter

import numpy as np

from mhe._base import checks
from mhe._base.results import Outcome
from mhe.solvers.interior import better_inside
from mhe.solvers.ipopt import IPOPT
from mhe.solvers.kernel import Kernel
from mhe.solvers.line_search import LineSearch
from mhe.solvers.reasons import PATIENCE, Reason

# Full steps go on while each is shorter than this share of the last.
SHRINKING = 0.9
# What is left after a step is about that step times the rate of contraction; this is a margin on the rate.
RATE_MARGIN = 5
# Curvature that Gauss-Newton leaves out makes each step a steady share of the last. Above this share, Aitken's rule
# lengthens or shortens the steps by up to this factor.
SLOW, LONGEST_RELAXED = 0.1, 2.0
# Within this many tolerances of the solution, rounding hides any further fall in cost.
NEAR_SOLUTION = 100
# The weights settle within a step, to this share of the tolerance, in at most this many passes over the window.
SETTLED_SHARE, WEIGHTS_PASSES = 0.5, 20
# The next linearisation will change them again, so they need only settle to this share of the step.
WEIGHTS_LAG = 1e-3
# Steps that overshoot are averaged at once within this many standard deviations, and from farther after a line search.
AVERAGING_REACH = 3.0
# Each reversal scales the share of the new linearisation by this, so that a round trip halves it.
AVERAGING_FACTOR = 0.7
# On a kink the steps shrink only as that share does, so they need only get below this, or go on for this long.
KINK_TOLERANCE, AVERAGING_PATIENCE = 3e-4, 60
# The mean slopes must then ask for no longer a step than this when the model's exact values are put in.
KINK_CHECK = 0.05
# If they do, a node beside a kink still has some of the far side's slope, and the averaging starts again from there.
AVERAGING_ROUNDS = 3
# IPOPT takes over for this many iterations, which is several times what it needs where it succeeds; and only while
# the intervals have no more than this many elements each, since its program has variables for every one.
FALLBACK_ITERATIONS, FALLBACK_ELEMENTS = 100, 16


@dataclass(frozen=True)
class SQP:
    """Iterate until the distance to the solution is below `tolerance` standard deviations of the estimate.

    Full steps are taken for as long as they shrink. Steps that jump to and fro, as they do across a kink, have their
    slopes averaged. Otherwise the solve starts again with a line search on an exact penalty function.
    If that fails too, IPOPT takes over (unless `fallback` is off), and `status` says so.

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
        return self.rescue(kernel, kernel.solve_compiled(self) or self._solve(kernel))

    def rescue(self, kernel: Kernel, outcome: Outcome) -> Outcome:
        """Hand a failed solve to IPOPT, where the options allow that."""
        if outcome.ok or self._hurried() or not self.fallback or not kernel.rewind():
            return outcome
        window = kernel.window
        if window.steps[:-1].sum() > FALLBACK_ELEMENTS * window.count:
            return outcome
        return _taken_over(outcome, "IPOPT", IPOPT(max_iterations=FALLBACK_ITERATIONS).solve(kernel))

    @property
    def suboptimal(self) -> bool:
        """Whether it may stop before it has converged."""
        return self._hurried() or self.cost_tolerance is not None

    def _hurried(self) -> bool:
        return self.max_iterations is not None or self.time_budget is not None

    def _solve(self, kernel: Kernel) -> Outcome:
        if self.suboptimal:
            return self._damped_steps(kernel, 0)
        outcome = self._converge(kernel)
        return better_inside(kernel, outcome, self._converge) if outcome.ok else outcome

    def _converge(self, kernel: Kernel) -> Outcome:
        outcome, size = self._full_steps(kernel)
        if not outcome.ok and size < AVERAGING_REACH:
            outcome = self._averaged_steps(kernel, outcome.iterations)
        if outcome.ok:
            return outcome
        # With the work used up, a last damped step from here is better than one from the start.
        if not (kernel.linearise() if kernel.spent else kernel.rewind()):
            return replace(outcome, note=kernel.reason)
        outcome = self._damped_steps(kernel, outcome.iterations)
        if not outcome.ok and self._step(kernel) < inf:
            averaged = self._averaged_steps(kernel, outcome.iterations)
            return replace(averaged, note="" if averaged.ok else outcome.note)
        return outcome

    def _step(self, kernel: Kernel) -> float:
        return kernel.robust_step(0, SETTLED_SHARE * self.tolerance, WEIGHTS_PASSES, share=WEIGHTS_LAG)

    def _full_steps(self, kernel: Kernel) -> tuple[Outcome, float]:
        """Also returns the size of a step that was found but not taken."""
        window, previous, length, before = kernel.window, inf, 1.0, None
        for iteration in range(1, PATIENCE):
            size = self._step(kernel)
            if not size < SHRINKING * previous or kernel.spent:
                return Outcome(False, iterations=iteration), size
            rate = RATE_MARGIN * size / previous + WEIGHTS_LAG * kernel.problem.robust
            left = size * rate if previous < inf and window.mixture is None else size
            if min(size, left) <= self.tolerance or (_least_squares(kernel) and kernel.problem.linear):
                kernel.accept()
                return Outcome(iterations=iteration), inf
            if before is not None:
                turn = min((kernel.moves() * before).sum() / (before * before).sum(), SHRINKING)
                length = float(np.clip(length / (1 - turn), 1 / LONGEST_RELAXED, LONGEST_RELAXED))
            if before is not None or SLOW * previous < size < 1:
                before = kernel.moves()
            kernel.accept(length)
            if not kernel.linearise():
                break
            kernel.reweight()
            previous = size
        return Outcome(False, iterations=iteration), inf

    def _averaged_steps(self, kernel: Kernel, spent: int) -> Outcome:
        """Go on from a step that is waiting. At an optimum on a kink, some mean of the two sides' slopes gives none."""
        share, before, checking = 0.5, kernel.moves(), False
        reach = max(AVERAGING_REACH, 2 * np.abs(before).max())
        for taken in range(1, AVERAGING_ROUNDS * AVERAGING_PATIENCE + 1):
            kernel.accept()
            if not (kernel.linearise_partly(1, 0) if checking else kernel.linearise_partly(share, share)):
                break
            kernel.reweight()
            size = self._step(kernel)
            if checking and size <= KINK_CHECK:
                kernel.accept()
                return self._polished(kernel, spent + taken)
            if kernel.spent or not size < reach:
                break
            moves = kernel.moves()
            share, before = share * AVERAGING_FACTOR if (moves * before).sum() < 0 else share, moves
            share, last = 0.5 if checking else share, (taken + 1) % AVERAGING_PATIENCE == 0
            if last and not share < 0.5 * AVERAGING_FACTOR:
                break
            checking = last or size <= max(self.tolerance, KINK_TOLERANCE)
        return Outcome(False, iterations=spent + taken)

    def _polished(self, kernel: Kernel, spent: int) -> Outcome:
        """If there was no kink after all, full steps now converge."""
        solution, outcome = kernel.window.solution(), Outcome(False)
        if kernel.linearise():
            outcome = self._full_steps(kernel)[0]
        if not outcome.ok:
            kernel.window.return_to(solution)
        return Outcome(outcome.ok or kernel.refresh(), iterations=spent + outcome.iterations)

    def _damped_steps(self, kernel: Kernel, spent: int) -> Outcome:
        deadline = inf if self.time_budget is None else perf_counter() + self.time_budget
        line = LineSearch(kernel)
        kernel.set_deadline(self.time_budget)
        for iteration in range(spent + 1, spent + (self.max_iterations or PATIENCE) + 1):
            began = perf_counter()
            size = self._step(kernel)
            if size == inf:
                return Outcome(False, kernel.reason, iteration)
            if size <= self.tolerance or (kernel.problem.linear and _least_squares(kernel)):
                kernel.accept()
                return Outcome(iterations=iteration)
            fall = line.search(deadline)
            late = 2 * perf_counter() - began > deadline
            if kernel.spent:
                kernel.reweight()
                kernel.window.marks.lag = size
                return _stopped(kernel, Reason.WORK_LIMIT, iteration)
            if fall is None and not late:
                near = size < NEAR_SOLUTION * self.tolerance
                return _stopped(kernel, "", iteration) if near else Outcome(False, Reason.NO_DESCENT.value, iteration)
            kernel.reweight()
            if late:
                return _stopped(kernel, Reason.TIME_BUDGET, iteration)
            if self.cost_tolerance is not None and fall is not None and fall <= self.cost_tolerance:
                return _stopped(kernel, Reason.COST_TOLERANCE, iteration)
        if self.max_iterations:
            return _stopped(kernel, Reason.ITERATION_CAP, iteration)
        return Outcome(False, Reason.UNCONVERGED.value, iteration)


def onto_kinks(kernel: Kernel, failure: Outcome) -> Outcome:
    """Take over from IPOPT, which cannot settle where a slope jumps, in a model that has such places."""
    if not (kernel.problem.system.has_kinks and kernel.rewind()):
        return failure
    return _taken_over(failure, "Gauss-Newton", SQP(fallback=False).solve(kernel))


def _taken_over(failure: Outcome, solver: str, second: Outcome) -> Outcome:
    note = f"solved by {solver}, as {failure.note}" if second.ok else f"{failure.note}, and {second.note}"
    return replace(second, note=note, iterations=failure.iterations + second.iterations)


def _least_squares(kernel: Kernel) -> bool:
    return not kernel.problem.robust and kernel.window.mixture is None


def _stopped(kernel: Kernel, why: str, iterations: int) -> Outcome:
    kernel.factor()
    return Outcome(True, str(why), iterations)
