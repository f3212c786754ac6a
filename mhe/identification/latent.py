"""Choose one order and each output's latent vectors, for the methods "pls", "pcr" and "ls".

The cost is the cross-validated free-run error, with a steep penalty for a one-step error that is clearly worse than
the best.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mhe._base.checks import Array
from mhe.identification import arx, selection
from mhe.identification.selection import Chosen, Errors

ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30)
# A higher order must lower the mean squared error by this share, and by a standard error on top.
_WORTHWHILE = 0.02


class _Scores(NamedTuple):
    """One output's candidates, and their errors."""

    orders: Any
    components: Any
    errors: Errors


def choose(
    signals: Sequence[Array], orders: Sequence[int], components: Sequence[int | None], method: str
) -> list[Chosen]:
    """Each output's model, of one of `orders`. Its `freedom` is its latent vectors, which `components` may fix."""
    scores = [_scored(each, orders, count, method) for each, count in zip(signals, components, strict=True)]
    chosen = []
    for each, output, i in zip(signals, scores, _lowest_good(scores), strict=True):
        order, count = int(output.orders[i]), int(output.components[i])
        blocks = selection.block_moments(each, order)
        total = np.sum(blocks, axis=0)
        fits = [arx.fit(total - ZZ, order * each.shape[1], method).using(count) for ZZ in (0, *blocks)]
        errors = (float(table[:, i].mean()) for table in (output.errors.one_step, output.errors.free_run))
        chosen.append(Chosen(fits[0], fits[1:], count, *errors))
    return chosen


def _scored(signals: Array, orders: Sequence[int], components: int | None, method: str) -> _Scores:
    width, held_out = signals.shape[1], selection.block_moments(signals, max(orders))
    total = np.sum(held_out, axis=0)
    counts = {n: np.array([components]) if components else _counts(n * width, method) for n in orders}
    order_of, count_of = np.concatenate([np.broadcast_arrays(n, counts[n]) for n in orders], axis=1)
    fits = [[arx.fit(total - ZZ, n * width, method).using(counts[n]) for n in orders] for ZZ in held_out]

    def whole(i: Any) -> Array:
        return arx.fit(total, order_of[i] * width, method).using(count_of[i])

    errors = selection.held_out_errors(signals, held_out, fits, whole, lambda errors: _cost(errors).argmin())
    return _Scores(order_of, count_of, errors)


def _cost(errors: Errors) -> Array:
    mean = errors.one_step.mean(axis=0)
    best = mean.argmin()
    doubt = _standard_error((errors.one_step - errors.one_step[:, [best]]) / mean)
    # The more rows there are, the more surely a small loss in the one-step error marks a wrong model.
    penalty = max(5, errors.rows / 100) * np.maximum(np.log(mean / mean[best]) - doubt, 0)
    return np.log(errors.free_run.mean(axis=0)) + penalty


def _lowest_good(scores: Sequence[_Scores]) -> list[int]:
    """Each output's best candidate at the lowest order that is about as good as the best, over all outputs."""
    orders, picks, costs, errors = np.unique(scores[0].orders), [], [], []
    for output in scores:
        cost = _cost(output.errors)
        picks.append([int(np.where(output.orders == n, cost, np.inf).argmin()) for n in orders])
        costs.append(cost[picks[-1]])
        errors.append(output.errors.free_run[:, picks[-1]])
    totals = np.mean(costs, axis=0)
    best = totals.argmin()
    excess = np.mean([(folds - folds[:, [best]]) / folds.mean(axis=0) for folds in errors], axis=0)
    i = np.argmax(totals <= totals[best] + _WORTHWHILE + _standard_error(excess))
    return [pick[i] for pick in picks]


def _counts(size: int, method: str) -> Any:
    """Every small number of latent vectors, then steps of a third, and all of them."""
    if method == "ls":
        return np.array([size])
    return np.unique(np.minimum(np.round((4 / 3) ** np.arange(30)), size)).astype(int)


def _standard_error(by_fold: Array) -> Array:
    return by_fold.std(axis=0, ddof=1) / np.sqrt(selection.FOLDS)
