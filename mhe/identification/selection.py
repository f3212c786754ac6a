"""Choose the order and the latent vectors by blocked cross-validation.

Each output's rows are cut into consecutive blocks, and each block is predicted by a fit to the others. A model is
wanted for its free run, but that alone is a poor judge: it is noisy, and under feedback it favours a wrong model. The
one-step error has neither fault, but hardly sees the slow dynamics. So the cost is the free-run error, with a steep
penalty for a one-step error that is clearly worse than the best.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from mhe._base.checks import Array
from mhe.identification import arx
from mhe.identification.record import bridged

ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30)
FOLDS = 5
_LONGEST_RUN, _LONGEST_TRIAL = 400, 5000
# Errors below this share of an output's variance are rounding, and count as equal.
_ROUNDING = 1e-12
# A higher order must lower the mean squared error by this share, and by a standard error on top.
_WORTHWHILE = 0.02


class Scores(NamedTuple):
    """One output's candidates, and their held-out mean squared errors (folds, candidates) over `rows` rows in all."""

    orders: Any
    components: Any
    one_step: Array
    free_run: Array
    rows: int

    def errors(self, order: int, components: int) -> tuple[float, float]:
        """One candidate's one-step and free-run errors."""
        i = np.flatnonzero((self.orders == order) & (self.components == components))[0]
        return float(self.one_step[:, i].mean()), float(self.free_run[:, i].mean())

    def cost(self) -> Array:
        mean = self.one_step.mean(axis=0)
        best = mean.argmin()
        doubt = _standard_error((self.one_step - self.one_step[:, [best]]) / mean)
        # The more rows there are, the more surely a small loss in the one-step error marks a wrong model.
        penalty = max(5, self.rows / 100) * np.maximum(np.log(mean / mean[best]) - doubt, 0)
        return np.log(self.free_run.mean(axis=0)) + penalty


def cross_validate(signals: Array, orders: Sequence[int], components: int | None, method: str) -> Scores:
    """Score each of `orders` with `components` latent vectors, or with a range of them."""
    width, highest = signals.shape[1], max(orders)
    rows, held_out = arx.usable(signals, highest), block_moments(signals, highest)
    total, filled = np.sum(held_out, axis=0), bridged(signals)
    counts = {n: np.array([components]) if components else _counts(n * width, method) for n in orders}
    candidates = np.concatenate([np.broadcast_arrays(n, counts[n]) for n in orders], axis=1)
    # fits[fold][i] holds the parameters of orders[i], with a column for each count.
    fits = [[arx.fit(total - ZZ, n * width, method).using(counts[n]) for n in orders] for ZZ in held_out]
    one_step = np.array([np.hstack([_one_step(held_out[i], each) for each in fits[i]]) for i in range(FOLDS)])

    def scored(length: int) -> Scores:
        runs = [_Runs(signals, filled, block, length, highest) for block in np.array_split(rows, FOLDS)]
        squares = np.array([np.hstack([runs[i].squares(each) for each in fits[i]]) for i in range(FOLDS)])
        free_run = squares / np.mean([run.scored.sum() for run in runs])
        return Scores(candidates[0], candidates[1], one_step + _ROUNDING, free_run + 100 * _ROUNDING, len(rows))

    def radius(candidate: Any) -> float:
        order, count = candidates[:, candidate]
        poles = np.roots(arx.denominator(arx.fit(total, order * width, method).using(count), width))
        return float(np.abs(poles).max(initial=0))

    # A long run would favour any stable model over the true one of an unstable plant. Short runs decide which it is.
    longest, short = _run_length(0, len(rows)), _run_length(radius(one_step.mean(axis=0).argmin()), len(rows))
    if short < longest and radius((scores := scored(short)).cost().argmin()) > 1:
        return scores
    return scored(longest)


def choose(scores: Sequence[Scores]) -> tuple[int, list[int]]:
    """The lowest order that is about as good as the best, over all outputs, and each output's latent vectors."""
    orders, picks, costs, errors = np.unique(scores[0].orders), [], [], []
    for output in scores:
        cost = output.cost()
        best_of_each = [np.where(output.orders == n, cost, np.inf).argmin() for n in orders]
        picks.append(output.components[best_of_each])
        costs.append(cost[best_of_each])
        errors.append(output.free_run[:, best_of_each])
    totals = np.mean(costs, axis=0)
    best = totals.argmin()
    excess = np.mean([(folds - folds[:, [best]]) / folds.mean(axis=0) for folds in errors], axis=0)
    i = np.argmax(totals <= totals[best] + _WORTHWHILE + _standard_error(excess))
    return int(orders[i]), [int(pick[i]) for pick in picks]


def block_moments(signals: Array, order: int) -> list[Array]:
    """`arx.moments` of each block."""
    return [arx.moments(signals, block, order) for block in np.array_split(arx.usable(signals, order), FOLDS)]


def trial_inputs(u: Array, radius: float) -> Array:
    """The data's inputs as (rows, runs, nu), to compare models by: one run, or short ones for an unstable model."""
    u = np.nan_to_num(u[np.isfinite(u).any(axis=1)][:_LONGEST_TRIAL])
    length = len(u) if radius <= 1 else _run_length(radius, len(u))
    return u[: len(u) // length * length].reshape(-1, length, u.shape[1]).swapaxes(0, 1)


def scatter(blocks: Sequence[Array], order: int, components: int, method: str, runs: Array) -> float:
    """How far leaving out a block typically moves the response to `runs`, in mean square."""
    width, total = 1 + runs.shape[-1], np.sum(blocks, axis=0)

    def response(ZZ: Array) -> Array:
        parameters = arx.fit(ZZ, order * width, method).using(components)
        a = arx.denominator(parameters, width)
        return np.sum([lfilter(parameters[2 + j :: width], a, runs[..., j], axis=0) for j in range(width - 1)], axis=0)

    with np.errstate(over="ignore", invalid="ignore"):
        whole = response(total)
        moves = [np.mean((response(total - ZZ) - whole) ** 2) for ZZ in blocks]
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


def _one_step(ZZ: Array, parameters: Array) -> Array:
    """The mean squared residual of each column of `parameters`, on the rows that `ZZ` sums up."""
    weights = np.vstack([np.ones(parameters.shape[1]), -parameters])
    return np.maximum((weights * (ZZ[: len(weights), : len(weights)] @ weights)).sum(axis=0) / ZZ[1, 1], 0)


def _counts(size: int, method: str) -> Any:
    """Every small number of latent vectors, then steps of a third, and all of them."""
    if method == "ls":
        return np.array([size])
    return np.unique(np.minimum(np.round((4 / 3) ** np.arange(30)), size)).astype(int)


def _standard_error(by_fold: Array) -> Array:
    return by_fold.std(axis=0, ddof=1) / np.sqrt(FOLDS)
