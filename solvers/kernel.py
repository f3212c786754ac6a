"""The operations that solvers are made of, on one window. _engine/kernel.c is the twin of this file."""

from collections.abc import Callable
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.kalman import ROUNDING
from mhe._base.results import Outcome
from mhe._base.stopwatch import Stopwatch
from mhe._window import objective
from mhe._window.window import Window
from mhe.models.flow_numpy import NumpyEvaluator
from mhe.solvers import limits, marginal, sweep
from mhe.solvers.leaning import FASTEST_RATE, Leaning
from mhe.solvers.reasons import Reason

PHASES = ("linearise", "factorise", "substitute", "constraints", "arrival")
# A step of this many standard deviations is no step on a real problem: something has overflowed.
OVERFLOWED = 1e100
# Weights below this count as equal when they are compared, since such readings have no pull.
NEGLIGIBLE_WEIGHT = 1e-3
# A call may cost some hundreds of linearisations of an ordinary window, which is enough for a line search. A window
# that already needs many elements gets only a few, and these spare elements: about 10 ms on a small model.
MOST_LINEARISATIONS, FEWEST_LINEARISATIONS, SPARE_ELEMENTS = 150, 40, 20_000
# The first samples are the hardest, so a window that is filling gets the work of a full one, of up to this many nodes.
FILLED_NODES = 30


class Kernel:
    """A `problem` and its `window`. A Gauss-Newton iteration is `linearise()`, `step()` and `accept()`.

    An operation that can fail returns False, or infinity for a size, and leaves the `reason`. A solver may keep arrays
    between `prepare` and `solve` in `kept`, which goes into checkpoints, and anything that it can rebuild in `cache`.
    """

    def __init__(self, window: Window, stopwatch: Stopwatch | None = None) -> None:
        self.window, self.problem = window, window.problem
        self.kept: dict[str, Array] = {}
        self.cache: dict[Any, Any] = {}
        self.accepted = False  # the solution came from `accept`, so the factors belong to it
        self.reason, self.allowance = "", 0
        self._stopwatch = stopwatch
        self._filter = self._timed("factorise", sweep.filter_forwards)
        self._smooth = self._timed("substitute", sweep.smooth_backwards)
        self._impose = self._timed("constraints", limits.impose)
        self.curvature = marginal.Curvature(window) if len(self.problem.directions) else None
        self._bind()

    @property
    def inaccurate(self) -> bool:
        """Whether the integration has ever fallen short of its tolerance."""
        return self._intervals.inaccurate

    @property
    def spent(self) -> bool:
        """Whether the work that `allow` granted is used up. Every loop of a solver checks this."""
        return self._intervals.elements > self.allowance

    def allow(self) -> None:
        """Grant the work of one call, in elements crossed, so that the same data always give the same result."""
        window = self.window
        elements = int(np.abs(window.steps[:-1]).sum())
        filled = max(min(window.length + 1, FILLED_NODES) / window.count, 1)
        ordinary = int(MOST_LINEARISATIONS * (elements + window.count) * filled)
        granted = min(ordinary, FEWEST_LINEARISATIONS * elements + SPARE_ELEMENTS)
        self.allowance = self._intervals.elements + granted

    def set_deadline(self, seconds: float | None) -> None:
        """Stop doubling elements after so many seconds from now."""
        if isinstance(self._intervals, NumpyEvaluator):
            self._intervals.deadline = inf if seconds is None else perf_counter() + seconds

    def reserve(self, count: int) -> None:
        """Make room for `count` nodes."""
        if self.window.reserve(count):
            self._bind()

    def follow_limits(self) -> None:
        """Make room for bounds that the problem has been given since it was built."""
        self._bind()

    def integrate(self, first: int, last: int) -> bool:
        """Fill F and A of the intervals from `first` up to `last`."""
        window, offset = self.window, self.window.marks.first
        succeeded = self._integrate(offset + first, offset + last)
        if window.marks.extras:
            fresh = window.fresh[first + 1 : last + 1]
            reset = ~np.isnan(fresh)
            window.sweep.F[first:last][reset], window.sweep.A[first:last][reset] = fresh[reset], 0
        return succeeded or self._fail(Reason.MODEL_FAILED)

    def evaluate(self, first: int) -> bool:
        """Fill E and C of the nodes from `first`, and make their solution the point of linearisation."""
        window, marks = self.window, self.window.marks
        window.sweep.point[first:] = window.x[first:]
        return self._evaluate(marks.first + first, marks.first + marks.count) or self._fail(Reason.OUTPUTS_FAILED)

    def linearise(self, extend: bool = False, first: int = 0) -> bool:
        """Evaluate the model and its derivatives along `window.x`, from node `first` on.

        With `extend`, the last node is first set to the end of the interval before it.
        """
        window = self.window
        window.touch(first)
        succeeded = self.integrate(first, window.count - 1)
        if succeeded and extend:
            window.seed(-1, window.sweep.F[-2])
            window.sweep.start[-1] = window.x[-1]
        window.marks.linearised = succeeded = succeeded and self.evaluate(first)
        return succeeded

    def factor(self) -> None:
        """Bring the factors up to date."""
        marks = self.window.marks
        if marks.factored < marks.count:
            with np.errstate(all="ignore"):
                self._filter(self.window, marks.factored)
            marks.factored = marks.count

    def refresh(self, first: int = 0) -> bool:
        """Linearise and factorise, from node `first` on."""
        if not self.linearise(first=first):
            return False
        self.factor()
        self.window.marks.linearised = finite = bool(np.isfinite(self.window.sweep.cov[-1]).all())
        return finite or self._fail(Reason.COVARIANCE_LOST)

    def step(self, force: Array | None = None) -> float:
        """Solve the linearised problem, with its limits, into `sweep.trial`. `force` (count, n) adds −forceᵀ ξ to it.

        Returns the largest move from `window.x` in standard deviations; or infinity, with a `reason`.
        """
        window, s = self.window, self.window.sweep
        self.factor()
        with np.errstate(all="ignore"):
            self._smooth(window)
            if self.curvature:
                force = window.force + (0 if force is None else force)
            if force is not None:
                moves, costates = sweep.respond(window, force)
                s.trial[:] += moves
                s.trial_costate[:] += costates
            size = float(np.abs(self.moves()).max())
            if size < OVERFLOWED and limits.violated(window):
                if (reaction := self._impose(window)) is None:
                    return self._give_up(Reason.LIMITS_UNMET)
                window.set_reactions(reaction)
                size = float(np.abs(self.moves()).max())
            else:
                window.set_reactions(0)
        return size if size < OVERFLOWED else self._give_up(Reason.STEP_LOST)

    def robust_step(
        self, first: int, tolerance: float, most: int, force: Array | None = None, share: float = 0.0
    ) -> float:
        """As `step`, reweighting the readings from node `first` on, up to `most` times.

        They have settled once they change by less than `tolerance`, or than this `share` of the step. With a `share`
        the caller is to reweight at its next linearisation, so small changes act as a force, on the same factors.
        """
        window, size = self.window, self.step(force)
        earlier = used = earlier_found = window.weight[first:].copy()
        leaning, change = Leaning(window), inf
        for _ in range(most if self.problem.robust else 0):
            settled, previous = max(tolerance, share * min(size, 1)), change
            if size == inf or (change := leaning.advance() if share else inf) < settled:
                break
            if change < inf:
                size = self.step(leaning.force())
                # At the rate so far the next change would be small enough, and finding it costs half a pass.
                if previous < inf and change * change < settled * previous:
                    break
                continue
            if self._reweight_readings(window.sweep.trial, first) < settled:
                break
            found, moved = window.weight[first:].copy(), used - earlier
            rate = np.clip((found - earlier_found) / np.where(moved, moved, inf), 0, FASTEST_RATE)
            ahead = np.clip(found + rate / (1 - rate) * (found - used), found / 2, 2 * found)
            window.set_weights(first, ahead)
            earlier, used, earlier_found, size = used, ahead, found, self.step(force)
        return size

    def moves(self) -> Array:
        """From the solution to `trial`, in standard deviations, (count, n)."""
        window, problem = self.window, self.problem
        spread = np.minimum(np.sqrt(np.abs(window.sweep.cov[-1].diagonal())), problem.system.typical)
        return (window.sweep.trial - window.x) / (spread + problem.negligible + ROUNDING * np.abs(window.x))

    def linearise_partly(self, values_share: float, slopes_share: float) -> bool:
        """As `linearise`, but the linear model moves only by these shares of the way to its new values and slopes."""
        window, s = self.window, self.window.sweep
        F = s.F[:-1] + objective.times(s.A[:-1], (window.x - s.point)[:-1])
        old = F, objective.node_values(window, window.x), s.A[:-1].copy(), s.C.copy()
        if succeeded := self.linearise():
            shares = values_share, values_share, slopes_share, slopes_share
            for new, before, share in zip((s.F[:-1], s.E, s.A[:-1], s.C), old, shares, strict=True):
                new[:] = before + share * (new - before)
        return succeeded

    def accept(self, length: float = 1.0) -> None:
        """Make the result of `step` the solution; or the point that lies `length` times as far."""
        window, s, self.accepted = self.window, self.window.sweep, True
        window.set_path(s.trial if length == 1 else window.x + length * (s.trial - window.x), s.trial_costate)

    def respond(self, forces: Array) -> Array:
        """How `trial` would move, without its limits, under each of m forces (count, m, n)."""
        return sweep.respond(self.window, forces)[0]

    def reweight(self, first: int = 0, tolerance: float = 0.0) -> None:
        """Fit the quadratic model to the robust losses from node `first` on, and to a mixture prior, at the solution.

        The nodes before the first whose weights change by more than the share `tolerance` keep theirs.
        """
        if self.problem.robust:
            self._reweight_readings(self.window.x, first, tolerance)
        if self.window.mixture:
            self.window.fit_prior(self.window.x[0])

    def marginalise(self, share: float = 1.0) -> None:
        """Under the marginal objective, move the force by `share` of the way to its value at the linearisation."""
        if self.curvature:
            self.factor()
            with np.errstate(all="ignore"):
                self.curvature.refresh()
                force, offset = marginal.forces(self.window)
            self.window.set_force(self.window.force + share * (force - self.window.force), offset)

    def begin(self) -> None:
        """Make the solution the start of a solve, to which `rewind` returns."""
        self.accepted = False
        self.window.sweep.start[:] = self.window.x

    def rewind(self) -> bool:
        """Go back to the start of the solve, and linearise there."""
        window = self.window
        window.set_path(window.sweep.start, 0)
        window.fit_prior(window.x[0])
        return self.linearise()

    def settled_cost(self) -> float:
        """The objective one step on from the solution, which closes any gaps in its dynamics. Infinite on failure.

        This leaves the kernel linearised and factorised at the solution.
        """
        if not self.linearise():
            return inf
        self.reweight()
        if self.step() == inf:
            return inf
        # The force is no guide between distant solutions, so the determinant itself is taken.
        s = self.window.sweep
        volume = np.log(s.variances).sum() / 2 if self.curvature else 0.0
        return objective.cost(self.window, s.trial, s.trial_costate, volume)

    def adopt(self) -> bool:
        """Find the covariance and the reactions at a solution that did not come from `accept`."""
        if not np.isfinite(self.window.x).all():
            return self._fail("the solver returned NaN")
        if not self.refresh():
            return False
        self.reweight()
        self.step()
        return True

    def solve_compiled(self, solver: Any) -> Outcome | None:
        """The whole of SQP's own iteration in one call; None where that is left to Python."""
        return None

    def _reweight_readings(self, x: Array, first: int, tolerance: float = 0.0) -> float:
        """Returns the largest relative change of a weight."""
        old = self.window.weight[first:]
        new = self.problem.losses.evaluate(objective.residuals(self.window, x, first))[1]
        changes = (np.abs(new - old) / (new + old + NEGLIGIBLE_WEIGHT)).max(axis=1)
        for k in np.flatnonzero(changes > tolerance)[:1].tolist():
            self.window.set_weights(first + k, new[k:])
        return float(changes.max())

    def _fail(self, reason: str) -> bool:
        self.reason = str(reason)
        return False

    def _give_up(self, reason: str) -> float:
        self._fail(reason)
        return inf

    def _timed(self, phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        return self._stopwatch.wrap(phase, function) if self._stopwatch else function

    def _bind(self) -> None:
        system, (intervals, nodes) = self.problem.system, self.window.batches()
        self._intervals, self._nodes = system.step_flow.bind(intervals), system.node_flow.bind(nodes)
        self._integrate, self._evaluate = (
            self._timed("linearise", self._intervals),
            self._timed("linearise", self._nodes),
        )
