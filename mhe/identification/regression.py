"""Partial least squares, principal component regression and least squares, from the moments of the data.

All three need only XᵀX and XᵀY. So cross-validation passes over a log once, and then fits every fold, order and
number of latent vectors at a cost that does not depend on the log's length. scikit-learn's PLS needs the rows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name

METHODS = ("pls", "pcr", "ls")
# A direction with less than this share of the regressors' variance is rounding.
_RANK = 1e-14


class Latent(NamedTuple):
    """A column for each latent vector. The scores T = X `rotations` are orthogonal, with sums of squares `energy`.

    X ≈ T `x_loadings`ᵀ and Y ≈ T `y_loadings`ᵀ.
    """

    weights: Array
    rotations: Array
    x_loadings: Array
    y_loadings: Array
    energy: Array

    def explained(self, x_total: float, y_total: float) -> Array:
        """The % of the sums of squares of X and Y that each latent vector explains, (components, 2)."""
        x, y = ((loadings**2).sum(axis=0) * self.energy for loadings in (self.x_loadings, self.y_loadings))
        return 100 * np.column_stack([x / x_total, y / y_total])


def decompose(XX: Array, XY: Array, method: str, most: int) -> Latent:
    """Up to `most` latent vectors from the centred XᵀX (p, p) and XᵀY (p, m); fewer if the data hold no more."""
    if method == "pls":
        return _kernel_pls(XX, XY, most)
    values, vectors = np.linalg.eigh(XX)
    kept = np.flatnonzero(values > _RANK * np.trace(XX))[::-1][:most]
    values, vectors = values[kept], vectors[:, kept]
    return Latent(vectors, vectors, vectors, XY.T @ vectors / values, values)


def _kernel_pls(XX: Array, XY: Array, most: int) -> Latent:
    """The kernel form of PLS, which deflates XᵀY alone and gives the latent vectors of NIPALS."""
    (p, m), left = XY.shape, XY.copy()
    W, R, P, Q, energy = *(np.zeros((most, size)) for size in (p, p, p, m)), np.zeros(most)
    floor, exhausted, count = _RANK * np.trace(XX), 1e-15 * np.linalg.norm(XY), 0
    for a in range(most):
        w = left[:, 0] if m == 1 else left @ np.linalg.svd(left, full_matrices=False)[2][0]
        # Both projections are needless in exact arithmetic, but late vectors lose their orthogonality without them.
        w = w - W @ w @ W
        length = np.sqrt(w @ w)
        if length <= exhausted:
            break
        w = w / length
        r = w - P @ w @ R
        r -= P @ r @ R
        moved = XX @ r
        squares = r @ moved
        if squares <= floor * (r @ r):
            break
        W[a], R[a], P[a], Q[a], energy[a] = w, r, moved / squares, r @ left / squares, squares
        left -= moved[:, None] * Q[a]
        count += 1
    return Latent(W[:count].T, R[:count].T, P[:count].T, Q[:count].T, energy[:count])


@dataclass(frozen=True, eq=False)
class Regression:
    """Y ≈ X `coefficients` + `intercept`, in the data's units.

    The rest is for the centred and scaled data, with a column a latent vector: the `scores` T, `weights` W,
    `x_loadings` P and `y_loadings` C. `variance` has a row for each: the % of X and of Y that it explains.
    """

    coefficients: Array
    intercept: Array
    scores: Array
    weights: Array
    x_loadings: Array
    y_loadings: Array
    variance: Array

    def predict(self, X: Any) -> Array:
        """Y for the rows of X, in the data's units."""
        names = [f"X_{i}" for i in range(len(self.coefficients))]
        return checks.series("X", X, names) @ self.coefficients + self.intercept


def regress(X: Any, Y: Any, components: int | None = None, method: str = "pls") -> Regression:
    """Regress Y (rows, m) or (rows,) on X (rows, p), each column centred and scaled to unit variance (ddof = 1).

    `method` is "pls", "pcr" or "ls". With all the latent vectors, the default, each of them is least squares.
    """
    check_method(method, components)
    single = np.ndim(Y) == 1
    X, Y = _columns("X", X), _columns("Y", Y)
    if len(X) != len(Y):
        raise InputError(f"Y: expected {len(X)} rows, as X has, got {len(Y)}")
    most = min(X.shape[1], len(X) - 1)
    most = most if components is None else checks.whole("components", components, minimum=1, maximum=most)
    x_scale, y_scale = X.std(axis=0, ddof=1), Y.std(axis=0, ddof=1)
    x, y = (X - X.mean(axis=0)) / x_scale, (Y - Y.mean(axis=0)) / y_scale
    latent = decompose(x.T @ x, x.T @ y, method, most)
    coefficients = latent.rotations @ latent.y_loadings.T * y_scale / x_scale[:, None]
    intercept = Y.mean(axis=0) - X.mean(axis=0) @ coefficients
    return Regression(
        coefficients[:, 0] if single else coefficients,
        intercept[0] if single else intercept,
        x @ latent.rotations,
        latent.weights,
        latent.x_loadings,
        latent.y_loadings,
        latent.explained((x**2).sum(), (y**2).sum()),
    )


def check_method(method: Any, components: Any, known: tuple[str, ...] = METHODS) -> None:
    if not isinstance(method, str) or method not in known:
        raise unknown_name("method", method, known)
    if method in ("ls", "ridge") and components is not None:
        raise InputError(f'components: the method "{method}" has no latent vectors to choose; use "pls" or "pcr"')


def _columns(argument: str, value: Any) -> Array:
    array = checks.numbers(argument, value)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or len(array) < 2 or not array.size or not np.isfinite(array).all():
        raise InputError(f"{argument}: expected two or more rows of finite numbers, got shape {array.shape}")
    constant = np.flatnonzero(np.ptp(array, axis=0) == 0)
    if constant.size:
        raise InputError(f"{argument}: column {constant[0]} is constant, so it cannot be scaled; leave it out")
    return array
