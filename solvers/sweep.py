"""Solve the linearised window without its limits: a Kalman filter forwards, and a smoother backwards.

The cost is linear in the horizon, and no state covariance is inverted. This is the NumPy form, for large models and
machines without a compiler; sweep.c does the same, method by method.
"""

from ctypes import memmove
from math import prod

import numpy as np

from mhe.checks import Array
from mhe.filters import algebra
from mhe.filters.truncation import VAGUE, truncate
from mhe.problem import Problem
from mhe.solvers import active_set
from mhe.solvers.products import propagate
from mhe.window import Window

VIOLATED, LOST = 1, 2
AT_BOUND = 1


class Sweep:
    """The arrays have a row a node, and every method takes the number of nodes in use.

    The linearisation at `point`: `F` and `A` for the intervals, `E` = [h; g] and `C` for the nodes.
    The factors: `ahead` and `predicted` (mean minus `point`, and covariance, before the node's readings), `shift` and
    `cov` (the same after them), and `rows`, `gains` and `errors` as in `algebra.Correction`.
    The solution: `trial` and its `costate`. `size[0]` is the largest step to it, in standard deviations.
    `mailbox` holds the estimator's own arrays: readings, held input, mean, cov, innovation and its covariance.
    """

    LINEARISATION = ("point", "F", "A", "E", "C")

    def __init__(self, problem: Problem, window: Window, mailbox: dict[str, Array]) -> None:
        system, m = problem.system, len(window.table)
        n, ny = system.n, system.ny
        self.problem, self.window, self.mailbox, self.n, self.ny = problem, window, mailbox, n, ny
        ne = ny + problem.ng
        shapes = [(7, m, n), (3, m, n, n), (2, m, ny, n), (m, ne), (m, ne, n), (m, ny), (1,), (n,)]
        # One allocation, so that a traced call scatters its results in one move.
        ends = np.cumsum([prod(shape) for shape in shapes])
        blocks = [part.reshape(shape) for part, shape in zip(np.split(np.zeros(ends[-1]), ends), shapes, strict=False)]
        self.point, self.F, self.ahead, self.shift, self.trial, self.costate, self.start = blocks[0]
        (self.A, self.predicted, self.cov), (self.rows, self.gains) = blocks[1:3]
        self.E, self.C, self.errors, self.size, self.near = blocks[3:]
        self._table = window.table.ctypes.data, window.table.strides[0]
        self.slack = 1e-4 * system.atol[:n]
        self.floor = 0.1 * system.atol[:n]
        # An unknown would meet the same bound at every node, and a linear model has no linearisation to go wrong.
        self.vague = np.where((np.arange(n) < system.nx) & (not problem.linear), VAGUE * system.typical, np.inf)

    def open(self, count: int, dt: float, t: float) -> None:
        """Add node `count`, at time t, after an interval of length dt."""
        w, k, system = self.window, count - 1, self.problem.system
        w.table[count] = w.blank
        w.dt[k], w.steps[k], w.t[count], w.z[count] = dt, 0, t, w.z[k]
        w.held[k] = w.u[count] = self.mailbox["held"]
        np.multiply(system.Q, dt / system.dt, out=w.noise[k])

    def extend(self, count: int) -> None:
        """Start the last node from the end of the interval before it."""
        w, k, n = self.window, count - 1, self.n
        w.filtered[k] = w.x[k] = np.minimum(np.maximum(self.F[k - 1], w.lower[k, :n]), w.upper[k, :n])
        w.bound[k] = w.bound[k - 1]

    def mark(self, count: int) -> None:
        """Make the present solution the point of linearisation."""
        self.point[:count] = self.window.x[:count]

    def expect(self, count: int) -> None:
        """Keep the prediction of the last node's readings, and its covariance."""
        k = count - 1
        C = self.C[k, : self.ny]
        self.window.expected[k] = self.E[k, : self.ny]
        self.mailbox["innovation_cov"][:] = C @ self.predicted[k] @ C.T + self.problem.system.R

    def receive(self, count: int) -> None:
        """Give the last node a full set of readings, and keep the solution so far in `start`."""
        w, k = self.window, count - 1
        w.y[k], w.whiten[k] = self.mailbox["y"], self.problem.whiten
        np.subtract(w.y[k], w.expected[k], out=self.mailbox["innovation"])
        self.start[:count] = w.x[:count]

    def factor(self, first: int, count: int) -> None:
        """Filter from node `first` on; the factors of the nodes before it still stand."""
        w, ny = self.window, self.ny
        with np.errstate(all="ignore"):
            scaled = np.sqrt(w.weight[first:count, :, None]) * w.whiten[first:count]
            residuals = np.where(np.isnan(w.y[first:count]), 0, w.y[first:count] - self.E[first:count, :ny])
            all_c, all_r = scaled @ self.C[first:count, :ny], (scaled @ residuals[:, :, None])[:, :, 0]
            for k, c, r in zip(range(first, count), all_c, all_r, strict=True):
                if k == 0:
                    self.ahead[0], self.predicted[0] = w.mean - self.point[0], w.cov
                elif k > first:
                    self.ahead[k] = self.F[k - 1] - self.point[k] + self.A[k - 1] @ self.shift[k - 1]
                    propagate(self.A[k - 1], self.cov[k - 1], w.noise[k - 1], self.slack, self.predicted[k])
                correction = algebra.correct(self.predicted[k], c, r - c @ self.ahead[k])
                step, self.cov[k], self.rows[k], self.gains[k], self.errors[k] = correction
                self.shift[k] = self.ahead[k] + step

    def solve(self, count: int) -> int:
        """Smooth backwards into `trial` and `costate`, and return what `judge` does."""
        pull = np.zeros(self.n)
        with np.errstate(all="ignore"):
            for k in reversed(range(count)):
                self.trial[k] = self.point[k] + self.shift[k] + self.cov[k] @ pull
                self.costate[k] = pull + (self.errors[k] - self.gains[k] @ pull) @ self.rows[k]
                if k:
                    pull = self.costate[k] @ self.A[k - 1]
            return self.judge(count)

    def judge(self, count: int) -> int:
        """Set `size`. Return LOST if `trial` is not finite, VIOLATED if it passes a limit, and 0 otherwise."""
        w, trial = self.window, self.trial[:count]
        spread = np.minimum(np.sqrt(np.abs(self.cov[count - 1].diagonal())), self.problem.system.typical)
        self.size[0] = (np.abs(trial - w.x[:count]) / (spread + self.floor + 1e-8 * np.abs(w.x[:count]))).max()
        if not self.size[0] < 1e100:
            return LOST
        values = self.limited(count)
        excess = np.maximum(w.lower[:count] - values, values - w.upper[:count])
        excess[:, : self.n] -= self.slack
        return VIOLATED if excess.max() > 0 else 0

    def limited(self, count: int) -> Array:
        """The linearised [ξ; g] at `trial`, (count, n + ng)."""
        trial = self.trial[:count]
        if not self.problem.ng:
            return trial.copy()
        return np.hstack([trial, self.constraints(trial, slice(count))])

    def outputs(self, x: Array, nodes: slice) -> Array:
        """The linearised h at `nodes` of the path x."""
        return self._linearised(x, nodes, slice(self.ny))

    def constraints(self, x: Array, nodes: slice) -> Array:
        """The linearised g at `nodes` of the path x."""
        return self._linearised(x, nodes, slice(self.ny, None))

    def _linearised(self, x: Array, nodes: slice, rows: slice) -> Array:
        return self.E[nodes, rows] + (self.C[nodes, rows] @ (x[nodes] - self.point[nodes])[:, :, None])[:, :, 0]

    def constrain(self, count: int) -> active_set.ActiveSet | None:
        """Move `trial` and `costate` to the solution with the limits. None if they cannot all be met."""
        return active_set.constrain(self, count)

    def respond(self, forces: Array) -> tuple[Array, Array]:
        """How `trial` and `costate` move when −forceᵀ ξ joins the cost, for m forces (m, count, n) at once."""
        count = forces.shape[1]
        moves, costates = np.zeros_like(forces), np.empty_like(forces)
        errors = np.zeros((count, len(forces), self.ny))
        pushed = np.flatnonzero(forces.any(axis=(0, 2)))
        first = pushed[0] if pushed.size else count
        for k in range(first, count):
            if k > first:
                ahead = moves[:, k - 1] @ self.A[k - 1].T
                errors[k] = -ahead @ self.rows[k].T
                moves[:, k] = ahead + errors[k] @ self.gains[k]
            here = np.flatnonzero(forces[:, k].any(axis=1))
            moves[here, k] += forces[here, k] @ self.cov[k]
        pull = np.zeros_like(forces[:, 0])
        for k in reversed(range(count)):
            moves[:, k] += pull @ self.cov[k]
            pull = pull + forces[:, k]
            costates[:, k] = pull + (errors[k] - pull @ self.gains[k].T) @ self.rows[k]
            if k:
                pull = costates[:, k] @ self.A[k - 1]
        return moves, costates

    def accept(self, count: int) -> None:
        """Make `trial` the solution. Clipping removes only what rounding left beyond the bounds."""
        w, n = self.window, self.n
        np.minimum(np.maximum(self.trial[:count], w.lower[:count, :n]), w.upper[:count, :n], out=w.x[:count])
        w.costate[:count] = self.costate[:count]

    def publish(self, count: int, bound: bool) -> int:
        """Hand the last node to the estimator and keep it as `filtered`. `near` marks what lies on a bound."""
        w, k, n = self.window, count - 1, self.n
        self.mailbox["mean"][:] = w.filtered[k] = x = w.x[k]
        self.mailbox["cov"][:], w.bound[k] = self.cov[k], bound
        self.near[:] = np.minimum(x - w.lower[k, :n], w.upper[k, :n] - x) <= self.floor
        return AT_BOUND if self.near.any() else 0

    def departing(self) -> tuple[Array, Array]:
        """The mean and covariance of the first node, given the readings up to it and the limits.

        A vague state whose linear estimate is beyond a bound gets the moments of the Gaussian that the bound cuts off.
        Otherwise, where limits shaped the estimate at the time, that estimate is the mean.
        """
        w, linear = self.window, self.point[0] + self.shift[0]
        lower, upper = w.lower[0, : self.n], w.upper[0, : self.n]
        outside = (linear < lower) | (linear > upper)
        vague = self.cov[0].diagonal() > self.vague**2
        if (outside & vague).any():
            mean, cov = truncate(linear, self.cov[0], np.where(vague, lower, -np.inf), np.where(vague, upper, np.inf))
            return np.clip(mean, lower, upper), cov
        return w.filtered[0] if w.bound[0] or outside.any() else linear, self.cov[0]

    def carry(self) -> int:
        """The "ekf" arrival cost, where the factors hold it already. Nonzero if it takes a truncation instead."""
        w, (mean, cov) = self.window, self.departing()
        if not np.may_share_memory(cov, self.cov):
            return 1
        w.mean[:], w.cov[:] = self.F[0] + self.A[0] @ (mean - self.point[0]), self.predicted[1]
        return 0

    def slide(self, count: int) -> None:
        """Drop the first row of the table."""
        start, row = self._table  # NumPy would copy overlapping rows twice
        memmove(start, start + row, row * (count - 1))
