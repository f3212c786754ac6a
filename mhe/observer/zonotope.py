"""A set-membership observer: it carries every state that bounded noise allows, as a zonotope."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.models.flow import Points
from mhe.models.system import System

LARGEST = 200
GENERATORS_PER_STATE = 30
CORNERS = 16
# The curvature is sampled, not bounded, so what the samples show is widened by this factor.
SAFETY = 1.25


@dataclass(frozen=True)
class SetObserver:
    """Assumes that each entry of the initial error and of the noises stays within `reach` standard deviations.

    Uniform noise has a reach of √3. The set {centre + G s, |s| ≤ 1} moves with the linearised model, and is corrected
    with the gain that minimises ‖G‖ (Combastel's zonotopic Kalman filter). On a linear model it is certain to hold the
    true state. On others it is widened by the linearisation error at its vertices, which is an estimate and no proof.

    It takes up to 200 states and unknowns, and uses neither the window's results nor late readings. It starts again if
    the set grows without limit or the model is not finite over it, and widens the set if readings contradict it. Each
    gives a warning, as the bound may then fail for a while.
    """

    reach: float = 3.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "reach", checks.scalar("SetObserver: reach", self.reach, above=0))

    def start(self, system: System) -> "Zonotope":
        if system.n > LARGEST:
            raise InputError(f"observer: {system.n} states and unknowns; the limit of a SetObserver is {LARGEST}")
        return Zonotope(system, self.reach)


class Zonotope:
    def __init__(self, system: System, reach: float) -> None:
        self.system, n = system, system.n
        self._initial, self._process, self._sensor = (
            reach * np.sqrt(cov.diagonal()) for cov in (system.P0, system.Q, system.R)
        )
        self.centre, self.generators, self.z = system.mean.copy(), np.diag(self._initial), system.model.z0.copy()
        self.trouble = ""
        # An unknown moves only by its drift, so what was known of it stays known. The zonotope alone would lose that.
        self._known = np.array([system.lower, system.upper])
        self._remember(*self._hull())
        # The vertices that are probed lie furthest along each axis, and along a fixed spread of diagonals.
        diagonals = np.unique(np.random.default_rng(0).choice([-1.0, 1.0], (CORNERS, n)), axis=0)
        self._directions = np.unique(np.vstack([np.eye(n), -np.eye(n), diagonals, -diagonals]), axis=0)
        count = len(self._directions)
        self._movers = system.mover(1, derive=True), None if system.step.linear else system.mover(count)
        self._readers = system.reader(1, derive=True), None if system.node.linear else system.reader(count)

    def predict(self, u: Array, dt: float) -> tuple[Array, Array]:
        self.trouble, ratio = "", dt / self.system.dt
        fitted = self._linearise(*self._movers, u, dt)
        if fitted is None:
            return self._start_again("the model is not finite over the observer's set")
        self.centre, A, curvature = fitted
        noise = self._process * max(ratio, np.sqrt(ratio)) + self.system.atol[: self.system.n]
        self.generators = np.hstack([A @ self.generators, np.diag(noise + curvature)])
        if not (self._radius() < 1e4 * (self._initial + self.system.typical)).all():
            return self._start_again("the observer's set has grown without limit")
        self._reduce()
        self._known = np.clip(self._known + np.array([-noise, noise]), self.system.lower, self.system.upper)
        lower, upper = self._limits()
        return lower, upper

    def update(self, y: Array, u: Array) -> tuple[Array, Array]:
        self.trouble, seen = "", np.flatnonzero(~np.isnan(y))
        before = self._hull()
        if seen.size:
            fitted = self._linearise(*self._readers, u, 0.0)
            if fitted is None:
                return self._start_again("the outputs are not finite over the observer's set")
            self.z[:] = self._readers[0].z[0]
            expected, C, curvature = (part[seen] for part in fitted)
            miss, allowed = y[seen] - expected, self._sensor[seen] + curvature
            extent = np.abs(C @ self.generators).sum(axis=1)
            if (np.abs(miss) > (extent + allowed) * (1 + 1e-9)).any():
                # Either the reading or the set is wrong. Widening both until they meet recovers from either.
                self.trouble = "the readings contradict the observer's noise bounds"
                factor = 2 * (np.abs(miss) / (extent + allowed)).max()
                self.generators, allowed = min(factor, 10) * self.generators, factor * allowed
                before, self._known[:] = self._hull(), (self.system.lower, self.system.upper)
            self._correct(C, miss, allowed)
        lower, upper = self._limits()
        cut = np.flatnonzero((upper - lower < 1.99 * self._radius()) & (upper > lower))
        if cut.size:
            # These limits are evidence too.
            self._correct(
                np.eye(self.system.n)[cut], ((lower + upper) / 2 - self.centre)[cut], (upper - lower)[cut] / 2
            )
        # The true state lies in each of the three boxes, and none of them need lie inside another.
        after = self._hull()
        lower, upper = np.max([before[0], lower, after[0]], axis=0), np.min([before[1], upper, after[1]], axis=0)
        if not (lower <= upper).all():
            return after
        self._remember(lower, upper)
        return lower, upper

    def state(self) -> dict[str, Any]:
        return {"centre": self.centre, "generators": self.generators, "z": self.z, "known": self._known}

    def load(self, state: dict[str, Any]) -> None:
        n = self.system.n
        self.centre, self.generators = state["centre"].reshape(n).copy(), state["generators"].reshape(n, -1).copy()
        self.z[:], self._known[:] = state["z"], state["known"]

    def _remember(self, lower: Array, upper: Array) -> None:
        unknowns = slice(self.system.nx, None)
        self._known[:, unknowns] = np.clip([lower, upper], *self._known)[:, unknowns]

    def _radius(self) -> Array:
        return np.abs(self.generators).sum(axis=1)

    def _hull(self) -> tuple[Array, Array]:
        radius = self._radius()
        return self.centre - radius, self.centre + radius

    def _limits(self) -> Array:
        """The hull within the bounds and what is known of the unknowns, (2, n)."""
        return np.clip(self._hull(), *self._known)

    def _linearise(
        self, middle: Points, probes: Points | None, u: Array, dt: float
    ) -> tuple[Array, Array, Array] | None:
        """(f, J, r) such that over the set the map is within r of f + J (ξ − centre). None if it is not finite."""
        point = self._limits().mean(axis=0)
        middle.x[0], middle.z[:], middle.u[:], middle.dt[0], middle.steps[:] = point, self.z, u, dt, 0
        if not middle.run():
            return None
        value, slope = middle.out[0], middle.jacobian[0].copy()
        low = high = np.zeros_like(value)
        if probes is not None:
            signs = np.sign(self._directions / (self._radius() + 1e-300) @ self.generators)
            probes.x[:] = np.clip(self.centre + signs @ self.generators.T, *self._known)
            probes.z[:], probes.u[:], probes.dt[0], probes.steps[:] = self.z, u, dt, 0
            if not probes.run():
                return None
            errors = probes.out - value - (probes.x - point) @ slope.T
            low, high = np.minimum(errors.min(axis=0), 0), np.maximum(errors.max(axis=0), 0)
        return value + slope @ (self.centre - point) + (low + high) / 2, slope, SAFETY * (high - low) / 2

    def _correct(self, C: Array, miss: Array, allowed: Array) -> None:
        """Enclose the part of the set where |miss − C (ξ − centre)| ≤ allowed. Any gain would give an enclosure."""
        seen = C @ self.generators / allowed[:, None]
        gain = np.linalg.lstsq(
            np.vstack([seen.T, np.eye(len(seen))]), np.pad(self.generators.T, ((0, len(seen)), (0, 0)))
        )[0].T
        self.centre = self.centre + gain @ (miss / allowed)
        self.generators = np.hstack([self.generators - gain @ seen, gain])

    def _reduce(self) -> None:
        """Replace by a box the generators that lose least by it."""
        G, n = self.generators, self.system.n
        if G.shape[1] > GENERATORS_PER_STATE * n:
            scaled = np.abs(G) / (self._radius()[:, None] + 1e-300)
            order = np.argsort(scaled.max(axis=0) - scaled.sum(axis=0), kind="stable")
            kept, boxed = np.split(order, [(GENERATORS_PER_STATE - 1) * n])
            self.generators = np.hstack([G[:, kept], np.diag(np.abs(G[:, boxed]).sum(axis=1))])

    def _start_again(self, why: str) -> tuple[Array, Array]:
        system = self.system
        self.trouble = f"{why}, and the observer has started again"
        self.centre = np.clip(np.where(np.isfinite(self.centre), self.centre, system.mean), system.lower, system.upper)
        self.generators, self._known[:] = np.diag(self._initial + self._process), (system.lower, system.upper)
        return system.lower, system.upper
