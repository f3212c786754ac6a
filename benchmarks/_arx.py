"""The ARX models that `mhe.identify` is compared with, written apart from it. Each has one output and a constant."""

import numpy as np
from scipy.signal import lfilter, lfiltic

from mhe._base.checks import Array

ORDERS = (1, 2, 3, 4, 6, 8, 10, 15, 20)
STRENGTHS = 10.0 ** np.arange(-4, 3.1, 0.5)


def plain(y: Array, u: Array, fitted: int) -> Array:
    """The free run from row `fitted` on of ARX(10), by least squares on the rows before."""
    return free_run(fits(y[:fitted], u[:fitted], 10, np.zeros(1))[0], y, u, fitted)


def ridge(y: Array, u: Array, fitted: int, by_free_run: bool = True) -> Array:
    """The same with a ridge. Its order and strength are those that best predict the last quarter of the fitted rows."""
    part, errors = 3 * fitted // 4, {}
    for order in (n for n in ORDERS if n <= part // 4):
        for strength, theta in zip(STRENGTHS, fits(y[:part], u[:part], order, STRENGTHS), strict=True):
            if by_free_run:
                run = free_run(theta, y[:fitted], u[:fitted], part)
            else:
                run = theta[0] + _lagged(y[:fitted], u[:fitted], order)[part - order :] @ theta[1:]
            errors[order, strength] = np.nan_to_num(np.mean((run - y[part:fitted]) ** 2), nan=np.inf)
    order, strength = min(errors, key=lambda key: errors[key])
    return free_run(fits(y[:fitted], u[:fitted], order, np.array([strength]))[0], y, u, fitted)


def fits(y: Array, u: Array, order: int, strengths: Array) -> Array:
    """A row [c, a₁, b₁, a₂, b₂, ...] for each strength. The constant is not penalised."""
    X, target = _lagged(y, u, order), y[order:]
    left, values, right = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    factors = np.where(values > 1e-10 * values[0], values / (values**2 + strengths[:, None] + 1e-300), 0)
    slopes = factors * (target @ left) @ right
    return np.column_stack([target.mean() - slopes @ X.mean(axis=0), slopes])


def free_run(theta: Array, y: Array, u: Array, start: int) -> Array:
    """From the readings before row `start`."""
    a, *b = theta[1:].reshape(-1, 1 + u.shape[1]).T
    forcing = theta[0] + sum(lfilter([0, *taps], 1, column) for taps, column in zip(b, u.T, strict=True))
    denominator = np.append(1, -a)
    return lfilter([1], denominator, forcing[start:], zi=lfiltic([1], denominator, y[:start][::-1]))[0]


def _lagged(y: Array, u: Array, order: int) -> Array:
    signals = np.column_stack([y, u])
    return np.hstack([signals[order - lag : len(y) - lag] for lag in range(1, order + 1)])
