"""The multi-step unbiased minimum-variance filter: states and unknown inputs, with no prior on the inputs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mhe._base import checks, kalman
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name, warn
from mhe._base.noise import Noise, Unknown, covariance, root, whitener
from mhe._base.results import OK, Outcome
from mhe._calls.offers import DRIVEN, Offer
from mhe._recursions.recursion import ABSURD, HELD, LOST, UNREAD, farthest
from mhe.estimator import Estimator
from mhe.filters.unknown_input_rank import require_rank
from mhe.filters.unknown_input_window import Fit, Window
from mhe.models.model import Model
from mhe.models.system import System

MOST_STACKED = 6000
# Until the readings determine an input, its standard deviation is reported as this many times its size.
VAGUE = 1e3
# A variance that has grown by this factor since the first full window is taken as divergence.
DIVERGED = 1e10


class MSUMV(Estimator):
    """The multi-step unbiased minimum-variance filter of Kil, Xi, Li and Xue. It ignores bounds.

        x(k+1) = F(x(k), u(k), d(k)) + w,   y(k) = h(x(k), u(k)) + v

    `unknown` names the parameters d. At each sample they are fitted to the last `steps` samples that have readings, by
    generalised least squares, and the states are corrected with what is left. The d in `p` is that of the interval
    that has just ended. The estimates are unbiased for any d that is constant over the window; `steps=1` is the filter
    of Gillijns and De Moor, which is unbiased for any d at all.

    `Qd` is the covariance of the change in d over `steps` periods, taken as a steady ramp. The covariance that is
    reported is exact for a linear model and such a ramp. A nonlinear model is linearised at each filtered estimate.

    With `steps=1`, `Qd` matters only where outputs read d or readings are missing. The value of d in `p0` is only the
    first point of linearisation. Until the readings determine d, it keeps that value, with a standard deviation of
    1,000 times the larger of that value and √`Qd` (1,000 if both are 0), and `status` says so.

    An anchor, the smoothed state from just before the window, predicts the window's readings. Their errors are E = F δ
    + Λ, where δ is the departure of d from its last estimate. Λ, with covariance R̃, collects the anchor's error and
    the window's noise. F = H Γ needs full column rank. Then

        δ̂ = (Fᵀ R̃⁻¹ F)⁻¹ Fᵀ R̃⁻¹ E
        x̂ = prediction + Γ δ̂ + cov(x, Λ) R̃⁻¹ (E − F δ̂)

    This differs from the printed paper in four ways. Its equations 13 and 15 lack the last R̃⁻¹, and 17 to 19 keep only
    the last process noise. Here the newest state is corrected with all the window's residuals. The reported covariance
    allows for the readings that the anchor has already seen, though the gains do not. And the paper's `Qd` is an offset
    common to the window, which changes no estimate.
    """

    _offers = DRIVEN | Offer.DIFFUSION | Offer.NOISE | Offer.OTHER_Q | Offer.OTHER_R | Offer.OTHER_P

    def __init__(
        self,
        model: Model,
        *,
        dt: float | None = None,
        x0: Any,
        P0: Any,
        Q: Any,
        R: Any,
        unknown: Sequence[str] = (),
        steps: int = 1,
        Qd: Any = 0.0,
        estimate: Mapping[str, Unknown | Noise] | None = None,
        discretization: Any = "collocation",
        interpolate: bool | Sequence[str] = False,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        self.steps = checks.whole("steps", steps, minimum=1)
        self.unknown, estimate = _with_inputs(model, unknown, estimate)
        self._Qd = covariance("Qd", Qd, self.unknown)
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
        n, m = system.n, len(self.unknown)
        if self.steps * (n + system.ny) > MOST_STACKED:
            raise InputError(
                f"steps: {self.steps} steps of {n + system.ny} states, unknowns and outputs pass the limit of "
                f"{MOST_STACKED} for their product"
            )
        super().__init__(system, on_failure=on_failure, timing=timing)
        self._input_columns = slice(n - m, n)
        self._follow_tuning()
        require_rank(system, self.unknown, self.steps, self._whiten)
        self._mover, self._reader = system.mover(1, derive=True), system.reader(1, derive=True)
        self._usable, self._farthest = system.mean.copy(), farthest(system)
        self._settled, self._warned_diverging = np.zeros(0), False
        self._restart(system.P0)

    def _follow_tuning(self) -> None:
        self._whiten = whitener(self.system.R, np.ones(self.system.ny, dtype=bool))
        self._noise = self._columns(self.system.Q)

    def _columns(self, cov: Array) -> Array:
        """A factor of cov(w), with rows for the inputs' slopes too."""
        factor = root(cov)
        return np.vstack([factor, np.zeros((len(self.unknown), len(cov)))])[:, factor.any(axis=0)]

    def _restart(self, cov: Array) -> None:
        """Begin a new window at the present estimate, knowing nothing of the inputs."""
        known, slope = slice(self._input_columns.start), root(self._Qd) / self.steps
        size = np.maximum(np.abs(self._mean[self._input_columns]), np.sqrt(np.diag(self._Qd)))
        factor = block_diag(root(cov[known, known]), np.diag(VAGUE * np.where(size > 0, size, 1)), slope)
        self._window = Window(self._joined(self._mean), factor, slope, self.steps)
        self._fit: Fit | None = None
        # The samples in a row that had every reading, not counting the window's start.
        self._complete = -1
        self._set_spread(factor @ factor.T)

    def _update(self, y: Array, u: Array) -> Outcome:
        if not self._read():
            self._innovation[:] = np.nan
            self._retreat(self._read)
            return Outcome(False, UNREAD)
        if self._fit is None:
            self._usable[:] = self._mean
        C = self._reader.jacobian[0]
        # A reading that depends on d sees the value for the coming interval, one slope further on.
        C = np.hstack([C, C[:, self._input_columns]])
        self._innovation[:] = residual = y - self._reader.out[0]
        self._innovation_cov[:] = C @ self._spread @ C.T + self.system.R
        # An input may jump by any number of standard deviations, so the reading must also dwarf its prediction.
        usual = np.maximum(np.sqrt(self._innovation_cov.diagonal()), 1e-3 * np.abs(self._reader.out[0]))
        if (np.abs(residual) > self._farthest * usual).any():
            return ABSURD
        T, present = self._whiten, np.isfinite(y)
        complete = present.all()
        if not complete:
            if not present.any():
                return OK
            T, residual = whitener(self.system.R, present)[present], np.where(present, residual, 0)
        self._complete = self._complete + (self._fit is None) if complete else 0
        stages = self._window.stages
        with np.errstate(all="ignore"):
            stages[-1] = stages[-1].read(T @ C, T @ (residual + C @ self._joined(self._mean)))
            fit = self._fit = self._solve()
        if fit is None:
            self._restart(self.system.P0 + self.system.Q)
            return Outcome(False, LOST)
        self._mean[:] = fit.mean[: self.system.n]
        self._set_spread(fit.factor @ fit.factor.T)
        if self.system.nz and not self._read():
            return Outcome(False, "the algebraic equations have no solution at the estimate")
        return self._verdict(fit)

    def _solve(self) -> Fit | None:
        try:
            fit = self._window.solve()
        except np.linalg.LinAlgError:
            return None
        return fit if np.abs(fit.mean).max() < 1e150 and np.abs(fit.factor).max() < 1e150 else None

    def _verdict(self, fit: Fit) -> Outcome:
        m, full = len(self.unknown), self._complete >= self.steps
        if fit.rank < m:
            note = f"the readings determine {fit.rank} of {m} unknown inputs, so the rest is held"
            return (
                Outcome(False, f"{note}; more than {self.steps} steps are needed here") if full else Outcome(note=note)
            )
        if full and m and not self._warned_diverging:
            variances = (fit.following.assumed[: self.system.nx] ** 2).sum(axis=1)
            if not self._settled.size:
                self._settled = np.where(variances > 0, variances, np.inf)
            if (variances > DIVERGED * self._settled).any():
                self._warned_diverging = True
                warn(
                    f"the variances are growing without bound at t = {self._t:g}. The model probably has an unstable "
                    "zero from the unknown inputs to the outputs; use more steps, another sensor, or `estimate=`."
                )
        return OK

    def _predict(self, held: Array, dt: float) -> None:
        mover, system, n, periods = self._mover, self.system, self.system.n, dt / self.dt
        if not self._move(dt):
            if not self._retreat(lambda: self._move(dt)):
                self._trouble = HELD
                np.clip(self._mean, system.lower, system.upper, out=self._mean)
                self._restart(self._cov + periods * system.Q)
                return
            self._trouble = "the model could not be integrated from the estimate, which was moved back"
        elif mover.inaccurate:
            self._warn_inaccurate()
        if self._fit:
            self._window.open(self._fit)
            self._fit = None
        self._complete = max(self._complete, 0)
        A = np.eye(len(self._spread))
        A[:n, :n], A[:n, n:] = mover.jacobian[0], periods * mover.jacobian[0][:, self._input_columns]
        noise, stages = np.sqrt(periods) * self._noise, self._window.stages
        if not system.is_regular(dt):
            noise = self._columns(system.noise(dt, self._mean, self._z, held))
        with np.errstate(all="ignore"):
            stages[-1] = stages[-1].moved(A, self._joined(mover.out[0]) - A @ self._joined(self._mean), noise)
            self._set_spread(kalman.propagate(A, self._spread, noise @ noise.T))
        self._mean[:] = mover.out[0]
        if not np.isfinite(self._spread).all():
            self._trouble = LOST
            self._restart(system.P0 + system.Q)

    def _retreat(self, works: Callable[[], bool]) -> bool:
        """Go back towards the last usable prediction, or else to x0, until the model `works`; then start a window.

        With no prior to restrain the inputs, one reading can take the estimate out of the model's domain. Going only
        part of the way back keeps a real change from causing the same overshoot again.
        """
        system, lost = self.system, self._mean.copy()
        places = [(self._usable + share * (lost - self._usable), self._cov) for share in (0.5, 0.25, 0.1, 0.0)]
        for point, cov in (*places, (system.mean, system.P0)):
            self._mean[:] = point
            if works():
                self._restart(cov + system.Q)
                return True
        self._mean[:] = lost
        return False

    def _move(self, dt: float) -> bool:
        mover = self._mover
        mover.x[0], mover.z[0], mover.u[:], mover.dt[0], mover.steps[0] = self._mean, self._z, self._held, dt, 0
        return mover.run()

    def _read(self) -> bool:
        reader = self._reader
        reader.x[0], reader.z[0], reader.u[:] = self._mean, self._z, self._u
        if not reader.run():
            return False
        self._z[:] = reader.z[0]
        return True

    def _joined(self, mean: Array) -> Array:
        return np.concatenate([mean, np.zeros(len(self.unknown))])

    def _set_spread(self, spread: Array) -> None:
        self._spread = spread
        self._cov[:] = spread[: self.system.n, : self.system.n]

    def _settings(self) -> dict[str, Any]:
        return {**super()._settings(), "unknown": list(self.unknown), "steps": self.steps, "Qd": self._Qd.tolist()}

    def _state(self) -> dict[str, Any]:
        arrays = {"spread": self._spread, "usable": self._usable, "settled": self._settled}
        return {**self._window.state(), **arrays, "complete": self._complete, "fitted": self._fit is not None}

    def _load(self, state: dict[str, Any]) -> None:
        self._window.load(state)
        self._spread = state["spread"].reshape(self._spread.shape)
        self._usable[:], self._settled = state["usable"], state["settled"]
        self._complete = int(state["complete"])
        self._fit = self._window.solve() if state["fitted"] else None


def _with_inputs(model: Any, unknown: Any, estimate: Any) -> tuple[tuple[str, ...], Any]:
    """The names of the unknown inputs, and `estimate` with them added last. `System` reports other faults."""
    try:
        names = (unknown,) if isinstance(unknown, str) else tuple(unknown)
    except TypeError as error:
        raise InputError(f"unknown: expected a list of parameter names, got {unknown!r:.80}") from error
    if isinstance(unknown, Mapping):
        raise InputError("unknown: expected a list of parameter names, got a dict; priors belong in `estimate`")
    estimate = {} if estimate is None else estimate
    if not isinstance(model, Model) or not isinstance(estimate, Mapping):
        return names, estimate
    for name in names:
        if name in model.inputs:
            raise InputError(f"unknown: {name} is in the model's u; list it in p, since no values of it are given")
        if name not in model.parameters:
            raise unknown_name("unknown", name, model.parameters)
        if names.count(name) > 1 or name in estimate:
            raise InputError(f"unknown: {name} is listed {'in `estimate` too' if name in estimate else 'twice'}")
    return names, {**estimate, **{name: Unknown(sd=0, value=model.p0.get(name, 0.0)) for name in names}}
