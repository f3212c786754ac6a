"""The Kalman filter, the extended Kalman filter, and their smoothers."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mhe.checks import Array
from mhe.errors import InputError
from mhe.estimator import Estimator
from mhe.filters import algebra
from mhe.models.batch import FAILED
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
        self._mover, self._reader = system.mover(1, derive=True), system.reader(1, derive=True)
        self._whiten = whitener(system.R, np.ones(system.ny, dtype=bool))
        self._A = np.eye(system.n)
        self._correction: algebra.Correction | None = None

    def smooth(self, y: Any, u: Any = None, t: Any = None) -> History:
        """As `run`, but every row's estimate uses the whole log (the Rauch-Tung-Striebel result)."""
        y, u, t = self._checked_log(y, u, t)
        estimates, transitions, corrections = [], [], []
        unseen = algebra.correct(self.system.P0, np.zeros((self.system.ny, self.system.n)), np.zeros(self.system.ny))
        for estimate in self._replay(y, u, t):
            estimates.append(estimate)
            transitions.append(self._A.copy())
            corrections.append((self._correction or unseen)[2:])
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
        reader = self._reader
        if not self._read():
            self._innovation[:] = np.nan
            return Outcome(False, "the outputs are not finite at the prediction")
        C = reader.jacobian[0]
        self._innovation[:] = residual = self._y - reader.out[0]
        self._innovation_cov[:] = C @ self._cov @ C.T + self.system.R
        T = self._whiten
        if not complete:
            present = np.isfinite(self._y)
            T, residual = whitener(self.system.R, present), np.where(present, residual, 0)
        with np.errstate(all="ignore"):
            correction = algebra.correct(self._cov, T @ C, T @ residual)
        if not (np.abs(correction.step).max() < 1e150 and np.isfinite(correction.cov).all()):
            self._cov[:] = self.system.P0 + self.system.Q
            return Outcome(False, "the covariance was lost, and starts again from P0")
        self._correction = correction
        self._mean += correction.step
        self._cov[:] = correction.cov
        if self.system.nz and not self._read():
            return Outcome(False, "the algebraic equations have no solution at the estimate")
        return OK

    def _predict(self, dt: float) -> None:
        mover, system = self._mover, self.system
        mover.x[0], mover.z[0], mover.u[:], mover.dt[0], mover.steps[0] = self._mean, self._z, self._held, dt, 0
        flags = mover.run()
        if flags & FAILED:
            self._trouble = "the model gave NaN or could not be integrated, so the state was held"
            np.clip(self._mean, system.lower, system.upper, out=self._mean)
            self._A[:] = np.eye(system.n)
        else:
            self._mean[:], self._A[:] = mover.out[0], mover.jacobian[0]
            if flags:
                self._warn_inaccurate()
        with np.errstate(all="ignore"):
            self._cov[:] = algebra.propagate(self._A, self._cov, system.Q * (dt / self.dt))
        if not np.isfinite(self._cov).all():
            self._trouble = "the covariance was lost, and starts again from P0"
            self._cov[:] = system.P0 + system.Q

    def _read(self) -> bool:
        reader = self._reader
        reader.x[0], reader.z[0], reader.u[:] = self._mean, self._z, self._u
        failed = reader.run()
        self._z[:] = reader.z[0]
        return not failed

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
