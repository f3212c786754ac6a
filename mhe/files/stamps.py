"""Time stamps as seconds: the order of day and month, offsets, and clock changes."""

import datetime
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TypeAlias
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files.cells import missing_words, tidy
from mhe.files.format import DATE_ORDERS, Format, setting

Place: TypeAlias = Callable[[int], str]

DAY = 86400.0
EPOCHS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_EPOCH = datetime.datetime(1970, 1, 1)
_CLOCK = re.compile(r"(.*?)[t\s_,]*(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?\s*(.*)")
_OFFSET = re.compile(r"(?:utc|gmt)?([+-])(\d\d?):?(\d\d)?(?: [a-z]+)?")
_NUMERIC = re.compile(r"(?:[a-z]+,? )?(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})\.?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11,
}  # fmt: skip


class Stamps:
    """A column of stamps, NaN where a cell is missing. `place(k)` names cell k in messages.

    `clock` is the seconds since midnight and `offset` the seconds ahead of UTC (NaN if not stated). `days` maps each
    order of day, month and year that fits the whole column to the days since 1970; it is empty if there are no dates.
    """

    def __init__(self, cells: list[str], place: Place, format: Format) -> None:
        self.cells, self.place, self._format = cells, place, format
        self.clock, self.offset = np.full(len(cells), np.nan), np.full(len(cells), np.nan)
        words, dates, which = missing_words(format), dict[str, int](), np.zeros(len(cells), dtype=int)
        for k, cell in enumerate(cells):
            if (text := tidy(cell)) not in words:
                try:
                    date, self.clock[k], self.offset[k] = self._parts(cell, text)
                except (ValueError, re.error) as error:
                    raise self._unreadable(k) from error
                which[k] = dates.setdefault(date, len(dates))
        self.present = present = ~np.isnan(self.clock)
        self.days: dict[str, Array] = {}
        if not any(dates):
            return
        failures = []
        for order in [format.dates] if format.dates in DATE_ORDERS else DATE_ORDERS:
            days = np.array([_day(date, order, stated=order == format.dates) for date in dates])[which]
            if np.isnan(days[present]).any():
                failures.append(int(np.argmax(np.isnan(days) & present)))
            else:
                self.days[str(order)] = days
        if not self.days:
            raise self._unreadable(max(failures))

    def wall(self, order: str | None) -> Array:
        """Seconds on the clock on the wall. Times without a date pass midnight by the shorter way."""
        if self.days and order:
            return DAY * self.days[order] + self.clock
        seconds = self.clock.copy()
        if (seconds[self.present] < DAY).all():
            steps = np.diff(seconds[self.present], prepend=seconds[self.present][:1])
            seconds[self.present] -= DAY * np.cumsum(np.round(steps / DAY))
        return seconds

    def instants(self, order: str | None, latest: Array | None = None) -> Array:
        """Seconds in UTC where the zone is known. An hour that came twice is told by row order, or by `latest`."""
        wall, stated = self.wall(order), ~np.isnan(self.offset)
        bare = self.present & ~stated
        if not (self._format.timezone and self.days):
            if stated.any() and bare.any():
                raise InputError(
                    f"{self.place(int(np.argmax(bare)))}: this stamp has no offset from UTC, though others have; "
                    f"give its zone with {setting('timezone', 'Europe/Brussels')}"
                )
            return wall - np.nan_to_num(self.offset)
        early, late = (self._localised(wall, bare, summer) for summer in (True, False))
        early, late = np.minimum(early, late), np.maximum(early, late)
        early[stated] = late[stated] = (wall - self.offset)[stated]
        if latest is not None:
            return np.where(late <= latest, late, early)
        rows = np.flatnonzero(self.present)
        steps = np.diff(wall[rows])
        rows = rows[::-1] if (steps < 0).sum() > (steps > 0).sum() else rows
        step = np.median(np.abs(steps)) if len(steps) else 0
        for i in np.flatnonzero(early[rows] != late[rows]):
            k, before = rows[i], early[rows[i - 1]] if i else -np.inf
            if early[k] < before or (early[k] == before and step >= late[k] - early[k]):
                early[k] = late[k]
        return early

    def _localised(self, wall: Array, bare: NDArray[np.bool_], summer: bool) -> Array:
        import pandas as pd

        naive = pd.DatetimeIndex(np.floor(wall[bare]).astype("int64").astype("datetime64[s]"))
        aware = naive.tz_localize(self._format.timezone, ambiguous=np.full(len(naive), summer), nonexistent="NaT")
        if aware.hasnans:
            k = int(np.flatnonzero(bare)[np.argmax(aware.isna())])
            raise InputError(f"{self.place(k)}: the clocks in {self._format.timezone} skipped {self.cells[k]!r}")
        seconds = wall.copy()
        seconds[bare] += (aware.tz_convert(None) - naive).total_seconds().to_numpy()
        return seconds

    def _parts(self, cell: str, text: str) -> tuple[str, float, float]:
        pattern = self._format.dates or ""
        if "%" in pattern:
            text = datetime.datetime.strptime(cell.strip(), pattern).isoformat()
        elif text[8:9] == "t" and text[:8].isdecimal():
            text = datetime.datetime.fromisoformat(text.upper()).isoformat()
        match = _CLOCK.fullmatch(text.lower())
        if not match:
            return text, 0.0, np.nan
        date, hour, minute, second, half, zone = match.groups()
        hours, seconds = int(hour), float((second or "0").replace(",", "."))
        if int(minute) > 59 or seconds >= 61 or (half and hours > 12) or (date and hours > 24):
            raise ValueError(text)
        hours = hours % 12 + 12 * (half == "p") if half else hours
        return date, 3600 * hours + 60 * int(minute) + seconds, _offset(zone)

    def _unreadable(self, k: int) -> InputError:
        like = f"written {self._format.dates}" if self._format.dates else "like the others, such as 2024-01-31 14:05:00"
        return InputError(
            f"{self.place(k)}: expected a time stamp {like}, got {self.cells[k]!r:.60}; another form can be given with "
            + setting("dates", "'%d.%m.%Y %H.%M'")
        )


def date_orders(columns: Sequence[Stamps]) -> list[str]:
    """The orders of day, month and year that fit all columns. Several remain only if their intervals agree."""
    dated = [column for column in columns if column.days]
    if not dated:
        return []
    orders = [order for order in DATE_ORDERS if all(order in column.days for column in dated)]
    if not orders:
        raise InputError(
            f"{dated[-1].place(int(np.argmax(dated[-1].present)))}: the dates differ in form from the time's"
        )
    days = {order: np.concatenate([column.days[order][column.present] for column in dated]) for order in orders}
    # Two-digit years seldom come first, so that reading counts only where it makes the log shorter.
    if (
        orders[1:]
        and "year-first" in orders
        and np.ptp(days["year-first"]) >= min(np.ptp(days[o]) for o in orders[:-1])
    ):
        orders.remove("year-first")
    for other in orders[1:]:
        for column in dated:
            apart = column.days[other] - column.days[orders[0]] != days[other][0] - days[orders[0]][0]
            if (apart & column.present).any():
                k = int(np.argmax(apart & column.present))
                raise InputError(
                    f"{column.place(k)}: {column.cells[k]!r} is ambiguous, as the dates may be {orders[0]} or {other}; "
                    f"say which with {setting('dates', orders[0])}"
                )
    return orders


def epoch_unit(t: Array) -> str:
    """The unit in which the numbers `t` count from 1970 to between 2000 and 2040, or "" if there is none."""
    fitting = (unit for unit, size in EPOCHS.items() if len(t) and 9.46e8 < t.min() * size <= t.max() * size < 2.21e9)
    return next(fitting, "")


def spelt(seconds: Array, zone: str | None) -> list[str]:
    """Seconds since 1970 as ISO 8601 stamps, with the offset of `zone` if they are in UTC. NaN gives ""."""
    known = ~np.isnan(seconds)
    if (np.abs(seconds[known]) > 6e10).any():
        raise InputError(f"the time {np.nanmax(np.abs(seconds)):.6g} s after 1970 is no date; check the times' unit")
    micro = np.round(np.where(known, seconds, 0) * 1e6).astype("int64")
    digits = "microseconds" if (micro % 1000).any() else "milliseconds" if (micro % 10**6).any() else "seconds"
    moments, local = micro.astype("datetime64[us]").tolist(), ZoneInfo(zone) if zone not in (None, "UTC") else None
    if zone:
        moments = [moment.replace(tzinfo=datetime.UTC).astimezone(local or datetime.UTC) for moment in moments]
    return [moment.isoformat(" ", digits) if ok else "" for moment, ok in zip(moments, known.tolist(), strict=True)]


def near_clock_change(seconds: float) -> bool:
    """Whether a wall time lies in the small hours of a Sunday in a month when clocks are changed."""
    moment = _EPOCH + datetime.timedelta(seconds=seconds)
    return moment.weekday() == 6 and moment.hour <= 4 and moment.month in (3, 4, 9, 10, 11)


@lru_cache(maxsize=64)
def _offset(zone: str) -> float:
    if not zone or zone in _ZONES:
        return 3600.0 * _ZONES[zone] if zone else np.nan
    match = _OFFSET.fullmatch(zone)
    if not match:
        raise ValueError(zone)
    return float(f"{match[1]}1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))


def _day(date: str, order: str | None, stated: bool) -> float:
    """The days since 1970, or NaN if `date` is none in this order. A four-digit year in front settles the order."""
    numeric = _NUMERIC.fullmatch(date)
    if numeric:
        first, mark, second, third = numeric.groups()
        if len(first) == 4 or (order == "year-first" and len(first) == 2 >= len(third) and (mark == "-" or stated)):
            year, month, day = first, second, third
        elif order == "year-first":
            return np.nan
        else:
            year, month, day = (third, second, first) if order == "day-first" else (third, first, second)
    else:
        months = [str(_MONTHS.index(word[:3]) + 1) for word in re.findall("[a-z]+", date) if word[:3] in _MONTHS]
        numbers = re.findall(r"\d+", date)
        if len(months) != 1 or len(numbers) != 2:
            return np.nan
        month, (day, year) = months[0], numbers[::-1] if len(numbers[0]) == 4 else numbers
    if len(year) not in (2, 4):
        return np.nan
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        return float((datetime.datetime(century + int(year), int(month), int(day)) - _EPOCH).days)
    except (ValueError, OverflowError):
        return np.nan
