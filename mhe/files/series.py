"""One file's variables, each as values on the clock that the file gives it."""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from mhe._base.checks import Array
from mhe._base.errors import InputError
from mhe.files import quality, timeline, titles
from mhe.files.body import body
from mhe.files.cells import Cell, Numbers, kind, readings, tidy
from mhe.files.format import setting
from mhe.files.header import Header, counted
from mhe.files.layout import Layout, TimeColumns
from mhe.files.rows import Row
from mhe.files.timeline import Clock

MOST_CELLS = 50_000_000
_BLOCK_CELLS = 200_000


@dataclass(frozen=True, eq=False)
class Series:
    """A variable's cells, one for each time of `clock`.

    `numbers` is NaN where a cell is missing. `beyond` is -1 where it said <number, +1 where >number, and otherwise 0.
    `taken` has the sample times, as the clock counts, if they were asked for. `place(k)` names cell k in a message.
    """

    title: str
    unit: str
    clock: Clock
    numbers: Array
    beyond: NDArray[np.int8]
    place: Callable[[int], str]
    taken: Array | None = None

    @property
    def values(self) -> Array:
        """The numbers, with NaN for a reading beyond a limit."""
        return np.where(self.beyond, np.nan, self.numbers) if self.beyond.any() else self.numbers


@dataclass(frozen=True, eq=False)
class Content:
    """What was read from a file, by index. `times` and `text` are on `clock`, which is that of the first variable."""

    series: dict[int, Series]
    clock: Clock
    times: dict[int, Array] = field(default_factory=dict)
    text: dict[int, list[str]] = field(default_factory=dict)


def read_series(
    layout: Layout,
    chosen: Sequence[int],
    main: TimeColumns,
    notes: list[str],
    *,
    sampled: Mapping[int, int] = {},
    times: Sequence[int] = (),
    text: Sequence[int] = (),
) -> Content:
    """Read the variables `chosen`. `sampled` maps some to the column of their sample times."""
    header, chosen = layout.header, list(dict.fromkeys(chosen))
    timed = list(dict.fromkeys([*sampled.values(), *times]))
    clocks = layout.times(chosen, main, [*timed, *text], notes)
    tags = {i: layout.title(i) for i in chosen if i >= header.width}
    if (timed or tags) and not main:
        what = "a column of sample times" if timed else "a table with a row for each value"
        raise InputError(f"{header.path}: {what} needs a time column, and none was found")
    if layout.surely_tagged and layout.value in chosen and len(layout.tags) > 1:
        notes.append(
            f"The column {layout.title(layout.value)!r} mixes {len(layout.tags)} tags; name a tag for its own values."
        )
    holder = {i: i if i < header.width or layout.value is None else layout.value for i in chosen}
    qualities = layout.qualities(set(holder.values()))
    keys = {i: (clocks[i], tags.get(i)) for i in chosen}
    groups = list(dict.fromkeys(keys.values())) or [(main, None)]
    time_columns = list(dict.fromkeys(i for clock, _ in groups for i in clock))
    kinds = {
        header.kinds[clock[0]] in ("stamp", "text")
        for clock, _ in groups
        if clock and header.kinds[clock[0]] != "missing"
    }
    if len(kinds) > 1:
        raise InputError(f"{header.path}: some of its time columns hold stamps and others numbers; make them alike")
    stamped = True in kinds or (bool(time_columns) and "%" in (header.format.dates or ""))
    numeric = [*holder.values(), *([] if stamped else time_columns + timed)]
    spelt = [*text, *(q for own in qualities.values() for q, _ in own), *(time_columns + timed if stamped else [])]
    rows = body(header, notes)
    if tags and layout.tag is not None:
        spelt.append(layout.tag)
        rows = _tagged(rows, layout.tag, set(tags.values()) if len(tags) == len(chosen) else None)
    cells = _Cells(header, rows, numeric, spelt, {i: own[0][0] for i, own in qualities.items() if own})
    _apply_qualities(header, cells, qualities, notes)
    picks = _picks(cells.words[layout.tag]) if tags and layout.tag is not None else {}
    parts = [timeline.Part(clock, picks[tag] if tag else None) for clock, tag in groups]
    lines = timeline.lines(header, cells.rows, parts, cells.words if stamped else cells.numbers, timed, notes)
    series: dict[int, Series] = {}
    contents = []
    for group, line in zip(groups, lines, strict=True):
        own = [i for i in chosen if keys[i] == group]
        columns = {holder[i]: (cells.numbers[holder[i]], cells.beyond[holder[i]]) for i in own}
        said: list[str] = []
        clock, merged = line.arrange(columns, said, alone=len(groups) == 1 and not tags)
        notes += [f"{group[1]}: {note}" if group[1] else note for note in said]
        for i in own:
            taken = line.times(sampled[i]) if i in sampled else None
            place = partial(_place, header, holder[i], clock.rows)
            series[i] = Series(layout.title(i), layout.unit(i), clock, *merged[holder[i]], place, taken)
        contents.append((clock, line))
    clock, line = contents[0]
    if not main and not text and (skips := np.flatnonzero(np.diff(cells.rows) > 1)).size:
        notes.append(f"Rows without values were not counted as samples (first: row {cells.rows[skips[0]] + 1}).")
    if (times or text) and len(groups) > 1:
        raise InputError(
            f"{header.path}: columns of text or of further times need one clock, and this file has several"
        )
    missing = {each.title: int(np.isnan(each.numbers).sum()) for each in series.values()}
    if any(missing.values()):
        notes.append(_missing_note(missing, sum((cells.absent[i] for i in set(holder.values())), Counter())))
    return Content(series, clock, {i: line.times(i) for i in times}, {i: line.texts(cells.words[i]) for i in text})


def _place(header: Header, index: int, rows: NDArray[np.int_], k: int) -> str:
    return header.place(index, int(rows[k]))


def _tagged(rows: Iterator[Row], column: int, wanted: set[str] | None) -> Iterator[Row]:
    """The rows of the `wanted` tags, since others may hold anything; with each tag in its clean spelling."""
    spellings: dict[Cell, str] = {}
    for number, cells in rows:
        if (tag := spellings.get(cells[column])) is None:
            tag = spellings[cells[column]] = titles.clean(cells[column])
        if wanted is None or tag in wanted:
            cells[column] = tag
            yield number, cells


def _picks(tags: list[str]) -> dict[str, NDArray[np.int_]]:
    found: dict[str, list[int]] = {}
    for k, tag in enumerate(tags):
        found.setdefault(tag, []).append(k)
    return {tag: np.array(rows) for tag, rows in found.items()}


class _Cells:
    """The row numbers; the `numeric` columns as `numbers`, `beyond` and the words that stood for none; the `spelt`."""

    def __init__(
        self, header: Header, body: Iterator[Row], numeric: list[int], spelt: list[int], qualities: dict[int, int]
    ) -> None:
        readers = {i: Numbers(partial(header.place, i), header.format) for i in numeric}
        self.words: dict[int, list[str]] = {i: [] for i in spelt}
        rows, count, marks = list[NDArray[np.int_]](), 0, set[str]()
        while block := list(islice(body, max(1, _BLOCK_CELLS // header.width))):
            numbers, cells = zip(*block, strict=True)
            count += len(block)
            if count * (len(readers) + len(self.words)) > MOST_CELLS:
                raise InputError(
                    f"{header.path}: more than the limit of {MOST_CELLS:,} cells; read fewer columns or rows"
                )
            if not rows:
                marks = _decimal_marks(cells[:20])
            rows.append(np.array(numbers))
            by_column = list(zip(*cells, strict=False))
            for i, reader in readers.items():
                reader.add(_excused(by_column[i], by_column[qualities[i]]) if i in qualities else by_column[i], numbers)
            for i, column in self.words.items():
                texts = [cell.strip() if isinstance(cell, str) else f"{cell:.15g}" for cell in by_column[i]]
                column += texts if header.kinds[i] == "stamp" else map(sys.intern, texts)
        if not rows:
            raise InputError(
                f"{header.path}: there are no rows of values; if row 1 holds some, use {setting('header', '0')}"
            )
        marks = {reader.mark for reader in readers.values() if reader.mark} or marks
        self.rows = np.concatenate(rows)
        self.numbers = {i: reader.finish(marks, header.source.separator) for i, reader in readers.items()}
        self.beyond = {i: reader.beyond() for i, reader in readers.items()}
        self.absent = {i: reader.absent for i, reader in readers.items()}


def _excused(cells: Sequence[Cell], verdicts: Sequence[Cell]) -> Sequence[Cell]:
    """Without the text that stands in place of a value whose quality is bad."""
    bad = {verdict for verdict in set(verdicts) if quality.is_bad(str(verdict))}
    if not bad:
        return cells
    return ["" if word in bad and kind(cell) == "text" else cell for cell, word in zip(cells, verdicts, strict=True)]


def _apply_qualities(
    header: Header, cells: _Cells, qualities: dict[int, list[tuple[int, bool]]], notes: list[str]
) -> None:
    judges = dict.fromkeys(judge for own in qualities.values() for judge in own)
    # The codes of a sensor that is bad throughout are told by those of the others. A file of tags has its other rows.
    firsts = [own[0][0] for own in qualities.values() if own]
    shown = {i: {titles.clean(row[i]) for row in header.sample} for i, _ in judges}
    opc = {"192"} & set().union(*(shown[i] for i in firsts))
    for column, named in judges:
        others = shown[column] | (opc if named and column in firsts else set())
        bad = quality.rejected(header.titles[column], cells.words[column], others, named, header.format, notes)
        for i in (i for i, own in qualities.items() if (column, named) in own):
            cells.absent[i] += Counter({"bad quality": int((bad & ~np.isnan(cells.numbers[i])).sum())})
            cells.numbers[i][bad], cells.beyond[i][bad] = np.nan, 0


def _decimal_marks(rows: Sequence[Sequence[Cell]]) -> set[str]:
    found = (readings(tidy(cell)) for row in rows for cell in row if isinstance(cell, str))
    return {mark for marks in found if len(marks) == 1 for mark in marks}


def _missing_note(missing: dict[str, int], words: Counter[str]) -> str:
    gaps = Counter(missing)
    where = [f"{title}: {count:,}" for title, count in gaps.most_common(8) if count]
    where += ["..."] if len(+gaps) > 8 else []
    spelt = ", ".join(repr(word) if word else "blank" for word, _ in words.most_common(5))
    return f"{counted(gaps.total(), 'missing value')} ({', '.join(where)}), written as {spelt}."
