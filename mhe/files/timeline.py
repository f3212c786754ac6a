"""Put a table's rows on a time line: oldest first, and one row for each time."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files import titles
from mhe.files.cells import kind
from mhe.files.format import setting
from mhe.files.header import Header, counted
from mhe.files.stamps import DAY, Stamps, date_orders, epoch_unit, near_clock_change, spelt

# Numbers, NaN where missing, and the side of each on which the value lies: -1 below, +1 above, 0 at the number.
Cells: TypeAlias = tuple[Array, NDArray[np.int8]]

ZONE = setting("timezone", "Europe/Brussels")
# The number of 1 January 1970 in spreadsheets and in MATLAB.
_SPREADSHEET_1970, _MATLAB_1970 = 25569, 719529


@dataclass(frozen=True, eq=False)
class Clock:
    """The rising times `t` of some variables, with their `rows` in the file and their `stamps` as spelt there.

    By `kind`, `t` is the seconds since 1970 ("dated"; in UTC if `zoned`), the seconds since a midnight ("undated"), a
    "number" in the `unit` that its title names, or the row's index ("none"). `orders` gives the seconds to add under
    each order of day and month that fits, if there are several. The file goes on `until` that time.
    """

    t: Array
    rows: NDArray[np.int_]
    kind: Literal["dated", "undated", "number", "none"]
    stamps: list[str] | None = None
    zoned: bool = False
    unit: str = ""
    orders: dict[str, float] = field(default_factory=dict)
    until: float = np.inf

    @property
    def step(self) -> float:
        """The usual time between rows; infinite for a single row."""
        return float(np.median(np.diff(self.t))) if len(self.t) > 1 else np.inf


class Part(NamedTuple):
    """A clock within a file: its time columns, and the indices of its rows, or None for all."""

    columns: tuple[int, ...]
    picked: NDArray[np.int_] | None


def lines(
    header: Header,
    rows: NDArray[np.int_],
    parts: list[Part],
    cells: Mapping[int, Any],
    timed: list[int],
    notes: list[str],
) -> list["Timeline"]:
    """A time line for each part. `cells` has the time columns and the further ones `timed`, as texts or numbers."""
    if not parts[0].columns:
        return [Timeline(header, parts[0], Clock(np.arange(len(rows), dtype=float), rows, "none"), {})]
    own = [{i: _picked(cells[i], part.picked) for i in (*part.columns, *timed)} for part in parts]
    numbers = [_picked(rows, part.picked) for part in parts]
    if isinstance(cells[parts[0].columns[0]], list):
        found = _from_stamps(header, parts, numbers, own, timed, notes)
    elif header.format.dates == "serial" and header.format.timezone:
        own = [{i: spelt(_serial(column), None) for i, column in columns.items()} for columns in own]
        found = _from_stamps(header, parts, numbers, own, timed, notes)
    else:
        found = [_from_numbers(header, *each, timed) for each in zip(parts, numbers, own, strict=True)]
    until = max(np.nanmax(clock.t, initial=-np.inf) for clock, _ in found)
    return [
        Timeline(header, part, replace(c, until=until), extra) for part, (c, extra) in zip(parts, found, strict=True)
    ]


def nearest_days(span: tuple[float, float], other: tuple[float, float]) -> float:
    """The whole days, in seconds, to add to times of day that cover `span`, so that they fit those of `other` best."""

    def overlap(days: int) -> float:
        return round(min(span[1] + days * DAY, other[1]) - max(span[0] + days * DAY, other[0]), 3)

    return DAY * max((0, 1, -1), key=overlap)


def _picked(column: Any, picked: NDArray[np.int_] | None) -> Any:
    if picked is None:
        return column
    return [column[k] for k in picked.tolist()] if isinstance(column, list) else column[picked]


def _serial(days: Array) -> Array:
    return np.round((days - np.where(days > 6e5, _MATLAB_1970, _SPREADSHEET_1970)) * DAY, 3)


def _from_numbers(
    header: Header, part: Part, rows: NDArray[np.int_], columns: dict[int, Array], timed: list[int]
) -> tuple[Clock, dict[int, Array]]:
    index = part.columns[0]
    if header.format.dates == "serial":
        return Clock(_serial(columns[index]), rows, "dated"), {i: _serial(columns[i]) for i in timed}
    unit = titles.time_unit(header.titles[index], header.unit(index))
    return Clock(columns[index], rows, "number", unit=unit), {i: columns[i] for i in timed}


def _from_stamps(
    header: Header,
    parts: list[Part],
    rows: list[NDArray[np.int_]],
    columns: list[dict[int, list[str]]],
    timed: list[int],
    notes: list[str],
) -> list[tuple[Clock, dict[int, Array]]]:
    def read(cells: list[str], index: int, numbers: NDArray[np.int_]) -> Stamps:
        return Stamps(cells, lambda k: header.place(index, int(numbers[k])), header.format)

    mains, others = [], []
    for (held, _), numbers, own in zip(parts, rows, columns, strict=True):
        texts = own[held[0]] if len(held) == 1 else list(map(_joined, *(own[i] for i in held)))
        mains.append(read(texts, held[0], numbers))
        others.append({i: read(own[i], i, numbers) for i in timed})
    orders = date_orders([*mains, *(stamps for own in others for stamps in own.values())])
    order, found = orders[0] if orders else None, list[tuple[Clock, dict[int, Array]]]()
    longest = max(mains, key=lambda main: main.present.sum())
    for main, further, numbers in zip(mains, others, rows, strict=True):
        t, offset = np.round(main.instants(order), 6), not np.isnan(main.offset).all()
        if main.present.any() and bool(main.days) != bool(longest.days):
            raise InputError(f"{main.place(int(np.argmax(main.present)))}: either all times have dates, or none")
        if main.days and not offset and not header.format.timezone and not any(ZONE in note for note in notes):
            _note_clock_change(main, t, notes)
        if not main.days and main is not longest and main.present.any():
            whole = longest.instants(None)
            t += nearest_days((np.nanmin(t), np.nanmax(t)), (np.nanmin(whole), np.nanmax(whole)))
        zoned = offset or bool(main.days and header.format.timezone)
        clock = Clock(t, numbers, "dated" if longest.days else "undated", main.cells, zoned)
        extra = {i: _sample_times(header, main, other, t, order) for i, other in further.items()}
        found.append((replace(clock, orders=other_orders(main, orders)), extra))
    return found


def other_orders(stamps: Stamps, orders: Sequence[str]) -> dict[str, float]:
    """The seconds by which each of `orders` puts the stamps later than the first does; empty if they all agree."""
    if not stamps.days:
        return {}
    first, shifts = int(np.argmax(stamps.present)), {}
    if len({stamps.days[order][first] for order in orders}) == 1:
        return {}
    for order in orders:
        with suppress(InputError):  # in this order, a stamp falls in an hour that the clocks skipped
            shifts[order] = float(stamps.instants(order)[first])
    return {order: round(moment - shifts[orders[0]]) for order, moment in shifts.items()}


def _sample_times(header: Header, main: Stamps, other: Stamps, t: Array, order: str | None) -> Array:
    if not other.days:
        # A time of day alone is the last such moment before its row.
        return t - (main.clock - other.clock) % DAY
    if not main.days or (np.isnan(main.offset).all() != np.isnan(other.offset).all() and not header.format.timezone):
        raise InputError(
            f"{other.place(int(np.argmax(other.present)))}: this column and the time column must both have dates, "
            f"and both or neither an offset from UTC, unless the zone is given with {ZONE}"
        )
    return other.instants(order, latest=t)


def _joined(date: str, clock: str) -> str:
    # A workbook gives a date the time 00:00:00.
    return "" if kind(clock) == "missing" else f"{date.removesuffix(' 00:00:00')} {clock}"


def _note_clock_change(stamps: Stamps, wall: Array, notes: list[str]) -> None:
    rows = np.flatnonzero(stamps.present)
    steps = np.abs(np.diff(wall[rows]))
    usual = np.median(steps) if len(steps) else np.inf
    suspects = (np.abs(np.abs(steps - usual) - 3600) <= min(usual / 2, 300)) & (usual <= 3600)
    for k in rows[1:][suspects]:
        if near_clock_change(wall[k]):
            notes.append(
                f"{stamps.place(k)}: the time is off by an hour. If the clocks changed, give the zone with {ZONE}."
            )
            return


class Timeline:
    """Turns a part's rows, whose `clock` is still in the file's order, into one row for each time.

    Call `arrange` first; `times` and `texts` then give further columns for the same rows.
    """

    def __init__(self, header: Header, part: Part, clock: Clock, extra: dict[int, Array]) -> None:
        self._header, self._part, self._clock, self._extra = header, part, clock, extra

    def arrange(self, columns: dict[int, Cells], notes: list[str], alone: bool) -> tuple[Clock, dict[int, Cells]]:
        """The clock and the file's `columns` on it. Unless it is `alone`, it may end before the file does."""
        clock, picked = self._clock, self._part.picked
        columns = {i: (_picked(numbers, picked), _picked(sides, picked)) for i, (numbers, sides) in columns.items()}
        used = np.zeros(len(clock.t), dtype=bool)
        for numbers, _ in columns.values():
            used |= ~np.isnan(numbers)
        timeless = np.isnan(clock.t)
        if (timeless & used).any() or (timeless.all() and alone):
            raise InputError(f"{self._place(int(np.argmax(timeless & used)))}: the row has no time")
        if timeless.any() and alone:
            notes.append(f"Skipped {counted(int(timeless.sum()), 'row')} with neither a time nor a value.")
        self._order = order = self._oldest_first(np.flatnonzero(~timeless), notes)
        self._starts = np.flatnonzero(np.diff(clock.t[order], prepend=-np.inf) > 0)
        keep = order[self._starts]
        if len(keep) == len(clock.t) and (np.diff(keep) > 0).all():
            return clock, columns
        clock = replace(clock, t=clock.t[keep], rows=clock.rows[keep], stamps=clock.stamps and self.texts(clock.stamps))
        columns = {i: (numbers[order], sides[order]) for i, (numbers, sides) in columns.items()}
        return clock, columns if len(keep) == len(order) else self._merged(columns, notes)

    def times(self, index: int) -> Array:
        return self._reduce(
            self._extra[index][self._order], "first" if self._header.format.repeated == "first" else "last"
        )

    def texts(self, column: list[str]) -> list[str]:
        return [column[k] for k in self._order[self._starts].tolist()]

    def _oldest_first(self, order: NDArray[np.int_], notes: list[str]) -> NDArray[np.int_]:
        clock = self._clock
        steps = np.diff(clock.t[order])
        newest_first = (steps < 0).sum() > (steps > 0).sum()
        wrong = np.flatnonzero(steps > 0 if newest_first else steps < 0)
        if not wrong.size:
            notes += ["The newest row came first, so the order was reversed."] if newest_first else []
            return order[::-1] if newest_first else order
        bare = bool(clock.stamps) and not self._header.format.timezone
        hour = (np.abs(steps[wrong]) <= 3600) & bare
        # A query gives a tag's values in any order. Only on an absolute clock can that be told from a restart.
        if self._part.picked is not None and (clock.kind == "dated" or epoch_unit(clock.t[order])):
            changed = not clock.zoned and any(map(near_clock_change, clock.t[order[wrong[hour]]]))
            if not changed:
                notes.append("The rows were not in the order of their times, and were sorted.")
                return order[np.argsort(clock.t[order], kind="stable")]
        before, k = order[wrong[0] : wrong[0] + 2]
        raise InputError(
            f"{self._place(k)}: time runs backwards{' in a log that has the newest row first' * int(newest_first)}"
            f", from {self._shown(before)} to {self._shown(k)}; "
            + (f"if the clocks changed, give the zone with {ZONE}" if hour[0] else "correct or sort the rows")
        )

    def _merged(self, columns: dict[int, Cells], notes: list[str]) -> dict[int, Cells]:
        """Rows at one time fill each other's gaps. Where they disagree, `Format.repeated` decides."""
        order, starts, rule, rows = self._order, self._starts, self._header.format.repeated, self._clock.rows
        merged, clashes, first = dict[int, Cells](), np.zeros(len(starts), dtype=bool), ""
        ends = np.append(starts[1:], len(order)) - 1
        for index, (numbers, sides) in columns.items():
            signs = np.where(np.isnan(numbers), np.nan, sides)
            side = self._reduce(signs, "first" if rule == "first" else "last")
            if rule == "mean":
                # A limit cannot be averaged with a value.
                side[np.fmin.reduceat(np.abs(signs), starts) == 0] = 0
            alike = np.where(signs == np.repeat(side, ends - starts + 1), numbers, np.nan)
            merged[index] = self._reduce(alike, rule or "last"), np.nan_to_num(side).astype(np.int8)
            clash = np.zeros(len(starts), dtype=bool)
            for part in (numbers, signs):
                clash |= np.fmin.reduceat(part, starts) < np.fmax.reduceat(part, starts)
            clashes |= clash
            if clash.any() and not first:
                k = order[ends[np.argmax(clash)]]
                first = f"{self._header.place(index, rows[k])}: the time {self._shown(k)} is repeated"
        # Many clashes mean that the clock is coarser than the sampling, and merging would discard much of the log.
        if first and (rule == "refuse" or (rule is None and clashes.sum() > max(2, len(starts) / 4))):
            raise InputError(
                f"{first} with another value, as at {counted(int(clashes.sum()), 'time')} in all; export finer times, "
                f"or choose first, last or mean with {setting('repeated', 'mean')}"
            )
        row = rows[order[ends[np.argmax(ends > starts)]]]
        notes.append(f"Merged {counted(len(order) - len(starts), 'row')} with a repeated time (first: row {row}).")
        if first:
            count = counted(int(clashes.sum()), "time")
            notes.append(f"{first} with another value. The {rule or 'last'} value was used, at {count} in all.")
        return merged

    def _reduce(self, column: Array, rule: str) -> Array:
        present, starts = ~np.isnan(column), self._starts
        if not len(starts):
            return column
        if rule == "mean":
            with np.errstate(invalid="ignore"):
                return np.add.reduceat(np.nan_to_num(column), starts) / np.add.reduceat(present.astype(float), starts)
        pick, nowhere = (np.minimum, len(column)) if rule == "first" else (np.maximum, -1)
        return np.append(column, np.nan)[pick.reduceat(np.where(present, np.arange(len(column)), nowhere), starts)]

    def _place(self, k: int) -> str:
        return self._header.place(self._part.columns[0], int(self._clock.rows[k]))

    def _shown(self, k: int) -> str:
        clock = self._clock
        if clock.stamps:
            return clock.stamps[k]
        return spelt(clock.t[k : k + 1], None)[0] if clock.kind == "dated" else f"{clock.t[k]:.15g}"
