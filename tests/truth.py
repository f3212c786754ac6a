"""Small problems with answers that are known without this library."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.integrate import trapezoid

import mhe

WALK_READINGS = [2.0, 4.0, 3.0, 5.0]
WALK_MEANS = [1, 14 / 5, 38 / 13, 143 / 34]
WALK_VARIANCES = [1 / 2, 3 / 5, 8 / 13, 21 / 34]
WALK_SMOOTHED = [57 / 34, 103 / 34, 58 / 17, 143 / 34]
SOLVERS = ["sqp", "rti", "advanced-step", "ipopt"]


def walk(estimator=mhe.MHE, *, continuous=False, **options):
    """An estimator of a scalar random walk, read directly, with Q = R = P0 = 1."""
    x = ca.SX.sym("x")
    model = mhe.Model(x=[x], y={"x": x}, **({"ode": [0]} if continuous else {"next": [x]}))
    return estimator(model, **{"dt": 1, "x0": [0], "P0": 1, "Q": 1, "R": 1, **options})


def reactor(kind=ca.SX):
    """An exothermic tank and a tuning for it."""
    cA, T, Tc, UA = (kind.sym(name) for name in ("cA", "T", "Tc", "UA"))
    rate = 7.2e10 * ca.exp(-8750 / T) * cA
    model = mhe.Model(
        x=[cA, T],
        u=[Tc],
        p=[UA],
        p0={"UA": 5e4},
        ode=[1 - cA - rate, 350 - T + 209.2 * rate + UA / 23900 * (Tc - T)],
        y={"T": T},
        bounds={"cA": (0, 1)},
    )
    return model, {"dt": 0.05, "x0": [0.7, 320], "P0": mhe.sd(0.2, 5), "Q": mhe.sd(0.002, 0.1), "R": 0.25}


def reactor_data(samples=40, seed=0, **options):
    model, tuning = reactor()
    u = np.resize(np.repeat([300.0, 302, 298, 295, 299, 301], 15), samples)
    return model.simulate([0.877, 324.5], u, dt=0.05, Q=tuning["Q"], R=tuning["R"], seed=seed, **options)


@dataclass
class Linear:
    """A random linear system with feedthrough, singular Q, correlated R and missing readings."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    tuning: dict
    u: np.ndarray
    y: np.ndarray

    @classmethod
    def random(cls, seed, n=3, ny=2, samples=45, missing=0.2, feedthrough=True):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(n, n))
        A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
        B, C, D = rng.normal(size=(n, 1)), rng.normal(size=(ny, n)), feedthrough * rng.normal(size=(ny, 1))
        G, H = 0.3 * rng.normal(size=(n, max(n - 1, 1))), 0.3 * rng.normal(size=(ny, ny)) + 0.5 * np.eye(ny)
        L, x0 = rng.normal(size=(n, n)), rng.normal(size=n)
        R = H @ H.T + 0.05 * np.eye(ny)
        x, u, y = x0 + L @ rng.normal(size=n), rng.normal(size=(samples, 1)), []
        for held in u:
            y.append(C @ x + D @ held + np.linalg.cholesky(R) @ rng.normal(size=ny))
            x = A @ x + B @ held + G @ rng.normal(size=G.shape[1])
        y = np.where(rng.random((samples, ny)) < missing, np.nan, y)
        return cls(A, B, C, D, {"dt": 1, "x0": x0, "P0": L @ L.T, "Q": G @ G.T, "R": R}, u, y)

    def estimator(self, kind=mhe.MHE, **options):
        return kind(mhe.Model.linear(self.A, self.B, self.C, self.D), **{**self.tuning, **options})

    def filtered(self):
        """The textbook Kalman filter: means, covariances and innovations."""
        x, P, rows = self.tuning["x0"], self.tuning["P0"], []
        for y, u in zip(self.y, self.u, strict=True):
            seen, innovation = np.isfinite(y), y - self.C @ x - self.D @ u
            C = self.C[seen]
            K = P @ C.T @ np.linalg.inv(C @ P @ C.T + self.tuning["R"][np.ix_(seen, seen)])
            x, P = x + K @ innovation[seen], P - K @ C @ P
            rows.append((x, P, innovation))
            x, P = self.A @ x + self.B @ u, self.A @ P @ self.A.T + self.tuning["Q"]
        return tuple(map(np.array, zip(*rows, strict=True)))

    def smoothed(self):
        """The joint Gaussian of the whole trajectory, conditioned on every reading at once."""
        m, n = len(self.y), len(self.A)
        mean, cov = np.zeros((m, n)), np.zeros((m, n, m, n))
        mean[0], cov[0, :, 0] = self.tuning["x0"], self.tuning["P0"]
        for k in range(1, m):
            mean[k] = self.A @ mean[k - 1] + self.B @ self.u[k - 1]
            for j in range(k):
                cov[k, :, j] = self.A @ cov[k - 1, :, j]
                cov[j, :, k] = cov[k, :, j].T
            cov[k, :, k] = self.A @ cov[k - 1, :, k - 1] @ self.A.T + self.tuning["Q"]
        seen, cov = np.isfinite(self.y).ravel(), cov.reshape(m * n, m * n)
        C, R = np.kron(np.eye(m), self.C)[seen], np.kron(np.eye(m), self.tuning["R"])[np.ix_(seen, seen)]
        K = np.linalg.solve(C @ cov @ C.T + R, C @ cov).T
        mean += (K @ (self.y - mean @ self.C.T - self.u @ self.D.T).ravel()[seen]).reshape(m, n)
        cov = (cov - K @ C @ cov).reshape(m, n, m, n)
        return mean, np.array([cov[k, :, k] for k in range(m)])


def kalman_bank(y, x0, P0, A, C, Q, R, drive=0.0):
    """Textbook Kalman filters, one for each leading index of A, C and `drive` (samples, ..., n). R is diagonal.

    Returns the filtered means, the covariances and the log-likelihoods so far, each with the samples first.
    """
    y, A, C = np.reshape(y, (len(y), -1)), np.asarray(A, float), np.asarray(C, float)
    drive = np.broadcast_to(drive, (len(y), *np.shape(drive)[1:]))
    bank, n = np.broadcast_shapes(A.shape[:-2], C.shape[:-2], drive.shape[1:-1]), A.shape[-1]
    P0, Q = (M if np.ndim(M) == 2 else np.eye(n) * M for M in (P0, Q))
    x, P, likelihood, rows = np.zeros((*bank, n)) + x0, np.zeros((*bank, n, n)) + P0, np.zeros(bank), []
    for readings, push in zip(y, drive, strict=True):
        for i in np.flatnonzero(np.isfinite(readings)):
            c = C[..., i, :]
            link = (P @ c[..., None])[..., 0]
            S, error = (c * link).sum(-1) + np.resize(R, y.shape[1])[i], readings[i] - (c * x).sum(-1)
            x = x + link * (error / S)[..., None]
            P = P - link[..., None] * link[..., None, :] / S[..., None, None]
            likelihood = likelihood - (error**2 / S + np.log(S)) / 2
        rows.append((x, P, likelihood))
        x, P = (A @ x[..., None])[..., 0] + push, A @ P @ A.swapaxes(-1, -2) + Q
    return tuple(map(np.array, zip(*rows, strict=True)))


@dataclass
class Posterior:
    """The exact marginal posterior of constant unknowns, on a grid (points, unknowns) of equal cells."""

    mean: np.ndarray
    sd: np.ndarray
    mode: np.ndarray

    @classmethod
    def on(cls, grid, likelihood, prior_mean, prior_sd):
        grid = np.reshape(grid, (len(grid), -1))
        logs = likelihood - (((grid - prior_mean) / prior_sd) ** 2).sum(axis=1) / 2
        weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
        mean = weights @ grid
        return cls(mean, np.sqrt(weights @ (grid - mean) ** 2), grid[logs.argmax()])


def moment_about_a_bound(mean, variance, lower):
    """E (x − lower)² of a Gaussian that is cut off below `lower`, by quadrature."""
    above = np.linspace(0, 10 * variance / max(lower - mean, variance**0.5), 20001)
    density = np.exp(-above * (above + 2 * (lower - mean)) / (2 * variance))
    return trapezoid(above**2 * density) / trapezoid(density)
