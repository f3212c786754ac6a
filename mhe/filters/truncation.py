"""The moments of a Gaussian that bounds cut off, by expectation propagation."""

from math import erfc, exp, pi, sqrt

import numpy as np

from mhe.checks import Array

# A mean that is farther out than this many standard deviations points to a wrong prior, not to a narrow posterior.
FARTHEST = 5.0
MOST_BOUNDS = 40
# A state is vague while its standard deviation is above this share of its magnitude.
VAGUE = 0.1


def truncate(mean: Array, cov: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The approximate mean and covariance of N(mean, cov) within the bounds; exact for a single bound.

    Each bound is replaced by a Gaussian factor, fitted in turn so that the moments match with the others in place.
    Only the `MOST_BOUNDS` bounds that cut deepest are used.
    """
    n, spread = len(mean), np.sqrt(np.abs(cov.diagonal())) + 1e-150
    depth = np.concatenate([lower - mean, mean - upper]) / np.tile(spread, 2)
    cuts = [cut for cut in np.argsort(-depth)[:MOST_BOUNDS].tolist() if depth[cut] > -4 and spread[cut % n] > 1e-100]
    index, sign = np.array(cuts, dtype=int) % n, np.where(np.array(cuts) < n, 1.0, -1.0)
    # Work on the distances to those bounds, in standard deviations; `link` carries the result back.
    link = cov[:, index] * (sign / spread[index])
    prior = link[index] * (sign / spread[index])[:, None]
    inside, P = -depth[cuts], prior.copy()
    precision, pull = [0.0] * len(cuts), [0.0] * len(cuts)
    for _ in range(10):
        change = 0.0
        for j in range(len(cuts)):
            now, variance = inside.item(j), P.item(j, j)
            if not (variance > 1e-14 and variance * precision[j] < 1):
                continue
            rest = 1 / (1 / variance - precision[j])
            centre = rest * (now / variance - pull[j])
            matched, width = _half_line(centre, rest)
            precision[j], pull[j] = 1 / width - 1 / rest, matched / width - centre / rest
            gain = P[j] / variance
            inside += (matched - now) * gain
            P -= (variance - width) * gain * gain[:, None]
            change = max(change, abs(matched - now) / sqrt(width))
        if change < 0.02:
            break
    tau = np.array(precision)
    system = np.eye(len(cuts)) + tau[:, None] * prior
    solved = np.linalg.solve(system, np.column_stack([pull + tau * depth[cuts], tau[:, None] * link.T]))
    cut_cov = cov - link @ solved[:, 1:]
    return mean + link @ solved[:, 0], (cut_cov + cut_cov.T) / 2


def _half_line(mean: float, variance: float) -> tuple[float, float]:
    """The mean and variance of N(mean, variance) restricted to positive values."""
    sd = sqrt(variance)
    depth = min(-mean / sd, FARTHEST)
    hazard = sqrt(2 / pi) * exp(-depth * depth / 2) / erfc(depth / sqrt(2))
    return sd * (hazard - depth), variance * (1 - hazard * (hazard - depth))
