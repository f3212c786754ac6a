"""The Kalman recursions, as functions of arrays. The filters and the window solvers share them.

_engine/kalman.c is the twin of `correct` and `propagate`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from mhe._base.checks import Array

# Where readings shrink a variance by more than this factor, the plain update loses digits to cancellation.
JOSEPH_RATIO = 1e4
# A reading this many standard deviations out, such as a logger's error code, would take a nonlinear model out of its
# domain for good.
FARTHEST = 1e6
# A mean or covariance beyond this would overflow in the next product.
HUGE = 1e150
# A variable's own rounding, relative to its value, with a margin for the integrator's.
ROUNDING = 1e-8
# A hard equality is read to this share of its spread. Its variance is then negligible, and yet far above rounding, so
# that the limits can still be met exactly and give their multipliers.
EXACT = 1e-4
# A variable with less than this share of its filtered variance left after smoothing is certain.
CERTAIN = 1e-12
# One node's marginal force moves an estimate by far less than a standard deviation, unless a nudge has crossed a kink.
STRONGEST = 1.0
# The smoother takes as many nodes at once as have this many numbers in their covariances, which stay in the cache.
BATCHED_NUMBERS = 2**14


class Correction(NamedTuple):
    """A measurement update. With c P cᵀ + I = L Lᵀ: `slopes` = L⁻¹ c, `cross` = L⁻¹ c P and `surprise` = L⁻¹ r.

    `surprise` is the innovation, made white. `cross` is its covariance with the state, and `slopes` its derivative.
    `variances` are the squares of L's diagonal; their product is the determinant of the innovation's covariance.
    """

    step: Array
    cov: Array
    slopes: Array
    cross: Array
    surprise: Array
    variances: Array


def correct(P: Array, c: Array, r: Array) -> Correction:
    """Update P (n, n) with whitened readings r = c δ + v, v ~ N(0, I), where c is (ny, n). NaN if P is unusable."""
    cP = c @ P
    S = cP @ c.T
    S.flat[:: len(S) + 1] += 1
    L, failed = dpotrf(S, lower=True)
    inverse = np.nan * S if failed else dtrtri(L, lower=True)[0]
    cross, surprise = inverse @ cP, inverse @ r
    cov = P - cross.T @ cross
    if S.diagonal().max() > JOSEPH_RATIO:
        K = cross.T @ inverse
        cov -= (cov @ c.T - K) @ K.T
        cov = (cov + cov.T) / 2
    return Correction(surprise.T @ cross, cov, inverse @ c, cross, surprise, L.diagonal() ** 2)


def propagate(A: Array, P: Array, Q: Array) -> Array:
    """A P Aᵀ + Q, exactly symmetric."""
    moved = A @ P @ A.T
    return (moved + moved.T) / 2 + Q


def smooth(A: Array, cov: Array, slopes: Array, cross: Array, surprise: Array) -> tuple[Array, Array]:
    """The smoothed means minus the filtered ones (m, n), and the smoothed covariances (m, n, n).

    Each argument is stacked over m nodes; A[k] leads from node k to k + 1. This is the modified Bryson-Frazier
    smoother, which inverts no state covariance, so that P and Q may be singular.
    """
    m, n = cov.shape[:2]
    steps, smoothed = np.zeros((m, n)), cov.copy()
    # What the later readings say of a node: their information matrix, with their pull on the mean as a last column.
    later, batch = np.zeros((n, n + 1)), max(BATCHED_NUMBERS // n**2, 1)
    for last in range(m - 1, 0, -batch):
        first = max(last - batch, 0)
        nodes, following = slice(first, last), slice(first + 1, last + 1)
        seen = slopes[following] @ A[nodes]
        closed = np.zeros((last - first, n + 1, n + 1))
        closed[:, :n, :n], closed[:, n, n] = A[nodes] - cross[following].mT @ seen, 1
        said = seen.mT @ np.concatenate([seen, surprise[following, :, None]], axis=2)
        # Only this recursion has to go node by node.
        for own, left, right in zip(said[::-1], closed[::-1, :n, :n].mT, closed[::-1], strict=True):
            own += left.dot(later).dot(right)
            later = own
        moves = cov[nodes] @ said
        less = moves[:, :, :n] @ cov[nodes]
        steps[nodes] = moves[:, :, n]
        smoothed[nodes] -= (less + less.mT) / 2
    return steps, smoothed
