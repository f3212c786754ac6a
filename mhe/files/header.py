"""Where a table starts, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import closing
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np

from mhe._base.checks import Array
from mhe._base.errors import InputError, unknown_name
from mhe.files import titles
from mhe.files.archives import File, files_at
from mhe.files.cells import Cell, Kind, beyond, kind, missing_words, readings, tidy
from mhe.files.format import Format, setting
from mhe.files.rows import TYPED, Row, Source

Column: TypeAlias = str | int

_NO_VALUE = ("text", "missing")


class NoValuesError(InputError):
    """The file is empty, or holds only text."""


class Header:
    """The top of a table. It reads only the first rows, so it is a cheap way to see which columns there are.

    `titles` has one for each column ("column 3" where the file gives none). `kinds` says what each holds in the first
    rows, the `sample`: "number", "stamp", "text" or "missing". The values begin in row `start`, under the rows `above`,
    and have empty cells at `strays` that belong to no title. Indices count from 0; users' positions count from 1.
    """

    def __init__(self, path: str | PathLike[str] | File, format: Format | None = None) -> None:
        self.notes: list[str] = []
        self.path, *others = [path] if isinstance(path, File) else files_at(Path(path), self.notes)
        if others:
            raise InputError(f"{path}: the archive holds several files; name one, as in {self.path}")
        self.format = format or Format()
        self.source = Source(self.path, self.format)
        with closing(self.source.rows()) as rows:
            head = [
                row for row in islice(rows, 200 + (self.format.header or 0)) if not str(row[1][0]).startswith("```")
            ]
        self.notes += self.source.notes
        if not head:
            raise NoValuesError(f"{self.path}: the file is empty")
        words = missing_words(self.format)
        kinds = [_row_kinds(cells, words) for _, cells in head]
        labels, start = ([0], 1) if self.source.titled else self._split(head, kinds)
        if start == len(head):
            raise NoValuesError(f"{self.path}: there are no rows of numbers, only titles or text")
        self.start, self._labels = head[start][0], [[titles.clean(cell) for cell in head[i][1]] for i in labels]
        self.above = [head[i][1] for i in labels]
        self.titled = bool(labels)
        self.strays = self._strays([cells for _, cells in head[start:]])
        body = [[cell for i, cell in enumerate(cells) if i not in self.strays] or [""] for _, cells in head[start:]]
        self.width = self._width(body)
        kinds = [[held for i, held in enumerate(row) if i not in self.strays] for row in kinds[start:]]
        self.kinds = _column_kinds(kinds, self.width)
        self._labels = [(row + [""] * self.width)[: self.width] for row in self._labels]
        self._name_pairs()
        self._units = next(
            (row for i, row in zip(labels, self._labels, strict=True) if i > labels[0] and _are_units(row)), None
        )
        named = self._labels[0] if labels else [""] * self.width
        self.titles = tuple(title or f"column {i}" for i, title in enumerate(named, 1))
        body = [cells for cells in body if self.kinds[0] == "text" or not titles.is_summary(str(cells[0]))]
        self.sample = [cells + [""] * self.width for cells in body]
        if start > self.titled:
            where = f"the titles are in row {head[labels[0]][0]}" if labels else "no titles were found"
            self.notes.append(f"The values start in row {self.start}, and {where}.")
        if self.strays:
            self.notes.append(
                f"The rows have more cells than there are titles, and cell {self.strays[0] + 1} is empty in them. It "
                f"was left out, so that {self.titles[self.strays[0]]!r} is the cell after it."
            )
        elif self.titled and self.kinds[-1] == "number" and not named[-1] and self.source.separator != TYPED:
            for i in [i for i, held in enumerate(self.kinds) if held == "missing" and named[i]][:1]:
                self.notes.append(
                    f"The last column has no title, and {named[i]!r} starts empty. If the values have slipped to the "
                    "right, name the columns by position."
                )

    def labels(self, index: int) -> list[str]:
        """A column's title, and the other cells above its values."""
        return [row[index] for row in self._labels]

    def has_own_title(self, index: int) -> bool:
        title = self.titles[index]
        return title != f"column {index + 1}" and self.titles.count(title) == 1

    def find(self, column: Column) -> int | None:
        """The index of a column, by position from 1 or by title. Case, spacing and a unit in brackets may differ."""
        if not isinstance(column, str):
            return column - 1 if 1 <= column <= self.width else None
        found = titles.matching(column, self.titles, [*zip(*self._labels, strict=True)])
        if len(found) > 1:
            raise InputError(
                f"{self.path}: {column!r} matches columns {' and '.join(str(i + 1) for i in found[:5])}; "
                "name the one you mean by its position"
            )
        return found[0] if found else None

    def locate(self, column: Column) -> int | None:
        """As `find`, but digits that are no title are a position."""
        found = self.find(column)
        return self.find(int(column)) if found is None and isinstance(column, str) and column.isdecimal() else found

    def index(self, column: Column) -> int:
        """As `find`, but a column that is not there is an error. Digits that are no title are a position."""
        found = self.find(column)
        if found is None and isinstance(column, str) and column.isdecimal():
            return self.index(int(column))
        if found is not None:
            return found
        if not isinstance(column, str):
            raise InputError(f"{self.path}: there is no column {column}; positions run from 1 to {self.width}")
        if not self.titled:
            raise InputError(
                f"{self.path}: no titles were found, so there is no column {column!r}; give a position from 1, "
                f"or the row of the titles with {setting('header', '1')}."
            )
        guessed = "".join(f" {note}" for note in self.notes if "encoding" in note or "sheet" in note)
        raise InputError(f"{unknown_name(f'{self.path}: column', column, self.titles)}{guessed}")

    def time_columns(self, taken: Collection[int] = (), dated: bool = False) -> list[int]:
        """The column that holds the time, or a date column and a time column, or none. `taken` are ruled out.

        With `dated`, whole stamps come before an elapsed time, whatever their titles.
        """
        free = [i for i in range(self.width) if i not in taken]
        names = {i: {titles.key(titles.bare(label)) for label in self.labels(i)} for i in free}
        timed = [i for i in free if any(map(titles.is_time, names[i]))]
        # A capital T is more often a temperature, unless it comes first and rises throughout.
        timed = timed or [
            i for i in free if titles.bare(self.titles[i]) == "t" or (i == 0 and "t" in names[i] and self.rises(0))
        ]
        stamped = [i for i in free if self.kinds[i] == "stamp"]
        clocks, dates = ([i for i in stamped if self._stamp_form(i) == form] for form in ("clock", "date"))
        whole = [i for i in timed + stamped if i in stamped and (i not in clocks + dates or (clocks and dates))]
        chosen = ((whole if dated else []) or timed or stamped or [i for i in free if "date" in names[i]])[:1]
        if chosen and dates and clocks and chosen[0] in dates + clocks:
            return [chosen[0], clocks[0]] if chosen[0] in dates else [dates[0], chosen[0]]
        return chosen

    def are_date_and_clock(self, date: int, clock: int) -> bool:
        return (self._stamp_form(date), self._stamp_form(clock)) == ("date", "clock")

    def unit(self, index: int) -> str:
        """The unit in a column's title, or in a row of units; "" for none."""
        found = next(filter(None, map(titles.unit, self.labels(index))), self._units[index] if self._units else "")
        return "" if kind(found) == "missing" else found

    def first_numbers(self, index: int) -> Array:
        found = (readings(tidy(str(cells[index]))) for cells in self.sample)
        return np.array([min(values.values()) for values in found if values])

    def rises(self, index: int) -> bool:
        return bool((np.diff(self.first_numbers(index)) > 0).all())

    def place(self, index: int, row: int) -> str:
        """A cell, as messages name it."""
        title = self.titles[index]
        return f"{self.path}, row {row}, {title if title == f'column {index + 1}' else f'column {title!r}'}"

    def _stamp_form(self, index: int) -> str:
        if self.kinds[index] != "stamp":
            return ""
        cells = [str(row[index]).removesuffix(" 00:00:00") for row in self.sample]
        clock = any(re.match(r"\s*\d+:", cell) for cell in cells)
        return "clock" if clock else "whole" if any(":" in cell for cell in cells) else "date"

    def _strays(self, body: list[list[Cell]]) -> list[int]:
        """Where the rows outrun the titles by just as many cells as are empty throughout, those cells."""
        if not self._labels or self.source.separator in (TYPED, " "):
            return []
        filled = [[i for i, cell in enumerate(cells) if str(cell).strip()] for cells in body]
        titled, reach = max(map(len, self._labels)), Counter(row[-1] + 1 for row in filled if row).most_common(1)
        if not reach or reach[0][0] <= titled or 2 * reach[0][1] <= len(body) or len(body) < 2:
            return []
        surplus = reach[0][0] - max(i for row in self._labels for i, title in enumerate(["-", *row]) if title)
        empty = sorted(set(range(reach[0][0])).difference(*filled))
        together = len(empty) > surplus and empty[-1] - empty[0] < len(empty)
        return empty[:surplus] if len(empty) == surplus or together else []

    def _name_pairs(self) -> None:
        """Where each name stands over a pair of a time and a value, make it the title of the value."""
        timed = [
            i
            for i in range(self.width - 1)
            if (self.kinds[i] == "stamp" or any(map(titles.is_time, self.labels(i)))) and self.kinds[i + 1] != "stamp"
        ]
        for row in self._labels if len(timed) > 1 else ():
            if all(row[i] and row[i + 1] in ("", row[i]) and not titles.is_time(row[i]) for i in timed):
                for i in timed:
                    row[i], row[i + 1] = f"{titles.bare(row[i])} time", row[i]
                self._labels.sort(key=lambda other: other is not row)
                return

    def _split(self, head: list[Row], kinds: list[list[Kind]]) -> tuple[list[int], int]:
        """The rows that label the columns, titles first, and the first row of values, as indices into `head`."""
        stated = self.format.header
        if stated == 0:
            return [], 0
        numeric = [row for row in kinds if row.count("number") + row.count("stamp")] or kinds
        usual = _column_kinds(numeric[len(numeric) // 2 :], max(map(len, kinds)))
        valued = [i for i, held in enumerate(usual) if held in ("number", "stamp")]
        seen = [[row[i] if i < len(row) else "missing" for i in valued] for row in kinds]
        words = [row.count("text") for row in seen]
        values = [row.count("number") + row.count("stamp") for row in seen]
        remarks = [str(cells[0]).startswith("# ") for _, cells in head]
        if stated:
            best = next((i for i, (number, _) in enumerate(head) if number == stated), None)
            if best is None:
                raise InputError(f"{self.path}: header is set to row {stated}, which is empty")
        elif not valued:
            # Only text and missing values: titles can be told from the rest by their place alone.
            return [0], 1
        else:
            solid = (i for i in range(len(head)) if not words[i] and 2 * values[i] > len(valued) and not remarks[i])
            above = range(next(solid, len(head)))
            best = max((i for i in above if words[i] > values[i] or remarks[i]), key=lambda i: words[i], default=None)
            if best is None:
                return [], 0
        start = best + 1
        while start < len(head) and (remarks[start] or (words[start] > values[start] and seen[start][0] in _NO_VALUE)):
            start += 1
        if stated:
            return list(range(best, start)), start
        wide = [words[i] > 1 or (len(valued) <= 2 and len(head[i][1]) > valued[-1]) for i in range(start)]
        labels = [i for i in range(start) if words[i] > values[i] and wide[i]]
        if self.source.separator == " ":
            labels = [i for i in labels if len(head[i][1]) == len(head[min(start, len(head) - 1)][1])]
        # Group names above the titles and units below them repeat, or leave gaps; a caption is set apart by a gap.
        together = [i for i in range(start) if head[start - 1][0] - head[i][0] == start - 1 - i]
        return sorted(labels, key=lambda i: (-len(set(head[i][1]) - {""}), i not in together, remarks[i])), start

    def _width(self, body: list[list[Cell]]) -> int:
        filled = [max((i for i, cell in enumerate(cells, 1) if str(cell).strip()), default=1) for cells in body]
        titled = max((i for row in self._labels for i, title in enumerate(row, 1) if title), default=0)
        if self.source.separator == TYPED:
            return max(titled, *filled)
        usual = Counter(map(len, body)).most_common(1)[0][0]
        if not self.titled:
            return min(usual, max(filled))
        untitled = usual <= len(self._labels[0]) and 2 * sum(last > titled for last in filled) > len(filled)
        return usual if untitled else titled


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _column_kinds(rows: Sequence[Sequence[Kind]], width: int) -> list[Kind]:
    """What most of each column's filled cells are. A tie goes to values, since titles and totals are text."""
    order: tuple[Kind, ...] = ("missing", "number", "stamp", "text")
    tallies = (Counter(row[i] for row in rows if i < len(row) and row[i] != "missing") for i in range(width))
    return [max(order, key=tally.__getitem__) for tally in tallies]


def _row_kinds(cells: Sequence[Cell], missing: frozenset[str]) -> list[Kind]:
    """Among words alone, cells such as <10 and >100 are the titles of classes."""
    kinds = [kind(cell, missing) for cell in cells]
    limits = [
        i for i, cell in enumerate(cells) if kinds[i] == "number" and isinstance(cell, str) and beyond(tidy(cell))[0]
    ]
    if "text" in kinds and "stamp" not in kinds and kinds.count("number") == len(limits):
        return ["text" if i in limits else held for i, held in enumerate(kinds)]
    return kinds


def _are_units(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if kind(cell) != "missing"]
    return bool(filled) and 2 * sum(map(titles.is_unit, filled)) >= len(filled)
