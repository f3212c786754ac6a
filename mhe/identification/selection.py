"""Blocked cross-validation of ARX models.

Each output's rows are cut into consecutive blocks, and each block is predicted by a fit to the others. A model is
wanted for its free run, but that alone is a poor judge: it is noisy, and under feedback it favours a wrong model. The
one-step error has neither fault, but hardly sees the slow dynamics. So both are measured.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from mhe._base.checks import Array
from mhe.identification import arx
from mhe.identification.record import bridged

FOLDS = 5
_LONGEST_RUN, _LONGEST_TRIAL = 400, 5000
# Errors below this share of an output's variance are rounding, and count as equal.
_ROUNDING = 1e-12
# A stable model of an unstable plant leaves more of the variance than this, or has this many times the one-step error.
_EXPLAINED, _NEARLY = 0.1, 3

# For each fold, the candidates' parameters as the columns of one array an order.
Candidates = Sequence[Sequence[Array]]


class Chosen(NamedTuple):
    """One output's `parameters`, the same without each of the blocks, and its held-out mean squared errors."""

    parameters: Array
    folds: list[Array]
    freedom: float
    one_step: float
    free_run: float


class Errors:
    """The held-out mean squared errors (folds, candidates) over `rows` rows in all, with free runs of `length` rows."""

    def __init__(self, signals: Array, held_out: Sequence[Array], fits: Candidates, length: int) -> None:
        order, filled = (len(held_out[0]) - 2) // signals.shape[1], bridged(signals)
        rows = arx.usable(signals, order)
        self.rows, self._held_out = len(rows), held_out
        self._runs = [_Runs(signals, filled, block, length, order) for block in np.array_split(rows, FOLDS)]
        self.one_step, self.free_run = self.of(fits)

    def of(self, fits: Candidates) -> tuple[Array, Array]:
        """The one-step and the free-run errors of any candidates."""
        squares = [np.hstack([run.squares(each) for each in fold]) for run, fold in zip(self._runs, fits, strict=True)]
        free_run = np.array(squares) / np.mean([run.scored.sum() for run in self._runs])
        return _one_step(self._held_out, fits) + _ROUNDING, free_run + 100 * _ROUNDING


def held_out_errors(
    signals: Array,
    held_out: Sequence[Array],
    fits: Candidates,
    whole: Callable[[Any], Array],
    best: Callable[[Errors], Any],
) -> Errors:
    """Score `fits` on the blocks whose moments are `held_out`. `whole(i)` is candidate i, fitted to every block."""
    rows, width = round(sum(ZZ[1, 1] for ZZ in held_out)), signals.shape[1]
    sharpest = whole(_one_step(held_out, fits).mean(axis=0).argmin())
    # A long run would favour any stable model over the true one of an unstable plant. Short runs decide which it is.
    longest, short = _run_length(0, rows), _run_length(arx.radius(sharpest, width), rows)
    long = Errors(signals, held_out, fits, longest)
    if short >= longest:
        return long
    brief = Errors(signals, held_out, fits, short)
    steady, unstable = best(long), best(brief)
    # The best predictor of a stable plant can be unstable too, as where a reading is a mean over its row. But then the
    # inputs alone explain the readings, with a model that predicts nearly as well.
    one_step = long.one_step.mean(axis=0)
    explained = long.free_run[:, steady].mean() < _EXPLAINED and one_step[steady] < _NEARLY * one_step[unstable]
    return brief if arx.radius(whole(unstable), width) > 1 and not explained else long


def block_moments(signals: Array, order: int) -> list[Array]:
    """`arx.moments` of each block."""
    return [arx.moments(signals, block, order) for block in np.array_split(arx.usable(signals, order), FOLDS)]


def trial_inputs(u: Array, radius: float) -> Array:
    """The data's inputs as (rows, runs, nu), to compare models by: one run, or short ones for an unstable model."""
    u = np.nan_to_num(u[np.isfinite(u).any(axis=1)][:_LONGEST_TRIAL])
    length = len(u) if radius <= 1 else _run_length(radius, len(u))
    return u[: len(u) // length * length].reshape(-1, length, u.shape[1]).swapaxes(0, 1)


def scatter(chosen: Chosen, runs: Array) -> float:
    """How far leaving out a block typically moves the response to `runs`, in mean square."""
    width = 1 + runs.shape[-1]

    def response(parameters: Array) -> Array:
        a = arx.denominator(parameters, width)
        return np.sum([lfilter(parameters[2 + j :: width], a, runs[..., j], axis=0) for j in range(width - 1)], axis=0)

    with np.errstate(over="ignore", invalid="ignore"):
        whole = response(chosen.parameters)
        moves = [np.mean((response(fold) - whole) ** 2) for fold in chosen.folds]
    return float(np.median(np.fmin(moves, 1)))


class _Runs:
    """Free runs of `length` rows, each from the readings before a row of `block`. One ends early at a missing input."""

    def __init__(self, signals: Array, filled: Array, block: Any, length: int, order: int) -> None:
        count, last = max(8, 2 * _LONGEST_RUN // length), block[-1]
        rows = block[np.unique(np.arange(count) * len(block) // count), None] + np.arange(length)
        inside = np.minimum(rows, last)
        driven = np.logical_and.accumulate(np.isfinite(signals[inside - 1, 1:]).all(axis=-1), axis=1)
        self.scored = driven & (rows <= last) & np.isfinite(signals[inside, 0])
        # A free run does not depend on the readings along the way, so any filling of their gaps is exact.
        unique, self._index = np.unique(inside, return_inverse=True)
        self._y, self._regressors = filled[unique, 0], arx.regressors(filled, unique, order)
        self._width = signals.shape[1]

    def squares(self, parameters: Array) -> Array:
        """The sum of squared errors for each column of `parameters`: the residuals, passed through 1/A(q)."""
        residuals = self._y - parameters.T @ self._regressors[:, : len(parameters)].T
        with np.errstate(over="ignore", invalid="ignore"):
            sums = [
                (lfilter([1.0], arx.denominator(column, self._width), row[self._index])[self.scored] ** 2).sum()
                for column, row in zip(parameters.T, residuals, strict=True)
            ]
        return np.fmin(sums, 1e100)


def _run_length(radius: float, rows: int) -> int:
    """As long as a block, or for an unstable model only until an error has grown threefold."""
    return max(2, int(min(_LONGEST_RUN, rows // FOLDS, np.log(3) / np.log(radius) if radius > 1 else np.inf)))


def _one_step(held_out: Sequence[Array], fits: Candidates) -> Array:
    """Each candidate's mean squared residual, on the rows that each of `held_out` sums up."""

    def squares(ZZ: Array, parameters: Array) -> Array:
        weights = np.vstack([np.ones(parameters.shape[1]), -parameters])
        return np.maximum((weights * (ZZ[: len(weights), : len(weights)] @ weights)).sum(axis=0) / ZZ[1, 1], 0)

    return np.array([np.hstack([squares(ZZ, each) for each in fold]) for ZZ, fold in zip(held_out, fits, strict=True)])
