"""The moments of a Gaussian that bounds cut off, by expectation propagation. _engine/truncation.c is its twin."""

import math
from math import erfc, exp, pi, sqrt

import numpy as np

from mhe._base.checks import Array

# A mean that is farther out than this many standard deviations points to a wrong prior, not to a narrow posterior.
DEEPEST_CUT = 5.0
# An arrival cost allows less. A deep cut leaves a tail far longer than its Gaussian's, where later readings may lie.
DEEPEST_ARRIVAL_CUT = 2.0
# Beyond this depth the exact second moment loses its digits, and its expansion is good to 1 %.
DEEP = 8.0
# The work grows as the cube of the bounds, and the deepest few decide the result.
MOST_BOUNDS = 40
# A bound this many standard deviations away cuts off less than 1e-4 of the mass.
HARMLESS = 4.0
# The fit stops once no mean moves by this many standard deviations, which takes two or three passes.
FIT_TOLERANCE, FIT_PASSES = 0.02, 10
# A bound with less than this share of its variance left is fixed by the others.
FIXED = 1e-14
# A state is vague while its standard deviation is above this share of its magnitude.
VAGUE = 0.1


def narrowing(cov: Array, slope: Array, reaction: float, softness: float, deepest: float = math.inf) -> Array:
    """g (n,), so that an active limit on slopeᵀ x leaves the covariance cov − g gᵀ. A soft one acts as a reading."""
    link = cov @ slope
    if not (variance := float(slope @ link)) > 0:
        return np.zeros_like(link)
    depth = min(abs(reaction) * sqrt(variance), deepest)
    kept = softness / (softness + variance) if softness else moment_about_cut(depth)
    # The root comes first, since the square of a trace component's variance may underflow.
    return link * sqrt(max(1 - kept, 0) / variance)


def truncate(mean: Array, cov: Array, lower: Array, upper: Array, deepest: float = DEEPEST_CUT) -> tuple[Array, Array]:
    """The approximate mean and covariance of N(mean, cov) within the bounds; exact for a single bound.

    Each bound is replaced by a Gaussian factor, fitted in turn so that the moments match with the others in place.
    Only the `MOST_BOUNDS` bounds that cut deepest are used.
    """
    n, spread = len(mean), np.tile(np.sqrt(np.abs(cov.diagonal())), 2)
    depth = np.where(
        spread > 0, np.concatenate([lower - mean, mean - upper]) / np.where(spread > 0, spread, 1), -np.inf
    )
    cuts = np.argsort(-depth, kind="stable")[:MOST_BOUNDS]
    cuts = cuts[depth[cuts] > -HARMLESS]
    # Work on the distances inside those bounds, in standard deviations.
    index, slope = cuts % n, np.where(cuts < n, 1.0, -1.0) / spread[cuts]
    inside, P = -depth[cuts], slope[:, None] * cov[np.ix_(index, index)] * slope
    precision, pull = [0.0] * len(cuts), [0.0] * len(cuts)
    for _ in range(FIT_PASSES):
        change = 0.0
        for j in range(len(cuts)):
            now, variance = inside.item(j), P.item(j, j)
            if not (variance > FIXED and variance * precision[j] < 1):
                continue
            rest = 1 / (1 / variance - precision[j])
            centre = rest * (now / variance - pull[j])
            matched, width = _half_line(centre, rest, deepest)
            precision[j], pull[j] = 1 / width - 1 / rest, matched / width - centre / rest
            gain = P[j] / variance
            inside += (matched - now) * gain
            P -= (variance - width) * gain * gain[:, None]
            change = max(change, abs(matched - now) / sqrt(width))
        if change < FIT_TOLERANCE:
            break
    cut_mean, cut_cov = mean.copy(), cov.copy()
    for j, i in enumerate(index):  # each factor is a scalar reading of its distance
        link = slope[j] * cut_cov[i]
        divisor = 1 + precision[j] * slope[j] * link[i]
        distance = slope[j] * (cut_mean[i] - mean[i]) - depth[cuts[j]]
        cut_mean += (pull[j] - precision[j] * distance) / divisor * link
        cut_cov -= precision[j] / divisor * np.outer(link, link)
    return cut_mean, cut_cov


def _half_line(mean: float, variance: float, deepest: float) -> tuple[float, float]:
    """The mean and variance of N(mean, variance) restricted to positive values."""
    sd = sqrt(variance)
    depth = min(-mean / sd, deepest)
    hazard = sqrt(2 / pi) * exp(-depth * depth / 2) / erfc(depth / sqrt(2))
    return sd * (hazard - depth), variance * (1 - hazard * (hazard - depth))


def moment_about_cut(depth: float) -> float:
    """E[(z − depth)² | z > depth] of a standard normal z."""
    if depth > DEEP:
        return 2 / (depth * depth + 5)
    return 1 + depth * (depth - math.sqrt(2 / math.pi) * math.exp(-depth * depth / 2) / math.erfc(depth / math.sqrt(2)))
