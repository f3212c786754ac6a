"""The one table reader: CSV, TSV, spaced text, their compressed forms, and xlsx."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from os import PathLike

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files import timeline
from mhe.files.cells import Cell, Numbers, kind, readings, tidy
from mhe.files.format import Format, setting
from mhe.files.header import Column, Header, counted

__all__ = ["Column", "Format", "Header", "Table", "read_table"]

MOST_CELLS = 50_000_000
_BLOCK_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class Table:
    """The chosen columns of a file, oldest row first.

    titles   the file's title of each column of `values`
    values   (rows, columns), NaN where missing
    t        (rows,) strictly increasing, or None without a time column. Numbers are kept as they are; time stamps
             become the time since the first row, in seconds or in `Format.time_unit`
    stamps   each row's time stamp as the file spells it, or None where the time is a number
    rows     (rows,) each row's number in the file, for messages
    times    the columns asked for as `times`, on the scale of `t`; NaN where missing
    text     the columns asked for as `text`
    missing  the number of missing cells in each column of `values`, by title
    notes    sentences for the user on whatever was skipped, merged, missing or assumed; show them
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

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, title: str) -> Array:
        return self.values[:, self.titles.index(title)]


def read_table(
    file: str | PathLike[str] | Header,
    columns: Sequence[Column] | None = None,
    *,
    time: Column | Sequence[Column] | bool = True,
    times: Sequence[Column] = (),
    text: Sequence[Column] = (),
    format: Format | None = None,
) -> Table:
    """Read `columns`, each a title or a position from 1; by default every column that is not time or text.

    `time` is the time column, or a date column and a time column. True looks for one by its title or its stamps, and
    False keeps the rows as they come. `times` are more columns of times, such as when a sample was taken. `file` may
    be a `Header` that was opened to see the titles. Whatever cannot be read for certain raises an `InputError` that
    names the row, the column and the cause.
    """
    header = file if isinstance(file, Header) else Header(file, format)
    notes = list(header.notes)
    chosen, timed, worded = ([header.index(column) for column in group] for group in (columns or (), times, text))
    clock = _clock(header, time, chosen + timed + worded)
    if columns is None:
        others = [i for i in range(header.width) if i not in clock + timed + worded]
        blank = [i for i in others if header.kinds[i] == "missing" and header.titles[i] == f"column {i + 1}"]
        chosen = [i for i in others if header.kinds[i] in ("number", "missing") and i not in blank]
        if left := [repr(header.titles[i]) for i in others if i not in chosen + blank]:
            notes.append(f"Left out the text in {', '.join(left)}.")
    if times and not clock:
        raise InputError(f"{header.path}: a column of sample times needs a time column, and none was found")
    stamped = bool(clock) and (header.kinds[clock[0]] in ("stamp", "text") or "%" in (header.format.dates or ""))
    numeric, spelt = (chosen, worded + clock + timed) if stamped else (chosen + clock + timed, worded)
    rows, numbers, words, absent = _columns(header, numeric, spelt, notes)
    values = np.column_stack([numbers[i] for i in chosen]) if chosen else np.empty((len(rows), 0))
    t, stamps, extra, keep = None, None, list[Array](), np.arange(len(rows))
    if clock:
        if stamped:
            stamps = words[clock[0]] if len(clock) == 1 else list(map(_joined, *(words[i] for i in clock)))
            t, extra = timeline.from_stamps(header, rows, {clock[0]: stamps} | {i: words[i] for i in timed}, notes)
        else:
            t, extra = timeline.from_numbers(header, [numbers[i] for i in clock + timed])
        del numbers
        line = timeline.Timeline(header, clock[0], rows, t, stamps, notes)
        keep = line.order(used=np.isfinite(values).sum(axis=1) > 0)
        values, extra = line.merge(values, chosen), [line.merge_times(column) for column in extra]
        t, stamps = t[keep], None if stamps is None else [stamps[k] for k in keep]
    elif (skips := np.flatnonzero(np.diff(rows) > 1)).size and not text:
        notes.append(f"Rows without values were not counted as samples (first: row {rows[skips[0]] + 1}).")
    titles = tuple(header.titles[i] for i in chosen)
    missing = dict(zip(titles, np.isnan(values).sum(axis=0).tolist(), strict=True))
    if any(missing.values()):
        notes.append(_missing_note(missing, sum((absent[i] for i in set(chosen)), Counter())))
    texts = {column: [words[i][k] for k in keep] for column, i in zip(text, worded, strict=True)}
    return Table(titles, values, t, stamps, rows[keep], dict(zip(times, extra, strict=True)), texts, missing, notes)


def _clock(header: Header, time: Column | Sequence[Column] | bool, taken: list[int]) -> list[int]:
    if isinstance(time, bool):
        return header.time_columns(taken) if time else []
    clock = [header.index(column) for column in ([time] if isinstance(time, str | int) else time)]
    if len(clock) != 1 and [header.kinds[i] for i in clock] != ["stamp", "stamp"]:
        raise InputError(f"{header.path}: time is one column, or a column of dates and one of times of day; got {time}")
    return clock


def _columns(
    header: Header, numeric: list[int], spelt: list[int], notes: list[str]
) -> tuple[NDArray[np.int_], dict[int, Array], dict[int, list[str]], dict[int, Counter[str]]]:
    """The row numbers, the `numeric` columns, the `spelt` ones, and the words that stood for missing numbers."""
    readers = {i: Numbers(partial(header.place, i), header.format) for i in numeric}
    words: dict[int, list[str]] = {i: [] for i in spelt}
    body, rows, count, marks = header.body(notes), list[NDArray[np.int_]](), 0, set[str]()
    while block := list(islice(body, max(1, _BLOCK_CELLS // header.width))):
        numbers, cells = zip(*block, strict=True)
        count += len(block)
        if count * (len(readers) + len(words)) > MOST_CELLS:
            raise InputError(f"{header.path}: more than the limit of {MOST_CELLS:,} cells; read fewer columns or rows")
        if not rows:
            marks = _decimal_marks(cells[:20])
        rows.append(np.array(numbers))
        by_column = list(zip(*cells, strict=False))
        for i, reader in readers.items():
            reader.add(by_column[i], numbers)
        for i, column in words.items():
            column += [cell.strip() if isinstance(cell, str) else f"{cell:.15g}" for cell in by_column[i]]
    if not rows:
        raise InputError(
            f"{header.path}: there are no rows of values; if row 1 holds some, use {setting('header', '0')}"
        )
    marks = {reader.mark for reader in readers.values() if reader.mark} or marks
    values = {i: reader.finish(marks, header.source.separator) for i, reader in readers.items()}
    return np.concatenate(rows), values, words, {i: reader.absent for i, reader in readers.items()}


def _decimal_marks(rows: Sequence[Sequence[Cell]]) -> set[str]:
    found = (readings(tidy(cell)) for row in rows for cell in row if isinstance(cell, str))
    return {mark for marks in found if len(marks) == 1 for mark in marks}


def _joined(date: str, clock: str) -> str:
    # A workbook gives a date the time 00:00:00.
    return "" if kind(clock) == "missing" else f"{date.removesuffix(' 00:00:00')} {clock}"


def _missing_note(missing: dict[str, int], words: Counter[str]) -> str:
    gaps = Counter(missing)
    where = [f"{title}: {count:,}" for title, count in gaps.most_common(8) if count]
    where += ["..."] if len(+gaps) > 8 else []
    spelt = ", ".join(repr(word) if word else "blank" for word, _ in words.most_common(5))
    return f"{counted(gaps.total(), 'missing value')} ({', '.join(where)}), written as {spelt}."
