"""The recursion of the unscented Kalman filter."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np
from scipy.linalg import helmert

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe._base.priors import Gaussian
from mhe._base.results import OK, Outcome
from mhe._base.truncation import VAGUE, truncate
from mhe._recursions import traced
from mhe._recursions.box import Box
from mhe._recursions.recursion import ABSURD, HELD, UNREAD, Recursion, flag, restored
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
            square_root=flag("square_root", self.square_root),
            alpha=None if self.alpha is None else checks.scalar("alpha", self.alpha, minimum=1e-4),
            beta=checks.scalar("beta", self.beta),
            kappa=checks.scalar("kappa", self.kappa),
        )

    def rule(self, size: int) -> tuple[Array, tuple[float, float]]:
        """Points (size, 1 + m) of mean 0 and covariance I, the centre first; and the constants of `_moments`."""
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


def _moments(rule: tuple[float, float], values: Any) -> tuple[Any, Any]:
    """The unscented mean, and D such that D Dᵀ is the unscented covariance.

    The centre's weight, which can be negative, is folded into the other columns, so that nothing is ever downdated.
    """
    (weight, shift), offsets = rule, values[:, 1:] - values[:, :1]
    bend = offsets @ np.full((offsets.shape[1], 1), weight)
    return values[:, :1] + bend, sqrt(weight) * (offsets + shift * bend)


def _factor(ops: Any, square_root: bool, wide: Any) -> Any:
    return ops.triangle(wide) if square_root else ops.cholesky(wide @ wide.T)


def _spread(ops: Any, mean: Any, factor: Any, unit: Any) -> list[Any]:
    return [mean + factor.T @ unit]


def _gather(ops: Any, rule: Any, square_root: bool, points: Any, noise: Any) -> list[Any]:
    mean, deviations = _moments(rule, points)
    factor = _factor(ops, square_root, ops.beside(deviations, noise))
    return [mean, factor.T, factor @ factor.T, ops.size(mean) + ops.size(factor)]


def _condition(ops: Any, rule: Any, square_root: bool, *matrices: Any) -> list[Any]:
    points, outputs, y, whiten, noise, R = matrices
    (mean, states), (expected, seen) = _moments(rule, points), _moments(rule, outputs[: R.shape[0], :])
    readings = ops.beside(whiten.T @ seen, np.zeros(R.shape)) + noise.T
    states = ops.beside(states, np.zeros((mean.shape[0], R.shape[0])))
    spread = _factor(ops, square_root, readings)
    readings = ops.solve(spread, readings)
    gain = states @ readings.T
    errors = ops.solve(spread, whiten.T @ (y - expected))
    mean = mean + gain @ errors
    factor = _factor(ops, square_root, states - gain @ readings)  # Joseph's form, which cannot turn indefinite
    belief = [mean, factor.T, factor @ factor.T, ops.size(mean) + ops.size(factor)]
    return [*belief, expected, seen @ seen.T + R, ops.size(errors)]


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
        limited = (np.isfinite(system.lower) | np.isfinite(system.upper)) & (np.arange(n) < system.nx)
        curved = not (system.step.linear and system.node.linear)
        self._vague = np.where(limited & curved, (VAGUE * system.typical) ** 2, np.inf)
        self._tangents: dict[bool, Points] = {}
        self._process = traced.Numeric.cholesky(system.Q).T
        if self._augmented:
            self._process, self._sensor = unit[n : 2 * n].T @ self._process, _moments(rule, unit[2 * n :])[1]
        self._factor, self._points, self._noise = np.zeros((n, n)), np.zeros((count, n)), np.zeros((n, n))
        self._y, self._whiten, self._unit_noise = (
            np.zeros(ny),
            np.zeros((ny, ny)),
            np.eye(ny, count - 1 + ny, count - 1),
        )
        self._new = new = [np.zeros(n), np.zeros((n, n)), np.zeros((n, n)), np.zeros(1)]
        small, constants = n + ny <= traced.LARGEST_TRACED, (rule, options.square_root)
        self._draw = traced.bind(_spread, [self.mean, self._factor, unit[:n].T.copy()], [self._points], small=small)
        self._gather = traced.bind(_gather, [self._mover.out, self._noise], new, *constants, small=small)
        inputs = [self._points, self._reader.out, self._y, self._whiten, self._unit_noise, system.R]
        self._distance = np.zeros(1)
        outputs = [*new, self.expected, self.expected_cov, self._distance]
        self._condition = traced.bind(_condition, inputs, outputs, *constants, small=small)

    def begin(self, prior: Gaussian) -> None:
        self.mean[:], self.cov[:], self._kept = *prior, False
        self._factor[:] = traced.Numeric.cholesky(self.cov)

    def correct(self, y: Array, u: Array, whiten: Array) -> Outcome:
        if not self._kept:
            self._draw()
        outcome = self._evaluate(self._reader, u)
        if outcome is None:
            self.expected[:] = np.nan
            return Outcome(False, UNREAD)
        self._y[:], self._whiten[:], self._kept = y, whiten, False
        if self._augmented:
            present = whiten.any(axis=1)
            self._unit_noise[:] = np.hstack([np.diag(present) @ self._sensor, np.diag(~present)])
        self._condition()
        if self._distance[0] > self._farthest:
            return ABSURD
        outcome = self._adopt() or outcome
        if self.system.nz:
            self.z[:] = self._reader.z[0]
        at_bound = self._confine() if self.box.bounded else ()
        return replace(outcome, at_bound=at_bound) if at_bound else outcome

    def move(self, held: Array, dt: float) -> Outcome:
        mover, share = self._mover, sqrt(dt / self.system.dt)
        self._draw()
        mover.dt[0], mover.steps[:] = dt, 0
        outcome = self._evaluate(mover, held)
        if outcome is None:
            outcome = Outcome(False, HELD)
            mover.out[:] = self._points - self.mean + np.clip(self.mean, self.system.lower, self.system.upper)
        if self._augmented:
            mover.out += share * self._process
            self._points[:], self._kept = mover.out, True
        else:
            np.multiply(self._process, share, out=self._noise)
        self._gather()
        return self._adopt() or outcome

    def state(self) -> dict[str, Any]:
        return {**super().state(), "factor": self._factor, "points": self._points, "kept": self._kept}

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        self._factor[:], self._points[:] = state["factor"], restored(self._points, state["points"])
        self._kept = bool(state["kept"])

    def _confine(self) -> tuple[str, ...]:
        """Bring the belief within the bounds, and name what then lies on one.

        Projection keeps the covariance, which suits a bound that is met at sample after sample. But while a state is
        vague, most of its spread can lie where the model means nothing, so that part is cut off.
        """
        system, vague = self.system, self.cov.diagonal() > self._vague
        if vague.any():
            limits = np.where(vague, system.lower, -np.inf), np.where(vague, system.upper, np.inf)
            self.begin(Gaussian(*truncate(self.mean, self.cov, *limits)))
        if self.box.holds(self.mean[:, None])[0]:
            return ()
        self.mean[:] = self.box.project(self.mean[:, None], self.cov)[:, 0]
        return tuple(system.names[i] for i in np.flatnonzero((self.mean <= system.lower) | (self.mean >= system.upper)))

    def _adopt(self) -> Outcome | None:
        mean, factor, cov, size = self._new
        if not size[0] < traced.HUGE:
            return self._start_again()
        self.mean[:], self._factor[:], self.cov[:] = mean, factor, cov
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
        tangent, lower, upper = self._tangents[moving], self.system.lower, self.system.upper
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
