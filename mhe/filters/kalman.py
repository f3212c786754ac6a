"""The Kalman filter, the extended Kalman filter, and their smoothers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhe._base import kalman
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.noise import Noise, Unknown, whitener
from mhe._base.readings import Record
from mhe._base.results import OK, Estimate, History, Outcome, Rows
from mhe._calls.offers import EVERYTHING, Offer
from mhe._recursions import recursion
from mhe.estimator import Estimator
from mhe.filters.kalman_native import compiled_filter
from mhe.models import gaps
from mhe.models.batch import Batch
from mhe.models.model import Model
from mhe.models.system import System


class EKF(Estimator):
    """The extended Kalman filter, on the joined state [x; θ]. It ignores bounds.

        update:   K = P Cᵀ (C P Cᵀ + R)⁻¹,   x ← x + K (y − h(x)),   P ← P − K C P
        predict:  x ← F(x, u),   P ← A P Aᵀ + Q

    A and C are the exact derivatives of the discretised model.
    """

    _offers = EVERYTHING & ~(Offer.BOUNDED_NOISE | Offer.DRIFT_LOSS | Offer.OTHER_BOUNDS)

    def __init__(
        self,
        model: Model,
        *,
        dt: float | None = None,
        x0: Any,
        P0: Any,
        Q: Any,
        R: Any,
        estimate: Mapping[str, Unknown | Noise] | None = None,
        discretization: Any = "auto",
        interpolate: bool | Sequence[str] = False,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        system = System(
            model,
            dt=dt,
            x0=x0,
            P0=P0,
            Q=Q,
            R=R,
            estimate=estimate,
            discretization=discretization,
            interpolate=interpolate,
        )
        super().__init__(system, on_failure=on_failure, timing=timing)
        n, ny = system.n, system.ny
        self._F, self._h, self._C = np.zeros(n), np.zeros(ny), np.zeros((ny, n))
        # What the smoother needs of a row lies in one array. While it runs, `_trace` yields the places for the copies.
        self._factors = np.zeros(n * n + 2 * ny * n + ny)
        self._trace: Iterator[Array] | None = None
        self._A, *correction = self._split(self._factors)
        self._A[:], self._parts = np.eye(n), dict(zip(("slopes", "cross", "surprise"), correction, strict=True))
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

    def smooth(self, y: Any, u: Any = None, t: Any = None, *, R: Any = None) -> History:
        """As `run`, but every row's estimate uses the whole log (the Rauch-Tung-Striebel result)."""
        log = self._checked_log(y, u, t, R)
        trace = np.empty((len(log.y), self._factors.size))
        try:
            self._trace = iter(trace)
            history = self._run_or_undo(log)
        finally:
            self._trace = None
        A, *correction = self._split(trace)
        steps, history.cov[:] = self._threaded(kalman.smooth)(A[1:], history.cov, *correction)
        history.mean[:] += steps
        if self.system.nz:
            seen = self._drive.of_log(log.y, log.u, history.t, self.system.p)[0]
            history.z[:] = self._algebraics(history.mean, history.z, seen)
        return history

    def _split(self, factors: Array) -> list[Array]:
        """Views of A, and of a correction's slopes, cross and surprise. A first axis of rows is kept."""
        n, ny, rows = self.system.n, self.system.ny, factors.shape[:-1]
        *matrices, surprise = np.split(factors, np.cumsum([n * n, ny * n, ny * n]), axis=-1)
        return [*(matrix.reshape(*rows, -1, n) for matrix in matrices), surprise]

    def _algebraics(self, x: Array, guess: Array, u: Array) -> Array:
        """z (rows, nz) at the states x (rows, n) and the inputs u (rows, nu). NaN where there is no solution."""
        rows, z = len(x), guess.copy()
        out, unused = (
            np.zeros((rows, self.system.node.size)),
            (np.zeros(rows), z, *np.zeros((2, rows)), np.zeros_like(x)),
        )
        self.system.node_flow.bind(Batch(x.copy(), u, z, out, None, *unused))(0, rows)
        return np.where(np.isnan(out[:, :1]), np.nan, z)

    def _take_row(self, log: Record, k: int) -> Estimate:
        estimate = super()._take_row(log, k)
        if self._trace:
            next(self._trace)[:] = self._factors
        return estimate

    def _skip_ahead(self, rows: Rows, results: Array, counting: bool) -> list[Outcome]:
        outcomes = super()._skip_ahead(rows, results, counting)
        if self._integrate.inaccurate:  # only now does the clock show where
            self._warn_inaccurate()
        return outcomes

    def _run_block(self, rows: Rows, results: Array) -> tuple[list[Outcome], bool]:
        """The rows that C takes whole, without the checks and the undo of single calls, which cost more than C does."""
        outcomes: list[Outcome] = []
        compiled, watch, trace, regular = self._compiled, self._watch, self._trace, self.dt
        if not compiled or self._guarded or self._z.size or not self._calls_are_those_of(EKF):
            return outcomes, False
        self.system.coming[:] = self.system.Q
        for y, u, held, dt, result in zip(rows.y, rows.u, rows.held, map(float, rows.dt), results, strict=False):
            self._held[:] = held
            if (dt != regular and gaps.is_gap(dt, regular)) or not compiled.predict(dt):
                break
            if self._feedthrough:
                self._u[:] = u
            if (self._integrate.inaccurate and not self._warned_inaccurate) or not compiled.update(y):
                return outcomes, True
            result[:] = self._values
            if trace:
                next(trace)[:] = self._factors
            outcomes.append(self._monitor.judged(OK) if watch.doubt else OK)
        return outcomes, False

    def _update(self, y: Array, u: Array) -> Outcome:
        outcome = OK if self._compiled and self._compiled.update(y) else self._correct(y)
        return self._with_algebraics(outcome) if self._z.size else outcome

    def _update_beyond(self, y: Array, u: Array, sides: Array) -> Outcome:
        return self._with_algebraics(self._correct(y, sides))

    def _with_algebraics(self, outcome: Outcome) -> Outcome:
        if self._z.size and outcome.ok and not self._evaluate(0, 1):
            return Outcome(False, "the algebraic equations have no solution at the estimate")
        return outcome

    def _predict(self, held: Array, dt: float) -> None:
        if self.system.varying:
            self.system.prepare(dt, self._mean, self._z, held)
        if not (self._compiled and self._compiled.predict(dt)):
            self._propagate(dt)
        if self._integrate.inaccurate:
            self._warn_inaccurate()

    def _cross_gap(self, held: Array, spans: list[float]) -> None:
        # An empty row changes nothing here, and the smoother needs the whole gap's derivative.
        total = np.eye(self.system.n)
        for span in spans:
            self._predict(held, span)
            self._advance(held, span)
            total = self._A @ total
        self._A[:] = total

    def _correct(self, y: Array, sides: Array | None = None) -> Outcome:
        self._guard()
        for part in self._parts.values():
            part[:] = 0
        if not self._evaluate(0, 1):
            self._innovation[:] = np.nan
            return Outcome(False, recursion.UNREAD)
        C = self._C
        with np.errstate(all="ignore"):
            self._innovation_cov[:] = C @ self._cov @ C.T + self.system.R
            y, R, log = self._screened_readings(y, sides, self._h)
            present, residual = ~np.isnan(y), y - self._h
            T = whitener(R, present)
            correction = kalman.correct(self._cov, T @ C, T @ np.where(present, residual, 0))
        if not (np.abs(correction.step).max() < kalman.HUGE and np.isfinite(correction.cov).all()):
            self._cov[:] = self.system.P0 + self.system.Q
            return Outcome(False, recursion.LOST)
        for name, part in self._parts.items():
            part[:] = getattr(correction, name)
        self._mean += correction.step
        self._cov[:] = correction.cov
        return self._screened(replace(OK, log_beyond=log))

    def _propagate(self, dt: float) -> None:
        self._guard()
        system = self.system
        self._interval[:] = dt, 0
        if not (self._integrate(0, 1) and np.abs(self._F).max() < kalman.HUGE):
            self._trouble = recursion.HELD
            self._F[:], self._A[:] = np.clip(self._mean, system.lower, system.upper), np.eye(system.n)
        with np.errstate(all="ignore"):
            self._mean[:], self._cov[:] = self._F, kalman.propagate(self._A, self._cov, system.coming * (dt / self.dt))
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
