"""Free runs, Gramians and balanced truncation of x(k+1) = A x + B u, y = C x."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from mhe._base.checks import Array

# A Hankel value below this share of the largest is rounding: its state is uncontrollable or unobservable.
NEGLIGIBLE = 1e-11


def respond(A: Array, forcing: Array) -> Array:
    """x(0) = forcing(0), x(k) = A x(k−1) + forcing(k), for `forcing` of shape (rows, ..., n).

    Each pass doubles the number of past rows summed, so a log takes log₂(rows) matrix products and no loop over rows.
    """
    x, power, shift = forcing.copy(), A.T, 1
    while shift < len(x) and np.abs(power).max() > 1e-100:
        past = x[:-shift]
        x[shift:] += (past.reshape(-1, len(A)) @ power).reshape(past.shape)
        power, shift = power @ power, 2 * shift
    return x


def radius(A: Array) -> float:
    """The largest modulus of a pole."""
    return float(np.abs(np.linalg.eigvals(A)).max())


def discount(A: Array) -> float:
    """1 for a stable A. Otherwise an α beyond every pole, so that A/α has Gramians in which those poles dominate."""
    # Rounding moves clustered poles, so take them from both of the forms that `balance` will iterate on.
    largest = max(radius(schur(A)[0]), radius(schur(A.T)[0]))
    return 1.0 if largest < 1 - 1e-7 else largest + max(1e-3, largest - 1)


def gramian_root(A: Array, B: Array) -> Array:
    """L (n, n) such that W = L Lᵀ solves the Lyapunov equation W = A W Aᵀ + B Bᵀ, for a stable A.

    This is Smith's squared iteration on the factor. Factoring W itself would lose the small Hankel values.
    """
    # Squaring the Schur form keeps the poles exact, where rounding could push a cluster out of the unit circle.
    power, basis = schur(A)
    L = np.hstack([basis.T @ B, np.zeros_like(A)])
    for _ in range(64):
        L = np.transpose(np.linalg.qr(np.hstack([L, power @ L]).T, mode="r"))
        power = power @ power
        if np.abs(power).max() < 1e-18:
            break
    return basis @ L


class Balance(NamedTuple):
    """The Hankel values, and the maps z = `project` x and x ≈ `lift` z for the states that are not negligible."""

    hankel: Array
    project: Array
    lift: Array

    def truncate(self, A: Array, B: Array, C: Array, states: int) -> tuple[Array, Array, Array]:
        project, lift = self.project[:states], self.lift[:, :states]
        return project @ A @ lift, project @ B, C @ lift


def balance(A: Array, B: Array, C: Array) -> Balance:
    """Square-root balancing, which also takes a model that is not minimal. An unstable A is discounted first."""
    alpha = discount(A)
    reach, see = gramian_root(A / alpha, B), gramian_root(A.T / alpha, C.T)
    left, hankel, right = np.linalg.svd(see.T @ reach)
    kept = hankel > NEGLIGIBLE * hankel[0]
    weights = hankel[kept] ** -0.5
    project, lift = (see @ left[:, kept] * weights).T, reach @ right[kept].T * weights
    # The sign of a singular vector is arbitrary. Fixing it makes the matrices repeatable.
    seen = C @ lift
    signs = np.where(seen[np.abs(seen).argmax(axis=0), np.arange(len(weights))] < 0, -1.0, 1.0)
    return Balance(hankel, signs[:, None] * project, lift * signs)
