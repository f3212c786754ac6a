"""Readings that are known only to lie beyond a limit, and logs that may hold them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mhe._base import checks
from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe._base.stamps import Epoch

# A limit that is met by more standard deviations than this says nothing, and its slope would underflow.
DEEPEST = 8.0


@dataclass(frozen=True)
class _Beyond:
    limit: float
    side: ClassVar[int]

    def __post_init__(self) -> None:
        checks.scalar(f"{type(self).__name__}: limit", self.limit)


@dataclass(frozen=True)
class Below(_Beyond):
    """In place of a reading: the sensor, with its noise, gave less than `limit`. Its likelihood is Φ((limit − h)/σ)."""

    side = -1


@dataclass(frozen=True)
class Above(_Beyond):
    """In place of a reading: the sensor, with its noise, gave more than `limit`. Its likelihood is Φ((h − limit)/σ)."""

    side = 1


class Record(NamedTuple):
    """A checked log, a row a sample. `t`, the variances `R` (rows, ny) and `sides` are None where not needed.

    `sides` (rows, ny) is −1 or 1 where `y` holds a limit that the reading lies below or above, and otherwise 0.
    """

    y: Array
    u: Array
    t: Array | None = None
    R: Array | None = None
    sides: Array | None = None
    epoch: Epoch | None = None

    @property
    def numbers(self) -> Array:
        """`y`, with NaN in place of the limits."""
        return self.y if self.sides is None else np.where(self.sides, np.nan, self.y)


def with_sides(check: Callable[[Any], Array], given: Any) -> tuple[Array, Array | None]:
    """What `check` makes of readings among which there may be limits, and the `sides` of those."""
    try:
        return check(given), None
    except InputError:
        found: list[_Beyond] = []
        limits = _mapped(given, lambda item: _limit(item, found))
        if not found:
            raise
    sides = _mapped(given, lambda item: item.side if isinstance(item, _Beyond) else 0)
    return check(limits), np.nan_to_num(check(sides))


def record(y: Any, u: Any, outputs: Sequence[str], inputs: Sequence[str]) -> Record:
    """As `checks.log`, for readings among which there may be limits."""
    y, sides = with_sides(partial(checks.series, "y", names=outputs, missing=True), y)
    return Record(y, checks.inputs_of(y, u, inputs), sides=sides)


def check_limits(sides: Array, R: Array, outputs: Sequence[str], periodic: Collection[str]) -> None:
    """The likelihood of a limit is a factor of its own only for a sensor with independent noise, on a line."""
    for i in np.flatnonzero(np.atleast_2d(sides).any(axis=0)).tolist():
        if outputs[i] in periodic or np.count_nonzero(R[i]) > 1:
            why = "is periodic" if outputs[i] in periodic else "has noise that R correlates with another sensor's"
            raise InputError(f"y: {outputs[i]} {why}, so it cannot be Below or Above a limit; give NaN instead")


def misses(y: Array, sides: Array, expected: Array) -> Array:
    """y − `expected`, but 0 for a limit that the prediction lies beyond."""
    return np.where(sides * (y - expected) < 0, 0, y - expected)


def stand_ins(y: Array, sides: Array, expected: Array, spread: Array, R: Array) -> tuple[Array, Array, float]:
    """Readings and variances (ny,) that act on a Gaussian as the limits in y do: the result has the exact moments.

    The readings were predicted as N(`expected`, `spread`). The numbers are taken first, then the limits in turn. Also
    returns the log of the limits' probability.
    """
    y, variances, mean, spread, log = y.copy(), R.diagonal().copy(), expected.copy(), spread.copy(), 0.0
    for i in sorted(np.flatnonzero(~np.isnan(y)), key=lambda i: sides[i] != 0):
        total = spread[i, i]
        if side := sides[i]:
            depth = min(side * (mean[i] - y[i]) / np.sqrt(total), DEEPEST)
            probability, slope, curvature = tail(depth)
            y[i], log = mean[i] + side * np.sqrt(total) * slope / curvature, log + float(probability)
            variances[i], total = variances[i] + total * (1 / curvature - 1), total / curvature
        gain = spread[:, i] / total
        mean, spread = mean + gain * (y[i] - mean[i]), spread - np.outer(gain, spread[i])
    return y, variances, log


def joined(y: Array, sides: Array) -> list[Any]:
    """The reverse of `with_sides`, for one row."""
    return [Below(v) if side < 0 else Above(v) if side else v for v, side in zip(y.tolist(), sides, strict=True)]


def tail(depth: Any) -> tuple[Any, Any, Any]:
    """log Φ(d), its slope λ = φ/Φ, and minus its curvature λ (λ + d), which lies between 0 and 1."""
    from scipy.special import erfcx, log_ndtr  # not for `import mhe`

    depth = np.minimum(depth, DEEPEST)
    slope = np.sqrt(2 / np.pi) / erfcx(-depth / np.sqrt(2))
    return log_ndtr(depth), slope, np.where(depth < -1e4, 1, np.minimum(slope * (slope + depth), 1))


def _limit(item: Any, found: list[_Beyond]) -> Any:
    if isinstance(item, _Beyond):
        found.append(item)
        return item.limit
    return item


def _mapped(value: Any, function: Callable[[Any], Any]) -> Any:
    """The same nest of dicts, lists, arrays or a pandas table, with `function` applied to each entry. None stays."""
    if value is None:
        return None
    if isinstance(value, Mapping):
        return {key: _mapped(item, function) for key, item in value.items()}
    if hasattr(value, "isna") and hasattr(value, "map"):
        return value.map(function, na_action="ignore")
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_mapped(item, function) for item in value]
    return function(value)
