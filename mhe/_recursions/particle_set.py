"""The recursion of the particle filter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name, warn
from mhe._base.kalman import HUGE
from mhe._base.priors import Gaussian, eigen
from mhe._base.readings import tail
from mhe._base.results import OK, Outcome
from mhe._recursions import proposals, resampling
from mhe._recursions.box import Box
from mhe._recursions.cloud import Cloud
from mhe._recursions.clusters import Clusters, Frame, bandwidth, moments
from mhe._recursions.distributions import Errors
from mhe._recursions.ensemble import analyse, confine
from mhe._recursions.factors import cholesky
from mhe._recursions.recursion import (
    ABSURD,
    HELD,
    UNREAD,
    Recursion,
    checked_seed,
    farthest,
    generator,
    moderate,
    restored,
    sample_count,
)
from mhe._recursions.resampling import Weights
from mhe.models.system import System

# Below these effective sizes a set is too thin to go on from (at most a tenth of it), and has collapsed.
THIN, COLLAPSED = 100, 2
# Where bounds have cut the set, it has a sharp edge that a smooth fit would blur. It is spared for this many samples.
SPARED = 50
COLLAPSE = "the particle set collapsed"


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """The options of a particle filter; see `ParticleFilter`."""

    samples: int = 2000
    seed: Any = 0
    proposal: str = "prior"
    resampling: str = "systematic"
    threshold: float = 0.5
    regularise: bool = True

    def __post_init__(self) -> None:
        for name, known in (("proposal", ("prior", "ekf", "ukf", "mhe")), ("resampling", tuple(resampling.SCHEMES))):
            if not isinstance(getattr(self, name), str) or getattr(self, name) not in known:
                raise unknown_name(name, getattr(self, name), known)
        threshold = checks.scalar("threshold", self.threshold, minimum=0)
        if threshold > 1:
            raise InputError(f"threshold: expected a share of the samples, from 0 to 1, got {threshold:g}")
        checked_seed(self.seed)
        vars(self).update(
            samples=sample_count(self.samples),
            threshold=threshold,
            regularise=checks.flag("regularise", self.regularise),
        )


class ParticleSet(Recursion):
    """The belief is `points` (n, count), which lie within the bounds, with their `weights`.

    It is also `centres` with `centre_weights`, plus the noise `factor` e: the same set before its last noise was drawn,
    which lets a proposal draw that again. After readings, the factor is zero. `source` names that noise in `noises`,
    which holds the ones that are not Gaussian. `beyond` may be set to the limits and sides of the coming readings.
    """

    def __init__(
        self,
        system: System,
        bounded: bool,
        options: Sampling,
        noises: dict[str, Errors] | None = None,
        explicit: System | None = None,
    ) -> None:
        super().__init__(system, bounded)
        n, guided = system.n, options.proposal != "prior"
        self.count = sample_count(options.samples, n * (2 * n + system.ny if guided else 1))
        self.options, self.noises, self.rng = options, noises or {}, generator(options.seed)
        self.points = self.centres = np.zeros((n, self.count))
        self.weights = self.centre_weights = self._even = Weights(np.zeros(self.count))
        self.factor, self.source, self._spared = np.zeros((n, n)), "", 0
        self._cloud = Cloud(system, self.count, explicit)
        self.beyond: tuple[Array, Array] | None = None
        limits = np.array([system.bounds.get(name, (-np.inf, np.inf)) for name in system.model.algebraics])
        self._z_box = Box(*limits.T) if bounded and np.isfinite(limits).any() else None

    def begin(self, prior: Gaussian) -> None:
        self.mean[:], self.cov[:] = prior
        centres = np.repeat(prior.mean[:, None], self.count, axis=1)
        self._scatter(centres, self._even, cholesky(prior.cov), "P0", 1.0)

    def move(self, held: Array, dt: float, noise: Array | None = None) -> Outcome:
        share, process = dt / self.system.dt, self._noise_root(held, dt, noise)
        points, weights = self._resampled(process)
        moved, outcome = self._cloud.move(points, self.z, held, dt), OK
        self.inaccurate = self._cloud.inaccurate
        if not moderate(moved):
            good = (np.abs(moved) < HUGE).all(axis=0)
            lost = weights.shares[~good].sum()
            if lost > 0.9:
                moved, outcome = points, Outcome(False, HELD)
            else:
                moved, weights = np.where(good, moved, points), Weights(np.where(good, weights.logs, -np.inf))
                note = f"the model gave NaN at {(~good).sum()} of {self.count} particles, which were dropped"
                outcome = Outcome(bool(lost < 0.5), note)
        if not self._scatter(moved, weights, process, "Q", share) and outcome.ok:
            outcome = _collapsed("the model took the particles beyond the bounds", "were put back on them")
        return _announced(outcome)

    @np.errstate(all="ignore")
    def correct(self, y: Array, u: Array, whiten: Array) -> Outcome:
        sensor = self.noises.get("R")
        offset = sensor.mean if sensor else 0.0
        outputs, z = self._cloud.read(self.points, self.z, u)
        usable, weights = (outputs, self.weights) if moderate(outputs) else self._readable(outputs)
        if weights.size:
            mean, cov = moments(usable, weights.shares)
            self.expected[:], self.expected_cov[:] = mean + offset, cov + self.system.R
            outcome = self._weigh(_Readings(self, y - offset, u, whiten), outputs, z)
        else:
            self.expected[:], outcome = np.nan, Outcome(False, UNREAD)
        if not moderate(self.points):
            return self._start_again()
        mean, self.cov[:] = moments(self.points, self.weights.shares)
        self.mean[:] = self.box.clip(mean[:, None])[:, 0]
        # One memory order, because the order of sums decides the last digit and a restored run must agree in it.
        self.centres = self.points = np.ascontiguousarray(self.points)
        self.centre_weights, self.factor, self.source = self.weights, np.zeros(self.factor.shape), ""
        return _announced(outcome)

    def belief(self) -> Gaussian:
        return Gaussian(*moments(self.points, self.weights.shares))

    def reset(self, mean: Array, variances: Array) -> None:
        centres = np.where(np.isnan(mean)[:, None], self.points, mean[:, None])
        self._scatter(centres, self.weights, np.diag(np.sqrt(np.nan_to_num(variances))), "", 1.0)

    def confine(self) -> None:
        self._scatter(self.centres, self.centre_weights, self.factor, self.source, 0.0)

    def constrain(self, c: Array, target: Array) -> None:
        moved = self.box.clip(self._constrained(self.points, c, target, self.rng))
        self.centres = self.points = np.ascontiguousarray(moved)

    def clusters(self, most: int = 4) -> Clusters:
        """A smooth density for the belief, before the bounds cut it."""
        return Clusters(self.centres, self.centre_weights.shares, self.factor @ self.factor.T, most)

    def likelihood(self, readings: "_Readings", outputs: Array, z: Array) -> Array:
        """The log-likelihood of each point; −∞ where the model fails, or z is beyond its bounds."""
        errors, sensor = readings.errors(outputs), self.noises.get("R")
        logs = sensor.log_density(errors, readings.whiten.any(axis=1)) if sensor else -0.5 * np.add.reduce(errors**2)
        if self.beyond:
            (limits, sides), spread = self.beyond, np.sqrt(self.system.R.diagonal())
            rows = (sides != 0) & ~np.isnan(limits)
            logs = logs + tail((sides / spread)[rows, None] * (outputs[rows] - limits[rows, None]))[0].sum(axis=0)
        possible = (logs < np.inf) & np.isfinite(outputs[0])
        return np.where(possible & self._z_box.holds(z) if self._z_box else possible, logs, -np.inf)

    def state(self) -> dict[str, Any]:
        arrays = {"points": self.points, "centres": self.centres, "factor": self.factor}
        arrays |= {"logs": self.weights.logs, "centre_logs": self.centre_weights.logs}
        plain = {"source": self.source, "waiting": self._cloud.waiting, "spared": self._spared}
        return super().state() | arrays | plain | {"random": self.rng.bit_generator.state}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        for name in ("points", "centres", "factor"):
            setattr(self, name, restored(getattr(self, name), state[name]))
        self.weights = Weights(restored(self._even.logs, state["logs"]))
        self.centre_weights = Weights(restored(self._even.logs, state["centre_logs"]))
        self.source, self._cloud.waiting = str(state["source"]), int(state["waiting"])
        self._spared, self.rng.bit_generator.state = int(state["spared"]), state["random"]

    def _scatter(self, centres: Array, weights: Weights, factor: Array, source: str, share: float) -> bool:
        """Add noise to the centres. False if the bounds left no particle, so that they had to be moved within them."""
        noise = self.noises.get(source)
        if noise:
            centres = centres.copy()
            centres[: self.system.nx] += share * noise.mean[:, None]
        self.centres, self.centre_weights, self.factor, self.source = centres, weights, factor, source
        if noise:
            points = centres + factor @ noise.draw(centres.shape, self.rng)
            self.points, masses = self.box.clip(points), np.where(self.box.holds(points), 0, -np.inf)
        else:
            points, masses = self.box.draw(centres, factor, self.rng)
            self.points = points
        cut = masses.any()
        self.weights = Weights(weights.logs + masses) if cut else weights
        self._spared = SPARED if cut and np.exp(masses).sum() < 0.9 * self.count else max(self._spared - 1, 0)
        if self.weights.size >= min(COLLAPSED, weights.size / 2):
            return True
        self.centres = self.box.clip(centres)
        self.points, self.weights = self.box.clip(self.centres + points - centres), weights
        return False

    def _resampled(self, process: Array) -> tuple[Array, Weights]:
        weights, options = self.weights, self.options
        if weights.size >= options.threshold * self.count:
            return self.points, weights
        chosen = resampling.SCHEMES[options.resampling](weights.shares, self.count, self.rng)
        points, width = self.points.take(np.asarray(chosen), axis=1), bandwidth(self.system.n, weights.size)
        if options.regularise and _slight(process, self.belief(), width):
            shaken = Clusters(self.points, weights.shares).wander(points, width, self.rng)
            points = np.where(self.box.holds(shaken), shaken, points)
        return points, self._even

    def _readable(self, outputs: Array) -> tuple[Array, Weights]:
        """The outputs and the weights, with zeros for the points at which the model fails."""
        finite = np.abs(outputs.sum(axis=0)) < HUGE
        return np.where(finite, outputs, 0), Weights(np.where(finite, self.weights.logs, -np.inf))

    def _weigh(self, readings: "_Readings", outputs: Array, z: Array) -> Outcome:
        proposal, informative = self.options.proposal, readings.whiten.any() or bool(self.beyond)
        surprise = self._surprise(readings.y, readings.whiten)
        # So far out, rounding would give every particle the same likelihood, whether or not the model is linear.
        if surprise > min(self.farthest, 1e12) and "R" not in self.noises:
            return ABSURD
        if informative and proposal == "mhe" and self.guide:
            points, logs = self._centred(readings, self.guide, 0.8)
        elif informative and proposal in ("ekf", "ukf") and self.factor.any():
            points, logs = self._guided(readings)
        else:
            points, logs = self.points, self.weights.logs + self.likelihood(readings, outputs, z)
        weights = Weights(logs)
        before, size = self.weights.size, weights.size
        thin = min(THIN, self.count / 10) if self.options.regularise and informative else 0
        if size < thin or (size < COLLAPSED and size < before / 2):
            return self._rebuild(readings, outputs, size < COLLAPSED, surprise)
        if thin and proposal != "mhe" and not self._spared and size < min(10 * THIN, before / 2):
            points, weights = self._refilled(readings, points, weights, thin)
        self.points, self.weights = points if points is self.points else self.box.clip(points), weights
        return OK

    def _refilled(self, readings: "_Readings", points: Array, weights: Weights, thin: float) -> tuple[Array, Weights]:
        """Readings that keep pointing to the edge of the set wear it out there, unless the noise fills it again."""
        own = Gaussian(*moments(points, weights.shares))
        if self.source in self.noises or not _slight(self.factor, own, 0.5):
            return points, weights
        refilled, logs = self._centred(readings, self.guide or own, 0.5)
        its_weights = Weights(logs)
        return (refilled, its_weights) if its_weights.size > thin else (points, weights)

    def _centred(self, readings: "_Readings", guide: Gaussian, share: float) -> tuple[Array, Array]:
        points, logs = proposals.centred(self.clusters(), guide, share, self.count, self.rng)
        return points, logs + readings.likelihood(points)

    def _guided(self, readings: "_Readings") -> tuple[Array, Array]:
        if self.options.proposal == "ekf":
            outputs, slopes = self._cloud.linearise(self.box.clip(self.centres), self.z, readings.u)
            misses, slopes, scatter = readings.errors(outputs.T).T, readings.whiten @ slopes @ self.factor, None
        else:
            misses, slopes, scatter = proposals.unscented_slopes(readings, self.centres, self.factor)
        noise = self.noises.get(self.source)
        # A Gaussian guide would follow an outlier that heavy tails forgive, so then half the draws ignore it.
        errors, logs = proposals.guided(misses, slopes, scatter, noise, bool(self.noises), self.rng)
        points = self.centres + self.factor @ errors
        return points, self.centre_weights.logs + logs + readings.likelihood(points)

    def _rebuild(self, readings: "_Readings", outputs: Array, collapsed: bool, surprise: float) -> Outcome:
        """Too few particles explain the readings, so draw new ones from a smooth fit of the prediction."""
        if surprise > farthest(self.system):
            return ABSURD
        # A first prior that is merely vague is known exactly, so nothing is lost in drawing from it again.
        routine = self.source == "P0" and "P0" not in self.noises and surprise < 5
        cause = "no particle explained the readings"
        points = None
        if surprise < proposals.FARTHEST_TEMPERED:
            points = proposals.tempered(self.clusters(), self.points, self.weights.logs, readings.likelihood, self.rng)
        if points is not None:
            self.points, self.weights = points, self._even
            if routine or not collapsed:
                return Outcome(True, "the readings were taken in stages")
            return _collapsed(cause, "were drawn again")
        if self.guide:
            centres = np.repeat(self.guide.mean[:, None], self.count, axis=1)
            self._scatter(centres, self._even, cholesky(self.guide.cov), "", 1.0)
            return _collapsed(cause, "were drawn again around the MHE solution")
        chosen = resampling.systematic(self._readable(outputs)[1].shares, self.count, self.rng)
        points = analyse(self.points[:, chosen], readings.errors(outputs[:, chosen]), self.rng)
        self.points, self.weights = points, self._even
        if not moderate(points):
            return OK  # `correct` starts again
        self.points = confine(points, self.box, self.rng)
        return _collapsed(cause, "were moved by an ensemble Kalman update")


@dataclass(frozen=True)
class _Readings:
    """One sample's readings. Calling it gives the standardised errors (ny, count) at some points."""

    owner: ParticleSet
    y: Array
    u: Array
    whiten: Array

    def __call__(self, points: Array) -> Array:
        return self.errors(self._read(points)[0])

    def errors(self, outputs: Array) -> Array:
        return self.whiten.dot(self.y[:, None] - outputs)

    def likelihood(self, points: Array) -> Array:
        return np.where(self.owner.box.holds(points), self.owner.likelihood(self, *self._read(points)), -np.inf)

    def _read(self, points: Array) -> tuple[Array, Array]:
        return self.owner._cloud.read(self.owner.box.clip(points), self.owner.z, self.u)


def _collapsed(cause: str, remedy: str) -> Outcome:
    return Outcome(True, f"{COLLAPSE}, as {cause}; the particles {remedy}")


def _announced(outcome: Outcome) -> Outcome:
    """Warn once the set is whole again, since the caller may have made warnings errors."""
    if outcome.note.startswith(COLLAPSE):
        warn(f"{outcome.note}. If this recurs, check Q and R, or use more samples.")
    return outcome


def _slight(factor: Array, belief: Gaussian, share: float) -> bool:
    """Whether in some direction the standard deviation of the noise `factor` e is below that share of the belief's."""
    standard = Frame(*belief).whiten.dot(factor)
    return bool((eigen(standard.dot(standard.T))[0] < share**2).any())
