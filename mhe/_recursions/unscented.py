"""The recursion of the unscented Kalman filter.

On a few states the cost of a sample is that of NumPy's calls, so these are few, and products use `dot`, which takes
half the time of `@`.
"""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np
from scipy.linalg import helmert

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe._base.kalman import HUGE
from mhe._base.priors import Gaussian
from mhe._base.results import OK, Outcome
from mhe._base.truncation import VAGUE, truncate
from mhe._recursions.box import Box
from mhe._recursions.factors import cholesky, inverse, triangle
from mhe._recursions.recursion import ABSURD, HELD, UNREAD, Recursion, restored
from mhe.models.flow import Points
from mhe.models.system import System

_PATCHED = Outcome(False, "the model gave NaN at sigma points, so it was linearised there")


@dataclass(frozen=True, kw_only=True)
class SigmaPoints:
    """The options of the scaled unscented transform; see `UKF`."""

    form: str = "additive"
    square_root: bool = False
    points: str = "symmetric"
    alpha: float | None = None
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        for name, known in (("form", ("additive", "augmented")), ("points", ("symmetric", "simplex"))):
            if not isinstance(getattr(self, name), str) or getattr(self, name) not in known:
                raise unknown_name(name, getattr(self, name), known)
        vars(self).update(
            square_root=checks.flag("square_root", self.square_root),
            alpha=None if self.alpha is None else checks.scalar("alpha", self.alpha, minimum=1e-4),
            beta=checks.scalar("beta", self.beta),
            kappa=checks.scalar("kappa", self.kappa),
        )

    def rule(self, size: int) -> tuple[Array, tuple[float, float]]:
        """Points (size, 1 + m) of mean 0 and covariance I, the centre first; and the constants of `_Transform`."""
        alpha = self.alpha or min(1.0, sqrt(3 / size))
        reach = alpha**2 * (size + checks.scalar("kappa", self.kappa, above=-size))
        stretch = 1 + (self.beta - alpha**2) * size / reach
        if stretch < -1e-12:
            least = alpha**2 - reach / size
            raise InputError(f"beta: expected at least {least:g}, or variances can be negative; got {self.beta:g}")
        frame = helmert(size + 1) if self.points == "simplex" else np.hstack([np.eye(size), -np.eye(size)]) / sqrt(2)
        weight = size / reach / frame.shape[1]
        shift = (sqrt(max(stretch, 0)) - 1) * reach / size
        return np.hstack([np.zeros((size, 1)), frame / sqrt(weight)]), (weight, shift)


class _Transform:
    """The unscented transform of values with a row for each of `count` points, the centre first."""

    def __init__(self, count: int, weight: float, shift: float) -> None:
        # The centre's weight, which can be negative, is folded into the other rows, so that nothing is ever downdated.
        others = np.eye(count)[1:]
        bend = weight * others.sum(axis=0)
        self._weights = np.vstack([bend, sqrt(weight) * (others + shift * bend)])

    def moments(self, values: Array) -> tuple[Array, Array]:
        """The mean, and deviations D with a row for each point but the centre, such that Dᵀ D is the covariance."""
        centre = values[0]
        weighted = self._weights.dot(values - centre)
        return centre + weighted[0], weighted[1:]


class Unscented(Recursion):
    """The belief is N(mean, factor factorᵀ). In the augmented form, `_kept` says that the points stand for it too."""

    def __init__(self, system: System, bounded: bool, options: SigmaPoints) -> None:
        super().__init__(system, bounded)
        n, ny = system.n, system.ny
        self._augmented, self._kept = options.form == "augmented", False
        unit, rule = options.rule(2 * n + ny if self._augmented else n)
        count = unit.shape[1]
        # Close points magnify the differences between their integrations, so they must share their steps.
        self._close = rule[0] > 10
        self._mover, self._reader = system.mover(count), system.reader(count)
        self._vague = self._vagueness()
        self._tangents: dict[bool, Points] = {}
        self._unit, self._moments = unit[:n].T.copy(), _Transform(count, *rule).moments
        self._standard, self._square_root = self._moments(self._unit)[1], options.square_root
        self._factor, self._points = np.zeros((n, n)), np.zeros((count, n))
        # The noises as deviations. Additive noise has rows of its own; augmented noise lies in those of the points.
        self._process, self._sensor = unit[n : 2 * n].T, np.eye(count - 1 + ny, ny, 1 - count)
        if self._augmented:
            self._sensor = self._moments(unit[2 * n :].T)[1]

    def set_limits(self, lower: Array, upper: Array) -> bool:
        if changed := super().set_limits(lower, upper):
            self._vague = self._vagueness()
        return changed

    def _vagueness(self) -> Array:
        """The variances (n,) above which `_confine` cuts a spread off."""
        system = self.system
        limited = (np.isfinite(self.lower) | np.isfinite(self.upper)) & (np.arange(system.n) < system.first_unknown)
        curved = not (system.step.linear and system.node.linear)
        return np.where(limited & curved, (VAGUE * system.typical) ** 2, np.inf)

    def begin(self, prior: Gaussian) -> None:
        self.mean[:], self.cov[:], self._kept = *prior, False
        self._factor[:] = cholesky(self.cov)

    def correct(self, y: Array, u: Array, whiten: Array) -> Outcome:
        if not self._kept:
            self._draw()
        outcome = self._evaluate(self._reader, u)
        if outcome is None:
            self.expected[:] = np.nan
            return Outcome(False, UNREAD)
        mean, factor, surprise = self._condition(y, whiten)
        self._kept = False
        if sum(map(abs, surprise.tolist())) > self.farthest:
            return ABSURD
        outcome = self._adopt(mean, factor) or outcome
        if self.system.nz:
            self.z[:] = self._reader.z[0]
        at_bound = self._confine() if self.box.bounded else ()
        return replace(outcome, at_bound=at_bound) if at_bound else outcome

    def move(self, held: Array, dt: float, noise: Array | None = None) -> Outcome:
        mover, process = self._mover, self._noise_root(held, dt, noise).T
        self._draw()
        mover.dt[0], mover.steps[:] = dt, 0
        outcome = self._evaluate(mover, held)
        if outcome is None:
            outcome = Outcome(False, HELD)
            mover.out[:] = self._points - self.mean + np.clip(self.mean, self.lower, self.upper)
        if self._augmented:
            mover.out += self._process @ process
            self._points[:], self._kept = mover.out, True
        return self._adopt(*self._gather(process)) or outcome

    def state(self) -> dict[str, Any]:
        return {**super().state(), "factor": self._factor, "points": self._points, "kept": self._kept}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._factor[:], self._points[:] = state["factor"], restored(self._points, state["points"])
        self._kept = bool(state["kept"])

    def _draw(self) -> None:
        np.add(self.mean, self._unit.dot(self._factor.T), out=self._points)

    @np.errstate(all="ignore")
    def _gather(self, process: Array) -> tuple[Array, Array]:
        """The mean and the factor of the moved points, with the deviations of the `process` noise."""
        mean, deviations = self._moments(self._mover.out)
        if not self._augmented:
            deviations = np.concatenate([deviations, process])
        return mean, self._factorise(deviations)

    @np.errstate(all="ignore")
    def _condition(self, y: Array, whiten: Array) -> tuple[Array, Array, Array]:
        """The mean and the factor given `y`, and the innovation made white. It sets `expected` and `expected_cov`.

        With X the deviations of the states, and Y those of the whitened readings with their noise:

            L Lᵀ = Yᵀ Y,   W = Y L⁻ᵀ,   G = Wᵀ X,   mean ← mean + Gᵀ L⁻¹ e,   X ← X − W G

        The last is Joseph's form, which cannot turn indefinite.
        """
        # Points that were drawn from the belief have its moments.
        mean, X = self._moments(self._points) if self._kept else (self.mean, self._standard.dot(self._factor.T))
        expected, outputs = self._moments(self._reader.out[:, : len(y)])
        self.expected[:], self.expected_cov[:] = expected, outputs.T.dot(outputs) + self.system.R
        Y = self._reading_noise(whiten)
        Y[: len(X)] += outputs.dot(whiten.T)
        decorrelate = inverse(self._factorise(Y))
        W, surprise = Y.dot(decorrelate.T), decorrelate.dot(whiten.dot(y - expected))
        G = W[: len(X)].T.dot(X)
        left = W.dot(G)
        left[: len(X)] -= X
        return mean + surprise.dot(G), self._factorise(left), surprise

    def _reading_noise(self, whiten: Array) -> Array:
        """The deviations of the whitened noise. A missing reading has a row of its own, which no state shares."""
        if not self._augmented:
            return self._sensor.copy()
        present = whiten.any(axis=1)
        return np.concatenate([self._sensor * present, np.diag(~present)])

    def _factorise(self, deviations: Array) -> Array:
        return triangle(deviations) if self._square_root else cholesky(deviations.T.dot(deviations))

    def _confine(self) -> tuple[str, ...]:
        """Bring the belief within the bounds, and name what then lies on one.

        Projection keeps the covariance, which suits a bound that is met at sample after sample. But while a state is
        vague, most of its spread can lie where the model means nothing, so that part is cut off.
        """
        system, vague = self.system, self.cov.diagonal() > self._vague
        if vague.any():
            limits = np.where(vague, self.lower, -np.inf), np.where(vague, self.upper, np.inf)
            self.begin(Gaussian(*truncate(self.mean, self.cov, *limits)))
        if self.box.holds(self.mean[:, None])[0]:
            return ()
        self.mean[:] = self.box.project(self.mean[:, None], self.cov)[:, 0]
        return tuple(system.names[i] for i in np.flatnonzero((self.mean <= self.lower) | (self.mean >= self.upper)))

    def _adopt(self, mean: Array, factor: Array) -> Outcome | None:
        if not np.vdot(mean, mean) + np.vdot(factor, factor) < HUGE**2:
            return self._start_again()
        self.mean[:], self._factor[:], self.cov[:] = mean, factor, factor.dot(factor.T)
        return None

    def _evaluate(self, arrays: Points, u: Array) -> Outcome | None:
        """Fill `arrays.out` at the points, or return None.

        Beyond a bound the model is continued along its tangent. Clipping alone would keep shrinking the covariance.
        """
        points = self._points
        arrays.x[:], arrays.u[:] = self.box.clip(points.T).T if self.box.bounded else points, u
        if self.system.nz:
            arrays.z[:] = self.z
        succeeded = arrays.run()
        self.inaccurate |= arrays.inaccurate
        if self._close and arrays is self._mover and np.ptp(arrays.steps):
            arrays.steps[:] = -arrays.steps.max()
            succeeded &= arrays.run()
        if succeeded and (not self.box.bounded or (arrays.x == points).all()):
            return OK
        moving = arrays is self._mover
        if moving not in self._tangents:
            self._tangents[moving] = (self.system.mover if moving else self.system.reader)(1, derive=True)
        tangent, lower, upper = self._tangents[moving], self.lower, self.upper
        # A slope at the bound itself can be infinite.
        margin = np.minimum(0.5 * np.sqrt(self.cov.diagonal()), (upper - lower) / 2)
        tangent.x.T[:] = Box(lower + margin, upper - margin).clip(self.mean[:, None])
        tangent.z[0], tangent.u[:], tangent.dt[:], tangent.steps[0] = self.z, u, arrays.dt, 0
        if not tangent.run():
            return OK if succeeded else None
        failed = np.isnan(arrays.out[:, 0])
        arrays.x[failed], arrays.out[failed] = tangent.x, tangent.out
        arrays.out += (points - arrays.x) @ tangent.jacobian[0].T
        return OK if succeeded else _PATCHED
