"""One output's ARX model, y(k) = c + Σⱼ (aⱼ y(k−j) + bⱼᵀ u(k−j)) + e(k).

`signals` is (rows, 1 + nu): the output, then the inputs. The parameters are [c, a₁, b₁, a₂, b₂, ...], so that the
regressors of a lower order are the first columns of a higher one's.
"""

from typing import Any, NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe.identification.regression import decompose

_CHUNK = 4096


def history(signals: Array) -> Any:
    """How many complete rows come directly before each row; −1 where the row's own output is missing."""
    index = np.arange(len(signals))
    last_gap = np.maximum.accumulate(np.where(np.isnan(signals).any(axis=1), index, -1))
    return np.where(np.isnan(signals[:, 0]), -1, index - 1 - np.append(-1, last_gap[:-1]))


def usable(signals: Array, order: int) -> Any:
    """The rows whose equation touches no gap."""
    return np.flatnonzero(history(signals) >= order)


def regressors(signals: Array, rows: Any, order: int) -> Array:
    """[1, y(k−1), u(k−1), ..., y(k−order), u(k−order)] for each k in `rows`."""
    lagged = signals[rows[:, None] - np.arange(1, order + 1)]
    return np.hstack([np.ones((len(rows), 1)), lagged.reshape(len(rows), order * signals.shape[1])])


def moments(signals: Array, rows: Any, order: int) -> Array:
    """ZᵀZ for Z = [y(k), regressors], summed in chunks so that memory does not grow with the log."""
    total = np.zeros((2 + order * signals.shape[1],) * 2)
    for start in range(0, len(rows), _CHUNK):
        chunk = rows[start : start + _CHUNK]
        Z = np.hstack([signals[chunk, :1], regressors(signals, chunk, order)])
        total += Z.T @ Z
    return total


class Fits(NamedTuple):
    """Column a of `parameters` is the model with a latent vectors, from 0 up. `variance` is as in `Identified`."""

    parameters: Array
    variance: Array

    def using(self, components: Any) -> Array:
        """The parameters for a count, or several. Beyond the rank of the data, more latent vectors change nothing."""
        return self.parameters[:, np.minimum(components, len(self.variance))]


def centred(ZZ: Array, size: int) -> tuple[float, Array, Array]:
    """The count, the means and the centred `moments` of [y(k), 1] and the first `size` lagged signals."""
    count, means = ZZ[1, 1], ZZ[1, : size + 2] / ZZ[1, 1]
    return count, means, ZZ[: size + 2, : size + 2] - count * np.outer(means, means)


def fit(ZZ: Array, size: int, method: str) -> Fits:
    """Regress on the first `size` lagged signals, from `moments`."""
    count, means, spread = centred(ZZ, size)
    XX = np.ascontiguousarray(spread[2:, 2:])
    latent = decompose(XX, spread[2:, :1], method, min(size, int(count) - 1))
    slopes = np.hstack([np.zeros((size, 1)), np.cumsum(latent.rotations * latent.y_loadings, axis=1)])
    variance = latent.explained(np.trace(XX), max(spread[0, 0], 1e-300))
    return Fits(np.vstack([means[0] - means[2:] @ slopes, slopes]), variance)


def denominator(parameters: Array, width: int) -> Array:
    """[1, −a₁, −a₂, ...], whose roots are the poles. `width` is 1 + nu."""
    return np.append(1, -parameters[1::width])


def radius(parameters: Array, width: int) -> float:
    """The largest modulus of a pole."""
    return float(np.abs(np.roots(denominator(parameters, width))).max(initial=0))


def reflected(parameters: Array, width: int) -> Array:
    """The model with each pole p outside the unit circle moved to 1/p̄, and the same amplitude at every frequency."""
    poles = np.roots(denominator(parameters, width)).astype(complex)
    outside = np.abs(poles) > 1
    if not outside.any():
        return parameters
    changed = parameters / np.abs(poles[outside]).prod()
    poles[outside] = 1 / poles[outside].conj()
    changed[1::width] = -np.poly(poles).real[1:]
    return changed
