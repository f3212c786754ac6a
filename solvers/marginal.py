"""The force by which the marginal objective differs from the joint one. _engine/marginal.c is the twin of this file.

Integrating the states out adds ½ log det H to the cost, where H is the Gauss-Newton Hessian. Its slope in ξₖ[j] is

    tr(Λₖ₊₁ Aₖ Pₖ ∂ⱼAₖᵀ) + tr(R⁻¹ Cₖ Σₖ ∂ⱼCₖᵀ)

with the filtered covariance P, the smoothed one Σ, and the covariance Λ of the costate. So Q is never inverted.
"""

import numpy as np

from mhe._base.checks import Array
from mhe._window.window import Window
from mhe.models.flow import Points

# Second derivatives are differences over this many standard deviations, so their noise never matters to the estimate;
# but over at most this share of the magnitude, so that they stay local under a vague prior.
NUDGE, LONGEST_NUDGE = 0.05, 0.002
# They are found again once a variable has moved by this share of its size: an unknown, or else a state.
STALE_UNKNOWN, STALE_STATE = 0.02, 0.5


class Curvature:
    """Keeps ∂ⱼA and ∂ⱼC of each node in the sweep, for each variable j of `problem.directions`."""

    def __init__(self, window: Window) -> None:
        system, count = window.problem.system, len(window.problem.directions)
        self._window = window
        self.intervals, self.nodes = system.mover(count, derive=True), system.reader(count, derive=True)

    def refresh(self) -> None:
        window, sweep, problem = self._window, self._window.sweep, self._window.problem
        typical, directions, ny = problem.system.typical, problem.directions, problem.system.ny
        spread = np.sqrt(np.abs(sweep.cov[-1].diagonal()))
        share = np.where(np.arange(len(spread)) < problem.system.nx, STALE_STATE, STALE_UNKNOWN)
        moved = (np.abs(sweep.point - sweep.curved_at) > share * (np.abs(sweep.point) + spread)).any(axis=1)
        curved = np.where(moved, 0, window.curved)
        for k in np.flatnonzero(curved < np.where(np.arange(window.count) < window.count - 1, 2, 1)):
            point = sweep.point[k]
            nudges = np.minimum(NUDGE * spread, LONGEST_NUDGE * (np.abs(point) + typical))[directions]
            nudges = np.where(point[directions] + nudges > window.upper[k, directions], -nudges, nudges)
            if not curved[k]:
                sweep.dC[k] = self._differences(self.nodes, k, window.u[k], nudges, sweep.C[k])[:, :ny]
                sweep.curved_at[k], curved[k] = point, 1
            if k < window.count - 1:
                self.intervals.v[:] = window.v[k]
                sweep.dA[k], curved[k] = self._differences(self.intervals, k, window.held[k], nudges, sweep.A[k]), 2
        window.set_curved(curved)

    def _differences(self, points: Points, k: int, u: Array, nudges: Array, jacobian: Array) -> Array:
        """Zero along a variable that is certain, or whose nudge makes the model fail."""
        window = self._window
        points.x[:] = window.sweep.point[k]
        points.x[np.arange(len(nudges)), window.problem.directions] += nudges
        points.z[:], points.u[:], points.dt[0], points.steps[:] = window.z[k], u, window.dt[k], window.steps[k]
        points.checked_at[:] = points.x
        points.run()
        usable = np.isfinite(points.out[:, 0]) & (nudges != 0)
        return np.where(usable[:, None, None], points.jacobian - jacobian, 0) / np.where(usable, nudges, 1)[:, None, None]


def force(window: Window) -> Array:
    """Minus the slope of ½ log det H, (count, n), from a factorised window whose curvature is fresh."""
    s, problem = window.sweep, window.problem
    n, ny = problem.system.n, problem.system.ny
    result, information = np.zeros((window.count, n)), np.zeros((n, n))
    for k in reversed(range(window.count)):
        slope, pull = np.zeros(len(problem.directions)), np.zeros((n, n))
        if k < window.count - 1:
            slope += np.tensordot(s.dA[k], information @ s.A[k] @ s.cov[k])
            pull = s.A[k].T @ information @ s.A[k]
        T = np.sqrt(window.weight[k, :, None]) * window.whiten[k]
        seen = T @ s.C[k, :ny] @ s.cov[k]
        slope += np.tensordot(s.dC[k], T.T @ (seen - seen @ pull @ s.cov[k]))
        closed = np.eye(n) - s.cross[k].T @ s.slopes[k]
        information = closed.T @ pull @ closed + s.slopes[k].T @ s.slopes[k]
        result[k, problem.directions] = -slope
    return result
