"""The recursion of the ensemble Kalman filter."""

from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.priors import Gaussian
from mhe._base.results import OK, Outcome
from mhe._recursions import resampling
from mhe._recursions.box import Box
from mhe._recursions.cloud import Cloud
from mhe._recursions.factors import cholesky, inverse
from mhe._recursions.recursion import (
    ABSURD,
    HELD,
    UNREAD,
    Recursion,
    generator,
    moderate,
    restored,
    sample_count,
)
from mhe.models.system import System


def analyse(members: Array, residuals: Array, rng: np.random.Generator) -> Array:
    """Members (n, count) after the update with perturbed readings, from their standardised residuals (ny, count)."""
    states, readings = _centred(members), _centred(residuals)
    whiten = inverse(cholesky(readings.dot(readings.T) + (members.shape[1] - 1) * np.eye(len(readings))))
    gain = states.dot(readings.T).dot(whiten.T).dot(whiten)
    return members - gain.dot(residuals + _centred(rng.standard_normal(residuals.shape)))


def confine(members: Array, box: Box, rng: np.random.Generator) -> Array:
    """Replace the members that lie beyond the bounds by draws from the part of the ensemble's Gaussian within them.

    Projection is the last resort: it heaps members up in a corner, which the ensemble takes for certainty.
    """
    beyond = (~box.holds(members)).nonzero()[0]
    if not beyond.size:
        return members
    (mean, cov), count = _moments(members), min(members.shape[1], 20 * beyond.size)
    draws, logs = box.draw(mean[:, None].repeat(count, axis=1), cholesky(cov), rng)
    weights = resampling.Weights(logs)
    if weights.size < min(5, count / 4):
        return box.project(members, cov)
    members = members.copy()
    members[:, beyond] = draws.take(resampling.systematic(weights.shares, beyond.size, rng), axis=1)
    return members


def _centred(points: Array) -> Array:
    """The method `mean` spends longer on its checks than on a thousand members."""
    return points - np.add.reduce(points, axis=1, keepdims=True) / points.shape[1]


def _moments(points: Array) -> tuple[Array, Array]:
    mean = np.add.reduce(points, axis=1) / points.shape[1]
    offsets = points - mean[:, None]
    return mean, offsets.dot(offsets.T) / (points.shape[1] - 1)


class Ensemble(Recursion):
    """The belief is `members` (n, count). Noise is drawn with a mean of exactly zero."""

    def __init__(
        self, system: System, bounded: bool, samples: int, inflation: float, seed: Any, explicit: System | None = None
    ) -> None:
        super().__init__(system, bounded)
        self.count, self.inflation = sample_count(samples, system.n), checks.scalar("inflation", inflation, minimum=1)
        self.rng, self.members = generator(seed), np.zeros((system.n, self.count))
        self._cloud = Cloud(system, self.count, explicit)

    def begin(self, prior: Gaussian) -> None:
        self._adopt(prior.mean[:, None] + self._noise(cholesky(prior.cov)))

    @np.errstate(all="ignore")
    def correct(self, y: Array, u: Array, whiten: Array) -> Outcome:
        outputs, _ = self._cloud.read(self.members, self.z, u)
        kept, outcome = self._survivors(outputs, UNREAD)
        if kept is None:
            self.expected[:] = np.nan
            return outcome
        members, outputs = self.members[:, kept], outputs[:, kept]
        self.expected[:], cov = _moments(outputs)
        self.expected_cov[:] = cov + self.system.R
        if self._surprise(y, whiten) > self.farthest:
            return ABSURD
        members = analyse(members, whiten.dot(y[:, None] - outputs), self.rng)
        return outcome if self._adopt(members) else self._start_again()

    @np.errstate(all="ignore")
    def move(self, held: Array, dt: float, noise: Array | None = None) -> Outcome:
        process = self._noise_root(held, dt, noise)
        moved, share = self._cloud.move(self.members, self.z, held, dt), dt / self.system.dt
        self.inaccurate = self._cloud.inaccurate
        kept, outcome = self._survivors(moved, HELD)
        if kept is None:
            moved = self.members + (np.clip(self.mean, self.lower, self.upper) - self.mean)[:, None]
        else:
            moved = moved[:, kept]
        moved = moved + self._noise(process)
        if self.inflation > 1:
            moved += (np.float64(self.inflation) ** share - 1) * _centred(moved)
        return outcome if self._adopt(moved) else self._start_again()

    def reset(self, mean: Array, variances: Array) -> None:
        fresh = mean[:, None] + self._noise(np.diag(np.sqrt(np.nan_to_num(variances))))
        self._adopt(np.where(np.isnan(fresh), self.members, fresh))

    def confine(self) -> None:
        self._adopt(self.members)

    def constrain(self, c: Array, target: Array) -> None:
        self._adopt(self._constrained(self.members, c, target, self.rng))

    def state(self) -> dict[str, Any]:
        plain = {"waiting": self._cloud.waiting, "random": self.rng.bit_generator.state}
        return {**super().state(), "members": self.members, **plain}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self.members, self.rng.bit_generator.state = restored(self.members, state["members"]), state["random"]
        self._cloud.waiting = int(state.get("waiting", 0))  # older checkpoints have none

    def _noise(self, factor: Array) -> Array:
        return factor.dot(_centred(self.rng.standard_normal(self.members.shape)))

    def _adopt(self, members: Array) -> bool:
        if not moderate(members):
            return False
        members = confine(members, self.box, self.rng) if self.box.bounded else members
        # One memory order, because the order of sums decides the last digit and a restored run must agree in it.
        self.members = members = np.ascontiguousarray(members)
        mean, self.cov[:] = _moments(members)
        self.mean[:] = self.box.clip(mean[:, None])[:, 0]
        return True

    def _survivors(self, values: Array, failure: str) -> tuple[Any, Outcome]:
        """Indices that replace the members at which the model failed by copies of others; None if it failed at most."""
        good = np.isfinite(values[0]).nonzero()[0]
        lost = self.count - len(good)
        if not lost:
            return slice(None), OK
        if len(good) < max(2, self.count / 10):
            return None, Outcome(False, failure)
        note = f"the model gave NaN at {lost} of {self.count} members, which were replaced"
        return np.concatenate([good, self.rng.choice(good, lost)]), Outcome(lost <= len(good), note)
