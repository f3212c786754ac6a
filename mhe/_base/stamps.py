"""Time stamps and durations of NumPy, pandas and datetime, as seconds."""

from datetime import UTC, date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from mhe._base.errors import InputError

_SECOND, _NANOSECONDS = np.timedelta64(1, "s"), "datetime64[ns]"


class Epoch(NamedTuple):
    """The stamp that time 0 stands for, in nanoseconds since 1970, and whether stamps have a time zone."""

    nanoseconds: int
    zoned: bool


def duration(argument: str, value: Any) -> Any:
    """A duration in seconds. Anything else is returned as it is."""
    if isinstance(value, timedelta):
        value = value.to_timedelta64() if hasattr(value, "to_timedelta64") else np.timedelta64(value)
    return float(_seconds(argument, value)) if isinstance(value, np.timedelta64) else value


def seconds(argument: str, value: Any, epoch: Epoch | None = None) -> tuple[Any, Epoch | None]:
    """Stamps, one or many, as seconds since `epoch`, which by default is the first of them. Also returns that epoch.

    Durations become seconds too. Anything else is returned as it is.
    """
    items = _temporal(value)
    if items is None:
        return value, epoch
    if items.dtype.kind == "O" and all(isinstance(item, timedelta | np.timedelta64) for item in items.flat):
        return np.reshape([duration(argument, item) for item in items.flat], items.shape), epoch
    if items.dtype.kind == "m":
        return _seconds(argument, items), epoch
    stamps, zoned = _stamps(argument, items)
    epoch = epoch or Epoch(int(stamps.flat[0].astype(np.int64)), zoned)
    if zoned != epoch.zoned:
        had, has = ("a", "none") if epoch.zoned else ("no", "one")
        raise InputError(f"{argument}: the earlier stamps had {had} time zone, and these have {has}; use one kind")
    return (stamps - np.datetime64(epoch.nanoseconds, "ns")) / _SECOND, epoch


def _temporal(value: Any) -> Any:
    """The value as an array, if it holds stamps or durations."""
    kinds = date, timedelta, np.datetime64, np.timedelta64
    if isinstance(value, kinds) or (isinstance(value, list | tuple) and value and isinstance(value[0], kinds)):
        return np.array(value, dtype=None if isinstance(value, np.generic) else object)
    if hasattr(value, "__array__") and (items := np.asarray(value)).size:
        timely = items.dtype.kind in "mM" or (items.dtype.kind == "O" and isinstance(items.flat[0], kinds))
        return items if timely else None
    return None


def _seconds(argument: str, durations: Any) -> Any:
    if np.datetime_data(durations.dtype)[0] in ("Y", "M", "generic") or np.isnat(durations).any():
        raise InputError(f"{argument}: expected a duration of a definite length, got {durations!r:.80}")
    return durations / _SECOND


def _stamps(argument: str, items: Any) -> tuple[Any, bool]:
    """Universal times in nanoseconds, and whether they had a zone."""
    zones = {getattr(item, "tzinfo", None) is not None for item in items.flat} if items.dtype.kind == "O" else {False}
    if len(zones) > 1:
        raise InputError(f"{argument}: some stamps have a time zone and some have none; use one kind")
    if items.dtype.kind == "O":
        items = np.reshape([_stamp(argument, item) for item in items.flat], items.shape)
    years = items.astype("datetime64[Y]").astype(np.int64) + 1970
    if np.isnat(items).any() or years.min() < 1900 or years.max() > 2190:
        raise InputError(f"{argument}: expected a stamp from 1900 to 2190 in every row, got NaT or another year")
    return items.astype(_NANOSECONDS), zones.pop()


def _stamp(argument: str, item: Any) -> np.datetime64:
    if hasattr(item, "to_datetime64"):
        return np.datetime64(item.to_datetime64())
    if isinstance(item, datetime) and item.tzinfo is not None:
        item = item.astimezone(UTC).replace(tzinfo=None)
    if not isinstance(item, date | np.datetime64):
        raise InputError(f"{argument}: expected only time stamps, got {item!r:.80} among them")
    return np.datetime64(item)
