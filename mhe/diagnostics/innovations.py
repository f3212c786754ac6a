"""Tests of the innovations. Those of a well-tuned estimator are white, and as large as it says they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.results import History

# The χ² law of the Ljung-Box statistic needs several readings a lag.
READINGS_A_LAG = 5


@dataclass(frozen=True, eq=False)
class Whiteness:
    """The Ljung-Box test of one sensor's innovations, each divided by its expected standard deviation.

    `autocorrelation[j]` is that at a lag of j + 1 readings; white innovations keep most of them within ±`limit`.
    `statistic` is χ² on len(`autocorrelation`) degrees of freedom. With too few readings, or innovations that never
    vary, the figures are NaN and `passed` is None.
    """

    readings: int
    autocorrelation: Array
    limit: float
    statistic: float
    p_value: float
    passed: bool | None

    def __str__(self) -> str:
        if self.passed is None:
            return f"too little to judge ({self.readings} readings)"
        worst = int(np.argmax(np.abs(self.autocorrelation)))
        return (
            f"{'white' if self.passed else 'not white'} (p = {self.p_value:.2g}; the largest autocorrelation is "
            f"{self.autocorrelation[worst]:.2f}, at lag {worst + 1})"
        )


@dataclass(frozen=True)
class Consistency:
    """The normalised innovation squared, as a mean over the `readings`: `nis` is 1 where Q and R are right.

    Chance alone keeps it within `interval`. Above that the estimator is too sure of itself, and below too cautious.
    `outputs` holds the same test of each sensor alone. Without readings the figures are NaN and `passed` is None.
    """

    readings: int
    nis: float
    interval: tuple[float, float]
    passed: bool | None
    outputs: dict[str, "Consistency"]

    def __str__(self) -> str:
        if self.passed is None:
            return "no readings to judge"
        verdict = "consistent" if self.passed else "too cautious" if self.nis < 1 else "too confident"
        return f"{verdict} (NIS {self.nis:.3g} a reading; expected {self.interval[0]:.3g} to {self.interval[1]:.3g})"


def whiteness(
    innovations: History | Any,
    variances: Any = None,
    *,
    names: Sequence[str] | None = None,
    lags: int = 20,
    skip: int = 0,
    level: float = 0.01,
) -> dict[str, Whiteness]:
    """Test each sensor's innovations for autocorrelation, by name. A slow sensor's lags count its own readings.

    Give a `History`, or the innovations (rows, ny; NaN if missing) with their variances (rows, ny) or covariances
    (rows, ny, ny). `skip` leaves out the first rows. `level` is the chance that white innovations fail.

    The mean is not removed, so a steady offset fails. Under five readings are too few to judge.
    """
    lags, level = checks.whole("lags", lags, minimum=1), _level(level)
    errors, spread, names = _checked(innovations, variances, names, skip)
    standard = _standardised(errors, spread)
    return {name: _ljung_box(e[np.isfinite(e)], lags, level) for name, e in zip(names, standard.T, strict=True)}


def consistency(
    innovations: History | Any,
    variances: Any = None,
    *,
    names: Sequence[str] | None = None,
    skip: int = 0,
    level: float = 0.01,
) -> Consistency:
    """Test the size of the innovations: Σ eᵀ S⁻¹ e is χ² on as many degrees of freedom as there are readings.

    The arguments are as for `whiteness`. From variances alone, the interval allows for correlated sensors.
    """
    level = _level(level)
    errors, spread, names = _checked(innovations, variances, names, skip)
    standard = _standardised(errors, spread)
    present = np.isfinite(standard)
    standard, counts = np.where(present, standard, 0), present.sum(axis=0)
    squares, readings = (standard**2).sum(axis=0), int(counts.sum())
    outputs = {
        name: _chi_square(float(total), int(count), int(count), level, {})
        for name, total, count in zip(names, squares, counts, strict=True)
    }
    if spread.ndim == 3:
        return _chi_square(_joint_squares(standard, spread, present), readings, readings, level, outputs)
    # Satterthwaite: a sum of correlated squares is near a χ² of fewer degrees of freedom.
    shared = present.T.astype(float) @ present
    norms = np.sqrt(squares / np.maximum(counts, 1)) + 1e-300
    correlation = np.clip((standard / norms).T @ (standard / norms) / np.maximum(shared, 1), -1, 1)
    dof = readings**2 / max(readings, float((shared * correlation**2).sum()), 1)
    return _chi_square(float(squares.sum()), readings, dof, level, outputs)


def _checked(innovations: Any, variances: Any, names: Any, skip: int) -> tuple[Array, Array, Sequence[str]]:
    if isinstance(innovations, History):
        if variances is not None:
            raise InputError("variances: a History holds its own, so expected none")
        errors, spread = innovations.innovation, innovations.innovation_cov
        names = innovations.layout.outputs if names is None else names
    else:
        if variances is None:
            raise InputError("variances: expected a History, or innovations together with their variances")
        errors, spread = checks.numbers("innovations", innovations), checks.numbers("variances", variances)
        if errors.ndim == 1 and spread.shape == errors.shape:
            errors, spread = errors[:, None], spread[:, None]
        if errors.ndim != 2 or spread.shape not in (errors.shape, errors.shape + errors.shape[1:]):
            raise InputError(
                "innovations, variances: expected the shapes (rows, ny), and (rows, ny) or (rows, ny, ny); "
                f"got {errors.shape} and {spread.shape}"
            )
        if (_diagonal(spread)[np.isfinite(errors)] <= 0).any():
            raise InputError("variances: expected numbers above 0 wherever there is an innovation")
    ny = errors.shape[1]
    names = [f"y_{i}" for i in range(ny)] if names is None else [names] if isinstance(names, str) else list(names)
    if len(names) != ny or len(set(names)) != ny:
        raise InputError(f"names: expected {ny} different names, one a column, got {names!r:.80}")
    skip = checks.whole("skip", skip)
    return errors[skip:], spread[skip:], names


def _level(level: Any) -> float:
    if checks.scalar("level", level, above=0) >= 1:
        raise InputError(f"level: expected a probability below 1, got {level:g}")
    return float(level)


def _diagonal(spread: Array) -> Array:
    return spread if spread.ndim == 2 else np.diagonal(spread, 0, 1, 2)


def _standardised(errors: Array, spread: Array) -> Array:
    with np.errstate(all="ignore"):
        return errors / np.sqrt(_diagonal(spread))


def _joint_squares(standard: Array, spread: Array, present: Any) -> float:
    """Σ eᵀ S⁻¹ e, from correlations (which have no units), and in blocks so that a long log needs no second copy."""
    total, ny = 0.0, standard.shape[1]
    size = max(1, 2**20 // ny**2)
    for rows in (slice(start, start + size) for start in range(0, len(standard), size)):
        scale, seen = np.sqrt(np.where(present[rows], _diagonal(spread[rows]), 1)), present[rows]
        correlation = spread[rows] / scale[:, :, None] / scale[:, None, :]
        correlation = np.where(seen[:, :, None] & seen[:, None, :], correlation, np.eye(ny))
        try:
            total += float((np.linalg.solve(np.linalg.cholesky(correlation), standard[rows, :, None]) ** 2).sum())
        except np.linalg.LinAlgError as error:
            raise InputError("variances: expected positive definite covariances of the innovations") from error
    return total


def _chi_square(total: float, readings: int, dof: float, level: float, outputs: dict[str, Consistency]) -> Consistency:
    if not readings:
        return Consistency(0, np.nan, (np.nan, np.nan), None, outputs)
    lower, upper = (float(chdtri(dof, tail)) / dof for tail in (1 - level / 2, level / 2))
    return Consistency(readings, total / readings, (lower, upper), lower <= total / readings <= upper, outputs)


def _ljung_box(errors: Array, lags: int, level: float) -> Whiteness:
    # The mean stays in: a steady offset is as much a fault as a slow swing is.
    count, power = len(errors), float(errors @ errors)
    lag = np.arange(1, min(lags, count // READINGS_A_LAG) + 1)
    if not lag.size or not 0 < power < np.inf:
        return Whiteness(count, np.zeros(0), np.nan, np.nan, np.nan, None)
    autocorrelation = np.array([errors[j:] @ errors[:-j] for j in lag]) / power
    statistic = float(count * (count + 2) * (autocorrelation**2 / (count - lag)).sum())
    p_value = float(chdtrc(len(lag), statistic))
    return Whiteness(
        count, autocorrelation, float(np.sqrt(chdtri(1, level) / count)), statistic, p_value, p_value >= level
    )
