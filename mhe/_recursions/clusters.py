"""Fit a Gaussian mixture to weighted points (n, count), and use it as a smooth stand-in for them.

scikit-learn's mixtures take no weights, and need tens of milliseconds to choose their size; this runs at every sample.
"""

from functools import cache
from math import sqrt
from typing import Any

import numpy as np

from mhe._base.checks import Array
from mhe._base.priors import Mixture, eigen
from mhe._recursions.factors import cholesky, inverse

# Clusters are looked for among this many points; all the points then set their moments.
MOST_SEARCHED = 1500
RIDGE = 1e-10
# Expectation-maximisation takes up to this many steps, or until no point's share of a cluster changes by this much.
MOST_STEPS, SETTLED = 6, 1e-12
# A cut lies between two of this many bins, which spares a sort. They reach so many standard deviations either way, and
# the outermost take in whatever lies beyond.
BINS, REACH = 128, 6.4


def moments(points: Array, weights: Array) -> tuple[Array, Array]:
    """The weighted mean and covariance."""
    mean = points.dot(weights)
    offsets = points - mean[:, None]
    cov = (offsets * weights).dot(offsets.T)
    return mean, (cov + cov.T) / 2


def bandwidth(n: int, count: float) -> float:
    """Silverman's rule, in standard deviations."""
    return min(0.9, (4 / ((n + 2) * count)) ** (1 / (n + 4)))


class Frame:
    """Standard coordinates e = `whiten` (x − mean), x = mean + `root` e, of the directions in which cov spreads."""

    def __init__(self, mean: Array, cov: Array) -> None:
        sd = np.sqrt(np.maximum(cov.diagonal(), 0))
        spreads = sd > 1e-13 * np.abs(mean)
        scale = spreads / np.where(spreads, sd, 1)
        values, vectors = eigen(cov * scale * scale[:, None])
        kept = values > 1e-13
        vectors, lengths = vectors[:, kept], np.sqrt(values[kept])
        self.mean, self.rank = mean[:, None], len(lengths)
        self.root, self.whiten = (spreads * sd)[:, None] * vectors * lengths, (vectors / lengths).T * scale

    def standard(self, points: Array) -> Array:
        return self.whiten.dot(points - self.mean)

    def actual(self, standard: Array) -> Array:
        return self.mean + self.root.dot(standard)


class Clusters:
    """Up to `most` Gaussians for the density of a point plus N(0, `noise`). It has their mean and covariance exactly.

    A cluster is cut in two for as long as that passes the Bayesian information criterion, and expectation-maximisation
    then softens the cuts. `mixture` is in the coordinates of `frame`, so the covariance may be singular.
    """

    def __init__(self, points: Array, weights: Array, noise: Array | None = None, most: int = 4) -> None:
        mean, cov = moments(points, weights)
        noise = np.zeros_like(cov) if noise is None else noise
        self.frame = frame = Frame(mean, cov + noise)
        self.noise = frame.whiten @ noise @ frame.whiten.T + RIDGE * np.eye(frame.rank)
        standard = frame.standard(points)
        some = (weights > 1e-9 * weights.max()).nonzero()[0]
        some = some[:: -(-len(some) // MOST_SEARCHED)]
        searched, their_weights = standard.take(some, axis=1), weights[some]
        groups = self._cut(searched, their_weights, most) if frame.rank else []
        if len(groups) < 2:
            self.mixture = _standard_normal(frame.rank)
            return
        shares = np.zeros((len(groups), len(some)))
        for share, group in zip(shares, groups, strict=True):
            share[group] = 1
        for _ in range(MOST_STEPS):
            parts = self._fit(searched, shares * their_weights)
            before, shares = shares, _shares(searched, *parts)
            if shares.shape == before.shape and np.abs(shares - before).max() < SETTLED:
                break
        self.mixture = Mixture(*self._fit(standard, _shares(standard, *parts) * weights))

    def log_density(self, points: Array) -> Array:
        """At each point, up to a constant."""
        return self.mixture.shares(self.frame.standard(points))[0]

    def assign(self, standard: Array, rng: np.random.Generator) -> Any:
        """A cluster for each point, drawn by their shares of the density there."""
        if len(self.mixture.weights) == 1:
            return np.zeros(standard.shape[1], dtype=int)
        return (self.mixture.shares(standard)[1].cumsum(axis=0)[:-1] < rng.random(standard.shape[1])).sum(axis=0)

    def wander(self, points: Array, width: float, rng: np.random.Generator) -> Array:
        """Shake each point by `width` (0 to 1) of its cluster's spread, and draw it inwards just enough to make up.

        This step is reversible under the mixture, so it neither widens a cluster nor blurs two into one.
        """
        standard = self.frame.standard(points)
        labels, steps = self.assign(standard, rng), width * rng.standard_normal(standard.shape)
        if len(self.mixture.weights) == 1:  # no need to pick the points out, which takes longer than moving them
            root, offsets = np.linalg.cholesky(self.mixture.covs[0]), standard - self.mixture.means.T
            return points + self.frame.root @ (root @ steps + (np.sqrt(1 - width**2) - 1) * offsets)
        for j, (mean, root) in enumerate(zip(self.mixture.means, np.linalg.cholesky(self.mixture.covs), strict=True)):
            own = labels == j
            steps[:, own] = root @ steps[:, own] + (np.sqrt(1 - width**2) - 1) * (standard[:, own] - mean[:, None])
        return points + self.frame.root @ steps

    def _fit(self, standard: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The arguments of a `Mixture`, with a component for each row of `weights` that is not all zero."""
        totals = np.add.reduce(weights, axis=1)
        weights, totals = weights[totals > 0], totals[totals > 0]
        weights /= totals[:, None]
        means = weights.dot(standard.T)
        offsets = standard - means[:, :, None]
        covs = (offsets * weights[:, None]) @ offsets.mT
        return totals / np.add.reduce(totals), means, (covs + covs.mT) / 2 + self.noise

    def _cut(self, standard: Array, weights: Array, most: int) -> list[Any]:
        groups = [np.arange(len(weights))]
        cuts = [_best_cut(standard, weights, self.noise)] if most > 1 else []
        while len(groups) < most and max(gain for gain, _ in cuts) > 0:
            best = int(np.argmax([gain for gain, _ in cuts]))
            group, side = groups.pop(best), cuts.pop(best)[1]
            groups += [group[side], group[~side]]
            if len(groups) < most:
                cuts += [_best_cut(standard.take(part, axis=1), weights[part], self.noise) for part in groups[-2:]]
        return groups


def _shares(points: Array, weights: Array, means: Array, covs: Array) -> Array:
    """As `Mixture.shares`, without building a `Mixture`, whose checks take longer than this."""
    logs = np.empty((len(weights), points.shape[1]))
    for log, weight, mean, cov in zip(logs, weights, means, covs, strict=True):
        whiten = inverse(cholesky(cov))
        height = np.log(weight) + np.add.reduce(np.log(whiten.diagonal()))
        log[:] = height - 0.5 * np.add.reduce(whiten.dot(points - mean[:, None]) ** 2)
    shares = np.exp(np.maximum(logs - np.maximum.reduce(logs), -300))
    return shares / np.add.reduce(shares)


@cache
def _standard_normal(n: int) -> Mixture:
    return Mixture(np.ones(1), np.zeros((1, n)), np.eye(n)[None])


@np.errstate(all="ignore")
def _best_cut(points: Array, weights: Array, noise: Array) -> tuple[float, Any]:
    """The gain in log-likelihood, less its penalty, of the best cut by a plane, and which points lie on one side.

    Each direction is searched by the minimum-error threshold of Kittler and Illingworth. The directions are the axes,
    that of the skew, and the eigenvectors of the fourth moments, among which two clusters stand out.
    """
    weights = weights / np.add.reduce(weights)
    size, least = 1 / weights.dot(weights), len(points) + 4
    if size < 2 * least:
        return 0.0, None
    mean, cov = moments(points, weights)
    whiten = inverse(cholesky(cov + noise))
    standard = whiten.dot(points - mean[:, None])
    pulled = standard * (weights * np.add.reduce(standard**2))
    skew, axes = np.add.reduce(pulled, axis=1), eigen(pulled.dot(standard.T))[1].T
    directions = np.concatenate([skew[None] / (sqrt(skew @ skew) + 1e-300), axes, np.eye(len(points))])
    normals, values, count = directions.dot(whiten), directions.dot(standard), len(directions)
    floor = np.vecdot(normals.dot(noise), normals)[:, None] + 1e-6
    bins = np.minimum(np.maximum(values * (BINS / 2 / REACH) + BINS / 2, 0), BINS - 1).astype(np.intp)
    places = (bins + BINS * np.arange(count)[:, None]).ravel()
    terms = np.empty((4, *values.shape))
    terms[0], terms[1], terms[3] = weights, weights * values, weights**2
    np.multiply(terms[1], values, out=terms[2])
    below = np.array([np.bincount(places, term, count * BINS) for term in terms.reshape(4, -1)])
    below = below.reshape(4, count, BINS).cumsum(axis=2)
    mass, first, second, square = np.array([below, below[:, :, -1:] - below]).swapaxes(0, 1)
    variance = np.maximum(second / mass - (first / mass) ** 2, 0) + floor
    sides = np.where((mass > 1e-6) & (mass**2 >= least * square), mass * np.log(mass / np.sqrt(variance)), -np.inf)
    gains = 0.5 * np.log(below[2, :, -1:] + floor) + sides[0] + sides[1]
    row, place = divmod(int(gains.argmax()), BINS)
    return float(size * gains[row, place] - (len(points) + 2) * np.log(size)), bins[row] <= place
