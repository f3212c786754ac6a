"""The force by which the marginal objective differs from the joint one. _engine/marginal.c is the twin of this file.

Integrating the states out adds ½ log det H to the cost, where H is their Gauss-Newton Hessian. Its slope in θₖ[j] is

    tr(Λₖ₊₁ Aₖ Pₖ ∂ⱼAₖᵀ) + tr(R⁻¹ Cₖ Σₖ ∂ⱼCₖᵀ)

with the filtered covariance P, the smoothed one Σ, and the covariance Λ of the costate, all given θₖ. So Q is never
inverted. Without unknowns nothing is given, and the slope is taken in the states.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe._base.kalman import CERTAIN, STRONGEST
from mhe._window.window import Window
from mhe.models.flow import Points

# Second derivatives are differences over this many standard deviations, so their noise never matters to the estimate;
# but over at most this share of the magnitude, so that they stay local under a vague prior.
NUDGE, LONGEST_NUDGE = 0.05, 0.002
# They are found again once a state has moved by this share of its size.
STALE_STATE = 0.5
# An unknown may move by less: little until the window first slides, since all of the force is then still open to
# change; some more at the first node, whose force is about to be fixed for good; and most at the others.
STALE_AT_FIRST, STALE_LEAVING, STALE_WITHIN = 0.002, 0.02, 0.1
# Where several intervals are due at once, one whose slopes are within this share of another's takes that one's too.
ALIKE = 0.2
# So second derivatives need no more accuracy than that. Past this many variables they are most of a sample's work, and
# are taken on this many times fewer elements, if the slopes on those are alike too.
LARGEST_FINE, COARSENING = 40, 4


class Base(NamedTuple):
    """What differences are taken from: an end point and its Jacobian, with their elements and the first one's v."""

    out: Array
    jacobian: Array
    v: Array
    steps: float


class Curvature:
    """Keeps ∂ⱼA and ∂ⱼC of each node in the sweep, for each variable j of `problem.directions`."""

    def __init__(self, window: Window) -> None:
        system, count = window.problem.system, len(window.problem.directions)
        self._window = window
        self.intervals, self.nodes = system.mover(count, derive=True), system.reader(count, derive=True)
        self.coarse = system.mover(1, derive=True) if system.n > LARGEST_FINE else None

    def refresh(self) -> None:
        window, sweep, system = self._window, self._window.sweep, self._window.problem.system
        directions, last = window.problem.directions, window.count - 1
        spread = np.sqrt(np.abs(sweep.cov[-1].diagonal()))
        share = np.full_like(sweep.point, STALE_WITHIN if window.marks.slid else STALE_AT_FIRST)
        share[0] = min(share[0, 0], STALE_LEAVING)
        share[:, : system.first_unknown] = STALE_STATE
        moved = (np.abs(sweep.point - sweep.curved_at) > share * (np.abs(sweep.point) + spread)).any(axis=1)
        curved, source = np.where(moved, 0, window.curved), None
        for k in np.flatnonzero(curved < 2).tolist():
            point = sweep.point[k]
            nudges = np.minimum(NUDGE * spread, LONGEST_NUDGE * (np.abs(point) + system.typical))[directions]
            nudges = np.where(point[directions] + nudges > window.upper[k, directions], -nudges, nudges)
            if not curved[k]:
                base = Base(sweep.E[k], sweep.C[k], window.z[k], 0)
                sweep.dC[k] = self._differences(self.nodes, k, window.u[k], nudges, base)[:, : system.ny]
                sweep.curved_at[k], curved[k] = point, 1
            if k < last and not window.dt[k]:
                sweep.dA[k], curved[k] = 0, 2
            elif k < last and source is not None and self._alike(sweep.A[source], sweep.A[k]):
                sweep.dA[k], curved[k] = sweep.dA[source], 2
            elif k < last:
                base = self.interval_base(k, len(directions))
                sweep.dA[k], curved[k] = self._differences(self.intervals, k, window.held[k], nudges, base), 2
                source = k if window.marks.slid and system.first_unknown < system.n else None
        window.set_curved(curved)

    def interval_base(self, k: int, crossings: int) -> Base:
        """The interval after node k with fewer elements, if that pays for so many more crossings; or else as it is."""
        window, coarse = self._window, self.coarse
        own = Base(window.sweep.F[k], window.sweep.A[k], window.v[k], window.steps[k])
        elements = ceil(own.steps / COARSENING)
        if not coarse or window.explicit[k] or (crossings + 1) * elements >= crossings * own.steps:
            return own
        self.aim(coarse, k, window.held[k], own._replace(steps=-elements))
        usable = coarse.run() and coarse.steps[0] == -elements and self._alike(own.jacobian, coarse.jacobian[0])
        return Base(coarse.out[0], coarse.jacobian[0], coarse.v[0], elements) if usable else own

    def aim(self, points: Points, k: int, u: Array, base: Base) -> None:
        """Put all the points at node k's point of linearisation."""
        window = self._window
        points.x[:], points.z[:], points.u[:], points.dt[0] = window.sweep.point[k], window.z[k], u, window.dt[k]
        points.v[:], points.steps[:], points.explicit[:] = base.v, base.steps, window.explicit[k]

    def _alike(self, A: Array, other: Array) -> bool:
        """Whether two sets of slopes agree: in the states as a whole, and in each unknown."""
        window, nx = self._window, self._window.problem.system.first_unknown
        squares = (np.sqrt(np.abs(window.sweep.cov[-1].diagonal())) + window.problem.negligible) ** 2
        parts = ((1 / squares) @ (A - each) ** 2 * squares for each in (other, np.eye(len(A))))
        change, size = (np.append(part[:nx].sum(), part[nx:]) for part in parts)
        return bool((change <= ALIKE**2 * size).all())

    def _differences(self, points: Points, k: int, u: Array, nudges: Array, base: Base) -> Array:
        """Zero along a variable that is certain, or whose nudge makes the model fail or need other elements."""
        self.aim(points, k, u, base)
        points.x[np.arange(len(nudges)), self._window.problem.directions] += nudges
        points.checked_at[:] = points.x
        points.run()
        usable = (np.isfinite(points.out[:, 0]) & (nudges != 0) & (points.steps == base.steps))[:, None, None]
        return np.where(usable, (points.jacobian - base.jacobian) / nudges[:, None, None], 0)


def forces(window: Window) -> tuple[Array, Array]:
    """Minus the slope of ½ log det H, and each node's `offset`; both (count, n). The curvature must be fresh.

    When a node leaves, its offset moves the next prior. It is the effect of the node's force, plus the mean of the
    second-order terms that a linearisation drops: E[θ x] exceeds the product of the means by cov(θ, x).
    """
    s, problem = window.sweep, window.problem
    n, ny, directions = problem.system.n, problem.system.ny, problem.directions
    force, offset, information = np.zeros((window.count, n)), np.zeros((window.count, n)), np.zeros((n, n))
    for k in reversed(range(window.count)):
        inner = k < window.count - 1
        A, dA, dC, P = s.A[k] if inner else np.zeros((n, n)), s.dA[k], s.dC[k], s.cov[k]
        T = np.sqrt(window.weight[k, :, None]) * window.whiten[k]
        seen, pull = T.T @ T @ s.C[k, :ny], A.T @ information @ A
        smoothed = P - P @ pull @ P
        weights = _given_unknowns(window, np.vstack([information @ A @ P, seen @ smoothed, smoothed[directions]]), P)
        slope = np.tensordot(dC, weights[n : n + ny]) + (np.tensordot(dA, weights[:n]) if inner else 0)
        strongest = STRONGEST / np.sqrt(np.abs(smoothed[directions, directions]))
        force[k, directions] = np.clip(-slope, -strongest, strongest)
        if inner:
            moments = smoothed[directions]
            moments[:, directions] /= 2
            of_readings = _bias(dC, moments, problem.system.R) @ seen
            offset[k] = A @ P @ (force[k] - of_readings) + _bias(dA, moments, window.noise[k])
        closed = np.eye(n) - s.cross[k].T @ s.slopes[k]
        information = closed.T @ pull @ closed + s.slopes[k].T @ s.slopes[k]
    return np.where(np.isfinite(force), force, 0), np.where(np.isfinite(offset), offset, 0)


def _bias(curvature: Array, moments: Array, noise: Array) -> Array:
    """One that is large beside the noise says that the posterior is far from Gaussian, so it fades."""
    bias = np.einsum("jab,jb->a", curvature, moments)
    return np.where(bias != 0, bias * noise.diagonal() / (noise.diagonal() + bias**2), 0)


def _given_unknowns(window: Window, covariances: Array, P: Array) -> Array:
    """Condition rows of covariances with ξ on the unknowns, one at a time. The last rows are those of the unknowns."""
    system = window.problem.system
    for j in range(system.first_unknown, system.n):
        own = covariances[j - system.n]
        if own[j] > CERTAIN * P[j, j]:
            covariances = covariances - np.outer(covariances[:, j] / own[j], own)
    return covariances
