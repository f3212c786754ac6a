"""The rows of a run: the times of all its clocks, or whole periods, with each variable's values at them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files import series as limits
from mhe.files import text
from mhe.files.clocks import Scale
from mhe.files.header import counted
from mhe.files.series import Series
from mhe.files.timeline import Cells, Clock

# Times on different clocks that are closer than this share of the finest spacing are one row.
_SAME_ROW = 0.01
# An input that changes within this share of a period from a row is taken to change at that row.
_JITTER = 0.25


def on_one_clock(clocks: Sequence[Clock]) -> bool:
    timed = [clock for clock in clocks if len(clock.t)]
    return all(clock is timed[0] or np.array_equal(clock.t, timed[0].t) for clock in timed)


class Rows:
    """The times `t` within the scale's range, with their `stamps` and their `numbers` for messages.

    Without a `period` there is a row for each time of the clocks that are `read` or `held`. With one, rows are whole
    periods apart, in step with the first clock, and periods in which nothing was logged have none. `joined` is False
    if the rows are simply those of one clock, `kept` of them.
    """

    def __init__(
        self,
        name: str,
        scale: Scale,
        read: Sequence[Clock],
        held: Sequence[Clock],
        notes: list[str],
        period: float | None = None,
        dt: float = np.inf,
    ) -> None:
        self._notes, self._period = notes, period
        clocks = [clock for clock in dict.fromkeys([*read, *held]) if len(clock.t)]
        self.joined = period is not None or not on_one_clock(clocks)
        if period is not None:
            self._all = self._periods(name, clocks, set(held), period)
        elif self.joined:
            t = np.unique(np.concatenate([clock.t for clock in clocks]))
            near = _SAME_ROW * min(dt, *(clock.step for clock in clocks))
            self._all = t[np.diff(t, prepend=-np.inf) > (near if np.isfinite(near) else 0)]
        else:
            self._all = clocks[0].t
        slack = 1e-9 * min(dt, period or np.inf, clocks[0].step, 1.0)
        self.kept = slice(*np.searchsorted(self._all, [scale.start - slack, scale.end + slack]).tolist())
        self.t = self._all[self.kept]
        if not len(self.t):
            first, last = self._all[[0, -1]].tolist()
            both = f" ({first:.10g} to {last:.10g} {scale.unit})" * scale.stamped
            raise InputError(
                f"{name}: no row lies between the start and the end; the log runs from {scale.shown(first)} to "
                f"{scale.shown(last)}{both}"
            )
        if self.joined and (len(self.t) > text.MOST_ROWS or len(self.t) * (len(read) + len(held)) > limits.MOST_CELLS):
            raise InputError(
                f"{name}: the clocks join to {len(self.t):,} rows, which is past the limit of {text.MOST_ROWS:,} rows "
                f"or {limits.MOST_CELLS:,} cells; use --resample, or --start and --end"
            )
        own = None if self.joined else clocks[0]
        self.numbers = own.rows[self.kept] if own else np.arange(1, len(self.t) + 1)
        self.stamps = own.stamps[self.kept] if own and own.stamps else scale.stamps(self.t)
        if np.isfinite([scale.start, scale.end]).any():
            notes.append(
                f"Kept {len(self.t):,} of {counted(len(self._all), 'row')}, from {scale.shown(self.t[0])} to "
                f"{scale.shown(self.t[-1])}."
            )

    def __len__(self) -> int:
        return len(self.t)

    def rows_of(self, times: Array) -> NDArray[np.int_]:
        """The index of the row that each time of a clock belongs to. It is out of range for a row that was not kept."""
        edges = self._all - (self._period or 0) / 2
        return np.searchsorted(edges, times + 1e-9 * (self._period or 0), side="right") - 1 - self.kept.start

    def missing(self, series: Series) -> int:
        """The number of its own cells in these rows that hold nothing."""
        rows = self.rows_of(series.clock.t[np.isnan(series.numbers)])
        return int(((rows >= 0) & (rows < len(self))).sum())

    def readings(self, series: Series, quietly: bool = False) -> Cells:
        """Each reading in its row. Of several, the nearest is taken: a mean would have another noise, and a lag."""
        if not self.joined and len(series.numbers):
            return series.numbers[self.kept], series.beyond[self.kept]
        rows = self.rows_of(series.clock.t)
        cells = np.flatnonzero(~np.isnan(series.numbers) & (rows >= 0) & (rows < len(self)))
        off = np.abs(series.clock.t[cells] - self.t[rows[cells]])
        order = np.lexsort((off, rows[cells]))
        nearest = order[np.diff(rows[cells][order], prepend=-1) > 0]
        best, moved = cells[nearest], off[nearest].max(initial=0.0)
        numbers, beyond = np.full(len(self), np.nan), np.zeros(len(self), dtype=np.int8)
        numbers[rows[best]], beyond[rows[best]] = series.numbers[best], series.beyond[best]
        if quietly:
            return numbers, beyond
        if len(best) < len(cells):
            self._notes.append(
                f"Of {len(cells):,} readings of {series.title!r}, the {len(best):,} nearest to the rows were used."
            )
        if self._period and moved > _SAME_ROW * self._period:
            self._notes.append(f"Readings of {series.title!r} were moved to the nearest row, by up to {moved:.3g}.")
        return numbers, beyond

    def held(self, t: Array, values: Array) -> Array:
        """In each row, the value that was set last, at the times `t`; NaN before the first.

        With a period it is the mean over the period that follows, so that a pulse between rows keeps its effect.
        """
        if self._period is None:
            return np.append(values, np.nan)[np.searchsorted(self.rows_of(t), np.arange(len(self)), side="right") - 1]
        first = self._position(self.t).round()
        last, x = first + 1, self._changes(t)
        opening, closing = np.searchsorted(x, first, side="right") - 1, np.searchsorted(x, last, side="left") - 1
        result = np.append(values, np.nan)[opening]
        busy = np.flatnonzero(closing > opening)
        if busy.size:
            # Each period is summed on its own, since a running total would lose digits along the log.
            edges = np.union1d(x, np.concatenate([first[busy], last[busy]]))
            level = np.append(values, np.nan)[np.searchsorted(x, edges, side="right") - 1]
            known = np.where(np.isnan(level), 0, np.diff(edges, append=edges[-1]))
            bounds = np.searchsorted(edges, np.column_stack([first[busy], last[busy]]).ravel())
            total, share = (np.add.reduceat(part, bounds)[::2] for part in (known * np.nan_to_num(level), known))
            result[busy] = np.where(share >= 0.5, total / np.maximum(share, 0.5), np.nan)
        return result

    def _position(self, t: Array) -> Array:
        """In periods from the anchor."""
        return np.round((t - self._anchor) / (self._period or 1), 9)

    def _changes(self, t: Array) -> Array:
        x = self._position(t)
        jittery = len(x) < 2 or np.median(np.diff(x)) > 1 - _JITTER
        return np.where(jittery & (np.abs(x - np.round(x)) <= _JITTER), np.round(x), x)

    def _periods(self, name: str, clocks: list[Clock], held: set[Clock], period: float) -> Array:
        if clocks[0].kind == "none":
            raise InputError(f"{name}: resample needs a time column, and none was found")
        self._anchor = float(clocks[0].t[0])
        if max(abs(self._position(clock.t[[0, -1]])).max() for clock in clocks) > 1e12:
            raise InputError(f"{name}: a period of {period:g} is too short for this log")
        steps = [np.floor(self._position(clock.t) + 0.5) for clock in clocks]
        last = max(each[-1] for each in steps)
        # An input's change shows in the mean of its own period, and in full from the next.
        steps += [whole(self._changes(clock.t)) for clock in clocks if clock in held for whole in (np.floor, np.ceil)]
        periods = np.unique(np.concatenate(steps))
        self._notes.append(f"The values were put on rows that are whole periods of {period:g} apart.")
        return self._anchor + period * periods[periods <= last]
