"""The likelihood of a log under the extended Kalman filter, with its slope and Fisher information.

    −log L = ½ Σ (eᵀ S⁻¹ e + log det 2πS)          e: innovation, S: its covariance

The derivatives of e and S come from a bank of filters, one for each quantity that is fitted, which cross the log
together: each sample costs a few calls, however many filters there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.readings import tail
from mhe.models import gaps
from mhe.tuning.experiments import Experiments
from mhe.tuning.quantities import Quantities, Settings

LARGEST_BANK = 2 * 10**7  # numbers in all the covariances
OPENING = 30  # rows in which a poor prior can lead the filter astray


class FilterFailure(ArithmeticError):
    """The filter could not cross the log with these values. The search then takes a shorter step."""


@dataclass(frozen=True)
class Evaluation:
    """−log L at `theta`, its gradient, the Fisher information, and the innovations with their variances (rows, ny).

    `cornered` says that a state had to be put back within its bounds in the opening rows.
    """

    theta: Array
    cost: float
    gradient: Array
    information: Array
    innovation: Array
    variance: Array
    inaccurate: bool
    cornered: bool


class Likelihood:
    """Of the readings `y` of each log from its row `skip` on. The filter keeps its estimates within the bounds.

    It starts each log from the prior, but for the constants that it estimates, which the logs share. `shift` (logs, nx)
    moves its first state towards where the log puts it, and the prior's cost of that is added.
    """

    def __init__(self, quantities: Quantities, logs: Experiments, skip: int, shift: Array) -> None:
        self.quantities, self.logs, self.y, self.counted = quantities, logs, logs.numbers, logs.ages >= skip
        self.system = system = quantities.system
        count = len(quantities.each)
        if (count + 1) * system.n**2 > LARGEST_BANK:
            most = max(LARGEST_BANK // system.n**2 - 1, 0)
            raise InputError(f"fit: with {system.n} states and unknowns at most {most} quantities fit, got {count}")
        self._reader = system.reader(count + 1, derive=True)
        self._scout, self._mover = system.mover(1), system.mover(count + 1, derive=True)
        # A fitted or held constant rides in the state without variance, so that each filter can have its own value.
        self._P0 = system.P0.copy()
        self._P0[quantities.constants] = self._P0[:, quantities.constants] = 0
        self._shared = (np.arange(system.n) >= system.nx) & (system.Q.diagonal() == 0)
        self._depths: list[Array] = []  # of each counted limit, in each filter
        self._inaccurate, self._cornered, self._shift = False, False, shift
        spread = np.sqrt(np.diag(system.P0)[: system.nx]) + 1e-300
        correlation = system.P0[: system.nx, : system.nx] / spread / spread[:, None]
        standard = np.where(spread > 1e-300, shift, 0) / spread
        self._shift_cost = (standard.T * np.linalg.lstsq(correlation, standard.T)[0]).sum() / 2 if shift.any() else 0.0

    def __call__(self, theta: Array, nudges: Array) -> Evaluation:
        """`nudges` are the steps of the finite differences."""
        settings = self.quantities.settings(np.vstack([theta, theta + np.diag(nudges)]))
        settings.mean[:, :, : self.system.nx] += self._shift[:, None]
        cost, gradient, information = self._shift_cost, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        innovation, variance = np.empty((2, *self.y.shape))
        with np.errstate(all="ignore"):
            try:
                for rows, e, S in self._filter(settings):
                    innovation[rows], variance[rows] = e[:, 0, :, 0], np.diagonal(S[:, 0], 0, 1, 2)
                    counted = self.counted[rows]
                    terms = _terms(e[counted], S[counted], nudges)
                    cost, gradient, information = cost + terms[0], gradient + terms[1], information + terms[2]
            except np.linalg.LinAlgError as error:
                raise FilterFailure("the covariance was lost") from error
        if self._depths:
            terms = _limit_terms(np.array(self._depths), nudges)
            cost, gradient, information = cost + terms[0], gradient + terms[1], information + terms[2]
        if not np.isfinite(cost + information.sum()):
            raise FilterFailure("the innovations are not finite")
        innovation[np.isnan(self.y)] = np.nan
        cost += np.log(2 * np.pi) / 2 * np.isfinite(self.y[self.counted]).sum()
        return Evaluation(theta, cost, gradient, information, innovation, variance, self._inaccurate, self._cornered)

    def _filter(self, settings: Settings) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of rows with e (rows, m, ny, 1) and S (rows, m, ny, ny). A missing reading has e = 0 and S = 1."""
        system, reader, (count, ny) = self.system, self._reader, settings.R.shape[:2]
        x, logs, identity, means = reader.x, self.logs, np.eye(system.n), iter(settings.mean)
        P, self._inaccurate, self._cornered, self._depths = np.zeros(0), False, False, []
        ages, limited = logs.ages.tolist(), np.count_nonzero(logs.sides, axis=1).tolist()
        bounded, stated = np.isfinite([system.lower, system.upper]).any(), np.isfinite(logs.variances).any()
        present, size = np.isfinite(self.y), max(1, 2**18 // (count * ny**2))
        readings, spans = present.sum(axis=1).tolist(), np.diff(logs.t).tolist()
        for first in range(0, len(self.y), size):
            rows = slice(first, min(first + size, len(self.y)))
            errors, spreads = np.zeros((rows.stop - first, count, ny, 1)), np.empty((rows.stop - first, count, ny, ny))
            for k, e, S in zip(range(first, rows.stop), errors, spreads, strict=True):
                P = (
                    self._predict(k - 1, spans[k - 1], P, settings.Q)
                    if ages[k]
                    else self._begin(next(means), P, settings.Q)
                )
                if readings[k] or limited[k] or system.nz:
                    reader.u[:] = logs.seen[k]
                    if not reader.run():
                        raise FilterFailure(f"the outputs are not finite at t = {logs.t[k]:g}")
                if not (readings[k] or limited[k]):
                    S[:] = np.eye(ny)
                    continue
                whole = _with_own(settings.R, logs.variances[k]) if stated else settings.R
                C, R = reader.jacobian, whole
                np.subtract(self.y[k], reader.out, out=e[:, :, 0])
                if readings[k] < ny:
                    seen = present[k]
                    C, R, e[:, ~seen] = C * seen[:, None], np.where(seen & seen[:, None], R, np.eye(ny)), 0
                cross = P @ C.mT
                np.add(C @ cross, R, out=S)
                gain = cross / S if ny == 1 else cross @ np.linalg.inv(S)
                x += (step := (gain @ e)[:, :, 0])
                # Joseph's form: the digits that the plain one loses to a vague prior would swamp the differences.
                kept = identity - gain @ C
                P = kept @ P @ kept.mT + gain @ R @ gain.mT
                if limited[k]:
                    P = self._take_limits(k, step, P, whole)
                if bounded:
                    if ages[k] < OPENING:
                        self._cornered |= bool(((x[0] < system.lower) | (x[0] > system.upper))[: system.nx].any())
                    np.minimum(np.maximum(x, system.lower, out=x), system.upper, out=x)
            yield rows, errors, spreads

    def _begin(self, mean: Array, P: Array, Q: Array) -> Array:
        """Start a log, and return its covariances. `P` is empty before the first."""
        system, reader, fresh = self.system, self._reader, np.tile(self._P0, (len(mean), 1, 1))
        fresh[:, system.noises, system.noises] = Q[:, system.noises, system.noises]
        shared = self._shared & bool(P.size)
        reader.x[:], reader.z[:] = np.where(shared, reader.x, mean), system.model.z0
        return fresh * np.outer(~shared, ~shared) + (P * np.outer(shared, shared) if P.size else 0)

    def _predict(self, k: int, length: float, P: Array, Q: Array) -> Array:
        system, reader, held, states = self.system, self._reader, self.logs.held[k], slice(self.system.nx)
        for span in gaps.pieces(length, system.dt):
            noise = Q * (span / system.dt)
            if system.varying:
                noise[:, system.noises, system.noises] = Q[:, system.noises, system.noises]
            if system.diffuses:
                noise[:, states, states] = system.diffused(Q[:, states, states], span, reader.x, reader.z[0], held)
            A = self._move(k, held, span)
            P, held = A @ P @ A.mT + noise, system.drive.later(held, span)
        return P

    def _take_limits(self, k: int, step: Array, P: Array, R: Array) -> Array:
        """Give each filter the moments that row k's limits leave. It has moved by `step` since it was linearised."""
        reader, logs = self._reader, self.logs
        for i in np.flatnonzero(logs.sides[k]).tolist():
            c, side = reader.jacobian[:, i], logs.sides[k, i]
            cross = (P @ c[:, :, None])[:, :, 0]
            spread = np.sqrt((c * cross).sum(axis=1) + R[:, i, i])
            depth = side * (reader.out[:, i] + (c * step).sum(axis=1) - logs.y[k, i]) / spread
            _, slope, curvature = tail(depth)
            move = cross * (side * slope / spread)[:, None]
            reader.x[:], step = reader.x + move, step + move
            P = P - cross[:, :, None] * cross[:, None] * (curvature / spread**2)[:, None, None]
            self._depths += [depth] * bool(self.counted[k])
        return P

    def _move(self, k: int, held: Array, span: float) -> Array:
        """Move every filter across interval k, and return their transition matrices."""
        reader, scout, mover = self._reader, self._scout, self._mover
        mover.x[:], mover.z[:], mover.u[:], mover.dt[0], mover.steps[:] = reader.x, reader.z, held, span, 0
        crossed = True
        if self.system.discretization.steps is None:
            # All take the same elements from a cold start, so that the errors of integration cancel in differences.
            scout.x[0], scout.z[0], scout.u[:], scout.dt[0], scout.steps[0] = (
                reader.x[0],
                reader.z[0],
                held,
                span,
                0,
            )
            crossed = scout.run()
            self._inaccurate |= scout.inaccurate
            mover.steps[:] = -scout.steps[0]
        if not (crossed and mover.run()):
            raise FilterFailure(f"the model gave NaN or could not be integrated at t = {self.logs.t[k]:g}")
        reader.x[:] = mover.out
        return mover.jacobian


def _with_own(R: Array, variances: Array) -> Array:
    """Each filter's R (m, ny, ny), with the `variances` (ny,) that are not NaN. The correlations stay."""
    factors = np.where(np.isnan(variances), 1, np.sqrt(variances / np.diagonal(R, 0, 1, 2)))
    return factors[:, :, None] * R * factors[:, None]


def _limit_terms(depths: Array, nudges: Array) -> tuple[float, Array, Array]:
    """−Σ log Φ(d) with its gradient and information, from the depths (limits, filters)."""
    (logs, slope, curvature), changes = tail(depths[:, 0]), (depths[:, 1:] - depths[:, :1]) / nudges
    return float(-logs.sum()), -slope @ changes, changes.T * curvature @ changes


def _terms(e: Array, S: Array, nudges: Array) -> tuple[float, Array, Array]:
    """A block's share of the cost, the gradient and the information, all in the first filter's whitened readings."""
    root = np.linalg.cholesky(S[:, :1])
    whiten, count = np.linalg.inv(root), len(nudges)
    r = whiten @ e[:, :1]
    dr = (whiten @ (e[:, 1:] - e[:, :1])).swapaxes(0, 1).reshape(count, e[:, 0].size) / nudges[:, None]
    dS = (whiten @ (S[:, 1:] - S[:, :1]) @ whiten.mT).swapaxes(0, 1).reshape(count, S[:, 0].size) / nudges[:, None]
    cost = (r**2).sum() / 2 + np.log(np.diagonal(root, 0, 2, 3)).sum()
    gradient = dr @ r.ravel() + dS @ (np.eye(e.shape[2]) - r @ r.mT).ravel() / 2
    return float(cost), gradient, dr @ dr.T + dS @ dS.T / 2
