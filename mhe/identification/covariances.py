"""Q, R and P0 for the reduced model, by maximum likelihood on the innovations of its steady-state Kalman filter.

The ARX residuals alone will not do. In that model one noise drives both the state and the reading, whereas the
estimators take the two as independent; and truncation adds errors of its own.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import Bounds, minimize

from mhe._base.checks import Array
from mhe.identification import gaps
from mhe.identification.linear import radius, respond
from mhe.identification.realisation import Affine
from mhe.identification.record import Record

_MOST_ROWS, _LONGEST_PIECE, _LONGEST_GAP = 4000, 1000, 5
# R is at least this share of the ARX residuals' variance, so that it is positive definite and no sensor is exact.
_LEAST_R = 0.01
# The least error that is believed, over an output's standard deviation. It matters for data without noise.
_LEAST_SD = 1e-6
# The joint likelihood of a truncated model can trade one output's accuracy for a sharper combination of several. So it
# has this share of the cost, and the outputs' own likelihoods the rest. For a true model both have the same optimum.
_JOINT = 0.1


class Pieces(NamedTuple):
    """Stretches of a log side by side: their first states, `y` and `u` (rows, pieces, ·), and the rows that count."""

    x0: Array
    y: Array
    u: Array
    scored: Any


def fit_covariances(
    reduced: Affine, full: Affine, project: Array, record: Record, residual_sd: Array
) -> tuple[tuple[Array, Array, Array], list[str]]:
    """(P0, Q, R) and notes. `project` maps the states of `full` to those of `reduced`; `residual_sd` is of the ARX."""
    pieces = _pieces(full, project, record.y, record.u)
    shape, sd = project @ full.C.T, np.maximum(residual_sd, _LEAST_SD)
    guess = Likelihood(reduced, pieces, shape, sd, sd)
    if guess.count < 5:
        cause = _shortage(record)
    else:
        try:
            # Truncation can leave errors far above the ARX residuals, and the search must run in their units.
            errors = guess.filter(guess.start).errors[pieces.scored]
            return _search(
                Likelihood(reduced, pieces, shape, np.maximum(np.sqrt((errors**2).mean(axis=0)), sd), sd)
            ), []
        except np.linalg.LinAlgError:
            cause = "the model is too ill-conditioned for a steady-state filter"
    P0 = np.eye(len(project)) / np.linalg.norm(reduced.C, 2) ** 2
    return (P0, *guess.covariances(guess.start)), [f"Q and R are rough guesses from the ARX residuals, since {cause}."]


def _shortage(record: Record) -> str:
    read = np.isfinite(record.y)
    if read.all(axis=1).sum() < read.sum(axis=0).min() / 2:
        return "the outputs are seldom read together"
    missing = gaps.named(record, record.outputs)
    return "too few complete rows follow one another" + (f" (missing values of {missing})" if missing else "")


def _search(likelihood: "Likelihood") -> tuple[Array, Array, Array]:
    def cost(theta: Array) -> tuple[float, Array]:
        try:
            return likelihood(theta)
        except np.linalg.LinAlgError:
            # The line search backs away from a point without a steady-state filter.
            return 1e6, np.zeros_like(theta)

    options = {"maxfun": 150 if len(likelihood.A) <= 30 else 30, "ftol": 1e-5}
    best = minimize(cost, likelihood.start, jac=True, method="L-BFGS-B", bounds=Bounds(-100, 100), options=options).x
    run = likelihood.filter(best)
    states = run.states[likelihood.pieces.scored]
    return run.P + states.T @ states / len(states), *likelihood.covariances(best)


class Filtered(NamedTuple):
    """The predictor's gain, the covariances of its innovations and states, and those themselves."""

    K: Array
    S: Array
    P: Array
    errors: Array
    states: Array


class Likelihood:
    """−2 log L a row and its gradient, as functions of θ = [G, H, q]: Q = G Gᵀ + q² I and R = H Hᵀ, each above a floor.

    θ is in units of the outputs' errors `sd`, and `start` has G along `shape` (n, ny). `residual_sd` sets R's floor.
    """

    def __init__(self, model: Affine, pieces: Pieces, shape: Array, sd: Array, residual_sd: Array) -> None:
        self.A, self.C, self.pieces, self.count = model.A, model.C, pieces, int(pieces.scored.sum())
        self.y, self.forcing = pieces.y - pieces.u @ model.D.T - model.g, pieces.u @ model.B.T + model.f
        self.sd, self.state_sd, self.least = sd, sd / np.linalg.norm(model.C, 2), _LEAST_R * residual_sd**2
        G = shape * sd / self.state_sd
        G *= 0.5 / np.maximum(np.linalg.norm(G, axis=0), 0.5)
        self.start = np.concatenate([G.ravel(), 0.7 * np.eye(len(sd)).ravel(), [0.1]])

    def covariances(self, theta: Array) -> tuple[Array, Array]:
        G, H, q = self._factors(theta)
        return G @ G.T + (q**2 + 1e-6 * self.state_sd.min() ** 2) * np.eye(len(G)), H @ H.T + np.diag(self.least)

    def filter(self, theta: Array) -> Filtered:
        A, C, (Q, R) = self.A, self.C, self.covariances(theta)
        # In these units the Riccati equation is well scaled, however small the noise is.
        unit, sd = self.state_sd.max(), self.sd
        try:
            P = unit**2 * solve_discrete_are(A.T, C.T * unit / sd, Q / unit**2, R / np.outer(sd, sd), balanced=False)
        except ValueError as error:
            raise np.linalg.LinAlgError(error) from error
        S = C @ P @ C.T + R
        K = np.linalg.solve(S, C @ P @ A.T).T
        if radius(A - K @ C) >= 1:
            raise np.linalg.LinAlgError("the Riccati equation's solution does not stabilise the filter")
        states = respond(A - K @ C, np.concatenate([self.pieces.x0[None], (self.forcing + self.y @ K.T)[:-1]]))
        return Filtered(K, S, P, self.y - states @ C.T, states)

    def __call__(self, theta: Array) -> tuple[float, Array]:
        C, (K, S, _, errors, _) = self.C, self.filter(theta)
        closed, inverse, scored = self.A - K @ C, np.linalg.inv(S), errors * self.pieces.scored[..., None]
        spread = np.tensordot(scored, scored, axes=([0, 1], [0, 1])) / self.count
        cost, by_S, weight = 0.0, np.zeros_like(S), np.zeros_like(S)
        for share, kept in ((_JOINT, np.ones_like(S)), (1 - _JOINT, np.eye(len(S)))):
            precision = np.linalg.inv(S * kept)
            cost += share * (np.linalg.slogdet(S * kept / np.outer(self.sd, self.sd))[1] + (precision * spread).sum())
            by_S += share * kept * (precision - precision @ spread @ precision)
            weight += share * precision
        # Backwards through the filter to K, then through dP = closed dP closedᵀ + dQ + K dR Kᵀ.
        adjoint = respond(closed.T, (scored @ weight @ C)[::-1])[::-1]
        by_K = -2 / self.count * np.tensordot(adjoint[1:], errors[:-1], axes=([0, 1], [0, 1]))
        by_P = C.T @ by_S @ C + closed.T @ by_K @ inverse @ C
        by_Q = solve_discrete_lyapunov(closed.T, (by_P + by_P.T) / 2, method="bilinear")
        by_R = by_S - K.T @ by_K @ inverse + K.T @ by_Q @ K
        G, H, q = self._factors(theta)
        by_G, by_H = 2 * by_Q @ G * self.state_sd, self.sd[:, None] * ((by_R + by_R.T) @ H)
        return float(cost), np.concatenate([by_G.ravel(), by_H.ravel(), [2 * q * self.state_sd.min() * by_Q.trace()]])

    def _factors(self, theta: Array) -> tuple[Array, Array, float]:
        ny, n = self.C.shape
        G, H = theta[: n * ny].reshape(n, ny), theta[n * ny : -1].reshape(ny, ny)
        return G * self.state_sd, self.sd[:, None] * H, theta[-1] * self.state_sd.min()


def _pieces(full: Affine, project: Array, y: Array, u: Array) -> Pieces:
    """The longest stretches without a missing input or a long gap.

    The ARX models give each stretch its first state, and stand in for the readings of its short gaps.
    """
    order, gain = len(full.A) // len(full.C), full.A @ full.C.T
    shift = full.A - gain @ full.C

    def state(k: int) -> Array:
        x = np.zeros(len(full.A))
        for j in range(k - order, k):
            x = shift @ x + full.B @ u[j] + full.f + gain @ (y[j] - full.D @ u[j])
        return x

    complete, driven, y = np.isfinite(y.sum(axis=1)), np.isfinite(u.sum(axis=1)), y.copy()
    stretches, start, good, absent = [], None, 0, 0
    for k, (whole, known) in enumerate(zip(complete.tolist(), driven.tolist(), strict=True)):
        absent = 0 if whole else absent + 1
        if start is not None and (not known or absent > _LONGEST_GAP or k - start == _LONGEST_PIECE):
            stretches.append(range(start, k))
            start = None
        if start is None and known and whole and good >= order:
            start = k
        good = good + 1 if whole and known else 0
    stretches = sorted(stretches, key=len, reverse=True)
    longest = len(stretches[0]) if stretches else 1
    stretches = stretches[: _MOST_ROWS // longest]
    shape = longest, max(len(stretches), 1)
    x0, scored = np.zeros((shape[1], len(project))), np.zeros(shape, dtype=bool)
    readings, moves = np.zeros((*shape, y.shape[1])), np.zeros((*shape, u.shape[1]))
    for i, rows in enumerate(stretches):
        for k in (k for k in rows if not complete[k]):
            y[k] = np.where(np.isnan(y[k]), full.C @ state(k) + full.D @ u[k], y[k])
        x0[i] = project @ state(rows.start)
        readings[: len(rows), i], moves[: len(rows), i], scored[: len(rows), i] = y[rows], u[rows], complete[rows]
    return Pieces(x0, readings, moves, scored)
