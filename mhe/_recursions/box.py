"""Keep points (n, count) within bounds: by projection, or by drawing them there."""

from importlib import import_module
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.quadratic import find_forces

# A Gaussian has less than 1e-9 of its mass beyond this many standard deviations.
REACH = 6.0
# A point beyond a bound by fewer standard deviations than this is only clipped: well above rounding, and negligible.
TOLERANCE = 1e-9


class Box:
    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower[:, None], upper[:, None]
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
        if self.bounded:
            import_module("scipy.special")  # only `draw` needs it, but no sample should wait for an import

    def holds(self, points: Array) -> Any:
        """Which points are within the bounds. NaN is not."""
        return ((points >= self.lower) & (points <= self.upper)).all(axis=0)

    def clip(self, points: Array) -> Array:
        """Without bounds, the result is `points` itself."""
        if not self.bounded:
            return points
        clipped = np.maximum(points, self.lower)
        return np.minimum(clipped, self.upper, out=clipped)

    def project(self, points: Array, cov: Array) -> Array:
        """For each point m, the x within the bounds that minimises (x − m)ᵀ cov⁻¹ (x − m).

        Unlike clipping, this moves correlated states along. cov may be singular; what it cannot reach is clipped.
        """
        beyond = np.flatnonzero(~self.holds(points))
        if not beyond.size:
            return points.copy()
        # A limit is a finite bound on a variable that can move. Distances are in standard deviations.
        spread, bounds = np.sqrt(np.maximum(cov.diagonal(), 0)), np.array([self.lower[:, 0], self.upper[:, 0]])
        sides, rows = np.nonzero(np.isfinite(bounds) & (spread > 0))
        edges, inward = bounds[sides, rows, None], np.where(sides, -1, 1)[:, None] / spread[rows, None]
        response, moved = inward * cov[rows], points[:, beyond]
        forces = _forces(response[:, rows] * inward.T, inward * (edges - moved[rows]))
        moved += response.T @ forces
        # Exactly on the bound, which is how an estimator tells that a state lies there.
        held, point = np.nonzero(forces > 0)
        moved[rows[held], point] = edges[held, 0]
        result = points.copy()
        result[:, beyond] = self.clip(moved)
        return result

    def draw(self, centres: Array, factor: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A point within the bounds from N(centre, factor factorᵀ) for each centre, and its log weight.

        `factor` is lower triangular, and each coordinate is drawn from its truncated conditional (the GHK sampler).
        The mean weight is the Gaussian's mass within the bounds. A point that cannot be kept within them has none.
        """
        normal, logs = rng.standard_normal(centres.shape), np.zeros(centres.shape[1])
        if self.bounded:
            reach = REACH * np.hypot.reduce(factor, axis=1, keepdims=True, initial=0)
            close = (centres < self.lower + reach) | (centres > self.upper - reach)
            near = np.logical_or.reduce(close).nonzero()[0]
            for i in np.logical_or.reduce(close, axis=1).nonzero()[0].tolist():
                centre, sd = (centres[i] + factor[i, :i].dot(normal[:i]))[near], factor[i, i]
                if sd > 1e-9 * reach[i, 0]:
                    normal[i][near], mass = _truncated(centre, sd, self.lower[i, 0], self.upper[i, 0], rng)
                    logs[near] += mass
                else:
                    logs[near[(centre < self.lower[i]) | (centre > self.upper[i])]] = -np.inf
        return self.clip(centres + factor.dot(normal)), logs


def _forces(H: Array, shortfalls: Array) -> Array:
    """`find_forces` for each column of `shortfalls` (limits, count); zero where the limits cannot all be met.

    Most points are held by the same limits as many others, so each solution's active set is tried on all the rest.
    """
    forces, tolerance = np.zeros_like(shortfalls), np.full(len(H), TOLERANCE)
    pending = np.flatnonzero((shortfalls > TOLERANCE).any(axis=0))
    while pending.size:
        first, pending = pending[0], pending[1:]
        found = find_forces(H, shortfalls[:, first], tolerance, shortfalls[:, first] > 0)
        if found is None:
            continue
        forces[:, first], active = found, np.flatnonzero(found)
        if pending.size:
            wanted = shortfalls[:, pending]
            trial = np.linalg.solve(H[np.ix_(active, active)], wanted[active])
            optimal = (trial >= 0).all(axis=0) & (wanted - H[:, active] @ trial <= TOLERANCE).all(axis=0)
            forces[np.ix_(active, pending[optimal])] = trial[:, optimal]
            pending = pending[~optimal]
    return forces


@np.errstate(all="ignore")
def _truncated(centre: Array, sd: float, lower: float, upper: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Standard normal e with centre + sd e between the limits, and the log of the mass there. Accurate far out."""
    from scipy.special import log_ndtr, ndtri_exp

    # In a mirror, the nearer limit is always the upper one, and the draws are in the tail that has digits to spare.
    below, above = (centre - lower) / sd, (upper - centre) / sd
    high, uniform = np.minimum(below, above), rng.random(len(centre))
    mass = top = log_ndtr(high)
    if upper - lower < np.inf:
        share = -np.expm1(log_ndtr(-np.maximum(below, above)) - top)
        # Equal bounds fix the coordinate, and then its density is the weight.
        uniform, mass = share * uniform, top + np.log(share) if lower < upper else -0.5 * high**2
    draws = ndtri_exp(top + np.log1p(-uniform))
    draws = np.where(np.isfinite(draws), draws, high)
    return np.negative(draws, out=draws, where=below < above), np.fmax(mass, -np.inf)
