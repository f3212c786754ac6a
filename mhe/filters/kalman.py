"""The Kalman filter, the extended Kalman filter, and their smoothers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mhe.checks import Array
from mhe.errors import InputError
from mhe.estimator import Estimator
from mhe.filters import algebra, recursion, traced
from mhe.models.batch import FAILED, Batch
from mhe.models.model import Model
from mhe.models.system import System
from mhe.noise import Unknown, whitener
from mhe.results import OK, History, Outcome


class EKF(Estimator):
    """The extended Kalman filter, on the joined state [x; θ]. It ignores bounds.

        update:   K = P Cᵀ (C P Cᵀ + R)⁻¹,   x ← x + K (y − h(x)),   P ← P − K C P
        predict:  x ← F(x, u),   P ← A P Aᵀ + Q

    A and C are the exact derivatives of the discretised model.
    """

    def __init__(
        self,
        model: Model,
        *,
        dt: float | None = None,
        x0: Any,
        P0: Any,
        Q: Any,
        R: Any,
        estimate: Mapping[str, Unknown] | None = None,
        discretization: Any = "collocation",
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        system = System(model, dt=dt, x0=x0, P0=P0, Q=Q, R=R, estimate=estimate, discretization=discretization)
        super().__init__(system, on_failure=on_failure, timing=timing)
        n, ny = system.n, system.ny
        self._whiten, self._farthest = whitener(system.R, np.ones(ny, dtype=bool)), recursion.farthest(system)
        self._F, self._A, self._h, self._C = np.zeros(n), np.eye(n), np.zeros(ny), np.zeros((ny, n))
        self._correction: algebra.Correction | None = None
        # The model is evaluated in place, at the result's own mean.
        self._interval = interval = np.zeros(2)  # its length, and the number of elements
        x, z = self._mean[None], self._z[None]
        rest = interval[:1], z, interval[1:], np.zeros((1, n))
        step = Batch(x, self._held[None], np.zeros((1, system.step.nv)), self._F[None], self._A[None], *rest)
        self._integrate = system.step_flow.bind(step)
        self._evaluate = system.node_flow.bind(Batch(x, self._u[None], z, self._h[None], self._C[None], *rest))
        # On a small model each phase's algebra is one call. Whatever is unusual is left to the general code.
        self._small = n + ny <= traced.LARGEST_TRACED
        if self._small:
            self._next, self._verdict, layout = np.zeros_like(self._values), np.zeros(1), self._layout
            new = [self._next[part] for part in (layout.mean, layout.cov, layout.innovation, layout.innovation_cov)]
            inputs = [self._mean, self._cov, self._y, self._h, self._C, self._whiten, system.R]
            self._correct = traced.bind(_correct, inputs, [*new, self._verdict], small=True)
            inputs = [self._F, self._A, self._cov, system.Q / self.dt, interval]
            self._propagate = traced.bind(_propagate, inputs, [*new[:2], self._verdict], small=True)

    def smooth(self, y: Any, u: Any = None, t: Any = None) -> History:
        """As `run`, but every row's estimate uses the whole log (the Rauch-Tung-Striebel result)."""
        y, u, t = self._checked_log(y, u, t)
        estimates, transitions, corrections = [], [], []
        unseen = algebra.correct(self.system.P0, np.zeros((self.system.ny, self.system.n)), np.zeros(self.system.ny))
        small, self._small = self._small, False  # only the general code keeps the gains
        try:
            for estimate in self._replay(y, u, t):
                estimates.append(estimate)
                transitions.append(self._A.copy())
                corrections.append((self._correction or unseen)[2:])
        finally:
            self._small = small
        history = History.of(estimates, y)
        rows, gains, errors = map(np.array, zip(*corrections, strict=True))
        steps, history.cov[:] = algebra.smooth(np.array(transitions[1:]), history.cov, rows, gains, errors)
        history.mean[:] += steps
        if self.system.nz:
            reader = self.system.reader(1)
            for k in range(len(y)):
                reader.x[0], reader.z[0], reader.u[:] = history.mean[k], history.z[k], u[k]
                history.z[k] = np.nan if reader.run() else reader.z[0]
        return history

    def _update(self, complete: bool) -> Outcome:
        self._correction = None
        if self._evaluate(0, 1):
            self._innovation[:] = np.nan
            return Outcome(False, recursion.UNREAD)
        if self._small and complete:
            self._correct()
        if not (self._small and complete and self._adopt()) and not (outcome := self._correct_any(complete)).ok:
            return outcome
        if self._z.size and self._evaluate(0, 1):
            return Outcome(False, "the algebraic equations have no solution at the estimate")
        return OK

    def _correct_any(self, complete: bool) -> Outcome:
        C, T = self._C, self._whiten
        with np.errstate(all="ignore"):
            self._innovation[:] = residual = self._y - self._h
            self._innovation_cov[:] = C @ self._cov @ C.T + self.system.R
            if not complete:
                present = np.isfinite(self._y)
                T, residual = whitener(self.system.R, present), np.where(present, residual, 0)
            correction = algebra.correct(self._cov, T @ C, T @ residual)
        if np.abs(correction.errors).max() > self._farthest:
            return recursion.ABSURD
        if not (np.abs(correction.step).max() < traced.HUGE and np.isfinite(correction.cov).all()):
            self._cov[:] = self.system.P0 + self.system.Q
            return Outcome(False, recursion.LOST)
        self._correction = correction
        self._mean += correction.step
        self._cov[:] = correction.cov
        return OK

    def _predict(self, dt: float) -> None:
        system, interval = self.system, self._interval
        interval[0], interval[1] = dt, 0
        flags = self._integrate(0, 1)
        if self._small:
            self._propagate()
        if not (self._small and self._adopt()):
            if not np.abs(self._F).max() < traced.HUGE:
                self._trouble = recursion.HELD
                self._F[:], self._A[:] = np.clip(self._mean, system.lower, system.upper), np.eye(system.n)
            with np.errstate(all="ignore"):
                self._mean[:], self._cov[:] = self._F, algebra.propagate(self._A, self._cov, system.Q * (dt / self.dt))
            if not np.isfinite(self._cov).all():
                self._trouble = recursion.LOST
                self._cov[:] = system.P0 + system.Q
        if flags and not flags & FAILED:
            self._warn_inaccurate()

    def _adopt(self) -> bool:
        """Take the result of a traced formula, if its verdict is that nothing is unusual."""
        if not self._verdict[0] < 1:
            return False
        if self._z.size:
            self._next[self._layout.z] = self._z
        self._values[:] = self._next
        return True

    def _state(self) -> dict[str, Array]:
        return {}

    def _load(self, state: dict[str, Any]) -> None:
        """The mean and covariance are the whole state, and they lie in the result arrays."""


class KF(EKF):
    """The Kalman filter: the exact posterior of a model that is linear in its states and unknowns."""

    def __init__(self, model: Model, **arguments: Any) -> None:
        super().__init__(model, **arguments)
        for part, implicit in (("dynamics", self.system.step), ("outputs", self.system.node)):
            if not implicit.linear:
                raise InputError(f"model: KF needs {part} that are linear in the states and unknowns; use EKF or MHE")


def _correct(ops: Any, mean: Any, P: Any, y: Any, h: Any, C: Any, whiten: Any, R: Any) -> list[Any]:
    """`algebra.correct` in Joseph's form, for `traced`, which hands matrices over transposed."""
    C, c = C.T, whiten.T @ C.T
    spread = ops.cholesky(c @ P @ c.T + np.eye(R.shape[0]))
    gains, errors = ops.solve(spread, c @ P), ops.solve(spread, whiten.T @ (y - h))
    cov, K = P - gains.T @ gains, gains.T @ ops.solve(spread, np.eye(R.shape[0]))
    cov = _symmetric(cov - (cov @ c.T - K) @ K.T)
    step = gains.T @ errors
    verdict = ops.size(errors) / recursion.FARTHEST + (ops.size(step) + ops.size(cov)) / traced.HUGE
    return [mean + step, cov, y - h, C @ P @ C.T + R, verdict]


def _propagate(ops: Any, F: Any, A: Any, P: Any, rate: Any, interval: Any) -> list[Any]:
    cov = _symmetric(A.T @ P @ A) + interval[0] * rate
    return [F, cov, (ops.size(F) + ops.size(cov)) / traced.HUGE]


def _symmetric(matrix: Any) -> Any:
    return (matrix + matrix.T) / 2
