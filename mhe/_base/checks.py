"""Turn users' arguments into checked arrays, or raise an `InputError` that names the argument."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from mhe._base import stamps
from mhe._base.errors import InputError, unknown_name

Array: TypeAlias = NDArray[np.float64]
Bounds: TypeAlias = Mapping[str, tuple[float | None, float | None]]
SYMBOLIC_NOISE = (
    "For noise that depends on the state, multiply a parameter by that expression in the model, and give it "
    "estimate={NAME: mhe.Noise(sd)}; for a variance that changes, use update(y, R=) or predict(u, Q=)"
)


def numbers(argument: str, value: Any) -> Array:
    """A new float array. None becomes NaN; text, complex numbers and CasADi symbols are refused."""
    if _is_symbolic(value):
        advice = f". {SYMBOLIC_NOISE}" if argument in ("Q", "R", "sd") else ""
        raise InputError(f"{argument}: expected real numbers, got the symbolic expression {value!s:.60}{advice}")
    try:
        raw = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
        if raw.dtype.kind in "biuf":
            return raw.astype(float)
        if raw.dtype.kind == "O" and not any(isinstance(item, str | bytes) for item in raw.flat):
            return raw.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument}: expected real numbers in a regular shape, got {value!r:.80}") from error
    raise InputError(f"{argument}: expected real numbers, got {value!r:.80}")


def scalar(argument: str, value: Any, *, minimum: float = -math.inf, above: float = -math.inf) -> float:
    """A finite number that is at least `minimum` and more than `above`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{argument}: expected a finite number, got {value!r:.80}")
    number = float(value)
    if number < minimum or number <= above:
        expected = f"of at least {minimum:g}" if number < minimum else f"above {above:g}"
        raise InputError(f"{argument}: expected a number {expected}, got {number:g}")
    return number


def span(argument: str, value: Any) -> float:
    """A positive length of time. A duration, such as a `timedelta`, is taken in seconds."""
    return scalar(argument, stamps.duration(argument, value), above=0)


def whole(argument: str, value: Any, *, minimum: int = 0, maximum: float = math.inf) -> int:
    """A whole number from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not minimum <= int(value) <= maximum:
        span = f"of at least {minimum}" if math.isinf(maximum) else f"from {minimum} to {maximum:.0f}"
        raise InputError(f"{argument}: expected a whole number {span}, got {value!r:.80}")
    return int(value)


def flag(argument: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{argument}: expected True or False, got {value!r:.80}")
    return bool(value)


def choice(argument: str, value: Any, presets: Mapping[str, Callable[[], Any]], method: str) -> Any:
    """The object that a string is short for, or the caller's own object if it has `method`."""
    if isinstance(value, str):
        if value not in presets:
            raise unknown_name(argument, value, presets)
        return presets[value]()
    if isinstance(value, type) or not callable(getattr(value, method, None)):
        raise InputError(
            f"{argument}: expected one of {', '.join(presets)} or an object with a `{method}` method, got {value!r:.80}"
        )
    return value


def by_name(argument: str, values: Mapping[str, Any], names: Sequence[str], default: Any = ...) -> list[Any]:
    """The values in the order of `names`. Without a `default`, every name must be there."""
    known = set(names)
    for name in values:
        if name not in known:
            raise unknown_name(argument, name, names)
    absent = [name for name in names if name not in values]
    if absent and default is ...:
        raise InputError(f"{argument}: no value for {', '.join(absent)}")
    return [values.get(name, default) for name in names]


def vector(argument: str, value: Any, names: Sequence[str], *, missing: bool = False) -> Array:
    """One finite number for each name, from a sequence or a dict. With `missing`, NaN and None are allowed."""
    if value is None:
        if names and not missing:
            raise InputError(f"{argument}: expected values for {_listed(names)}, got none")
        return np.full(len(names), np.nan)
    if _is_labelled(getattr(value, "index", None), names):
        value = value.to_dict()
    if isinstance(value, Mapping):
        value = by_name(argument, value, names, np.nan if missing else ...)
    array = numbers(argument, value)
    if array.size != len(names) or (array.size and array.size != max(array.shape, default=1)):
        raise InputError(f"{argument}: expected {len(names)} values ({_listed(names)}), got shape {array.shape}")
    array = array.ravel()
    _require_finite(argument, array, names, missing)
    return array


def series(argument: str, value: Any, names: Sequence[str], *, missing: bool = False) -> Array:
    """A (rows, len(names)) array from an array, a dict of columns, a list of dicts or a data frame."""
    if _is_labelled(getattr(value, "columns", None), names):
        # pandas 2 refuses NaN as the filler of an integer column, even where there is nothing to fill.
        fill = {name: {"na_value": np.nan} if value[name].isna().to_numpy().any() else {} for name in value.columns}
        value = {name: value[name].to_numpy(**fill[name]) for name in value.columns if name in names}
    if isinstance(value, Mapping):
        columns = [numbers(argument, column) for column in by_name(argument, value, names, None if missing else ...)]
        shapes = {column.shape for column in columns if column.ndim}
        if len(shapes) != 1:
            raise InputError(f"{argument}: expected columns of one length, got shapes {sorted(shapes)}")
        value = np.stack(np.broadcast_arrays(*columns), axis=-1)
    elif isinstance(value, list | tuple) and any(row is None or isinstance(row, Mapping) for row in value):
        value = [vector(f"{argument}, row {k}", row, names, missing=missing) for k, row in enumerate(value)]
    array = numbers(argument, value)
    if array.ndim == 1 and len(names) == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != len(names):
        raise InputError(
            f"{argument}: expected a row a sample and {len(names)} columns ({_listed(names)}), got shape {array.shape}"
        )
    _require_finite(argument, array, names, missing)
    return np.ascontiguousarray(array)


def log(y: Any, u: Any, outputs: Sequence[str], inputs: Sequence[str]) -> tuple[Array, Array]:
    """Readings (NaN if missing) and inputs, with the same number of rows and at least one."""
    y = series("y", y, outputs, missing=True)
    return y, inputs_of(y, u, inputs)


def inputs_of(y: Array, u: Any, inputs: Sequence[str]) -> Array:
    """The inputs that go with the checked readings y."""
    if not len(y):
        raise InputError("y: expected at least one row, got none")
    if u is None and inputs:
        raise InputError(f"u: the model has the inputs {', '.join(inputs)}, got none")
    u = np.zeros((len(y), 0)) if u is None else series("u", u, inputs)
    if len(u) != len(y):
        raise InputError(f"u: expected {len(y)} rows, as y has, got {len(u)}")
    return u


def times(argument: str, value: Any, rows: int) -> Array:
    """`rows` finite, strictly increasing times. Time stamps become the seconds since the first."""
    array = series(argument, stamps.seconds(argument, value)[0], ["time"])[:, 0]
    if len(array) != rows:
        raise InputError(f"{argument}: expected {rows} times, one a row, got {len(array)}")
    backwards = np.flatnonzero(np.diff(array) <= 0)
    if backwards.size:
        k = backwards[0] + 1
        raise InputError(f"{argument}: time must increase, but row {k} has {array[k]:g} after {array[k - 1]:g}")
    return array


def interval(argument: str, pair: Any) -> tuple[float, float]:
    """(lower, upper), where None is no limit."""
    limits = numbers(argument, pair)
    if limits.shape != (2,) or any(given is not None and math.isnan(given) for given in pair):
        raise InputError(f"{argument}: expected (lower, upper) with None for no limit, got {pair!r:.80}")
    lower, upper = np.where(np.isnan(limits), [-math.inf, math.inf], limits).tolist()
    if lower > upper or lower == math.inf or upper == -math.inf:
        raise InputError(f"{argument}: the lower bound {lower:g} is above the upper bound {upper:g}")
    return lower, upper


def bounds(argument: str, given: Any, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """A checked {name: (lower, upper)} with infinities for None."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise InputError(f"{argument}: expected a dict of name: (lower, upper), got {given!r:.80}")
    by_name(argument, given, names, None)
    return {name: interval(f"{argument}[{name!r}]", pair) for name, pair in given.items()}


def _is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim):
        return any(not isinstance(item, float | int) and _is_symbolic(item) for item in value)
    return isinstance(value, ca.SX | ca.MX) and not value.is_constant()


def _is_labelled(labels: Any, names: Sequence[str]) -> bool:
    """Whether pandas labels use the model's names, so that matching by position could misread them."""
    return hasattr(labels, "isin") and bool(labels.isin(names).any())


def _require_finite(argument: str, array: Array, names: Sequence[str], missing: bool) -> None:
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if bad.any():
        place = tuple(np.argwhere(bad)[0])
        row = f" in row {place[0]}" if array.ndim == 2 else ""
        expected = "a finite number, or NaN if it is missing" if missing else "a finite number"
        shown = "NaN" if np.isnan(array[place]) else array[place]
        raise InputError(f"{argument}: {names[place[-1]]} is {shown}{row}; expected {expected}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "") if names else "the model has none"
