"""The recursive prediction-error estimator: a model's parameters and its filter gain, learnt together."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from mhe._base import checks, kalman
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.noise import Unknown, root, whitener
from mhe._base.results import OK, Outcome
from mhe._calls.offers import DRIVEN, Offer
from mhe._recursions.recursion import HELD, LOST, UNREAD
from mhe.estimator import Estimator
from mhe.filters.prediction_error_fit import RecursiveFit, within_bounds
from mhe.models.model import Model
from mhe.models.system import System

MOST_ADJUSTED = 2000
HALVINGS = 8
LARGEST_POLE = 1 - 1e-6


class RPE(Estimator):
    """Ljung's recursive prediction-error method, on the innovation model

        ε = y − h(x̂, θ),   x̂ ← x̂ + L ε,   then   x̂ ← F(x̂, u, θ)

    Each sample takes a Gauss-Newton step on Σ λᵃᵍᵉ εᵀ Λ⁻¹ ε, with λ = `forgetting`, in the unknowns θ, the gain L and
    the initial state. The derivatives are those of the discretised model, carried along as W = ∂x̂/∂[θ; L; x(0)].
    A step is halved until the predictor A (I − L C) is stable, and θ keeps within its bounds; the states' are ignored.

    L starts from `gain` (nx, ny), by default the steady Kalman gain for Q and R. `gain_sd` is its prior spread, where 1
    is a gain that follows the readings fully; 0 holds it. `P` rests on Q and R, which the readings do not revise.

    The memory is about 1/(1 − λ) samples: keep it well above the number of gains and unknowns. Forgetting returns to
    the prior, so a quiet plant cannot wind the covariance up. The first few hundred samples, which were fitted with
    poor parameters, are forgotten faster. If the predictor is unstable even without the step, the gain starts again
    from Q and R. Missing readings are replaced by their expectation, given the others. `innovation_cov` is the learnt
    Λ, and the predictor's gain in Ljung's notation is K = A L.
    """

    _offers = DRIVEN | Offer.OTHER_P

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
        forgetting: float = 1.0,
        gain: Any = None,
        gain_sd: float = 0.3,
        discretization: Any = "collocation",
        interpolate: bool | Sequence[str] = False,
        on_failure: str = "warn",
        timing: bool = False,
    ) -> None:
        self.forgetting = checks.scalar("forgetting", forgetting, above=0)
        if self.forgetting > 1:
            raise InputError(f"forgetting: expected a factor of at most 1, got {self.forgetting:g}")
        self._gain_sd = checks.scalar("gain_sd", gain_sd, minimum=0)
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
        n, nx, ny = system.n, system.nx, system.ny
        if n + nx * ny > MOST_ADJUSTED:
            raise InputError(
                f"model: {n + nx * ny} states, unknowns and gains to adjust; the limit is {MOST_ADJUSTED}. "
                "Use mhe.reduce first."
            )
        self._first_gain = None if gain is None else _checked_gain(gain, nx, ny)
        super().__init__(system, on_failure=on_failure, timing=timing)
        self._mover, self._reader = system.mover(1, derive=True), system.reader(1, derive=True)
        self._watch.screening = True  # one far reading would spoil the gain of a linear model too
        self._moved: tuple[bytes, bool] = b"", False
        self._theta, self._gains = slice(n - nx), slice(n - nx, n - nx + nx * ny)
        self._restart()

    @property
    def gain(self) -> Array:
        """L, (nx, ny). Unless it was given, it is zero until the first `predict`."""
        return self._L.copy()

    @property
    def gradient(self) -> Array:
        """∂ŷ/∂[θ; L by row] of the prediction in the last `update`, (ny, unknowns + nx·ny)."""
        return self._gradient[:, : self._gains.stop].copy()

    def _restart(self) -> None:
        """Begin from the prior."""
        system, nx = self.system, self.system.nx
        gain = np.zeros((nx, system.ny)) if self._first_gain is None else self._first_gain.copy()
        self._mean[:] = system.mean
        spreads = root(system.P0[nx:, nx:]), np.zeros((gain.size, gain.size)), root(system.P0[:nx, :nx])
        self._fit = RecursiveFit(block_diag(*spreads), system.R, self.forgetting)
        # The rows are those of [x; θ], so that the model's own Jacobians carry it along.
        self._W = np.zeros((system.n, len(self._fit.cov)))
        self._W[:nx, -nx:], self._W[nx:, self._theta] = np.eye(nx), np.eye(system.n - nx)
        self._gradient = np.zeros((system.ny, len(self._fit.cov)))
        self._L, self._tuned = gain, False
        # The part of the states' covariance that the noises cause, for known parameters.
        self._noise = np.zeros((nx, nx))
        self._publish()

    def _update(self, y: Array, u: Array) -> Outcome:
        if not self._read():
            self._innovation[:] = np.nan
            return Outcome(False, UNREAD)
        C = self._reader.jacobian[0].copy()
        self._innovation[:] = y - self._reader.out[0]
        self._gradient = C @ self._W
        self._innovation_cov[:] = self._fit.innovations + self._fit.spread(self._gradient)
        present = np.isfinite(self._screen(y))
        if not present.any():
            return self._screened(OK)
        with np.errstate(all="ignore"):
            try:
                note = self._adjust(C[:, : self.system.nx], present)
                lost = not (np.abs(self._mean).max() < 1e150 and np.abs(self._fit.innovations).max() < 1e300)
            except np.linalg.LinAlgError:
                lost = True
        if lost or not np.isfinite(self._cov).all():
            self._restart()
            return Outcome(False, LOST)
        if self.system.nz and not self._read():
            return Outcome(False, "the algebraic equations have no solution at the estimate")
        nx, edge = self.system.nx, (self._mean <= self.system.lower) | (self._mean >= self.system.upper)
        at_bound = tuple(name for name, there in zip(self.system.unknowns, edge[nx:], strict=True) if there)
        return self._screened(Outcome(note=note, at_bound=at_bound))

    def _adjust(self, C: Array, present: Any) -> str:
        """Take the Gauss-Newton step, as far as it leaves the predictor stable, and correct the states."""
        fit, system, nx, psi = self._fit, self.system, self.system.nx, self._gradient
        fit.forget()
        error, T = np.where(present, self._innovation, 0), whitener(fit.innovations, present)
        correction = kalman.correct(fit.cov, T @ psi @ fit.scale, T @ error)
        fit.cov, start, gain = correction.cov, self._mean.copy(), self._L
        lower, upper = system.lower[nx:], system.upper[nx:]
        step = fit.scale @ correction.step
        if ((start[nx:] + step[self._theta] < lower) | (start[nx:] + step[self._theta] > upper)).any():
            step = within_bounds(step, fit.spread(np.eye(len(step))), lower - start[nx:], upper - start[nx:])
        G = np.eye(system.ny) if present.all() else fit.completion(present)

        def take(share: float) -> Array:
            # W moves the states to where the new numbers would have brought them.
            left = G @ (error - share * psi @ step)
            self._L = gain + share * step[self._gains].reshape(gain.shape)
            self._mean[:] = start + share * self._W @ step
            self._mean[:nx] += self._L @ left
            margin = 1e-12 * system.typical[nx:]
            for bound, reached in (
                (lower, self._mean[nx:] < lower + margin),
                (upper, self._mean[nx:] > upper - margin),
            ):
                self._mean[nx:][reached] = bound[reached]
            return left

        share, left, note, pole = 1.0, take(1.0), "", 0.0
        if self._tuned and (pole := self._pole(C)) > LARGEST_POLE:
            take(0.0)
            limit = max(LARGEST_POLE, self._pole(C) + 1e-12)
            while pole > limit and share:
                share, note = share / 2 if share > 0.5**HALVINGS else 0.0, "step shortened to keep the predictor stable"
                take(share)
                pole = self._pole(C)
            left = take(share)
        applied = self._L @ G
        fit.learn_innovations(left, fit.spread(G @ psi) + fit.innovations - G @ fit.innovations)
        self._W[:nx] -= applied @ psi
        if self._tuned or self._first_gain is not None:
            self._W[:nx, self._gains] += (np.eye(nx)[:, :, None] * left).reshape(nx, -1)
        self._noise = kalman.propagate(np.eye(nx) - applied @ C, self._noise, applied @ system.R @ applied.T)
        if 1 + 1e-6 < pole < np.inf:
            # No step was to blame: the gain came in unstable, or the plant has moved from where it was learnt.
            self._W[:, self._gains], note = 0, "the gain was unstable, and starts again from Q and R"
            self._tune(None)
        self._publish()
        return note

    def _pole(self, C: Array) -> float:
        """The largest pole of the predictor at the present estimate; infinite where the model fails."""
        if not self._move(self.dt):
            return np.inf
        A = self._mover.jacobian[0, : len(self._L), : len(self._L)]
        return float(np.abs(np.linalg.eigvals(A - A @ self._L @ C)).max())

    def _predict(self, held: Array, dt: float) -> None:
        system, nx, periods = self.system, self.system.nx, dt / self.dt
        if not self._tuned:
            self._tune(self._first_gain)
        moved, A = self._move(dt), self._mover.jacobian[0]
        if not moved:
            self._trouble = HELD
            np.clip(self._mean, system.lower, system.upper, out=self._mean)
            A = np.eye(system.n)
        else:
            self._mean[:] = self._mover.out[0]
            if self._mover.inaccurate:
                self._warn_inaccurate()
        with np.errstate(all="ignore"):
            self._W = A @ self._W
            self._noise = kalman.propagate(A[:nx, :nx], self._noise, periods * system.Q[:nx, :nx])
            self._fit.drift(periods * system.Q.diagonal()[nx:])
            self._publish()
        if not np.isfinite(self._cov).all():
            self._trouble = LOST
            self._restart()

    def _tune(self, gain: Array | None) -> None:
        """Take Λ, the spread of L, and L unless `gain` is given, from the steady Kalman filter at this point."""
        system, nx = self.system, self.system.nx
        if not (self._read() and self._move(self.dt)):
            return
        sizes, T = system.typical[:nx], whitener(system.R, np.ones(system.ny, dtype=bool))
        A, C = self._mover.jacobian[0, :nx, :nx], self._reader.jacobian[0, :, :nx]
        try:
            scaled = (A * sizes / sizes[:, None]).T, (T @ C * sizes).T, system.Q[:nx, :nx] / np.outer(sizes, sizes)
            P = solve_discrete_are(*scaled, np.eye(system.ny)) * np.outer(sizes, sizes)
        except (np.linalg.LinAlgError, ValueError):
            self._trouble = "there is no steady Kalman gain: every undamped state needs noise in Q, and must be seen"
            return
        self._fit.innovations = kalman.propagate(C, P, system.R)
        T = whitener(self._fit.innovations, np.ones(system.ny, dtype=bool))
        self._L = P @ C.T @ T.T @ T if gain is None else gain.copy()
        # L Λ Lᵀ ≤ P holds for any Kalman gain, so these two roots give the gain's natural units.
        # Stretching them until C L can reach 1 lets the gain recover from a Q that was stated far too small.
        reach = np.linalg.norm(T @ C @ root(P), 2) or 1.0
        self._fit.renew(self._gains, self._gain_sd / reach * np.kron(root(P), T.T))
        self._tuned = True

    def _move(self, dt: float) -> bool:
        """Fill the mover. The test of stability has often made this very move already."""
        mover, key = self._mover, np.concatenate([self._mean, self._z, self._held, self.system.p, [dt]]).tobytes()
        if key != self._moved[0]:
            mover.x[0], mover.z[0], mover.u[:], mover.dt[0], mover.steps[0] = self._mean, self._z, self._held, dt, 0
            self._moved = key, mover.run()
        return self._moved[1]

    def _read(self) -> bool:
        reader = self._reader
        reader.x[0], reader.z[0], reader.u[:] = self._mean, self._z, self._u
        succeeded = reader.run()
        if succeeded:
            self._z[:] = reader.z[0]
        return succeeded

    def _publish(self) -> None:
        self._cov[:] = self._fit.spread(self._W)
        self._cov[: len(self._noise), : len(self._noise)] += self._noise

    def _settings(self) -> dict[str, Any]:
        gain = None if self._first_gain is None else self._first_gain.tolist()
        return {**super()._settings(), "forgetting": self.forgetting, "gain": gain, "gain_sd": self._gain_sd}

    _KEPT = ("L", "W", "noise", "gradient")

    def _state(self) -> dict[str, Any]:
        return {**self._fit.state(), **{key: getattr(self, f"_{key}") for key in (*self._KEPT, "tuned")}}

    def _load(self, state: dict[str, Any]) -> None:
        self._fit.load(state)
        for key in self._KEPT:
            setattr(self, f"_{key}", state[key].reshape(getattr(self, f"_{key}").shape))
        self._tuned = bool(state["tuned"])


def _checked_gain(gain: Any, nx: int, ny: int) -> Array:
    array = checks.numbers("gain", gain)
    if array.ndim < 2 and min(nx, ny) == 1 and array.size == nx * ny:
        array = array.reshape(nx, ny)
    if array.shape != (nx, ny) or not np.isfinite(array).all():
        raise InputError(f"gain: expected a {nx}×{ny} matrix of finite numbers, a row a state, got {gain!r:.80}")
    return array
