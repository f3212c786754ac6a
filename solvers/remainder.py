"""What the linearised model leaves out of a large model's covariance.

Many states that share few sources of noise have errors on a thin sheet. Where the model bends, so does the sheet, and a
covariance that is right for each state is then far too sure of their combinations. So it gets the mean of e eᵀ, with

    e = F(ξ + δ) − F(ξ) − A δ,    δ ~ N(0, P)

over the newest interval. Only the published covariance does, so no estimate changes.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from mhe._base.checks import Array
from mhe._window.problem import Problem
from mhe.models.flow import Points
from mhe.solvers.kernel import Kernel
from mhe.solvers.marginal import Base, Curvature

# Up to this many variables, the draws would cost more than the rest of a sample.
LARGEST_WITHOUT = 40
# The others are made only if the first few draws would add this much to eᵀ P⁻¹ e, per variable.
FIRST_DRAWS, DRAWS, NEGLIGIBLE = 2, 16, 0.05
# The sheet turns as the plant moves. So a term that adds this share to some variance serves only so many samples.
LARGE, LONGEST_KEPT = 0.01, 3
# This share of each variance keeps rounding from making a singular covariance indefinite.
JITTER = 1e-9
# An error counts up to this share of its state's standard deviation, so that single error bars stay as they are.
LARGEST_SHARE = 0.3


def applies(problem: Problem) -> bool:
    return len(problem.directions) > 0 and problem.system.n > LARGEST_WITHOUT


class Remainder:
    """The term is Lᵀ L, in standard deviations of the last node. L (m, n) is `root`, and m = 0 if it is negligible."""

    def __init__(self, kernel: Kernel, curvature: Curvature) -> None:
        system, self._kernel, self._window = kernel.problem.system, kernel, kernel.window
        self._curvature = curvature
        self._movers = system.mover(FIRST_DRAWS), system.mover(DRAWS - FIRST_DRAWS)
        self.root = np.zeros((0, system.n))
        self._draws = np.split(np.random.default_rng(0).standard_normal((DRAWS, system.n)), [FIRST_DRAWS])
        # The draws are fixed, so the first must be short in no direction. This length gives a Gaussian's fourth moment.
        self._draws[0] = np.sign(self._draws[0]) * 3**0.25

    def after_predict(self) -> None:
        """Find the term anew whenever the marginal force is; and, while it is large, every few samples."""
        window = self._window
        if not (window.marks.linearised and window.count > 1):
            self.root = self.root[:0]
        elif not window.marks.kept or (window.marks.kept % LONGEST_KEPT == 0 and (self.root**2).sum(0).max() > LARGE):
            self._kernel.factor()
            self.root = self._found()

    def widen(self, cov: Array) -> None:
        if len(self.root):
            scaled = self.root * np.sqrt(np.abs(cov.diagonal()))
            cov += scaled.T @ scaled

    def _found(self) -> Array:
        window = self._window
        cov, floor = window.sweep.cov[-2], window.problem.resolution**2
        spread, lost = dpotrf(cov + np.diag(JITTER * np.abs(cov.diagonal()) + floor), lower=True, overwrite_a=True)
        if lost:
            return self.root[:0]
        base = self._curvature.interval_base(-2, DRAWS if len(self.root) else FIRST_DRAWS)
        first = self._errors(self._movers[0], self._draws[0] @ spread.T, base)
        if np.mean(solve_triangular(spread, first.T, lower=True, check_finite=False) ** 2) < NEGLIGIBLE:
            return first[:0]
        errors = np.vstack([first, self._errors(self._movers[1], self._draws[1] @ spread.T, base)])
        return errors / self._scale() / np.sqrt(DRAWS)

    def _scale(self) -> Array:
        return np.sqrt(np.abs(self._window.sweep.predicted[-1].diagonal())) + self._window.problem.resolution

    def _errors(self, mover: Points, moves: Array, base: Base) -> Array:
        """Zero for a draw that the model fails on. The elements are those of `base`, so that their error cancels."""
        window, point, n = self._window, self._window.sweep.point[-2], moves.shape[1]
        self._curvature.aim(mover, -2, window.held[-2], base)
        mover.x[:] = mover.checked_at[:] = np.clip(point + moves, window.lower[-2, :n], window.upper[-2, :n])
        mover.run()
        errors = np.nan_to_num(mover.out - base.out - (mover.x - point) @ base.jacobian.T)
        errors[mover.steps != base.steps] = 0
        largest = LARGEST_SHARE * self._scale()
        return np.clip(errors, -largest, largest)
