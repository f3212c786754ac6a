"""The covariance that white noise on the rates builds up over an interval."""

from collections.abc import Callable
from math import ceil, log2, sqrt

import casadi as ca
import numpy as np

from mhe._base.buffered import Buffered
from mhe._base.checks import Array

# Holding J over a piece puts the covariance off by about a third of this.
CHANGE_ALLOWED, MOST_PIECES = 0.01, 16
Point = tuple[Array, Array, Array, Array]


class Spreading:
    """N = ∫ Φ(s) S Φ(s)ᵀ ds for an intensity S, where Φ is the transition of the model, linearised along its path.

    `dynamics(x, z, drive, p)` gives (dx/dt, alg), and `clock` is as in `Drive`. `typical` (nx,) holds magnitudes.
    N is exact where the slope J = ∂(dx/dt)/∂x is constant over an interval. The model is `steady` if J depends on
    nothing but p.
    """

    def __init__(self, dynamics: ca.Function, clock: int, typical: Array) -> None:
        x, z, drive, _ = symbols = dynamics.sx_in() if dynamics.is_a("SXFunction") else dynamics.mx_in()
        slopes = ca.jacobian(ca.vertcat(*dynamics(*symbols)), ca.vertcat(x, z))
        self._slopes, self._clock = ca.Function("slopes", symbols, [ca.densify(slopes.T)]), clock
        depends = ca.which_depends(ca.vec(slopes), ca.vertcat(x, z, drive), 1, False) if slopes.nnz() else [False]
        moving = x.numel() + z.numel()
        self.steady = not any(depends)
        self._constant = self.steady or not (any(depends[:moving]) or (clock >= 0 and depends[moving + clock]))
        self._scale = np.outer(typical, 1 / typical)
        self._mapped: dict[int, Buffered] = {}
        self._last: tuple[bytes, Array] = b"", np.zeros(0)

    def over(self, intensity: Array, dt: float, at: Point, move: Callable[[Array, Array, float], Array]) -> Array:
        """N (m, nx, nx) from m points `at` = (x, z, drive, p), which take the same pieces. x and drive have m rows.

        `move(x, drive, span)` gives the states so much later. J is held over each piece, at its value in the middle.
        Where the result is not finite, N is S dt.
        """
        x, z, drive, p = at
        first = self._slope(*at)
        if self._constant:
            if (key := first.tobytes() + intensity.tobytes() + repr(dt).encode()) != self._last[0]:
                self._last = key, _finite(self._piece(first, intensity, dt)[1], intensity * dt)
            return self._last[1]
        middle = self._slope(move(x, drive, dt / 2), z, self._later(drive, dt / 2), p)
        change = self._size((middle - first) * dt) / (1 + self._size(middle * dt) / 4)
        count = min(ceil(sqrt(change / CHANGE_ALLOWED)), MOST_PIECES) if change > CHANGE_ALLOWED else 1
        total, h = np.zeros_like(first), dt / count
        for piece in range(count):
            if count > 1:
                span = h if piece else h / 2
                x, drive = move(x, drive, span), self._later(drive, span)
                middle = self._slope(x, z, drive, p)
            transition, own = self._piece(middle, intensity, h)
            total = transition @ total @ transition.mT + own
        return _finite((total + total.mT) / 2, intensity * dt)

    def _slope(self, x: Array, z: Array, drive: Array, p: Array) -> Array:
        """J (m, nx, nx), with z following x."""
        count, nx = x.shape
        if count not in self._mapped:
            self._mapped[count] = Buffered(self._slopes.map(count))
        mapped, size = self._mapped[count], nx + z.shape[-1]
        for place, values in zip(mapped.inputs, (x, z, drive, p), strict=True):
            place.reshape(count, -1)[:] = values
        mapped.call_or_nan()
        slopes = _finite(mapped.outputs[0].reshape(count, size, size), np.zeros(1))
        if size == nx:
            return slopes
        return slopes[:, :nx, :nx] - slopes[:, :nx, nx:] @ np.linalg.pinv(slopes[:, nx:, nx:], 0) @ slopes[:, nx:, :nx]

    def _later(self, drive: Array, span: float) -> Array:
        return drive + span * (np.arange(drive.shape[-1]) == self._clock)

    def _size(self, matrices: Array) -> float:
        return float(np.abs(matrices / self._scale).sum(axis=-1).max())

    @np.errstate(all="ignore")
    def _piece(self, J: Array, intensity: Array, h: float) -> tuple[Array, Array]:
        """exp(J h) and N for a constant J: their series over a short step, which is then doubled up to h.

        Van Loan's exponential would overflow on a stiff J. The transition is carried less I, so that slow modes
        keep their digits beside fast ones.
        """
        doublings = min(max(ceil(log2(8 * self._size(J) * h + 1e-300)), 0), 200)
        step, identity = J * (h / 2**doublings), np.eye(J.shape[-1])
        start = intensity * (h / 2**doublings)
        rise, total = np.zeros_like(J), start
        for order in range(8, 0, -1):
            rise, moved = step @ (identity + rise) / order, step @ total
            total = start + (moved + moved.mT) / (order + 1)
        for _ in range(doublings):
            transition = identity + rise
            total, rise = total + transition @ total @ transition.mT, rise + transition @ rise
        return identity + rise, (total + total.mT) / 2


def _finite(matrices: Array, otherwise: Array) -> Array:
    return np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, otherwise)
