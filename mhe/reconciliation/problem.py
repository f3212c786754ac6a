"""One set of readings with its balances, and the checks on the arguments that describe it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mhe._base import checks, noise
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.losses import Losses
from mhe.reconciliation.balances import Balances, as_matrix
from mhe.reconciliation.elimination import Matrix, dense, scaled
from mhe.reconciliation.structure import SMALL, Mask


@dataclass(frozen=True, eq=False)
class Problem:
    """`readings`, `sd` and `guess` are (n,), with NaN for none. `correlation` is None for independent errors."""

    balances: Balances
    readings: Array
    sd: Array
    correlation: sparse.csr_array | None
    guess: Array
    lower: Array
    upper: Array
    losses: Losses | None
    level: float
    leaks: bool
    weights: Array | None = None  # of the whitened errors, in reweighted least squares

    @cached_property
    def measured(self) -> Mask:
        return ~np.isnan(self.readings)

    @cached_property
    def root(self) -> Matrix:
        """L (n, n), lower triangular, with L Lᵀ the covariance of the readings; zero for unmeasured variables."""
        sd = np.where(self.measured, self.sd, 0)
        small = max(len(sd), len(self.balances.labels)) <= SMALL
        if self.correlation is None:
            root = np.diag(sd) if small else sparse.diags_array(sd, format="csr")
        else:
            root = scaled(self._by_block(np.linalg.cholesky), sd)
        return scaled(dense(root) if small else root, columns=None if self.weights is None else self.weights**-0.5)

    @cached_property
    def whitener(self) -> sparse.csr_array:
        """L⁻¹ among the measured variables."""
        inverse = np.where(self.measured, 1 / self.sd, 0)
        factors = None if self.weights is None else self.weights**0.5
        if self.correlation is None:
            return scaled(sparse.csr_array((inverse, np.arange(len(inverse)), np.arange(len(inverse) + 1))), factors)
        return scaled(self._by_block(lambda block: noise.whitener(block, np.ones(len(block), bool))), factors, inverse)

    def errors(self, x: Array) -> Array:
        """The whitened adjustments (n,) that lead to x."""
        return self.whitener @ np.where(self.measured, x - self.readings, 0)

    def _by_block(self, operation: Any) -> sparse.csr_array:
        """Apply an operation to each block of correlated readings. The rest is the identity."""
        correlation: Any = self.correlation
        result = sparse.eye_array(len(self.sd), format="lil")
        for block in _blocks(correlation):
            present = block[self.measured[block]]
            if len(present) > 1:
                result[np.ix_(present, present)] = operation(dense(correlation[present][:, present]))
        return result.tocsr()


def per_variable(argument: str, value: Any, names: Sequence[str], default: Array | None = None) -> Array:
    """(n,) from a sequence, or a dict by name or index; NaN or `default` for what is left out."""
    if isinstance(value, Mapping):
        value = keyed(argument, value, names)
    array = checks.vector(argument, value, names, missing=True)
    return array if default is None else np.where(np.isnan(array), default, array)


def keyed(argument: str, given: Mapping[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    """The same dict with each index replaced by its name."""
    named = {
        names[checks.whole(f"{argument}: index", key, maximum=len(names) - 1)]
        if isinstance(key, Integral)
        else key: value
        for key, value in given.items()
    }
    if len(named) < len(given):
        raise InputError(f"{argument}: a variable is given twice, by name and by index")
    return named


def deviations(sd: Any, names: Sequence[str], measured: Mask, default: Array | None = None) -> Array:
    """Checked standard deviations (n,), NaN for the unmeasured variables, whose entries are not looked at."""
    if sd is not None and not isinstance(sd, Mapping) and not hasattr(sd, "to_dict"):
        sd = checks.numbers("sd", sd)
        sd = np.where(measured, sd, np.nan) if sd.shape in ((), measured.shape) else sd
    return _positive("sd", "standard deviation", per_variable("sd", sd, names, default), names, measured)


def correlated(cov: Any, names: Sequence[str], measured: Mask) -> tuple[Array, sparse.csr_array | None]:
    """Standard deviations and correlations from a covariance matrix, or from variances in any of the usual forms."""
    size = len(names)
    if hasattr(cov, "columns") and cov.columns.isin(names).any():
        if not set(cov.columns) == set(cov.index) == set(names):
            raise InputError("cov: expected a data frame with a row and a column named after each variable")
        cov = cov.loc[list(names), list(names)]
    if isinstance(cov, Mapping) or (hasattr(cov, "to_dict") and cov.ndim == 1):
        cov = per_variable("cov", cov, names)
    matrix = as_matrix("cov", cov)
    if matrix.shape not in ((), (size,), (size, size)):
        expected = f"one variance, {size} variances or a {size}×{size} matrix"
        raise InputError(f"cov: expected {expected}, got shape {matrix.shape}")
    variances = matrix.diagonal() if matrix.ndim == 2 else np.broadcast_to(dense(matrix), size)
    sd = np.sqrt(_positive("cov", "variance", variances, names, measured))
    if matrix.ndim < 2:
        return sd, None
    entries = sparse.coo_array(matrix)
    used = measured[entries.row] & measured[entries.col] & (entries.data != 0)
    row, column = entries.row[used], entries.col[used]
    if (row == column).all():
        return sd, None
    correlation = sparse.csr_array((entries.data[used] / sd[row] / sd[column], (row, column)), (size, size))
    check_correlation("cov", correlation, names)
    return sd, correlation


def check_correlation(argument: str, correlation: sparse.csr_array, names: Sequence[str]) -> None:
    for block in _blocks(correlation):
        among = [names[j] for j in block]
        noise.covariance(
            f"{argument}, among {listed(among)}", dense(correlation[block][:, block]), among, definite=True
        )


def limits(bounds: Any, names: Sequence[str], lower: Array, upper: Array) -> tuple[Array, Array]:
    """`lower` and `upper` overridden by a dict of (lower, upper), or by one pair of numbers or of (n,) arrays."""
    if bounds is None:
        return lower, upper
    if isinstance(bounds, Mapping):
        given = checks.bounds("bounds", keyed("bounds", bounds, names), names)
        pairs = [given.get(name, pair) for name, *pair in zip(names, lower, upper, strict=True)]
        return np.array(pairs)[:, 0], np.array(pairs)[:, 1]
    expected = f"bounds: expected a dict of name: (lower, upper), or one such pair of numbers or of {len(names)} values"
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"{expected}, got {bounds!r:.80}")
    if isinstance(bounds, list) and len(names) == 2 and all(isinstance(side, tuple) for side in bounds):
        raise InputError(f"{expected}; a list of pairs could be read either way")
    sides = [checks.numbers("bounds", side) for side in bounds]
    if any(side.shape not in ((), lower.shape) for side in sides):
        raise InputError(f"{expected}, got {bounds!r:.80}")
    lower, upper = (np.where(np.isnan(new), old, new) for new, old in zip(sides, (lower, upper), strict=True))
    for j in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        checks.interval(f"bounds[{names[j]!r}]", (lower[j], upper[j]))
    return lower, upper


def checked_losses(loss: Any, names: Sequence[str]) -> Losses | None:
    """None for least squares."""
    if loss is None:
        return None
    losses = Losses(keyed("loss", loss, names) if isinstance(loss, Mapping) else loss, names)
    return losses if losses.robust.any() else None


def listed(names: Iterable[str], most: int = 12) -> str:
    items = list(names)
    return ", ".join(items[:most]) + (f" and {len(items) - most} more" if len(items) > most else "")


def _positive(argument: str, kind: str, values: Array, names: Sequence[str], measured: Mask) -> Array:
    for j in np.flatnonzero(measured & ~((values > 0) & (values < np.inf)))[:1]:
        if np.isnan(values[j]):
            raise InputError(f"{argument}: {names[j]} has a reading but no {kind}")
        hint = " (use a small one for an exact meter)" if values[j] == 0 else ""
        raise InputError(f"{argument}: the {kind} of {names[j]} is {values[j]:g}; expected a finite one above 0{hint}")
    return np.where(measured, values, np.nan)


def _blocks(correlation: sparse.csr_array) -> list[Any]:
    """The sets of two or more variables whose errors are linked."""
    _, part = csgraph.connected_components(correlation != 0, directed=False)
    return [np.flatnonzero(part == k) for k in np.flatnonzero(np.bincount(part) > 1)]
