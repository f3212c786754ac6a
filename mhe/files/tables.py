"""The one table reader: separated or spaced text, xlsx, Parquet and MATLAB files, also packed or several at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files import quality
from mhe.files.archives import Paths
from mhe.files.format import Format, setting
from mhe.files.header import Column, Header, counted
from mhe.files.joining import Rows
from mhe.files.layout import Layout, Time
from mhe.files.run import Found, Run, Spot
from mhe.files.series import Series

__all__ = ["Column", "Format", "Header", "Table", "read_table"]


@dataclass(frozen=True, eq=False)
class Table:
    """The chosen columns of a file, oldest row first.

    titles   the file's title of each column of `values`
    values   (rows, columns), NaN where missing, and where a column on another clock has no value
    t        (rows,) strictly increasing, or None without a time column. Numbers are kept as they are; time stamps
             become the time since the first row, in seconds or in `Format.time_unit`
    stamps   each row's time stamp as the file spells it, or None where the time is a number
    rows     (rows,) each row's number in the file, for messages; from 1 where several clocks were joined
    times    the columns asked for as `times`, on the scale of `t`; NaN where missing
    text     the columns asked for as `text`
    missing  the number of missing cells in each column of `values`, by title
    notes    sentences for the user on whatever was skipped, merged, missing or assumed; show them
    beyond   (rows, columns) -1 where a cell said <limit, +1 where it said >limit, and otherwise 0
    limit    (rows, columns) the limit in those cells, whose value is NaN; elsewhere NaN
    """

    titles: tuple[str, ...]
    values: Array
    t: Array | None
    stamps: list[str] | None
    rows: NDArray[np.int_]
    times: dict[Column, Array]
    text: dict[Column, list[str]]
    missing: dict[str, int]
    notes: list[str]
    beyond: NDArray[np.int8]
    limit: Array

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, title: str) -> Array:
        return self.values[:, self.titles.index(title)]


def read_table(
    file: Paths | Header,
    columns: Sequence[Column] | None = None,
    *,
    time: Time = True,
    times: Sequence[Column] = (),
    text: Sequence[Column] = (),
    format: Format | None = None,
) -> Table:
    """Read `columns`, each a title, a tag or a position from 1; by default every one that holds values.

    `time` is the time column, or a date column and a time column. True looks for one by its title or its stamps, and
    False keeps the rows as they come. `times` are more columns of times, such as when a sample was taken. `file` may
    be several files, which are joined by time, or a `Header` that was opened to see the titles. Whatever cannot be
    read for certain raises an `InputError` that names the row, the column and the cause.
    """
    run = Run(file, format or Format())
    found = None if columns is None else [run.index(column) for column in columns]
    return table_of(run, found, time, times, text)


def table_of(
    run: Run, found: list[Found] | None, time: Time, times: Sequence[Column] = (), text: Sequence[Column] = ()
) -> Table:
    """As `read_table`, for columns that have been found."""
    if (times or text) and (run.several or run.format.resample):
        raise InputError(f"{run.name}: columns of text or of further times cannot be joined or resampled")
    timed, worded = ([run.layouts[0].header.index(column) for column in group] for group in (times, text))
    if found is None:
        found = _every_variable(run, time, timed + worded)
    if run.several and not found:
        raise InputError(f"{run.name}: there is no column of values to read")
    recording = run.read(dict(enumerate(found)), time, None, times=timed, text=worded)
    series, content, notes = list(recording.series.values()), recording.content, run.notes
    clocks = [each.clock for each in series] or [content.clock]
    rows = Rows(run.name, recording.scale, clocks, [], notes, run.format.resample)
    values, beyond = np.empty((len(rows), len(series))), np.zeros((len(rows), len(series)), dtype=np.int8)
    for j, each in enumerate(series):
        values[:, j], beyond[:, j] = rows.readings(each)
    titles = tuple(each.title for each in series)
    limit = split_limits(values, beyond, titles, notes)
    return Table(
        titles,
        values,
        None if recording.scale.kind == "none" else rows.t,
        rows.stamps,
        rows.numbers,
        {column: content.times[i][rows.kept] for column, i in zip(times, timed, strict=True)},
        {column: content.text[i][rows.kept] for column, i in zip(text, worded, strict=True)},
        {each.title: rows.missing(each) for each in series},
        notes,
        beyond,
        limit,
    )


def split_limits(values: Array, beyond: NDArray[np.int8], titles: Sequence[str], notes: list[str]) -> Array:
    """Move the limits out of `values` (rows, columns), return them, and say so."""
    limit = np.where(beyond, values, np.nan)
    values[beyond != 0] = np.nan
    for title, count in zip(titles, np.count_nonzero(beyond, axis=0).tolist(), strict=True):
        notes += [left_out_limits(title, count)] if count else []
    return limit


def refuse_limits(series: Series) -> None:
    """An input needs a value."""
    for k in np.flatnonzero(series.beyond)[:1].tolist():
        cell = f"{'<' if series.beyond[k] < 0 else '>'}{series.numbers[k]:g}"
        raise InputError(
            f"{series.place(k)}: an input needs a number, not the limit {cell}; to hold the value before it, list the "
            f"cell's text with {setting('missing', repr(cell))}"
        )


def left_out_limits(title: str, count: int) -> str:
    return f"Left out {counted(count, 'reading')} of {title!r} that only gave a limit, with < or >."


def _every_variable(run: Run, time: Time, taken: list[int]) -> list[Found]:
    found: dict[object, list[Spot]] = {}
    for layout in run.layouts:
        for i in _variables(layout, time if not run.several else True, taken, run.notes):
            found.setdefault(layout.title(i) if run.several else i, []).append(Spot(layout, i))
    return [tuple(spots) for spots in found.values()]


def _variables(layout: Layout, time: Time, taken: list[int], notes: list[str]) -> list[int]:
    header = layout.header
    main = layout.main_time(time, taken)
    if main and layout.surely_tagged and not taken and len(layout.tags) > 1:
        worded = layout.worded_tags()
        notes += [f"Left out the text in {', '.join(map(repr, worded[:8]))}."] if worded else []
        return [i for i, tag in enumerate(layout.tags, header.width) if tag not in worded]
    others = [i for i in range(header.width) if i not in (*main, *taken)]
    blank = [i for i in others if header.kinds[i] == "missing" and header.titles[i] == f"column {i + 1}"]
    chosen = [i for i in others if header.kinds[i] in ("number", "missing") and i not in blank]
    plain = [i for i in chosen if not layout.is_time(i) and quality.qualified(header.titles[i], header.format) is None]
    plain = [i for i in plain if i not in layout.named_times(taken).values()]
    serving = {i for clock in layout.times(plain, main, taken, []).values() for i in clock}
    serving |= {i for own in layout.qualities(plain).values() for i, named in own if named or i not in chosen}
    if left := [repr(header.titles[i]) for i in others if i not in (*chosen, *blank, *serving)]:
        notes.append(f"Left out the text in {', '.join(left)}.")
    return [i for i in chosen if i not in serving]
