"""Test whether an input and an output move together within one row, beyond what the past explains.

Either the input acts faster than the sampling, or a controller sets it from that row's reading. No statistic tells the
two apart, but their signs do: a controller pushes against the plant's response, and a fast path nearly always with it.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.special import stdtr

from mhe._base.checks import Array
from mhe.identification import arx
from mhe.identification.record import Record

# The chance of a false alarm, for all pairs together.
_LEVEL = 1e-3
# A path that explains less of the one-step error than this share is not worth a word, however sure it is.
_WORTHWHILE = 0.05
_HIGHEST_ORDER, _MOST_ROWS = 10, 20_000


def same_row(record: Record, models: list[Array]) -> tuple[tuple[str, str, str], ...]:
    """(output, input, "feedthrough" or "feedback") for each pair that does. `models` are ARX fits without u(k)."""
    width, level = 1 + len(record.inputs), _LEVEL / len(record.inputs) / len(models)
    direct = np.array([_direct(np.column_stack([y, record.u]), level) for y in record.y.T])
    later = np.array([_response(parameters, width) for parameters in models])
    # A loop with any effect has a gain that is not small beside one. An input that mostly rests is in no loop.
    against = (direct * later < 0) & (np.abs(later) > 0.25 * np.abs(direct))
    moves = np.diff(record.u, axis=0)
    controlled = against.any(axis=0) & ((np.abs(moves) > 0).sum(axis=0) > 0.5 * np.isfinite(moves).sum(axis=0))
    return tuple(
        (record.outputs[i], record.inputs[j], "feedback" if controlled[j] else "feedthrough")
        for i, j in np.argwhere(direct).tolist()
    )


def _direct(signals: Array, level: float) -> Array:
    """The coefficient of each u(k) in a least-squares ARX model; 0 where it is insignificant or slight."""
    width = signals.shape[1]
    depth = np.where(np.isfinite(signals).all(axis=1), arx.history(signals), -1)
    order = next((n for n in range(_HIGHEST_ORDER, 0, -1) if (depth >= n).sum() >= 3 * (n + 1) * width), 0)
    found = np.zeros(width - 1)
    if not order:
        return found
    rows = np.flatnonzero(depth >= order)[:_MOST_ROWS]
    past, values, _ = np.linalg.svd(arx.regressors(signals, rows, order), full_matrices=False)
    past = past[:, values > 1e-9 * values[0]]
    news = signals[rows] - past @ (past.T @ signals[rows])
    y, leverage, freedom = news[:, 0], (past**2).sum(axis=1), len(rows) - past.shape[1] - width + 1
    if y @ y < 1e-12 * len(rows):
        return found
    moving = np.flatnonzero((news[:, 1:] ** 2).mean(axis=0) > 1e-12)
    u = news[:, 1 + moving]
    inverse = np.linalg.pinv(u, rtol=1e-7)
    slopes = inverse @ y
    errors, leverage = y - u @ slopes, leverage + (u * inverse.T).sum(axis=1)
    # A few large steps decide the slope, and a model errs most just then: hence the larger of two variances.
    plain = (inverse**2).sum(axis=1) * (errors @ errors) / freedom
    robust = inverse**2 @ (errors**2 / np.maximum(1 - leverage, 1e-3))
    chance = 2 * stdtr(freedom, -np.abs(slopes) / np.sqrt(np.maximum(plain, robust) + 1e-300))
    explained = slopes**2 / (inverse**2).sum(axis=1)
    found[moving] = np.where((chance < level) & (explained > _WORTHWHILE * (errors @ errors + explained)), slopes, 0)
    return found


def _response(parameters: Array, width: int) -> Array:
    """The farthest point of each input's step response, over its first rows."""
    a = arx.denominator(parameters, width)
    steps = np.array([lfilter(parameters[1 + j :: width], a, np.ones(40)) for j in range(1, width)])
    return steps[np.arange(width - 1), np.abs(steps).argmax(axis=1)]
