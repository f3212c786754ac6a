"""Turn a filter's prediction into a prior for the window.

Particles are taken before their last noise was drawn, and its covariance is added exactly. That also leaves the next
node's bounds out, which the window imposes itself.
"""

import numpy as np

from mhe._base.checks import Array
from mhe._base.priors import Gaussian, Mixture, eigen
from mhe._recursions import clusters, resampling
from mhe._recursions.particle_set import ParticleSet
from mhe._recursions.recursion import Recursion


def gaussian(recursion: Recursion) -> Gaussian:
    return Gaussian(recursion.mean.copy(), recursion.cov.copy())


def moments(particles: ParticleSet) -> Gaussian:
    mean, cov = clusters.moments(particles.centres, particles.centre_weights.shares)
    return Gaussian(mean, cov + particles.factor.dot(particles.factor.T))


def mixture(particles: ParticleSet, most: int) -> Gaussian | Mixture:
    fit = particles.clusters(most)
    if len(fit.mixture.weights) == 1:
        return moments(particles)
    return _actual(particles, fit.frame, fit.mixture.weights, fit.mixture.means, fit.mixture.covs)


def kernels(particles: ParticleSet, width: float | None) -> Gaussian | Mixture:
    """Kernels on 15 √count of the particles, which keeps the solvers quick. The number is the same at every sample."""
    fit, rng, weights = particles.clusters(), particles.rng, particles.centre_weights.shares
    rank, count = fit.frame.rank, min(particles.count, int(15 * np.sqrt(particles.count)))
    if not rank:
        return moments(particles)
    standard = fit.frame.standard(particles.centres)
    labels = fit.assign(standard, rng)
    totals = np.bincount(labels, weights)
    # Light clusters get more than their share of kernels, so that thinning loses no mode.
    portions = np.where(totals > 1e-12, np.sqrt(totals), 0)
    labelled = portions.nonzero()[0]
    ends = (portions.cumsum() / portions.sum() * (count - len(labelled))).round()[labelled].tolist()
    parts = []
    for label, start, end in zip(labelled, [0, *ends], ends, strict=False):
        own, size = labels == label, 1 + int(end - start)
        points, shares = standard.compress(own, axis=1), weights[own] / totals[label]
        mean, cov = clusters.moments(points, shares)
        chosen = points.take(resampling.systematic(shares, size, rng), axis=1)
        worth = min(size, 1 / shares.dot(shares))
        h = width or min(0.9, 2 * clusters.bandwidth(rank, worth))
        # The thinned points are given the moments of the whole cluster, less what the kernels add.
        frame = clusters.Frame(*clusters.moments(chosen, np.full(size, 1 / size)))
        if frame.rank == rank:
            spread = _power(cov, 0.5) @ _power(frame.root @ frame.root.T, -0.5)
            offsets = spread @ (chosen - frame.mean)
        else:
            offsets = chosen - frame.mean
        means = mean + np.sqrt(1 - h**2) * offsets.T
        parts.append((np.full(size, totals[label] / size), means, (h**2 * cov + fit.noise)[None]))
    weights, means, covs = map(np.concatenate, zip(*parts, strict=True))
    return _actual(particles, fit.frame, weights, means, covs, [len(part[0]) for part in parts])


def _power(cov: Array, exponent: float) -> Array:
    values, vectors = eigen(cov)
    # Below this share of the largest, an eigenvalue is only rounding.
    return vectors * np.maximum(values, 1e-16 * values[-1] + 1e-300) ** exponent @ vectors.T


def _actual(
    particles: ParticleSet, frame: clusters.Frame, weights: Array, means: Array, covs: Array, runs: list[int] | int = 1
) -> Mixture:
    """In the user's units. Each of `covs` serves a run of so many components.

    A mixture's covariances must be regular, so what is known exactly gets a sliver of width.
    """
    system = particles.system
    covs = frame.root @ covs @ frame.root.T
    sliver = 1e-9 * covs.diagonal(0, 1, 2) + (0.1 * system.atol[: system.n]) ** 2
    prior = Mixture(weights, frame.actual(means.T).T, (covs + sliver[:, :, None] * np.eye(system.n)).repeat(runs, 0))
    _ = prior.modes  # found now, in `predict`, so that `update` has less to do
    return prior
