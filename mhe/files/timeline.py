"""Put a table's rows on a time line: oldest first, and one row for each time."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files.format import SECONDS, setting
from mhe.files.header import Header, counted
from mhe.files.stamps import DAY, Stamps, date_order, near_clock_change

_ZONE = setting("timezone", "Europe/Brussels")


def from_numbers(header: Header, columns: list[Array]) -> tuple[Array, list[Array]]:
    """The time and any further columns of times. Only a spreadsheet's day numbers are converted."""
    if header.format.dates == "serial" and not np.isnan(columns[0]).all():
        origin, unit = np.nanmin(columns[0]), SECONDS[header.format.time_unit or "s"]
        columns = [np.round((column - origin) * DAY, 3) / unit for column in columns]
    return columns[0], columns[1:]


def from_stamps(
    header: Header, rows: NDArray[np.int_], columns: dict[int, list[str]], notes: list[str]
) -> tuple[Array, list[Array]]:
    """The time since the oldest row, from the first of `columns`, and the others on the same scale."""

    def place(index: int, k: int) -> str:
        return header.place(index, int(rows[k]))

    main, *others = stamps = [Stamps(cells, partial(place, i), header.format) for i, cells in columns.items()]
    order = date_order(stamps)
    t, zoned = main.instants(order), not np.isnan(main.offset).all()
    if main.days and not zoned and not header.format.timezone:
        _note_clock_change(main, t, notes)
    extra = []
    for other in others:
        if not other.days:
            # A time of day alone is the last such moment before its row.
            extra.append(t - (main.clock - other.clock) % DAY)
            continue
        if not main.days or (zoned == np.isnan(other.offset).all() and not header.format.timezone):
            raise InputError(
                f"{other.place(int(np.argmax(other.present)))}: this column and the time column must both have dates, "
                f"and both or neither an offset from UTC, unless the zone is given with {_ZONE}"
            )
        extra.append(other.instants(order, latest=t))
    origin, unit = np.min(t[main.present], initial=np.inf), SECONDS[header.format.time_unit or "s"]
    t, *extra = (np.round(column - origin, 6) / unit for column in (t, *extra))
    return t, extra


def _note_clock_change(stamps: Stamps, wall: Array, notes: list[str]) -> None:
    rows = np.flatnonzero(stamps.present)
    steps = np.abs(np.diff(wall[rows]))
    usual = np.median(steps) if len(steps) else np.inf
    suspects = (np.abs(np.abs(steps - usual) - 3600) <= min(usual / 2, 300)) & (usual <= 3600)
    for k in rows[1:][suspects]:
        if near_clock_change(wall[k]):
            notes.append(
                f"{stamps.place(k)}: the time is off by an hour. If the clocks changed, give the zone with {_ZONE}."
            )
            return


class Timeline:
    """Call `order` first; `merge` then turns the file's rows into one row for each time."""

    def __init__(
        self, header: Header, column: int, rows: NDArray[np.int_], t: Array, stamps: list[str] | None, notes: list[str]
    ) -> None:
        self._header, self._column, self._rows = header, column, rows
        self._t, self._stamps, self._notes = t, stamps, notes

    def order(self, used: NDArray[np.bool_]) -> NDArray[np.int_]:
        """The index of the first row at each time, oldest first. Rows that are `used` must have a time."""
        timeless = np.isnan(self._t)
        if (timeless & used).any() or timeless.all():
            raise InputError(f"{self._place(int(np.argmax(timeless & used)))}: the row has no time")
        if timeless.any():
            self._notes.append(f"Skipped {counted(int(timeless.sum()), 'row')} with neither a time nor a value.")
        order = np.flatnonzero(~timeless)
        steps = np.diff(self._t[order])
        newest_first = (steps < 0).sum() > (steps > 0).sum()
        wrong = np.flatnonzero(steps > 0 if newest_first else steps < 0)
        if wrong.size:
            before, k = order[wrong[0] : wrong[0] + 2]
            hour = abs(steps[wrong[0]]) * SECONDS[self._header.format.time_unit or "s"] <= 3600
            zone = hour and self._stamps and not self._header.format.timezone
            raise InputError(
                f"{self._place(k)}: time runs backwards{' in a log that has the newest row first' * int(newest_first)}"
                f", from {self._shown(before)} to {self._shown(k)}; "
                + (f"if the clocks changed, give the zone with {_ZONE}" if zone else "correct or sort the rows")
            )
        if newest_first:
            self._notes.append("The newest row came first, so the order was reversed.")
        self._order = order = order[::-1] if newest_first else order
        self._starts = np.flatnonzero(np.diff(self._t[order], prepend=-np.inf) > 0)
        return order[self._starts]

    def merge(self, values: Array, columns: list[int]) -> Array:
        """Rows at one time fill each other's gaps. Where they disagree, `Format.repeated` decides."""
        order, starts, rule = self._order, self._starts, self._header.format.repeated
        if len(starts) == len(order):
            return values if len(order) == len(values) and order[0] == 0 else values[order]
        merged, clashes, first = np.empty((len(starts), len(columns))), np.zeros(len(starts), dtype=bool), ""
        ends = np.append(starts[1:], len(order)) - 1
        for j, index in enumerate(columns):
            column = values[order, j]
            merged[:, j] = self._reduce(column, rule or "last")
            clash = np.fmin.reduceat(column, starts) < np.fmax.reduceat(column, starts)
            clashes |= clash
            if clash.any() and not first:
                k = order[ends[np.argmax(clash)]]
                first = f"{self._header.place(index, self._rows[k])}: the time {self._shown(k)} is repeated"
        # Many clashes mean that the clock is coarser than the sampling, and merging would discard much of the log.
        if first and (rule == "refuse" or (rule is None and clashes.sum() > max(2, len(starts) / 4))):
            raise InputError(
                f"{first} with another value, as at {counted(int(clashes.sum()), 'time')} in all; export finer times, "
                f"or choose first, last or mean with {setting('repeated', 'mean')}"
            )
        row = self._rows[order[ends[np.argmax(ends > starts)]]]
        self._notes.append(
            f"Merged {counted(len(order) - len(starts), 'row')} with a repeated time (first: row {row})."
        )
        if first:
            count = counted(int(clashes.sum()), "time")
            self._notes.append(f"{first} with another value. The {rule or 'last'} value was used, at {count} in all.")
        return merged

    def merge_times(self, column: Array) -> Array:
        return self._reduce(column[self._order], "first" if self._header.format.repeated == "first" else "last")

    def _reduce(self, column: Array, rule: str) -> Array:
        present, starts = ~np.isnan(column), self._starts
        if rule == "mean":
            with np.errstate(invalid="ignore"):
                return np.add.reduceat(np.nan_to_num(column), starts) / np.add.reduceat(present.astype(float), starts)
        pick, nowhere = (np.minimum, len(column)) if rule == "first" else (np.maximum, -1)
        return np.append(column, np.nan)[pick.reduceat(np.where(present, np.arange(len(column)), nowhere), starts)]

    def _place(self, k: int) -> str:
        return self._header.place(self._column, int(self._rows[k]))

    def _shown(self, k: int) -> str:
        return self._stamps[k] if self._stamps else f"{self._t[k]:.15g}"
