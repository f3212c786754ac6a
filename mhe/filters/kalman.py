"""The Kalman filter, the extended Kalman filter, and their smoothers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mhe._base import kalman
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.noise import Unknown, whitener
from mhe._base.results import OK, History, Outcome
from mhe._recursions import recursion
from mhe.estimator import Estimator
from mhe.filters.kalman_native import compiled_filter
from mhe.models.batch import Batch
from mhe.models.model import Model
from mhe.models.system import System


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
        discretization: Any = "auto",
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        system = System(model, dt=dt, x0=x0, P0=P0, Q=Q, R=R, estimate=estimate, discretization=discretization)
        super().__init__(system, on_failure=on_failure, timing=timing)
        n, ny = system.n, system.ny
        self._F, self._A, self._h, self._C = np.zeros(n), np.eye(n), np.zeros(ny), np.zeros((ny, n))
        self._parts = {"slopes": np.zeros((ny, n)), "cross": np.zeros((ny, n)), "surprise": np.zeros(ny)}
        # The model is evaluated in place, at the result's own mean.
        self._interval = interval = np.zeros(2)  # its length, and the number of elements
        x, z = self._mean[None], self._z[None]
        rest = interval[:1], z, interval[1:], np.zeros(1), np.zeros((1, n))
        step = Batch(x, self._held[None], np.zeros((1, system.step.nv)), self._F[None], self._A[None], *rest)
        self._integrate = system.step_flow.bind(step)
        self._evaluate = system.node_flow.bind(Batch(x, self._u[None], z, self._h[None], self._C[None], *rest))
        arrays = {**self._layout.parts(self._values), **self._parts, "variances": np.zeros(ny), "watch": self._watch}
        self._compiled = compiled_filter(system, self._integrate, self._evaluate, arrays)
        self._guarded = self._deferring or not self._compiled

    def smooth(self, y: Any, u: Any = None, t: Any = None) -> History:
        """As `run`, but every row's estimate uses the whole log (the Rauch-Tung-Striebel result)."""
        y, u, t = self._checked_log(y, u, t)
        estimates, transitions, corrections = [], [], []
        for estimate in self._replay(y, u, t):
            estimates.append(estimate)
            transitions.append(self._A.copy())
            corrections.append([part.copy() for part in self._parts.values()])
        history = History.of(estimates, y)
        slopes, cross, surprise = map(np.array, zip(*corrections, strict=True))
        steps, history.cov[:] = kalman.smooth(np.array(transitions[1:]), history.cov, slopes, cross, surprise)
        history.mean[:] += steps
        if self.system.nz:
            reader = self.system.reader(1)
            for k in range(len(y)):
                reader.x[0], reader.z[0], reader.u[:] = history.mean[k], history.z[k], u[k]
                history.z[k] = reader.z[0] if reader.run() else np.nan
        return history

    def _update(self, y: Array, u: Array) -> Outcome:
        outcome = OK if self._compiled and self._compiled.update(y) else self._correct(y)
        if self._z.size and outcome.ok and not self._evaluate(0, 1):
            return Outcome(False, "the algebraic equations have no solution at the estimate")
        return outcome

    def _predict(self, held: Array, dt: float) -> None:
        if not (self._compiled and self._compiled.predict(dt)):
            self._propagate(dt)
        if self._integrate.inaccurate:
            self._warn_inaccurate()

    def _cross_gap(self, held: Array, spans: list[float]) -> None:
        # An empty row changes nothing here, and the smoother needs the whole gap's derivative.
        total = np.eye(self.system.n)
        for span in spans:
            self._predict(held, span)
            total = self._A @ total
        self._A[:] = total

    def _correct(self, y: Array) -> Outcome:
        self._guard()
        for part in self._parts.values():
            part[:] = 0
        if not self._evaluate(0, 1):
            self._innovation[:] = np.nan
            return Outcome(False, recursion.UNREAD)
        C = self._C
        with np.errstate(all="ignore"):
            self._innovation[:] = residual = y - self._h
            self._innovation_cov[:] = C @ self._cov @ C.T + self.system.R
            present = ~np.isnan(self._screen(y))
            T = whitener(self.system.R, present)
            correction = kalman.correct(self._cov, T @ C, T @ np.where(present, residual, 0))
        if not (np.abs(correction.step).max() < kalman.HUGE and np.isfinite(correction.cov).all()):
            self._cov[:] = self.system.P0 + self.system.Q
            return Outcome(False, recursion.LOST)
        for name, part in self._parts.items():
            part[:] = getattr(correction, name)
        self._mean += correction.step
        self._cov[:] = correction.cov
        return self._screened(OK)

    def _propagate(self, dt: float) -> None:
        self._guard()
        system = self.system
        self._interval[:] = dt, 0
        if not (self._integrate(0, 1) and np.abs(self._F).max() < kalman.HUGE):
            self._trouble = recursion.HELD
            self._F[:], self._A[:] = np.clip(self._mean, system.lower, system.upper), np.eye(system.n)
        with np.errstate(all="ignore"):
            self._mean[:], self._cov[:] = self._F, kalman.propagate(self._A, self._cov, system.Q * (dt / self.dt))
        if not np.isfinite(self._cov).all():
            self._trouble = recursion.LOST
            self._cov[:] = system.P0 + system.Q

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
