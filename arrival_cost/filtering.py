"""Arrival costs that come from a filter, which runs behind the window and sees each reading as it leaves.

The filter never sees a reading that is still in the window, so none counts twice, and a late one is never missed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.errors import InputError, warn
from mhe._base.priors import Gaussian, Mixture
from mhe._recursions.cloud import explicit_twin
from mhe._recursions.ensemble import Ensemble
from mhe._recursions.particle_set import ParticleSet, Sampling
from mhe._recursions.recursion import Recursion, checked_seed, sample_count
from mhe._recursions.unscented import SigmaPoints, Unscented
from mhe.arrival_cost import densities
from mhe.arrival_cost.linearised import EKFArrival
from mhe.arrival_cost.protocol import Departure
from mhe.models.system import System


class Follower:
    """Feeds the leaving nodes to `recursion`; `describe` turns its prediction into the prior."""

    def __init__(self, recursion: Recursion, prior: Gaussian, describe: Callable[[Any], Gaussian | Mixture]) -> None:
        self.recursion, self._describe = recursion, describe
        recursion.begin(prior)

    def advance(self, prior: Gaussian | Mixture, leaving: Departure) -> Gaussian | Mixture:
        recursion = self.recursion
        recursion.z[:], recursion.guide = leaving.z, Gaussian(leaving.filtered, leaving.filtered_cov)
        if leaving.bounds is not None and recursion.set_limits(*leaving.bounds[0]):
            recursion.confine()
        outcome = recursion.correct(np.where(np.isnan(leaving.y), 0, leaving.y), leaving.u, leaving.whiten)
        if outcome.ok and leaving.equality_misses.size:
            slopes = leaving.equality_slopes
            recursion.constrain(slopes, leaving.equality_misses + slopes @ leaving.point)
        if leaving.bounds is not None:
            recursion.set_limits(*leaving.bounds[1])
        if outcome.ok and leaving.dt:
            outcome = recursion.move(leaving.held, leaving.dt, leaving.Q)
        elif outcome.ok and leaving.fresh is not None and not np.isnan(leaving.fresh).all():
            recursion.reset(leaving.fresh, leaving.Q.diagonal())
        if outcome.ok:
            return self._describe(recursion)
        linearised = EKFArrival().advance(prior, leaving)
        recursion.begin(linearised)
        warn(f"the arrival cost's filter failed at t = {leaving.t:g}, and goes on from the window: {outcome.note}")
        return linearised

    def state(self) -> dict[str, Any]:
        return self.recursion.state() | {"bounds": np.array([self.recursion.lower, self.recursion.upper])}

    def load(self, state: dict[str, Any]) -> None:
        self.recursion.load(state)
        if "bounds" in state:
            self.recursion.set_limits(*state["bounds"])


@dataclass(frozen=True, kw_only=True)
class UKFArrival(SigmaPoints):
    """The prediction of an unscented filter that keeps within the bounds. The options are those of `UKF`."""

    def start(self, system: System, prior: Gaussian) -> Follower:
        return Follower(Unscented(system, True, self), prior, densities.gaussian)


@dataclass(frozen=True, kw_only=True)
class EnKFArrival:
    """The mean and covariance of an ensemble filter that keeps within the bounds. The options are those of `EnKF`."""

    samples: int = 1000
    seed: Any = 0
    inflation: float = 1.0

    def __post_init__(self) -> None:
        sample_count(self.samples)
        checked_seed(self.seed)
        checks.scalar("inflation", self.inflation, minimum=1)

    def start(self, system: System, prior: Gaussian) -> Follower:
        _require_enough(self.samples, system)
        ensemble = Ensemble(system, True, self.samples, self.inflation, self.seed, explicit_twin(system))
        return Follower(ensemble, prior, densities.gaussian)


@dataclass(frozen=True, kw_only=True)
class ParticleArrival(Sampling):
    """The mean and covariance of a particle filter that keeps within the bounds.

    The options are those of `ParticleFilter`. Where it needs an MHE solution, for `proposal="mhe"` or to rebuild its
    set, it takes the estimator's own filtered estimate.
    """

    def start(self, system: System, prior: Gaussian) -> Follower:
        _require_enough(self.samples, system)
        return Follower(ParticleSet(system, True, self, explicit=explicit_twin(system)), prior, self._describe)

    def _describe(self, particles: ParticleSet) -> Gaussian | Mixture:
        return densities.moments(particles)


@dataclass(frozen=True, kw_only=True)
class MixtureArrival(ParticleArrival):
    """−log of a mixture of up to `components` Gaussians, fitted to the particles. The data choose their number."""

    components: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("components", self.components, minimum=1, maximum=50)

    def _describe(self, particles: ParticleSet) -> Gaussian | Mixture:
        return densities.mixture(particles, self.components)


@dataclass(frozen=True, kw_only=True)
class KDEArrival(ParticleArrival):
    """−log of a kernel density estimate of the particles.

    Each kernel has the shape of its own cluster, scaled by `bandwidth` (above 0 and below 1; by default twice
    Silverman's rule). Kernels are drawn towards their cluster's centre, so that smoothing does not widen the density.
    """

    bandwidth: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.bandwidth is not None and checks.scalar("bandwidth", self.bandwidth, above=0) >= 1:
            raise InputError(f"bandwidth: expected a share of a cluster's spread, below 1, got {self.bandwidth:g}")

    def _describe(self, particles: ParticleSet) -> Gaussian | Mixture:
        return densities.kernels(particles, self.bandwidth)


def _require_enough(samples: int, system: System) -> None:
    """Fewer points than variables have a singular covariance, which the window would take for certainty."""
    if samples <= system.n:
        raise InputError(f"samples: an arrival cost needs more than the {system.n} states and unknowns, got {samples}")
