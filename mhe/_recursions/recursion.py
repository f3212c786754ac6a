"""What the filters that move points share. A `Recursion` is the filter proper, and also serves as an arrival cost."""

from abc import ABC, abstractmethod
from math import sqrt
from typing import Any

import numpy as np

from mhe._base import checks, kalman, trust
from mhe._base.checks import Array
from mhe._base.kalman import FARTHEST, HUGE
from mhe._base.priors import Gaussian
from mhe._base.results import Outcome
from mhe._recursions.box import Box
from mhe._recursions.factors import cholesky
from mhe.models.system import System

MOST_NUMBERS = 10**8
LOST = "the covariance was lost, and starts again from P0"
HELD = "the model gave NaN or could not be integrated, so the state was held"
UNREAD = "the outputs are not finite at the prediction"
ABSURD = Outcome(False, trust.ABSURD)


def farthest(system: System) -> float:
    """How many standard deviations from its prediction a reading may lie."""
    return np.inf if system.step.linear and system.node.linear else FARTHEST


class Recursion(ABC):
    """A belief about ξ = [x; θ], kept within the system's bounds if `bounded`.

    After `correct`, `mean` and `cov` are the filtered moments, and `expected` and `expected_cov` are those that the
    readings had been predicted to have. `z` is the guess of the algebraic variables. All are changed in place.
    `guide` may be set to another estimator's solution given the coming readings, for a filter that can use one.
    `correct` changes nothing but `expected` and `expected_cov`, and fails, if a reading is beyond `farthest`.
    """

    def __init__(self, system: System, bounded: bool) -> None:
        self.system, self.bounded = system, bounded
        self.lower, self.upper, far = system.lower.copy(), system.upper.copy(), np.full(system.n, np.inf)
        self.box = Box(self.lower, self.upper) if bounded else Box(-far, far)
        self._root: tuple[bytes, Array] = b"", np.zeros(0)
        self.mean, self.cov, self.z = system.mean.copy(), system.P0.copy(), system.model.z0.copy()
        self.expected, self.expected_cov = np.zeros(system.ny), system.R.copy()
        self.guide: Gaussian | None = None
        self.inaccurate, self.farthest = False, farthest(system)

    @abstractmethod
    def begin(self, prior: Gaussian) -> None:
        """Start, or start again, from `prior`."""

    @abstractmethod
    def correct(self, y: Array, u: Array, whiten: Array) -> Outcome:
        """Take readings. `whiten` standardises them, and has zeros for the missing ones, where `y` is 0."""

    @abstractmethod
    def move(self, held: Array, dt: float, noise: Array | None = None) -> Outcome:
        """Cross an interval, whose cov(w) is `noise`; by default the system's."""

    def belief(self) -> Gaussian:
        """The present moments, after `correct` or `move`."""
        return Gaussian(self.mean.copy(), self.cov.copy())

    def reset(self, mean: Array, variances: Array) -> None:
        """Give some variables an independent prior. Both arguments (n,) have NaN for those that stay."""
        self.begin(self.belief().renewed(mean, variances))

    def set_limits(self, lower: Array, upper: Array) -> bool:
        """Replace the bounds. True if they have changed."""
        if changed := lower.tolist() != self.lower.tolist() or upper.tolist() != self.upper.tolist():
            self.lower[:], self.upper[:] = lower, upper
            self.box = Box(self.lower, self.upper) if self.bounded else self.box
        return changed

    def confine(self) -> None:  # noqa: B027 (`correct` does that for a Gaussian)
        """Bring the belief within new bounds."""

    def _noise_root(self, held: Array, dt: float, noise: Array | None) -> Array:
        """L with L Lᵀ = cov(w), for the arguments of `move`."""
        system, share = self.system, 1.0
        if noise is None and system.is_regular(dt):
            noise, share = system.Q, sqrt(dt / system.dt)
        elif noise is None:
            noise = system.noise(dt, self.mean, self.z, held)
        if (key := noise.tobytes()) != self._root[0]:
            self._root = key, cholesky(noise)
        return share * self._root[1]

    def constrain(self, c: Array, target: Array) -> None:
        """After `correct`, take in the white readings `target` = c ξ, which stand for equality constraints."""
        correction = kalman.correct(self.cov, c, target - c @ self.mean)
        self.begin(Gaussian(self.mean + correction.step, correction.cov))

    def _constrained(self, points: Array, c: Array, target: Array, rng: np.random.Generator) -> Array:
        """Points (n, count) that `constrain` has moved, each by the Kalman gain on a reading of its own."""
        misses = target[:, None] - c @ points + rng.standard_normal((len(c), points.shape[1]))
        return points + kalman.correct(self.cov, c, misses).step.T

    def state(self) -> dict[str, Any]:
        """Everything that changes, for a checkpoint."""
        return {"mean": self.mean, "cov": self.cov, "z": self.z}

    def load(self, state: dict[str, Any]) -> None:
        self.mean[:], self.cov[:], self.z[:] = state["mean"], state["cov"], state["z"]

    def _surprise(self, y: Array, whiten: Array) -> float:
        """The largest distance of a reading from its prediction, in standard deviations."""
        scale = np.sqrt(np.maximum(np.vecdot(whiten.dot(self.expected_cov), whiten), 1))
        return float(np.maximum.reduce(np.abs(whiten.dot(y - self.expected)) / scale))

    def _start_again(self) -> Outcome:
        """Go on from the last finite mean, with the first covariance."""
        system = self.system
        self.begin(Gaussian(np.clip(self.mean, self.lower, self.upper), system.P0 + system.Q))
        return Outcome(False, LOST)


def moderate(points: Array) -> bool:
    """Whether all are numbers, and small enough to square."""
    return bool(np.maximum.reduce(np.abs(points), axis=None) < HUGE)


def sample_count(samples: Any, numbers_each: int = 1) -> int:
    return checks.whole("samples", samples, minimum=2, maximum=MOST_NUMBERS // numbers_each)


def checked_seed(seed: Any) -> Any:
    return seed if isinstance(seed, np.random.Generator | None) else checks.whole("seed", seed)


def generator(seed: Any) -> np.random.Generator:
    """A stream of its own, unrelated to that of a simulation with the same seed. None seeds it from the machine."""
    if isinstance(seed, np.random.Generator):
        seed = int(seed.integers(2**63))
    return np.random.default_rng(np.random.SeedSequence(checked_seed(seed), spawn_key=(0xF117E5,)))


def restored(array: Array, stored: Any) -> Array:
    """A copy of a stored array that must have the shape of `array`."""
    return np.array(stored, dtype=float).reshape(array.shape)
